"""Results as text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from busgym.errors import counted
from busgym.evaluation.estimates import Estimate

if TYPE_CHECKING:
    from busgym.evaluation.results import Results

_HEADINGS = {
    "cumulative_delay_s": "delay (s)",
    "holding_s": "holding (s)",
    "headway_cv": "headway CV",
    "patron_wait_s": "patron wait (s)",
    "trip_time_s": "trip (s)",
    "trip_time_p95_s": "trip p95 (s)",
    "patron_ride_s": "on board (s)",
    "patron_time_s": "patron time (s)",
    "patrons_denied": "denied",
    "denied_wait_s": "their wait (s)",
    "patrons_stranded": "stranded",
    "stop_delay_s": "delay (s)",
    "arrival_headway_cv": "arrival CV",
    "stop_headway_cv": "departure CV",
    "traffic_intensity": "traffic intensity",
    "line_delay_s": "delay (s)",
    "line_holding_s": "holding (s)",
    "line_headway_cv": "headway CV",
    "line_patron_wait_s": "patron wait (s)",
    "line_trip_time_s": "trip (s)",
}
MAIN, RIDERS, BY_STOP, BY_LINE = (
    list(_HEADINGS)[part] for part in (slice(6), slice(6, 11), slice(11, 15), slice(15, None))
)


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
    return 3 if measure.endswith(("_cv", "_intensity")) else 1


def results_text(results: Results) -> str:
    days = counted(results.episodes, "day")
    parts = [
        f"{results.scenario.name}: {days}, seed {results.seed}. Mean (standard error).",
        _means(results, MAIN),
    ]
    if "patron_ride_s" in results.measures:
        parts.append(_means(results, RIDERS))
    if len(results.policies) > 1:
        parts += [f"Change from {results.policies[0]}, paired by day [95% interval]."]
        parts += [_changes(results)]
    for index, name in enumerate(results.policies):
        if stops := results.overloaded_stops(index):
            parts.append(f"Overloaded under {name} (mean delay over 10 min): {', '.join(stops)}")
    return "\n\n".join(parts)


def _means(results: Results, measures: Sequence[str]) -> str:
    rows = [
        [name, *(with_error(*results.estimate(index, key)[:2], key) for key in measures)]
        for index, name in enumerate(results.policies)
    ]
    return table(rows, ["policy", *(_HEADINGS[key] for key in measures)])


def _changes(results: Results) -> str:
    measures = ("cumulative_delay_s", "headway_cv", "patron_wait_s")
    rows = [
        [name, *(with_interval(results.difference(index, key), key) for key in measures)]
        for index, name in enumerate(results.policies[1:], start=1)
    ]
    return table(rows, ["policy", *(_HEADINGS[key] for key in measures)])


def breakdown_text(results: Results, by: str) -> str:
    """The measures of each `"stop"` or each `"line"`."""
    items: Sequence[Any] = results.scenario.stops if by == "stop" else results.scenario.lines
    measures = BY_STOP if by == "stop" else BY_LINE
    estimates = [
        {key: results.estimate(index, key) for key in measures}
        for index in range(len(results.policies))
    ]
    rows = [
        [item.name, name]
        + [with_error(own[key].mean[column], own[key].se[column], key) for key in measures]
        for column, item in enumerate(items)
        for name, own in zip(results.policies, estimates, strict=True)
    ]
    return table(rows, [by, "policy", *(_HEADINGS[key] for key in measures)], labels=2)
