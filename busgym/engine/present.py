"""Bringing a copy of a day to the present moment. It cannot be played on afterwards.

The engine runs ahead in some things, and counts others only once they end.
"""

import numpy as np

from busgym.engine import boarding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day, cell
from busgym.engine.patrons import meet_first_bus, queue_at, take_patron
from busgym.engine.state import NOBODY, Record


@compiled
def settle(day: Day) -> None:
    """Count the delays and holds going on, and board nobody whose turn is still to come."""
    for index in range(len(day.pools)):
        if day.pools[index].open_berth != NOBODY:
            _board_until_now(day, day.stops[index % len(day.stops)], day.pools[index].open_berth)
    for index in range(len(day.stops)):
        _settle_queue(day, day.stops[index])
        _settle_berths(day, day.stops[index])
    for index in range(len(day.points)):
        held = day.buses[day.points[index].held].behind
        while held != day.points[index].held:
            bus = day.buses[held]
            day.lines[bus.line].holding_s -= bus.due_s - day.corridor.now_s
            held = bus.behind


@compiled
def _board_until_now(day: Day, stop: Record, index: int) -> None:
    boarding.undo_run(day, index)
    while not boarding.has_turn(day, index) or (
        day.berths[index].door.ready_s <= day.corridor.now_s
        and boarding.serve_one(day, stop, day.berths[index])
    ):
        index = day.berths[index].partner


@compiled
def _settle_queue(day: Day, stop: Record) -> None:
    bus = day.buses[day.buses[stop.inbound].behind]
    while bus.due_s <= day.corridor.now_s:
        call = day.calls[cell(bus.line, len(day.stops), stop.index)]
        call.delay_s += bus.is_rush * (day.corridor.now_s - bus.due_s)
        bus.reached_s = bus.due_s
        if call.is_unvisited:
            meet_first_bus(day, bus)
        bus = day.buses[bus.behind]


@compiled
def _settle_berths(day: Day, stop: Record) -> None:
    for index in range(stop.berths):
        berth = day.berths[stop.first_berth + index]
        if stop.blocked & berth.bit:
            day.calls[berth.call].delay_s += berth.is_rush * (day.corridor.now_s - berth.close_s)
        elif stop.taken & berth.bit and not berth.is_pulling_out:
            day.buses[berth.bus].load += berth.door.boardings + _still_to_alight(day, stop, berth)


@compiled
def _still_to_alight(day: Day, stop: Record, berth: Record) -> int:
    left_s = berth.alighted_s - day.corridor.now_s
    if stop.alighting_s == 0:
        return berth.alightings * (left_s > 0)
    return min(max(int(left_s / stop.alighting_s), 0), berth.alightings)


@compiled
def count_waiting(day: Day, first_headways_s: np.ndarray, waiting: np.ndarray) -> None:
    """By queue. Before its first bus, one may keep only those of its last headway."""
    now_s = day.corridor.now_s
    for index in range(len(day.calls) + len(day.pools)):
        queue, since_s = queue_at(day, index), -np.inf
        if len(first_headways_s) and day.pasts[index].gone_until_s == np.inf:
            since_s = now_s - first_headways_s[index]
        while queue.head.arrival_s <= now_s:
            waiting[index] += take_patron(day, queue) > since_s
