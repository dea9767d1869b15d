"""Boarding: when doors close, given the patrons who wait and those who come meanwhile.

Boarding is run ahead to the moment a door closes, which spares an event per patron. Buses of
one group are partners, and draw on the same queues. If a partner pulls in before that
moment, the run is undone and made again with its door included.
"""

import math

from busgym.engine.compiling import compiled
from busgym.engine.day import Day
from busgym.engine.patrons import copy_queue, take_patron
from busgym.engine.records import BOARDING, Record


@compiled
def open_door(day: Day, stop: Record, index: int, ready_s: float) -> None:
    berth = day.berths[index]
    door = berth.door
    door.ready_s = ready_s
    door.starts_s = door.wait_s = door.denied_wait_s = 0.0
    door.boardings = door.denied = 0
    berth.partner = partner = index
    for other in range(stop.first_berth, stop.end_berth):
        is_partner = (day.berths[other].phase == BOARDING) & (day.berths[other].pool == berth.pool)
        partner = other if is_partner else partner
    if partner != index:
        _undo_run(day, partner)
        berth.partner, day.berths[partner].partner = day.berths[partner].partner, index
    berth.phase = BOARDING


@compiled
def shut_door(day: Day, index: int) -> int:
    """Take a berth out of its ring. Returns a partner that is left, or else the berth itself."""
    berth = day.berths[index]
    before = index
    while day.berths[before].partner != index:
        before = day.berths[before].partner
    day.berths[before].partner = berth.partner
    return before


@compiled
def run_ahead(day: Day, stop: Record, index: int) -> None:
    """Board these partners in order of time until a door closes, and schedule that."""
    _save_run(day, index)
    give_up_s = day.corridor.give_up_s
    while True:
        index, turn_ends_s = _next_turn(day, index)
        berth = day.berths[index]
        if berth.door.ready_s > give_up_s:
            if day.corridor.runaway_stop < 0:
                day.corridor.runaway_stop = stop.index
            break
        if _board(day, stop, berth, min(turn_ends_s, give_up_s)):
            break
    berth.event_s = berth.door.ready_s


@compiled
def _next_turn(day: Day, start: int) -> tuple[int, float]:
    """The partner whose door is ready first, and when the next one's is."""
    first, first_s, second_s = start, day.berths[start].door.ready_s, math.inf
    index = day.berths[start].partner
    while index != start:
        ready_s = day.berths[index].door.ready_s
        second_s = min(second_s, max(first_s, ready_s))
        is_first = (ready_s < first_s) | ((ready_s == first_s) & (index < first))
        first, first_s = (index if is_first else first), min(first_s, ready_s)
        index = day.berths[index].partner
    return first, second_s


@compiled
def _board(day: Day, stop: Record, berth: Record, until_s: float) -> bool:
    """Serve the line's own patrons first, then the group's. Returns whether the door closes."""
    own, pool, door = day.calls[berth.call].own, day.pools[berth.pool], berth.door
    while True:
        has_room = door.boardings < berth.room
        if has_room and own.next_s <= door.ready_s:
            _board_patron(day, stop, door, own)
        elif has_room and pool.next_s <= door.ready_s:
            _board_patron(day, stop, door, pool)
        elif door.ready_s < berth.alighted_s:
            next_patron_s = min(own.next_s, pool.next_s) if has_room else math.inf
            door.ready_s = min(berth.alighted_s, next_patron_s)
        else:
            return True
        if door.ready_s >= until_s:
            return False


@compiled
def _board_patron(day: Day, stop: Record, door: Record, queue: Record) -> None:
    arrived_s = take_patron(day.corridor, day.numbers, queue)
    wait_s = door.ready_s - arrived_s
    door.boardings += 1
    door.wait_s += wait_s
    door.starts_s += door.ready_s
    door.ready_s += stop.boarding_s
    if arrived_s <= queue.denied_until_s:
        door.denied += 1
        door.denied_wait_s += wait_s


@compiled
def _save_run(day: Day, start: int) -> None:
    index = start
    while True:
        berth = day.berths[index]
        _copy_door(berth.door, berth.saved_door)
        copy_queue(day.calls[berth.call].own, berth.saved_own)
        copy_queue(day.pools[berth.pool], berth.saved_pool)
        index = berth.partner
        if index == start:
            return


@compiled
def _undo_run(day: Day, start: int) -> None:
    index = start
    while True:
        berth = day.berths[index]
        berth.event_s = math.inf
        _copy_door(berth.saved_door, berth.door)
        copy_queue(berth.saved_own, day.calls[berth.call].own)
        copy_queue(berth.saved_pool, day.pools[berth.pool])
        index = berth.partner
        if index == start:
            return


@compiled
def _copy_door(source: Record, target: Record) -> None:
    target.ready_s, target.starts_s, target.wait_s = source.ready_s, source.starts_s, source.wait_s
    target.boardings, target.denied = source.boardings, source.denied
    target.denied_wait_s = source.denied_wait_s
