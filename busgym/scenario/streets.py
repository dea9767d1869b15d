"""Random streets: routes with signals, incidents, and limits on what buses can be told.

A seed must go on giving the same street, so the order of the draws is fixed.
"""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from busgym.scenario import generators
from busgym.scenario.demand import HOUR_S
from busgym.scenario.files import validate_table
from busgym.scenario.generators import Table, range_of, rounded, whole
from busgym.scenario.keys import DAY_S
from busgym.scenario.schema import Scenario
from busgym.scenario.service import mean_red_wait_s

_MOST_DRIVING_S = 2700  # the more stops, the closer they lie
_LEAST_LINK_S = 30
_LEAST_CAPACITY = 30
# The lines together may board this many times what one line would, at stops of one berth.
_MOST_LINES_OF_DEMAND = 1.3
_DURATIONS_S = {"stall": (120, 420), "slow_link": (600, 1800), "crowd": (300, 900)}
_FACTORS = {"slow_link": (1.5, 3.5), "crowd": (2, 5)}

Seconds: Any = range_of(int, 0, DAY_S)
Slower: Any = range_of(float, 0.1, 1)
Faster: Any = range_of(float, 1, 2)
Few: Any = range_of(int, 0, 20)
Places = Annotated[
    tuple[Literal["lane", "stop"], ...], generators.ONE_OR_SEVERAL, Field(min_length=1)
]


class StreetRanges(generators.RouteRanges):
    stops: generators.Stops = (10, 45)
    stops_per_point: generators.Spacings = (1, 8)
    headway_s: generators.Headways = (120, 600)
    crowding: generators.Shares = (0.25, 0.85)
    fleet: generators.Fleets = ("none", "none", "timetable", "timetable", "when_ready")
    lines: generators.Lines = (1, 3)
    berths: generators.Berths = (1, 3)
    timepoints: Few = (0, 3)
    hold_at: Places = ("lane", "stop")
    hold_limit_s: Seconds | None = None
    forecast_sd: generators.Levels = (0.0, 0.3)
    signals_per_link: generators.Levels = (0.0, 1.2)
    incidents: Few = (0, 4)
    lever_chance: generators.Shares = (0.8, 0.8)
    min_speed: Slower = (0.6, 0.9)
    max_speed: Faster = (1.0, 1.15)
    priority_s: Seconds = (5, 20)


def random_street(seed: int | np.random.Generator | None = None, **ranges: Any) -> Scenario:
    """Draw a street: a route with signals, incidents, a limit on holds and other levers.

    Most have one line. Further lines may share patrons with it, and some of them run along only a
    part of the street, without a fleet. Buses have a capacity, so that every day ends. Each keyword
    below gives the range that a figure is drawn from, as a pair such as `stops=(20, 30)` or as one
    fixed value.

    | Range | Default | Meaning |
    |---|---|---|
    | `stops` | 10, 45 | |
    | `stops_per_point` | 1, 8 | Stops from one control point to the next; the first is the entry |
    | `rush_h` | 2, 3 | Hours of rush |
    | `lines` | 1, 3 | Four streets in five get the least |
    | `berths` | 1, 3 | The same at every stop; most streets of one line get the least |
    | `headway_s` | 120, 600 | For each line; short ones are more common |
    | `arrival_spread` | 0.1, 0.6 | For each line |
    | `crowding` | 0.25, 0.85 | Peak load over capacity, less where doors or berths are too busy |
    | `fleet` | all three | `"none"`, `"timetable"`, or `"when_ready"`: a ring, one in five |
    | `timepoints` | 0, 3 | Three streets in four get the least, and a ring gets none |
    | `compliance` | 0.7, 1 | A third of all streets get the top of this range |
    | `hold_at` | both | Any of `"lane"` and `"stop"` |
    | `hold_limit_s` | 30, 240 | Unless it is given, one street in five has no limit |
    | `forecast_sd` | 0, 0.3 | |
    | `signals_per_link` | 0, 1.2 | Their mean number |
    | `incidents` | 0, 4 | Each happens on some days only |
    | `lever_chance` | 0.8 | That speed orders are allowed; likewise drop-off, and priority |
    | `min_speed` | 0.6, 0.9 | Where speed orders are allowed |
    | `max_speed` | 1, 1.15 | Half of those streets get the least |
    | `priority_s` | 5, 20 | Where priority is allowed, and there are signals |
    """
    table = street_table(generators.seeded(seed), StreetRanges.parse(ranges))
    return validate_table(table, "random_street")


def street_table(rng: np.random.Generator, ranges: StreetRanges) -> Table:
    stops, spacing = whole(rng, ranges.stops), whole(rng, ranges.stops_per_point)
    dispatch = _one_of(rng, ranges.fleet)
    is_ring = dispatch == "when_ready"
    lines = _lines(rng, ranges, is_ring)
    berths = _mostly_least(rng, ranges.berths, 0.8 if len(lines) == 1 else 0.3)
    terminal = stops // 2 - 1 if rng.random() < 0.2 and not is_ring and stops > 3 else None
    table = _top_level(rng, ranges, berths)
    table["control_points"] = ["entry", *(f"S{n}" for n in range(spacing, stops, spacing))]
    dwells_s = _add_demand(rng, ranges, table, lines, stops, terminal, berths)
    usual_link_s = min(rng.uniform(40, 95), max(_MOST_DRIVING_S / stops, _LEAST_LINK_S))
    links_s = usual_link_s * rng.uniform(0.6, 1.4, stops)  # the first leads back to the first stop
    signals = _signals(rng, stops, rng.uniform(*ranges.signals_per_link))
    standing_s = dwells_s + sum(
        mean_red_wait_s(each["cycle_s"], each["green_s"]) for link in signals for each in link
    )
    timepoints = 0 if is_ring else _mostly_least(rng, ranges.timepoints, 0.75)
    rests = _rests(rng, stops, timepoints, terminal, links_s.sum() + standing_s)
    standing_s += sum(rest["slack_s"] + rest.get("layover_s", 0) for rest in rests.values())
    _add_service(rng, lines, dispatch, links_s, standing_s)
    table["stops"] = generators.route_stops(rng, links_s)
    if rng.random() < 0.25:
        _coordinate(signals, links_s)
    for index, stop in enumerate(table["stops"]):
        stop |= {"berths": berths, **rests.get(index, {})}
        if signals[index]:
            stop["signals"] = signals[index]
    incidents = whole(rng, ranges.incidents)
    table["incidents"] = [_incident(rng, stops, terminal) for _ in range(incidents)]
    return table | _levers(rng, ranges, has_signals=any(signals))


def _top_level(rng: np.random.Generator, ranges: StreetRanges, berths: int) -> Table:
    table: Table = {
        "format": 3,
        "name": "random-street",
        **generators.WHOLE_ROUTE,
        "rush_s": HOUR_S * whole(rng, ranges.rush_h),
        "lost_time_s": rounded(rng, (4, 12), 1),
        "boarding_s": rounded(rng, (1.8, 3.5), 1),
        "alighting_s": rounded(rng, (0.8, 1.8), 1),
        "capacity": whole(rng, (40, 110), step=10),
        "link_passing": rng.random() < 0.85,
        "pace_sd": rounded(rng, (0, 0.06)),
        "compliance": rounded(rng, ranges.compliance),
        "hold_at": _one_of(rng, ranges.hold_at),
        "forecast_sd": rounded(rng, ranges.forecast_sd),
    }
    if rng.random() < 1 / 3:
        table["compliance"] = ranges.compliance[1]
    if ranges.hold_limit_s or rng.random() < 0.8:
        table["hold_limit_s"] = whole(rng, ranges.hold_limit_s or (30, 240), step=15)
    if berths > 1:
        table["overtaking"] = _one_of(rng, ("none", "limited", "free"))
    return table


def _lines(rng: np.random.Generator, ranges: StreetRanges, is_ring: bool) -> list[Table]:
    """The most frequent first. On a ring they have one headway, since its length must suit all."""
    count = _mostly_least(rng, ranges.lines, 0.8)
    headways_s = sorted(whole(rng, ranges.headway_s, step=10) for _ in range(max(count, 2)))
    return [
        {
            "name": f"L{index + 1}",
            "headway_s": float(headways_s[0 if is_ring else index]),
            "offset_s": float(headways_s[0] * index // count),
            "arrival_spread": rounded(rng, ranges.arrival_spread),
        }
        for index in range(count)
    ]


def _add_demand(
    rng: np.random.Generator,
    ranges: StreetRanges,
    table: Table,
    lines: list[Table],
    stops: int,
    terminal: int | None,
    berths: int,
) -> float:
    """Give every line's buses the same loads, and return the time that one dwells on its trip."""
    first, lost_s = lines[0], stops * table["lost_time_s"]
    table["lines"] = [first]
    crowding = rng.uniform(*ranges.crowding)
    doors_s = generators.add_route_demand(rng, table, stops, terminal, crowding) - lost_s
    # Where the doors limit the load, smaller buses do. Else one bus could take a whole route's
    # patrons, at a crawl, with its fleet queuing behind it.
    peak_per_h = np.cumsum(np.subtract(first["boardings_per_h"], first["alightings_per_h"])).max()
    needed = peak_per_h * first["headway_s"] / HOUR_S / max(crowding, 0.01)
    table["capacity"] = min(table["capacity"], max(10 * math.ceil(needed / 10), _LEAST_CAPACITY))
    if len(lines) == 1:
        return lost_s + doors_s
    table["lines"] = lines
    frequencies = [first["headway_s"] / line["headway_s"] for line in lines]
    most = _MOST_LINES_OF_DEMAND * math.sqrt(berths)
    if rng.random() < 0.6:
        # Pooled patrons drive the lines' buses together, as they would those of one line.
        most, table["common_line_share"] = _MOST_LINES_OF_DEMAND, rounded(rng, (0.2, 0.9))
        for line in lines:
            line["group"] = "G1"
    share = min(1, most / sum(frequencies))
    counts = np.array([first["boardings_per_h"], first["alightings_per_h"]])
    for line, frequency in zip(lines, frequencies, strict=True):
        tenths = 10 * share * frequency * counts
        line["boardings_per_h"] = (np.ceil(tenths[0]) / 10).tolist()
        line["alightings_per_h"] = (np.floor(tenths[1]) / 10).tolist()
    return lost_s + share * doors_s


def _signals(rng: np.random.Generator, stops: int, per_link: float) -> list[list[Table]]:
    """By stop, those on the link into it. Main roads cross at a quarter of them."""
    cycle_s, green_share = whole(rng, (60, 110), step=10), rng.uniform(0.5, 0.7)
    cross_per_h = 200 * 6 ** rng.random()
    counts = (per_link + rng.random(stops - 1)).astype(int)
    draws = iter(rng.random((counts.sum(), 4)).tolist())

    def signal(size: float, green: float, traffic: float, place: float) -> Table:
        is_main = size < 0.25
        own_cycle_s = cycle_s + 30 if is_main else cycle_s
        share = green_share + 0.1 * green - (0.2 if is_main else 0.05)
        return {
            "cycle_s": own_cycle_s,
            "green_s": round(share * own_cycle_s),
            "at": min(round(0.1 + 1.3 * place, 1), 1.0),  # many stand just before the stop
            "cross_per_h": round(cross_per_h * (0.6 + 0.8 * traffic) * (2.5 if is_main else 1), -1),
        }

    links = [[signal(*next(draws)) for _ in range(count)] for count in counts.tolist()]
    return [[], *(sorted(link, key=lambda each: each["at"]) for link in links)]


def _coordinate(signals: list[list[Table]], links_s: np.ndarray) -> None:
    """A green wave for traffic that calls at no stop."""
    starts_s = links_s.cumsum() - links_s - links_s[0]
    for link, start_s, link_s in zip(signals, starts_s.tolist(), links_s.tolist(), strict=True):
        for signal in link:
            signal["offset_s"] = round(start_s + signal["at"] * link_s) % signal["cycle_s"]


def _rests(
    rng: np.random.Generator, stops: int, timepoints: int, terminal: int | None, trip_s: float
) -> dict[int, Table]:
    """By stop, the keys of evenly spaced timepoints and of the far terminal."""
    places = {(stops - 1) * number // (timepoints + 1) for number in range(1, timepoints + 1)}
    if terminal is not None:
        places.add(terminal)
    slack_s = float(round(rng.uniform(0.02, 0.08) * trip_s / (len(places) + 1)))
    rests: dict[int, Table] = {place: {"timepoint": True, "slack_s": slack_s} for place in places}
    if terminal is not None:
        rests[terminal]["layover_s"] = float(whole(rng, (60, 180), step=10))
    return rests


def _add_service(
    rng: np.random.Generator,
    lines: list[Table],
    dispatch: str,
    links_s: np.ndarray,
    standing_s: float,
) -> None:
    """Give each line its fleet, or cut it to a part of the street."""
    stops, fleet = len(links_s), None
    for index, line in enumerate(lines):
        if index and stops > 3 and rng.random() < 0.3:
            first, last = whole(rng, (0, stops // 3)), whole(rng, (2 * stops // 3, stops - 1))
            line |= {"first_stop": f"S{first + 1}", "last_stop": f"S{last + 1}"}
            for key in ("boardings_per_h", "alightings_per_h"):
                line[key] = line[key][first : last + 1]
        elif dispatch != "none":
            if fleet is None or dispatch == "timetable":  # a ring's links grow only once
                fleet = {"headway_s": line["headway_s"]}
                generators.add_fleet(rng, fleet, dispatch, links_s, standing_s)
            line.update(fleet)


def _incident(rng: np.random.Generator, stops: int, terminal: int | None) -> Table:
    kind = _one_of(rng, tuple(_DURATIONS_S))
    incident = {
        "kind": kind,
        "duration_s": whole(rng, _DURATIONS_S[kind], step=30),
        "chance": rounded(rng, (0.2, 0.8), 1),
    }
    if kind in _FACTORS:
        incident["factor"] = rounded(rng, _FACTORS[kind], 1)
    if rng.random() < 0.25:  # a known trouble spot
        stop = whole(rng, (1, max(stops - 2, 1)))
        incident["stop"] = f"S{stop + 2 if stop == terminal else stop + 1}"  # nobody boards there
    return incident


def _levers(rng: np.random.Generator, ranges: StreetRanges, has_signals: bool) -> Table:
    chance = rng.uniform(*ranges.lever_chance)
    has_speed, has_drop_off, has_priority = (rng.random(3) < chance).tolist()
    levers: Table = {"drop_off_only": has_drop_off}
    if has_speed:
        levers["min_speed"] = rounded(rng, ranges.min_speed)
        can_hurry = rng.random() < 0.5
        levers["max_speed"] = rounded(rng, ranges.max_speed) if can_hurry else ranges.max_speed[0]
    if has_priority and has_signals:
        levers["priority_s"] = whole(rng, ranges.priority_s)
    return levers


def _one_of(rng: np.random.Generator, choices: tuple[str, ...]) -> str:
    return choices[rng.integers(len(choices))]


def _mostly_least(rng: np.random.Generator, ends: tuple[int, int], chance: float) -> int:
    """The least of the range with this chance, and else any other of its whole numbers."""
    least, most = ends
    return least if rng.random() < chance else whole(rng, (min(least + 1, most), most))
