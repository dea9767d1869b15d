"""Changes to the stops themselves, against which holding is weighed."""

import typing

import numpy as np

from busgym.engine.measures import Measures
from busgym.evaluation.estimates import estimate
from busgym.scenario import Scenario, service
from busgym.scenario.keys import MAX_BERTHS, Overtaking

_FREEDOM = typing.get_args(Overtaking)  # from the strictest discipline to the freest


def worst_stop(scenario: Scenario, days: Measures) -> int | None:
    """Of the stops that can take another berth, the one at which buses lose most time in all."""
    visits = np.zeros(len(scenario.stops))
    for line, buses in zip(scenario.lines, service.rush_buses(scenario), strict=True):
        visits[service.served_stops(scenario, line)] += buses
    lost_s = np.nan_to_num(estimate(days["stop_delay_s"]).mean) * visits
    lost_s *= [stop.berths < MAX_BERTHS for stop in scenario.stops]
    return int(lost_s.argmax()) if lost_s.any() else None


def extra_berth(scenario: Scenario, index: int) -> dict[str, str]:
    stop = scenario.stops[index]
    return {f"stops.{stop.name}.berths": str(stop.berths + 1)}


def allow_overtaking(scenario: Scenario, discipline: Overtaking) -> dict[str, str]:
    """Overrides that make every stop at least this free; none if no bus could gain by it."""
    stricter = _FREEDOM[: _FREEDOM.index(discipline)]
    bound = [
        stop
        for stop in scenario.stops
        if stop.berths > 1 and (stop.overtaking or scenario.overtaking) in stricter
    ]
    keys = (f"stops.{stop.name}.overtaking" if stop.overtaking else "overtaking" for stop in bound)
    return dict.fromkeys(keys, discipline)
