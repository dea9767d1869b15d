"""What follows from a scenario's keys for its patrons: flows, loads and destinations."""

import numpy as np

from busgym.scenario import service
from busgym.scenario.keys import Line, ScenarioKeys
from busgym.scenario.service import remembered

HOUR_S = 3600.0


@remembered
def boarding_s(scenario: ScenarioKeys) -> np.ndarray:
    """Time per boarding patron at each stop."""
    own = [stop.boarding_s for stop in scenario.stops]
    return np.array([scenario.boarding_s if time is None else time for time in own], float)


@remembered
def alighting_s(scenario: ScenarioKeys) -> np.ndarray:
    """Time per alighting patron at each stop."""
    own = [stop.alighting_s for stop in scenario.stops]
    return np.array([scenario.alighting_s if time is None else time for time in own], float)


@remembered
def _all_counts_per_h(scenario: ScenarioKeys) -> np.ndarray:
    """By line, its boardings and then its alightings at every stop, before scaling."""
    boardings: list[float] = []
    alightings: list[float] = []
    for line in scenario.lines:
        if line.od_per_h is not None:
            trips = np.array(line.od_per_h)
            boardings.extend(trips.sum(axis=1))
            alightings.extend(trips.sum(axis=0)[: len(trips)])
        elif line.boardings_per_h is not None:
            boardings += line.boardings_per_h
            alightings += line.alightings_per_h or [0.0] * len(line.boardings_per_h)
    is_served = service.is_served(scenario)
    counts = np.zeros((len(scenario.lines), 2, len(scenario.stops)))
    counts[:, 0][is_served], counts[:, 1][is_served] = boardings, alightings
    return counts


def counts_per_h(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """The line's boardings and then its alightings at every stop, before scaling."""
    return _all_counts_per_h(scenario)[[each.name for each in scenario.lines].index(line.name)]


@remembered
def rush_counts_per_s(scenario: ScenarioKeys) -> tuple[np.ndarray, np.ndarray]:
    """Scaled boardings and alightings, by line and stop."""
    counts = _all_counts_per_h(scenario) * (scenario.demand_scale / HOUR_S)
    return counts[:, 0], counts[:, 1]


@remembered
def flows_per_s(scenario: ScenarioKeys) -> np.ndarray:
    """Patrons who queue in the rush, by line and stop, folded alighters included."""
    boardings, alightings = rush_counts_per_s(scenario)
    if scenario.alighting == "explicit":
        return boardings
    per_boarding_s = boarding_s(scenario)
    return boardings + alightings * alighting_s(scenario) / np.where(
        per_boarding_s > 0, per_boarding_s, np.inf
    )


@remembered
def queue_flows_per_s(scenario: ScenarioKeys) -> tuple[np.ndarray, np.ndarray]:
    """The flows that wait for one line (by line and stop) and for any of a group (by group)."""
    flows, groups = flows_per_s(scenario), service.groups(scenario)
    pooled = np.zeros((max(groups) + 1, flows.shape[1]))
    np.add.at(pooled, groups, scenario.common_line_share * flows)
    return (1 - scenario.common_line_share) * flows, pooled


@remembered
def door_shares(scenario: ScenarioKeys) -> np.ndarray:
    """Dwell added per second of headway, by line and stop: the rules' beta."""
    boarding = flows_per_s(scenario) * boarding_s(scenario)
    if scenario.alighting == "folded":
        return boarding
    alighting = rush_counts_per_s(scenario)[1] * alighting_s(scenario)
    return boarding + alighting if scenario.doors == "sequential" else np.fmax(boarding, alighting)


def demand_periods(scenario: ScenarioKeys) -> tuple[np.ndarray, np.ndarray]:
    """When each period of steady demand ends, and its demand against the rush rate."""
    parts = len(scenario.demand_profile)
    ends_s = [scenario.warmup_s + scenario.rush_s * part / parts for part in range(parts)]
    factors = [scenario.warmup_demand_share, *scenario.demand_profile]
    return np.array([*ends_s, np.inf]), np.array(factors, float)


@remembered
def mean_demand(scenario: ScenarioKeys) -> float:
    """Over the rush, against the rush rate."""
    return float(np.add.reduce(scenario.demand_profile)) / len(scenario.demand_profile)


def capacity(scenario: ScenarioKeys, line: Line) -> int | None:
    return line.capacity or scenario.capacity


def least_initial_load(scenario: ScenarioKeys, line: Line) -> float:
    """Patrons per bus who must be on board at the entry for the alighting counts to hold."""
    if line.alightings_per_h is None and line.od_per_h is None:
        return 0.0
    boardings, alightings = counts_per_h(scenario, line)
    shortfall_per_h = ((alightings - boardings).cumsum() + boardings).max()
    return max(0.0, float(shortfall_per_h)) * service.headway_s(line) / HOUR_S


def initial_load(scenario: ScenarioKeys, line: Line) -> float:
    """Mean patrons on a bus as it reaches the corridor, before scaling."""
    return least_initial_load(scenario, line) if line.initial_load is None else line.initial_load


@remembered
def initial_loads(scenario: ScenarioKeys) -> np.ndarray:
    return np.array([initial_load(scenario, line) for line in scenario.lines], float)


def expected_patrons(scenario: ScenarioKeys) -> np.ndarray:
    """By line, those who board in the rush or are on board as a rush bus begins."""
    loads = scenario.demand_scale * initial_loads(scenario)
    boarding = rush_counts_per_s(scenario)[0].sum(axis=1) * scenario.rush_s
    return mean_demand(scenario) * (boarding + loads * service.rush_buses(scenario))


def destination_shares(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """Where the line's patrons alight.

    Rows are the stops where they board, then the initial load. Columns are the stops, then
    "past the corridor". With counts, everyone on board is equally likely to alight at a stop.
    """
    stops = len(scenario.stops)
    if line.od_per_h is not None:
        shares = np.zeros((stops + 1, stops + 1))
        served = service.served_stops(scenario, line)
        trips = np.array(line.od_per_h)
        shares[np.ix_(served, [*served, stops][: trips.shape[1]])] = trips
        shares[shares.sum(axis=1) == 0, stops] = 1
        return shares / shares.sum(axis=1, keepdims=True)
    boardings, alightings = counts_per_h(scenario, line)
    load_per_h = initial_load(scenario, line) * HOUR_S / service.headway_s(line)
    loads_per_h = np.concatenate([[load_per_h], boardings - alightings]).cumsum()[:-1]
    leaving = np.ones(stops + 1)
    leaving[:stops] = np.minimum(1, alightings / np.where(loads_per_h > 0, loads_per_h, np.inf))
    boarded_at = np.array([*range(stops), -1])
    reaches = boarded_at[:, None] < np.arange(stops + 1)
    on_board = np.ones(reaches.shape)
    np.where(reaches[:, :-1], 1 - leaving[:-1], 1).cumprod(axis=1, out=on_board[:, 1:])
    return on_board * reaches * leaving


def onward_shares(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """As `destination_shares`, but a stop's row is for all on board as the bus leaves it."""
    shares = destination_shares(scenario, line)
    trips_per_h = counts_per_h(scenario, line)[0][:, None] * shares[:-1]
    through_per_h = initial_load(scenario, line) * HOUR_S / service.headway_s(line) * shares[-1]
    on_board = np.triu(trips_per_h.cumsum(axis=0) + through_per_h, 1)
    is_empty = on_board.sum(axis=1, keepdims=True) == 0
    return np.vstack([np.where(is_empty, shares[:-1], on_board), shares[-1]])


def mean_loads_per_s(scenario: ScenarioKeys) -> np.ndarray:
    """By line, its rush flow of riders as it reaches each stop, and last as it leaves the corridor.

    Without alighting counts, folded patrons are taken to spread evenly over the later stops.
    """
    boardings, alightings = _all_counts_per_h(scenario).swapaxes(0, 1)
    changes_per_h = np.empty((len(scenario.lines), len(scenario.stops) + 1))
    changes_per_h[:, 0] = initial_loads(scenario) * HOUR_S / service.headways_s(scenario)
    changes_per_h[:, 1:] = boardings - alightings
    if scenario.alighting == "folded":
        is_served = service.is_served(scenario)
        calls = is_served.cumsum(axis=1)
        each_later = boardings[:, :-1] / np.maximum(calls[:, -1:] - calls[:, :-1], 1)
        is_spread = is_served[:, 1:] & ~alightings.any(axis=1, keepdims=True)
        changes_per_h[:, 2:] -= is_spread * each_later.cumsum(axis=1)
    scale = scenario.demand_scale * mean_demand(scenario)
    return np.maximum(changes_per_h.cumsum(axis=1), 0) * (scale / HOUR_S)
