"""When buses are expected at a control point.

A live forecast uses nothing that has not yet happened. It sums up a bus by its *start*: when it
would have had to begin its trip, running as planned, to be where it is.
"""

import math

import numpy as np

from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import bit_length, rarely, signed
from busgym.engine.holding import deciding_bus
from busgym.engine.state import (
    AT_POINT,
    DWELLING,
    Day,
    Phase,
    Record,
    bus_of,
    cell,
    is_at_entry,
    lane_of,
    plan_of,
)

MAX_HORIZON = 100
ROW = MAX_HORIZON + 1  # the bus being decided on comes first in its line's row


@compiled
def forecast_s(day: Day, line: int, behind: int) -> float:
    """When a held line's bus is expected at the deciding point; infinite if there is none.

    The line's next bus there has `behind` 0. On the deciding line, that is the deciding bus.
    """
    corridor = day.corridor
    lane = lane_of(day, corridor.deciding_point, line)
    slot = signed(lane.next_slot) + behind
    if slot >= day.lines[line].end_slot:
        return math.inf
    if rarely(corridor.has_live_forecast):
        return day.expected_s[cell(line, ROW, behind)]
    if rarely(corridor.has_perfect_forecast):
        return bus_of(day, slot).entry_s + lane.offset_s
    return day.slots_s[slot] + lane.offset_s


@compiled_apart
def forecast_live(day: Day, depth: int) -> None:
    """Expect the next `depth` buses of every line that is held at the deciding point."""
    point = day.corridor.deciding_point
    for line in range(len(day.lines)):
        lane = lane_of(day, point, line)
        buses = min(depth, signed(day.lines[line].end_slot) - signed(lane.next_slot))
        if lane.is_held and buses > 0:
            soonest_s = day.expected_s[line * ROW : line * ROW + buses]
            _expect_under_way(day, line, signed(day.points[point].place), False, soonest_s)
            _expect_to_come(day, line, signed(day.points[point].place), soonest_s)
            for index in range(buses):
                soonest_s[index] = with_error_s(day, soonest_s[index])


@compiled
def with_error_s(day: Day, time_s: float) -> float:
    """A live forecast as the control room has it, with this decision's error in its time to go."""
    now_s, factor = day.corridor.now_s, day.corridor.forecast_factor
    return now_s + factor * (time_s - now_s) if rarely(factor != 1) else time_s


@compiled_apart
def _expect_under_way(
    day: Day, line: int, place: int, counts_held: bool, soonest_s: np.ndarray
) -> None:
    """Fill `soonest_s` from the buses that have begun and not passed `place`, nearest first.

    Those that are held there have passed it, unless `counts_held`. The search ends where no
    bus could be soon enough, so its cost does not grow with the route.
    """
    for index in range(len(soonest_s)):
        soonest_s[index] = math.inf
    if deciding_bus(day).line == line:
        _keep_if_soon(soonest_s, expected_s(day, deciding_bus(day), place))
    headway_s = day.lines[line].least_headway_s
    latest_start_s = day.corridor.now_s + _onward_s(day, line, place, headway_s)
    for before in range(place, signed(day.lines[line].first_stop) - 2, -1):
        if (
            latest_start_s - _onward_s(day, line, before, headway_s)
            >= soonest_s[len(soonest_s) - 1]
        ):
            return
        point = day.lines[line].entry_point
        if before >= day.lines[line].first_stop:
            point = day.stops[before].point
            counts_gone = before < place or counts_held
            _expect_at_stop(day, line, day.stops[before], place, counts_gone, soonest_s)
        if point >= 0:
            _expect_in(day, line, day.points[point].reaching, place, soonest_s)
            if before < place or counts_held:
                _expect_in(day, line, day.points[point].held, place, soonest_s)


@compiled
def _expect_at_stop(
    day: Day, line: int, stop: Record, place: int, counts_gone: bool, soonest_s: np.ndarray
) -> None:
    """A bus in a berth may be in a lineup of the stop's point, or have gone past that point."""
    if stop.passing_s < math.inf:
        _expect_in(day, line, stop.passing, place, soonest_s)
    if stop.buses > 0:
        _expect_in(day, line, stop.inbound, place, soonest_s)
    for index in range(bit_length(stop.taken)):
        berth = day.berths[stop.first_berth + index]
        if stop.taken & berth.bit and day.buses[berth.bus].line == line:
            bus = day.buses[berth.bus]
            if bus.stage == DWELLING or (bus.stage != AT_POINT and counts_gone):
                _keep_if_soon(soonest_s, expected_s(day, bus, place))


@compiled
def _expect_in(day: Day, line: int, lineup: int, place: int, soonest_s: np.ndarray) -> None:
    index = day.buses[lineup].behind
    while index != lineup:
        if day.buses[index].line == line:
            _keep_if_soon(soonest_s, expected_s(day, day.buses[index], place))
        index = day.buses[index].behind


@compiled
def _expect_to_come(day: Day, number: int, place: int, soonest_s: np.ndarray) -> None:
    """Add the trips that have not begun. Those without a vehicle take the soonest to be ready."""
    line, now_s = day.lines[number], day.corridor.now_s
    if now_s + _onward_s(day, number, place, line.least_headway_s) >= soonest_s[len(soonest_s) - 1]:
        return
    first, unserved = signed(line.next_slot), signed(line.unserved_slot)
    end = min(first + len(soonest_s), signed(line.end_slot))
    ready_s = day.expected_s[len(day.lines) * ROW :][: max(end - unserved, 0)]
    if len(ready_s):
        _expect_vehicles(day, number, ready_s)
    for slot in range(first, end):
        bus = bus_of(day, slot)
        start_s = now_s if bus.leaves_when_ready else max(now_s, bus.slot_s)
        if slot >= unserved:
            start_s = max(start_s, ready_s[slot - unserved])
        _keep_if_soon(soonest_s, _planned_from_s(day, bus, start_s, 0, place))
        if slot + line.fleet < end and line.fleet > 0:  # a small fleet goes round again
            left_s = _planned_from_s(day, bus, start_s, 0, signed(line.last_stop))
            ready_s[slot + line.fleet - unserved] = left_s + line.turnaround_s


@compiled
def _expect_vehicles(day: Day, number: int, ready_s: np.ndarray) -> None:
    line = day.lines[number]
    _expect_under_way(day, number, signed(line.last_stop), True, ready_s)
    for index in range(len(ready_s)):
        ready_s[index] += line.turnaround_s
    bus = day.buses[day.buses[day.corridor.upcoming].behind]
    while bus.due_s < math.inf:
        if bus.phase == Phase.RETURNING and bus.line == number:
            _keep_if_soon(ready_s, max(day.corridor.now_s, bus.departed_s + line.turnaround_s))
        bus = day.buses[bus.behind]


@compiled_apart
def expected_s(day: Day, bus: Record, place: int) -> float:
    """When a bus that is under way is expected to go on from `place`, if it is not held anew."""
    now_s, stop = day.corridor.now_s, signed(bus.stop)
    plan = plan_of(day, bus.line, stop)
    reach_s = plan.reach_s + plan.reach_share * bus.headway_s
    leave_s = plan.leave_s + plan.leave_share * bus.headway_s
    if is_at_entry(bus):
        start_s = bus.due_s
    elif bus.phase == Phase.DRIVING and bus.due_s > now_s:
        start_s = max(now_s, bus.departed_s + plan.link_s) - reach_s
    elif bus.phase == Phase.DRIVING or (bus.phase == Phase.IN_BERTH and bus.stage == DWELLING):
        start_s = max(bus.due_s - reach_s, now_s - leave_s)
    else:  # it waits until it is due, or has waited
        start_s, stop = max(bus.due_s, now_s) - leave_s - plan.layover_s, stop + 1
    return _planned_from_s(day, bus, start_s, stop, place)


@compiled
def _planned_from_s(day: Day, bus: Record, start_s: float, stop: int, place: int) -> float:
    """Run as planned from `stop` to `place`, and wait at timepoints.

    Slack adds up, so the last one alone binds, unless the bus dwells longer than timetabled.
    """
    timepoint = plan_of(day, bus.line, place).timepoint if place >= 0 else -1
    while timepoint >= stop:
        on_time_s = bus.slot_s + plan_of(day, bus.line, timepoint).timetable_s
        start_s = max(start_s, on_time_s - _onward_s(day, bus.line, timepoint, bus.headway_s))
        if timepoint == 0 or bus.headway_s <= day.lines[bus.line].headway_s:
            break
        timepoint = plan_of(day, bus.line, timepoint - 1).timepoint
    return start_s + _onward_s(day, bus.line, place, bus.headway_s)


@compiled
def _onward_s(day: Day, line: int, place: int, headway_s: float) -> float:
    """The planned time from the entry until a bus goes on from `place`."""
    if place < 0:
        return 0.0
    plan = plan_of(day, line, place)
    return plan.leave_s + plan.leave_share * headway_s + plan.layover_s


@compiled
def _keep_if_soon(soonest_s: np.ndarray, time_s: float) -> None:
    """Sort a time in, and let the latest drop out."""
    for index in range(len(soonest_s)):
        soonest_s[index], time_s = min(soonest_s[index], time_s), max(soonest_s[index], time_s)
