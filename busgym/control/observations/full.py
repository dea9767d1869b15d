"""The entries that `observation="full"` appends to the default ones."""

import math

import numpy as np

from busgym.control.observations.scales import BINS, bin_of, entry_names, entry_record, near
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day, cell, lane_of
from busgym.engine.state import Record
from busgym.scenario import Scenario

_SPANS, _SHORTEST_SPAN_S, _BUSES_PER_LINE = 4, 80.0, 4

_OUTLOOK = {
    "releases_due": BINS,
    "arrivals_due": _SPANS,
    "leader_gap": 1,
    "partner_gap": 1,
    "partner_lateness": 1,
    "turn_in": 1,
    "gap_at_turn": 1,
    "group_middle": 1,
}
OUTLOOK = entry_record(_OUTLOOK)
_OUTLOOK_SIZE = sum(_OUTLOOK.values())


def full_names(scenario: Scenario) -> list[str]:
    names = entry_names(_OUTLOOK)
    for line in scenario.lines:
        names += [f"{entry}[{line.name}]" for entry in ("is_line", "since_release", "next_in")]
    for stop in scenario.stops:
        names += [f"{entry}[{stop.name}]" for entry in ("buses", "queued")]
    return names


@compiled
def observe_fully(day: Day, entries: np.ndarray) -> None:
    outlook = entries[:_OUTLOOK_SIZE].view(OUTLOOK)[0]
    _observe_releases(day, outlook)
    _observe_arrivals(day, outlook)
    _observe_group(day, outlook, _observe_turn(day, outlook))
    _observe_each(day, entries[_OUTLOOK_SIZE:])


@compiled
def _observe_releases(day: Day, outlook: Record) -> None:
    """Kept out of the default observation on purpose.

    With these entries a critic charges a hold in full at once, while its distant benefit is
    discounted, and PPO with stock settings drifts toward never holding.
    """
    point = day.points[day.corridor.deciding_point]
    bus = day.buses[day.buses[point.held].behind]
    while bus.due_s < math.inf:
        outlook.releases_due[bin_of(bus.due_s - day.corridor.now_s)] += np.float32(0.5)
        bus = day.buses[bus.behind]


@compiled
def _observe_arrivals(day: Day, outlook: Record) -> None:
    """The held lines' coming buses, each counting for less the later it is expected."""
    corridor, own = day.corridor, day.buses[day.corridor.deciding_bus].line
    for index in range(len(day.lines)):
        lane = lane_of(day, corridor.deciding_point, index)
        for behind in range(int(index == own), _BUSES_PER_LINE * lane.is_held):
            ahead_s = holding.forecast_s(day, day.lines[index], lane, behind) - corridor.now_s
            spans = max(ahead_s, 0.0) * (1 / _SHORTEST_SPAN_S)
            for scale in range(_SPANS):
                outlook.arrivals_due[scale] += max(1 - spans, 0.0) / (2 + 2 * scale)
                spans *= 0.5


@compiled
def _observe_turn(day: Day, outlook: Record) -> float:
    """Returns the bus's turn: its slot or, if its follower's arrival is known, halfway to that."""
    now_s, lane = day.corridor.now_s, holding.deciding_lane(day)
    line = day.lines[day.buses[day.corridor.deciding_bus].line]
    turn_s = holding.slot_s(day, lane)
    if day.corridor.has_perfect_forecast:
        follower_s = min(holding.forecast_s(day, line, lane, 1), now_s + 3 * line.headway_s)
        turn_s = 0.5 * (lane.last_release_s + follower_s)
    turn_s = max(turn_s, now_s, lane.last_release_s)
    outlook.leader_gap = near(lane.last_gap_s * line.per_headway - 1)
    outlook.turn_in = (turn_s - now_s) * line.per_headway
    outlook.gap_at_turn = near((turn_s - lane.last_release_s) * line.per_headway - 1)
    return turn_s


@compiled
def _observe_group(day: Day, outlook: Record, turn_s: float) -> None:
    """The group's other lines, and the middle of the group's gap in which the turn falls."""
    now_s, own = day.corridor.now_s, day.buses[day.corridor.deciding_bus].line
    first_lane = cell(day.corridor.deciding_point, len(day.lines), 0)
    lane, headway_s = holding.deciding_lane(day), day.lines[own].headway_s
    before_s = max(lane.last_release_s, turn_s - 2 * headway_s)
    follower_s = holding.forecast_s(day, day.lines[own], lane, 1)
    after_s = min(max(follower_s, turn_s), turn_s + 2 * headway_s)
    gap = lateness = partners = 0.0
    while lane.partner != first_lane + own:
        lane, line = day.lanes[lane.partner], day.lines[lane.partner - first_lane]
        for release_s in _releases_around_now_s(day, line, lane):
            before_s = max(before_s, release_s if release_s <= turn_s else -math.inf)
            after_s = min(after_s, release_s if release_s > turn_s else math.inf)
        if lane.next_slot < line.end_slot:
            gap += near(lane.last_gap_s * line.per_headway - 1)
            lateness += near((now_s - holding.slot_s(day, lane)) * line.per_headway)
            partners += 1
    outlook.partner_gap = gap / max(partners, 1.0)
    outlook.partner_lateness = lateness / max(partners, 1.0)
    outlook.group_middle = (0.5 * (before_s + after_s) - turn_s) / headway_s


@compiled
def _releases_around_now_s(day: Day, line: Record, lane: Record) -> tuple[float, ...]:
    """A line's last two releases, and its next two if they keep most of a headway apart."""
    last_s, apart_s = lane.last_release_s, 0.7 * line.headway_s
    next_s = max(holding.forecast_s(day, line, lane, 0), day.corridor.now_s, last_s + apart_s)
    later_s = max(holding.forecast_s(day, line, lane, 1), next_s + apart_s)
    return last_s - lane.last_gap_s, last_s, next_s, later_s


@compiled
def _observe_each(day: Day, entries: np.ndarray) -> None:
    corridor, lines = day.corridor, len(day.lines)
    entries[3 * day.buses[corridor.deciding_bus].line] = 1
    for index in range(lines):
        lane, line = lane_of(day, corridor.deciding_point, index), day.lines[index]
        if lane.is_held:
            next_s = holding.forecast_s(day, line, lane, 0)
            entries[3 * index + 1] = near((corridor.now_s - lane.last_release_s) / line.headway_s)
            entries[3 * index + 2] = near((next_s - corridor.now_s) / line.headway_s)
    for index in range(len(day.stops)):
        entries[3 * lines + 2 * index] = day.stops[index].buses / 4
        entries[3 * lines + 2 * index + 1] = day.stops[index].queue.buses / 2
