"""What a scenario implies about its patrons: flows, loads and destinations."""

import numpy as np

from busgym.scenario import service
from busgym.scenario.keys import Line, ScenarioKeys

HOUR_S = 3600.0


def boarding_s(scenario: ScenarioKeys) -> np.ndarray:
    """Time per boarding patron at each stop."""
    own = [stop.boarding_s for stop in scenario.stops]
    return np.array([scenario.boarding_s if time is None else time for time in own], float)


def alighting_s(scenario: ScenarioKeys) -> np.ndarray:
    """Time per alighting patron at each stop."""
    own = [stop.alighting_s for stop in scenario.stops]
    return np.array([scenario.alighting_s if time is None else time for time in own], float)


def counts_per_h(scenario: ScenarioKeys, line: Line) -> tuple[np.ndarray, np.ndarray]:
    """The line's boardings and alightings at every stop of the corridor, before scaling."""
    served = service.served_stops(scenario, line)
    boardings, alightings = np.zeros((2, len(scenario.stops)))
    if line.od_per_h is not None:
        trips = np.array(line.od_per_h)
        boardings[served] = trips.sum(axis=1)
        alightings[served] = trips.sum(axis=0)[: len(served)]
    else:
        boardings[served] = line.boardings_per_h
        alightings[served] = line.alightings_per_h or 0.0
    return boardings, alightings


def rush_counts_per_s(scenario: ScenarioKeys) -> tuple[np.ndarray, np.ndarray]:
    """Scaled boardings and alightings, by line and stop."""
    counts = np.array([counts_per_h(scenario, line) for line in scenario.lines])
    counts *= scenario.demand_scale / HOUR_S
    return counts[:, 0], counts[:, 1]


def flows_per_s(scenario: ScenarioKeys) -> np.ndarray:
    """Patrons who queue in the rush, by line and stop, folded alighters included."""
    boardings, alightings = rush_counts_per_s(scenario)
    if scenario.alighting == "explicit":
        return boardings
    per_boarding_s = boarding_s(scenario)
    return boardings + alightings * alighting_s(scenario) / np.where(
        per_boarding_s > 0, per_boarding_s, np.inf
    )


def queue_flows_per_s(scenario: ScenarioKeys) -> tuple[np.ndarray, np.ndarray]:
    """The flows that wait for one line (by line and stop) and for any of a group (by group)."""
    flows, groups = flows_per_s(scenario), service.groups(scenario)
    pooled = np.zeros((max(groups) + 1, flows.shape[1]))
    np.add.at(pooled, groups, scenario.common_line_share * flows)
    return (1 - scenario.common_line_share) * flows, pooled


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
    ends_s = scenario.warmup_s + scenario.rush_s * np.arange(parts + 1) / parts
    ends_s[-1] = np.inf
    return ends_s, np.array([scenario.warmup_demand_share, *scenario.demand_profile], float)


def capacity(scenario: ScenarioKeys, line: Line) -> int | None:
    return line.capacity or scenario.capacity


def least_initial_load(scenario: ScenarioKeys, line: Line) -> float:
    """Patrons per bus who must be on board at the entry for the alighting counts to hold."""
    boardings, alightings = counts_per_h(scenario, line)
    shortfall_per_h = (np.cumsum(alightings - boardings) + boardings).max()
    return max(0.0, float(shortfall_per_h)) * service.headway_s(line) / HOUR_S


def initial_load(scenario: ScenarioKeys, line: Line) -> float:
    """Mean patrons on a bus as it reaches the corridor, before scaling."""
    return least_initial_load(scenario, line) if line.initial_load is None else line.initial_load


def expected_patrons(scenario: ScenarioKeys) -> np.ndarray:
    """By line, those who board in the rush or are on board as a rush bus begins."""
    loads = scenario.demand_scale * np.array([initial_load(scenario, x) for x in scenario.lines])
    boarding = rush_counts_per_s(scenario)[0].sum(axis=1) * scenario.rush_s
    return np.mean(scenario.demand_profile) * (boarding + loads * service.rush_buses(scenario))


def destination_shares(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """Where the line's patrons alight.

    Rows are the stops where they board, then the initial load. Columns are the stops, then
    "past the corridor". With counts, everyone on board is equally likely to alight at a stop.
    """
    stops = len(scenario.stops)
    shares = np.zeros((stops + 1, stops + 1))
    if line.od_per_h is not None:
        served = service.served_stops(scenario, line)
        trips = np.array(line.od_per_h)
        shares[np.ix_(served, [*served, stops][: trips.shape[1]])] = trips
        shares[shares.sum(axis=1) == 0, stops] = 1
        return shares / shares.sum(axis=1, keepdims=True)
    boardings, alightings = counts_per_h(scenario, line)
    load_per_h = initial_load(scenario, line) * HOUR_S / service.headway_s(line)
    on_board = np.zeros(stops + 1)
    on_board[stops] = 1
    for stop in range(stops):
        leaving = min(1.0, alightings[stop] / load_per_h) if load_per_h > 0 else 0.0
        shares[:, stop] = on_board * leaving
        on_board *= 1 - leaving
        on_board[stop] = 1
        load_per_h += boardings[stop] - alightings[stop]
    shares[:, stops] = on_board
    return shares


def mean_loads_per_s(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """The line's rush flow of riders as it reaches each stop, and last as it leaves the corridor.

    Without alighting counts, folded patrons are taken to spread evenly over the later stops.
    """
    boardings, alightings = counts_per_h(scenario, line)
    if scenario.alighting == "folded" and not alightings.any():
        served = service.served_stops(scenario, line)
        each_later = boardings[served[:-1]] / np.arange(len(served) - 1, 0, -1)
        alightings[served[1:]] = each_later.cumsum()
    initial_per_h = initial_load(scenario, line) * HOUR_S / service.headway_s(line)
    loads_per_h = np.concatenate([[initial_per_h], boardings - alightings]).cumsum()
    scale = scenario.demand_scale * np.mean(scenario.demand_profile)
    return np.maximum(loads_per_h, 0) * (scale / HOUR_S)


def onward_shares(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """As `destination_shares`, but a stop's row is for all on board as the bus leaves it."""
    shares = destination_shares(scenario, line)
    trips_per_h = counts_per_h(scenario, line)[0][:, None] * shares[:-1]
    through_per_h = initial_load(scenario, line) * HOUR_S / service.headway_s(line) * shares[-1]
    on_board = np.triu(trips_per_h.cumsum(axis=0) + through_per_h, 1)
    is_empty = on_board.sum(axis=1, keepdims=True) == 0
    return np.vstack([np.where(is_empty, shares[:-1], on_board), shares[-1]])
