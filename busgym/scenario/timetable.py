"""Planned times: how a trip would run with mean links and evenly spaced buses."""

from typing import NamedTuple

import numpy as np

from busgym.scenario import demand, service
from busgym.scenario.keys import Line, ScenarioKeys


class PlannedTimes(NamedTuple):
    """What each stop adds to a trip, by line and stop. Stops off a line's route add nothing.

    Attributes:
        link_s: The mean link into the stop.
        standing_s: The part of a dwell that does not depend on patrons.
        door_share: The rest of the dwell, per second of headway.
        layover_s: The rest after the stop.
        slack_s: The spare time that the timetable gains.
        is_timepoint: Whether the bus waits there for the timetable.
    """

    link_s: np.ndarray
    standing_s: np.ndarray
    door_share: np.ndarray
    layover_s: np.ndarray
    slack_s: np.ndarray
    is_timepoint: np.ndarray

    def onward_s(self, headways_s: np.ndarray) -> np.ndarray:
        """From the entry until the bus goes on from each stop, without slack."""
        dwells_s = self.standing_s + self.door_share * headways_s[:, None]
        return (self.link_s + dwells_s + self.layover_s).cumsum(axis=1)


def planned_times(scenario: ScenarioKeys) -> PlannedTimes:
    stops, is_served = scenario.stops, service.is_served(scenario)
    calls_so_far = is_served.cumsum(axis=1)
    goes_on = (calls_so_far > 0) & (calls_so_far < calls_so_far[:, -1:])
    is_reached = goes_on[:, np.arange(len(stops)) - 1]
    return PlannedTimes(
        is_reached * service.links_s(scenario),
        is_served * (scenario.lost_time_s + scenario.pull_in_s + scenario.pull_out_s),
        is_served * demand.door_shares(scenario),
        goes_on * np.array([stop.layover_s for stop in stops], float),
        (goes_on | is_served) * np.array([stop.slack_s for stop in stops], float),
        (goes_on | is_served) & np.array([stop.timepoint for stop in stops]),
    )


def trip_times_s(scenario: ScenarioKeys) -> np.ndarray:
    """By line, the trip of a punctual bus. It waits out the slack before its last timepoint."""
    times = planned_times(scenario)
    headways_s = service.headways_s(scenario)
    waits_s = (times.slack_s.cumsum(axis=1) * times.is_timepoint).max(axis=1)
    return times.onward_s(headways_s)[:, -1] + waits_s


def busiest_berth_share(scenario: ScenarioKeys) -> float:
    """The share of the time for which the busiest stop's berths are planned to be taken."""
    times = planned_times(scenario)
    shares = times.standing_s / service.headways_s(scenario)[:, None] + times.door_share
    return float((shares.sum(axis=0) / [stop.berths for stop in scenario.stops]).max())


def vehicles_needed(scenario: ScenarioKeys, line: Line, trip_s: float | None = None) -> int:
    """The fewest vehicles that start every trip on time, if trips take `trip_s` or as planned."""
    if trip_s is None:
        trip_s = trip_times_s(scenario)[scenario.lines.index(line)]
    slots_s = service.slots_s(scenario, line)
    ready_s = slots_s + trip_s + line.return_s + line.layover_s - service.TOLERANCE_S
    return int((np.searchsorted(slots_s, ready_s) - np.arange(len(slots_s))).max(initial=1))
