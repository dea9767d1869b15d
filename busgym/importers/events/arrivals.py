"""How far from their slots a line's buses reach its first stop."""

import functools
import math
from collections.abc import Collection

import numpy as np
import polars as pl

from busgym.importers.draft import MEASURED, Draft
from busgym.importers.events import runs as observed
from busgym.importers.events.samples import LEAST_GAPS
from busgym.scenario import service

_MOST_SPREAD = 3


def measure_arrival_spread(
    draft: Draft, rush: pl.DataFrame, sampled: set[int], thinned: Collection[str]
) -> None:
    """The spread with which the model's arrivals are as uneven as those observed."""
    scenario = draft.preview()
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        runs = observed.entries(rush.filter(line_index=index))
        planned, headway_s = runs.drop_nulls("scheduled_s"), service.headway_s(line)
        unseen = pl.col("unseen")
        beside_unseen = runs.select(
            (unseen | unseen.shift()).filter(pl.col("day").diff() == pl.duration(days=0))
        )
        seen = ~beside_unseen.to_series().to_numpy()
        gaps_s = observed.gaps_s(runs, "arrival_s")[seen]
        if index in sampled:
            planned = planned.filter(~unseen)
            lateness_s = (planned["arrival_s"] - planned["scheduled_s"]).to_numpy()
            if len(lateness_s) >= LEAST_GAPS:
                spread = round(min(_MOST_SPREAD, float(lateness_s.std()) / headway_s), 3)
                draft.set(row, "arrival_spread", spread, f"{MEASURED}, from lateness")
        elif len(gaps_s) >= LEAST_GAPS:
            if runs["route"][0] in thinned:
                variance = gaps_s.var() * (headway_s / max(gaps_s.mean(), 1)) ** 2
            elif len(planned) == len(runs):
                variance = (gaps_s - observed.gaps_s(runs, "scheduled_s")[seen]).var()
            else:
                slots_s = service.slots_s(scenario, line)
                planned_s = np.diff(slots_s[service.in_rush(scenario, slots_s)])
                variance = gaps_s.var() - (planned_s.var() if len(planned_s) else 0)
            cv = math.sqrt(max(0, variance)) / headway_s
            spread = round(float(np.interp(cv, *_spread_by_cv())), 3)
            draft.set(row, "arrival_spread", spread, f"{MEASURED}, from the gaps between buses")


@functools.cache
def _spread_by_cv() -> tuple[np.ndarray, np.ndarray]:
    """The model's headway CV for each spread. Buses that swap places keep it below √2 × spread."""
    spreads = np.linspace(0, _MOST_SPREAD, 61)
    noise = np.random.default_rng(0).standard_normal(20_000)
    slots = np.arange(len(noise))
    return np.array([np.diff(np.sort(slots + one * noise)).std() for one in spreads]), spreads
