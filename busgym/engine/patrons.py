"""Queues of patrons. A queue stores only its first patron, and draws the next on demand."""

import math

import numpy as np

from busgym.engine import streams
from busgym.engine.compiler.decorators import Kernel, compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely, signed
from busgym.engine.day import Day, cell, open_day
from busgym.engine.patron_delay import pooled_headway_s
from busgym.engine.state import Record
from busgym.engine.streams import Stream


@compiled_apart
def start_queues(day: Day) -> None:
    stops = len(day.stops)
    for index in range(len(day.calls)):
        call, key = day.calls[index], day.corridor.key
        row, stop = divmod(index, stops)
        stream = streams.new_stream(key, streams.OWN_PATRONS, row, stop)
        _start_queue(day, call.own, stream)
        if index < len(day.pools):
            stream = streams.new_stream(key, streams.POOLED_PATRONS, row, stop)
            _start_queue(day, day.pools[index], stream)


@compiled
def _start_queue(day: Day, queue: Record, stream: Stream) -> None:
    head = queue.head
    share, stream = streams.uniform(stream)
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
    corridor, numbers = day.corridor, day.numbers
    rush_gap_s = numbers[corridor.rush_gaps + queue.number]
    for period in range(_period_at(corridor, numbers, from_s), corridor.periods):
        gap_s, end_s = rush_gap_s * numbers[corridor.periods + period], numbers[period]
        if from_s + gaps * gap_s < end_s:
            queue.head.gap_s, queue.head.period_end_s = gap_s, end_s
            return from_s + gaps * gap_s
        from_s, gaps = end_s, gaps - (end_s - from_s) / gap_s
    return math.inf


@compiled
def _period_at(corridor: Record, numbers: np.ndarray, time_s: float) -> int:
    """The first period that ends after this time, by bisection."""
    first, last = 0, corridor.periods - 1
    while first < last:
        middle = (first + last) >> 1
        first, last = (first, middle) if numbers[middle] > time_s else (middle + 1, last)
    return first


@compiled
def copy_head(source: Record, target: Record) -> None:
    target.arrival_s, target.second_s = source.arrival_s, source.second_s
    target.stream = source.stream
    target.gap_s, target.period_end_s = source.gap_s, source.period_end_s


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
    """Count the patrons who have come to each queue by each of its rising times.

    The day must not have started. Both tables are by queue, then time.
    """
    day = open_day(memory, layout[0], numbers)
    start_queues(day)
    for index in range(len(times_s)):
        queue, count = queue_at(day, index), 0
        for moment in range(times_s.shape[1]):
            while queue.head.arrival_s <= times_s[index, moment]:
                take_patron(day, queue)
                count += 1
            arrivals[index, moment] = count
