"""The running totals behind rewards and measures: buses' delay, their gaps, and patrons' delay.

Patrons' delay is the time that they lose against a perfectly regular service. It is summed by line
as it accrues.
"""

import numpy as np

from busgym.engine import accounts
from busgym.engine.compiler.decorators import compiled
from busgym.engine.state import Day, Record, plan_of

_TICKS_PER_S = 2.0**26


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


@compiled
def _in_ticks(time_s: float) -> float:
    """Whole ticks add exactly, so a total is the same in whichever order the stops catch up."""
    return np.rint(time_s * _TICKS_PER_S) * (1 / _TICKS_PER_S)


@compiled
def count_patron_delay(day: Day, bus: Record, lost_s: float) -> None:
    day.lines[bus.line].patron_delay_s += _in_ticks(lost_s)
    accounts.book(day, bus, accounts.PATRON_DELAY, _in_ticks(lost_s))


@compiled
def count_excess_wait(day: Day, bus: Record, plan: Record, own_s: float, pooled_s: float) -> None:
    """Of those in the line's own queue and in the pooled one, as far as they really board."""
    weight, own, pool = day.corridor.wait_weight, plan.own_share, plan.pool_share
    day.lines[bus.line].excess_wait_s += _in_ticks(own * own_s + pool * pooled_s)
    count_patron_delay(day, bus, weight * own * own_s + weight * pool * pooled_s)


@compiled
def count_drive(day: Day, bus: Record, drive: Record) -> None:
    """Charge for a link only once it is driven, since a fork may draw it anew until then."""
    slowing_s = _in_ticks(drive.slowing_s)
    day.lines[bus.line].slowing_s += slowing_s
    day.corridor.delay_s += day.corridor.holding_weight * slowing_s
    day.corridor.cross_delay_s += _in_ticks(drive.cross_delay_s)
    accounts.book(day, bus, accounts.DELAY, day.corridor.holding_weight * slowing_s)
    accounts.book(day, bus, accounts.CROSS_DELAY, _in_ticks(drive.cross_delay_s))
    drive.slowing_s = drive.cross_delay_s = 0.0


@compiled
def count_leg(day: Day, bus: Record, berth: Record, alighting_s: float) -> None:
    """Charge a rush bus's riders the time that it has lost since it reached the stop before."""
    plan, reached_s = day.plans[berth.call], alighting_s if day.corridor.has_riders else bus.due_s
    planned_s = plan.reach_s + plan.reach_share * bus.headway_s
    _count_riders(day, bus, plan.load_per_s, reached_s - planned_s)


@compiled
def count_last_leg(day: Day, bus: Record, left_s: float) -> None:
    plan = plan_of(day, bus.line, bus.stop)
    planned_s = plan.leave_s + plan.leave_share * bus.headway_s
    _count_riders(day, bus, plan.leaving_load_per_s, left_s - planned_s)


@compiled
def _count_riders(day: Day, bus: Record, mean_load_per_s: float, start_s: float) -> None:
    load = bus.load if day.corridor.has_riders else mean_load_per_s * bus.headway_s
    count_patron_delay(day, bus, load * (start_s - bus.start_s))
    bus.start_s = start_s


@compiled
def count_waits(day: Day, berth: Record) -> None:
    """Charge those who have boarded a rush bus what they waited beyond half a headway."""
    bus, plan, door = day.buses[berth.bus], day.plans[berth.call], berth.door
    own_s = door.wait_s - door.pooled_wait_s - (door.boardings - door.pooled) * bus.headway_s / 2
    pooled_s = door.pooled_wait_s - door.pooled * pooled_headway_s(plan, bus) / 2
    count_excess_wait(day, bus, plan, own_s, pooled_s)


@compiled
def pooled_headway_s(plan: Record, bus: Record) -> float:
    return plan.joint_headway_s if plan.joint_headway_s > 0 else bus.headway_s


@compiled
def patron_delay_so_far_s(day: Day) -> float:
    total_s = 0.0
    for line in range(len(day.lines)):
        total_s += day.lines[line].patron_delay_s
    return total_s * day.corridor.patron_weight
