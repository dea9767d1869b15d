"""The running totals behind rewards and measures."""

import math

from busgym.engine.compiling import compiled
from busgym.engine.day import Day
from busgym.engine.records import Record


@compiled
def start_delay(corridor: Record, weight: float, now_s: float) -> None:
    corridor.delay_rate += weight
    corridor.delay_s -= weight * now_s


@compiled
def end_delay(corridor: Record, weight: float, now_s: float) -> None:
    corridor.delay_rate -= weight
    corridor.delay_s += weight * now_s


@compiled
def delay_so_far_s(day: Day) -> float:
    """Cumulative delay up to now, waits still going on included. Also counts each stop's queue."""
    now_s = day.corridor.now_s
    delay_s = day.corridor.delay_s + day.corridor.delay_rate * now_s
    for index in range(len(day.stops)):
        stop = day.stops[index]
        queued, bus = 0, day.buses[day.buses[stop.inbound].behind]
        while bus.due_s < now_s:
            delay_s += bus.is_rush * stop.delay_weight * (now_s - bus.due_s)
            queued, bus = queued + 1, day.buses[bus.behind]
        stop.queued = queued
    return delay_s


@compiled
def count_gap(gaps: Record, headway_s: float, now_s: float) -> float:
    """Note a rush bus going by. Returns its gap's squared error, in headways squared."""
    error = 0.0 if math.isinf(gaps.last_s) else (now_s - gaps.last_s) / headway_s - 1
    gaps.last_s = now_s
    gaps.errors += error
    gaps.squared_errors += error * error
    return error * error
