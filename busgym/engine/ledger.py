"""The running totals behind rewards and measures."""

from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day
from busgym.engine.state import Record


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
        _count_queue(day, stop, now_s)
        delay_s += stop.delay_weight * (stop.queue.rush_buses * now_s - stop.queue.arrivals_s)
    return delay_s


@compiled
def _count_queue(day: Day, stop: Record, now_s: float) -> None:
    """Reaching a stop is no event, so buses join the count of its queue only when it is read."""
    queue = stop.queue
    index = day.buses[queue.last if queue.buses else stop.inbound].behind
    while day.buses[index].due_s < now_s:
        bus = day.buses[index]
        queue.last = index
        queue.buses += 1
        queue.rush_buses += bus.is_rush
        queue.arrivals_s += bus.is_rush * bus.due_s
        index = bus.behind


@compiled
def leave_queue(queue: Record, bus: Record) -> None:
    """Take the stop's first inbound bus out of the count, if it is in it."""
    was_counted = queue.buses > 0
    queue.buses -= was_counted
    queue.rush_buses -= was_counted & bus.is_rush
    queue.arrivals_s -= (was_counted & bus.is_rush) * bus.due_s


@compiled
def count_gap(gaps: Record, per_headway: float, now_s: float) -> float:
    """Note a rush bus going by. Returns its gap's squared error, in headways squared."""
    error = 0.0 if gaps.last_s < 0 else (now_s - gaps.last_s) * per_headway - 1
    gaps.last_s = now_s
    gaps.errors += error
    gaps.squared_errors += error * error
    return error * error
