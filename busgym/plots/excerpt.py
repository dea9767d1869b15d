"""The part of one day that a picture shows, under each of several policies."""

import math
from collections.abc import Mapping

import numpy as np

from busgym.control.day_record import DayRecord
from busgym.errors import InputError
from busgym.plots.spans import bays_of, day_spans, has_fleet
from busgym.scenario import Scenario, service

_USUAL_LENGTH_S = 3600.0


class Excerpt:
    """A stretch of one day. By default it is the rush's last hour, or longer on a long corridor.

    Args:
        records: The same finished day under each policy, by the policy's name.
        start_s: When it starts, counted from the start of the warm-up.
        length_s: How long it lasts. It ends with the day at the latest.
    """

    def __init__(
        self,
        records: Mapping[str, DayRecord],
        start_s: float | None = None,
        length_s: float | None = None,
    ) -> None:
        if not records:
            raise InputError("give at least one record")
        self.records = dict(records)
        self.scenario = scenario = next(iter(records.values())).scenario
        if len({_shape(record.scenario) for record in records.values()}) > 1:
            raise InputError("the records of one picture must share their stops")
        self.bays = {bay for record in records.values() for bay in bays_of(record)}
        self.spans = [day_spans(record) for record in records.values()]
        if any(np.isinf(spans["end_s"]).any() for spans in self.spans):
            raise InputError("the day is still under way; play it to its end first")
        rush_end_s = scenario.warmup_s + scenario.rush_s
        day_end_s = max(spans["end_s"].max(initial=rush_end_s) for spans in self.spans)
        if length_s is None:
            trips = 2.5 if has_fleet(scenario) else 1.5
            length_s = max(_USUAL_LENGTH_S, trips * sum(map(service.link_mean_s, scenario.stops)))
        if not length_s > 0:
            raise InputError(f"the length must be above 0, not {length_s / 60:g} min")
        if start_s is None:
            start_s = max(min(rush_end_s, *map(_last_trip_s, records.values())) - length_s, 0.0)
        if not 0 <= start_s < day_end_s:
            raise InputError(
                f"the start must lie within the day, from 0 to {math.floor(day_end_s / 60):,} min, "
                f"not at {start_s / 60:g} min"
            )
        self.start_s, self.end_s = start_s, min(start_s + length_s, float(day_end_s))


def _last_trip_s(record: DayRecord) -> float:
    """Vehicles that leave when ready may use up the day's trips before the rush ends."""
    if all(line.dispatch == "timetable" for line in record.scenario.lines):
        return math.inf
    return float(record.table["corridor_arrival_s"].max(initial=0))


def _shape(scenario: Scenario) -> tuple[tuple[str, int], ...]:
    return tuple((stop.name, stop.berths) for stop in scenario.stops)
