"""What a scenario and its control points imply, as arrays by line, stop and slot."""

import numpy as np

from busgym.engine.plans import make_plans
from busgym.errors import InputError
from busgym.scenario import Scenario, demand, service
from busgym.scenario.timetable import planned_times


class Outline:
    """The tables that a day's records are filled from, and that measures and observations read.

    Slots are numbered by line, then by time.
    """

    def __init__(self, scenario: Scenario, usual_place: int, forecast: str) -> None:
        self.scenario = scenario
        self.places = service.control_places(scenario, usual_place)
        self.groups = np.array(service.groups(scenario))
        self.headways_s = service.headways_s(scenario)
        self.door_shares = demand.door_shares(scenario)
        self.is_served = service.is_served(scenario)
        self.first_stops, self.last_stops = np.array(
            [(route[0], route[-1]) for route in service.routes(scenario)]
        ).T
        self.is_held_at = service.held_at(scenario, self.places)
        self.is_held = np.array(self.is_held_at.any(axis=0))
        self.bus_lines, self.slots_s = service.all_slots(scenario)
        anchors = 1 + 2 * len(scenario.stops) + 2 * len(self.places)
        self.slot_buses = anchors + self.slots_s.argsort(kind="stable").argsort()
        self.is_rush = service.in_rush(scenario, self.slots_s)
        self.rush_buses = service.rush_buses(scenario)
        self.fleets = _fleets_that_bind(scenario, forecast)
        self.lead_stops = 1 + max([self.places[-1], *self.last_stops[self.fleets > 0].tolist()])
        self.decisions = sum((self.is_held_at @ self.rush_buses).tolist())
        standing_s = scenario.lost_time_s + scenario.pull_in_s + scenario.pull_out_s
        self.dwells_s = self.is_served * (standing_s + self.door_shares * self.headways_s[:, None])
        self.times = planned_times(scenario)
        self.plans = make_plans(scenario, self.times, self.is_served)
        self.boardings_per_s = demand.rush_counts_per_s(scenario)[0]
        self.initial_loads = scenario.demand_scale * demand.initial_loads(scenario)
        self.line_patrons = demand.expected_patrons(scenario)


def _fleets_that_bind(scenario: Scenario, forecast: str) -> np.ndarray:
    """By line, its vehicles; 0 if every trip has its own."""
    fleets = [
        line.fleet if line.fleet and line.fleet < service.bus_count(scenario, line) else 0
        for line in scenario.lines
    ]
    if forecast == "perfect" and any(fleets):
        raise InputError(
            f'{scenario.name}: forecast="perfect" cannot be had with a fleet, where a bus\'s '
            'arrival depends on holds that are still to be chosen; use forecast="live"'
        )
    return np.array(fleets)
