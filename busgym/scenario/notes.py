"""Notes to the user: on settings that are valid, but have no effect or would mislead.

`log_once` gives every note, of this module or of any other, so that none is repeated.
"""

import contextlib
import contextvars
import functools
import itertools
import logging
from collections.abc import Iterator

import numpy as np

from busgym.scenario import demand, service, timetable
from busgym.scenario.keys import STREET_KEYS
from busgym.scenario.schema import Scenario

_Finding = tuple[str, bool, str]
"""A key, whether it is without effect, and why it would be."""
_BUSY_BERTH_SHARE = 0.25  # from about here on, lines that share a stop queue for it
_ORDER_KEYS = tuple(key for key in STREET_KEYS if key != "hold_at")  # timepoints follow hold_at too
_collected = contextvars.ContextVar[dict[str, None] | None]("notes", default=None)


def log_once(message: str) -> None:
    """Warn only once, since batches and sweeps load one scenario many times."""
    if (collected := _collected.get()) is None:
        _log_if_new(message)
    else:
        collected[message] = None


@functools.lru_cache(maxsize=1024)
def _log_if_new(message: str) -> None:
    logging.getLogger("busgym").warning(message)


@contextlib.contextmanager
def collected_notes() -> Iterator[dict[str, None]]:
    """Keep the block's notes as keys, so that a worker can hand them to the user's process."""
    collected: dict[str, None] = {}
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def log_idle_settings(scenario: Scenario) -> None:
    """Note each setting that changes nothing, too small a fleet, and too short a warm-up."""
    about = f"Note: {scenario.name}:"
    for find in (_of_patrons, _of_buses, _of_stops, _of_holding, _of_routes, _of_streets):
        for key, is_idle, reason in find(scenario):
            # A top-level key at its default is no setting. Other findings test their own keys.
            field = Scenario.model_fields.get(key)
            if is_idle and (field is None or getattr(scenario, key) != field.default):
                log_once(f"{about} {key} has no effect: {reason}")
    for name, stop in _held_without_a_berth(scenario):
        log_once(
            f'{about} hold_at is "stop", but line {name} skips the control point {stop}. Its buses '
            "have no berth there, and are held beside the road"
        )
    trips_s = timetable.trip_times_s(scenario)
    for line, trip_s in zip(scenario.lines, trips_s, strict=True):
        if not line.fleet:
            continue
        needed = timetable.vehicles_needed(scenario, line, trip_s)
        if line.fleet < needed:
            log_once(
                f"{about} lines.{line.name}.fleet is {line.fleet}, but its timetable needs "
                f"{needed} vehicles, so its trips will start later and later"
            )
    if starts_cold(scenario):
        log_once(
            f"{about} warmup_s is {scenario.warmup_s:,.0f}, but a trip takes "
            f"{trips_s.max():,.0f} s, so patrons pile up at far stops before the first bus; "
            'set patrons_start = "first_bus"'
        )


def log_idle_holding(scenario: Scenario, by_group: bool, at_entry: bool) -> None:
    """Call this for a policy that means to hold, whose results would else mislead."""
    is_held = service.held_lines(scenario)
    lanes = list(itertools.compress(service.holding_groups(scenario), is_held))
    if not lanes:
        log_once(f"Note: {scenario.name}: holding has no effect: {why_unheld(scenario)}")
    elif by_group and len(set(lanes)) == len(lanes):
        log_once(
            f"Note: {scenario.name}: holding by group is holding by line: "
            "no two held lines share a group"
        )
    is_unplaced = scenario.hold_at == "stop" and scenario.control_points is None
    if lanes and is_unplaced and at_entry:
        log_once(
            f'Note: {scenario.name}: hold_at is "stop", but a policy holds only at the entry, '
            "which has a lane; set control_points to hold at stops"
        )


def log_patron_time_on_a_ring(name: str) -> None:
    log_once(
        f"Note: {name}: patron_time_s rewards worse service on a ring. Buses that hurry end the "
        "day sooner, and patrons who are never carried drop out of it. Use "
        'reward="patron_delay", or the measure patron_delay_s'
    )


def starts_cold(scenario: Scenario) -> bool:
    """Whether patrons pile up at far stops before the first bus, for want of a longer warm-up."""
    longest_s = (timetable.trip_times_s(scenario) - service.headways_s(scenario)).max()
    is_long = longest_s > scenario.warmup_s
    return bool(scenario.patrons_start == "zero" and is_long and demand.flows_per_s(scenario).any())


def why_unheld(scenario: Scenario) -> str:
    """Why no bus meets a control point, on a corridor where none does."""
    if any(line.held for line in scenario.lines):
        return "no held line passes the first stop; set control_points to a later one"
    return "every line has held = false"


def is_ordinary_route(scenario: Scenario) -> bool:
    """Whether the corridor's defaults are the wrong ones, since its buses seldom queue."""
    return service.is_route(scenario) and (
        len(scenario.lines) == 1 or timetable.busiest_berth_share(scenario) < _BUSY_BERTH_SHARE
    )


def is_ring(scenario: Scenario) -> bool:
    """Whether vehicles start their next trip as soon as they are ready."""
    return any(map(service.goes_round, scenario.lines))


def _of_patrons(scenario: Scenario) -> Iterator[_Finding]:
    lines = scenario.lines
    alightings = np.sum([demand.counts_per_h(scenario, line)[1] for line in lines], axis=0)
    takes_time = bool((alightings * demand.alighting_s(scenario)).any())
    has_counts = any(any(line.alightings_per_h or ()) for line in lines)
    yield "alighting_s", not takes_time, "nobody alights at a stop that uses it"
    yield "doors", not takes_time, "alighting takes no time"
    is_unused = has_counts and not takes_time and scenario.alighting == "folded"
    yield "alightings_per_h", is_unused, "alighting_s is 0"
    is_ungrouped = len(set(service.groups(scenario))) == len(lines)
    yield "common_line_share", is_ungrouped, "no two lines share a group"
    yield "warmup_demand_share", scenario.warmup_s == 0, "there is no warm-up"
    is_unused = all(stop.boarding_s not in (None, scenario.boarding_s) for stop in scenario.stops)
    yield "boarding_s", is_unused, "every stop has its own"
    yield "capacity", all(line.capacity for line in lines), "every line has its own"
    for stop, alighting_per_h in zip(scenario.stops, alightings, strict=True):
        is_unused = bool(stop.alighting_s) and not alighting_per_h
        yield f"stops.{stop.name}.alighting_s", is_unused, "nobody alights there"


def _of_buses(scenario: Scenario) -> Iterator[_Finding]:
    is_poisson = scenario.arrival_distribution == "poisson"
    following = [
        line
        for line in scenario.lines
        if line.arrival_distribution is None and line.arrival_samples_s is None
    ]
    has_spread = any(line.arrival_spread for line in following)
    yield "arrival_spread", is_poisson and has_spread, "Poisson buses ignore their slots"
    is_used = has_spread or (is_poisson and bool(following))
    yield "arrival_distribution", not is_used, "every line has its own, or no spread"
    for line in scenario.lines:
        is_unused = line.arrival_distribution not in (None, "poisson") and not line.arrival_spread
        yield f"lines.{line.name}.arrival_distribution", is_unused, "its arrival_spread is 0"
        has_no_bus = service.bus_count(scenario, line) == 0
        yield f"lines.{line.name}", has_no_bus, "its first slot is after the rush"


def _of_stops(scenario: Scenario) -> Iterator[_Finding]:
    stops = scenario.stops
    is_used = any(stop.berths > 1 and stop.overtaking is None for stop in stops)
    yield "overtaking", not is_used, "every stop has one berth, or its own discipline"
    is_used = any(stop.link_sd_s and stop.link_distribution is None for stop in stops)
    yield "link_distribution", not is_used, "every link has its own, or no spread"
    yield "link_passing", len(stops) == 1, "there is no link"
    for stop in stops:
        is_unused = stop.overtaking is not None and stop.berths == 1
        yield f"stops.{stop.name}.overtaking", is_unused, "it has one berth"
        is_unused = stop.link_distribution is not None and not stop.link_sd_s
        yield f"stops.{stop.name}.link_distribution", is_unused, "its link_sd_s is 0"


def _of_holding(scenario: Scenario) -> Iterator[_Finding]:
    is_held = service.held_lines(scenario)
    for key in ("control_points", "holding_places", "compliance", *_ORDER_KEYS):
        yield key, not any(is_held), "no line is held"
    yield "holding_lanes", sum(is_held) < 2, "fewer than two lines are held"
    for line, held in zip(scenario.lines, is_held, strict=True):
        is_unused = line.holding_group is not None and not held
        yield f"lines.{line.name}.holding_group", is_unused, "the line is not held"


def _of_routes(scenario: Scenario) -> Iterator[_Finding]:
    if not service.is_route(scenario):
        return
    yield "pace_sd", len(scenario.stops) == 1, "there is no link"
    times = timetable.planned_times(scenario)
    for index, stop in enumerate(scenario.stops):
        is_unused = bool(stop.layover_s) and not times.layover_s[:, index].any()
        yield f"stops.{stop.name}.layover_s", is_unused, "no bus goes on from it"


def _of_streets(scenario: Scenario) -> Iterator[_Finding]:
    if not service.is_street(scenario):
        return
    stops, places = scenario.stops, service.control_places(scenario)
    # Unless points are listed, a policy may hold at the entry or after the first stop.
    held = [stops[place] for place in service.control_places(scenario, 0) if place >= 0]
    waits = [stop for stop in stops if stop.timepoint]
    if any(service.held_lines(scenario)):
        waits += held
    is_used = any(service.waits_in_berth(scenario, stop) for stop in waits)
    yield (
        "hold_at",
        not is_used,
        "buses wait only at the entry or after a layover, which have lanes",
    )
    has_lane = any(
        place == service.ENTRY or not service.waits_in_berth(scenario, stops[place])
        for place in places
    )
    for key in ("holding_places", "holding_lanes"):
        yield key, not has_lane, 'under hold_at = "stop", none of the control points has a lane'
    ahead = stops[max(places[0], 0) + 1 :]
    for key in ("min_speed", "max_speed"):
        yield key, not ahead, "no link follows a control point"
    if not any(stop.signals for stop in stops):
        yield "priority_s", True, "there are no signals"
    else:
        meets_red = any(map(service.signal_delay_s, ahead))
        yield "priority_s", not meets_red, "no signal after a control point is ever red"
    flows = dict(zip(service.stop_names(scenario), demand.flows_per_s(scenario).T, strict=True))
    for number, incident in enumerate(scenario.incidents, 1):
        if incident.kind == "crowd" and incident.stop is not None:
            yield (
                f"incidents[{number}]",
                not flows[incident.stop].any(),
                "nobody boards at its stop",
            )


def _held_without_a_berth(scenario: Scenario) -> Iterator[tuple[str, str]]:
    """Each held line, with the first control point where it should wait in a berth but has none."""
    if scenario.hold_at != "stop":
        return
    points = [stop for stop in scenario.stops if stop.name in (scenario.control_points or ())]
    names = [stop.name for stop in points if service.waits_in_berth(scenario, stop)]
    for line in scenario.lines:
        if line.held and (skipped := [name for name in names if name in line.skips]):
            yield line.name, skipped[0]
