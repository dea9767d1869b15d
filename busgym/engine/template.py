"""From a scenario to the block of memory that every one of its days starts from."""

from collections.abc import Iterable

import numpy as np

from busgym.engine import distributions, state
from busgym.engine.agenda import agenda_size
from busgym.engine.day import lay_out, part
from busgym.engine.forecasts import ROW
from busgym.engine.plans import make_plans
from busgym.errors import InputError
from busgym.scenario import Scenario, demand, service
from busgym.scenario.timetable import planned_times

MAX_RECORDED_VISITS = 5_000_000
_UNLIMITED = 2**31 - 1
_PATRONS_BEFORE_GIVING_UP = 1e8
_OVERTAKING = {
    "none": state.NO_OVERTAKING,
    "limited": state.LIMITED_OVERTAKING,
    "free": state.FREE_OVERTAKING,
}


class Template:
    """A scenario, and the way it is controlled, as the engine reads them.

    Args:
        scenario: The corridor.
        usual_place: Where buses are held unless the scenario lists control points.
        group_lanes: Whether a group's lines share a holding lane.
        forecast: `"schedule"`, `"live"` or `"perfect"`.
        record: Whether every stop visit is kept.
    """

    def __init__(
        self,
        scenario: Scenario,
        usual_place: int = service.ENTRY,
        group_lanes: bool = False,
        forecast: str = "schedule",
        record: bool = False,
    ) -> None:
        self.scenario = scenario
        self.places = service.control_places(scenario, usual_place)
        self.groups = np.array(service.groups(scenario))
        self.headways_s = np.array([service.headway_s(line) for line in scenario.lines])
        self.door_shares = demand.door_shares(scenario)
        self.is_served = np.zeros(self.door_shares.shape, bool)
        for row, line in zip(self.is_served, scenario.lines, strict=True):
            row[service.served_stops(scenario, line)] = True
        self.is_held_at = np.array(
            [
                [service.is_held_at(scenario, line, p) for line in scenario.lines]
                for p in self.places
            ]
        )
        self.is_held = np.array(self.is_held_at.any(axis=0))
        self.first_stops, self.last_stops = np.transpose(
            [np.flatnonzero(row)[[0, -1]] for row in self.is_served]
        )
        slots = [service.slots_s(scenario, line) for line in scenario.lines]
        self.bus_lines = np.repeat(np.arange(len(slots)), [len(line) for line in slots])
        self.slots_s = np.concatenate(slots)
        anchors = 1 + 2 * len(scenario.stops) + 2 * len(self.places)
        self.slot_buses = anchors + self.slots_s.argsort(kind="stable").argsort()
        self.is_rush = service.in_rush(scenario, self.slots_s)
        self.rush_buses = np.bincount(self.bus_lines[self.is_rush], minlength=len(slots))
        self.fleets = _fleets_that_bind(scenario, forecast)
        self.lead_stops = 1 + int(self.last_stops[self.fleets > 0].max(initial=self.places[-1]))
        self.decisions = int((self.is_held_at * self.rush_buses).sum())
        standing_s = scenario.lost_time_s + scenario.pull_in_s + scenario.pull_out_s
        self.dwells_s = self.is_served * (standing_s + self.door_shares * self.headways_s[:, None])
        self.links_s = np.array([service.link_mean_s(stop) for stop in scenario.stops])
        self.times = planned_times(scenario)
        self.plans = make_plans(scenario, self.times, self.is_served)
        self.boardings_per_s = demand.rush_counts_per_s(scenario)[0]
        loads = [demand.initial_load(scenario, line) for line in scenario.lines]
        self.initial_loads = scenario.demand_scale * np.array(loads)
        self.line_patrons = demand.expected_patrons(scenario)

        self.layout, size = lay_out(_part_counts(self, record, forecast == "live"))
        self.memory = np.zeros(size, np.uint8)
        ends_s, factors = demand.demand_periods(scenario)
        numbers = _Numbers(np.concatenate([ends_s, _gaps(factors)]))
        for fill_with_numbers in (_fill_buses, _fill_stops, _fill_lines, _fill_calls):
            fill_with_numbers(self, numbers)
        for fill in (_fill_corridor, _fill_points, _fill_lanes, _fill_visits):
            fill(self)
        self.layout["plans"] = numbers.add(self.plans.view(float)), numbers.size, self.plans.size
        self.layout["numbers"] = 0, numbers.size, numbers.size
        self.numbers = np.concatenate(numbers.tables)
        # The last period ends too, so that no bus can board for ever.
        self.numbers[len(scenario.demand_profile)] = self["corridor"]["give_up_s"][0]
        self["corridor"]["has_group_lanes"] = group_lanes
        self["corridor"]["has_perfect_forecast"] = forecast == "perfect"
        self["corridor"]["has_live_forecast"] = forecast == "live"

    def first_headways_s(self) -> np.ndarray:
        """By queue, for how long before its first bus patrons stay, if the others go away."""
        first_slots = np.minimum(self["lines"]["first_slot"], len(self.slot_buses) - 1)
        first_s = self["buses"]["headway_s"][self.slot_buses[first_slots]]
        own_s = self.is_served * first_s[:, None]
        joint_s = np.where(self.plans["joint_headway_s"] > 0, self.plans["joint_headway_s"], own_s)
        pooled_s = np.zeros((self.groups.max() + 1, own_s.shape[1]))
        np.maximum.at(pooled_s, self.groups, joint_s)
        return np.concatenate([own_s, pooled_s]).ravel()

    def __getitem__(self, name: str) -> np.ndarray:
        return part(self.memory, self.layout, name)


class _Numbers:
    """Gathers the read-only tables into one array."""

    def __init__(self, periods: np.ndarray) -> None:
        self.tables, self.size = [periods], len(periods)

    def add(self, values: Iterable[float]) -> int:
        """Append a table, and return where it starts."""
        self.tables.append(np.array(values, float).ravel())
        self.size += len(self.tables[-1])
        return self.size - len(self.tables[-1])


def _fleets_that_bind(scenario: Scenario, forecast: str) -> np.ndarray:
    """By line, its vehicles; 0 if every trip has its own."""
    fleets = np.array([line.fleet or 0 for line in scenario.lines])
    fleets *= fleets < [service.bus_count(scenario, line) for line in scenario.lines]
    if forecast == "perfect" and fleets.any():
        raise InputError(
            f'{scenario.name}: forecast="perfect" cannot be had with a fleet, where a bus\'s '
            'arrival depends on holds that are still to be chosen; use forecast="live"'
        )
    return fleets


def _part_counts(template: Template, record: bool, is_live: bool) -> dict[str, int]:
    scenario = template.scenario
    buses, points = int(template.slot_buses.max()) + 1, len(template.places)
    groups, has_riders = int(template.groups.max()) + 1, scenario.alighting == "explicit"
    lines, stops = len(scenario.lines), len(scenario.stops)
    has_first_bus = scenario.patrons_start == "first_bus"
    if record and len(template.slots_s) * stops > MAX_RECORDED_VISITS:
        raise InputError(
            f"{scenario.name}: {buses * stops:,} stop visits are too many to record or render; "
            f"the limit is {MAX_RECORDED_VISITS:,}"
        )
    return {
        "corridor": 1,
        "stops": stops,
        "berths": sum(stop.berths for stop in scenario.stops),
        "lines": lines,
        "calls": lines * stops,
        "pools": groups * stops,
        "points": points,
        "lanes": points * lines,
        "buses": buses,
        "riders": buses * (stops + 1) if has_riders else 0,
        "pasts": (lines + groups) * stops if has_riders or has_first_bus else 0,
        "rested": lines * stops if template.times.is_timepoint.any() else 0,
        "agenda": agenda_size(points + template.lead_stops),
        "expected_s": (lines + 1) * ROW if is_live else 0,
        "visits": buses * stops if record else 0,
        "forks": 0,
    }


def _inverse(count: np.ndarray | float) -> np.ndarray:
    return 1 / np.where(count > 0, count, np.inf)


def _cumulative(shares: np.ndarray) -> np.ndarray:
    sums = shares.cumsum(axis=1)
    return sums / sums[:, -1:]


def _gaps(rates: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / rates


def _fill_buses(template: Template, numbers: _Numbers) -> None:
    buses, ids = template["buses"], template.slot_buses
    buses["line"][ids], buses["slot_s"][ids] = template.bus_lines, template.slots_s
    buses["is_rush"][ids] = template.is_rush
    buses["reached_s"] = buses["departed_s"] = -np.inf
    _fill_trips(template)
    template["corridor"]["slot_buses"] = numbers.add(ids)
    anchors = np.arange(len(buses) - len(ids))
    buses["due_s"][anchors] = np.inf
    buses["ahead"][anchors] = buses["behind"][anchors] = anchors
    stops, points = template["stops"], template["points"]
    template["corridor"]["upcoming"] = anchors[0]
    stops["inbound"], stops["passing"] = anchors[1 : 1 + 2 * len(stops)].reshape(2, -1)
    points["reaching"], points["held"] = anchors[1 + 2 * len(stops) :].reshape(2, -1)


def _fill_trips(template: Template) -> None:
    scenario, buses, ids = template.scenario, template["buses"], template.slot_buses
    lines = template.bus_lines
    trips, fleets = np.arange(len(ids)) - np.searchsorted(lines, lines), template.fleets[lines]
    has_own = (fleets == 0) | (trips < fleets)
    when_ready = np.array([line.dispatch == "when_ready" for line in scenario.lines])[lines]
    headways_s = [service.own_headways_s(scenario, line) for line in scenario.lines]
    buses["trip"][ids], buses["vehicle"][ids] = trips, has_own * (trips + 1)
    buses["headway_s"][ids], buses["stop"][ids] = (
        np.concatenate(headways_s),
        template.first_stops[lines],
    )
    buses["leaves_when_ready"][ids] = when_ready & template.is_rush & ~has_own
    buses["ready_s"][ids] = np.where(has_own, 0, np.nan)
    template["lines"]["least_headway_s"] = [own.min(initial=np.inf) for own in headways_s]


def _fill_corridor(template: Template) -> None:
    scenario, corridor = template.scenario, template["corridor"][0]
    corridor.lost_time_s = scenario.lost_time_s
    corridor.pull_in_s, corridor.pull_out_s = scenario.pull_in_s, scenario.pull_out_s
    corridor.has_riders = scenario.alighting == "explicit"
    corridor.has_parallel_doors = scenario.doors == "parallel"
    corridor.has_link_passing = scenario.link_passing
    corridor.has_even_patrons = scenario.patron_arrivals == "even"
    corridor.has_shared_lane = scenario.holding_lanes == "shared"
    corridor.holding_places = scenario.holding_places or _UNLIMITED
    corridor.lead_stops, corridor.compliance = template.lead_stops, scenario.compliance
    distributions.describe(corridor.pace, "lognormal", 1.0, scenario.pace_sd)
    template["agenda"]["due_s"] = np.inf
    corridor.periods = len(scenario.demand_profile) + 1
    corridor.runaway_stop = -1
    held_buses = template.rush_buses * template.is_held
    corridor.holding_weight = _inverse(held_buses.sum())
    corridor.gap_weight = _inverse((np.maximum(held_buses - 1, 0) @ template.is_served).sum())
    initial_riders = template.initial_loads @ template.rush_buses
    patrons = template.boardings_per_s.sum() * scenario.rush_s + initial_riders
    corridor.patron_weight = _inverse(patrons * np.mean(scenario.demand_profile))
    flow_per_s = demand.flows_per_s(scenario).sum()
    lasting_per_s = max(flow_per_s * scenario.demand_profile[-1], 1e-9)
    end_s = scenario.warmup_s + scenario.rush_s
    corridor.give_up_s = end_s + max(_PATRONS_BEFORE_GIVING_UP / lasting_per_s, 10 * end_s)


def _fill_stops(template: Template, numbers: _Numbers) -> None:
    scenario, stops, berths = template.scenario, template["stops"], template["berths"]
    stops["index"] = np.arange(len(stops))
    stops["berths"] = [stop.berths for stop in scenario.stops]
    stops["first_berth"] = stops["berths"].cumsum() - stops["berths"]
    berths["bit"] = 1 << np.concatenate([np.arange(stop.berths) for stop in scenario.stops])
    stops["next_event_s"] = stops["berth_event_s"] = stops["passing_s"] = np.inf
    stops["boarding_s"] = demand.boarding_s(scenario)
    stops["alighting_s"] = demand.alighting_s(scenario)
    stops["delay_weight"] = _inverse(template.rush_buses @ template.is_served)
    stops["last_link_arrival_s"] = -1
    stops["has_rest"] = [stop.timepoint or stop.layover_s > 0 for stop in scenario.stops]
    berths["event_s"], berths["room"] = np.inf, _UNLIMITED
    for record, stop in zip(stops, scenario.stops, strict=True):
        record.overtaking = _OVERTAKING[stop.overtaking or scenario.overtaking]
        if stop.link_samples_s is not None:
            first = numbers.add(stop.link_samples_s)
            distributions.describe_samples(record.link, first, len(stop.link_samples_s))
        else:
            kind = stop.link_distribution or scenario.link_distribution
            distributions.describe(record.link, kind, stop.link_mean_s or 0, stop.link_sd_s or 0)


def _fill_lines(template: Template, numbers: _Numbers) -> None:
    scenario, lines = template.scenario, template["lines"]
    lines["headway_s"], lines["group"] = template.headways_s, template.groups
    lines["per_headway"] = 1 / template.headways_s
    lines["first_slot"] = lines["next_slot"] = np.searchsorted(
        template.bus_lines, np.arange(len(lines))
    )
    lines["end_slot"] = np.searchsorted(template.bus_lines, np.arange(len(lines)), side="right")
    lines["first_stop"], lines["last_stop"] = template.first_stops, template.last_stops
    lines["initial_load"] = template.initial_loads
    lines["per_trip_patron"] = template.rush_buses * _inverse(template.line_patrons)
    lines["fleet"] = fleets = template.fleets
    lines["unserved_slot"] = np.where(fleets > 0, lines["first_slot"] + fleets, lines["end_slot"])
    held_at_entry = template.is_held_at[0] & (template.places[0] == service.ENTRY)
    lines["entry_point"] = np.where(held_at_entry, 0, -1)
    for record, line in zip(lines, scenario.lines, strict=True):
        headway_s = float(record.headway_s)
        if scenario.alighting == "explicit":
            shares = demand.destination_shares(scenario, line)
            record.destinations = record.onward = numbers.add(_cumulative(shares))
            if line.od_per_h is not None:  # else where one boarded says nothing of where one goes
                record.onward = numbers.add(_cumulative(demand.onward_shares(scenario, line)))
        record.capacity = demand.capacity(scenario, line) or _UNLIMITED
        record.layover_s, record.turnaround_s = line.layover_s, line.return_s + line.layover_s
        distributions.describe(record.way_back, "lognormal", line.return_s, line.return_sd_s)
        kind = line.arrival_distribution or scenario.arrival_distribution
        if line.arrival_samples_s is not None:
            first = numbers.add(np.add(line.arrival_samples_s, headway_s))
            distributions.describe_samples(record.arrival, first, len(line.arrival_samples_s))
        elif kind == "poisson":
            record.is_poisson = True
        else:
            sd_s = (line.arrival_spread or 0) * headway_s
            distributions.describe(record.arrival, kind, headway_s, sd_s)


def _fill_calls(template: Template, numbers: _Numbers) -> None:
    scenario, stops = template.scenario, len(template.scenario.stops)
    calls, pools = template["calls"].reshape(-1, stops), template["pools"].reshape(-1, stops)
    flows_per_s = np.concatenate(demand.queue_flows_per_s(scenario))
    template["corridor"]["rush_gaps"] = numbers.add(_gaps(flows_per_s))
    queues = np.arange(flows_per_s.size).reshape(-1, stops)
    calls["own"]["number"], pools["number"] = queues[: len(calls)], queues[len(calls) :]
    template["pasts"]["denied_until_s"], template["pasts"]["gone_until_s"] = -np.inf, np.inf
    calls["is_unvisited"] = scenario.patrons_start == "first_bus"
    calls["arrivals"]["last_s"] = calls["departures"]["last_s"] = calls["departed_s"] = -np.inf
    pools["open_berth"] = state.NOBODY
    calls["skips_next"][:, :-1] = ~template.is_served[:, 1:]
    calls["is_regulated"] = template.is_served & template.is_held[:, None]
    calls["is_last"][range(len(calls)), template.last_stops] = True


def _fill_points(template: Template) -> None:
    template["points"]["place"] = template.places
    template["stops"]["point"] = -1
    for point, place in enumerate(template.places):
        if place != service.ENTRY:
            template["stops"]["point"][place] = point
    template["points"]["last_release_s"] = -np.inf


def _fill_lanes(template: Template) -> None:
    scenario, lines = template.scenario, len(template.scenario.lines)
    all_lanes = template["lanes"].reshape(-1, lines)
    for name in ("last_arrival_s", "last_release_s", "group_release_s"):
        all_lanes[name] = -np.inf
    all_lanes["last_gap_s"] = all_lanes["earlier_gap_s"] = np.inf
    all_lanes["next_slot"] = template["lines"]["first_slot"]
    link_totals_s = template.links_s.cumsum()
    spare_s = template.times.layover_s + template.times.slack_s
    groups = np.array(service.holding_groups(scenario))
    for point, (lanes, place) in enumerate(zip(all_lanes, template.places, strict=True)):
        driving_s = link_totals_s[max(place, 0)] - link_totals_s[template.first_stops]
        lanes["offset_s"] = template.dwells_s[:, : place + 1].sum(axis=1) + driving_s
        lanes["offset_s"] += spare_s[:, : place + 1].sum(axis=1)
        lanes["is_held"] = template.is_held_at[point]
        lanes["door_share"] = template.door_shares[:, max(place, 0)]
        for group in np.unique(groups[template.is_held_at[point]]):
            members = np.flatnonzero(template.is_held_at[point] & (groups == group))
            lanes["group_headway_s"][members] = 1 / (1 / template.headways_s[members]).sum()
            lanes["partner"][members] = point * lines + np.roll(members, -1)


def _fill_visits(template: Template) -> None:
    for name in ("arrival_s", "berth_entry_s", "door_open_s", "door_close_s", "departure_s"):
        template["visits"][name] = np.nan
