"""What a scenario and its control points imply, as arrays by line, stop and slot."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from busgym.engine import state
from busgym.engine.events import agenda_size
from busgym.engine.forecasts import ROW
from busgym.engine.state import lay_out, part
from busgym.engine.streams import Description, describe, describe_samples
from busgym.errors import InputError
from busgym.scenario import Scenario, Stop, demand, service
from busgym.scenario.timetable import PlannedTimes, planned_times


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


# MERGED busgym.engine.template: From a scenario to the block of memory that every one of its days


MAX_RECORDED_VISITS = 5_000_000


class Template(Outline):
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
        super().__init__(scenario, usual_place, forecast)
        counts = _part_counts(self, record, forecast == "live")
        self.layout, size = lay_out(counts)
        self.memory = np.zeros(size, np.uint8)
        parts = {name: self[name] for name in state.PARTS if counts[name]}
        numbers = fill(self, parts)
        self.layout["plans"] = numbers.add(self.plans.view(float)), numbers.size, self.plans.size
        self.layout["numbers"] = 0, numbers.size, numbers.size
        self.numbers = np.concatenate(numbers.tables)
        parts["corridor"]["has_group_lanes"] = group_lanes
        parts["corridor"]["has_perfect_forecast"] = forecast == "perfect"
        parts["corridor"]["has_live_forecast"] = forecast == "live"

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
        "riders": len(template.slots_s) * (stops + 1) if has_riders else 0,
        "pasts": (lines + groups) * stops if has_riders or has_first_bus else 0,
        "rested": lines * stops if template.times.is_timepoint.any() else 0,
        "agenda": agenda_size(points + template.lead_stops),
        "expected_s": (lines + 1) * ROW if is_live else 0,
        "advances_s": len(template.slots_s),
        "visits": buses * stops if record else 0,
        "forks": 0,
    }


# MERGED busgym.engine.template: The table of what is planned for each line at each stop.


def make_plans(scenario: Scenario, times: PlannedTimes, is_served: np.ndarray) -> np.ndarray:
    plans = np.zeros(is_served.shape, state.PLAN)
    headways_s = service.headways_s(scenario)
    plans["link_s"], plans["layover_s"] = times.link_s, times.layover_s
    plans["leave_s"] = times.onward_s(0 * headways_s) - times.layover_s
    plans["reach_s"] = plans["leave_s"] - times.standing_s
    plans["leave_share"] = times.door_share.cumsum(axis=1)
    plans["reach_share"] = plans["leave_share"] - times.door_share
    plans["timetable_s"] = times.onward_s(headways_s) + times.slack_s.cumsum(axis=1)
    timepoints = np.where(times.is_timepoint, np.arange(len(scenario.stops)), -1)
    plans["timepoint"] = np.maximum.accumulate(timepoints, axis=1)
    loads_per_s = demand.mean_loads_per_s(scenario)
    plans["load_per_s"], plans["leaving_load_per_s"] = loads_per_s[:, :-1], loads_per_s[:, 1:]
    _weigh_waits(scenario, plans, is_served / headways_s[:, None])
    return plans


def _weigh_waits(scenario: Scenario, plans: np.ndarray, buses_per_s: np.ndarray) -> None:
    """Folded alighters queue like the rest, but only those who really board count as waiting."""
    groups = np.array(service.groups(scenario))
    in_group = (groups[:, None] == groups).astype(float)
    boardings, flows = demand.rush_counts_per_s(scenario)[0], demand.flows_per_s(scenario)
    weight = scenario.wait_weight
    plans["own_weight"] = weight * _share(boardings, flows)
    plans["pool_weight"] = weight * _share(in_group @ boardings, in_group @ flows)
    is_shared = in_group @ (buses_per_s > 0) > 1
    np.divide(1.0, in_group @ buses_per_s, out=plans["joint_headway_s"], where=is_shared)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """1 where there is no whole, and so no part."""
    is_empty = whole == 0
    return (part + is_empty) / (whole + is_empty)


# MERGED busgym.engine.template: Writes a scenario's settings, and the state before its first event,


Parts = Mapping[str, np.ndarray]
"""A day's zeroed records by the names of `state.PARTS`, without the parts that it does not need."""

_UNLIMITED = 2**31 - 1
_PATRONS_BEFORE_GIVING_UP = 1e8
# Rough, since they only time the reward: errors grow along a route, and on a ring they go round.
_GAP_GROWTH, _LAPS_OF_A_GAP = 1.5, 4.0
_OVERTAKING = {
    "none": state.NO_OVERTAKING,
    "limited": state.LIMITED_OVERTAKING,
    "free": state.FREE_OVERTAKING,
}


class Numbers:
    """Gathers the read-only tables into one array."""

    def __init__(self, periods: np.ndarray) -> None:
        self.tables, self.size = [periods], len(periods)

    def add(self, values: Iterable[float]) -> int:
        """Append a table, and return where it starts."""
        self.tables.append(np.array(values, float).ravel())
        self.size += len(self.tables[-1])
        return self.size - len(self.tables[-1])


def fill(outline: Outline, parts: Parts) -> Numbers:
    """Fill in the parts, and return the tables that they point into."""
    _fill_corridor(outline, parts)
    ends_s, factors = demand.demand_periods(outline.scenario)
    # The last period ends too, so that no bus can board for ever.
    numbers = Numbers(np.concatenate([ends_s[:-1], parts["corridor"]["give_up_s"], _gaps(factors)]))
    for fill_with_numbers in (_fill_buses, _fill_stops, _fill_lines, _fill_calls):
        fill_with_numbers(outline, parts, numbers)
    _fill_points(outline, parts)
    _fill_lanes(outline, parts)
    if "visits" in parts:
        for name in ("arrival_s", "berth_entry_s", "door_open_s", "door_close_s", "departure_s"):
            parts["visits"][name] = np.nan
    return numbers


def _inverse(count: Any) -> Any:
    """Of a number or an array, and 0 of 0."""
    if isinstance(count, np.ndarray):
        return 1 / np.where(count > 0, count, np.inf)
    return 1 / count if count > 0 else 0.0


def _cumulative(shares: np.ndarray) -> np.ndarray:
    sums = shares.cumsum(axis=1)
    return sums / sums[:, -1:]


def _gaps(rates: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / rates


def _fill_buses(outline: Outline, parts: Parts, numbers: Numbers) -> None:
    buses, ids = parts["buses"], outline.slot_buses
    buses["line"][ids], buses["slot_s"][ids] = outline.bus_lines, outline.slots_s
    buses["is_rush"][ids] = outline.is_rush
    buses["reached_s"] = buses["departed_s"] = -np.inf
    _fill_trips(outline, parts)
    parts["corridor"]["slot_buses"] = numbers.add(ids)
    parts["corridor"]["slot_times"] = numbers.add(outline.slots_s)
    anchors = np.arange(len(buses) - len(ids))
    buses["due_s"][anchors] = np.inf
    buses["ahead"][anchors] = buses["behind"][anchors] = anchors
    stops, points = parts["stops"], parts["points"]
    parts["corridor"]["upcoming"] = anchors[0]
    stops["inbound"], stops["passing"] = anchors[1 : 1 + 2 * len(stops)].reshape(2, -1)
    points["reaching"], points["held"] = anchors[1 + 2 * len(stops) :].reshape(2, -1)


def _fill_trips(outline: Outline, parts: Parts) -> None:
    scenario, buses, ids = outline.scenario, parts["buses"], outline.slot_buses
    lines = outline.bus_lines
    trips, fleets = np.arange(len(ids)) - lines.searchsorted(lines), outline.fleets[lines]
    has_own = (fleets == 0) | (trips < fleets)
    when_ready = np.array([line.dispatch == "when_ready" for line in scenario.lines])[lines]
    headways_s, least_s = outline.headways_s[lines], outline.headways_s.copy()
    for index, line in enumerate(scenario.lines):
        if line.timetable_s is not None:
            own_s = headways_s[lines == index] = service.own_headways_s(scenario, line)
            least_s[index] = own_s.min()
        elif not service.bus_count(scenario, line):
            least_s[index] = np.inf
    buses["trip"][ids], buses["vehicle"][ids] = trips, has_own * (trips + 1)
    buses["headway_s"][ids], buses["stop"][ids] = headways_s, outline.first_stops[lines]
    buses["leaves_when_ready"][ids] = when_ready & outline.is_rush & ~has_own
    buses["ready_s"][ids] = np.where(has_own, 0, np.nan)
    parts["lines"]["least_headway_s"] = least_s


def _fill_corridor(outline: Outline, parts: Parts) -> None:
    scenario, corridor = outline.scenario, parts["corridor"]
    corridor["lost_time_s"] = scenario.lost_time_s
    corridor["pull_in_s"], corridor["pull_out_s"] = scenario.pull_in_s, scenario.pull_out_s
    corridor["has_riders"] = scenario.alighting == "explicit"
    corridor["has_parallel_doors"] = scenario.doors == "parallel"
    corridor["has_link_passing"] = scenario.link_passing
    corridor["has_even_patrons"] = scenario.patron_arrivals == "even"
    corridor["has_shared_lane"] = scenario.holding_lanes == "shared"
    corridor["holding_places"] = scenario.holding_places or _UNLIMITED
    corridor["lead_stops"], corridor["compliance"] = outline.lead_stops, scenario.compliance
    corridor["pace"] = describe("lognormal", 1.0, scenario.pace_sd)
    parts["agenda"]["due_s"] = np.inf
    corridor["periods"] = len(scenario.demand_profile) + 1
    corridor["runaway_stop"], corridor["slot_tolerance_s"] = -1, service.TOLERANCE_S
    held_buses = outline.rush_buses * outline.is_held
    corridor["holding_weight"] = _inverse(sum(held_buses.tolist()))
    corridor["gap_weight"] = _inverse((np.maximum(held_buses - 1, 0) @ outline.is_served).sum())
    initial_riders = outline.initial_loads @ outline.rush_buses
    patrons = outline.boardings_per_s.sum() * scenario.rush_s + initial_riders
    corridor["patron_weight"] = _inverse(patrons * demand.mean_demand(scenario))
    flow_per_s = demand.flows_per_s(scenario).sum()
    lasting_per_s = max(flow_per_s * scenario.demand_profile[-1], 1e-9)
    end_s = scenario.warmup_s + scenario.rush_s
    corridor["give_up_s"] = end_s + max(_PATRONS_BEFORE_GIVING_UP / lasting_per_s, 10 * end_s)


def _fill_stops(outline: Outline, parts: Parts, numbers: Numbers) -> None:
    scenario, stops, berths = outline.scenario, parts["stops"], parts["berths"]
    stops["index"] = np.arange(len(stops))
    stops["berths"] = [stop.berths for stop in scenario.stops]
    stops["first_berth"] = stops["berths"].cumsum() - stops["berths"]
    berths["bit"] = [1 << berth for stop in scenario.stops for berth in range(stop.berths)]
    stops["next_event_s"] = stops["berth_event_s"] = stops["passing_s"] = np.inf
    stops["boarding_s"] = demand.boarding_s(scenario)
    stops["alighting_s"] = demand.alighting_s(scenario)
    stops["delay_weight"] = _inverse(outline.rush_buses @ outline.is_served)
    stops["last_link_arrival_s"] = -1
    stops["has_rest"] = [stop.timepoint or stop.layover_s > 0 for stop in scenario.stops]
    berths["event_s"], berths["room"] = np.inf, _UNLIMITED
    stops["overtaking"] = [_OVERTAKING[s.overtaking or scenario.overtaking] for s in scenario.stops]
    stops["link"] = [_link(scenario, stop, numbers) for stop in scenario.stops]


def _link(scenario: Scenario, stop: Stop, numbers: Numbers) -> Description:
    if stop.link_samples_s is not None:
        return describe_samples(numbers.add(stop.link_samples_s), len(stop.link_samples_s))
    kind = stop.link_distribution or scenario.link_distribution
    return describe(kind, stop.link_mean_s or 0, stop.link_sd_s or 0)


def _fill_lines(outline: Outline, parts: Parts, numbers: Numbers) -> None:
    scenario, lines = outline.scenario, parts["lines"]
    lines["headway_s"], lines["group"] = outline.headways_s, outline.groups
    lines["per_headway"] = 1 / outline.headways_s
    bounds = outline.bus_lines.searchsorted(np.arange(len(lines) + 1))
    lines["first_slot"] = lines["next_slot"] = bounds[:-1]
    lines["end_slot"] = bounds[1:]
    lines["first_stop"], lines["last_stop"] = outline.first_stops, outline.last_stops
    lines["initial_load"] = outline.initial_loads
    lines["per_trip_patron"] = outline.rush_buses * _inverse(outline.line_patrons)
    lines["fleet"] = fleets = outline.fleets
    lines["unsettled_slot"] = bounds[:-1]
    lines["unserved_slot"] = np.where(fleets > 0, bounds[:-1] + fleets, bounds[1:])
    has_entry_point = outline.places[0] == service.ENTRY
    lines["entry_point"] = outline.is_held_at[0] - 1 if has_entry_point else -1
    lines["capacity"] = [demand.capacity(scenario, line) or _UNLIMITED for line in scenario.lines]
    lines["layover_s"] = [line.layover_s for line in scenario.lines]
    lines["turnaround_s"] = [line.return_s + line.layover_s for line in scenario.lines]
    lines["way_back"] = [describe("lognormal", x.return_s, x.return_sd_s) for x in scenario.lines]
    arrivals = lines["arrival"]
    for index, line in enumerate(scenario.lines):
        headway_s = service.headway_s(line)
        if scenario.alighting == "explicit":
            start = onward = numbers.add(_cumulative(demand.destination_shares(scenario, line)))
            if line.od_per_h is not None:  # else where one boarded says nothing of where one goes
                onward = numbers.add(_cumulative(demand.onward_shares(scenario, line)))
            lines["destinations"][index], lines["onward"][index] = start, onward
        kind = line.arrival_distribution or scenario.arrival_distribution
        if line.arrival_samples_s is not None:
            first = numbers.add(np.add(line.arrival_samples_s, headway_s))
            arrivals[index] = describe_samples(first, len(line.arrival_samples_s))
        elif kind == "poisson":
            lines["is_poisson"][index] = True
        else:
            arrivals[index] = describe(kind, headway_s, (line.arrival_spread or 0) * headway_s)


def _fill_calls(outline: Outline, parts: Parts, numbers: Numbers) -> None:
    scenario, stops = outline.scenario, len(outline.scenario.stops)
    calls, pools = parts["calls"].reshape(-1, stops), parts["pools"].reshape(-1, stops)
    flows_per_s = np.concatenate(demand.queue_flows_per_s(scenario))
    parts["corridor"]["rush_gaps"] = numbers.add(_gaps(flows_per_s))
    queues = np.arange(flows_per_s.size).reshape(-1, stops)
    calls["own"]["number"], pools["number"] = queues[: len(calls)], queues[len(calls) :]
    if "pasts" in parts:
        parts["pasts"]["denied_until_s"], parts["pasts"]["gone_until_s"] = -np.inf, np.inf
    calls["is_unvisited"] = scenario.patrons_start == "first_bus"
    calls["arrivals"]["last_s"] = calls["departures"]["last_s"] = calls["departed_s"] = -np.inf
    pools["open_berth"] = state.NOBODY
    calls["skips_next"][:, :-1] = ~outline.is_served[:, 1:]
    calls["is_regulated"] = outline.is_served & outline.is_held[:, None]
    calls["is_last"][np.arange(len(calls)), outline.last_stops] = True


def _fill_points(outline: Outline, parts: Parts) -> None:
    parts["points"]["place"], parts["points"]["last_release_s"] = outline.places, -np.inf
    points = {place: point for point, place in enumerate(outline.places)}
    parts["stops"]["point"] = [points.get(stop, -1) for stop in range(len(parts["stops"]))]


def _fill_lanes(outline: Outline, parts: Parts) -> None:
    scenario, lines = outline.scenario, len(outline.scenario.lines)
    all_lanes = parts["lanes"].reshape(-1, lines)
    for name in ("last_arrival_s", "last_release_s", "group_release_s"):
        all_lanes[name] = -np.inf
    all_lanes["last_gap_s"] = all_lanes["earlier_gap_s"] = np.inf
    all_lanes["next_slot"] = parts["lines"]["first_slot"]
    link_totals_s = service.links_s(scenario).cumsum()
    spare_s = outline.times.layover_s + outline.times.slack_s
    places, is_held = np.array(outline.places), outline.is_held_at
    driving_s = link_totals_s[np.maximum(places, 0), None] - link_totals_s[outline.first_stops]
    standing_s = np.array([outline.dwells_s[:, : place + 1].sum(axis=1) for place in places])
    all_lanes["offset_s"] = standing_s + driving_s
    if spare_s.any():
        all_lanes["offset_s"] += [spare_s[:, : place + 1].sum(axis=1) for place in places]
    all_lanes["is_held"] = is_held
    all_lanes["door_share"] = outline.door_shares.T[np.maximum(places, 0)]
    ahead_per_s = np.array([outline.boardings_per_s[:, x + 1 :].sum(axis=1) for x in places])
    all_lanes["demand_ahead_per_s"], all_lanes["wait_weight"] = ahead_per_s, scenario.wait_weight
    all_lanes["gap_price"] = _gap_prices(outline, ahead_per_s) * parts["corridor"]["patron_weight"]
    # Many points hold the same lines, which then form the same groups.
    groups, rows = service.holding_groups(scenario), list(map(tuple, is_held.tolist()))
    shared = {row: _share_lanes(groups, 1 / outline.headways_s, row) for row in set(rows)}
    all_lanes["group_headway_s"], partners = zip(*map(shared.get, rows), strict=True)
    all_lanes["partner"] = is_held * (partners + lines * np.arange(len(places))[:, None])


def _gap_prices(outline: Outline, ahead_per_s: np.ndarray) -> np.ndarray:
    """By point and line. A gap's error of e seconds adds e²/2 of waiting per patron a second."""
    scenario, flows = outline.scenario, outline.boardings_per_s
    prices = _GAP_GROWTH * ahead_per_s
    for index, line in enumerate(scenario.lines):
        if line.fleet and line.dispatch == "when_ready":
            prices[:, index] = _LAPS_OF_A_GAP * flows[index].sum()
    return prices * (scenario.wait_weight / 2 * demand.mean_demand(scenario))


def _share_lanes(
    groups: list[int], flows_per_s: np.ndarray, is_held: tuple[bool, ...]
) -> tuple[list[float], list[int]]:
    """By held line, its group's joint headway, and the next line of its group in a ring."""
    joint_s, partners = [0.0] * len(groups), [0] * len(groups)
    held = [line for line in range(len(groups)) if is_held[line]]
    for group in {groups[line] for line in held}:
        members = [line for line in held if groups[line] == group]
        headway_s = 1 / flows_per_s[members].sum()
        for line, partner in zip(members, members[1:] + members[:1], strict=True):
            joint_s[line], partners[line] = headway_s, partner
    return joint_s, partners
