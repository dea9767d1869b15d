"""The corridor: the stops that a user names, the way between them, and the service along it.

Both importers hand over *visits*: one row for each call of a trip at a stop, in the order of the
trip, with `trip`, `route`, `stop`, `arrival_s` and `departure_s`. The service is counted as the
file has it, before any dwell is subtracted.
"""

import collections
import dataclasses
import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError, argument
from busgym.importers.draft import Warnings, end_arguments
from busgym.importers.values import Window, clock
from busgym.scenario.keys import composed, on_one_line

StopIds = tuple[str, ...]
LONGEST_TURN_S = 3600
"""A bus that is away for longer between two trips has left the route."""

USUAL_TURN_S = 120
"""The least rest before a trip back, where no block or vehicle tells which trip that is."""


_LOCAL_SHARE = 0.25
_MOST_RIVALS_NAMED = 3
_MOST_SUGGESTIONS = 4
_MOST_COMPARED = 2000
_MOST_NAME_CHARS = 90
_MOST_LISTED = 6


@dataclasses.dataclass(frozen=True)
class End:
    """A stop as the user named it, and the ids that it can mean."""

    name: str
    stops: Collection[str]


def find_stops(
    place: str, wanted: str, names: Mapping[str, str | None], codes: Mapping[str, str | None]
) -> set[str]:
    """The ids that `wanted` can mean: an id, or else every stop of that code or name."""
    wanted = str(wanted).strip()
    if wanted in names:
        return {wanted}
    if found := {stop for stop, code in codes.items() if code == wanted}:
        return found
    folded = folded_name(wanted)
    spellings: dict[str, list[str]] = {}
    for stop, name in names.items():
        for spelling in {folded_name(stop), folded_name(name or stop)}:
            spellings.setdefault(spelling, []).append(stop)
    if folded in spellings:
        return set(spellings[folded])
    if (labelled := identify(wanted, names)) is not None:
        return {labelled}
    near = dict.fromkeys(spellings[one][0] for one in _nearest(folded, list(spellings)))
    hint = "did you mean" if near else "the stops include"
    listed = [label(names[stop], stop) for stop in list(near or names)[:_MOST_SUGGESTIONS]]
    raise InputError(
        f"{place}: unknown stop {wanted!r:.80}; {hint} {', '.join(listed)}{'?' if near else ''}"
    )


def _nearest(wanted: str, spellings: list[str]) -> list[str]:
    containing = sorted((one for one in spellings if wanted and wanted in one), key=len)
    # difflib is slow on a nation's stops, so it sees only those that share the most letter pairs.
    pairs = {wanted[index : index + 2] for index in range(len(wanted) - 1)}
    likely = sorted(spellings, key=lambda one: -sum(pair in one for pair in pairs))
    close = difflib.get_close_matches(wanted, likely[:_MOST_COMPARED], _MOST_SUGGESTIONS, 0.5)
    return containing[: _MOST_SUGGESTIONS // 2] + close


def folded_name(text: str) -> str:
    """Without letter case, accents or extra spaces."""
    letters = unicodedata.normalize("NFKD", text[:200]).casefold()
    return " ".join("".join(char for char in letters if not unicodedata.combining(char)).split())


def find_corridor(
    visits: pl.DataFrame, ends: Sequence[End], window: Window, warnings: Warnings
) -> StopIds:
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
        warnings.add(
            lambda: (
                "Some trips take another way between the two ends, and their stops off the "
                f"corridor are left out. To follow them, pass one to {argument('via')}: {named}."
            )
        )
    backward = _paths(visits, last, first, window)[0]
    if backward.total() > trips.total() and 2 * min(map(len, backward)) < len(chosen):
        warnings.add(
            lambda: (
                "This is the long way round a loop. More buses run the other way, in fewer stops: "
                f"{end_arguments()} may be in the wrong order."
            )
        )
    return chosen


def _paths(
    visits: pl.DataFrame, first: End, last: End, window: Window
) -> tuple[collections.Counter[StopIds], dict[StopIds, set[str]]]:
    """How many trips, and which routes, set out on each way in the window."""
    starts = pl.col("stop").is_in(list(first.stops)) & window.holds("departure_s")
    runs = (
        touching(visits, first.stops)
        .group_by("trip", "route")
        .agg("stop", starts=starts.arg_true())
        .group_by("route", "stop", "starts")
        .len()
    )
    trips: collections.Counter[StopIds] = collections.Counter()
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


def touching(visits: pl.DataFrame, stops: Collection[str]) -> pl.DataFrame:
    """The whole of every trip that calls at one of the stops."""
    trips = visits.filter(pl.col("stop").is_in(list(stops)))["trip"].unique()
    return visits.filter(pl.col("trip").is_in(trips.implode()))


def _contains(path: StopIds, part: StopIds) -> bool:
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
        return f"{end_arguments()} are the same stop, {first.name!r}, and no trip loops back to it"
    if _paths(visits, last, first, always)[0]:
        return (
            f"the stops are in the wrong order: buses call at {last.name!r} before "
            f"{first.name!r}; swap {end_arguments()}"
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
    stops: StopIds, corridor: Sequence[str | None], positions: dict[str | None, list[int]]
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


def drop_opposed(calls: pl.DataFrame, window: Window, warnings: Warnings) -> pl.DataFrame:
    """Without the calls of buses in the other direction."""
    trips = calls.filter("opposed", window.holds("start_s"))["trip"].n_unique()
    if trips:
        warnings.add(
            f"Trips in the other direction use the same stop ids ({trips} of them). They are "
            "taken to stop across the road, and are left out."
        )
    return calls.filter(~pl.col("opposed"))


def count_service(
    calls: pl.DataFrame, corridor: Sequence[str | None], route_names: Mapping[str, str | None]
) -> dict[str, Any]:
    """Trips and times by route, for the runs that start in the window."""
    full = full_runs(calls, len(corridor)).with_columns(link_s=link_times_s())
    runs = full.group_by("route", "run").agg(
        pl.col("start_s").first(),
        time_s=pl.col("arrival_s").last() - pl.col("departure_s").first(),
    )
    routes = runs.group_by("route").agg(pl.col("time_s").mean(), pl.col("start_s").sort())
    if "muddled" in full.columns:
        sound = ~(pl.col("muddled") | pl.col("muddled").shift(fill_value=False))
        full = full.filter(sound | ~sound.any().over("position"))
    links = full.filter("follows").group_by("position").agg(pl.col("link_s").mean())
    parts = calls.join(runs, on="run", how="anti").unique("run").group_by("route", "pattern").len()
    partial: dict[str, list[dict[str, Any]]] = {}
    for route, pattern, trips in sorted(parts.rows()):
        stops = [corridor[position] for position in pattern]
        partial.setdefault(route, []).append({"stops": stops, "trips": trips})
    return {
        "stop_ids": list(corridor),
        "n_full_routes": len(routes),
        "n_full_trips": len(runs),
        "mean_first_to_last_s": runs.select(pl.col("time_s").mean().round(2)).item(),
        "mean_link_s": links.sort("position")["link_s"].round(2).to_list(),
        "full_routes": {
            route: {
                "short_name": route_names.get(route) or route,
                "trips": len(starts_s),
                "mean_first_to_last_s": round(time_s, 2),
                "departures_s": [round(start_s, 2) for start_s in starts_s],
            }
            for route, time_s, starts_s in sorted(routes.rows())
        },
        "partial_routes": partial,
    }


def full_runs(calls: pl.DataFrame, stops: int) -> pl.DataFrame:
    """The calls of the runs that serve every stop of the corridor, one straight after another."""
    return calls.filter(pl.col("follows").sum().over("run") == stops - 1)


def link_times_s() -> pl.Expr:
    """From leaving the corridor's previous stop to reaching this one, where the bus did so."""
    return pl.when("follows").then(pl.col("arrival_s") - pl.col("departure_s").shift())


def most_in_use(trips: pl.DataFrame, times_s: np.ndarray) -> int:
    """The most vehicles out at any of these times. Each is from `begins_s` until `free_s`."""
    begun, freed = (
        np.searchsorted(trips[name].sort(), times_s + 0.5) for name in ("begins_s", "free_s")
    )
    return int(max(begun - freed))


def label(name: str | None, identifier: str, variant: int = 1) -> str:
    """Such as `Main St [007]`. The id stays in the name so that stop events can find it later."""
    name, identifier = printable(name or ""), printable(identifier) or "?"
    suffix = f" ({variant})" if variant > 1 else ""
    return f"{name}{suffix} [{identifier}]" if name not in ("", identifier) else identifier + suffix


def identify(name: str, identifiers: Iterable[str]) -> str | None:
    """Which of a file's ids a scenario's stop or line stands for."""
    known = {printable(identifier): identifier for identifier in identifiers}
    bracketed = [name[match.end() : -1] for match in re.finditer(r" \[(?=.*\]$)", name)]
    bare = re.sub(r"( \(\d+\))?( \[.*\])?$", "", name, count=1)
    return next((known[key] for key in (name, *bracketed, bare) if key in known), None)


def printable(text: str) -> str:
    """On one line, and short enough for a name."""
    return " ".join(on_one_line(composed(text)).split())[:_MOST_NAME_CHARS]


def some_of(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
