"""Random whole routes: one line, its patrons, and perhaps the vehicles that come back to it."""

import math
from typing import Any

import numpy as np

from busgym.scenario.demand import HOUR_S
from busgym.scenario.ranges import RouteRanges, generator_of, rounded, whole
from busgym.scenario.reading import validate_table
from busgym.scenario.schema import Scenario

Table = dict[str, Any]

_MOST_DOOR_SHARE = 0.3
_MOST_SUMMED_DOOR_SHARE = 2.5
_MOST_DRIVING_S = 4200  # the more stops, the closer they lie
_LEAST_LINK_S = 25
_TERMINAL_CHANCE = 0.3


def random_route(seed: int | np.random.Generator | None = None, **ranges: Any) -> Scenario:
    """Draw a route of one line, anywhere from quiet to crowded.

    Some routes go out and back, and rest at the far terminal. A fleet has a little time to spare,
    and buses have a capacity, so that every day ends. Each range is a pair, or one fixed value.

    | Range | Default | Meaning |
    |---|---|---|
    | `stops` | 10, 70 | |
    | `stops_per_point` | 2, 12 | Stops from one control point to the next; the first is the entry |
    | `rush_h` | 2, 3 | Hours of rush |
    | `headway_s` | 180, 600 | |
    | `arrival_spread` | 0.1, 0.6 | |
    | `compliance` | 0.7, 1 | Half of all routes have the most |
    | `crowding` | 0.15, 0.85 | Peak load over capacity, less where the doors could not keep up |
    | `fleet` | all three | Any of `"none"`, `"timetable"` and `"when_ready"` (a ring) |
    """
    table = route_table(generator_of(seed), RouteRanges.parse(ranges))
    return validate_table(table, "random_route")


def route_table(rng: np.random.Generator, ranges: RouteRanges) -> Table:
    stops, spacing = whole(rng, ranges.stops), whole(rng, ranges.stops_per_point)
    dispatch = ranges.fleet[rng.integers(len(ranges.fleet))]
    has_terminal = rng.random() < _TERMINAL_CHANCE and dispatch != "when_ready" and stops > 3
    terminal = stops // 2 - 1 if has_terminal else None
    line: Table = {
        "name": "L1",
        "headway_s": float(whole(rng, ranges.headway_s, step=10)),
        "arrival_spread": rounded(rng, ranges.arrival_spread),
    }
    table: Table = {
        "format": 2,
        "name": "random-route",
        "warmup_s": 1800.0,
        "rush_s": HOUR_S * whole(rng, ranges.rush_h),
        "patrons_start": "first_bus",
        "alighting": "explicit",
        "lost_time_s": rounded(rng, (2, 12), 1),
        "boarding_s": rounded(rng, (2, 4), 1),
        "alighting_s": rounded(rng, (1, 2), 1),
        "capacity": whole(rng, (50, 100), step=10),
        "pace_sd": rounded(rng, (0, 0.06)),
        "compliance": rounded(rng, ranges.compliance)
        if rng.random() < 0.5
        else ranges.compliance[1],
        "control_points": ["entry", *(f"S{number}" for number in range(spacing, stops, spacing))],
        "lines": [line],
    }
    dwells_s = _add_patrons(rng, table, stops, terminal, rng.uniform(*ranges.crowding))
    usual_link_s = min(rng.uniform(45, 110), max(_MOST_DRIVING_S / stops, _LEAST_LINK_S))
    links_s = usual_link_s * rng.uniform(0.5, 1.5, stops)  # the first leads back to the first stop
    rest: Table = {}
    if has_terminal:
        slack_s = float(round(0.05 * (links_s.sum() + dwells_s)))
        rest = {"layover_s": float(whole(rng, (60, 180), 10)), "slack_s": slack_s}
    if dispatch != "none":
        _add_fleet(rng, line, dispatch, links_s, dwells_s + sum(rest.values()))
    table["stops"] = _stops(rng, links_s)
    if has_terminal:
        table["stops"][terminal] |= rest | {"timepoint": True}
    return table


def _add_patrons(
    rng: np.random.Generator, table: Table, stops: int, terminal: int | None, crowding: float
) -> float:
    """Give the line its counts, and return the time that a regular bus dwells on its trip."""
    (line,) = table["lines"]
    boardings = rng.gamma(2, size=stops)
    ride_stops = max(stops * rng.uniform(0.15, 0.4), 1)
    leaving = np.minimum(rng.gamma(3, 1 / 3, stops) / ride_stops, 0.8)  # of those on board
    ends = [-1] if terminal is None else [terminal, -1]
    boardings[ends], leaving[ends] = 0, 1
    alightings = _alightings(boardings, leaving)
    doors_s = boardings * table["boarding_s"] + alightings * table["alighting_s"]
    per_h = HOUR_S * min(
        crowding * table["capacity"] / line["headway_s"] / np.cumsum(boardings - alightings).max(),
        _MOST_DOOR_SHARE / doors_s.max(),
        # A gap grows by its door share at each stop.
        _MOST_SUMMED_DOOR_SHARE / doors_s.sum(),
    )
    # Rounded so that nobody alights who has not boarded.
    line["boardings_per_h"] = (np.ceil(10 * per_h * boardings) / 10).tolist()
    line["alightings_per_h"] = (np.floor(10 * per_h * alightings) / 10).tolist()
    return stops * table["lost_time_s"] + per_h * doors_s.sum() * line["headway_s"] / HOUR_S


def _alightings(boardings: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    load, alightings = 0.0, []
    for boarding, share in zip(boardings.tolist(), leaving.tolist(), strict=True):
        alightings.append(load * share)
        load += boarding - alightings[-1]
    return np.array(alightings)


def _add_fleet(
    rng: np.random.Generator, line: Table, dispatch: str, links_s: np.ndarray, standing_s: float
) -> None:
    """Enough vehicles for the headway. A ring's links grow in place, to keep them all busy."""
    margin, layover_s = rng.uniform(1.03, 1.12), 0.0
    if dispatch == "timetable":
        layover_s = float(whole(rng, (60, 300), step=10))
    fleet = math.ceil(margin * (links_s.sum() + standing_s + layover_s) / line["headway_s"])
    if dispatch == "when_ready":
        fleet = max(fleet, 3)
        links_s *= (fleet * line["headway_s"] / margin - standing_s) / links_s.sum()
    return_s = float(round(links_s[0]))
    line |= {"fleet": fleet, "dispatch": dispatch, "layover_s": layover_s}
    line |= {"return_s": return_s, "return_sd_s": float(round(return_s / 4))}


def _stops(rng: np.random.Generator, links_s: np.ndarray) -> list[Table]:
    berths = 1 + int(rng.random() < 0.3)
    sds_s = links_s * rng.uniform(0.15, 0.4) * rng.uniform(0.7, 1.3, len(links_s))
    links = zip(links_s[1:].round().tolist(), sds_s[1:].round().tolist(), strict=True)
    return [{"name": "S1", "berths": berths}] + [
        {"name": f"S{number}", "berths": berths, "link_mean_s": mean_s, "link_sd_s": sd_s}
        for number, (mean_s, sd_s) in enumerate(links, start=2)
    ]
