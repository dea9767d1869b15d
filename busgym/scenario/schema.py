"""A scenario: its keys, checked against one another. Each refusal names the place and the cause."""

import collections
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from busgym.errors import InputError, unknown_name
from busgym.scenario import demand, service
from busgym.scenario.keys import ALL_POINTS, Incident, Line, ScenarioKeys, Stop

_MOST_BUSES = 500_000
_MOST_STOP_VISITS = 50_000_000
_MOST_PATRONS = 300_000_000
_MOST_SLOWDOWN = 1e9  # of slow links that overlap
_KEEP_APART = "lower their factors, or keep them apart with stop or start_s"
_NEEDS_LOADS = 'needs loads, which only alighting = "explicit" tracks; set that too'


class Scenario(ScenarioKeys):
    """A corridor or a route, and its demand. Validated when built, and immutable."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_together(self)
        # The oldest format that can hold it, so that earlier releases read all that they can.
        tables: list[ScenarioKeys | Stop | Line] = [self, *self.stops, *self.lines]
        is_newer = any(table.newer_keys() for table in tables)
        is_newest = service.is_street(self) or self.rush_start_s is not None
        vars(self)["format"] = 3 if is_newest else 2 if is_newer else 1
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _with_all_points_named(cls, table: Any, build: Callable[[Any], Self]) -> Self:
        points = table.get("control_points") if isinstance(table, dict) else None
        if not isinstance(points, str):
            return build(table)
        if points != ALL_POINTS:
            raise InputError(f'control_points: must be a list or "all", not {points!r:.60}')
        scenario = build(table | {"control_points": None})
        vars(scenario)["control_points"] = tuple(service.all_points(scenario))
        _check_control_points(scenario)
        return scenario


def _check_together(scenario: ScenarioKeys) -> None:
    _check_unique("stops", service.stop_names(scenario))
    _check_unique("lines", [line.name for line in scenario.lines])
    for index, stop in enumerate(scenario.stops):
        _check_link(stop, is_first=index == 0)
        if stop.signals:
            _check_signals(stop, is_first=index == 0)
    for line in scenario.lines:
        _check_route(scenario, line)
        _check_timetable(scenario, line)
        _check_arrivals(scenario, line)
        _check_counts(scenario, line)
        _check_fleet(line)
    _check_incidents(scenario)
    _check_size(scenario)
    _check_control_points(scenario)
    if scenario.alighting == "explicit":
        for line, load in zip(scenario.lines, demand.initial_loads(scenario).tolist(), strict=True):
            _check_initial_load(scenario, line, load)
    else:
        _check_folding(scenario)
    _check_boarding_ends(scenario)


def _check_unique(place: str, names: Sequence[str]) -> None:
    if len(set(names)) == len(names):  # quicker than counting
        return
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(f"{place}: duplicate name {name!r}; each must appear once")


def _refuse_keys(place: str, table: object, keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if getattr(table, key) is not None:
            raise InputError(f"{place}{key}: {reason}")


def _check_link(stop: Stop, is_first: bool) -> None:
    place = f"stops.{stop.name}."
    if is_first:
        if stop.link_mean_s or stop.link_sd_s or stop.link_samples_s or stop.link_distribution:
            raise InputError(
                f"stops.{stop.name}: no link leads to the first stop; drop link_* keys"
            )
    elif stop.link_samples_s is not None:
        keys = ("link_mean_s", "link_sd_s", "link_distribution")
        _refuse_keys(place, stop, keys, "has no effect beside link_samples_s; give one of them")
    elif stop.link_mean_s is None or stop.link_sd_s is None:
        key = "link_mean_s" if stop.link_mean_s is None else "link_sd_s"
        raise InputError(f"{place}{key}: missing; every stop after the first has a link into it")
    elif stop.link_sd_s > 100 * stop.link_mean_s:
        raise InputError(f"{place}link_sd_s: may be at most 100 times link_mean_s")


def _check_signals(stop: Stop, is_first: bool) -> None:
    place = f"stops.{stop.name}.signals"
    if is_first:
        raise InputError(f"{place}: no link leads to the first stop, so it can have no signals")
    for number, signal in enumerate(stop.signals, 1):
        if signal.green_s > signal.cycle_s:
            raise InputError(
                f"{place}[{number}].green_s: {signal.green_s:g} is longer than its cycle_s of "
                f"{signal.cycle_s:g}"
            )


def _check_incidents(scenario: ScenarioKeys) -> None:
    names = service.stop_names(scenario)
    for number, incident in enumerate(scenario.incidents, 1):
        place = f"incidents[{number}]"
        if incident.kind == "stall":
            _refuse_keys(f"{place}.", incident, ["factor"], "has no effect on a stall")
        elif incident.factor is None:
            raise InputError(f"{place}.factor: missing; a {incident.kind} needs one")
        if incident.stop is not None and incident.stop not in names:
            raise InputError(f"{place}.stop: {unknown_name('stop', incident.stop, names)}")
        if incident.kind != "crowd" and (incident.stop == names[0] or len(names) == 1):
            raise InputError(
                f"{place}: a {incident.kind} is on the link into a stop, and no link leads to the "
                "first stop"
            )
    slow_links = [each for each in scenario.incidents if each.kind == "slow_link"]
    for stop in {each.stop for each in slow_links}:
        if (factor := _peak_factor(_possible_at(slow_links, stop))) > _MOST_SLOWDOWN:
            raise InputError(
                f"incidents: slow links that overlap could multiply a link's time by {factor:.3g}; "
                f"the limit is {_MOST_SLOWDOWN:g}; {_KEEP_APART}"
            )


def _possible_at(incidents: Sequence[Incident], stop: str | None) -> list[Incident]:
    return [each for each in incidents if each.stop in (None, stop) and each.chance > 0]


def _peak_factor(incidents: Sequence[Incident]) -> float:
    """The most that the factors of these can come to at one moment, since they multiply."""

    def factor_at(time_s: float) -> float:
        return math.prod(
            max(each.factor or 0, 1)
            for each in incidents
            if each.start_s is None or each.start_s <= time_s < each.start_s + each.duration_s
        )

    return max(map(factor_at, {each.start_s or 0 for each in incidents}), default=1)


def _most_in_crowds(scenario: ScenarioKeys) -> float:
    """A bound on the patrons that crowds add on the worst of days."""
    crowds = [each for each in scenario.incidents if each.kind == "crowd"]
    if not crowds:
        return 0.0
    peak = max(scenario.warmup_demand_share, *scenario.demand_profile)
    flows_per_s = (demand.flows_per_s(scenario).sum(axis=0) * peak).tolist()
    flow_at: dict[str | None, float] = {None: max(flows_per_s)}
    flow_at.update(zip(service.stop_names(scenario), flows_per_s, strict=True))
    patrons = 0.0
    for stop in {each.stop for each in crowds}:
        own = _possible_at(crowds, stop)
        # At least a second each, or patrons could come closer together than the clock can tell.
        lasting_s = sum(max(each.duration_s, 1) for each in own)
        patrons += flow_at[stop] * (_peak_factor(own) - 1) * lasting_s
    return patrons


def _check_route(scenario: ScenarioKeys, line: Line) -> None:
    place, names = f"lines.{line.name}", service.stop_names(scenario)
    named = [("first_stop", line.first_stop), ("last_stop", line.last_stop)]
    for key, name in named + [("skips", name) for name in line.skips]:
        if name is not None and name not in names:
            raise InputError(f"{place}.{key}: {unknown_name('stop', name, names)}")
    route = service.route(scenario, line)
    if not route:
        raise InputError(
            f"{place}: last_stop {line.last_stop!r} comes before first_stop {line.first_stop!r}"
        )
    _check_unique(f"{place}.skips", line.skips)
    for name in line.skips:
        if names.index(name) not in route[1:-1]:
            raise InputError(f"{place}.skips: {name!r} is not between its first and last stop")


def _check_timetable(scenario: ScenarioKeys, line: Line) -> None:
    place, end_s = f"lines.{line.name}", scenario.warmup_s + scenario.rush_s
    if line.timetable_s is None:
        if line.headway_s is None:
            raise InputError(f"{place}.headway_s: missing; give it or timetable_s")
        return
    for earlier_s, later_s in itertools.pairwise(line.timetable_s):
        if later_s < earlier_s:
            raise InputError(f"{place}.timetable_s: {later_s:g} follows {earlier_s:g}; sort it")
    last_s = line.offset_s + line.timetable_s[-1]
    if last_s > end_s + service.TOLERANCE_S:
        raise InputError(f"{place}.timetable_s: slot {last_s:g} is after the rush ends ({end_s:g})")
    if service.headway_s(line) < 1:
        raise InputError(f"{place}.headway_s: missing; this timetable_s is too short to imply one")


def _check_arrivals(scenario: ScenarioKeys, line: Line) -> None:
    place = f"lines.{line.name}."
    if line.arrival_samples_s is not None:
        keys = ("arrival_spread", "arrival_distribution")
        _refuse_keys(place, line, keys, "has no effect beside arrival_samples_s; give one of them")
    elif (line.arrival_distribution or scenario.arrival_distribution) == "poisson":
        # A corridor-wide "poisson" replaces the lines' spreads, so that one --set can try it.
        if line.arrival_distribution and line.arrival_spread:
            raise InputError(f"{place}arrival_spread: Poisson buses have no spread to set")
    elif line.arrival_spread is None:
        raise InputError(f"{place}arrival_spread: missing")


def _check_counts(scenario: ScenarioKeys, line: Line) -> None:
    place, served = f"lines.{line.name}.", len(service.served_stops(scenario, line))
    keys = ("boardings_per_h", "alightings_per_h")
    if line.od_per_h is not None:
        _refuse_keys(place, line, keys, "has no effect beside od_per_h; give one of them")
        _check_od_table(f"{place}od_per_h", line.od_per_h, served)
        return
    if line.boardings_per_h is None:
        raise InputError(f"{place}boardings_per_h: missing; give it or od_per_h")
    for key in keys:
        values = getattr(line, key)
        if values is not None and len(values) != served:
            raise InputError(
                f"{place}{key}: has {len(values)} values, but the line serves {served} stops"
            )


def _check_od_table(place: str, table: tuple[tuple[float, ...], ...], served: int) -> None:
    if len(table) != served or {len(row) for row in table} not in ({served}, {served + 1}):
        raise InputError(f"{place}: needs {served} rows, all of {served} or {served + 1} values")
    for origin, row in enumerate(table):
        if any(row[: origin + 1]):
            raise InputError(f"{place}: row {origin + 1} has trips that do not go downstream")


def _check_fleet(line: Line) -> None:
    place = f"lines.{line.name}."
    if line.fleet is None and line.newer_keys():
        raise InputError(f"{place}{line.newer_keys()[0]}: needs fleet, or no vehicle comes back")
    if line.return_sd_s > 100 * line.return_s:
        raise InputError(f"{place}return_sd_s: may be at most 100 times return_s")


def _check_size(scenario: ScenarioKeys) -> None:
    buses = [service.bus_count(scenario, line) for line in scenario.lines]
    stops = [len(route) for route in service.routes(scenario)]
    if scenario.alighting == "explicit":
        stops = [len(scenario.stops)] * len(stops)  # every bus counts riders for every stop
    warmup_s = scenario.warmup_s * scenario.warmup_demand_share
    with np.errstate(all="ignore"):
        flow_per_s = demand.flows_per_s(scenario).sum()
        patrons = flow_per_s * (warmup_s + scenario.rush_s * demand.mean_demand(scenario))
    if scenario.alighting == "explicit":
        peak = scenario.demand_scale * max(scenario.warmup_demand_share, *scenario.demand_profile)
        patrons += buses @ demand.initial_loads(scenario) * peak
    signals = sum([len(stop.signals) for stop in scenario.stops if stop.signals])
    for noun, count, limit in (
        ("buses", sum(buses), _MOST_BUSES),
        ("stop visits", sum(map(operator.mul, buses, stops)), _MOST_STOP_VISITS),
        ("passages of signals", sum(buses) * signals, _MOST_STOP_VISITS),
        ("patrons", patrons, _MOST_PATRONS),
    ):
        if not count <= limit:
            raise InputError(f"a day would have {count:,.0f} {noun}; the limit is {limit:,}")
    if not (patrons := patrons + _most_in_crowds(scenario)) <= _MOST_PATRONS:
        raise InputError(
            f"incidents: with its crowds, a day could have {patrons:.3g} patrons; the limit is "
            f"{_MOST_PATRONS:,}. Crowds that overlap multiply; {_KEEP_APART}"
        )
    if not service.rush_buses(scenario).any():
        raise InputError("rush_s: no line has a timetable slot in the rush")


def _check_control_points(scenario: ScenarioKeys) -> None:
    if scenario.control_points is None:
        return
    known = ["entry", *service.stop_names(scenario)]
    _check_unique("control_points", scenario.control_points)
    routes = zip(scenario.lines, service.routes(scenario), strict=True)
    held = [route for line, route in routes if line.held]
    for name in scenario.control_points:
        if name == ALL_POINTS and name not in known:
            raise InputError('control_points: "all" stands by itself, and not in a list')
        if name not in known:
            raise InputError(f"control_points: {unknown_name('place', name, known)}")
        if known.count(name) > 1:
            raise InputError('control_points: a stop is also called "entry"; rename that stop')
        stop = max(known.index(name) - 1, 0)  # those that pass the entry pass the first stop
        if held and not any(stop in route for route in held):
            raise InputError(f"control_points: no held line passes {name!r}")


def _check_initial_load(scenario: ScenarioKeys, line: Line, load: float) -> None:
    place = f"lines.{line.name}.initial_load"
    least = load if line.initial_load is None else demand.least_initial_load(scenario, line)
    if load < least - 0.005:
        raise InputError(f"{place}: its alightings need at least {least:.2f}, not {load:g}")
    capacity = demand.capacity(scenario, line)
    if capacity is not None and load * scenario.demand_scale > capacity:
        raise InputError(
            f"{place}: {load * scenario.demand_scale:.1f} patrons exceed the capacity of {capacity}"
        )


def _check_folding(scenario: ScenarioKeys) -> None:
    _refuse_keys("", scenario, ["capacity"], _NEEDS_LOADS)
    if scenario.doors == "parallel":
        raise InputError(f'doors: "parallel" {_NEEDS_LOADS}')
    if scenario.drop_off_only:
        raise InputError(f"drop_off_only: {_NEEDS_LOADS}")
    for line in scenario.lines:
        keys = ("capacity", "initial_load", "od_per_h")
        _refuse_keys(f"lines.{line.name}.", line, keys, _NEEDS_LOADS)
    if 0 not in demand.boarding_s(scenario).tolist():
        return
    alighting = demand.rush_counts_per_s(scenario)[1].sum(axis=0) * demand.alighting_s(scenario)
    for index in np.flatnonzero((alighting > 0) & (demand.boarding_s(scenario) == 0)):
        name = scenario.stops[index].name
        raise InputError(f"stops.{name}: alighting cannot be folded into a boarding_s of 0")


def _check_boarding_ends(scenario: ScenarioKeys) -> None:
    """Patrons must not come faster than they board, unless the bus can fill up and leave."""
    own, pooled = demand.queue_flows_per_s(scenario)
    peak_boarding_s = demand.boarding_s(scenario) * max(scenario.demand_profile)
    door_shares = (own + pooled[service.groups(scenario)]) * peak_boarding_s
    is_endless = service.is_served(scenario) & (door_shares >= 1 - 1e-9)
    for line, stop in zip(*is_endless.nonzero(), strict=True):
        if demand.capacity(scenario, scenario.lines[line]) is None:
            raise InputError(
                f"lines.{scenario.lines[line].name}: a bus could board for ever at stop "
                f"{scenario.stops[stop].name!r}: (own + group flow) x boarding_s is "
                f"{door_shares[line, stop]:.2f}, and must stay below 1"
            )
