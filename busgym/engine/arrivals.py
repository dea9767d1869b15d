"""Buses reaching the corridor."""

from typing import Any

import numpy as np

from busgym.engine import lineups, riders, streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.day import Day, bus_of
from busgym.engine.distributions import draw
from busgym.engine.links import head_for
from busgym.engine.state import Record
from busgym.engine.streams import Stream


@compiled_apart
def draw_arrivals(day: Day) -> None:
    """Fix every bus's arrival, and its stream of link times."""
    key = day.corridor.key
    for number in range(len(day.lines)):
        line = day.lines[number]
        if line.first_slot == line.end_slot:
            continue
        stream = streams.new_stream(key, streams.ARRIVALS, number, 0)
        if line.is_poisson:
            _draw_poisson(day, line, stream)
        else:
            _draw_about_slots(day, line, stream)
        for count, slot in enumerate(range(line.first_slot, line.end_slot)):
            _bus(day, slot).stream = streams.new_stream(key, streams.LINKS, number, count)
        _announce_next(day, line)


@compiled
def _bus(day: Day, slot: Any) -> Record:
    return day.buses[bus_of(day, slot)]


@compiled
def _draw_about_slots(day: Day, line: Record, stream: Stream) -> None:
    """One draw per slot, sorted as it goes: the k-th to arrive takes the k-th slot."""
    for slot in range(np.int64(line.first_slot), np.int64(line.end_slot)):
        since_s, stream = draw(line.arrival, day.numbers, stream)
        entry_s, place = max(0.0, _bus(day, slot).slot_s + (since_s - line.headway_s)), slot
        while place > line.first_slot and _bus(day, place - 1).entry_s > entry_s:
            _bus(day, place).entry_s = _bus(day, place - 1).entry_s
            place -= 1
        _bus(day, place).entry_s = entry_s


@compiled
def _draw_poisson(day: Day, line: Record, stream: Stream) -> None:
    """A Poisson process over the timetable's span, given that it has one bus per slot."""
    total, first, end = 0.0, np.int64(line.first_slot), np.int64(line.end_slot)
    for slot in range(first, end):
        gap, stream = streams.exponential(stream)
        total += gap
        _bus(day, slot).entry_s = total
    total += streams.exponential(stream)[0]
    start_s = max(0.0, _bus(day, first).slot_s - line.headway_s / 2)
    span_s = _bus(day, end - 1).slot_s + line.headway_s / 2 - start_s
    for slot in range(first, end):
        _bus(day, slot).entry_s = start_s + span_s * _bus(day, slot).entry_s / total


@compiled
def _announce_next(day: Day, line: Record) -> None:
    if line.next_slot < line.end_slot:
        index = bus_of(day, line.next_slot)
        lineups.join_by_line(day.buses, day.corridor.upcoming, index, day.buses[index].entry_s)


@compiled
def enter_corridor(day: Day, now_s: float) -> None:
    """The next bus reaches the entry's control point, or else its first stop."""
    index = lineups.take_first(day.buses, day.corridor.upcoming)
    line = day.lines[day.buses[index].line]
    if day.corridor.has_riders:
        riders.load_initial_riders(day, index, line.next_slot - line.first_slot)
    line.next_slot += 1
    _announce_next(day, line)
    if line.entry_point >= 0:
        lineups.join(day.buses, day.points[line.entry_point].reaching, index, now_s)
    else:
        head_for(day, index, line.first_stop, now_s, False)
