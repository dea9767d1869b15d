"""The entries that `observation="full"` appends to the default ones."""

import math

import numpy as np

from busgym.control.observations.entries import BINS, Entries, Entry, bin_of, near
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import records_in, signed
from busgym.engine.forecasts import forecast_s
from busgym.engine.state import Day, Record, cell, lane_of
from busgym.scenario import Scenario

_SPANS, _SHORTEST_SPAN_S, _BUSES_PER_LINE = 4, 80.0, 4

ENTRIES, LINE_ENTRIES, STOP_ENTRIES = Entries(), Entries(), Entries()


def full_names(scenario: Scenario) -> list[str]:
    names = list(ENTRIES.names())
    for rows, entries in ((scenario.lines, LINE_ENTRIES), (scenario.stops, STOP_ENTRIES)):
        names += [f"{entry}[{row.name}]" for row in rows for entry in entries]
    return names


@compiled
def observe_fully(day: Day, entries: np.ndarray) -> None:
    outlook = records_in(entries[:_SIZE], _RECORD)[0]
    _observe_releases(day, outlook)
    _observe_arrivals(day, outlook)
    _observe_group(day, outlook, _turn_s(day))
    stops_start = _SIZE + _LINE_SIZE * len(day.lines)
    _observe_each_line(day, records_in(entries[_SIZE:stops_start], _LINE_RECORD))
    _observe_each_stop(day, records_in(entries[stops_start:], _STOP_RECORD))


@ENTRIES.declare(
    releases_due=Entry("Half the buses held here that leave in each 40 s; the last, or later", BINS)
)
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


@ENTRIES.declare(
    arrivals_due=Entry(
        "Each held line's next four buses, over 2k. A bus counts 1 if it is due, falling to 0 if "
        "it is expected in 80, 160, 320 or 640 s",
        _SPANS,
    )
)
@compiled
def _observe_arrivals(day: Day, outlook: Record) -> None:
    corridor, own = day.corridor, day.buses[day.corridor.deciding_bus].line
    for index in range(len(day.lines)):
        lane = lane_of(day, corridor.deciding_point, index)
        for behind in range(int(index == own), _BUSES_PER_LINE * lane.is_held):
            ahead_s = forecast_s(day, index, behind) - corridor.now_s
            spans = max(ahead_s, 0.0) * (1 / _SHORTEST_SPAN_S)
            for scale in range(_SPANS):
                outlook.arrivals_due[scale] += max(1 - spans, 0.0) / (2 + 2 * scale)
                spans *= 0.5


@compiled
def _turn_s(day: Day) -> float:
    """The bus's turn: its slot or, if its follower's arrival is known, halfway to that."""
    now_s, lane = day.corridor.now_s, holding.deciding_lane(day)
    own = signed(holding.deciding_bus(day).line)
    line, turn_s = day.lines[own], holding.slot_s(day, lane)
    if day.corridor.has_perfect_forecast:
        follower_s = min(forecast_s(day, own, 1), now_s + 3 * line.headway_s)
        turn_s = 0.5 * (lane.last_release_s + follower_s)
    return max(turn_s, now_s, lane.last_release_s)


@ENTRIES.declare(
    leader_gap="The gap between the line's last two releases, over H, − 1 †",
    partner_gap="The mean of that over the group's other lines that have a next bus; else 0",
    partner_lateness="The mean `lateness` † of those buses",
    turn_in="(s − t) / H. The bus's turn s is the latest of t, r and its slot. With perfect "
    "forecasts, halfway from r to the bus behind, at most 3H away, replaces the slot",
    gap_at_turn="(s − r) / H − 1 †",
    group_middle="Headways from s to halfway between the group's releases either side of s, each "
    "within 2H. Another line's buses are expected to leave at least 0.7 headways apart",
)
@compiled
def _observe_group(day: Day, outlook: Record, turn_s: float) -> None:
    now_s, own = day.corridor.now_s, signed(holding.deciding_bus(day).line)
    first_lane = signed(cell(day.corridor.deciding_point, len(day.lines), 0))
    lane, headway_s = holding.deciding_lane(day), day.lines[own].headway_s
    per_headway = day.lines[own].per_headway
    outlook.leader_gap = near(lane.last_gap_s * per_headway - 1)
    outlook.turn_in = (turn_s - now_s) * per_headway
    outlook.gap_at_turn = near((turn_s - lane.last_release_s) * per_headway - 1)
    before_s = max(lane.last_release_s, turn_s - 2 * headway_s)
    after_s = min(max(forecast_s(day, own, 1), turn_s), turn_s + 2 * headway_s)
    gap = lateness = partners = 0.0
    while lane.partner != first_lane + own:
        partner = lane.partner - first_lane
        lane, line = day.lanes[lane.partner], day.lines[partner]
        for release_s in _releases_around_now_s(day, partner, lane):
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
def _releases_around_now_s(day: Day, line: int, lane: Record) -> tuple[float, ...]:
    """A line's last two releases, and its next two if they keep most of a headway apart."""
    last_s, apart_s = lane.last_release_s, 0.7 * day.lines[line].headway_s
    next_s = max(forecast_s(day, line, 0), day.corridor.now_s, last_s + apart_s)
    later_s = max(forecast_s(day, line, 1), next_s + apart_s)
    return last_s - lane.last_gap_s, last_s, next_s, later_s


@LINE_ENTRIES.declare(
    is_line="1 for the bus's own line",
    since_release="Time since that line's last release, in its headways †; 0 if not held here",
    next_in="Time until its next bus is expected, likewise †",
)
@compiled
def _observe_each_line(day: Day, lines: np.ndarray) -> None:
    corridor = day.corridor
    lines[holding.deciding_bus(day).line].is_line = 1
    for index in range(len(lines)):
        lane, headway_s = lane_of(day, corridor.deciding_point, index), day.lines[index].headway_s
        if lane.is_held:
            lines[index].since_release = near((corridor.now_s - lane.last_release_s) / headway_s)
            lines[index].next_in = near((forecast_s(day, index, 0) - corridor.now_s) / headway_s)


@STOP_ENTRIES.declare(
    buses="Buses at or heading for the stop, over 4",
    queued="Buses that queue for its berths, over 2",
)
@compiled
def _observe_each_stop(day: Day, stops: np.ndarray) -> None:
    for index in range(len(stops)):
        stops[index].buses = day.stops[index].buses / 4
        stops[index].queued = day.stops[index].queue.buses / 2


_RECORD, _LINE_RECORD, _STOP_RECORD = ENTRIES.record(), LINE_ENTRIES.record(), STOP_ENTRIES.record()
_SIZE, _LINE_SIZE = ENTRIES.size, LINE_ENTRIES.size
