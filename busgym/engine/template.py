"""From a scenario to the block of memory that every one of its days starts from.

`_tables` fills every table of `Day` with the scenario's settings, and with the state before the
first event. A field that is not set here starts as 0.
"""

import math
from array import array
from typing import Any

import numpy as np

from busgym.engine import state
from busgym.engine.forecasts import ROW
from busgym.engine.state import lay_out, table_in
from busgym.errors import InputError
from busgym.scenario import Line, Scenario, Stop, demand, service
from busgym.scenario.timetable import planned_times

_MAX_RECORDED_VISITS = 5_000_000
_UNLIMITED = 2**31 - 1
_PATRONS_BEFORE_GIVING_UP = 1e8
# Rough, since they only time the reward: errors grow along a route, and on a ring they go round.
GAP_GROWTH, _LAPS_OF_A_GAP = 1.5, 4.0
_OVERTAKING = {
    "none": state.NO_OVERTAKING,
    "limited": state.LIMITED_OVERTAKING,
    "free": state.FREE_OVERTAKING,
}
_INCIDENTS = {"slow_link": state.SLOW_LINK, "stall": state.STALL, "crowd": state.CROWD}
_NEGLIGIBLE_SPREAD = 1e-9
_Distribution = tuple[float, float, int, int, int]
"""The fields of a `DISTRIBUTION`, in order."""


class Template:
    """A scenario, and the way it is controlled, as the engine reads them.

    Measures and observations read its arrays too. Slots are numbered by line, then by time.

    Args:
        scenario: The corridor.
        usual_place: Where buses are held unless the scenario lists control points.
        group_lanes: Whether a group's lines share a holding lane.
        forecast: `"schedule"`, `"live"` or `"perfect"`.
        record: Whether every stop visit is kept.
        accounts: Whether each trip's costs are kept apart too.
    """

    def __init__(
        self,
        scenario: Scenario,
        usual_place: int = service.ENTRY,
        group_lanes: bool = False,
        forecast: str = "schedule",
        record: bool = False,
        accounts: bool = False,
    ) -> None:
        self.scenario = scenario
        self.is_street = service.is_street(scenario)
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
        self.boardings_per_s = demand.rush_counts_per_s(scenario)[0]
        self.initial_loads = scenario.demand_scale * demand.initial_loads(scenario)
        self.line_patrons = demand.expected_patrons(scenario)
        self.plans = _plans(self)
        tables = _tables(self, group_lanes, forecast, record)
        tables["accounts"] = _accounts(self) if accounts else []
        self.layout, self.memory, self.shared = lay_out(tables)

    def first_headways_s(self) -> np.ndarray:
        """By queue, for how long before its first bus patrons stay, if the others go away."""
        first_slots = np.minimum(self["lines"]["first_slot"], len(self.slot_buses) - 1)
        first_s = self["buses"]["headway_s"][self.slot_buses[first_slots]]
        own_s = self.is_served * first_s[:, None]
        joint_s = np.where(self.plans["joint_headway_s"] > 0, self.plans["joint_headway_s"], own_s)
        pooled_s = np.zeros((self.groups.max() + 1, own_s.shape[1]))
        np.maximum.at(pooled_s, self.groups, joint_s)
        return np.concatenate([own_s, pooled_s]).ravel()

    @property
    def signal_stops(self) -> np.ndarray:
        """By signal, the stop that its link leads to."""
        stops = self["stops"]
        return np.arange(len(stops)).repeat(stops["end_signal"] - stops["first_signal"])

    def __getitem__(self, name: str) -> np.ndarray:
        return table_in(self.memory, self.layout, name)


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


def _tables(template: Template, group_lanes: bool, forecast: str, record: bool) -> dict[str, Any]:
    """A table that this scenario does not need is empty."""
    scenario, (lines, stops) = template.scenario, template.is_served.shape
    has_riders, slots = scenario.alighting == "explicit", len(template.slots_s)
    has_timepoint = template.times.is_timepoint.any()
    numbers = array("d")
    corridor = _corridor(template, group_lanes, forecast)
    tables: dict[str, Any] = {
        "corridor": corridor,
        "visits": _visits(template) if record else [],  # early, since it may be refused
        "stops": _stops(template, numbers),
        "berths": _berths(scenario),
        "lines": _lines(template, numbers),
        "calls": _calls(template),
        "pools": _pools(template),
        "points": _points(template),
        "lanes": _lanes(template, corridor["patron_weight"]),
        "buses": _buses(template),
        "riders": np.zeros((slots, stops + 1), state.COUNT) if has_riders else [],
        "pasts": _pasts(template) if has_riders or scenario.patrons_start == "first_bus" else [],
        "rested": np.zeros((lines, stops), state.INDEX) if has_timepoint else [],
        "expected_s": np.zeros((lines + 1, ROW)) if forecast == "live" else [],
        "advances_s": np.zeros(slots),
        "drives": [],
        "signals": [],
        "incidents": [],
        "crossings": [],
        "forks": [],
        "plans": template.plans,
        "periods": _periods(scenario, corridor["give_up_s"].item()),
        "rush_gaps_s": _gaps(np.concatenate(demand.queue_flows_per_s(scenario))),
        "slot_buses": template.slot_buses,
        "slots_s": template.slots_s,
        "numbers": numbers,
    }
    tables["agenda"] = _agenda(tables["points"], tables["stops"][: template.lead_stops])
    _anchor_lineups(tables)
    if template.is_street:
        _add_street(template, tables, record)
    tables["firsts"] = tables["stops"][["first_berth", "end_signal"]].astype(state.FIRSTS)
    return tables


def _corridor(template: Template, group_lanes: bool, forecast: str) -> np.ndarray:
    scenario, corridor = template.scenario, np.zeros(1, state.CORRIDOR)
    corridor["has_group_lanes"] = group_lanes
    corridor["has_perfect_forecast"] = forecast == "perfect"
    corridor["has_live_forecast"] = forecast == "live"
    corridor["lost_time_s"] = scenario.lost_time_s
    corridor["pull_in_s"], corridor["pull_out_s"] = scenario.pull_in_s, scenario.pull_out_s
    corridor["has_riders"] = scenario.alighting == "explicit"
    corridor["has_parallel_doors"] = scenario.doors == "parallel"
    corridor["has_link_passing"] = scenario.link_passing
    corridor["has_even_patrons"] = scenario.patron_arrivals == "even"
    corridor["has_shared_lane"] = scenario.holding_lanes == "shared"
    corridor["lead_stops"], corridor["compliance"] = template.lead_stops, scenario.compliance
    corridor["pace"] = _distribution("lognormal", 1.0, scenario.pace_sd)
    corridor["runaway_stop"], corridor["slot_tolerance_s"] = -1, service.TOLERANCE_S
    corridor["hold_limit_s"] = np.inf if scenario.hold_limit_s is None else scenario.hold_limit_s
    corridor["min_speed"], corridor["max_speed"] = scenario.min_speed, scenario.max_speed
    corridor["forecast_factor"], corridor["decisions_left"] = 1, template.decisions
    held_buses = template.rush_buses * template.is_held
    corridor["holding_weight"] = _inverse(sum(held_buses.tolist()))
    corridor["gap_weight"] = _inverse((np.maximum(held_buses - 1, 0) @ template.is_served).sum())
    initial_riders = template.initial_loads @ template.rush_buses
    patrons = template.boardings_per_s.sum() * scenario.rush_s + initial_riders
    corridor["wait_weight"] = scenario.wait_weight
    corridor["patron_weight"] = _inverse(patrons * demand.mean_demand(scenario))
    flow_per_s = demand.flows_per_s(scenario).sum()
    lasting_per_s = max(flow_per_s * scenario.demand_profile[-1], 1e-9)
    end_s = scenario.warmup_s + scenario.rush_s
    corridor["give_up_s"] = end_s + max(_PATRONS_BEFORE_GIVING_UP / lasting_per_s, 10 * end_s)
    return corridor


def _check_recordable(scenario: Scenario, count: int, noun: str) -> None:
    if count > _MAX_RECORDED_VISITS:
        raise InputError(
            f"{scenario.name}: {count:,} {noun} are too many to record or render; "
            f"the limit is {_MAX_RECORDED_VISITS:,}"
        )


def _visits(template: Template) -> np.ndarray:
    buses, stops = int(template.slot_buses.max()) + 1, len(template.scenario.stops)
    _check_recordable(template.scenario, len(template.slots_s) * stops, "stop visits")
    visits = np.zeros((buses, stops), state.VISIT)
    for name in ("arrival_s", "berth_entry_s", "door_open_s", "door_close_s", "departure_s"):
        visits[name] = np.nan
    visits["link_start_s"], visits["wait_start_s"], visits["speed"] = np.nan, np.nan, 1
    return visits


def _accounts(template: Template) -> np.ndarray:
    accounts = np.zeros(len(template.slots_s) + 1, state.ACCOUNT)
    accounts["is_own"][:-1] = template.is_rush & template.is_held[template.bus_lines]
    accounts["next_ended"] = -1
    return accounts


def _add_street(template: Template, tables: dict[str, Any], record: bool) -> None:
    """What only the keys of the street need."""
    scenario, corridor, stops = template.scenario, tables["corridor"], tables["stops"]
    corridor["forecast_error"] = _distribution("lognormal", 1.0, scenario.forecast_sd)
    corridor["priority_s"], corridor["allows_drop_off"] = (
        scenario.priority_s,
        scenario.drop_off_only,
    )
    corridor["rush_start_s"], corridor["rush_s"] = scenario.warmup_s, scenario.rush_s
    has_wait = (stops["point"] >= 0) | stops["has_rest"]
    stops["has_berth_waits"] = has_wait & [
        service.waits_in_berth(scenario, stop) for stop in scenario.stops
    ]
    laneless = stops["point"][stops["has_berth_waits"] & (stops["point"] >= 0)]
    tables["points"]["holding_places"][laneless] = _UNLIMITED
    counts = [len(stop.signals) for stop in scenario.stops]
    stops["end_signal"] = np.cumsum(counts)
    stops["first_signal"] = stops["end_signal"] - counts
    tables["signals"], tables["incidents"] = _signals(scenario), _incidents(scenario)
    if any(counts) or scenario.incidents or scenario.min_speed < scenario.max_speed:
        corridor["has_street_links"] = True
    tables["drives"] = drives = np.zeros(len(tables["buses"]), state.DRIVE)
    drives["speed"] = drives["told_speed"] = 1
    if record:
        _check_recordable(scenario, len(template.slots_s) * sum(counts), "passages of signals")
        tables["crossings"] = np.zeros((len(tables["buses"]), sum(counts)), state.CROSSING)
        tables["crossings"][:] = np.nan, np.nan, 0.0


def _signals(scenario: Scenario) -> np.ndarray:
    rows = [
        (
            signal.cycle_s,
            signal.green_s,
            signal.at,
            np.nan if signal.offset_s is None else signal.offset_s,
            signal.cross_per_h / demand.HOUR_S * signal.green_s,
        )
        for stop in scenario.stops
        for signal in sorted(stop.signals, key=lambda signal: signal.at)
    ]
    return np.array(rows, state.SIGNAL)


def _incidents(scenario: Scenario) -> np.ndarray:
    given, names = scenario.incidents, service.stop_names(scenario)
    incidents = np.zeros(len(given), state.INCIDENT)
    incidents["kind"] = [_INCIDENTS[each.kind] for each in given]
    incidents["duration_s"] = [each.duration_s for each in given]
    incidents["chance"] = [each.chance for each in given]
    incidents["factor"] = [1 if each.factor is None else each.factor for each in given]
    incidents["given_start_s"] = [np.nan if x.start_s is None else x.start_s for x in given]
    incidents["given_stop"] = [-1 if x.stop is None else names.index(x.stop) for x in given]
    incidents["start_s"], incidents["stalled_bus"] = np.inf, state.NOBODY
    return incidents


def _stops(template: Template, numbers: array) -> np.ndarray:
    scenario, stops = template.scenario, np.zeros(len(template.scenario.stops), state.STOP)
    stops["index"] = np.arange(len(stops))
    stops["berths"] = [stop.berths for stop in scenario.stops]
    stops["first_berth"] = stops["berths"].cumsum() - stops["berths"]
    stops["next_event_s"] = stops["berth_event_s"] = stops["passing_s"] = np.inf
    stops["boarding_s"] = demand.boarding_s(scenario)
    stops["alighting_s"] = demand.alighting_s(scenario)
    stops["delay_weight"] = _inverse(template.rush_buses @ template.is_served)
    stops["last_link_arrival_s"] = -1
    stops["has_rest"] = [stop.timepoint or stop.layover_s > 0 for stop in scenario.stops]
    stops["overtaking"] = [_OVERTAKING[s.overtaking or scenario.overtaking] for s in scenario.stops]
    stops["link"] = [_link(scenario, stop, numbers) for stop in scenario.stops]
    points = {place: point for point, place in enumerate(template.places)}
    stops["point"] = [points.get(stop, -1) for stop in range(len(stops))]
    return stops


def _link(scenario: Scenario, stop: Stop, numbers: array) -> _Distribution:
    if stop.link_samples_s is not None:
        return _observed(numbers, stop.link_samples_s)
    kind = stop.link_distribution or scenario.link_distribution
    return _distribution(kind, stop.link_mean_s or 0, stop.link_sd_s or 0)


def _berths(scenario: Scenario) -> np.ndarray:
    bits = [1 << berth for stop in scenario.stops for berth in range(stop.berths)]
    berths = np.zeros(len(bits), state.BERTH)
    berths["bit"], berths["event_s"], berths["room"] = bits, np.inf, _UNLIMITED
    return berths


def _lines(template: Template, numbers: array) -> np.ndarray:
    scenario, lines = template.scenario, np.zeros(len(template.groups), state.LINE)
    lines["headway_s"], lines["group"] = template.headways_s, template.groups
    lines["per_headway"] = 1 / template.headways_s
    bounds = template.bus_lines.searchsorted(np.arange(len(lines) + 1))
    lines["first_slot"] = lines["next_slot"] = lines["unsettled_slot"] = bounds[:-1]
    lines["end_slot"] = bounds[1:]
    lines["first_stop"], lines["last_stop"] = template.first_stops, template.last_stops
    lines["initial_load"] = template.initial_loads
    lines["per_trip_patron"] = template.rush_buses * _inverse(template.line_patrons)
    lines["fleet"] = fleets = template.fleets
    lines["unserved_slot"] = np.where(fleets > 0, bounds[:-1] + fleets, bounds[1:])
    has_entry_point = template.places[0] == service.ENTRY
    lines["entry_point"] = template.is_held_at[0] - 1 if has_entry_point else -1
    lines["capacity"] = [demand.capacity(scenario, line) or _UNLIMITED for line in scenario.lines]
    lines["layover_s"] = [line.layover_s for line in scenario.lines]
    lines["turnaround_s"] = [line.return_s + line.layover_s for line in scenario.lines]
    lines["way_back"] = [
        _distribution("lognormal", x.return_s, x.return_sd_s) for x in scenario.lines
    ]
    lines["least_headway_s"] = [_least_headway_s(scenario, line) for line in scenario.lines]
    arrivals = lines["arrival"]
    for index, line in enumerate(scenario.lines):
        headway_s = service.headway_s(line)
        if scenario.alighting == "explicit":
            start = onward = _append_shares(numbers, demand.destination_shares(scenario, line))
            if line.od_per_h is not None:  # else where one boarded says nothing of where one goes
                onward = _append_shares(numbers, demand.onward_shares(scenario, line))
            lines["destinations"][index], lines["onward"][index] = start, onward
        kind = line.arrival_distribution or scenario.arrival_distribution
        if line.arrival_samples_s is not None:
            arrivals[index] = _observed(numbers, np.add(line.arrival_samples_s, headway_s))
        elif kind == "poisson":
            lines["is_poisson"][index] = True
        else:
            arrivals[index] = _distribution(kind, headway_s, (line.arrival_spread or 0) * headway_s)
    return lines


def _least_headway_s(scenario: Scenario, line: Line) -> float:
    if line.timetable_s is not None:
        return service.own_headways_s(scenario, line).min()
    return service.headway_s(line) if service.bus_count(scenario, line) else np.inf


def _calls(template: Template) -> np.ndarray:
    calls = np.zeros(template.is_served.shape, state.CALL)
    calls["own"]["number"] = np.arange(calls.size).reshape(calls.shape)
    calls["is_unvisited"] = template.scenario.patrons_start == "first_bus"
    calls["arrivals"]["last_s"] = calls["departures"]["last_s"] = calls["departed_s"] = -np.inf
    calls["skips_next"][:, :-1] = ~template.is_served[:, 1:]
    calls["is_regulated"] = template.is_served & template.is_held[:, None]
    calls["is_last"][np.arange(len(calls)), template.last_stops] = True
    return calls


def _pools(template: Template) -> np.ndarray:
    pools = np.zeros((template.groups.max() + 1) * len(template.scenario.stops), state.QUEUE)
    pools["number"] = template.is_served.size + np.arange(len(pools))
    pools["open_berth"] = state.NOBODY
    return pools


def _pasts(template: Template) -> np.ndarray:
    lines, stops = template.is_served.shape
    pasts = np.zeros((lines + template.groups.max() + 1, stops), state.QUEUE_PAST)
    pasts["denied_until_s"], pasts["gone_until_s"] = -np.inf, np.inf
    return pasts


def _points(template: Template) -> np.ndarray:
    points = np.zeros(len(template.places), state.POINT)
    points["place"], points["last_release_s"] = template.places, -np.inf
    points["holding_places"] = template.scenario.holding_places or _UNLIMITED
    return points


def _lanes(template: Template, patron_weight: np.ndarray) -> np.ndarray:
    scenario, lines = template.scenario, len(template.groups)
    lanes = np.zeros(template.is_held_at.shape, state.LANE)
    for name in ("last_arrival_s", "last_release_s", "group_release_s"):
        lanes[name] = -np.inf
    lanes["last_gap_s"] = lanes["earlier_gap_s"] = np.inf
    lanes["next_slot"] = template.bus_lines.searchsorted(np.arange(lines))
    link_totals_s = service.links_s(scenario).cumsum()
    spare_s = template.times.layover_s + template.times.slack_s
    places, is_held = np.array(template.places), template.is_held_at
    driving_s = link_totals_s[np.maximum(places, 0), None] - link_totals_s[template.first_stops]
    standing_s = np.array([template.dwells_s[:, : place + 1].sum(axis=1) for place in places])
    lanes["offset_s"] = standing_s + driving_s
    if spare_s.any():
        lanes["offset_s"] += [spare_s[:, : place + 1].sum(axis=1) for place in places]
    lanes["is_held"], lanes["drive_s"] = is_held, _drives_s(template)
    lanes["door_share"] = template.door_shares.T[np.maximum(places, 0)]
    ahead_per_s = np.array([template.boardings_per_s[:, x + 1 :].sum(axis=1) for x in places])
    lanes["demand_ahead_per_s"], lanes["wait_weight"] = ahead_per_s, scenario.wait_weight
    lanes["gap_price"] = _gap_prices(template, ahead_per_s) * patron_weight
    # Many points hold the same lines, which then form the same groups.
    groups, rows = service.holding_groups(scenario), list(map(tuple, is_held.tolist()))
    rings = {row: _share_lanes(groups, 1 / template.headways_s, row) for row in set(rows)}
    lanes["group_headway_s"], partners = zip(*map(rings.get, rows), strict=True)
    lanes["partner"] = is_held * (partners + lines * np.arange(len(places))[:, None])
    return lanes


def _drives_s(template: Template) -> np.ndarray:
    """By point and line, the mean links up to the next point or the trip's end, without signals."""
    stops, links_s = template.scenario.stops, service.links_s(template.scenario)
    if template.is_street:
        links_s = np.array([service.link_mean_s(stop) for stop in stops])
    bounds = [max(place, 0) for place in (*template.places, len(stops))]
    reached_s = links_s.cumsum()[np.minimum.outer(bounds, template.last_stops)]
    return reached_s[1:] - reached_s[:-1]


def _gap_prices(template: Template, ahead_per_s: np.ndarray) -> np.ndarray:
    """By point and line. A gap's error of e seconds adds e²/2 of waiting per patron a second."""
    scenario, flows = template.scenario, template.boardings_per_s
    prices = GAP_GROWTH * ahead_per_s
    for index, line in enumerate(scenario.lines):
        if service.goes_round(line):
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


def _buses(template: Template) -> np.ndarray:
    scenario, lines, ids = template.scenario, template.bus_lines, template.slot_buses
    trips, fleets = np.arange(len(ids)) - lines.searchsorted(lines), template.fleets[lines]
    has_own = (fleets == 0) | (trips < fleets)
    when_ready = np.array([line.dispatch == "when_ready" for line in scenario.lines])[lines]
    headways_s = template.headways_s[lines]
    for index, line in enumerate(scenario.lines):
        if line.timetable_s is not None:
            headways_s[lines == index] = service.own_headways_s(scenario, line)
    buses = np.zeros(ids.max() + 1, state.BUS)
    buses["reached_s"] = buses["departed_s"] = -np.inf
    buses["line"][ids], buses["slot_s"][ids] = lines, template.slots_s
    buses["is_rush"][ids] = template.is_rush
    buses["trip"][ids], buses["vehicle"][ids] = trips, has_own * (trips + 1)
    buses["headway_s"][ids], buses["stop"][ids] = headways_s, template.first_stops[lines]
    buses["leaves_when_ready"][ids] = when_ready & template.is_rush & ~has_own
    buses["ready_s"][ids] = np.where(has_own, 0, np.nan)
    return buses


def _anchor_lineups(tables: dict[str, Any]) -> None:
    """The first records of `buses` are the anchors of empty lineups."""
    buses, stops, points = tables["buses"], tables["stops"], tables["points"]
    anchors = np.arange(len(buses) - len(tables["slot_buses"]))
    records = buses[: len(anchors)]
    records["due_s"], records["ahead"], records["behind"] = np.inf, anchors, anchors
    tables["corridor"]["upcoming"] = anchors[0]
    stops["inbound"], stops["passing"] = anchors[1 : 1 + 2 * len(stops)].reshape(2, -1)
    points["reaching"], points["held"] = anchors[1 + 2 * len(stops) :].reshape(2, -1)


def _agenda(points: np.ndarray, lead_stops: np.ndarray) -> np.ndarray:
    """Gives each of these records a leaf. In a tie, events are handled in this order."""
    owners = {state.POINT_EVENTS: points, state.STOP_EVENTS: lead_stops}
    leaf = 1 << (sum(map(len, owners.values())) - 1).bit_length()
    agenda = np.zeros(2 * leaf, state.AGENDA)
    agenda["due_s"] = np.inf
    for kind, records in owners.items():
        leaves, indices = agenda[leaf : leaf + len(records)], np.arange(len(records))
        leaves["owner"] = ((kind << state.INDEX_BITS) + indices) << state.BUS_BITS
        records["leaf"] = leaf + indices
        leaf += len(records)
    return agenda


def _periods(scenario: Scenario, give_up_s: float) -> np.ndarray:
    ends_s, factors = demand.demand_periods(scenario)
    periods = np.zeros(len(factors), state.PERIOD)
    periods["end_s"], periods["per_demand"] = [*ends_s[:-1].tolist(), give_up_s], _gaps(factors)
    return periods


def _plans(template: Template) -> np.ndarray:
    scenario, times, headways_s = template.scenario, template.times, template.headways_s
    plans = np.zeros(template.is_served.shape, state.PLAN)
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
    _weigh_waits(template, plans)
    return plans


def _weigh_waits(template: Template, plans: np.ndarray) -> None:
    """Folded alighters queue like the rest, but only those who really board count as waiting."""
    in_group = (template.groups[:, None] == template.groups).astype(float)
    boardings, flows = template.boardings_per_s, demand.flows_per_s(template.scenario)
    plans["own_share"] = _share(boardings, flows)
    plans["pool_share"] = _share(in_group @ boardings, in_group @ flows)
    buses_per_s = template.is_served / template.headways_s[:, None]
    is_shared = in_group @ (buses_per_s > 0) > 1
    np.divide(1.0, in_group @ buses_per_s, out=plans["joint_headway_s"], where=is_shared)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """1 where there is no whole, and so no part."""
    is_empty = whole == 0
    return (part + is_empty) / (whole + is_empty)


def _distribution(kind: str, mean: float, sd: float) -> _Distribution:
    """A distribution, from the mean and sd of the quantity itself."""
    if sd <= _NEGLIGIBLE_SPREAD * mean:
        return mean, 0.0, 0, 0, state.FIXED
    if kind == "normal":
        return mean, sd, 0, 0, state.NORMAL
    if kind == "gamma":
        return (mean / sd) ** 2, sd**2 / mean, 0, 0, state.GAMMA
    log_variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - log_variance / 2, math.sqrt(log_variance), 0, 0, state.LOGNORMAL


def _observed(numbers: array, samples: Any) -> _Distribution:
    return 0.0, 0.0, _append(numbers, samples), len(samples), state.OBSERVED


def _append_shares(numbers: array, shares: np.ndarray) -> int:
    """Add a row of cumulative shares for each origin."""
    sums = shares.cumsum(axis=1)
    return _append(numbers, sums / sums[:, -1:])


def _append(numbers: array, values: Any) -> int:
    """Add values to the table `numbers`, and return where they start."""
    start = len(numbers)
    numbers.frombytes(np.asarray(values, float).tobytes())
    return start


def _inverse(count: Any) -> Any:
    """Of a number or an array, and 0 of 0."""
    if isinstance(count, np.ndarray):
        return 1 / np.where(count > 0, count, np.inf)
    return 1 / count if count > 0 else 0.0


def _gaps(rates: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / rates
