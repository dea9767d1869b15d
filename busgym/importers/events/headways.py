"""Lines from observed trips: where each runs, and its headway or timetable."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from busgym.errors import InputError, unknown_name
from busgym.importers.corridor import label
from busgym.importers.draft import ASSUMED, MEASURED, Draft, add_line, check_corridor_size
from busgym.importers.events.runs import entries, gaps_s, leeway
from busgym.importers.events.samples import changes_headway, looks_sampled
from busgym.importers.values import Window, clock
from busgym.scenario.keys import DAY_S

COMPLETE_SHARE = 0.8
IDLE_GAPS = 2.5
"""With no bus for this many mean gaps at an end of the window, the service or the file is over."""

_SERVED_SHARE = 0.1
_SHORT_TRIP_SHARE = 0.2
_LEAST_TRIPS_A_DAY = 0.5
_LEAST_EVEN_GAPS, _EVEN_CV = 3, 0.1
_LONG_GAP_S, _LONG_GAPS = 1800, 3.5


@dataclasses.dataclass(frozen=True)
class Service:
    """What the user, and the file's own marks, have said of the service that it records."""

    window: Window
    window_given: bool
    headways_s: Mapping[str, float]
    complete: bool
    shares_that_ran: Mapping[str, float]
    """Of the trips of each route that has many cancellations."""


def build_lines(draft: Draft, calls: pl.DataFrame, told: Service) -> tuple[pl.DataFrame, set[int]]:
    """Add each route's lines. Returns the calls with `line_index`, and the sampled lines."""
    in_rush = told.window.holds("start_s")
    days = calls.filter(in_rush)["day"].n_unique()
    routes = _frequent_routes(draft, calls.filter(in_rush), told)
    sampled, doubted, indices = set(), list[str](), dict[int, int]()
    for route in routes:
        for variant, own in enumerate(_by_start(calls.filter(route=route), told), 1):
            indices |= dict.fromkeys(own["run"].unique(), len(draft.lines))
            if _add_line(draft, label(None, route, variant), own, told, days):
                sampled.add(len(draft.lines) - 1)
                doubted += [route] * (route not in (*doubted, *told.headways_s))
    check_corridor_size(len(draft.stops), len(draft.lines))
    if doubted:
        draft.warnings.append(
            f"The file seems to hold only a sample of the trips of {', '.join(doubted):.500}. The "
            "gaps between them are then not headways: headway_s is too long, and flows per hour "
            "are too low. Give --headway ROUTE=SECONDS, or --refine a scenario from GTFS; if no "
            "trip is missing, pass --complete."
        )
    line_index = pl.col("run").replace_strict(indices, default=None, return_dtype=pl.Int64)
    return calls.with_columns(line_index=line_index), sampled


def _frequent_routes(draft: Draft, rush: pl.DataFrame, told: Service) -> list[str]:
    trips = dict(sorted(rush.unique("run")["route"].value_counts().rows()))
    _check_headways(told.headways_s, list(trips))
    least = min(_LEAST_TRIPS_A_DAY * rush["day"].n_unique(), max(trips.values()))
    routes = [route for route in trips if trips[route] >= least or route in told.headways_s]
    check_corridor_size(len(draft.stops), len(routes))
    if rare := [route for route in trips if route not in routes]:
        draft.warnings.append(f"Left out, with under one trip in two days: {', '.join(rare)}.")
    return routes


def _served(rush: pl.DataFrame) -> list[int]:
    served = rush["position"].value_counts()
    return sorted(served.filter(pl.col("count") >= _SERVED_SHARE * pl.max("count"))["position"])


def _by_start(calls: pl.DataFrame, told: Service) -> list[pl.DataFrame]:
    """A route's calls by line. Trips that often begin at a later stop are a line of their own."""
    in_rush, start = told.window.holds("start_s"), pl.col("position").first().over("run")
    served = _served(calls.filter(in_rush))
    near = leeway(len(served))
    starts = calls.filter(in_rush, pl.col("run").is_first_distinct())["position"]
    later = []
    for position, trips in sorted(starts.value_counts().rows()):
        is_often = trips >= max(2, _SHORT_TRIP_SHARE * len(starts))
        joins = start.is_between(position, position + near)
        is_apart = position > served[0] + near and len(calls.filter(in_rush, ~joins))
        if is_often and is_apart and calls["route"][0] not in told.headways_s:
            later.append(calls.filter(joins))
            calls = calls.filter(~joins)
    return [calls, *(one for one in later if len(one.filter(in_rush)))]


def _check_headways(headways_s: Mapping[str, float], routes: list[str]) -> None:
    for route, headway_s in headways_s.items():
        if route not in routes:
            raise InputError(f"--headway: {unknown_name('route', route, routes)}")
        if not 1 <= headway_s <= DAY_S:
            raise InputError(f"--headway {route}: must be from 1 to {DAY_S:,} s, not {headway_s:g}")


def _add_line(draft: Draft, name: str, calls: pl.DataFrame, told: Service, days: int) -> bool:
    """Add the line of these calls, and tell whether the file has only a sample of its trips."""
    window, route, times_s = told.window, calls["route"][0], None
    rush = calls.filter(window.holds("start_s"))
    pattern = _served(rush)
    _doubt_short_trips(draft, name, rush, pattern)
    runs = entries(calls.filter(pl.col("position").is_between(pattern[0], pattern[-1])))
    due = runs.filter(pl.col("run").is_in(rush["run"].implode()))
    due = due if len(due) else rush.unique("run")
    period = window
    headway_s: float | None
    if route in told.headways_s:
        headway_s, note = told.headways_s[route], f"{ASSUMED}, as set by --headway"
        sampled = len(due) / days < COMPLETE_SHARE * window.length_s / headway_s
    else:
        # A file that lists cancelled trips is no sample, and its timetable is not what ran.
        is_thinned = route in told.shares_that_ran
        sampled = not (told.complete or is_thinned) and looks_sampled(runs, window)
        times_s = None if is_thinned else _scheduled_times_s(runs, window)
        headway_s, source = None, "from the scheduled times"
        busiest = due.filter(day=due["day"].mode().min())
        if times_s is None and not is_thinned and changes_headway(gaps_s(busiest, "start_s")):
            times_s, source = busiest["start_s"].sort().to_numpy(), "from one day's times"
            times_s = times_s.clip(window.start_s)
        elif times_s is None:
            period, headway_s = _observed_service(due, told, days, sampled)
            source = "from the number of trips"
            if not (sampled or told.complete):
                _doubt_long_gap(draft, name, due)
        note = f"{MEASURED}, {source}, if the file has every trip"
        if sampled:
            note = f"{ASSUMED}, from the gaps in what seems a sample, change with --headway"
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
        draft.warnings.append(
            f"Of line {name}'s trips, {len(short) / len(ends):.0%} end early, most of them at "
            f"{draft.stops[short.mode().sort()[0]]['name']}. The model runs them to the end. To "
            "keep to the stops that all serve, use --from and --to."
        )


def _doubt_long_gap(draft: Draft, name: str, runs: pl.DataFrame) -> None:
    """Bunching does not explain a gap of many headways. A break in the records does."""
    gap_s = pl.col("gap_s")
    runs = runs.sort("day", "start_s").with_columns(gap_s=pl.col("start_s").diff().over("day"))
    usual_s = gap_s.quantile(0.75)
    long = runs.filter(gap_s > pl.max_horizontal(_LONG_GAP_S, _LONG_GAPS * usual_s))
    for day, end_s, length_s in long.top_k(1, by=gap_s)["day", "start_s", "gap_s"].rows():
        draft.warnings.append(
            f"No bus of line {name} sets out from {clock(end_s - length_s)} to {clock(end_s)} on "
            f"{day}. If the file lacks those trips, headway_s is too long and buses seem to "
            "bunch: choose another --window or --date."
        )


def _with_warmup(
    times_s: np.ndarray, headway_s: float | None, window: Window, warmup_s: float
) -> np.ndarray:
    """Where the times begin with the window, the service is taken to have run before it too."""
    if times_s[0] < window.start_s:
        return times_s
    gap_s = headway_s or max(1.0, float(np.diff(times_s).mean()) if len(times_s) > 1 else warmup_s)
    if times_s[0] - window.start_s > IDLE_GAPS * gap_s:
        return times_s
    before_s = np.arange(times_s[0] - gap_s, window.start_s - warmup_s - 1, -gap_s)
    return np.append(before_s[before_s < window.start_s], times_s)


def _scheduled_times_s(runs: pl.DataFrame, window: Window) -> np.ndarray | None:
    """The timetable of the day with the most trips, if the file has scheduled times."""
    planned = runs.filter(window.holds("scheduled_s"))
    if planned.is_empty() or runs["scheduled_s"].count() < COMPLETE_SHARE * len(runs):
        return None
    times_s = runs.filter(day=planned["day"].mode().min())["scheduled_s"]
    return times_s.filter(times_s < window.end_s).sort().to_numpy()


def _observed_service(
    runs: pl.DataFrame, told: Service, days: int, is_sample: bool
) -> tuple[Window, float]:
    """The part of the window in which a line runs, and its mean headway there."""
    window, gaps = told.window, gaps_s(runs, "arrival_s")
    gap_s = float(gaps.mean()) if len(gaps) else 0
    counted_s = min(window.length_s * days / len(runs), window.length_s)
    if not gap_s or (is_sample and told.window_given):
        return window, counted_s
    spans = [covered(day["start_s"], gap_s, window) for day in runs.partition_by("day")]
    period = Window(min(one.start_s for one in spans), max(one.end_s for one in spans))
    if period.length_s <= 0:
        period = window
    # A window cut to fit the events starts and ends on a bus, so counting would overstate them.
    # Even gaps are the headway, wherever the window's ends fall between buses.
    is_even = len(gaps) >= _LEAST_EVEN_GAPS and gaps.std() <= _EVEN_CV * gap_s
    if is_even or not told.window_given or any(one != window for one in spans):
        return window if is_sample else period, min(gap_s, window.length_s)
    # Where buses are frequent, a day with none is a day that the file lacks.
    return window, window.length_s * len(spans) / len(runs) if len(gaps) > 2 * days else counted_s


def covered(starts_s: pl.Series, gap_s: float, window: Window) -> Window:
    """The window, less any long time without a bus at either end."""
    first_s, last_s = starts_s.sort().gather([0, -1])
    return Window(
        first_s - gap_s / 2 if first_s - window.start_s > IDLE_GAPS * gap_s else window.start_s,
        last_s + gap_s / 2 if window.end_s - last_s > IDLE_GAPS * gap_s else window.end_s,
    )


def _first_slot_s(runs: pl.DataFrame, headway_s: float, window: Window) -> float:
    """The phase that fits the arrivals best, as a circular mean."""
    turns = (runs["arrival_s"].to_numpy() - window.start_s) / headway_s
    phase = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    return window.start_s + math.floor(phase % 1 * headway_s) % window.length_s
