"""Corridors made by rule: uniform ones of any size, and random ones."""

import numbers
from typing import Any

import numpy as np

from busgym.errors import InputError, check_count
from busgym.scenario.keys import FORMAT, MAX_LINES, MAX_STOPS
from busgym.scenario.ranges import CorridorRanges, generator_of, rounded, whole
from busgym.scenario.reading import validate_table
from busgym.scenario.schema import Scenario

_MOST_DOOR_SHARE = 0.6
_MOST_SUMMED_DOOR_SHARE = 3.0


def uniform_corridor(
    stops: int = 8,
    lines: int = 4,
    *,
    berths: int = 2,
    headway_s: float | None = None,
    arrival_spread: float = 0.6,
    boardings_per_h: float | None = None,
    link_mean_s: float = 60,
    link_sd_s: float = 18,
    group_size: int = 2,
    **keys: Any,
) -> Scenario:
    """A corridor whose stops are all alike, and whose lines are too.

    Slots are staggered evenly over a headway, and neighbouring lines form groups of
    `group_size`. `keys` are top-level keys of the scenario, such as `rush_s`.

    By default a bus of some line comes every minute, and 640 patrons an hour board at each stop.
    Beyond ten stops that flow thins in proportion, since gaps grow geometrically with the stops.
    A warm-up of half an hour at 30% of the demand leads to a rush of two hours. A dwell takes 8 s,
    and 2.9 s a patron. Where lines share a group, half of the patrons take any of them.
    """
    stops = check_count("stops", stops, 1, MAX_STOPS)
    lines = check_count("lines", lines, 1, MAX_LINES)
    group_size = check_count("group_size", group_size, 1, MAX_LINES)
    headway_s = 60 * lines if headway_s is None else headway_s
    if not isinstance(headway_s, numbers.Real):
        raise InputError(f"headway_s must be a number, not {headway_s!r:.60}")
    if boardings_per_h is None:
        boardings_per_h = 640 / lines * min(1, 10 / stops)
    link = {"link_mean_s": link_mean_s, "link_sd_s": link_sd_s}
    table = {
        "format": FORMAT,
        "name": "uniform",
        "warmup_s": 1800,
        "rush_s": 7200,
        "warmup_demand_share": 0.3,
        "common_line_share": 0.5 if min(lines, group_size) > 1 else 0,
        "lost_time_s": 8,
        "boarding_s": 2.9,
        "stops": [
            {"name": f"S{index + 1}", "berths": berths, **(link if index else {})}
            for index in range(stops)
        ],
        "lines": [
            {
                "name": f"L{index + 1}",
                "headway_s": headway_s,
                "offset_s": headway_s * index / lines,
                "arrival_spread": arrival_spread,
                "group": f"G{index // group_size + 1}",
                "boardings_per_h": [boardings_per_h] * stops,
            }
            for index in range(lines)
        ],
    }
    return validate_table(table | keys, "uniform_corridor")


def random_corridor(seed: int | np.random.Generator | None = None, **ranges: Any) -> Scenario:
    """Draw a corridor, anywhere from quiet to saturated.

    Some lines join late, leave early or are not held. Each range is a pair, or one fixed value.

    | Range | Default | Meaning |
    |---|---|---|
    | `stops` | 4, 16 | |
    | `berths` | 1, 4 | The same at every stop |
    | `lines` | 2, 10 | Unless it is given, at most 4 + 1.5 × berths |
    | `group_size` | 1, 3 | Lines that share common-line patrons |
    | `rush_h` | 2, 4 | Hours of rush |
    | `headway_s` | 150, 480 | For each line |
    | `arrival_spread` | 0.15, 1.15 | For each line |
    | `common_line_share` | 0, 0.9 | 0 where no lines are grouped |
    | `crowding` | 0.45, 1.1 | Use of the berths, of which 1 is about all that they can take |
    """
    table = corridor_table(generator_of(seed), CorridorRanges.parse(ranges))
    return validate_table(table, "random_corridor")


def corridor_table(rng: np.random.Generator, ranges: CorridorRanges) -> dict[str, Any]:
    stops, berths = whole(rng, ranges.stops), whole(rng, ranges.berths)
    line_count = whole(rng, ranges.lines or (2, 4 + 3 * berths // 2))
    lines = [_random_line(rng, ranges, index, stops) for index in range(line_count)]
    group_size = whole(rng, ranges.group_size)
    for index, line in enumerate(lines):
        line["group"] = f"G{index // group_size + 1}"
    is_grouped = min(group_size, line_count) > 1
    table: dict[str, Any] = {
        "format": 1,
        "name": "random",
        "warmup_s": 3600,
        "rush_s": 3600 * whole(rng, ranges.rush_h),
        "warmup_demand_share": 0.3,
        "common_line_share": rounded(rng, ranges.common_line_share) * is_grouped,
        "lost_time_s": rounded(rng, (5, 12), 1),
        "boarding_s": rounded(rng, (2, 3.5), 1),
        "stops": _random_stops(rng, stops, berths),
        "lines": lines,
    }
    # Without overtaking, each further berth adds less than the one before.
    _add_random_demand(rng, table, rng.uniform(*ranges.crowding) * 0.6 * berths**0.5, group_size)
    return table


def _random_stops(rng: np.random.Generator, stops: int, berths: int) -> list[dict[str, Any]]:
    tables: list[dict[str, Any]] = [{"name": f"S{n + 1}", "berths": berths} for n in range(stops)]
    links = rng.uniform((25, 0.15), (110, 0.45), (stops, 2)).tolist()
    for table, (mean_s, spread) in zip(tables[1:], links[1:], strict=True):
        table |= {"link_mean_s": round(mean_s), "link_sd_s": round(round(mean_s) * spread)}
    return tables


def _random_line(
    rng: np.random.Generator, ranges: CorridorRanges, index: int, stops: int
) -> dict[str, Any]:
    headway_s = whole(rng, ranges.headway_s, step=10)
    is_minor = index > 1 and rng.random() < 0.25
    first = int(rng.integers(0, stops // 2)) if is_minor else 0
    last = int(rng.integers(stops // 2, stops)) if is_minor else stops - 1
    return {
        "name": f"L{index + 1}",
        "headway_s": headway_s,
        "offset_s": int(rng.integers(headway_s)),
        "arrival_spread": rounded(rng, ranges.arrival_spread),
        "first_stop": f"S{first + 1}",
        "last_stop": f"S{last + 1}",
        "held": first == 0,
    }


def _add_random_demand(
    rng: np.random.Generator, table: dict[str, Any], intensity: float, group_size: int
) -> None:
    """Share out the boarding time that brings the berths to this level of use."""
    lines, stops = table["lines"], len(table["stops"])
    lost_share = sum(table["lost_time_s"] / line["headway_s"] for line in lines)
    weights = rng.uniform(0.5, 1.5, (len(lines), 1)) * rng.uniform(0.5, 1.3, stops)
    weights *= rng.uniform(0.7, 1.3, weights.shape) / len(lines)
    pooling = 1 + table["common_line_share"] * (min(group_size, len(lines)) - 1)
    door_shares = np.minimum(
        weights * max(intensity - lost_share, 0.05), _MOST_DOOR_SHARE / pooling
    )
    # A gap grows by its door share at each stop, so a long busy corridor might never clear.
    door_shares *= min(1, _MOST_SUMMED_DOOR_SHARE / (pooling * door_shares.max(axis=0).sum()))
    boardings_per_h = (3600 * door_shares / table["boarding_s"]).round(1).tolist()
    for line, own in zip(lines, boardings_per_h, strict=True):
        line["boardings_per_h"] = own[int(line["first_stop"][1:]) - 1 : int(line["last_stop"][1:])]
