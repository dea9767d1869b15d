"""What happens at the stops: flows of patrons, dwell by robust regression, berths and loads.

Only the buses that had a counter tell of patrons.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from scipy.optimize import nnls

from busgym.importers.corridor import some_of
from busgym.importers.defaults import FLOWS, modelled_dwells_s
from busgym.importers.draft import Draft, Kind, Leg, Note, rush_buses
from busgym.importers.events.headways import at_first_stop
from busgym.importers.events.visits import MAX_DWELL_S, has_stays, stays_s
from busgym.scenario import demand, service
from busgym.scenario.keys import DAY_S, MAX_BERTHS

DOOR_TIMES = "door times"
_LEAST_VISITS, _LEAST_FOR_A_MEAN = 20, 3
_MOST_PATRON_SHARE = 0.8
_COUNTS = {"boarding_s": "boardings", "alighting_s": "alightings"}
_OUTLIER_SDS = 5
_SD_PER_MEDIAN_DEVIATION = 1.4826
_CLOCK_STEP_S = 0.5
_ROUNDS = 50
_SURE_SDS, _TINY = 2.5, 1e-6
_ENOUGH_FOR_A_MEDIAN = 20_000
_UNBLOCKED_QUANTILE = 0.1

_LEAST_QUEUES = 5
_CLEARLY_S = 5


def find_legs(draft: Draft, calls: pl.DataFrame, turn: int | None) -> None:
    """Tell the draft how much of each line's trips lies outside the corridor."""
    scenario = draft.preview()
    for index, line in enumerate(scenario.lines):
        served, own = service.served_stops(scenario, line), calls.filter(line_index=index)
        out = [stop for stop in served if turn is None or stop <= turn]
        if len(own):
            parts = (out, served[len(out) :])
            draft.legs[line.name] = [_leg(own, stops) for stops in parts if stops]


def _leg(calls: pl.DataFrame, stops: Sequence[int]) -> Leg:
    outside = {
        side: calls.filter(position=stop).select(pl.median(f"stops_{side}").cast(int)).item()
        for side, stop in (("before", stops[0]), ("after", stops[-1]))
    }
    return Leg(len(stops), **{side: count for side, count in outside.items() if count is not None})


def measure_flows(draft: Draft, rush: pl.DataFrame, shares_that_ran: Mapping[str, float]) -> None:
    """Patrons per counted bus times the line's buses per hour, so a sample of trips will do."""
    scenario, gaps_s = draft.preview(), rush_buses(draft)[1]
    for flow in FLOWS:
        counted = rush.filter(pl.col(flow).count().over("run") > 0)
        for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
            calls = counted.filter(line_index=index)
            if calls.is_empty():
                continue
            per_bus = _per_bus(calls, flow)
            if uncounted := sorted(stop for stop, count in per_bus.items() if count is None):
                known = [count for count in per_bus.values() if count is not None]
                per_bus |= dict.fromkeys(uncounted, sum(known) / len(known))
                draft.warnings.add(
                    f"No bus of line {line.name} has a usable count of {flow} at "
                    f"{some_of([draft.stops[stop]['name'] for stop in uncounted])}. The mean of "
                    "its other stops is assumed there."
                )
            # The patrons of runs that join too late to be the line's buses count all the same.
            runs = rush.filter(line_index=index)
            per_slot = runs["run"].n_unique() / len(at_first_stop(runs))
            per_slot *= shares_that_ran.get(runs["route"][0], 1)
            means = [per_bus.get(stop) or 0 for stop in service.served_stops(scenario, line)]
            gap_s = float(gaps_s[index])
            per_h = [round(mean * per_slot * demand.HOUR_S / gap_s, 2) for mean in means]
            draft.set(row, f"{flow}_per_h", per_h, Note.measured())
            draft.table |= {"demand_scale": 1.0, "demand_profile": [1.0]}
            draft.notes.pop("demand_scale", None)


def _per_bus(calls: pl.DataFrame, flow: str) -> dict[int, float | None]:
    """A bus with no row for a stop served nobody there, unless its row was lost."""
    runs = calls.unique("run").select("run", stop="lost_stops")
    lost = runs.explode("stop").unique().join(calls, on=["run", "stop"], how="anti")
    stops = (
        calls.group_by("position", "stop")
        .agg(patrons=pl.col(flow).sum(), blank=pl.col(flow).null_count())
        .join(lost["stop"].value_counts(name="lost"), on="stop", how="left")
    )
    buses = len(runs) - (pl.col("blank") + pl.col("lost").fill_null(0)).cast(pl.Int64)
    return dict(stops.select("position", pl.when(buses > 0).then(pl.col("patrons") / buses)).rows())


def usable_stays(draft: Draft, visits: pl.DataFrame) -> pl.DataFrame:
    """The visits that show a `dwell_s`, with its `source`. Buses lay over at a trip's two ends."""
    visits = visits.filter("inner").with_columns(dwell_s=pl.col("closed_s") - pl.col("opened_s"))
    if visits["dwell_s"].count() >= max(_LEAST_VISITS, len(visits) / 10):
        visits = visits.with_columns(source=pl.lit(DOOR_TIMES))
        _measure_manoeuvres(draft, visits)
    elif has_stays(visits):
        visits = visits.with_columns(dwell_s=stays_s(), source=pl.lit("arrival to departure"))
        draft.warnings.add(
            "The file has no door times, so its dwells include blocking: time spent queueing "
            "for a berth or behind another bus. The model adds blocking of its own.",
            Kind.CAVEAT,
        )
    else:
        visits = visits.clear()
        if all(one.kind is not Kind.CAVEAT for one in draft.warnings):  # as that on pings says it
            draft.warnings.add(
                "The file has one time per stop, or no stop in mid-trip, so dwell is not measured.",
                Kind.CAVEAT,
            )
    return visits.filter(pl.col("dwell_s") <= MAX_DWELL_S)


def _measure_manoeuvres(draft: Draft, visits: pl.DataFrame) -> None:
    """Time at a stop with the doors shut, going by the buses that nothing held up."""
    for key, span_s in (
        ("pull_in_s", pl.col("opened_s") - pl.col("arrival_s")),
        ("pull_out_s", pl.col("departure_s") - pl.col("closed_s")),
    ):
        least_s = visits.select(span_s.quantile(_UNBLOCKED_QUANTILE)).item()
        if 0 < least_s <= MAX_DWELL_S:
            draft.set(draft.table, key, round(least_s, 1), Note.measured("from the quickest buses"))


def regress_dwell(draft: Draft, visits: pl.DataFrame) -> dict[str, Any] | None:
    """Set the dwell parameters from stays and counts, if there are enough, and return the fit."""
    counts = {
        key: name for key, name in _COUNTS.items() if visits[name].drop_nulls().n_unique() > 1
    }
    visits = visits.filter(pl.col("dwell_s") > 0).drop_nulls(["dwell_s", *counts.values()])
    if not counts or len(visits) < _LEAST_VISITS:
        return None
    terms = {"lost_time_s": np.ones(len(visits))}
    terms |= {key: visits[name].to_numpy() for key, name in counts.items()}
    dwells_s = visits["dwell_s"].to_numpy()
    ordinary = np.linalg.lstsq(np.column_stack(list(terms.values())), dwells_s)[0]
    fit: dict[str, Any] = {
        "source": visits["source"][0],
        "visits": len(visits),
        "least_squares": dict(zip(terms, ordinary.round(3).tolist(), strict=True)),
    }
    # What the user has fixed is taken as known, and the rest is fitted around it.
    assumptions = draft.assumptions
    robust = {key: assumptions.value(key) for key in terms if assumptions.given(key)}
    outliers = 0
    while free := [key for key in terms if key not in robust]:
        left_s = dwells_s - sum(value * terms[key] for key, value in robust.items())
        columns = np.column_stack([terms[key] for key in free])
        coefficients, kept = robust_fit(columns, left_s)
        outliers = int((~kept).sum())
        errors_s = _standard_errors_s(columns[kept], (left_s - columns @ coefficients)[kept])
        # A time per patron that the visits tell neither from 0 nor from the usual is unmeasured.
        vague = [
            key
            for key, value_s, error_s in zip(free, coefficients, errors_s, strict=True)
            if key in _COUNTS and _SURE_SDS * error_s > max(value_s, assumptions.value(key))
        ]
        for key in vague:
            robust[key] = assumptions.value(key)
            draft.set(draft.table, key, robust[key], Note.assumed("as the visits cannot tell it"))
        if not vague:
            for key, value in zip(free, coefficients.round(3).tolist(), strict=True):
                robust[key] = value
                draft.set(draft.table, key, value, Note.measured("by robust regression"))
            draft.table["doors"] = "sequential"
    return {**fit, "robust": {key: robust[key] for key in terms}, "outliers": outliers}


def robust_fit(terms: np.ndarray, dwells_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative coefficients, and which visits they rest on.

    A median regression finds the outliers, and least squares then fits the rest. Stays are skewed,
    so the median fit alone would give the model too short a mean dwell.
    """
    some = np.random.default_rng(0).permutation(len(dwells_s))[:_ENOUGH_FOR_A_MEDIAN]
    misses_s = np.abs(dwells_s - terms @ _median_fit(terms[some], dwells_s[some]))
    sd_s = max(_SD_PER_MEDIAN_DEVIATION * float(np.median(misses_s)), _CLOCK_STEP_S)
    kept = misses_s <= _OUTLIER_SDS * sd_s
    return _least_squares(terms, dwells_s, kept.astype(float)), kept


def _median_fit(terms: np.ndarray, dwells_s: np.ndarray) -> np.ndarray:
    """Least absolute deviations, by reweighting."""
    weights = np.ones(len(dwells_s))
    for _ in range(_ROUNDS):
        coefficients = _least_squares(terms, dwells_s, weights)
        weights = 1 / np.fmax(np.abs(dwells_s - terms @ coefficients), _CLOCK_STEP_S / 10)
    return coefficients


def _least_squares(terms: np.ndarray, dwells_s: np.ndarray, weights: np.ndarray) -> np.ndarray:
    roots = np.sqrt(weights / weights.sum())  # SciPy 1.13 fails to converge on large values
    return nnls(terms * roots[:, None], dwells_s * roots)[0]


def _standard_errors_s(terms: np.ndarray, misses_s: np.ndarray) -> np.ndarray:
    """Vast for a term that the others determine, such as alightings that equal the boardings."""
    variance = (misses_s @ misses_s) / max(len(misses_s) - terms.shape[1], 1) + _TINY**0.5
    products = terms.T @ terms + _TINY * np.eye(terms.shape[1])
    return np.sqrt(variance * np.abs(np.diag(np.linalg.inv(products))))


def measure_berths(draft: Draft, calls: pl.DataFrame) -> None:
    """How many buses can dwell at once, where door times show others waiting their turn.

    A stop that was never seen full is taken to be like those that were.
    """
    midnight_s = 4 * DAY_S * pl.col("day").rank("dense").cast(pl.Int64)
    doors = calls.filter(pl.col("closed_s") > pl.col("opened_s")).select(
        "position", pl.col("arrival_s", "opened_s", "closed_s") + midnight_s
    )
    if doors.is_empty():
        return
    needs_s = _CLEARLY_S + draft.table.get("pull_in_s", 0)
    seen = {
        position: _most_at_once(own, needs_s)
        for (position,), own in doors.partition_by("position", as_dict=True).items()
    }
    if not (full := [most for most, queues in seen.values() if queues >= _LEAST_QUEUES]):
        return
    for position, (most, queues) in seen.items():
        stop = draft.stops[position]
        if queues >= _LEAST_QUEUES:
            note = Note.measured("as further buses wait to open their doors")
            draft.set(stop, "berths", most, note)
        elif "berths" not in stop:
            note = Note.assumed("as at the stops where buses queued, change with --berths")
            draft.set(stop, "berths", max(most, min(statistics.multimode(full))), note)


def _most_at_once(doors: pl.DataFrame, needs_s: float) -> tuple[int, int]:
    """The most buses with open doors, and how many came and stood behind as many as that."""
    opened_s, closed_s = (doors[name].sort().to_numpy() for name in ("opened_s", "closed_s"))

    def open_throughout(first_s: np.ndarray, last_s: np.ndarray) -> np.ndarray:
        return opened_s.searchsorted(first_s, "right") - closed_s.searchsorted(last_s, "right")

    most = int(open_throughout(opened_s, opened_s).max())
    queued = doors.filter(pl.col("opened_s") - pl.col("arrival_s") > needs_s)
    came_s = queued["arrival_s"].to_numpy()
    return min(most, MAX_BERTHS), int(np.sum(open_throughout(came_s, came_s + needs_s) >= most))


def match_mean_dwell(draft: Draft, visits: pl.DataFrame) -> None:
    """Without a regression, lost time is what the patrons leave of the mean dwell."""
    if len(visits) < _LEAST_FOR_A_MEAN or draft.assumptions.given("lost_time_s"):
        return
    mean_s, table = float(visits["dwell_s"].to_numpy().mean()), draft.table

    def patrons_s() -> float:
        dwells_s = modelled_dwells_s(draft)
        inner_s = dwells_s[1:-1] if len(dwells_s) > 2 else dwells_s
        return float(inner_s.mean()) - table["lost_time_s"]

    if patrons_s() > mean_s:
        share = _MOST_PATRON_SHARE * mean_s / patrons_s()
        for key in _COUNTS:
            if table.get(key) and not draft.assumptions.given(key):
                note = Note.assumed("and shortened to fit in the mean dwell")
                draft.set(table, key, round(table[key] * share, 3), note)
    note = Note.measured(f"the mean dwell of {mean_s:.1f} s less the time for patrons")
    draft.set(table, "lost_time_s", round(max(0.0, mean_s - patrons_s()), 2), note)


def measure_loads(draft: Draft, rush: pl.DataFrame) -> None:
    """Set the load at the entry, which must at least supply the line's alightings."""
    scenario = draft.preview()
    on_arrival = pl.col("load") - pl.col("boardings") + pl.col("alightings")
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        entering = rush.filter(line_index=index, position=service.route(scenario, line)[0])
        load = entering.select(on_arrival.mean()).item()
        least = math.ceil(100 * demand.least_initial_load(scenario, line)) / 100
        if load is not None and least > load + 1:
            note = Note.fitted(f"from {load:.1f}, too few to supply the alightings")
            draft.set(row, "initial_load", least, note)
        elif load is not None:
            draft.set(row, "initial_load", max(round(load, 2), least), Note.measured())
        elif row.get("initial_load", least) < least:
            del row["initial_load"]


def describe_dwell_fit(fit: Mapping[str, Any]) -> list[str]:
    def formula(values: Mapping[str, float]) -> str:
        lost_time, *others = values
        terms = [f"{values[key]:.3f} x {_COUNTS[key]}" for key in others]
        return " + ".join([f"{values[lost_time]:.2f}", *terms])

    return [
        f"{fit['visits']:,} visits in mid-trip, of up to {MAX_DWELL_S} s, by {fit['source']}",
        f"robust, without {fit['outliers']:,} outliers: {formula(fit['robust'])}",
        f"ordinary least squares: {formula(fit['least_squares'])}",
    ]
