"""A bus's way through a stop: queue, berth, dwell, blocking and departure."""

import math

import numpy as np

from busgym.engine import boarding, ledger, lineups, riders
from busgym.engine.compiling import compiled, compiled_apart
from busgym.engine.day import Day, cell
from busgym.engine.disciplines import berth_to_clear, berth_to_take
from busgym.engine.links import drive_on
from busgym.engine.records import BLOCKED, BOARDING, PULLING_OUT, VACANT, Record

_NOBODY = np.uint32(2**32 - 1)


@compiled_apart
def run_stops(day: Day, first: int, end: int, until_s: float) -> None:
    """Handle these stops' events before `until_s`. No stop affects one upstream of it."""
    for index in range(first, end):
        stop = day.stops[index]
        while stop.next_event_s < until_s:
            _handle_event(day, stop, stop.next_event_s)


@compiled
def _handle_event(day: Day, stop: Record, now_s: float) -> None:
    """At one moment, buses leave before others pass or enter."""
    boarder, leaver = _NOBODY, _NOBODY
    if stop.berth_event_s == now_s:
        if day.berths[stop.next_berth].phase == BOARDING:
            boarder = _close_doors(day, stop, stop.next_berth, now_s)
        else:
            leaver = _vacate(day, stop, stop.next_berth, now_s)
    elif stop.passing_s == now_s:
        leaver = lineups.take_first(day.buses, stop.passing)
        stop.passing_s = lineups.first_due_s(day.buses, stop.passing)
    else:
        boarder = _enter(day, stop, now_s)
    if boarder != _NOBODY:
        boarding.run_ahead(day, stop, boarder)
    if leaver != _NOBODY:
        _depart(day, stop, leaver, now_s)
    _pull_out(day, stop, now_s)
    _schedule(day, stop, now_s)


@compiled
def _enter(day: Day, stop: Record, now_s: float) -> int:
    """Move the first queued bus into its berth, and return that."""
    corridor, berth = day.corridor, day.berths[stop.free_berth]
    berth.bus = lineups.take_first(day.buses, stop.inbound)
    bus = day.buses[berth.bus]
    berth.call = cell(bus.line, len(day.stops), stop.index)
    call, line = day.calls[berth.call], day.lines[bus.line]
    berth.pool = call.pool
    if bus.is_rush:
        ledger.count_gap(call.arrivals, line.headway_s, bus.due_s)
        corridor.delay_s += stop.delay_weight * (now_s - bus.due_s)
        _count_delay(stop, line, now_s - bus.due_s)
    berth.open_s = now_s + corridor.pull_in_s
    ready_s = berth.open_s + corridor.lost_time_s
    if corridor.has_riders:
        ready_s = riders.start_alighting(day, stop, berth, ready_s)
    boarding.open_door(day, stop, stop.free_berth, ready_s)
    if len(day.visits):
        visit = day.visits[cell(berth.bus, len(day.stops), stop.index)]
        visit.berth = stop.free_berth - stop.first_berth + 1
        visit.berth_entry_s, visit.door_open_s = now_s, berth.open_s
    return stop.free_berth


@compiled
def _close_doors(day: Day, stop: Record, index: int, now_s: float) -> int:
    """End a dwell. Returns the berth of a partner that boards on, if there is one."""
    berth = day.berths[index]
    berth.phase, berth.event_s, berth.close_s = BLOCKED, math.inf, now_s
    bus, door = day.buses[berth.bus], berth.door
    day.corridor.work += door.boardings + 1
    if bus.is_rush:
        stop.dwell_s += now_s - berth.open_s
        day.lines[bus.line].boardings += door.boardings
        day.lines[bus.line].wait_s += door.wait_s
        ledger.start_delay(day.corridor, stop.delay_weight, now_s)
    if day.corridor.has_riders:
        riders.take_on_riders(day, stop, berth)
    if len(day.visits):
        visit = day.visits[cell(berth.bus, len(day.stops), stop.index)]
        visit.door_close_s, visit.load = now_s, bus.load
        visit.boardings, visit.alightings = door.boardings, berth.alightings
    partner = boarding.shut_door(day, index)
    return _NOBODY if partner == index else partner


@compiled
def _pull_out(day: Day, stop: Record, now_s: float) -> None:
    index = berth_to_clear(day.berths, stop)
    if index == stop.end_berth:
        return
    berth = day.berths[index]
    berth.phase, berth.event_s = PULLING_OUT, now_s + day.corridor.pull_out_s
    bus = day.buses[berth.bus]
    if bus.is_rush:
        ledger.end_delay(day.corridor, stop.delay_weight, now_s)
        _count_delay(stop, day.lines[bus.line], now_s - berth.close_s)


@compiled
def _vacate(day: Day, stop: Record, index: int, now_s: float) -> int:
    """Free a berth, and return the bus that was in it."""
    berth = day.berths[index]
    berth.phase, berth.event_s = VACANT, math.inf
    stop.buses -= 1
    return berth.bus


@compiled
def _depart(day: Day, stop: Record, bus: int, now_s: float) -> None:
    if len(day.visits):
        day.visits[cell(bus, len(day.stops), stop.index)].departure_s = now_s
    point = day.calls[cell(day.buses[bus].line, len(day.stops), stop.index)].point
    if point >= 0:
        lineups.join(day.buses, day.points[point].reaching, bus, now_s)
    else:
        drive_on(day, bus, stop.index, now_s)


@compiled
def _count_delay(stop: Record, line: Record, delay_s: float) -> None:
    stop.delay_s += delay_s
    line.stop_delay_s += delay_s


@compiled
def _schedule(day: Day, stop: Record, now_s: float) -> None:
    """Find the stop's next event."""
    first, first_s = stop.first_berth, math.inf
    for index in range(stop.first_berth, stop.end_berth):
        event_s = day.berths[index].event_s
        first, first_s = (index if event_s < first_s else first), min(first_s, event_s)
    stop.next_berth, stop.berth_event_s = first, first_s
    stop.free_berth = berth_to_take(day.berths, stop)
    stop.vacancy_s = now_s if stop.free_berth < stop.end_berth else math.inf
    entry_s = max(stop.vacancy_s, lineups.first_due_s(day.buses, stop.inbound))
    stop.next_event_s = min(first_s, stop.passing_s, entry_s)
