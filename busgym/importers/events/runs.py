"""Runs along the corridor, and their times at the stops for which they left no row."""

import numpy as np
import polars as pl

from busgym.importers.calibration import LEAST_BUSES, Days, headway_cv
from busgym.importers.draft import Draft, rush_buses
from busgym.importers.events.visits import has_stays
from busgym.scenario import service

_LONGEST_MEDIANS, _LONGEST_EXTRA_S = 2, 600


def leeway(stops: int) -> int:
    """A run that lacks no more than this many stops at an end has only lost their records."""
    return max(1, stops // 10)


def with_usual_times(calls: pl.DataFrame, stops: int) -> pl.DataFrame:
    """Add `usual_s`, the median time to each stop from the first."""
    usual_s = _usual_times_s(calls, stops)
    return calls.with_columns(usual_s=usual_s[calls["position"].to_numpy()])


def _usual_times_s(calls: pl.DataFrame, stops: int) -> np.ndarray:
    steps = calls.with_columns(step_s=pl.col("arrival_s").diff()).filter("follows")
    steps = steps.filter(~pl.col("unseen") | pl.col("unseen").all().over("position"))
    steps_s = np.zeros(stops)
    for position, step_s in steps.group_by("position").agg(pl.col("step_s").median()).rows():
        steps_s[position] = step_s
    return steps_s.cumsum()


def entries(calls: pl.DataFrame) -> pl.DataFrame:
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


def observed_days(draft: Draft, rush: pl.DataFrame, sampled: set[int]) -> Days:
    """Headways of the held lines that the file has whole, and the times of their trips."""
    scenario, buses = draft.preview(), rush_buses(draft)[0]
    usual_s = _usual_times_s(rush, len(scenario.stops))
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
        whole_s = (
            reached_s[..., served[-1]] - (left_s if from_departure else reached_s)[..., served[0]]
        )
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
            span = slice(first * (first > near), None if last >= stops[-1] - near else last + 1)
            bus_s[span] = (usual_s + np.interp(stops, seen, (bus_s - usual_s)[seen]))[span]
    return times_s
