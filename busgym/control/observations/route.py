"""The route observation: what a control room can measure, with the same entries on every route.

In the entries' meanings, t is now, H the bus's own headway, and r the release of the bus ahead.
"""

import bisect
import itertools
import math
from collections.abc import Iterator

import numpy as np

from busgym.control.observations.entries import FAR, Entries, Entry, near
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import records_in, signed
from busgym.engine.forecasts import expected_s, forecast_s, with_error_s
from busgym.engine.state import Day, Phase, Record, bus_of
from busgym.engine.template import Template
from busgym.scenario import service

_GAPS = 3
_MANY_TRIPS = 8

ENTRIES, FIXED_ENTRIES = Entries(), Entries()


@compiled
def observe_route(day: Day, decision: Record, entries: np.ndarray) -> None:
    live = records_in(entries, _RECORD)[0]
    _observe_gaps(day, decision, live)
    _observe_leader(day, decision, live)
    _observe_load(day, decision, live)
    _observe_timetable(day, decision, live)


@ENTRIES.declare(
    gap_ahead=Entry("(t − r) / H − 1, then the same of the gaps between earlier releases ‡", _GAPS),
    gap_behind=Entry("The same for the gap to the next bus, and between those after it ‡", _GAPS),
    to_midpoint="2 (halfway between the bus ahead and the one behind − t) / H, within ±4",
    is_first="1 if no bus is ahead",
    is_last="1 if none is behind",
)
@compiled
def _observe_gaps(day: Day, decision: Record, live: Record) -> None:
    now_s, headway_s, lane = decision.time_s, decision.headway_s, holding.deciding_lane(day)
    live.gap_ahead[0] = _excess(now_s - lane.last_release_s, headway_s)
    live.gap_ahead[1] = _excess(lane.last_gap_s, headway_s)
    live.gap_ahead[2] = _excess(lane.earlier_gap_s, headway_s)
    leader_s = now_s
    for index in range(_GAPS):
        follower_s = forecast_s(day, signed(decision.line), index + 1)
        live.gap_behind[index], leader_s = _excess(follower_s - leader_s, headway_s), follower_s
    live.to_midpoint = 2 * near((decision.midpoint_s - now_s) / headway_s)
    live.is_first = lane.last_release_s == -math.inf
    live.is_last = lane.next_slot + 1 == day.lines[decision.line].end_slot


@compiled
def _excess(gap_s: float, headway_s: float) -> float:
    return near(gap_s / headway_s - 1) if gap_s < math.inf else 0.0


@ENTRIES.declare(
    leader_drift="2 (the gap to the bus ahead where that bus is now − (t − r)) / H, within ±4"
)
@compiled
def _observe_leader(day: Day, decision: Record, live: Record) -> None:
    """Since its release the bus ahead has had luck of its own, which r does not tell."""
    lane, line = holding.deciding_lane(day), day.lines[decision.line]
    if lane.next_slot == line.first_slot:
        return
    bus, leader = holding.deciding_bus(day), bus_of(day, lane.next_slot - 1)
    place, gone_s = signed(line.last_stop), leader.departed_s
    if leader.phase != Phase.RETURNING and leader.phase != Phase.DONE:
        place = signed(leader.stop)
        gone_s = with_error_s(day, expected_s(day, leader, place))
    if place > day.points[decision.point].place:
        going_s = with_error_s(day, expected_s(day, bus, place))
        drift_s = going_s - gone_s - (decision.time_s - lane.last_release_s)
        live.leader_drift = 2 * near(drift_s / decision.headway_s)


@ENTRIES.declare(
    load="2 × riders on board ÷ patrons who use a trip; with folded alighting, the mean riders",
    occupancy="Riders ÷ `capacity`; about 0 without one",
)
@compiled
def _observe_load(day: Day, decision: Record, live: Record) -> None:
    line = day.lines[decision.line]
    live.load = 2 * decision.load * line.per_trip_patron
    live.occupancy = decision.load / line.capacity


@ENTRIES.declare(
    lateness="(t − slot) / H †",
    spare_time="Headways that the vehicle is expected to have in hand before its next trip's "
    "slot †; 2 if it has no next trip",
    trips_left="The line's trips that are still to come here, over 8, up to 1",
)
@compiled
def _observe_timetable(day: Day, decision: Record, live: Record) -> None:
    line, slot = day.lines[decision.line], signed(holding.deciding_lane(day).next_slot)
    live.lateness = near((decision.time_s - decision.slot_s) / decision.headway_s)
    live.spare_time = FAR
    if line.fleet > 0 and slot + line.fleet < line.end_slot:
        left_s = expected_s(day, holding.deciding_bus(day), signed(line.last_stop))
        left_s = with_error_s(day, left_s)
        next_slot_s = day.slots_s[slot + line.fleet]
        live.spare_time = near((next_slot_s - left_s - line.turnaround_s) / decision.headway_s)
    live.trips_left = min((line.end_slot - slot - 1) / _MANY_TRIPS, 1.0)


_RECORD = ENTRIES.record()


@FIXED_ENTRIES.declare(
    is_entry="1 at the entry",
    points_ahead="½ log₂(1 + the control points that the trip has still to pass)",
    demand_ahead="The share of the line's boardings that lie ahead, times half of `wait_weight`",
    demand_to_point="The same, up to the next control point",
    bunching_to_point="2 × the dwell that a second of gap adds, up to the next control point",
    noise_to_point="2 × the standard deviation of the drive there, over the line's headway",
    has_timepoint="1 if a timepoint lies ahead",
    has_fleet="1 if vehicles come back",
    leaves_when_ready='1 under `dispatch = "when_ready"`',
    disobedience="2 (1 − `compliance`)",
)
def describe_lanes(template: Template) -> list[dict[str, float]]:
    """The entries that never change, by control point and then by line."""
    variances = [service.link_sd_s(stop) ** 2 for stop in template.scenario.stops]
    lines = [_describe_line(template, line, variances) for line in range(len(template.groups))]
    return [row for point in zip(*lines, strict=True) for row in point]


def _describe_line(
    template: Template, line: int, link_variances: list[float]
) -> Iterator[dict[str, float]]:
    scenario, places, times = template.scenario, template.places, template.times
    # Lists, since NumPy's sums cost more than they save on so few stops.
    boardings, links_s, door_shares, is_timepoint = (
        table[line].tolist()
        for table in (template.boardings_per_s, times.link_s, times.door_share, times.is_timepoint)
    )
    weight = scenario.wait_weight / 2 / max(sum(boardings), 1e-12)
    passed = bisect.bisect(places, template.last_stops.item(line))
    has_fleet, headway_s = template.fleets.item(line) > 0, template.headways_s.item(line)
    for point, (place, end) in enumerate(itertools.pairwise([*places, len(boardings)])):
        reach = slice(place + 1, end + 1)
        pace_sd_s = scenario.pace_sd * sum(links_s[reach])
        yield {
            "is_entry": place == service.ENTRY,
            "points_ahead": math.log2(max(passed - point, 1)) / 2,
            "demand_ahead": weight * sum(boardings[place + 1 :]),
            "demand_to_point": weight * sum(boardings[reach]),
            "bunching_to_point": 2 * sum(door_shares[reach]),
            "noise_to_point": 2 * math.sqrt(sum(link_variances[reach]) + pace_sd_s**2) / headway_s,
            "has_timepoint": any(is_timepoint[place + 1 :]),
            "has_fleet": has_fleet,
            "leaves_when_ready": has_fleet and scenario.lines[line].dispatch == "when_ready",
            "disobedience": 2 * (1 - scenario.compliance),
        }
