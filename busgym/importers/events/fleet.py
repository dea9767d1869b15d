"""The vehicles of a line whose buses come straight back to run it again."""

import math

import numpy as np
import polars as pl

from busgym.errors import counted
from busgym.importers.corridor import LONGEST_TURN_S, most_in_use
from busgym.importers.defaults import modelled_dwells_s
from busgym.importers.draft import ASSUMED, FITTED, MEASURED, Draft
from busgym.importers.events.runs import leeway
from busgym.importers.events.turns import carrier
from busgym.importers.values import Window
from busgym.scenario import service

_LEAST_RETURNS = 3
_QUICK_TURN_QUANTILE = 0.02
_LONGEST_REST_TRIPS = 0.5
_LEAST_HURRIED, _ALIKE_SHARE = 5, 0.1


def measure_fleet(
    draft: Draft, calls: pl.DataFrame, window: Window, sampled: set[int], is_round_trip: bool
) -> None:
    """Set `fleet` and `layover_s`. A bus that is away for long runs other trips meanwhile."""
    if (bus := carrier(calls)) is None:
        return
    scenario, dwells_s = draft.preview(), modelled_dwells_s(draft)
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        stops = service.route(scenario, line)
        runs = _cycles(calls.filter(line_index=index), bus, stops)
        returns = runs.filter(window.holds("start_s")).drop_nulls("rest_s")
        if index in sampled or len(returns) < _LEAST_RETURNS:
            continue
        rests_s = returns["rest_s"].to_numpy()
        trip_s = float((returns["ends_s"] - returns["begins_s"]).to_numpy().mean())
        longest_s = LONGEST_TURN_S if is_round_trip else _LONGEST_REST_TRIPS * trip_s
        if np.median(rests_s) > longest_s:
            continue
        least_s = float(np.quantile(rests_s, _QUICK_TURN_QUANTILE))
        layover_s = round(max(0.0, least_s - float(dwells_s[stops[-1]])), 1)
        # Only buses in a hurry show the least layover, by all taking just that long.
        hurried = rests_s <= least_s * (1 + _ALIKE_SHARE)
        note = f"{ASSUMED}, as the quickest turn seen, though buses may be able to turn sooner"
        if hurried.sum() >= _LEAST_HURRIED and not hurried.all():
            note = f"{MEASURED}, from the quickest turns"
        draft.set(row, "layover_s", layover_s, note)
        row.pop("return_s", None)
        row.pop("return_sd_s", None)
        seen = _most_in_use(runs, window)
        needed = math.ceil((trip_s + least_s) / service.headway_s(line))
        note = f"{MEASURED}, the most in use at once"
        if needed > seen:
            note = f"{FITTED}, as {seen} were seen, too few to keep up the window's service"
            draft.warnings.append(
                f"Line {line.name} has {counted(seen, 'vehicle')} in use at once, but the model "
                f"needs {needed} to keep up the window's service. It is run with {needed}, so it "
                "may recover from delays and holds better than the route."
            )
        draft.counted_fleets[line.name] = seen
        draft.set(row, "fleet", max(seen, needed), note)


def _cycles(calls: pl.DataFrame, bus: pl.Expr, stops: range) -> pl.DataFrame:
    """Each run, and its `rest_s` until the same bus begins the next, where both are whole."""
    near = leeway(len(stops))
    runs = calls.group_by("run", "day", "start_s").agg(
        bus=bus.drop_nulls().first(),
        begins_s=pl.col("arrival_s").first(),
        ends_s=pl.col("arrival_s").last(),
        begins=pl.col("position").first() <= stops[0] + near,
        ends=pl.col("position").last() >= stops[-1] - near,
    )
    rest_s = pl.col("begins_s").shift(-1) - pl.col("ends_s")
    whole = pl.col("begins") & pl.col("ends") & pl.col("begins").shift(-1) & (rest_s >= 0)
    runs = runs.drop_nulls("bus").sort("begins_s")
    return runs.with_columns(rest_s=pl.when(whole).then(rest_s).over("day", "bus"))


def _most_in_use(runs: pl.DataFrame, window: Window) -> int:
    """On the median day. A bus is in use from the start of a run to the start of its next."""
    rest_s = pl.when(pl.col("rest_s") <= LONGEST_TURN_S).then("rest_s").otherwise(0)
    most = []
    for day in runs.with_columns(free_s=pl.col("ends_s") + rest_s).partition_by("day"):
        times_s = day.filter(window.holds("start_s"))["begins_s"].to_numpy()
        most += [most_in_use(day, times_s)] if len(times_s) else []
    return round(float(np.median(most)))
