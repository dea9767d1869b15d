"""The part of one day that a picture shows, under each of several policies."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from busgym.control.day_record import DayRecord
from busgym.errors import InputError
from busgym.plots.spans import day_spans
from busgym.scenario import service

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
        if any(record.scenario.stops != scenario.stops for record in records.values()):
            raise InputError("the records of one picture must share their stops")
        self.spans = [day_spans(record) for record in records.values()]
        if any(np.isinf(spans["end_s"]).any() for spans in self.spans):
            raise InputError("the day is still under way; play it to its end first")
        rush_end_s = scenario.warmup_s + scenario.rush_s
        day_end_s = max(spans["end_s"].max(initial=rush_end_s) for spans in self.spans)
        if length_s is None:
            length_s = max(_USUAL_LENGTH_S, 1.5 * sum(map(service.link_mean_s, scenario.stops)))
        if not length_s > 0:
            raise InputError(f"the length must be above 0, not {length_s / 60:g} min")
        if start_s is None:
            start_s = max(rush_end_s - length_s, 0.0)
        if not 0 <= start_s < day_end_s:
            raise InputError(
                f"the start must lie within the day, from 0 to {math.floor(day_end_s / 60):,} min, "
                f"not at {start_s / 60:g} min"
            )
        self.start_s, self.end_s = start_s, min(start_s + length_s, float(day_end_s))

    @functools.cached_property
    def control_places(self) -> set[int]:
        """Those of every policy, so that all are drawn on the same street."""
        return {place for record in self.records.values() for place in record.control_places}
