"""Lines from observed trips: their headways, and how far from them the buses arrive."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from busgym.errors import InputError, unknown_name
from busgym.importers.draft import ASSUMED, MEASURED, Draft
from busgym.importers.lines import add_line, check_corridor_size, rush_buses
from busgym.importers.names import identify, label
from busgym.importers.window import Window
from busgym.scenario import service
from busgym.scenario.keys import DAY_S

_SERVED_SHARE = 0.1
_LEAST_TRIPS_A_DAY = 0.5
_LEAST_GAPS = 5
_SAME_TRIP_S = 300
_MOST_UNMATCHED = 0.4
_LONG_GAP_S, _RAGGED_CV = 900, 0.6
_COMPLETE_SHARE = 0.8
_MOST_SPREAD = 3


@dataclasses.dataclass(frozen=True)
class Service:
    """What the user has said of the service that the file records."""

    window: Window
    window_given: bool
    headways_s: Mapping[str, float]
    complete: bool


def _runs(calls: pl.DataFrame) -> pl.DataFrame:
    return calls.filter(pl.col("run").is_first_distinct()).sort("day", "arrival_s")


def build_lines(draft: Draft, calls: pl.DataFrame, told: Service) -> tuple[pl.DataFrame, set[int]]:
    """Add a line for each route. Returns the calls with `line_index`, and the sampled lines."""
    rush = calls.filter(told.window.holds("start_s"))
    days = rush["day"].n_unique()
    trips = dict(sorted(_runs(rush)["route"].value_counts().rows()))
    _check_headways(told.headways_s, list(trips))
    least = min(_LEAST_TRIPS_A_DAY * days, max(trips.values()))
    routes = [route for route in trips if trips[route] >= least or route in told.headways_s]
    check_corridor_size(len(draft.stops), len(routes))
    if rare := [route for route in trips if route not in routes]:
        draft.warnings.append(f"Left out, with under one trip in two days: {', '.join(rare)}.")
    sampled = set()
    for index, route in enumerate(routes):
        served = rush.filter(route=route)["position"].value_counts()
        pattern = sorted(
            served.filter(pl.col("count") >= _SERVED_SHARE * pl.col("count").max())["position"]
        )
        runs = _runs(calls.filter(route=route))
        if _add_route(draft, route, pattern, runs, told, trips[route] / days):
            sampled.add(index)
    if doubted := [
        routes[index] for index in sorted(sampled) if routes[index] not in told.headways_s
    ]:
        draft.warnings.append(
            f"The file seems to hold only a sample of the trips of {', '.join(doubted)}. The gaps "
            "between them are then not headways: headway_s is too long, and flows per hour are too "
            "low. Give --headway ROUTE=SECONDS, or --refine a scenario from GTFS; if no trip is "
            "missing, pass --complete."
        )
    indices = {route: index for index, route in enumerate(routes)}
    line_index = pl.col("route").replace_strict(indices, default=None, return_dtype=pl.Int64)
    return calls.with_columns(line_index=line_index), sampled


def _check_headways(headways_s: Mapping[str, float], routes: list[str]) -> None:
    for route, headway_s in headways_s.items():
        if route not in routes:
            raise InputError(f"--headway: {unknown_name('route', route, routes)}")
        if not 1 <= headway_s <= DAY_S:
            raise InputError(f"--headway {route}: must be from 1 to {DAY_S:,} s, not {headway_s:g}")


def _add_route(
    draft: Draft, route: str, pattern: list[int], runs: pl.DataFrame, told: Service, per_day: float
) -> bool:
    """Add the route's line, and tell whether the file has only a sample of its trips."""
    window, times_s = told.window, None
    entering = runs.filter(position=pattern[0])
    headway_s: float | None
    if route in told.headways_s:
        headway_s, note = told.headways_s[route], f"{ASSUMED}, as set by --headway"
        sampled = per_day < _COMPLETE_SHARE * window.length_s / headway_s
    else:
        sampled = not told.complete and _looks_sampled(entering, window)
        times_s = _scheduled_times_s(entering, window)
        headway_s = None if times_s is not None else _observed_headway_s(runs, told, per_day)
        source = "from the scheduled times" if times_s is not None else "from the number of trips"
        note = f"{MEASURED}, {source}, if the file has every trip"
        if sampled:
            note = f"{ASSUMED}, from the gaps in what seems a sample, change with --headway"
    if times_s is None:
        assert headway_s is not None
        headway_s = max(1.0, round(headway_s, 1))
        first_s = _first_slot_s(runs.filter(window.holds("start_s")), headway_s, window)
        times_s = np.arange(first_s, window.end_s, headway_s)
    times_s = _with_warmup(times_s, headway_s, window, draft.table["warmup_s"])
    add_line(draft, label(None, route), pattern, times_s, window, headway_s, note)
    return sampled


def _with_warmup(
    times_s: np.ndarray, headway_s: float | None, window: Window, warmup_s: float
) -> np.ndarray:
    """Where the times begin with the window, the service is taken to have run before it too."""
    if times_s[0] < window.start_s:
        return times_s
    gap_s = headway_s or max(1.0, float(np.diff(times_s).mean()) if len(times_s) > 1 else warmup_s)
    before_s = np.arange(times_s[0] - gap_s, window.start_s - warmup_s - 1, -gap_s)
    return np.append(before_s[before_s < window.start_s], times_s)


def _scheduled_times_s(runs: pl.DataFrame, window: Window) -> np.ndarray | None:
    """The timetable of the day with the most trips, if the file has scheduled times."""
    planned = runs.filter(window.holds("scheduled_s"))
    if planned.is_empty() or runs["scheduled_s"].count() < _COMPLETE_SHARE * len(runs):
        return None
    times_s = runs.filter(day=planned["day"].mode().min())["scheduled_s"]
    return times_s.filter(times_s < window.end_s).sort().to_numpy()


def _observed_headway_s(runs: pl.DataFrame, told: Service, per_day: float) -> float:
    # A window cut to fit the events starts and ends on a bus, so counting would overstate them.
    gap_s = runs.select(pl.col("arrival_s").diff().over("day").mean()).item()
    headway_s = told.window.length_s / per_day if told.window_given or not gap_s else gap_s
    return min(headway_s, told.window.length_s)


def _first_slot_s(runs: pl.DataFrame, headway_s: float, window: Window) -> float:
    """The phase that fits the arrivals best, as a circular mean."""
    turns = (runs["arrival_s"].to_numpy() - window.start_s) / headway_s
    phase = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
    return window.start_s + math.floor(phase % 1 * headway_s) % window.length_s


def _looks_sampled(runs: pl.DataFrame, window: Window) -> bool:
    """Whole service repeats from one day to the next, and bunches only at short headways."""
    runs = runs.with_columns(time_s=pl.coalesce("scheduled_s", "arrival_s"))
    kind = pl.col("day").dt.weekday().clip(5)  # weekdays, Saturdays and Sundays differ
    days = (
        runs.group_by("day")
        .agg(pl.col("time_s").sort())
        .with_columns(kind=kind)
        .sort("kind", "day")
    )
    unmatched = []
    for (_, one, kind_one), (_, other, kind_other) in itertools.pairwise(days.rows()):
        if kind_one == kind_other:
            unmatched += [*_has_no_match(one, other), *_has_no_match(other, one)]
    if unmatched:
        return len(unmatched) >= _LEAST_GAPS and bool(np.mean(unmatched) > _MOST_UNMATCHED)
    gaps_s = _gaps_s(runs.filter(window.holds("start_s")), "time_s")
    return (
        len(gaps_s) > 1
        and gaps_s.mean() > _LONG_GAP_S
        and gaps_s.std() > _RAGGED_CV * gaps_s.mean()
    )


def _has_no_match(times_s: list[float], others_s: list[float]) -> np.ndarray:
    earliest = np.searchsorted(others_s, np.subtract(times_s, _SAME_TRIP_S))
    return earliest == np.searchsorted(others_s, np.add(times_s, _SAME_TRIP_S), side="right")


def _gaps_s(runs: pl.DataFrame, column: str) -> np.ndarray:
    gaps_s = runs.sort("day", column).select(pl.col(column).diff().over("day"))
    return gaps_s.to_series().drop_nulls().to_numpy()


def match_lines(draft: Draft, calls: pl.DataFrame, told: Service) -> tuple[pl.DataFrame, set[int]]:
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
    runs = _runs(calls.filter(told.window.holds("start_s")))
    if strangers := sorted(set(runs["route"]) - set(route_of)):
        draft.warnings.append(
            f"The scenario has no line for these routes, so they inform only links and dwell: "
            f"{', '.join(strangers)}."
        )
    seen = dict(runs["line_index"].drop_nulls().value_counts().rows())
    due = (
        rush_buses(draft)[0] / draft.table["rush_s"] * told.window.length_s * runs["day"].n_unique()
    )
    sampled = {
        index for index in seen if not told.complete and seen[index] < _COMPLETE_SHARE * due[index]
    }
    if sampled:
        names = ", ".join(draft.lines[index]["name"] for index in sorted(sampled))
        draft.warnings.append(
            f"The file has only a sample of the trips of {names}, so their gaps are not used."
        )
    return calls, sampled


def measure_arrival_spread(draft: Draft, rush: pl.DataFrame, sampled: set[int]) -> None:
    """The spread with which the model's arrivals are as uneven as those observed."""
    scenario = draft.preview()
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        runs = rush.filter(line_index=index, position=service.route(scenario, line)[0])
        planned, headway_s = runs.drop_nulls("scheduled_s"), service.headway_s(line)
        gaps_s = _gaps_s(runs, "arrival_s")
        if index in sampled:
            lateness_s = (planned["arrival_s"] - planned["scheduled_s"]).to_numpy()
            if len(lateness_s) >= _LEAST_GAPS:
                spread = round(min(_MOST_SPREAD, float(lateness_s.std()) / headway_s), 3)
                draft.set(row, "arrival_spread", spread, f"{MEASURED}, from lateness")
        elif len(gaps_s) >= _LEAST_GAPS:
            if len(planned) == len(runs):
                variance = (gaps_s - _gaps_s(runs, "scheduled_s")).var()
            else:
                slots_s = service.slots_s(scenario, line)
                planned_s = np.diff(slots_s[service.in_rush(scenario, slots_s)])
                variance = gaps_s.var() - (planned_s.var() if len(planned_s) else 0)
            cv = math.sqrt(max(0, variance)) / headway_s
            spread = round(float(np.interp(cv, *_spread_by_cv())), 3)
            draft.set(row, "arrival_spread", spread, f"{MEASURED}, from the gaps between buses")


@functools.cache
def _spread_by_cv() -> tuple[np.ndarray, np.ndarray]:
    """The model's headway CV for each spread. Buses that swap places keep it below √2 × spread."""
    spreads = np.linspace(0, _MOST_SPREAD, 61)
    noise = np.random.default_rng(0).standard_normal(20_000)
    slots = np.arange(len(noise))
    return np.array([np.diff(np.sort(slots + one * noise)).std() for one in spreads]), spreads
