"""Means over days, with their standard errors and intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit  # Student's quantile, without the slow import of scipy.stats

from busgym.engine.measures import Measures
from busgym.errors import check_choice
from busgym.files import without_nan


class Estimate(NamedTuple):
    """A mean, its standard error and its 95% interval. Arrays for per-stop or per-line measures.

    What the days cannot tell, such as the error of a single day, is NaN.
    """

    mean: Any
    se: Any
    low: Any
    high: Any


def estimate(days: np.ndarray) -> Estimate:
    """Summarise the first axis, leaving out days with no data."""
    is_known = ~np.isnan(days)
    count = is_known.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(is_known, days, 0).sum(axis=0) / count
        squares = np.where(is_known, (days - mean) ** 2, 0).sum(axis=0)
        se = np.sqrt(squares / np.where(count > 1, count * (count - 1.0), np.nan))
    margin = stdtrit(np.maximum(count - 1, 1), 0.975) * se
    values = (mean, se, mean - margin, mean + margin)
    return Estimate(*(float(value) if days.ndim == 1 else value for value in values))


class PairedDays:
    """The measures of several cases on the same days. Methods take a case by its position.

    A case that lacks a measure which another has is NaN there on every day.
    """

    def __init__(self, cases: Sequence[Measures], episodes: int) -> None:
        self.cases, self.episodes = tuple(cases), episodes
        self.measures = tuple({name: None for days in cases for name in days})

    def days(self, case: int, measure: str) -> np.ndarray:
        if self.measures:
            check_choice("measure", measure, self.measures)
        days = self.cases[case].get(measure)
        return np.full(self.episodes, np.nan) if days is None else days.copy()

    def estimate(self, case: int, measure: str) -> Estimate:
        return estimate(self.days(case, measure))

    def difference(self, case: int, measure: str, baseline: int = 0) -> Estimate:
        """The case less the baseline, paired day by day."""
        return estimate(self.days(case, measure) - self.days(baseline, measure))

    def plain_estimates(self, case: int, fields: Sequence[str] = Estimate._fields) -> dict:
        """Every measure's estimate, for JSON."""
        return {name: plain(self.estimate(case, name), fields) for name in self.measures}

    def plain_differences(self, case: int, baseline: int = 0) -> dict:
        """Every measure's difference, for JSON."""
        return {name: plain(self.difference(case, name, baseline)) for name in self.measures}


def plain(values: Estimate, fields: Sequence[str] = Estimate._fields) -> dict[str, Any]:
    """An estimate as numbers and lists, with None for NaN."""
    return {field: without_nan(np.asarray(getattr(values, field))) for field in fields}
