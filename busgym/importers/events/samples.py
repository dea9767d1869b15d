"""Telling a sample of a route's trips from its whole service."""

import itertools

import numpy as np
import polars as pl

from busgym.importers.events.runs import gaps_s
from busgym.importers.values import Window

LEAST_GAPS = 5
_SAME_TRIP_S = 300
_MOST_UNMATCHED = 0.4
_LONG_GAP_S, _RAGGED_CV = 900, 0.6
_CHANGING_CV = 0.3
_JUMP, _FEW_JUMPS, _MOST_JUMPS = 1.4, 1 / 5, 1 / 3


def looks_sampled(runs: pl.DataFrame, window: Window) -> bool:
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
        return len(unmatched) >= LEAST_GAPS and bool(np.mean(unmatched) > _MOST_UNMATCHED)
    gaps = gaps_s(runs.filter(window.holds("start_s")), "time_s")
    is_uneven = len(gaps) > 1 and gaps.mean() > _LONG_GAP_S and _cv(gaps) > _RAGGED_CV
    return is_uneven and _share_of_jumps(gaps) > _MOST_JUMPS


def _has_no_match(times_s: list[float], others_s: list[float]) -> np.ndarray:
    earliest = np.searchsorted(others_s, np.subtract(times_s, _SAME_TRIP_S))
    return earliest == np.searchsorted(others_s, np.add(times_s, _SAME_TRIP_S), side="right")


def changes_headway(gaps: np.ndarray) -> bool:
    """A timetable changes its headway a few times a day. Chance does so from gap to gap."""
    is_uneven = len(gaps) >= LEAST_GAPS and _cv(gaps) > _CHANGING_CV
    return is_uneven and _share_of_jumps(gaps) <= _FEW_JUMPS


def _cv(gaps: np.ndarray) -> float:
    return float(gaps.std() / max(gaps.mean(), 1))


def _share_of_jumps(gaps: np.ndarray) -> float:
    before, after = gaps[:-1], gaps[1:]
    return float(np.mean(np.maximum(before, after) > _JUMP * np.minimum(before, after)))
