"""Drawing a day's future anew, given its past.

Whatever has been drawn and has not yet happened is drawn again, on condition that it is still
to come. A trip that has begun keeps its pace and its driver, and signals keep their offsets.
"""

import numpy as np

from busgym.engine import boarding, lineups, riders, streams
from busgym.engine.arrivals import announce_next, poisson_span_s
from busgym.engine.compiler.decorators import Kernel, compiled, compiled_apart
from busgym.engine.compiler.intrinsics import signed
from busgym.engine.events import review_stop
from busgym.engine.incidents import draw_incidents
from busgym.engine.links import behind_leader_s, draw_link_end_s, head_for, just_after
from busgym.engine.state import NOBODY, Day, Phase, Record, bus_of, cell, is_at_entry, open_day
from busgym.engine.stops import schedule
from busgym.engine.streams import Stream, draw

_MOST_TRIES = 100_000  # what is so overdue that none is late enough happens at once


@Kernel
def redraw_future(
    memory: np.ndarray,
    layout: np.ndarray,
    shared: np.ndarray,
    seed: Stream,
    by_due: np.ndarray,
    work_s: np.ndarray,
) -> None:
    """`by_due` has the buses in order of `due_s`, and `work_s` has room for a number each."""
    day = open_day(memory, layout[0], shared)
    corridor, now_s = day.corridor, day.corridor.now_s
    fork = day.forks[corridor.forks]
    corridor.forks += 1
    # One seed must give unrelated futures on other days, and at other moments.
    key = streams.new_stream(seed, streams.FORKS, corridor.deciding_point, corridor.deciding_bus)
    corridor.trip_key = streams.new_stream(key ^ corridor.key, streams.FORKS, 0, 0)
    fork.time_s, fork.key = now_s, corridor.trip_key
    draw_incidents(day, fork.key, now_s)
    _redraw_patrons(day, fork)
    for index in range(len(day.stops)):
        day.stops[index].last_link_arrival_s = min(day.stops[index].last_link_arrival_s, now_s)
    for index in by_due:
        _redraw_bus(day, index)
    for index in range(len(day.lines)):
        _redraw_arrivals(day, index, work_s)
    for index in range(len(day.stops)):
        stop = day.stops[index]
        stop.passing_s = lineups.first_due_s(day.buses, stop.passing)
        schedule(day, stop, now_s)
        review_stop(day, index)


@compiled
def _redraw_patrons(day: Day, fork: Record) -> None:
    """Open doors have boarded ahead, so that is undone and done again."""
    if day.corridor.has_even_patrons and len(day.incidents) == 0:
        return
    for index in range(len(day.pools)):
        if day.pools[index].open_berth != NOBODY:
            boarding.undo_run(day, day.pools[index].open_berth)
    for index in range(len(day.berths)):
        door = day.berths[index].door
        if door.ready_s == door.idle_until_s:  # it stood open for a patron who may now come sooner
            door.ready_s = door.idle_until_s = min(door.ready_s, fork.time_s)
    for index in range(len(day.calls) + len(day.pools)):
        if day.corridor.has_even_patrons:
            _space_anew(day, index, fork.time_s)
        else:
            _redraw_head(day, boarding.queue_at(day, index), fork)
    for index in range(len(day.pools)):
        if day.pools[index].open_berth != NOBODY:
            boarding.run_ahead(day, day.stops[index % len(day.stops)], day.pools[index].open_berth)


@compiled
def _space_anew(day: Day, index: int, now_s: float) -> None:
    """Even patrons keep their rhythm, but the crowds to come have changed. So count them again."""
    queue = boarding.queue_at(day, index)
    first_s = min(queue.head.arrival_s, just_after(now_s))
    boarding.start_queue(day, index)
    while queue.head.arrival_s < first_s:
        boarding.take_patron(day, queue)


@compiled
def _redraw_head(day: Day, queue: Record, fork: Record) -> None:
    head = queue.head
    if head.arrival_s > fork.time_s:
        head.arrival_s, stream = boarding.first_after_fork(day, queue, fork)
        head.second_s, head.stream = boarding.follower(day, queue, head.arrival_s, stream)
    elif head.second_s > fork.time_s:
        head.second_s, head.stream = boarding.first_after_fork(day, queue, fork)
    else:  # more may be waiting, so the change comes when the queue gets there
        head.period_end_s = min(head.period_end_s, fork.time_s)


@compiled
def _redraw_bus(day: Day, index: int) -> None:
    bus, key = day.buses[index], day.corridor.trip_key
    if bus.phase == Phase.RETURNING:
        _redraw_return(day, index)
    elif Phase.TO_COME < bus.phase < Phase.RETURNING:
        bus.stream = streams.new_stream(key, streams.LINKS, bus.line, bus.trip)
        if bus.phase == Phase.DRIVING and bus.due_s > day.corridor.now_s:
            _redraw_link(day, index)
        if day.corridor.has_riders:
            _redraw_destinations(day, index)


@compiled
def _redraw_link(day: Day, index: int) -> None:
    bus, now_s = day.buses[index], day.corridor.now_s
    stop = day.stops[bus.stop]
    # Without passing, a bus whose leader is still on the link is late whatever it draws.
    is_stuck = not day.corridor.has_link_passing and stop.last_link_arrival_s > now_s
    for _ in range(_MOST_TRIES):
        due_s = draw_link_end_s(day, index, stop, bus.departed_s)
        if is_stuck or due_s > now_s:
            break
    due_s = behind_leader_s(day, stop, max(due_s, just_after(now_s)))
    skips = day.calls[cell(bus.line, len(day.stops), signed(bus.stop) - 1)].skips_next
    lineups.leave(day.buses, bus)
    stop.buses -= not skips
    head_for(day, index, stop.index, bus.departed_s, due_s, skips)


@compiled_apart
def _draw_after_now(
    day: Day, times: Record, start_s: float, stream: Stream
) -> tuple[float, Stream]:
    """`start_s` plus a draw, given that this is still to come."""
    for _ in range(_MOST_TRIES):
        drawn_s, stream = draw(times, day.numbers, stream)
        if start_s + drawn_s > day.corridor.now_s:
            return start_s + drawn_s, stream
    return just_after(day.corridor.now_s), stream


@compiled
def _redraw_return(day: Day, index: int) -> None:
    bus = day.buses[index]
    line, now_s = day.lines[bus.line], day.corridor.now_s
    if bus.due_s - line.layover_s > now_s:
        stream = streams.new_stream(day.corridor.trip_key, streams.RETURNS, bus.line, bus.trip)
        back_s = _draw_after_now(day, line.way_back, bus.departed_s, stream)[0]
        lineups.leave(day.buses, bus)
        lineups.join_by_line(day.buses, day.corridor.upcoming, index, back_s + line.layover_s)


@compiled
def _redraw_destinations(day: Day, index: int) -> None:
    bus, stops = day.buses[index], len(day.stops)
    line, passed = day.lines[bus.line], signed(bus.stop) - (bus.phase == Phase.DRIVING)
    for stop in range(stops + 1):
        day.riders[riders.riders_cell(day, index, stop)] = 0
    is_new = is_at_entry(bus) or passed < line.first_stop
    stream = streams.new_stream(bus.stream, streams.RIDERS_AFTER_FORK, 0, 0)
    riders.seat(day, index, bus.load, line.onward, stops if is_new else passed, stream)


@compiled
def _redraw_arrivals(day: Day, number: int, sorted_s: np.ndarray) -> None:
    """Each slot keeps its own draw if that is past. The k-th to arrive takes the k-th slot."""
    line, now_s = day.lines[number], day.corridor.now_s
    first, end = signed(line.first_slot), signed(line.end_slot)
    stream = streams.new_stream(day.corridor.trip_key, streams.ARRIVALS, number, 0)
    for slot in range(first, end):
        bus = bus_of(day, slot)
        if bus.drawn_s > now_s:
            bus.drawn_s, stream = _draw_arrival(day, line, bus, stream)
        place = slot
        while place > first and sorted_s[place - 1] > bus.drawn_s:
            sorted_s[place] = sorted_s[place - 1]
            place -= 1
        sorted_s[place] = bus.drawn_s
    for slot in range(signed(line.next_slot), end):
        bus_of(day, slot).entry_s = sorted_s[slot]
    if line.next_slot < line.unserved_slot:
        lineups.leave(day.buses, bus_of(day, line.next_slot))
        announce_next(day, line, now_s)


@compiled
def _draw_arrival(day: Day, line: Record, bus: Record, stream: Stream) -> tuple[float, Stream]:
    if not line.is_poisson:
        return _draw_after_now(day, line.arrival, bus.slot_s - line.headway_s, stream)
    start_s, end_s = poisson_span_s(day, line)
    share, stream = streams.uniform(stream)
    return end_s - share * (end_s - max(start_s, day.corridor.now_s)), stream
