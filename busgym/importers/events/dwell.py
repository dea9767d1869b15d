"""Dwell parameters from observed stays and counts, by robust regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from scipy.optimize import nnls

from busgym.importers.assumptions import Assumptions
from busgym.importers.defaults import modelled_dwells_s
from busgym.importers.draft import ASSUMED, MEASURED, Draft, Remark
from busgym.importers.events.visits import MAX_DWELL_S, has_stays, stays_s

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


class Caveat(Remark):
    """A limit of any file of this layout. It reaches `plan` and `report` with the fit."""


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


def usable_stays(draft: Draft, visits: pl.DataFrame) -> pl.DataFrame:
    """The visits that show a `dwell_s`, with its `source`. Buses lay over at a trip's two ends."""
    visits = visits.filter("inner").with_columns(dwell_s=pl.col("closed_s") - pl.col("opened_s"))
    if visits["dwell_s"].count() >= max(_LEAST_VISITS, len(visits) / 10):
        visits = visits.with_columns(source=pl.lit(DOOR_TIMES))
        _measure_manoeuvres(draft, visits)
    elif has_stays(visits):
        visits = visits.with_columns(dwell_s=stays_s(), source=pl.lit("arrival to departure"))
        draft.warnings.append(
            Caveat(
                "The file has no door times, so its dwells include blocking: time spent queueing "
                "for a berth or behind another bus. The model adds blocking of its own."
            )
        )
    else:
        visits = visits.clear()
        draft.warnings.append(
            Caveat(
                "The file has one time per stop, or no stop in mid-trip, so dwell is not measured."
            )
        )
    return visits.filter(pl.col("dwell_s") <= MAX_DWELL_S)


def regress(draft: Draft, visits: pl.DataFrame, assumptions: Assumptions) -> dict[str, Any] | None:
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
            draft.set(draft.table, key, robust[key], f"{ASSUMED}, as the visits cannot tell it")
        if not vague:
            for key, value in zip(free, coefficients.round(3).tolist(), strict=True):
                robust[key] = value
                draft.set(draft.table, key, value, f"{MEASURED}, by robust regression")
            draft.table["doors"] = "sequential"
    return {**fit, "robust": {key: robust[key] for key in terms}, "outliers": outliers}


def _standard_errors_s(terms: np.ndarray, misses_s: np.ndarray) -> np.ndarray:
    """Vast for a term that the others determine, such as alightings that equal the boardings."""
    variance = (misses_s @ misses_s) / max(len(misses_s) - terms.shape[1], 1) + _TINY**0.5
    products = terms.T @ terms + _TINY * np.eye(terms.shape[1])
    return np.sqrt(variance * np.abs(np.diag(np.linalg.inv(products))))


def match_mean(draft: Draft, visits: pl.DataFrame, assumptions: Assumptions) -> None:
    """Without a regression, lost time is what the patrons leave of the mean dwell."""
    if len(visits) < _LEAST_FOR_A_MEAN or assumptions.given("lost_time_s"):
        return
    mean_s, table = float(visits["dwell_s"].to_numpy().mean()), draft.table

    def patrons_s() -> float:
        dwells_s = modelled_dwells_s(draft)
        return (
            float((dwells_s[1:-1] if len(dwells_s) > 2 else dwells_s).mean()) - table["lost_time_s"]
        )

    if patrons_s() > mean_s:
        share = _MOST_PATRON_SHARE * mean_s / patrons_s()
        for key in _COUNTS:
            if table.get(key) and not assumptions.given(key):
                note = f"{ASSUMED}, and shortened to fit in the mean dwell"
                draft.set(table, key, round(table[key] * share, 3), note)
    note = f"{MEASURED}, the mean dwell of {mean_s:.1f} s less the time for patrons"
    draft.set(table, "lost_time_s", round(max(0.0, mean_s - patrons_s()), 2), note)


def _measure_manoeuvres(draft: Draft, visits: pl.DataFrame) -> None:
    """Time at a stop with the doors shut, going by the buses that nothing held up."""
    for key, span_s in (
        ("pull_in_s", pl.col("opened_s") - pl.col("arrival_s")),
        ("pull_out_s", pl.col("departure_s") - pl.col("closed_s")),
    ):
        least_s = visits.select(span_s.quantile(_UNBLOCKED_QUANTILE)).item()
        if 0 < least_s <= MAX_DWELL_S:
            draft.set(draft.table, key, round(least_s, 1), f"{MEASURED}, from the quickest buses")


def describe_fit(fit: Mapping[str, Any]) -> list[str]:
    def formula(values: Mapping[str, float]) -> str:
        lost_time, *others = values
        terms = [f"{values[key]:.3f} x {_COUNTS[key]}" for key in others]
        return " + ".join([f"{values[lost_time]:.2f}", *terms])

    return [
        f"{fit['visits']:,} visits in mid-trip, of up to {MAX_DWELL_S} s, by {fit['source']}",
        f"robust, without {fit['outliers']:,} outliers: {formula(fit['robust'])}",
        f"ordinary least squares: {formula(fit['least_squares'])}",
    ]
