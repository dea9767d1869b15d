"""Flows of patrons, from the counts of the buses that had a counter."""

import math
from collections.abc import Mapping, Sequence

import polars as pl

from busgym.importers.corridor import some_of
from busgym.importers.defaults import FLOWS
from busgym.importers.draft import FITTED, MEASURED, Draft, Leg, rush_buses
from busgym.importers.events.runs import entries
from busgym.scenario import demand, service


def find_legs(draft: Draft, calls: pl.DataFrame, turn: int | None) -> None:
    """Tell the draft how much of each line's trips lies outside the corridor."""
    scenario = draft.preview()
    for index, line in enumerate(scenario.lines):
        served, own = service.served_stops(scenario, line), calls.filter(line_index=index)
        out = [stop for stop in served if turn is None or stop <= turn]
        if len(own):
            parts = (out, served[len(out) :])
            draft.legs[line.name] = [_leg(own, stops) for stops in parts if stops]


def _leg(calls: pl.DataFrame, stops: Sequence[int]) -> Leg:
    outside = {
        side: calls.filter(position=stop).select(pl.median(f"stops_{side}").cast(int)).item()
        for side, stop in (("before", stops[0]), ("after", stops[-1]))
    }
    return Leg(len(stops), **{side: count for side, count in outside.items() if count is not None})


def measure_flows(draft: Draft, rush: pl.DataFrame, shares_that_ran: Mapping[str, float]) -> None:
    """Patrons per counted bus times the line's buses per hour, so a sample of trips will do."""
    scenario, gaps_s = draft.preview(), rush_buses(draft)[1]
    for flow in FLOWS:
        counted = rush.filter(pl.col(flow).count().over("run") > 0)
        for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
            calls = counted.filter(line_index=index)
            if calls.is_empty():
                continue
            per_bus = _per_bus(calls, flow)
            if uncounted := sorted(stop for stop, count in per_bus.items() if count is None):
                known = [count for count in per_bus.values() if count is not None]
                per_bus |= dict.fromkeys(uncounted, sum(known) / len(known))
                draft.warnings.append(
                    f"No bus of line {line.name} has a usable count of {flow} at "
                    f"{some_of([draft.stops[stop]['name'] for stop in uncounted])}. The mean of "
                    "its other stops is assumed there."
                )
            # The patrons of runs that join too late to be the line's buses count all the same.
            runs = rush.filter(line_index=index)
            per_entry = runs["run"].n_unique() / len(entries(runs))
            per_entry *= shares_that_ran.get(runs["route"][0], 1)
            per_h = [
                round(
                    (per_bus.get(stop) or 0) * per_entry * demand.HOUR_S / float(gaps_s[index]), 2
                )
                for stop in service.served_stops(scenario, line)
            ]
            draft.set(row, f"{flow}_per_h", per_h, MEASURED)
            draft.table |= {"demand_scale": 1.0, "demand_profile": [1.0]}
            draft.notes.pop("demand_scale", None)


def _per_bus(calls: pl.DataFrame, flow: str) -> dict[int, float | None]:
    """A bus with no row for a stop served nobody there, unless its row was lost."""
    runs = calls.unique("run").select("run", stop="lost_stops")
    lost = runs.explode("stop").unique().join(calls, on=["run", "stop"], how="anti")
    stops = (
        calls.group_by("position", "stop")
        .agg(patrons=pl.col(flow).sum(), blank=pl.col(flow).null_count())
        .join(lost["stop"].value_counts(name="lost"), on="stop", how="left")
    )
    buses = len(runs) - (pl.col("blank") + pl.col("lost").fill_null(0)).cast(pl.Int64)
    return dict(stops.select("position", pl.when(buses > 0).then(pl.col("patrons") / buses)).rows())


def measure_loads(draft: Draft, rush: pl.DataFrame) -> None:
    """Set the load at the entry, which must at least supply the line's alightings."""
    scenario = draft.preview()
    on_arrival = pl.col("load") - pl.col("boardings") + pl.col("alightings")
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        entering = rush.filter(line_index=index, position=service.route(scenario, line)[0])
        load = entering.select(on_arrival.mean()).item()
        least = math.ceil(100 * demand.least_initial_load(scenario, line)) / 100
        if load is not None and least > load + 1:
            note = f"{FITTED}, from {load:.1f}, too few to supply the alightings"
            draft.set(row, "initial_load", least, note)
        elif load is not None:
            draft.set(row, "initial_load", max(round(load, 2), least), MEASURED)
        elif row.get("initial_load", least) < least:
            del row["initial_load"]
