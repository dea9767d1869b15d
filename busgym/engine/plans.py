"""The table of what is planned for each line at each stop."""

import numpy as np

from busgym.engine import state
from busgym.scenario import Scenario, demand, service
from busgym.scenario.timetable import PlannedTimes


def make_plans(scenario: Scenario, times: PlannedTimes, is_served: np.ndarray) -> np.ndarray:
    plans = np.zeros(is_served.shape, state.PLAN)
    headways_s = service.headways_s(scenario)
    plans["link_s"], plans["layover_s"] = times.link_s, times.layover_s
    plans["leave_s"] = times.onward_s(0 * headways_s) - times.layover_s
    plans["reach_s"] = plans["leave_s"] - times.standing_s
    plans["leave_share"] = times.door_share.cumsum(axis=1)
    plans["reach_share"] = plans["leave_share"] - times.door_share
    plans["timetable_s"] = times.onward_s(headways_s) + times.slack_s.cumsum(axis=1)
    timepoints = np.where(times.is_timepoint, np.arange(len(scenario.stops)), -1)
    plans["timepoint"] = np.maximum.accumulate(timepoints, axis=1)
    loads_per_s = demand.mean_loads_per_s(scenario)
    plans["load_per_s"], plans["leaving_load_per_s"] = loads_per_s[:, :-1], loads_per_s[:, 1:]
    _weigh_waits(scenario, plans, is_served / headways_s[:, None])
    return plans


def _weigh_waits(scenario: Scenario, plans: np.ndarray, buses_per_s: np.ndarray) -> None:
    """Folded alighters queue like the rest, but only those who really board count as waiting."""
    groups = np.array(service.groups(scenario))
    in_group = (groups[:, None] == groups).astype(float)
    boardings, flows = demand.rush_counts_per_s(scenario)[0], demand.flows_per_s(scenario)
    weight = scenario.wait_weight
    plans["own_weight"] = weight * _share(boardings, flows)
    plans["pool_weight"] = weight * _share(in_group @ boardings, in_group @ flows)
    is_shared = in_group @ (buses_per_s > 0) > 1
    np.divide(1.0, in_group @ buses_per_s, out=plans["joint_headway_s"], where=is_shared)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """1 where there is no whole, and so no part."""
    is_empty = whole == 0
    return (part + is_empty) / (whole + is_empty)
