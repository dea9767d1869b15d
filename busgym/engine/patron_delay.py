"""The time that patrons lose against a perfectly regular service, summed by line as it accrues."""

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day, plan_of
from busgym.engine.state import Record

_TICKS_PER_S = 2.0**26


@compiled
def charge(day: Day, bus: Record, lost_s: float) -> None:
    """Whole ticks add exactly, so the total is the same in whichever order the stops catch up."""
    day.lines[bus.line].patron_delay_s += np.rint(lost_s * _TICKS_PER_S) * (1 / _TICKS_PER_S)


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
    charge(day, bus, load * (start_s - bus.start_s))
    bus.start_s = start_s


@compiled
def count_waits(day: Day, berth: Record) -> None:
    """Charge those who have boarded a rush bus what they waited beyond half a headway."""
    bus, plan, door = day.buses[berth.bus], day.plans[berth.call], berth.door
    own_s = door.wait_s - door.pooled_wait_s - (door.boardings - door.pooled) * bus.headway_s / 2
    pooled_s = door.pooled_wait_s - door.pooled * pooled_headway_s(plan, bus) / 2
    charge(day, bus, plan.own_weight * own_s + plan.pool_weight * pooled_s)


@compiled
def pooled_headway_s(plan: Record, bus: Record) -> float:
    return plan.joint_headway_s if plan.joint_headway_s > 0 else bus.headway_s


@compiled
def patron_delay_so_far_s(day: Day) -> float:
    total_s = 0.0
    for line in range(len(day.lines)):
        total_s += day.lines[line].patron_delay_s
    return total_s * day.corridor.patron_weight
