"""Queues of patrons. A queue stores only its first patron, and draws the next on demand."""

import math

import numpy as np

from busgym.engine import streams
from busgym.engine.compiling import Kernel, compiled, compiled_apart
from busgym.engine.day import Day, open_day
from busgym.engine.records import Record
from busgym.engine.streams import Stream


@compiled_apart
def start_queues(day: Day) -> None:
    stops = len(day.stops)
    for index in range(len(day.calls)):
        call, key = day.calls[index], day.corridor.key
        row, stop = divmod(index, stops)
        call.destination_stream = streams.new_stream(key, streams.DESTINATIONS, row, stop)
        stream = streams.new_stream(key, streams.OWN_PATRONS, row, stop)
        _start_queue(day.corridor, day.numbers, call.own, stream)
        if index < len(day.pools):
            stream = streams.new_stream(key, streams.POOLED_PATRONS, row, stop)
            _start_queue(day.corridor, day.numbers, day.pools[index], stream)


@compiled
def _start_queue(corridor: Record, numbers: np.ndarray, queue: Record, stream: Stream) -> None:
    share, queue.stream = streams.uniform(stream)
    gaps = share if corridor.has_even_patrons else -math.log1p(-share)
    queue.next_s = _across_periods(corridor, numbers, queue, 0.0, gaps)


@compiled
def take_patron(corridor: Record, numbers: np.ndarray, queue: Record) -> float:
    """Remove the first patron, and return when they arrived."""
    arrived_s, gaps = queue.next_s, 1.0
    if not corridor.has_even_patrons:
        gaps, queue.stream = streams.exponential(queue.stream)
    next_s = arrived_s + gaps * queue.gap_s
    if next_s >= queue.period_end_s:
        next_s = _across_periods(corridor, numbers, queue, arrived_s, gaps)
    queue.next_s = next_s
    return arrived_s


@compiled_apart
def _across_periods(
    corridor: Record, numbers: np.ndarray, queue: Record, from_s: float, gaps: float
) -> float:
    """The time by which `gaps` more patrons are expected, as the rate changes on the way."""
    for period in range(queue.period, corridor.periods):
        rate, end_s = queue.rush_rate * numbers[corridor.periods + period], numbers[period]
        if rate > 0:
            if gaps < rate * (end_s - from_s):
                queue.period, queue.period_end_s, queue.gap_s = period, end_s, 1 / rate
                return from_s + gaps / rate
            gaps -= rate * (end_s - from_s)
        from_s = end_s
    return math.inf


@compiled
def copy_queue(source: Record, target: Record) -> None:
    """Copy what `take_patron` changes."""
    target.next_s, target.stream, target.gap_s = source.next_s, source.stream, source.gap_s
    target.period_end_s, target.period = source.period_end_s, source.period


@compiled
def queue_at(day: Day, index: int) -> Record:
    """All queues under one numbering: the lines' own, then the pooled."""
    return day.calls[index].own if index < len(day.calls) else day.pools[index - len(day.calls)]


@Kernel
def count_arrivals(
    memory: np.ndarray,
    layout: np.ndarray,
    numbers: np.ndarray,
    times_s: np.ndarray,
    arrivals: np.ndarray,
) -> None:
    """Count, by time and stop, the patrons who have arrived on a day that has not started."""
    day = open_day(memory, layout[0], numbers)
    start_queues(day)
    for index in range(len(day.calls) + len(day.pools)):
        queue, count = queue_at(day, index), 0
        for moment in range(len(times_s)):
            while queue.next_s <= times_s[moment]:
                take_patron(day.corridor, numbers, queue)
                count += 1
            arrivals[moment, index % len(day.stops)] += count
