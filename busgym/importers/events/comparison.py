"""Simulated against observed headway spread, which shows how far to trust an import."""

from typing import Any

import numpy as np
import polars as pl

from busgym.evaluation.evaluating import evaluate
from busgym.importers.draft import Draft
from busgym.importers.lines import rush_buses
from busgym.scenario import service
from busgym.scenario.reading import validate_table

_LEAST_BUSES = 3
_CLOSE_CV = 0.1


def compare_headways(
    draft: Draft, rush: pl.DataFrame, sampled: set[int], episodes: int, seed: int
) -> dict[str, Any] | None:
    """The CV of arrival headways by stop, without holding, on the lines that the file has whole.

    Both sides are worked out alike: for each day and line, and then averaged.
    """
    scenario, buses = draft.preview(), rush_buses(draft)[0]
    whole = [
        index
        for index, line in enumerate(scenario.lines)
        if service.is_held_at(scenario, line, service.ENTRY)
        and buses[index] >= _LEAST_BUSES
        and index not in sampled
    ]
    gaps_s = pl.col("arrival_s").sort().diff()
    by_day = (
        rush.filter(pl.col("line_index").is_in(whole))
        .group_by("day", "line_index", "position")
        .agg(cv=gaps_s.std(ddof=0) / gaps_s.mean(), buses=pl.len())
        .filter(pl.col("buses") >= _LEAST_BUSES, pl.col("cv").is_finite())
    )
    if by_day.is_empty():
        draft.warnings.append(
            "Simulated headways cannot be set against observed ones: that needs every trip of a "
            f"held line, and {_LEAST_BUSES} of them in a day's window."
        )
        return None
    by_line = by_day.group_by("line_index", "position").agg(pl.col("cv").mean())
    by_stop = dict(by_line.group_by("position").agg(pl.col("cv").mean().round(3)).rows())
    observed = [by_stop.get(position) for position in range(len(draft.stops))]

    compared = set(by_line["line_index"])  # the measure covers held lines alone
    lines = [{**line, "held": index in compared} for index, line in enumerate(draft.lines)]
    table = {**draft.table, "lines": lines, "control_points": None}
    results = evaluate(
        validate_table(table, "the imported scenario"), ["none"], episodes=episodes, seed=seed
    )
    means = np.asarray(results.estimate(0, "arrival_headway_cv").mean, float)
    simulated = [None if np.isnan(cv) else round(cv, 3) for cv in means.tolist()]
    return {"episodes": episodes, "observed": observed, "simulated": simulated}


def describe_comparison(comparison: dict[str, Any]) -> list[str]:
    pairs = zip(comparison["simulated"], comparison["observed"], strict=True)
    misses = [
        simulated - observed for simulated, observed in pairs if None not in (simulated, observed)
    ]
    if not misses:
        return []
    worst = max(misses, key=abs)
    verdict = "The model bunches about as the street does."
    if abs(worst) > _CLOSE_CV:
        verdict = (
            f"The model bunches {'more' if worst > 0 else 'less'} than the street does, so treat "
            "what it says of holding with care."
        )
    return [
        "observed_cv and simulated_cv above are the sd of arrival headways over their mean; "
        f"{comparison['episodes']} days were simulated, without holding.",
        f"They differ by {np.abs(misses).mean():.2f} on average and {abs(worst):.2f} at most. "
        f"{verdict}",
    ]
