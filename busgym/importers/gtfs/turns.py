"""What a route's buses do between trips: their layovers, and how many of them there are."""

import dataclasses

import numpy as np
import polars as pl

from busgym.importers.gtfs.directions import Way
from busgym.importers.vehicles import LONGEST_TURN_S, USUAL_TURN_S, most_in_use
from busgym.importers.window import Window

_OVERLAP_S, _MOST_OVERLAPPING = 60, 0.1
_MOST_STRAYING = 0.25
_OUT, _BACK = "out", "back"


@dataclasses.dataclass(frozen=True)
class Turn:
    """The scheduled time from reaching a terminal to leaving on the next trip."""

    mean_s: float
    least_s: float
    from_blocks: bool = True

    @classmethod
    def of(cls, times_s: pl.Series, from_blocks: bool = True) -> "Turn | None":
        values = times_s.clip(0).to_numpy()
        return cls(float(values.mean()), float(values.min()), from_blocks) if len(values) else None


@dataclasses.dataclass(frozen=True)
class Duties:
    """What the blocks tell. With no `home`, buses do not keep to the route, and `why` says so.

    Attributes:
        far: The turn from the trip out to the trip back.
        home: The turn before the next trip out.
        comes_back: Whether a trip back lies between two trips out.
        vehicles: The most that are in use at once in the window.
    """

    far: Turn | None = None
    home: Turn | None = None
    comes_back: bool = False
    vehicles: int | None = None
    why: str = ""


def read_duties(out: Way, back: Way | None, trips: pl.DataFrame, period: Window) -> Duties:
    """`trips` has every trip of the route's blocks, with its route's `name`."""
    chain = _chain(out, back, trips)
    outs = chain.filter(period.holds("begins_s"), kind=_OUT)
    if 2 * len(outs) < len(out.runs.filter("whole", period.holds("begins_s"))) or not len(outs):
        return Duties(why="the feed has no block_id for these trips, or runs them by frequency")
    if (outs["gap_1"] < -_OVERLAP_S).sum() > _MOST_OVERLAPPING * len(outs):
        return Duties(why="trips with one block_id overlap, so a block is not a vehicle")
    kind_1, kind_2 = pl.col("kind_1"), pl.col("kind_2")
    outs = outs.with_columns(turns=(kind_1 == _BACK).fill_null(False))
    goes_on = outs.drop_nulls("gap_1")
    far = None
    if 2 * goes_on["turns"].sum() >= len(goes_on):
        far = Turn.of(_in_rush(goes_on.filter("turns"), out.window)["gap_1"])
    last = {
        name: pl.when(kind_1 == _BACK).then(f"{name}_2").otherwise(f"{name}_1")
        for name in ("gap", "name")
    }
    cycles = outs.with_columns(**last, then=pl.when("turns").then(kind_2).otherwise(kind_1))
    cycles = cycles.drop_nulls("gap")
    strays = cycles.filter(pl.col("then").is_null())
    if len(strays) > _MOST_STRAYING * len(cycles):
        name = strays["name"].mode().min()
        trips_of = "its short trips" if name == outs["name"][0] else f"those of route {name!s}"
        return Duties(far, why=f"its buses go on to other trips, such as {trips_of}")
    cycles = cycles.filter(then=_OUT, turns=far is not None)
    if cycles.is_empty():
        return Duties(far, why="no block has two of its trips out in a row")
    home = Turn.of(_in_rush(cycles, out.window)["gap"])
    return Duties(far, home, far is not None, _most_in_use(chain, out.window))


def _in_rush(rows: pl.DataFrame, rush: Window) -> pl.DataFrame:
    inside = rows.filter(rush.holds("begins_s"))
    return inside if len(inside) else rows


def _chain(out: Way, back: Way | None, trips: pl.DataFrame) -> pl.DataFrame:
    """Each block's trips, with the `kind`, `name` and `gap` of the next two that follow soon."""
    kinds = {
        run: kind
        for kind, way in ((_OUT, out), (_BACK, back))
        if way is not None
        for run in way.runs.filter("whole")["run"]
    }
    kind = pl.col("trip").replace_strict(kinds, default=None, return_dtype=pl.String)
    chain = trips.drop_nulls("block").with_columns(kind=kind).sort("block", "begins_s")
    gap_s = (pl.col("begins_s").shift(-1) - pl.col("ends_s")).over("block")
    soon = gap_s <= LONGEST_TURN_S
    chain = chain.with_columns(
        pl.when(soon).then(pl.col("kind", "name").shift(-1)).name.suffix("_1"),
        gap_1=pl.when(soon).then(gap_s),
    )
    return chain.with_columns(
        pl.col(f"{name}_1").shift(-1).alias(f"{name}_2") for name in ("kind", "name", "gap")
    )


def _most_in_use(chain: pl.DataFrame, rush: Window) -> int:
    """A bus is in use on a trip of the route, and while it waits for another."""
    waits_s = pl.when(pl.col("kind_1").is_not_null()).then("gap_1").otherwise(0)
    own = chain.drop_nulls("kind").with_columns(free_s=pl.col("ends_s") + waits_s)
    return most_in_use(own, np.append(own.filter(rush.holds("begins_s"))["begins_s"], rush.start_s))


def likely_turn(out: Way, back: Way, drive_s: float) -> Turn | None:
    """Without blocks, each bus is taken to run the first trip back that leaves it a short rest."""
    outs = out.runs.filter("whole", out.window.holds("start_s"))
    outs = outs.select("ends_s", ready_s=pl.col("ends_s") + drive_s + USUAL_TURN_S)
    backs = back.runs.filter("whole").select("start_s").sort("start_s")
    pairs = outs.sort("ready_s").join_asof(
        backs, left_on="ready_s", right_on="start_s", strategy="forward", tolerance=LONGEST_TURN_S
    )
    return Turn.of((pairs["start_s"] - pairs["ends_s"]).drop_nulls(), from_blocks=False)
