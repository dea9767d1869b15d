"""The lines that ran, and their headways: as planned, at the first stop, and along the corridor.

A file may hold only a sample of a line's trips. Its gaps are then no headways, so such a line is
`sampled`, and nothing is measured from them.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np
import polars as pl

from busgym.errors import InputError, argument, unknown_name
from busgym.importers.calibration import LEAST_BUSES, Days, headway_cv
from busgym.importers.corridor import identify, label
from busgym.importers.draft import (
    Draft,
    Note,
    add_line,
    check_corridor_size,
    end_arguments,
    rush_buses,
)
from busgym.importers.events.visits import has_stays
from busgym.importers.values import Window, clock
from busgym.scenario import service
from busgym.scenario.keys import DAY_S

_LONGEST_MEDIANS, _LONGEST_EXTRA_S = 2, 600
_LEAST_GAPS = 5
_SAME_TRIP_S = 300
_MOST_UNMATCHED = 0.4
_SPARSE_GAP_S, _RAGGED_CV = 900, 0.6
_CHANGING_CV = 0.3
_JUMP, _FEW_JUMPS, _MOST_JUMPS = 1.4, 1 / 5, 1 / 3
_COMPLETE_SHARE = 0.8
_IDLE_GAPS = 2.5
"""With no bus for this many mean gaps at an end of the window, the service or the file is over."""

_SERVED_SHARE = 0.1
_SHORT_TRIP_SHARE = 0.2
_LEAST_TRIPS_A_DAY = 0.5
_LEAST_EVEN_GAPS, _EVEN_CV = 3, 0.1
_LONG_GAP_S, _LONG_GAPS = 1800, 3.5
_MOST_SPREAD = 3


@dataclasses.dataclass(frozen=True)
class StatedService:
    """What the user, and the file's own marks, have said of the service that it records."""

    window: Window
    window_given: bool
    headways_s: Mapping[str, float]
    complete: bool
    shares_that_ran: Mapping[str, float]
    """Of the trips of each route that has many cancellations."""


def build_lines(
    draft: Draft, calls: pl.DataFrame, stated: StatedService
) -> tuple[pl.DataFrame, set[int]]:
    """Add each route's lines. Returns the calls with `line_index`, and the sampled lines."""
    in_rush = stated.window.holds("start_s")
    days = calls.filter(in_rush)["day"].n_unique()
    routes = _frequent_routes(draft, calls.filter(in_rush), stated)
    sampled, doubted, indices = set(), list[str](), dict[int, int]()
    for route in routes:
        for variant, own in enumerate(_split_by_first_stop(calls.filter(route=route), stated), 1):
            indices |= dict.fromkeys(own["run"].unique(), len(draft.lines))
            if _add_line(draft, label(None, route, variant), own, stated, days):
                sampled.add(len(draft.lines) - 1)
                if route not in (*doubted, *stated.headways_s):
                    doubted.append(route)
    check_corridor_size(len(draft.stops), len(draft.lines))
    if doubted:
        draft.warnings.add(
            lambda: (
                f"The file seems to hold only a sample of the trips of {', '.join(doubted):.500}. "
                "The gaps between them are then not headways: headway_s is too long, and flows per "
                f"hour are too low. Give {argument('headways_s', '--headway ROUTE=SECONDS')}, or "
                f"{argument('refine')} a scenario from GTFS; if no trip is missing, pass "
                f"{argument('complete=True', '--complete')}."
            )
        )
    line_index = pl.col("run").replace_strict(indices, default=None, return_dtype=pl.Int64)
    return calls.with_columns(line_index=line_index), sampled


def _frequent_routes(draft: Draft, rush: pl.DataFrame, stated: StatedService) -> list[str]:
    trips = dict(sorted(rush.unique("run")["route"].value_counts().rows()))
    name = argument("headways_s", "--headway")
    for route, headway_s in stated.headways_s.items():
        if route not in trips:
            raise InputError(f"{name}: {unknown_name('route', route, trips)}")
        if not 1 <= headway_s <= DAY_S:
            raise InputError(f"{name} {route}: must be from 1 to {DAY_S:,} s, not {headway_s:g}")
    least = min(_LEAST_TRIPS_A_DAY * rush["day"].n_unique(), max(trips.values()))
    routes = [route for route in trips if trips[route] >= least or route in stated.headways_s]
    check_corridor_size(len(draft.stops), len(routes))
    if rare := [route for route in trips if route not in routes]:
        draft.warnings.add(f"Left out, with under one trip in two days: {', '.join(rare)}.")
    return routes


def _split_by_first_stop(calls: pl.DataFrame, stated: StatedService) -> list[pl.DataFrame]:
    """A route's calls by line. Trips that often begin at a later stop are a line of their own."""
    in_rush, start = stated.window.holds("start_s"), pl.col("position").first().over("run")
    served = _served_stops(calls.filter(in_rush))
    near = leeway(len(served))
    starts = calls.filter(in_rush, pl.col("run").is_first_distinct())["position"]
    later = []
    for position, trips in sorted(starts.value_counts().rows()):
        is_often = trips >= max(2, _SHORT_TRIP_SHARE * len(starts))
        joins = start.is_between(position, position + near)
        is_apart = position > served[0] + near and len(calls.filter(in_rush, ~joins))
        if is_often and is_apart and calls["route"][0] not in stated.headways_s:
            later.append(calls.filter(joins))
            calls = calls.filter(~joins)
    return [calls, *(one for one in later if len(one.filter(in_rush)))]


def _served_stops(rush: pl.DataFrame) -> list[int]:
    served = rush["position"].value_counts()
    return sorted(served.filter(pl.col("count") >= _SERVED_SHARE * pl.max("count"))["position"])


def leeway(stops: int) -> int:
    """A run that lacks no more than this many stops at an end has only lost their records."""
    return max(1, stops // 10)


def _add_line(
    draft: Draft, name: str, calls: pl.DataFrame, stated: StatedService, days: int
) -> bool:
    """Add the line of these calls, and tell whether the file has only a sample of its trips."""
    window, route, times_s = stated.window, calls["route"][0], None
    rush = calls.filter(window.holds("start_s"))
    pattern = _served_stops(rush)
    _doubt_short_trips(draft, name, rush, pattern)
    runs = at_first_stop(calls.filter(pl.col("position").is_between(pattern[0], pattern[-1])))
    due = runs.filter(pl.col("run").is_in(rush["run"].implode()))
    due = due if len(due) else rush.unique("run")
    period = window
    headway_s: float | None
    if route in stated.headways_s:
        headway_s, note = stated.headways_s[route], Note.assumed("as set by --headway")
        sampled = len(due) / days < _COMPLETE_SHARE * window.length_s / headway_s
    else:
        # A file that lists cancelled trips is no sample, and its timetable is not what ran.
        is_thinned = route in stated.shares_that_ran
        sampled = not (stated.complete or is_thinned) and _looks_sampled(runs, window)
        times_s = None if is_thinned else _scheduled_times_s(runs, window)
        headway_s, source = None, "from the scheduled times"
        busiest = due.filter(day=due["day"].mode().min())
        if times_s is None and not is_thinned and _changes_headway(gaps_s(busiest, "start_s")):
            times_s, source = busiest["start_s"].sort().to_numpy(), "from one day's times"
            times_s = times_s.clip(window.start_s)
        elif times_s is None:
            period, headway_s = _observed_service(due, stated, days, sampled)
            source = "from the number of trips"
            if not (sampled or stated.complete):
                _doubt_long_gap(draft, name, due)
        note = Note.measured(f"{source}, if the file has every trip")
        if sampled:
            note = Note.assumed("from the gaps in what seems a sample, change with --headway")
    if times_s is None:
        assert headway_s is not None
        headway_s = max(1.0, round(headway_s, 1))
        times_s = np.arange(_first_slot_s(due, headway_s, period), period.end_s, headway_s)
    if period.start_s == window.start_s:
        times_s = _with_warmup(times_s, headway_s, window, draft.table["warmup_s"])
    add_line(draft, name, pattern, times_s, window, headway_s, note)
    return sampled


def _doubt_short_trips(draft: Draft, name: str, rush: pl.DataFrame, pattern: list[int]) -> None:
    ends = rush.filter(pl.col("run").is_last_distinct())["position"]
    short = ends.filter(ends < pattern[-1] - leeway(len(pattern)))
    if len(short) >= max(2, _SHORT_TRIP_SHARE * len(ends)):
        draft.warnings.add(
            lambda: (
                f"Of line {name}'s trips, {len(short) / len(ends):.0%} end early, most of them at "
                f"{draft.stops[short.mode().sort()[0]]['name']}. The model runs them to the end. "
                f"To keep to the stops that all serve, use {end_arguments()}."
            )
        )


def at_first_stop(calls: pl.DataFrame) -> pl.DataFrame:
    """A row for each run of one line, with its times moved back to the line's first stop.

    A run that joins in the line's second half is no bus of it.
    """
    position, behind_s = pl.col("position"), pl.col("usual_s") - pl.col("usual_s").min()
    early = position <= (position.min() + position.max()) / 2
    sound = ~pl.col("muddled") | pl.col("muddled").all().over("run")
    return (
        calls.with_columns(pl.col("arrival_s", "scheduled_s", "departure_s") - behind_s)
        .filter(sound, pl.col("run").is_in(pl.col("run").filter(early).implode()))
        .filter(pl.col("run").is_first_distinct())
        .with_columns(start_s="departure_s")
        .sort("day", "arrival_s")
    )


def gaps_s(runs: pl.DataFrame, column: str) -> np.ndarray:
    gaps = runs.sort("day", column).select(pl.col(column).diff().over("day"))
    return gaps.to_series().drop_nulls().to_numpy()


def _looks_sampled(runs: pl.DataFrame, window: Window) -> bool:
    """Whole service repeats from one day to the next, and bunches only at short headways."""
    runs = runs.with_columns(time_s=pl.coalesce("scheduled_s", "arrival_s"))
    runs = runs.filter(window.holds("start_s").any().over("day"))
    kind = pl.col("day").dt.weekday().clip(5)  # weekdays, Saturdays and Sundays differ
    days = runs.group_by("day").agg(pl.col("time_s").sort()).with_columns(kind=kind)
    unmatched = []
    for (_, one, kind_one), (_, other, kind_other) in itertools.pairwise(
        days.sort("kind", "day").rows()
    ):
        if kind_one == kind_other:
            unmatched += [*_has_no_match(one, other), *_has_no_match(other, one)]
    if unmatched:
        return len(unmatched) >= _LEAST_GAPS and bool(np.mean(unmatched) > _MOST_UNMATCHED)
    gaps = gaps_s(runs.filter(window.holds("start_s")), "time_s")
    if len(gaps) <= 1 or gaps.mean() <= _SPARSE_GAP_S:
        return False
    cv, jumps = _unevenness(gaps)
    return cv > _RAGGED_CV and jumps > _MOST_JUMPS


def _has_no_match(times_s: list[float], others_s: list[float]) -> np.ndarray:
    earliest = np.searchsorted(others_s, np.subtract(times_s, _SAME_TRIP_S))
    return earliest == np.searchsorted(others_s, np.add(times_s, _SAME_TRIP_S), side="right")


def _changes_headway(gaps: np.ndarray) -> bool:
    """A timetable changes its headway a few times a day. Chance does so from gap to gap."""
    if len(gaps) < _LEAST_GAPS:
        return False
    cv, jumps = _unevenness(gaps)
    return cv > _CHANGING_CV and jumps <= _FEW_JUMPS


def _unevenness(gaps: np.ndarray) -> tuple[float, float]:
    """The gaps' CV, and the share of them that are far longer or shorter than the one before."""
    before, after = gaps[:-1], gaps[1:]
    jumps = np.maximum(before, after) > _JUMP * np.minimum(before, after)
    return float(gaps.std() / max(gaps.mean(), 1)), float(jumps.mean())


def _scheduled_times_s(runs: pl.DataFrame, window: Window) -> np.ndarray | None:
    """The timetable of the day with the most trips, if the file has scheduled times."""
    planned = runs.filter(window.holds("scheduled_s"))
    if planned.is_empty() or runs["scheduled_s"].count() < _COMPLETE_SHARE * len(runs):
        return None
    times_s = runs.filter(day=planned["day"].mode().min())["scheduled_s"]
    return times_s.filter(times_s < window.end_s).sort().to_numpy()


def _observed_service(
    runs: pl.DataFrame, stated: StatedService, days: int, is_sample: bool
) -> tuple[Window, float]:
    """The part of the window in which a line runs, and its mean headway there."""
    window, gaps = stated.window, gaps_s(runs, "arrival_s")
    gap_s = float(gaps.mean()) if len(gaps) else 0
    counted_s = min(window.length_s * days / len(runs), window.length_s)
    if not gap_s or (is_sample and stated.window_given):
        return window, counted_s
    spans = [covered(day["start_s"], gap_s, window) for day in runs.partition_by("day")]
    period = Window(min(one.start_s for one in spans), max(one.end_s for one in spans))
    if period.length_s <= 0:
        period = window
    # A window cut to fit the events starts and ends on a bus, so counting would overstate them.
    # Even gaps are the headway, wherever the window's ends fall between buses.
    is_even = len(gaps) >= _LEAST_EVEN_GAPS and gaps.std() <= _EVEN_CV * gap_s
    if is_even or not stated.window_given or any(one != window for one in spans):
        return window if is_sample else period, min(gap_s, window.length_s)
    # Where buses are frequent, a day with none is a day that the file lacks.
    return window, window.length_s * len(spans) / len(runs) if len(gaps) > 2 * days else counted_s


def covered(starts_s: pl.Series, gap_s: float, window: Window) -> Window:
    """The window, less any long time without a bus at either end."""
    first_s, last_s = starts_s.sort().gather([0, -1])
    return Window(
        first_s - gap_s / 2 if first_s - window.start_s > _IDLE_GAPS * gap_s else window.start_s,
        last_s + gap_s / 2 if window.end_s - last_s > _IDLE_GAPS * gap_s else window.end_s,
    )


def _doubt_long_gap(draft: Draft, name: str, runs: pl.DataFrame) -> None:
    """Bunching does not explain a gap of many headways. A break in the records does."""
    gap_s = pl.col("gap_s")
    runs = runs.sort("day", "start_s").with_columns(gap_s=pl.col("start_s").diff().over("day"))
    usual_s = gap_s.quantile(0.75)
    long = runs.filter(gap_s > pl.max_horizontal(_LONG_GAP_S, _LONG_GAPS * usual_s))
    if long.is_empty():
        return
    day, end_s, length_s = long.top_k(1, by=gap_s)["day", "start_s", "gap_s"].row(0)
    draft.warnings.add(
        lambda: (
            f"No bus of line {name} sets out from {clock(end_s - length_s)} to {clock(end_s)} on "
            f"{day}. If the file lacks those trips, headway_s is too long and buses seem to "
            f"bunch: choose another {argument('window')} or {argument('date')}."
        )
    )


def _first_slot_s(runs: pl.DataFrame, headway_s: float, window: Window) -> float:
    """The phase that fits the arrivals best, as a circular mean."""
    turns = (runs["arrival_s"].to_numpy() - window.start_s) / headway_s
    phase = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    return window.start_s + math.floor(phase % 1 * headway_s) % window.length_s


def _with_warmup(
    times_s: np.ndarray, headway_s: float | None, window: Window, warmup_s: float
) -> np.ndarray:
    """Where the times begin with the window, the service is taken to have run before it too."""
    if times_s[0] < window.start_s:
        return times_s
    gap_s = headway_s or max(1.0, float(np.diff(times_s).mean()) if len(times_s) > 1 else warmup_s)
    if times_s[0] - window.start_s > _IDLE_GAPS * gap_s:
        return times_s
    before_s = np.arange(times_s[0] - gap_s, window.start_s - warmup_s - 1, -gap_s)
    return np.append(before_s[before_s < window.start_s], times_s)


def match_lines(
    draft: Draft, calls: pl.DataFrame, stated: StatedService
) -> tuple[pl.DataFrame, set[int]]:
    """Give each run the scenario's line of its route whose stops are most like its own."""
    scenario, routes = draft.preview(), calls["route"].unique().sort().to_list()
    served = [set(service.served_stops(scenario, line)) for line in scenario.lines]
    route_of = [identify(line.name, routes) for line in scenario.lines]
    if len(routes) == len(route_of) == 1:
        route_of = list(routes)
    matches = []
    for route, pattern in calls.select("route", "pattern").unique().rows():
        own = [index for index, name in enumerate(route_of) if name == route]
        nearest = min(own, key=lambda index: len(served[index] ^ set(pattern)), default=None)
        matches.append((route, pattern, nearest))
    schema = pl.Schema({**calls.select("route", "pattern").schema, "line_index": pl.Int64()})
    table = pl.DataFrame(matches, schema, orient="row")
    calls = calls.join(table, on=["route", "pattern"], how="left", maintain_order="left")
    runs = calls.filter(stated.window.holds("start_s"), pl.col("run").is_first_distinct())
    if strangers := sorted(set(runs["route"]) - set(route_of)):
        draft.warnings.add(
            f"The scenario has no line for these routes, so they inform only links and dwell: "
            f"{', '.join(strangers)}."
        )
    seen = dict(runs["line_index"].drop_nulls().value_counts().rows())
    per_day = rush_buses(draft)[0] / draft.table["rush_s"] * stated.window.length_s
    due = per_day * runs["day"].n_unique()
    due = due * [stated.shares_that_ran.get(route or "", 1) for route in route_of]
    thin = {index for index in seen if seen[index] < _COMPLETE_SHARE * due[index]}
    sampled = set() if stated.complete else thin
    if sampled:
        names = ", ".join(draft.lines[index]["name"] for index in sorted(sampled))
        draft.warnings.add(
            f"The file has only a sample of the trips of {names}, so their gaps are not used."
        )
    return calls, sampled


def measure_arrival_spread(
    draft: Draft, rush: pl.DataFrame, sampled: set[int], thinned: Collection[str]
) -> None:
    """The spread with which the model's arrivals are as uneven as those observed."""
    scenario = draft.preview()
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        runs = at_first_stop(rush.filter(line_index=index))
        planned, headway_s = runs.drop_nulls("scheduled_s"), service.headway_s(line)
        unseen = pl.col("unseen")
        beside_unseen = runs.select(
            (unseen | unseen.shift()).filter(pl.col("day").diff() == pl.duration(days=0))
        )
        seen = ~beside_unseen.to_series().to_numpy()
        seen_gaps_s = gaps_s(runs, "arrival_s")[seen]
        if index in sampled:
            planned = planned.filter(~unseen)
            lateness_s = (planned["arrival_s"] - planned["scheduled_s"]).to_numpy()
            if len(lateness_s) >= _LEAST_GAPS:
                spread = round(min(_MOST_SPREAD, float(lateness_s.std()) / headway_s), 3)
                draft.set(row, "arrival_spread", spread, Note.measured("from lateness"))
        elif len(seen_gaps_s) >= _LEAST_GAPS:
            if runs["route"][0] in thinned:
                variance = seen_gaps_s.var() * (headway_s / max(seen_gaps_s.mean(), 1)) ** 2
            elif len(planned) == len(runs):
                variance = (seen_gaps_s - gaps_s(runs, "scheduled_s")[seen]).var()
            else:
                slots_s = service.slots_s(scenario, line)
                planned_s = np.diff(slots_s[service.in_rush(scenario, slots_s)])
                variance = seen_gaps_s.var() - (planned_s.var() if len(planned_s) else 0)
            cv = math.sqrt(max(0, variance)) / headway_s
            spread = round(float(np.interp(cv, *_spread_by_cv())), 3)
            draft.set(row, "arrival_spread", spread, Note.measured("from the gaps between buses"))


@functools.cache
def _spread_by_cv() -> tuple[np.ndarray, np.ndarray]:
    """The model's headway CV for each spread. Buses that swap places keep it below √2 × spread."""
    spreads = np.linspace(0, _MOST_SPREAD, 61)
    noise = np.random.default_rng(0).standard_normal(20_000)
    slots = np.arange(len(noise))
    return np.array([np.diff(np.sort(slots + one * noise)).std() for one in spreads]), spreads


def observed_days(draft: Draft, rush: pl.DataFrame, sampled: set[int]) -> Days:
    """Headways of the held lines that the file has whole, and the times of their trips."""
    scenario, buses = draft.preview(), rush_buses(draft)[0]
    usual_s = usual_times_s(rush, len(scenario.stops))
    from_departure = has_stays(rush)
    rush = rush.with_columns(day=pl.col("day").rank("dense") - 1)
    days, cv, trips_s = rush["day"].n_unique(), {}, {}
    for index, line in enumerate(scenario.lines):
        calls = rush.filter(line_index=index)
        if calls["muddled"].all() or not buses[index]:
            continue
        served = service.served_stops(scenario, line)
        calls = calls.with_columns(bus=pl.col("run").rank("dense").over("day") - 1)
        shape = (days, calls.select(pl.max("bus")).item() + 1, len(usual_s))
        reached_s, left_s = (_laid_out(calls, one, shape) for one in ("arrival_s", "departure_s"))
        begun_s = left_s if from_departure else reached_s
        whole_s = reached_s[..., served[-1]] - begun_s[..., served[0]]
        if len(served) > 1 and not np.isnan(whole_s).all():
            longest_s = _LONGEST_MEDIANS * np.nanmedian(whole_s) + _LONGEST_EXTRA_S
            trips_s[index] = np.where(whole_s > longest_s, np.nan, whole_s)
        is_held = service.is_held_at(scenario, line, service.ENTRY)
        if is_held and buses[index] >= LEAST_BUSES and index not in sampled:
            by_day = np.full((days, len(usual_s)), np.nan)
            untimed = _untimed(calls, reached_s.shape)[..., served]
            passed_s = _filled_in(reached_s[..., served], untimed, usual_s[served])
            unseen = calls.filter(pl.col("unseen").all().over("run")).with_columns(muddled=False)
            nominal_s = _laid_out(unseen, "arrival_s", reached_s.shape)[..., served]
            by_day[:, served] = headway_cv(np.fmax(passed_s, nominal_s), ~np.isnan(nominal_s))
            by_day[:, np.isnan(reached_s).all(axis=(0, 1))] = np.nan
            if not np.isnan(by_day).all():
                cv[index] = by_day
    # The trip is that of the lines that run the corridor, without those that only touch it.
    held = {index: one for index, one in trips_s.items() if scenario.lines[index].held}
    return Days(cv, held or trips_s, from_departure)


def usual_times_s(calls: pl.DataFrame, stops: int) -> np.ndarray:
    """The median time to each stop from the first."""
    steps = calls.with_columns(step_s=pl.col("arrival_s").diff()).filter("follows")
    steps = steps.filter(~pl.col("unseen") | pl.col("unseen").all().over("position"))
    steps_s = np.zeros(stops)
    for position, step_s in steps.group_by("position").agg(pl.col("step_s").median()).rows():
        steps_s[position] = step_s
    return steps_s.cumsum()


def _laid_out(calls: pl.DataFrame, column: str, shape: tuple[int, ...]) -> np.ndarray:
    """By day, bus and stop."""
    day, bus, position = (calls[name].to_numpy() for name in ("day", "bus", "position"))
    times_s = np.full(shape, np.nan)
    times_s[day, bus, position] = np.where(calls["muddled"], np.nan, calls[column])
    return times_s


def _untimed(calls: pl.DataFrame, shape: tuple[int, ...]) -> np.ndarray:
    """By day, bus and stop: whether the file has the visit, but no time for it to go by."""
    blank = calls.unique(["run", "trip"]).select("day", "bus", stop="untimed_stops").explode("stop")
    blank = blank.join(calls["stop", "position"].unique(), on="stop")
    untimed = np.zeros(shape, bool)
    for rows in (blank, calls.filter("muddled")):
        untimed[tuple(rows[name].to_numpy() for name in ("day", "bus", "position"))] = True
    return untimed


def _filled_in(times_s: np.ndarray, untimed: np.ndarray, usual_s: np.ndarray) -> np.ndarray:
    """A bus passed the stops between its records, or else each would show a double gap."""
    times_s, stops = times_s.copy(), np.arange(len(usual_s))
    near, by_bus = leeway(len(stops)), (-1, len(stops))
    for bus_s, blank in zip(times_s.reshape(by_bus), untimed.reshape(by_bus), strict=True):
        seen = np.flatnonzero(~np.isnan(bus_s))
        if 0 < len(seen) < len(stops):
            first = seen[0] - blank[: seen[0]][::-1].cumprod().sum()
            last = seen[-1] + blank[seen[-1] + 1 :].cumprod().sum()
            end = last + 1 if last < stops[-1] - near else None
            span = slice(first if first > near else 0, end)
            bus_s[span] = (usual_s + np.interp(stops, seen, (bus_s - usual_s)[seen]))[span]
    return times_s
