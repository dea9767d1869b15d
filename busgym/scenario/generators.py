"""Scenarios made by rule: uniform corridors of any size, random corridors and random routes.

A generator first makes a table, which holds the keys as a file would. A seed must go on giving the
same scenario, so the order of the draws is fixed.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from busgym.errors import InputError, check_count, explain
from busgym.scenario.demand import HOUR_S
from busgym.scenario.files import validate_table
from busgym.scenario.keys import FORMAT, MAX_BERTHS, MAX_LINES, MAX_STOPS
from busgym.scenario.schema import Scenario

Table = dict[str, Any]
# A door share is the dwell added per second of headway: at one stop, and summed over all stops.
_MOST_DOOR_SHARE = 0.6
_MOST_SUMMED_DOOR_SHARE = 3.0
_MOST_ROUTE_DOOR_SHARE = 0.3
_MOST_SUMMED_ROUTE_DOOR_SHARE = 2.5
_MOST_DRIVING_S = 4200  # the more stops, the closer they lie
_LEAST_LINK_S = 25
_TERMINAL_CHANCE = 0.3
WHOLE_ROUTE = {"warmup_s": 1800.0, "patrons_start": "first_bus", "alighting": "explicit"}


def _as_pair(value: Any) -> list[Any]:
    ends = np.array(value, object).reshape(-1).tolist()
    if len(ends) not in (1, 2):
        raise InputError(f"must be one number, or the least and the most, not {value!r:.60}")
    return [end.item() if isinstance(end, np.generic) else end for end in (ends[0], ends[-1])]


def _in_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise InputError(f"the least comes first, so write ({ends[1]:g}, {ends[0]:g})")
    return ends


def range_of(kind: type, least: float, most: float) -> Any:
    end: Any = Annotated[kind, Field(strict=True, ge=least, le=most)]
    return Annotated[tuple[end, end], BeforeValidator(_as_pair), AfterValidator(_in_order)]


Stops: Any = range_of(int, 2, MAX_STOPS)
Berths: Any = range_of(int, 1, MAX_BERTHS)
Lines: Any = range_of(int, 1, MAX_LINES)
Headways: Any = range_of(int, 60, 3600)
Hours: Any = range_of(int, 1, 24)
Shares: Any = range_of(float, 0, 1)
Levels: Any = range_of(float, 0, 2)
Spacings: Any = range_of(int, 1, MAX_STOPS)
ONE_OR_SEVERAL = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Fleets = Annotated[
    tuple[Literal["none", "timetable", "when_ready"], ...], ONE_OR_SEVERAL, Field(min_length=1)
]


class Ranges(BaseModel):
    """Each field is the least and the most that a draw may give. The generators explain them."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def parse(cls, ranges: Mapping[str, Any]) -> Self:
        if not isinstance(ranges, Mapping):
            raise InputError(f'ranges must be such as {{"stops": (5, 9)}}, not {ranges!r:.60}')
        try:
            return cls.model_validate(dict(ranges))
        except ValidationError as error:
            first = error.errors()[0]
            cause = explain(first, cls.model_fields)
            raise InputError(f"ranges: {first['loc'][0]}: {cause}") from None


class CorridorRanges(Ranges):
    stops: Stops = (4, 16)
    berths: Berths = (1, 4)
    lines: Lines | None = None
    group_size: Lines = (1, 3)
    rush_h: Hours = (2, 4)
    headway_s: Headways = (150, 480)
    arrival_spread: Levels = (0.15, 1.15)
    common_line_share: Shares = (0.0, 0.9)
    crowding: Levels = (0.45, 1.1)


class RouteRanges(Ranges):
    stops: Stops = (10, 70)
    stops_per_point: Spacings = (2, 12)
    rush_h: Hours = (2, 3)
    headway_s: Headways = (180, 600)
    arrival_spread: Levels = (0.1, 0.6)
    compliance: Shares = (0.7, 1.0)
    crowding: Levels = (0.15, 0.85)
    fleet: Fleets = ("none", "timetable", "when_ready")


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
    With more than ten stops, that flow is reduced in proportion, because uneven gaps grow
    geometrically from stop to stop. The warm-up lasts half an hour at 30% of the demand, and the
    rush two hours. A dwell takes 8 s, plus 2.9 s for each patron. Where lines share a group, half
    of the patrons take any of them.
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

    Some lines join late, leave early or are not held. Each keyword below gives the range that a
    figure is drawn from, as a pair such as `stops=(6, 10)` or as one fixed value.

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
    | `crowding` | 0.45, 1.1 | How busy the berths are; 1 is about all that they can take |
    """
    table = corridor_table(seeded(seed), CorridorRanges.parse(ranges))
    return validate_table(table, "random_corridor")


def corridor_table(rng: np.random.Generator, ranges: CorridorRanges) -> Table:
    stops, berths = whole(rng, ranges.stops), whole(rng, ranges.berths)
    line_count = whole(rng, ranges.lines or (2, 4 + 3 * berths // 2))
    lines = [_corridor_line(rng, ranges, index, stops) for index in range(line_count)]
    group_size = whole(rng, ranges.group_size)
    for index, line in enumerate(lines):
        line["group"] = f"G{index // group_size + 1}"
    table: Table = {
        "format": 1,
        "name": "random",
        "warmup_s": 3600,
        "rush_s": 3600 * whole(rng, ranges.rush_h),
        "warmup_demand_share": 0.3,
        "common_line_share": rounded(rng, ranges.common_line_share),
        "lost_time_s": rounded(rng, (5, 12), 1),
        "boarding_s": rounded(rng, (2, 3.5), 1),
        "stops": _corridor_stops(rng, stops, berths),
        "lines": lines,
    }
    if min(group_size, line_count) == 1:
        table["common_line_share"] = 0.0
    # Without overtaking, each further berth adds less than the one before.
    _add_corridor_demand(rng, table, rng.uniform(*ranges.crowding) * 0.6 * berths**0.5, group_size)
    return table


def _corridor_stops(rng: np.random.Generator, stops: int, berths: int) -> list[Table]:
    tables: list[Table] = [{"name": f"S{n + 1}", "berths": berths} for n in range(stops)]
    links = rng.uniform((25, 0.15), (110, 0.45), (stops, 2)).tolist()
    for table, (mean_s, spread) in zip(tables[1:], links[1:], strict=True):
        table |= {"link_mean_s": round(mean_s), "link_sd_s": round(round(mean_s) * spread)}
    return tables


def _corridor_line(
    rng: np.random.Generator, ranges: CorridorRanges, index: int, stops: int
) -> Table:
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


def _add_corridor_demand(
    rng: np.random.Generator, table: Table, intensity: float, group_size: int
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


def random_route(seed: int | np.random.Generator | None = None, **ranges: Any) -> Scenario:
    """Draw a route of one line, anywhere from quiet to crowded.

    Some routes go out and back, and rest at the far terminal. A fleet has a little time to spare,
    and buses have a capacity, so that every day ends. Each keyword below gives the range that a
    figure is drawn from, as a pair such as `stops=(20, 30)` or as one fixed value.

    | Range | Default | Meaning |
    |---|---|---|
    | `stops` | 10, 70 | |
    | `stops_per_point` | 2, 12 | Stops from one control point to the next; the first is the entry |
    | `rush_h` | 2, 3 | Hours of rush |
    | `headway_s` | 180, 600 | |
    | `arrival_spread` | 0.1, 0.6 | |
    | `compliance` | 0.7, 1 | Half of all routes get the top of this range |
    | `crowding` | 0.15, 0.85 | Peak load over capacity, less where the doors could not keep up |
    | `fleet` | all three | Any of `"none"`, `"timetable"` and `"when_ready"` (a ring) |
    """
    table = route_table(seeded(seed), RouteRanges.parse(ranges))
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
        **WHOLE_ROUTE,
        "rush_s": HOUR_S * whole(rng, ranges.rush_h),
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
    dwells_s = add_route_demand(rng, table, stops, terminal, rng.uniform(*ranges.crowding))
    usual_link_s = min(rng.uniform(45, 110), max(_MOST_DRIVING_S / stops, _LEAST_LINK_S))
    links_s = usual_link_s * rng.uniform(0.5, 1.5, stops)  # the first leads back to the first stop
    rest: Table = {}
    if has_terminal:
        slack_s = float(round(0.05 * (links_s.sum() + dwells_s)))
        rest = {"layover_s": float(whole(rng, (60, 180), 10)), "slack_s": slack_s}
    if dispatch != "none":
        add_fleet(rng, line, dispatch, links_s, dwells_s + sum(rest.values()))
    table["stops"] = route_stops(rng, links_s)
    if has_terminal:
        table["stops"][terminal] |= rest | {"timepoint": True}
    return table


def add_route_demand(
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
        _MOST_ROUTE_DOOR_SHARE / doors_s.max(),
        # A gap grows by its door share at each stop.
        _MOST_SUMMED_ROUTE_DOOR_SHARE / doors_s.sum(),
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


def add_fleet(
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


def route_stops(rng: np.random.Generator, links_s: np.ndarray) -> list[Table]:
    berths = 1 + int(rng.random() < 0.3)
    sds_s = links_s * rng.uniform(0.15, 0.4) * rng.uniform(0.7, 1.3, len(links_s))
    links = zip(links_s[1:].round().tolist(), sds_s[1:].round().tolist(), strict=True)
    return [{"name": "S1", "berths": berths}] + [
        {"name": f"S{number}", "berths": berths, "link_mean_s": mean_s, "link_sd_s": sd_s}
        for number, (mean_s, sd_s) in enumerate(links, start=2)
    ]


def seeded(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0, not {seed!r:.60}") from None


def whole(rng: np.random.Generator, ends: tuple[int, int], step: int = 1) -> int:
    """A whole number in the range, some steps above its least."""
    return ends[0] + step * int(rng.integers((ends[1] - ends[0]) // step + 1))


def rounded(rng: np.random.Generator, ends: tuple[float, float], digits: int = 2) -> float:
    """A number in the range, short enough to read in a file."""
    return float(min(max(round(rng.uniform(*ends), digits), ends[0]), ends[1]))
