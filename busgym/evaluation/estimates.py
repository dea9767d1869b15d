"""Means over days, with their standard errors and intervals."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit  # Student's quantile, without the slow import of scipy.stats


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
