"""Means over days, with their standard errors and intervals, and how tables write them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit  # Student's quantile, without the slow scipy.stats

from busgym.engine.measures import MEASURES, Measures
from busgym.errors import check_choice
from busgym.files import without_nan
from busgym.scenario import Scenario, service

BUS_DELAY = "bus_delay_s"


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
    return {field: without_nan(getattr(values, field)) for field in fields}


def bus_delay_s(scenario: Scenario, days: Measures) -> np.ndarray:
    """Each day's holding, slowing and stop delay of all rush buses, held or not, per bus.

    It stays comparable when the held lines or the control points change.
    `cumulative_delay_s` spreads holding over the held lines alone, so marking another line as
    held can lower it although no bus moves differently.
    """
    buses = service.rush_buses(scenario)
    return np.nansum(days["line_delay_s"] * buses, axis=1) / buses.sum()


def table(rows: Iterable[Sequence[str]], headings: Sequence[str], labels: int = 1) -> str:
    """Plain text, with the first `labels` columns to the left and numbers to the right."""
    from tabulate import tabulate  # slow to import, and JSON does without

    align = ["left"] * labels + ["right"] * (len(headings) - labels)
    return tabulate(list(rows), headings, disable_numparse=True, colalign=align)


def with_error(mean: float, se: float, measure: str) -> str:
    if math.isnan(mean):
        return "-"
    digits = _digits(measure)
    return f"{mean:.{digits}f}" + ("" if math.isnan(se) else f" ({se:.{digits}f})")


def with_interval(change: Estimate, measure: str) -> str:
    if math.isnan(change.mean):
        return "-"
    mean, low, high = (f"{x:+.{_digits(measure)}f}" for x in (change.mean, change.low, change.high))
    return mean if math.isnan(change.se) else f"{mean} [{low}, {high}]"


def _digits(measure: str) -> int:
    is_ratio = not MEASURES[measure].unit if measure in MEASURES else measure.endswith("_cv")
    return 3 if is_ratio else 1


def heading(measure: str) -> str:
    """Such as "holding (s)"."""
    declared = MEASURES[measure]
    return f"{declared.heading} (s)" if declared.unit == "s" else declared.heading
