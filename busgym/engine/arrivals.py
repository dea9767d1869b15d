"""Buses reaching the corridor."""

import numpy as np

from busgym.engine import lineups, riders, streams
from busgym.engine.compiling import compiled, compiled_apart
from busgym.engine.day import Day
from busgym.engine.distributions import draw
from busgym.engine.links import head_for
from busgym.engine.records import Record, as_index
from busgym.engine.streams import Stream


@compiled_apart
def draw_arrivals(day: Day) -> None:
    """Fix every bus's arrival, and its stream of link times."""
    key = day.corridor.key
    for number in range(len(day.lines)):
        line = day.lines[number]
        buses = day.buses[line.first_bus : line.end_bus]
        if len(buses) == 0:
            continue
        stream = streams.new_stream(key, streams.ARRIVALS, number, 0)
        if line.is_poisson:
            _draw_poisson(line, buses, stream)
        else:
            _draw_about_slots(line, buses, day.numbers, stream)
        for index in range(len(buses)):
            buses[index].stream = streams.new_stream(key, streams.LINKS, number, index)
        lineups.join_by_line(day.buses, day.corridor.upcoming, line.first_bus, buses[0].entry_s)


@compiled
def _draw_about_slots(line: Record, buses: np.ndarray, numbers: np.ndarray, stream: Stream) -> None:
    """One draw per slot, sorted as it goes: the k-th to arrive takes the k-th slot."""
    for index in range(len(buses)):
        since_s, stream = draw(line.arrival, numbers, stream)
        entry_s = max(0.0, buses[index].slot_s + (since_s - line.headway_s))
        place = index
        while place > 0 and buses[place - 1].entry_s > entry_s:
            buses[place].entry_s = buses[place - 1].entry_s
            place -= 1
        buses[place].entry_s = entry_s


@compiled
def _draw_poisson(line: Record, buses: np.ndarray, stream: Stream) -> None:
    """A Poisson process over the timetable's span, given that it has one bus per slot."""
    total = 0.0
    for index in range(len(buses)):
        gap, stream = streams.exponential(stream)
        total += gap
        buses[index].entry_s = total
    total += streams.exponential(stream)[0]
    start_s = max(0.0, buses[0].slot_s - line.headway_s / 2)
    span_s = buses[len(buses) - 1].slot_s + line.headway_s / 2 - start_s
    for index in range(len(buses)):
        buses[index].entry_s = start_s + span_s * buses[index].entry_s / total


@compiled
def enter_corridor(day: Day, now_s: float) -> None:
    """The next bus reaches the entry's control point, or else its first stop."""
    index = lineups.take_first(day.buses, day.corridor.upcoming)
    line, follower = day.lines[day.buses[index].line], as_index(index + 1)
    if follower < line.end_bus:
        lineups.join_by_line(
            day.buses, day.corridor.upcoming, follower, day.buses[follower].entry_s
        )
    if day.corridor.has_riders:
        riders.load_initial_riders(day, index)
    if line.entry_point >= 0:
        lineups.join(day.buses, day.points[line.entry_point].reaching, index, now_s)
    else:
        head_for(day, index, line.first_stop, now_s)
