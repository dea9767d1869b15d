"""Means over days, with their standard errors and intervals."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from busgym.engine.measures import MEASURES, Measure, Measures, Per
from busgym.errors import check_choice
from busgym.files import without_nan
from busgym.scenario import Scenario, service

# Student's quantile, without the slow import of scipy.stats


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


# MERGED busgym.evaluation.estimates: A delay that stays comparable when the held lines or the cont


BUS_DELAY = "bus_delay_s"


def bus_delay_s(scenario: Scenario, days: Measures) -> np.ndarray:
    """Each day's holding and stop delay of all rush buses, held or not, per bus.

    `cumulative_delay_s` spreads holding over the held lines alone, so marking another line as
    held can lower it although no bus moves differently.
    """
    buses = service.rush_buses(scenario)
    return np.nansum(days["line_delay_s"] * buses, axis=1) / buses.sum()


# MERGED busgym.evaluation.estimates: Estimates as text.


_COMPARED = ("cumulative_delay_s", "headway_cv", "patron_wait_s", "patron_delay_s")


def table(rows: Iterable[Sequence[str]], headings: Sequence[str], labels: int = 1) -> str:
    """Plain text, with the first `labels` columns to the left and figures to the right."""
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
    return declared.heading + " (s)" * (declared.unit == "s")


def _columns(played: PairedDays, per: Per) -> list[Measure]:
    own = [each for each in MEASURES.values() if each.per == per and each.name in played.measures]
    return sorted(own, key=lambda each: each.column)


def means_tables(policies: Sequence[str], played: PairedDays) -> list[str]:
    """The measures of a whole day. Those that only some scenarios have get a table of their own."""
    groups: dict[str, list[str]] = {}
    for each in _columns(played, "day"):
        groups.setdefault(each.when.words, []).append(each.name)
    return [_means_table(policies, played, measures) for measures in groups.values()]


def _means_table(policies: Sequence[str], played: PairedDays, measures: Sequence[str]) -> str:
    rows = [
        [name, *(with_error(*played.estimate(index, key)[:2], key) for key in measures)]
        for index, name in enumerate(policies)
    ]
    return table(rows, ["policy", *map(heading, measures)])


def changes_table(policies: Sequence[str], played: PairedDays) -> str:
    """Each later policy's change from the first, in the measures by which holding is judged."""
    measures = [name for name in _COMPARED if name in played.measures]
    rows = [
        [name, *(with_interval(played.difference(index, key), key) for key in measures)]
        for index, name in enumerate(policies[1:], start=1)
    ]
    return table(rows, ["policy", *map(heading, measures)])


def breakdown_table(
    policies: Sequence[str], played: PairedDays, per: Per, items: Sequence[str]
) -> str:
    """The measures of each stop or each line, whose names are `items`."""
    measures = [each.name for each in _columns(played, per)]
    estimates = [
        {key: played.estimate(index, key) for key in measures} for index in range(len(policies))
    ]
    rows = [
        [item, name]
        + [with_error(own[key].mean[column], own[key].se[column], key) for key in measures]
        for column, item in enumerate(items)
        for name, own in zip(policies, estimates, strict=True)
    ]
    return table(rows, [per, "policy", *map(heading, measures)], labels=2)
