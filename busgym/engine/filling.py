"""Writes a scenario's settings, and the state before its first event, into a day's records."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from busgym.engine import state
from busgym.engine.distributions import Description, describe, describe_samples
from busgym.engine.outline import Outline
from busgym.scenario import Scenario, Stop, demand, service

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
    corridor["runaway_stop"] = -1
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
