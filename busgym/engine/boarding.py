"""Queues of patrons, and their boarding: when doors close, given who waits and who comes meanwhile.

A queue stores only its first two patrons, and draws the next on demand.

Boarding is run ahead to the moment a door closes, which spares an event per patron. Buses of
one group are partners, and draw on the same queues. If a partner pulls in before that
moment, the run is undone and made again with its door included.
"""

import math

import numpy as np

from busgym.engine import incidents, state, streams
from busgym.engine.compiler.decorators import Kernel, compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely, record_copier, signed
from busgym.engine.ledger import pooled_headway_s
from busgym.engine.state import NOBODY, Day, Record, cell, open_day
from busgym.engine.streams import Stream

_copy_head = record_copier("copy_head", state.HEAD)
_copy_door = record_copier("copy_door", state.DOOR)
_copy_boarders = record_copier("copy_boarders", state.BOARDERS)

RUN = state.record_type(
    event_s=state.REAL, door=state.DOOR, boarders=state.BOARDERS, own=state.HEAD, pool=state.HEAD
)
"""All that boarding changes of one berth and its queues."""


@compiled_apart
def start_queues(day: Day) -> None:
    for index in range(len(day.calls) + len(day.pools)):
        start_queue(day, index)


@compiled
def start_queue(day: Day, index: int) -> None:
    queue, purpose = queue_at(day, index), streams.OWN_PATRONS
    if index >= len(day.calls):
        index, purpose = index - len(day.calls), streams.POOLED_PATRONS
    row, stop = divmod(index, len(day.stops))
    head = queue.head
    share, stream = streams.uniform(streams.new_stream(day.corridor.key, purpose, row, stop))
    gaps = share if day.corridor.has_even_patrons else -math.log(1 - share)
    head.arrival_s, stream = _far_follower(day, queue, 0.0, gaps, stream)
    head.second_s, head.stream = follower(day, queue, head.arrival_s, stream)


@compiled_apart
def meet_first_bus(day: Day, bus: Record) -> None:
    """Those who came over a headway before the first bus have left with an earlier service."""
    call = signed(cell(bus.line, len(day.stops), bus.stop))
    pool = signed(cell(day.lines[bus.line].group, len(day.stops), bus.stop))
    day.calls[call].is_unvisited = False
    for index, headway_s in (
        (call, bus.headway_s),
        (len(day.calls) + pool, pooled_headway_s(day.plans[call], bus)),
    ):
        if day.pasts[index].gone_until_s == math.inf:
            queue, day.pasts[index].gone_until_s = queue_at(day, index), bus.due_s - headway_s
            while queue.head.arrival_s < bus.due_s - headway_s:
                take_patron(day, queue)


@compiled
def take_patron(day: Day, queue: Record) -> float:
    """Remove the first patron, and return when they arrived."""
    head = queue.head
    arrived_s, head.arrival_s = head.arrival_s, head.second_s
    head.second_s, head.stream = follower(day, queue, head.second_s, head.stream)
    return arrived_s


@compiled
def follower(day: Day, queue: Record, arrived_s: float, stream: Stream) -> tuple[float, Stream]:
    """When the patron after this one arrives."""
    gaps = 1.0
    if not rarely(day.corridor.has_even_patrons):
        gaps, stream = streams.exponential(stream)
    next_s = arrived_s + gaps * queue.head.gap_s
    if rarely(next_s >= queue.head.period_end_s):
        return _far_follower(day, queue, arrived_s, gaps, stream)
    return next_s, stream


@compiled_apart
def _far_follower(
    day: Day, queue: Record, from_s: float, gaps: float, stream: Stream
) -> tuple[float, Stream]:
    """A follower who may come in another period of demand, or after a fork."""
    next_s = _across_periods(day, queue, from_s, gaps)
    for index in range(day.corridor.forks * (not day.corridor.has_even_patrons)):
        fork = day.forks[index]
        if next_s <= fork.time_s:
            queue.head.period_end_s = min(queue.head.period_end_s, fork.time_s)
            break
        if from_s <= fork.time_s:
            next_s, stream = first_after_fork(day, queue, fork)
    return next_s, stream


@compiled
def first_after_fork(day: Day, queue: Record, fork: Record) -> tuple[float, Stream]:
    """Poisson arrivals have no memory, so they can start afresh at any moment."""
    stream = streams.new_stream(fork.key, streams.PATRONS_AFTER_FORK, 0, queue.number)
    gaps, stream = streams.exponential(stream)
    return _across_periods(day, queue, fork.time_s, gaps), stream


@compiled_apart
def _across_periods(day: Day, queue: Record, from_s: float, gaps: float) -> float:
    """The time by which `gaps` more patrons are expected, as demand changes on the way."""
    index = _period_at(day, from_s)
    while index < len(day.periods):
        period = day.periods[index]
        gap_s, end_s = day.rush_gaps_s[queue.number] * period.per_demand, period.end_s
        if rarely(len(day.incidents) > 0):
            factor, until_s = incidents.crowd_at(day, queue.number % len(day.stops), from_s)
            gap_s, end_s = gap_s / factor, min(end_s, until_s)
        index += end_s == period.end_s
        if from_s + gaps * gap_s < end_s:
            queue.head.gap_s, queue.head.period_end_s = gap_s, end_s
            return from_s + gaps * gap_s
        from_s, gaps = end_s, gaps - (end_s - from_s) / gap_s
    return math.inf


@compiled
def _period_at(day: Day, time_s: float) -> int:
    """The first period that ends after this time, by bisection."""
    first, last = 0, len(day.periods) - 1
    while first < last:
        middle = (first + last) >> 1
        first, last = (first, middle) if day.periods[middle].end_s > time_s else (middle + 1, last)
    return first


@compiled
def queue_at(day: Day, index: int) -> Record:
    """All queues under one numbering: the lines' own, then the pooled."""
    return day.calls[index].own if index < len(day.calls) else day.pools[index - len(day.calls)]


@Kernel
def count_arrivals(
    memory: np.ndarray,
    layout: np.ndarray,
    shared: np.ndarray,
    times_s: np.ndarray,
    arrivals: np.ndarray,
) -> None:
    """Count the patrons who have come to each queue by each of its rising times.

    The day must not have started. Both tables are by queue, then time.
    """
    day = open_day(memory, layout[0], shared)
    start_queues(day)
    for index in range(len(times_s)):
        queue, count = queue_at(day, index), 0
        for moment in range(times_s.shape[1]):
            while queue.head.arrival_s <= times_s[index, moment]:
                take_patron(day, queue)
                count += 1
            arrivals[index, moment] = count


@compiled
def open_door(day: Day, index: int, ready_s: float) -> None:
    berth = day.berths[index]
    door, pool = berth.door, day.pools[berth.pool]
    door.ready_s, door.wait_s, door.boardings = ready_s, 0.0, 0
    door.pooled_wait_s, door.pooled = 0.0, 0
    berth.partner = index
    if pool.open_berth != NOBODY:
        undo_run(day, pool.open_berth)
        other = day.berths[pool.open_berth]
        berth.partner, other.partner = other.partner, index
    pool.open_berth = index


@compiled
def shut_door(day: Day, index: int) -> int:
    """Take a berth out of its ring. Returns a partner that is left, or NOBODY."""
    berth, left = day.berths[index], NOBODY
    if berth.partner != index:
        left = berth.partner
        while day.berths[left].partner != index:
            left = day.berths[left].partner
        day.berths[left].partner = berth.partner
    day.pools[berth.pool].open_berth = left
    return left


@compiled
def run_ahead(day: Day, stop: Record, index: int) -> None:
    """Board these partners in order of time until a door closes, and schedule that."""
    is_alone = (day.berths[index].partner == index) & (not day.corridor.has_riders)
    if is_alone & (day.berths[index].open_until_s <= day.berths[index].door.ready_s):
        _save_door(day, day.berths[index])
        _board_alone(day, stop, day.berths[index])
    else:
        _save_run(day, index)
        while not has_turn(day, index) or serve_one(day, stop, day.berths[index]):
            index = day.berths[index].partner
    day.berths[index].event_s = day.berths[index].door.ready_s


@compiled
def _board_alone(day: Day, stop: Record, berth: Record) -> None:
    """With one door and room for all, who goes first changes neither dwell nor total wait."""
    own, pool = day.calls[berth.call].own, day.pools[berth.pool]
    door, ready_s = berth.door, berth.door.ready_s
    while True:
        ready_s = _empty_queue(day, stop, door, own, ready_s)
        wait_s, boardings = door.wait_s, door.boardings
        ready_s = _empty_queue(day, stop, door, pool, ready_s)
        door.pooled_wait_s += door.wait_s - wait_s
        door.pooled += door.boardings - boardings
        if own.head.arrival_s > ready_s:
            break
    door.ready_s = ready_s


@compiled
def _empty_queue(day: Day, stop: Record, door: Record, queue: Record, ready_s: float) -> float:
    """Board until nobody waits in this queue, and return when that is."""
    head = queue.head
    arrival_s, second_s, stream = head.arrival_s, head.second_s, head.stream
    wait_s, boardings, boarding_s = door.wait_s, door.boardings, stop.boarding_s
    while arrival_s <= ready_s:
        wait_s, boardings = wait_s + (ready_s - arrival_s), boardings + 1
        ready_s += boarding_s
        arrival_s = second_s
        second_s, stream = follower(day, queue, second_s, stream)
    head.arrival_s, head.second_s, head.stream = arrival_s, second_s, stream
    door.wait_s, door.boardings = wait_s, boardings
    return ready_s


@compiled
def has_turn(day: Day, index: int) -> bool:
    """Whether this partner's door is ready first; in a tie, whether it is further forward.

    Doors take turns in a steady rhythm, so asking each in turn is faster than finding the first.
    """
    ready_s, other = day.berths[index].door.ready_s, day.berths[index].partner
    while other != index:
        rival_s = day.berths[other].door.ready_s
        if rival_s <= ready_s and (rival_s < ready_s or other < index):
            return False
        other = day.berths[other].partner
    return True


@compiled
def serve_one(day: Day, stop: Record, berth: Record) -> bool:
    """Take the line's own patron, or else the group's. Returns whether the door stays open."""
    own, pool, door = day.calls[berth.call].own, day.pools[berth.pool], berth.door
    if rarely(door.boardings >= berth.room):
        return _stand_open(berth, math.inf)
    if own.head.arrival_s <= door.ready_s:
        _board(day, stop, berth, own)
    elif pool.head.arrival_s <= door.ready_s:
        door.pooled_wait_s += _board(day, stop, berth, pool)
        door.pooled += 1
    else:
        return _stand_open(berth, min(own.head.arrival_s, pool.head.arrival_s))
    return True


@compiled
def _stand_open(berth: Record, next_patron_s: float) -> bool:
    """With nobody to board, a door stays open only for alighters or for a wait in the berth."""
    door = berth.door
    if door.ready_s >= berth.open_until_s:
        return False
    door.ready_s = door.idle_until_s = min(berth.open_until_s, next_patron_s)
    return True


@compiled
def _board(day: Day, stop: Record, berth: Record, queue: Record) -> float:
    """Returns how long the patron has waited."""
    door, arrived_s = berth.door, take_patron(day, queue)
    wait_s = door.ready_s - arrived_s
    door.boardings += 1
    door.wait_s += wait_s
    if rarely(day.corridor.has_riders):
        was_denied = day.corridor.has_denied and arrived_s <= day.pasts[queue.number].denied_until_s
        berth.boarders.starts_s += door.ready_s
        berth.boarders.denied += was_denied
        berth.boarders.denied_wait_s += was_denied * wait_s
    door.ready_s += stop.boarding_s
    return wait_s


@compiled
def _save_run(day: Day, start: int) -> None:
    index = start
    while True:
        berth = day.berths[index]
        _save_door(day, berth)
        if rarely(day.corridor.has_riders):
            _copy_boarders(berth.boarders, berth.saved_boarders)
        index = berth.partner
        if index == start:
            return


@compiled
def _save_door(day: Day, berth: Record) -> None:
    _copy_door(berth.door, berth.saved_door)
    _copy_head(day.calls[berth.call].own.head, berth.saved_own)
    _copy_head(day.pools[berth.pool].head, berth.saved_pool)


@compiled
def undo_run(day: Day, start: int) -> None:
    index = start
    while True:
        berth = day.berths[index]
        berth.event_s = math.inf
        _copy_door(berth.saved_door, berth.door)
        _copy_head(berth.saved_own, day.calls[berth.call].own.head)
        _copy_head(berth.saved_pool, day.pools[berth.pool].head)
        if rarely(day.corridor.has_riders):
            _copy_boarders(berth.saved_boarders, berth.boarders)
        index = berth.partner
        if index == start:
            return


@compiled
def board_until_now(day: Day, stop: Record, index: int) -> None:
    """Undo these partners' run, and board nobody whose turn is still to come."""
    undo_run(day, index)
    while not has_turn(day, index) or (
        day.berths[index].door.ready_s <= day.corridor.now_s
        and serve_one(day, stop, day.berths[index])
    ):
        index = day.berths[index].partner


@compiled
def keep_run(day: Day, start: int, runs: np.ndarray) -> None:
    """Copy these partners' run, with a row for each, so that `put_back_run` can restore it."""
    index = start
    for row in range(len(runs)):
        berth, run = day.berths[index], runs[row]
        run.event_s, index = berth.event_s, berth.partner
        _copy_door(berth.door, run.door)
        _copy_boarders(berth.boarders, run.boarders)
        _copy_head(day.calls[berth.call].own.head, run.own)
        _copy_head(day.pools[berth.pool].head, run.pool)
        if index == start:
            return


@compiled
def put_back_run(day: Day, start: int, runs: np.ndarray) -> None:
    index = start
    for row in range(len(runs)):
        berth, run = day.berths[index], runs[row]
        berth.event_s, index = run.event_s, berth.partner
        _copy_door(run.door, berth.door)
        _copy_boarders(run.boarders, berth.boarders)
        _copy_head(run.own, day.calls[berth.call].own.head)
        _copy_head(run.pool, day.pools[berth.pool].head)
        if index == start:
            return
