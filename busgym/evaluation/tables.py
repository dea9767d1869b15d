"""Estimates as text."""

import math
from collections.abc import Iterable, Sequence

from busgym.engine.measures import MEASURES, Measure, Per
from busgym.evaluation.estimates import Estimate, PairedDays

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
