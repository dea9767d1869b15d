"""Boarding: when doors close, given the patrons who wait and those who come meanwhile.

Boarding is run ahead to the moment a door closes, which spares an event per patron. Buses of
one group are partners, and draw on the same queues. If a partner pulls in before that
moment, the run is undone and made again with its door included.
"""

import math

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.day import Day
from busgym.engine.patrons import copy_head, follower, take_patron
from busgym.engine.state import NOBODY, Record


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
    if (day.berths[index].partner == index) & (not day.corridor.has_riders):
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
        return _wait_for_alighters(berth, math.inf)
    if own.head.arrival_s <= door.ready_s:
        _board(day, stop, berth, own)
    elif pool.head.arrival_s <= door.ready_s:
        door.pooled_wait_s += _board(day, stop, berth, pool)
        door.pooled += 1
    else:
        return _wait_for_alighters(berth, min(own.head.arrival_s, pool.head.arrival_s))
    return True


@compiled
def _wait_for_alighters(berth: Record, next_patron_s: float) -> bool:
    is_alighting = berth.door.ready_s < berth.alighted_s
    berth.door.ready_s = max(berth.door.ready_s, min(berth.alighted_s, next_patron_s))
    return is_alighting


@compiled
def _board(day: Day, stop: Record, berth: Record, queue: Record) -> float:
    """Returns how long the patron has waited."""
    door, arrived_s = berth.door, take_patron(day, queue)
    wait_s = door.ready_s - arrived_s
    door.boardings += 1
    door.wait_s += wait_s
    if rarely(day.corridor.has_riders):
        was_denied = arrived_s <= day.pasts[queue.number].denied_until_s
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
    copy_head(day.calls[berth.call].own.head, berth.saved_own)
    copy_head(day.pools[berth.pool].head, berth.saved_pool)


@compiled
def undo_run(day: Day, start: int) -> None:
    index = start
    while True:
        berth = day.berths[index]
        berth.event_s = math.inf
        _copy_door(berth.saved_door, berth.door)
        copy_head(berth.saved_own, day.calls[berth.call].own.head)
        copy_head(berth.saved_pool, day.pools[berth.pool].head)
        if rarely(day.corridor.has_riders):
            _copy_boarders(berth.saved_boarders, berth.boarders)
        index = berth.partner
        if index == start:
            return


@compiled
def _copy_door(source: Record, target: Record) -> None:
    target.ready_s, target.wait_s = source.ready_s, source.wait_s
    target.pooled_wait_s = source.pooled_wait_s
    target.boardings, target.pooled = source.boardings, source.pooled


@compiled
def _copy_boarders(source: Record, target: Record) -> None:
    target.starts_s, target.denied = source.starts_s, source.denied
    target.denied_wait_s = source.denied_wait_s
