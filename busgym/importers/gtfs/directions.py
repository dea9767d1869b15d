"""A route's directions, the usual stops of each, and where its other trips lie along them."""

import collections
import dataclasses
import difflib
import functools
import itertools
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from busgym.importers.corridor import Path
from busgym.importers.counts import full_runs
from busgym.importers.draft import ASSUMED, MEASURED
from busgym.importers.gtfs.building import runs_of, with_stops_outside
from busgym.importers.gtfs.calls import MOST_TIMEPOINT_SHARE, is_exact
from busgym.importers.window import Window

WHOLE_SHARE = 0.85
"""A trip that makes this share of a direction's calls is run as if it made all."""

SAME_WAY_SHARE = 0.25
"""Two patterns of stops run the same way if they have this `likeness`."""

_COMMON_SHARE = 0.25


def trips_of(visits: pl.DataFrame) -> pl.DataFrame:
    """A row for each trip, with its `stop`s, and when it `begins_s` and `ends_s`."""
    return visits.group_by("trip", maintain_order=True).agg(
        pl.col("route", "direction_id", "block").first(),
        "stop",
        begins_s=pl.col("departure_s").first(),
        ends_s=pl.col("arrival_s").last(),
    )


def with_directions(trips: pl.DataFrame) -> pl.DataFrame:
    """Add each trip's `direction`: the usual `direction_id` of its stops, or of the most alike."""
    trips = trips.filter(pl.col("stop").list.len() > 1).with_columns(
        pl.col("direction_id").str.replace(r"[.,]0+$", "")
    )
    ids: dict[Path, list[str | None]] = collections.defaultdict(list)
    for stops, stated in trips["stop", "direction_id"].iter_rows():
        ids[tuple(stops)].append(stated)
    found = _directions(ids)
    column = [found[tuple(stops)] for stops in trips["stop"].to_list()]
    return trips.with_columns(direction=pl.Series(column, dtype=pl.String))


def _directions(ids: Mapping[Path, Sequence[str | None]]) -> dict[Path, str]:
    patterns = sorted(ids, key=lambda stops: -len(stops) * len(ids[stops]))
    votes = {stops: collections.Counter(filter(None, ids[stops])) for stops in patterns}
    found = {stops: vote.most_common(1)[0][0] for stops, vote in votes.items() if vote}
    is_stated = bool(found)
    if len(set(found.values())) < 2:  # some feeds give every trip the same direction
        found = dict(list(found.items())[:1]) or dict.fromkeys(patterns[:1], "0")
    for stops in patterns:
        if stops not in found:
            nearest = max(found, key=functools.partial(likeness, stops))
            is_new = likeness(stops, nearest) < SAME_WAY_SHARE and len({*found.values()}) < 2
            found[stops] = _other(found[nearest]) if is_new else found[nearest]
    if not is_stated and ids and found[next(iter(ids))] != "0":
        return {stops: _other(direction) for stops, direction in found.items()}
    return found


def _other(direction: str) -> str:
    return "0" if direction == "1" else "1"


def likeness(one: Path, other: Path) -> float:
    """The share of the shorter one's links that both have."""
    shared = set(itertools.pairwise(one)).intersection(itertools.pairwise(other))
    return len(shared) / (min(len(one), len(other)) - 1)


def _positions(stops: Path, usual: Path) -> list[int | None]:
    """Where each of a trip's stops lies along the usual ones, never going back."""
    positions: list[int | None] = [None] * len(stops)
    for at, there, size in difflib.SequenceMatcher(None, stops, usual, False).get_matching_blocks():
        positions[at : at + size] = range(there, there + size)
    return positions


def _shared(stops: Path, usual: Path) -> int:
    return len(stops) - _positions(stops, usual).count(None)


def usual_stops(trips: pl.DataFrame, via: Collection[str] = ()) -> Path:
    """The common pattern that takes in the most calls: the long one, if some trips turn short."""
    counts = collections.Counter(map(tuple, trips["stop"].to_list()))
    allowed = [stops for stops in sorted(counts) if not set(stops).isdisjoint(via)] or sorted(
        counts
    )
    most = max(counts[stops] for stops in allowed)
    widest = max(
        (stops for stops in allowed if counts[stops] >= _COMMON_SHARE * most),
        key=lambda one: (sum(n * _shared(stops, one) for stops, n in counts.items()), counts[one]),
    )
    alike = (stops for stops in allowed if _shared(stops, widest) >= WHOLE_SHARE * len(widest))
    return max(alike, key=lambda stops: (counts[stops], stops == widest))


@dataclasses.dataclass(frozen=True)
class Way:
    """One direction of a route.

    Attributes:
        window: When the trips begin that give its stops and times.
        trips: All of its trips, as `trips_of` gives them.
        calls: Their calls at its stops, as `corridor_calls` gives them. A run is a trip.
    """

    direction: str
    stops: Path
    window: Window
    trips: pl.DataFrame
    calls: pl.DataFrame

    @classmethod
    def find(
        cls, visits: pl.DataFrame, trips: pl.DataFrame, window: Window, via: Collection[str]
    ) -> "Way":
        """`trips` are those of one direction, and some must begin in the window."""
        stops = usual_stops(trips.filter(window.holds("begins_s")), via)
        place = functools.cache(lambda own: _positions(own, stops))
        positions = [at for own in trips["stop"].to_list() for at in place(tuple(own))]
        position, trip = pl.col("position"), pl.col("trip")
        calls = (
            with_stops_outside(visits.filter(trip.is_in(trips["trip"].implode())))
            .with_columns(position=pl.Series(positions, dtype=pl.Int32), run=trip)
            .with_columns(follows=(position.diff().over("trip") == 1).fill_null(False))
            .drop_nulls("position")
            .filter(pl.len().over("run") > 1)
            .with_columns(
                start_s=pl.col("departure_s").first().over("run"),
                pattern=position.implode().over("run"),
            )
        )
        return cls(trips["direction"][0], stops, window, trips, calls)

    @functools.cached_property
    def rush_calls(self) -> pl.DataFrame:
        return self.calls.filter(self.window.holds("start_s"))

    @functools.cached_property
    def full_calls(self) -> pl.DataFrame:
        return full_runs(self.rush_calls, len(self.stops))

    @functools.cached_property
    def times_s(self) -> list[float]:
        """From leaving the first stop to reaching each."""
        since_s = (pl.col("arrival_s") - pl.col("start_s")).mean().clip(0)
        return (
            self.full_calls.group_by("position")
            .agg(since_s)
            .sort("position")["arrival_s"]
            .to_list()
        )

    @functools.cached_property
    def runs(self) -> pl.DataFrame:
        """A row for each trip along it. One that is `whole` gets all stops, and a start to suit."""
        size, pattern, whole = len(self.stops), pl.col("pattern"), pl.col("whole")
        runs = runs_of(self.calls).with_columns(
            calls=pattern.list.len(), whole=pattern.list.len() >= WHOLE_SHARE * size
        )
        joins_s = pattern.list.first().replace_strict(range(size), self.times_s)
        runs = runs.with_columns(
            pl.col("start_s") - joins_s * whole,
            pattern=pl.when(whole).then(pl.int_ranges(size, dtype=pl.Int32)).otherwise(pattern),
        )
        return runs.join(
            self.trips["trip", "block", "begins_s", "ends_s"].rename({"trip": "run"}), on="run"
        )

    @property
    def whole_calls(self) -> pl.DataFrame:
        """The calls of the whole trips in the window."""
        return self.rush_calls.join(self.runs.filter("whole"), on="run", how="semi")

    def timepoints(self) -> dict[int, str]:
        """The inner stops that the feed singles out, by `timepoint` or by giving them a time.

        Each has the note on its source. What only a few trips say of a stop does not count.
        """
        inner = self.full_calls.filter(pl.col("position").is_between(1, len(self.stops) - 2))
        stated, timed = pl.col("timepoint"), pl.col("timed")
        inner = inner.with_columns(
            exact=is_exact(timed, stated),
            stated=stated.fill_null(False),
            denied=(timed & ~stated).fill_null(False),
        )
        stops = inner.group_by("position").agg(pl.col("exact", "stated", "denied").mean() > 0.5)
        found = stops.filter("exact").sort("position")
        is_few = len(found) <= MOST_TIMEPOINT_SHARE * len(stops)
        if not (is_few or stops["denied"].any()):
            return {}
        by_default = f"{ASSUMED}, as a blank timepoint means an exact time"
        return {
            position: MEASURED if is_stated or is_few else by_default
            for position, is_stated in found["position", "stated"].rows()
        }
