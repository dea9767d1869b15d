"""What a policy is told when buses reach a control point."""

import dataclasses
import math
import operator
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from busgym.control.view import View
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import signed
from busgym.engine.forecasts import forecast_s
from busgym.engine.state import (
    AT_POINT,
    COUNT,
    REAL,
    Day,
    Record,
    bus_of,
    cell,
    plan_of,
    record_type,
)
from busgym.engine.stops import boarded_so_far

_NOT_GIVEN: Any = None


@dataclasses.dataclass(frozen=True, slots=True)
class Decisions:
    """A batch of buses that wait for their orders. Every array has a row per bus.

    Attributes:
        time_s: When the bus reached the control point.
        slot_s: Its timetable time there.
        headway_s: Its own scheduled headway: the gap between its slot and the slot before.
        lane_headway_s: The same, or its group's joint headway if lanes are by group.
        previous_release_s: When the bus ahead in its lane leaves, which may be in the future.
            Minus infinity for a lane's first bus.
        previous_arrival_s: When its line's last bus reached the point, or minus infinity.
        beta: Dwell added at the point's stop per second of headway.
        line: Index of its line in the scenario.
        point: Index of the control point, upstream first.
        forecasts_s: When its line's next `horizon` buses are expected at the point, a column
            each. Infinite where there is no such bus.
        observation: The environment's observation, or None if the policy asks for none.
        mean_headway_s: Its line's headway, which differs from its own only on a `timetable_s`.
        midpoint_s: Halfway between the release of the bus ahead and the forecast of the one
            behind, or `time_s` if either is missing.
        partner_s: When the next bus of another held line of its group is expected. Infinite if
            none is left, and NaN if there is no such line.
        trip: Which of its line's trips it is, from 0.
        vehicle: Which of its line's vehicles it is, from 1.
        view: The present state, as far as the policy's own `view` asks for it; else None.
        load: Riders on board. With folded alighting, the line's mean riders there.
        demand_ahead_per_s: The line's boardings per second in the rush, summed over the stops
            ahead, without `demand_profile`. Its common-line patrons count, and folded alighters do
            not.
        wait_weight: How many seconds of riding are as bad as one second of waiting.
        drive_s: The mean link times up to the next control point or the trip's end, without
            signals.
        min_speed: The least speed that it can be ordered to drive at.
        max_speed: The greatest.
        partner_slot_s: `partner_s` as the timetable has it, whatever the forecast.
    """

    time_s: np.ndarray
    slot_s: np.ndarray
    headway_s: np.ndarray
    lane_headway_s: np.ndarray
    previous_release_s: np.ndarray
    previous_arrival_s: np.ndarray
    beta: np.ndarray
    line: np.ndarray
    point: np.ndarray
    forecasts_s: np.ndarray
    observation: np.ndarray | None
    mean_headway_s: np.ndarray = _NOT_GIVEN
    midpoint_s: np.ndarray = _NOT_GIVEN
    partner_s: np.ndarray = _NOT_GIVEN
    trip: np.ndarray = _NOT_GIVEN
    vehicle: np.ndarray = _NOT_GIVEN
    view: View | None = None
    load: np.ndarray = _NOT_GIVEN
    demand_ahead_per_s: np.ndarray = _NOT_GIVEN
    wait_weight: np.ndarray = _NOT_GIVEN
    drive_s: np.ndarray = _NOT_GIVEN
    min_speed: np.ndarray = _NOT_GIVEN
    max_speed: np.ndarray = _NOT_GIVEN
    partner_slot_s: np.ndarray = _NOT_GIVEN

    def __post_init__(self) -> None:
        if self.mean_headway_s is _NOT_GIVEN:  # made by hand, with one headway only
            object.__setattr__(self, "mean_headway_s", self.headway_s)
        if self.partner_slot_s is _NOT_GIVEN:
            object.__setattr__(self, "partner_slot_s", self.partner_s)

    def __len__(self) -> int:
        return len(self.time_s)


_COUNTS = ["line", "point", "trip", "vehicle"]
_OTHERS = [*_COUNTS, "forecasts_s", "observation", "view"]
_REALS = [field.name for field in dataclasses.fields(Decisions) if field.name not in _OTHERS]
DECISION = record_type(**dict.fromkeys(_REALS, REAL), **dict.fromkeys(_COUNTS, COUNT))
"""The fields of `Decisions` that are one number for each bus, as the kernel writes them."""
in_field_order = operator.itemgetter(
    *((_REALS + _OTHERS).index(field.name) for field in dataclasses.fields(Decisions))
)
"""Sorts the reals, the counts and the rest for `Decisions`, which is slower to make by keyword."""


def decision_tables(decisions: np.ndarray) -> list[np.ndarray]:
    """The same memory as two tables, which are quick to copy: a row for each real and count."""
    return [
        structured_to_unstructured(decisions[names], copy=False).T for names in (_REALS, _COUNTS)
    ]


@compiled
def describe_decision(day: Day, decision: Record, forecasts_s: np.ndarray) -> None:
    corridor, bus, lane = day.corridor, holding.deciding_bus(day), holding.deciding_lane(day)
    decision.line, decision.point = bus.line, corridor.deciding_point
    decision.trip, decision.vehicle = bus.trip, bus.vehicle
    decision.time_s, decision.slot_s = corridor.now_s, holding.slot_s(day, lane)
    decision.previous_release_s = holding.previous_release_s(day, lane)
    decision.previous_arrival_s, decision.beta = lane.last_arrival_s, lane.door_share
    decision.mean_headway_s = day.lines[bus.line].headway_s
    decision.headway_s = decision.lane_headway_s = bus_of(day, lane.next_slot).headway_s
    decision.load = _load(day, bus, decision.headway_s)
    decision.demand_ahead_per_s, decision.wait_weight = lane.demand_ahead_per_s, lane.wait_weight
    decision.drive_s = lane.drive_s
    decision.min_speed, decision.max_speed = corridor.min_speed, corridor.max_speed
    decision.partner_s, decision.partner_slot_s = _partner_times_s(day)
    next_s = forecast_s(day, signed(bus.line), 1)
    if corridor.has_group_lanes:
        own_share = decision.headway_s / decision.mean_headway_s
        decision.lane_headway_s = lane.group_headway_s * own_share
        next_s = decision.partner_s if decision.partner_s < next_s else next_s
    has_both = decision.previous_release_s > -math.inf and next_s < math.inf
    decision.midpoint_s = (decision.previous_release_s + next_s) / 2 if has_both else corridor.now_s
    for column in range(len(forecasts_s)):
        forecasts_s[column] = forecast_s(day, signed(bus.line), column + 1)


@compiled
def _load(day: Day, bus: Record, headway_s: float) -> float:
    if day.corridor.has_riders:
        if bus.stage != AT_POINT:
            return float(bus.load)
        return float(bus.load + boarded_so_far(day, day.stops[bus.stop], day.corridor.deciding_bus))
    plan, point = plan_of(day, bus.line, bus.stop), day.points[day.corridor.deciding_point]
    return (plan.load_per_s if point.place < 0 else plan.leaving_load_per_s) * headway_s


@compiled
def _partner_times_s(day: Day) -> tuple[float, float]:
    """When the next bus of the group's other lines is expected, and when it is due."""
    first_lane = signed(cell(day.corridor.deciding_point, len(day.lines), 0))
    index, next_s, due_s = holding.deciding_lane(day).partner, math.nan, math.nan
    while index != first_lane + holding.deciding_bus(day).line:
        expected_s = forecast_s(day, index - first_lane, 0)
        slot_s = holding.slot_s(day, day.lanes[index]) if expected_s < math.inf else math.inf
        index, next_s = day.lanes[index].partner, (next_s if next_s < expected_s else expected_s)
        due_s = due_s if due_s < slot_s else slot_s
    return next_s, due_s
