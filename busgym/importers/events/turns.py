"""A route out and back: its stops, and which trip back follows which trip out."""

import collections
import itertools
from collections.abc import Iterator, Sequence

import polars as pl

from busgym.importers.corridor import LONGEST_TURN_S, USUAL_TURN_S, StopIds
from busgym.importers.events.runs import leeway
from busgym.importers.values import Window

_MOST_SHARED = 0.5


def carrier(calls: pl.DataFrame) -> pl.Expr | None:
    """The column that follows a bus from trip to trip, if the file has one."""
    for name in ("vehicle", "block"):
        known = calls.drop_nulls(name)
        trips, buses = (known.n_unique(["day", column]) for column in ("trip", name))
        if 2 * len(known) > len(calls) and buses < trips:
            return pl.col(name)
    return None


def way_back(visits: pl.DataFrame, out: StopIds, window: Window) -> StopIds:
    """The commonest pattern of the same routes that runs the other way; empty if none does."""
    steps = set(itertools.pairwise(out))
    routes = visits.filter(pl.col("stop").is_in(out))["route"].unique()
    visits = visits.filter(pl.col("route").is_in(routes.implode()))
    trips = visits.group_by("trip").agg("stop", start_s=pl.col("departure_s").first())
    later = Window(window.start_s, window.end_s + LONGEST_TURN_S)
    patterns = trips.filter(later.holds("start_s")).group_by("stop").len().rows()
    for stops, _ in sorted(patterns, key=lambda row: (-len(row[0]) * row[1], row[0])):
        shared = len(steps.intersection(itertools.pairwise(stops)))
        if len(stops) > 1 and shared < _MOST_SHARED * min(len(steps), len(stops) - 1):
            # Where it calls at the way out's ends, those are the ends of the way back too.
            first = stops.index(out[-1]) if out[-1] in stops[:-1] else 0
            end = stops.index(out[0], first + 1) + 1 if out[0] in stops[first + 1 :] else None
            return tuple(stops[first:end])
    return ()


def find_turn(calls: pl.DataFrame, stops: int) -> int | None:
    """The stop at which the runs out end, where those back begin at it or at the next."""
    spans = calls.group_by("run").agg(first=pl.min("position"), last=pl.max("position"))
    if len(spans.filter(first=0, last=stops - 1)) or spans.filter(first=0).is_empty():
        return None
    turn = spans.filter(first=0)["last"].mode().max()
    assert isinstance(turn, int)
    begin_there = spans.filter(pl.col("first").is_in([turn, turn + 1]), pl.col("last") > turn + 1)
    return turn if len(begin_there) else None


def join_turns(calls: pl.DataFrame, turn: int, warnings: list[str]) -> pl.DataFrame:
    """Make one run of each trip out, which ends at the position `turn`, and its trip back."""
    bus, position = carrier(calls), pl.col("position")
    if bus is None:
        warnings.append(
            "The file has no blocks or vehicles, so each trip back is taken to be run by the last "
            "bus to have come in, and no fleet is set. Name them with --column block_id=COLUMN."
        )
    runs = calls.group_by("run", "day", "route").agg(
        bus=pl.lit("") if bus is None else bus.drop_nulls().first(),
        first=position.first(),
        last=position.last(),
        begins_s=pl.col("departure_s").first(),
        ends_s=pl.col("arrival_s").last(),
    )
    near = leeway(turn + 1)
    out = runs.filter(pl.col("last").is_between(turn - near, turn), pl.col("first") < turn)
    back = runs.filter(pl.col("first").is_between(turn, turn + 1 + near), pl.col("last") > turn)
    events = pl.concat(
        part.select("day", "route", "bus", "run", time_s=time, is_back=part is back)
        for part, time in ((out, "ends_s"), (back, "begins_s"))
    )
    pairs = dict(_pairs(events.drop_nulls("bus").sort("time_s", "is_back", "run").rows()))
    calls = calls.with_columns(pl.col("run").replace(pairs)).sort("run", "position", "arrival_s")
    calls = calls.filter(pl.struct("run", "position").is_first_distinct())
    turning = (position == turn + 1) & (position.diff().over("run") == 1)
    return calls.with_columns(
        follows=pl.col("follows") | turning.fill_null(False),
        start_s=pl.col("start_s").first().over("run"),
        pattern=position.implode().over("run"),
        # The whole turn counts as the link, whichever of its two stops the bus stood at.
        departure_s=pl.when(position == turn).then("arrival_s").otherwise("departure_s"),
        departed=pl.col("departed") | (position == turn),
        arrived=pl.col("arrived") | (position == turn + 1) & pl.col("arrived").any(),
    )


def _pairs(events: Sequence[tuple]) -> Iterator[tuple[int, int]]:
    """Each run back, with the run out that its bus last came in on."""
    waiting: dict[tuple, list[tuple[float, int]]] = collections.defaultdict(list)
    for day, route, bus, run, time_s, is_back in events:
        queue = waiting[day, route, bus]
        queue[:] = [came for came in queue if time_s - came[0] <= LONGEST_TURN_S]
        if not is_back:
            queue.append((time_s, run))
        elif queue:
            rested = [came for came in queue if not bus and time_s - came[0] >= USUAL_TURN_S]
            queue.remove(came := (rested or queue)[-1])
            yield run, came[1]


def come_straight_back(visits: pl.DataFrame) -> bool:
    """Whether buses begin their next trip too soon to have driven back: a trip is the round."""
    if (bus := carrier(visits)) is None:
        return False
    trips = visits.group_by("trip", "day").agg(
        bus=bus.first(), begins_s=pl.first("arrival_s"), ends_s=pl.last("arrival_s")
    )
    rest_s = (pl.col("begins_s").shift(-1) - pl.col("ends_s")).over("day", "bus")
    trip_s = pl.col("ends_s") - pl.col("begins_s")
    return bool(trips.sort("begins_s").select(2 * rest_s.median() < trip_s.median()).item())
