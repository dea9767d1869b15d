"""What a policy is told when buses reach a control point."""

import dataclasses

import numpy as np

from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day
from busgym.engine.state import COUNT, REAL, Record, record_type


@dataclasses.dataclass(frozen=True, slots=True)
class Decisions:
    """A batch of buses that wait for their hold. Every array has a row per bus.

    Attributes:
        time_s: When the bus reached the control point.
        slot_s: Its timetable time there.
        headway_s: Its line's scheduled headway.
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

    def __len__(self) -> int:
        return len(self.time_s)


DECISION = record_type(
    time_s=REAL,
    slot_s=REAL,
    headway_s=REAL,
    lane_headway_s=REAL,
    previous_release_s=REAL,
    previous_arrival_s=REAL,
    beta=REAL,
    line=COUNT,
    point=COUNT,
)


@compiled
def describe_decision(day: Day, decision: Record, forecasts_s: np.ndarray) -> None:
    corridor, lane = day.corridor, holding.deciding_lane(day)
    decision.line, decision.point = day.buses[corridor.deciding_bus].line, corridor.deciding_point
    line = day.lines[decision.line]
    decision.time_s, decision.slot_s = corridor.now_s, holding.slot_s(day, lane)
    decision.headway_s, decision.beta = line.headway_s, lane.door_share
    decision.lane_headway_s = lane.group_headway_s if corridor.has_group_lanes else line.headway_s
    decision.previous_release_s = holding.previous_release_s(day, lane)
    decision.previous_arrival_s = lane.last_arrival_s
    for column in range(len(forecasts_s)):
        forecasts_s[column] = holding.forecast_s(day, line, lane, column + 1)
