"""Finding the corridor among the trips, and each trip's way through it.

Both importers hand over *visits*: one row for each call of a trip at a stop, in the order of the
trip, with `trip`, `route`, `stop`, `arrival_s` and `departure_s`.
"""

import collections
import dataclasses
from collections.abc import Collection, Iterator, Sequence

import polars as pl

from busgym.errors import InputError
from busgym.importers.window import Window, clock

Path = tuple[str, ...]
_LOCAL_SHARE = 0.25
_MOST_RIVALS_NAMED = 3


@dataclasses.dataclass(frozen=True)
class End:
    """A stop as the user named it, and the ids that it can mean."""

    name: str
    stops: Collection[str]


def touching(visits: pl.DataFrame, stops: Collection[str]) -> pl.DataFrame:
    """The whole of every trip that calls at one of the stops."""
    trips = visits.filter(pl.col("stop").is_in(list(stops)))["trip"].unique()
    return visits.filter(pl.col("trip").is_in(trips.implode()))


def find_corridor(
    visits: pl.DataFrame, ends: Sequence[End], window: Window, warnings: list[str]
) -> Path:
    """The stops from the first end to the last, by way of any ends between them.

    The way that most trips take wins, unless those are expresses along a local way.
    """
    first, *vias, last = ends
    trips, routes = _paths(visits, first, last, window)
    for via in vias:
        trips = collections.Counter({p: n for p, n in trips.items() if set(p) & set(via.stops)})
    if not trips:
        raise InputError(_no_path(visits, ends, window))
    usual = min(trips, key=lambda path: (-trips[path], -len(path), path))
    local = [
        path
        for path in trips
        if _contains(path, usual)
        and len(routes[path]) >= len(routes[usual])
        and trips[path] >= _LOCAL_SHARE * trips[usual]
    ]
    chosen = min(local, key=lambda path: (-len(path), -trips[path], path))
    rivals = sorted({stop for path in trips for stop in path[1:-1]} - set(chosen))
    if rivals:
        named = ", ".join(rivals[:_MOST_RIVALS_NAMED])
        warnings.append(
            "Some trips take another way between the two ends, and their stops off the corridor "
            f"are left out. To follow them, pass one to --via: {named}."
        )
    backward = _paths(visits, last, first, window)[0]
    if backward.total() > trips.total() and 2 * min(map(len, backward)) < len(chosen):
        warnings.append(
            "This is the long way round a loop. More buses run the other way, in fewer stops: "
            "--from and --to may be in the wrong order."
        )
    return chosen


def _paths(
    visits: pl.DataFrame, first: End, last: End, window: Window
) -> tuple[collections.Counter[Path], dict[Path, set[str]]]:
    """How many trips, and which routes, set out on each way in the window."""
    starts = pl.col("stop").is_in(list(first.stops)) & window.holds("departure_s")
    runs = (
        touching(visits, first.stops)
        .group_by("trip", "route")
        .agg("stop", starts=starts.arg_true())
        .group_by("route", "stop", "starts")
        .len()
    )
    trips: collections.Counter[Path] = collections.Counter()
    routes = collections.defaultdict(set)
    for route, stops, indices, count in runs.rows():
        for start in indices:
            for end in range(start + 1, len(stops)):
                if stops[end] in last.stops:
                    trips[path := tuple(stops[start : end + 1])] += count
                    routes[path].add(route)
                if stops[end] in last.stops or stops[end] in first.stops:
                    break
    return trips, routes


def _contains(path: Path, part: Path) -> bool:
    remaining = iter(path)
    return all(stop in remaining for stop in part)


def _no_path(visits: pl.DataFrame, ends: Sequence[End], window: Window) -> str:
    first, *vias, last = ends
    way = f"from {first.name!r} to {last.name!r}"
    always = Window(-float("inf"), float("inf"))
    if vias and _paths(visits, first, last, window)[0]:
        return f"no bus runs {way} by way of {', '.join(repr(via.name) for via in vias)}"
    if _paths(visits, first, last, always)[0]:
        times_s = visits.filter(pl.col("stop").is_in(list(first.stops)))["departure_s"].sort()
        return (
            f"no bus runs {way} in the window {window}; buses leave {first.name!r} "
            f"between {clock(times_s[0])} and {clock(times_s[-1])}"
        )
    if set(first.stops) == set(last.stops):
        return f"--from and --to are the same stop, {first.name!r}, and no trip loops back to it"
    if _paths(visits, last, first, always)[0]:
        return (
            f"the stops are in the wrong order: buses call at {last.name!r} before "
            f"{first.name!r}; swap --from and --to"
        )
    for end in (first, last):
        if touching(visits, end.stops).is_empty():
            return f"no bus calls at {end.name!r} on the chosen date"
    return f"no bus runs {way}; one of them may be the stop for the other direction"


def corridor_calls(visits: pl.DataFrame, corridor: Sequence[str | None]) -> pl.DataFrame:
    """The visits to the corridor's stops. A *run* is one pass of a trip along the corridor.

    Adds the stop's `position`, the `run`, the run's `start_s` and `pattern` (its positions),
    whether a visit `follows` straight on from the stop before, and whether it is `opposed`: made by
    a bus in the other direction, at a stop whose id both directions share.
    """
    positions = collections.defaultdict(list)
    for position, stop in enumerate(corridor):
        positions[stop].append(position)
    visits = touching(visits, [stop for stop in corridor if stop is not None])
    trips = visits.group_by("trip", maintain_order=True).agg("stop")["stop"].to_list()
    placed = {stops: list(_place(stops, corridor, positions)) for stops in set(map(tuple, trips))}
    column = pl.Series([place for stops in trips for place in placed[tuple(stops)]], dtype=pl.Int32)

    here, trip = pl.col("position"), pl.col("trip")
    before = pl.when(trip == trip.shift()).then(here.shift())
    after = pl.when(trip == trip.shift(-1)).then(here.shift(-1))
    wrap = max(len(corridor) - 1, 2)  # from the last stop straight to the first is a loop
    turns_back = (before - here).is_between(1, wrap - 1) | (here - after).is_between(1, wrap - 1)
    return (
        visits.with_columns(position=column)
        .with_columns(follows=(here == before + 1).fill_null(False), opposed=turns_back)
        .drop_nulls("position")
        .with_columns(run=(here > before).fill_null(False).not_().cum_sum())
        .with_columns(
            opposed=pl.col("opposed").fill_null(False) & (pl.len().over("run") == 1),
            start_s=pl.col("departure_s").first().over("run"),
            pattern=here.implode().over("run"),
        )
    )


def _place(
    stops: Path, corridor: Sequence[str | None], positions: dict[str | None, list[int]]
) -> Iterator[int | None]:
    """Where each stop of a trip lies. On a loop, its neighbours tell which of two places it is."""
    reached = -1
    for index, stop in enumerate(stops):
        following = list(stops[index + 1 : index + 2])
        place = max(
            positions.get(stop, ()),
            key=lambda at: (
                0 < at == reached + 1,
                list(corridor[at + 1 : at + 2]) == following,
                at > reached,
            ),
            default=None,
        )
        reached = reached if place is None else place
        yield place


def drop_opposed(calls: pl.DataFrame, window: Window, warnings: list[str]) -> pl.DataFrame:
    trips = calls.filter("opposed", window.holds("start_s"))["trip"].n_unique()
    if trips:
        warnings.append(
            f"Trips in the other direction use the same stop ids ({trips} of them). They are "
            "taken to stop across the road, and are left out."
        )
    return calls.filter(~pl.col("opposed"))


def link_times_s() -> pl.Expr:
    """From leaving the corridor's previous stop to reaching this one, where the bus did so."""
    return pl.when("follows").then(pl.col("arrival_s") - pl.col("departure_s").shift())
