"""A bus's way through a stop: queue, berth, dwell, blocking, departure and any rest.

A stop's discipline is two answers: `_berth_to_take` and `_berth_to_clear`. They read `stop.taken`
and `stop.blocked`, which are sets of berths, as bits. The lowest bit is the front berth.

Under `hold_at = "stop"` a bus meets its timepoint and its control point before its doors close. It
then stands in that point's lineups while it keeps its berth, and `bus.stage` says how far it is.
"""

import math

import numpy as np

from busgym.engine import accounts, boarding, ledger, lineups, riders
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import bit_length, rarely
from busgym.engine.links import drive_on
from busgym.engine.prefetch import prefetch_stop
from busgym.engine.state import (
    AT_POINT,
    DWELLING,
    FREE_OVERTAKING,
    HAS_WAITED,
    NO_OVERTAKING,
    NOBODY,
    Day,
    Phase,
    Record,
    as_index,
    cell,
    plan_of,
)

_BARRIER_S = np.array([0.0, math.inf])  # a look-up, since a branch here is a coin toss


@compiled_apart
def run_stops(day: Day, first: int, end: int, until_s: float) -> None:
    """Handle these stops' events before `until_s`. No stop affects one upstream of it."""
    for index in range(first, end):
        stop = day.stops[index]
        if index + 1 < end and day.corridor.lag_s == 0:
            prefetch_stop(day, day.stops[index + 1])
        while stop.next_event_s < until_s:
            _handle_event(day, stop, stop.next_event_s)


@compiled
def _handle_event(day: Day, stop: Record, now_s: float) -> None:
    """At one moment, buses leave before others enter."""
    if min(stop.berth_event_s, stop.passing_s) == now_s:
        boarder, leaver = NOBODY, NOBODY
        if rarely(stop.berth_event_s != now_s):
            leaver = _pass(day, stop)
        elif rarely(day.berths[stop.next_berth].is_pulling_out):
            leaver = _vacate(stop, day.berths[stop.next_berth])
        elif rarely(stop.has_berth_waits) and _must_wait(day, day.berths[stop.next_berth]):
            boarder = _start_wait(day, stop, stop.next_berth, now_s)
        else:
            boarder = _close_doors(day, stop, stop.next_berth, now_s)
        _send_off(day, stop, leaver, now_s)
    else:
        boarder = _enter(day, stop, now_s)
    if boarder != NOBODY:
        boarding.run_ahead(day, stop, boarder)
    schedule(day, stop, now_s)


@compiled
def _enter(day: Day, stop: Record, now_s: float) -> int:
    """Move the first queued bus into its berth, and return that."""
    corridor, index = day.corridor, as_index(stop.first_berth + _berth_to_take(stop))
    berth = day.berths[index]
    stop.taken |= berth.bit
    berth.bus = lineups.take_first(day.buses, stop.inbound)
    bus = day.buses[berth.bus]
    bus.phase, bus.reached_s = Phase.IN_BERTH, bus.due_s
    ledger.leave_queue(stop.queue, bus)
    berth.call = cell(bus.line, len(day.stops), stop.index)
    call, line = day.calls[berth.call], day.lines[bus.line]
    berth.pool, berth.is_rush = cell(line.group, len(day.stops), stop.index), bus.is_rush
    berth.open_s = now_s + corridor.pull_in_s
    ready_s = berth.open_s + corridor.lost_time_s
    if rarely(bus.drops_off) and riders.keeps_doors_shut(day, stop, berth):
        ready_s = berth.open_s
    if bus.is_rush:
        ledger.count_leg(day, bus, berth, ready_s)
        ledger.count_gap(call.arrivals, line.per_headway, bus.due_s)
        corridor.delay_s += stop.delay_weight * (now_s - bus.due_s)
        call.delay_s += now_s - bus.due_s
        accounts.book(day, bus, accounts.DELAY, stop.delay_weight * (now_s - bus.due_s))
    if rarely(call.is_unvisited):
        boarding.meet_first_bus(day, bus)
    if rarely(corridor.has_riders):
        ready_s = riders.start_alighting(day, stop, berth, ready_s)
    boarding.open_door(day, index, ready_s)
    if rarely(len(day.visits) > 0):
        visit = day.visits[cell(berth.bus, len(day.stops), stop.index)]
        visit.berth, visit.door_ready_s = bit_length(berth.bit), ready_s
        visit.berth_entry_s, visit.door_open_s = now_s, berth.open_s
    return index


@compiled
def _must_wait(day: Day, berth: Record) -> bool:
    return day.buses[berth.bus].stage != HAS_WAITED


@compiled_apart
def _start_wait(day: Day, stop: Record, index: int, now_s: float) -> int:
    """The doors would close, but stay open for any timepoint, and then for any decision.

    Returns the berth, or NOBODY if the decision is due at this very moment and must come first.
    """
    berth = day.berths[index]
    bus, berth.event_s = day.buses[berth.bus], math.inf
    if bus.stage == AT_POINT:
        return NOBODY
    until_s = max(now_s, _end_of_rest_s(day, stop, bus, now_s))
    berth.open_until_s = bus.due_s = until_s
    stop.dwell_s -= berth.is_rush * (until_s - now_s)
    bus.phase, bus.stage = Phase.RESTING, HAS_WAITED
    if stop.point >= 0:
        bus.stage = AT_POINT
        lineups.join(day.buses, day.points[stop.point].reaching, berth.bus, until_s)
    if len(day.visits):
        visit = day.visits[cell(berth.bus, len(day.stops), stop.index)]
        visit.wait_start_s, visit.rest_after_s = now_s, until_s - now_s
    return index


@compiled
def _berth_of(day: Day, stop: Record, bus: int) -> int:
    index = stop.first_berth
    while day.berths[index].bus != bus or not stop.taken & day.berths[index].bit:
        index = as_index(index + 1)
    return index


@compiled_apart
def boarded_so_far(day: Day, stop: Record, bus: int) -> int:
    """How many have begun to board a bus that is being decided on in its berth.

    Its door may have been run ahead, but then with no pause, for it would close at the first.
    """
    door = day.berths[_berth_of(day, stop, bus)].door
    busy_s = door.ready_s - day.corridor.now_s
    return door.boardings - (math.ceil(busy_s / stop.boarding_s) - 1 if busy_s > 0 else 0)


@compiled_apart
def keep_in_berth(day: Day, stop: Record, bus: int, release_s: float) -> None:
    """Board on until the release of a bus that has met its control point in its berth."""
    index, now_s = _berth_of(day, stop, bus), day.corridor.now_s
    berth = day.berths[index]
    boarding.undo_run(day, index)
    berth.open_until_s = release_s
    stop.dwell_s -= berth.is_rush * (release_s - now_s)
    boarding.run_ahead(day, stop, index)
    schedule(day, stop, now_s)


@compiled
def _close_doors(day: Day, stop: Record, index: int, now_s: float) -> int:
    """End a dwell. Returns the berth of a partner that boards on, if there is one."""
    berth, partner = day.berths[index], boarding.shut_door(day, index)
    berth.event_s, berth.close_s = math.inf, now_s
    stop.blocked |= berth.bit
    bus, door, call = day.buses[berth.bus], berth.door, day.calls[berth.call]
    day.corridor.work += door.boardings + 1
    bus.phase = Phase.IN_BERTH  # again, if it has waited there
    if berth.is_rush:
        stop.dwell_s += now_s - berth.open_s
        call.boardings += door.boardings
        call.wait_s += door.wait_s
        ledger.count_waits(day, berth)
        ledger.start_delay(day.corridor, stop.delay_weight, now_s)
    if rarely(day.corridor.has_riders):
        riders.take_on_riders(day, stop, berth)
    if rarely(now_s > day.corridor.give_up_s) and day.corridor.runaway_stop < 0:
        day.corridor.runaway_stop = stop.index
    if rarely(len(day.visits) > 0):
        visit = day.visits[cell(berth.bus, len(day.stops), stop.index)]
        visit.door_close_s, visit.load = now_s, bus.load
        visit.boardings, visit.alightings = door.boardings, berth.alightings
    return partner


@compiled
def _send_off(day: Day, stop: Record, leaver: int, now_s: float) -> None:
    """Send on the bus that has just left, if any, and then each that this lets pull out."""
    while True:
        if leaver == NOBODY:
            bit = _berth_to_clear(stop)
            if bit == 0:
                return
            berth = day.berths[as_index(stop.first_berth + bit_length(bit >> 1))]
            _pull_out(day, stop, berth, now_s)
            if rarely(day.corridor.pull_out_s > 0):
                berth.is_pulling_out, berth.event_s = True, now_s + day.corridor.pull_out_s
                continue
            leaver = _vacate(stop, berth)
        _depart(day, stop, leaver, now_s)
        leaver = NOBODY


@compiled
def _pull_out(day: Day, stop: Record, berth: Record, now_s: float) -> None:
    stop.blocked ^= berth.bit
    if berth.is_rush:
        ledger.end_delay(day.corridor, stop.delay_weight, now_s)
        blocked_s = now_s - berth.close_s
        day.calls[berth.call].delay_s += blocked_s
        accounts.book(day, day.buses[berth.bus], accounts.DELAY, stop.delay_weight * blocked_s)


@compiled
def _vacate(stop: Record, berth: Record) -> int:
    """Free a berth, and return the bus that was in it."""
    berth.is_pulling_out, berth.event_s = False, math.inf
    stop.taken ^= berth.bit
    stop.buses -= 1
    return berth.bus


@compiled
def _pass(day: Day, stop: Record) -> int:
    """Return the next bus that skips the stop, or ends its rest."""
    index = lineups.take_first(day.buses, stop.passing)
    stop.passing_s = lineups.first_due_s(day.buses, stop.passing)
    if day.buses[index].phase != Phase.RESTING:
        day.buses[index].reached_s = day.buses[index].due_s
    return index


@compiled
def _depart(day: Day, stop: Record, index: int, now_s: float) -> None:
    bus = day.buses[index]
    if rarely(len(day.visits) > 0) and bus.phase != Phase.RESTING:
        day.visits[cell(index, len(day.stops), stop.index)].departure_s = now_s
    has_waited, bus.stage = bus.stage == HAS_WAITED, DWELLING
    if rarely(stop.has_rest) and bus.phase != Phase.RESTING and not has_waited:
        until_s = _end_of_rest_s(day, stop, bus, now_s)
        if until_s > now_s:
            _rest(day, stop, index, now_s, until_s)
            return
    if rarely(stop.point >= 0) and not has_waited:
        bus.phase = Phase.AT_CONTROL_POINT
        lineups.join(day.buses, day.points[stop.point].reaching, index, now_s)
    else:
        drive_on(day, index, stop.index, now_s)


@compiled
def _end_of_rest_s(day: Day, stop: Record, bus: Record, now_s: float) -> float:
    """After any layover, the line's j-th bus at a timepoint waits for the j-th slot's time."""
    plan = plan_of(day, bus.line, stop.index)
    if plan.timepoint != stop.index:
        return now_s + plan.layover_s
    call = cell(bus.line, len(day.stops), stop.index)
    slot_s = day.slots_s[day.lines[bus.line].first_slot + day.rested[call]]
    day.rested[call] += 1
    return max(now_s + plan.layover_s, slot_s + plan.timetable_s)


@compiled
def _rest(day: Day, stop: Record, index: int, now_s: float, until_s: float) -> None:
    day.buses[index].phase = Phase.RESTING
    lineups.join(day.buses, stop.passing, index, until_s)
    stop.passing_s = min(stop.passing_s, until_s)
    if len(day.visits) > 0:
        day.visits[cell(index, len(day.stops), stop.index)].rest_after_s = until_s - now_s


@compiled
def schedule(day: Day, stop: Record, now_s: float) -> None:
    """Find the stop's next event."""
    first, last = stop.first_berth, as_index(stop.first_berth + stop.berths - 1)
    first, first_s = _sooner(day, first, day.berths[first].event_s, min(as_index(first + 1), last))
    if rarely(stop.berths > 3):  # up to three need no loop
        for index in range(stop.first_berth + 2, last):
            first, first_s = _sooner(day, first, first_s, as_index(index))
    first, first_s = _sooner(day, first, first_s, last)
    stop.next_berth, stop.berth_event_s = first, first_s
    stop.vacancy_s = max(now_s, _BARRIER_S[np.uint8(_berth_to_take(stop) >= stop.berths)])
    enter_s = max(stop.vacancy_s, lineups.first_due_s(day.buses, stop.inbound))
    stop.next_event_s = min(min(first_s, stop.passing_s), enter_s)


@compiled
def _sooner(day: Day, berth: int, event_s: float, rival: int) -> tuple[int, float]:
    rival_s = day.berths[rival].event_s
    return (rival if rival_s < event_s else berth), min(event_s, rival_s)


@compiled
def _front(berths: int) -> int:
    return berths & -berths


@compiled
def _berth_to_take(stop: Record) -> int:
    """How many berths lie ahead of the one that the next bus would take."""
    if stop.overtaking == FREE_OVERTAKING:
        return bit_length(_front(~stop.taken) >> 1)
    return bit_length(stop.taken)


@compiled
def _berth_to_clear(stop: Record) -> int:
    """The berth, as a bit, of a bus with closed doors that may now pull out; 0 if none may."""
    if stop.overtaking == NO_OVERTAKING:
        return stop.blocked & _front(stop.taken)
    return _front(stop.blocked)
