"""What follows from a scenario's keys for its buses: routes, slots and control points."""

import functools
import math
import statistics
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from busgym.scenario.keys import ROUTE_KEYS, STREET_KEYS, Line, ScenarioKeys, Stop

ENTRY = -1
"""A control point's place is the index of the stop before it, or this."""

TOLERANCE_S = 1e-6
"""Keeps a slot that falls on the end of a period inside it, in spite of rounding."""

_Result = TypeVar("_Result")


def remembered(function: Callable[[ScenarioKeys], _Result]) -> Callable[[ScenarioKeys], _Result]:
    """Work out a table once for the latest scenario, however many checks and builders ask for it.

    Callers share the result, so arrays are made read-only. A scenario is immutable, and is known
    by identity, since comparing costs more than most tables.
    """
    latest: tuple[Any, Any] = (None, None)

    @functools.wraps(function)
    def recall(scenario: ScenarioKeys) -> _Result:
        nonlocal latest
        owner, result = latest  # read at once, as another thread may replace it
        if owner is not scenario:
            _, result = latest = scenario, function(scenario)
            for part in result if isinstance(result, tuple) else (result,):
                if isinstance(part, np.ndarray):
                    part.setflags(write=False)
        return result

    return recall


def is_route(scenario: ScenarioKeys) -> bool:
    """Whether it uses a key that was made for whole routes."""
    has_own = any(table.newer_keys() for table in (*scenario.stops, *scenario.lines))
    return has_own or not set(ROUTE_KEYS).isdisjoint(scenario.newer_keys())


@remembered
def is_street(scenario: ScenarioKeys) -> bool:
    """Whether it uses a key of format 3 that bears on the day."""
    has_own = bool(scenario._in_use((*STREET_KEYS, "incidents")))
    return has_own or any(stop.signals for stop in scenario.stops)


@remembered
def stop_names(scenario: ScenarioKeys) -> list[str]:
    return [stop.name for stop in scenario.stops]


def goes_round(line: Line) -> bool:
    """Whether its vehicles start their next trip as soon as they are ready."""
    return bool(line.fleet) and line.dispatch == "when_ready"


def route(scenario: ScenarioKeys, line: Line) -> range:
    """Indices of the stops that the line passes, skipped ones included."""
    names = stop_names(scenario)
    first = 0 if line.first_stop is None else names.index(line.first_stop)
    last = len(names) - 1 if line.last_stop is None else names.index(line.last_stop)
    return range(first, last + 1)


@remembered
def routes(scenario: ScenarioKeys) -> list[range]:
    return [route(scenario, line) for line in scenario.lines]


def served_stops(scenario: ScenarioKeys, line: Line) -> list[int]:
    """Indices of the stops at which the line calls."""
    if not (skips := set(line.skips)):
        return list(route(scenario, line))
    return [index for index in route(scenario, line) if scenario.stops[index].name not in skips]


@remembered
def is_served(scenario: ScenarioKeys) -> np.ndarray:
    """Whether each line calls at each stop."""
    calls = np.zeros((len(scenario.lines), len(scenario.stops)), bool)
    for index, (line, passed) in enumerate(zip(scenario.lines, routes(scenario), strict=True)):
        served = served_stops(scenario, line) if line.skips else slice(passed.start, passed.stop)
        calls[index, served] = True
    return calls


def headway_s(line: Line) -> float:
    """The stated headway, or else the mean gap of the timetable."""
    if line.headway_s is not None:
        return line.headway_s
    assert line.timetable_s is not None
    return (line.timetable_s[-1] - line.timetable_s[0]) / max(len(line.timetable_s) - 1, 1)


@remembered
def headways_s(scenario: ScenarioKeys) -> np.ndarray:
    return np.array([headway_s(line) for line in scenario.lines], float)


def bus_count(scenario: ScenarioKeys, line: Line) -> int:
    if line.timetable_s is not None:
        return len(line.timetable_s)
    span_s = scenario.warmup_s + scenario.rush_s - line.offset_s
    return max(0, math.floor((span_s + TOLERANCE_S) / headway_s(line)))


def slots_s(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """The line's timetable times at its first stop."""
    if line.timetable_s is not None:
        return line.offset_s + np.array(line.timetable_s)
    return line.offset_s + headway_s(line) * np.arange(1.0, bus_count(scenario, line) + 1)


@remembered
def all_slots(scenario: ScenarioKeys) -> tuple[np.ndarray, np.ndarray]:
    """Every slot's line and time, by line and then by time."""
    slots = [slots_s(scenario, line) for line in scenario.lines]
    return np.arange(len(slots)).repeat([len(own) for own in slots]), np.concatenate(slots)


def own_headways_s(scenario: ScenarioKeys, line: Line) -> np.ndarray:
    """The gap between each slot and the one before. The first slot takes the second's gap.

    Slots less than a second apart count as a second apart, since rules divide by this. A timetable
    with only one time has no gaps, and leaves the line's headway.
    """
    if line.timetable_s is None or line.timetable_s[0] == line.timetable_s[-1]:
        return np.full(bus_count(scenario, line), headway_s(line))
    gaps_s = np.maximum(np.diff(line.timetable_s), 1.0)
    return np.concatenate([gaps_s[:1], gaps_s])


def in_rush(scenario: ScenarioKeys, slots: np.ndarray) -> np.ndarray:
    """Which slots lie after the warm-up. Without a warm-up, a slot at time 0 does too."""
    return (slots > scenario.warmup_s + TOLERANCE_S) | (scenario.warmup_s == 0)


@remembered
def rush_buses(scenario: ScenarioKeys) -> np.ndarray:
    """How many buses each line runs in the rush."""
    lines, slots = all_slots(scenario)
    return np.bincount(lines[in_rush(scenario, slots)], minlength=len(scenario.lines))


def link_mean_s(stop: Stop) -> float:
    if stop.link_samples_s is not None:
        return statistics.fmean(stop.link_samples_s)
    return stop.link_mean_s or 0.0


def link_sd_s(stop: Stop) -> float:
    if stop.link_samples_s is not None:
        return statistics.pstdev(stop.link_samples_s)
    return stop.link_sd_s or 0.0


@remembered
def links_s(scenario: ScenarioKeys) -> np.ndarray:
    """The mean link into each stop, with the waits at its signals."""
    driving_s = np.array([link_mean_s(stop) for stop in scenario.stops])
    if not is_street(scenario):
        return driving_s
    return driving_s + [signal_delay_s(stop) for stop in scenario.stops]


def signal_delay_s(stop: Stop) -> float:
    """The mean wait at the link's signals, of a bus that meets each at a random moment."""
    return sum(mean_red_wait_s(signal.cycle_s, signal.green_s) for signal in stop.signals)


def mean_red_wait_s(cycle_s: Any, green_s: Any) -> Any:
    """Of one signal, or of arrays of them."""
    return (cycle_s - green_s) ** 2 / (2 * cycle_s)


@remembered
def groups(scenario: ScenarioKeys) -> list[int]:
    """Each line's group, numbered from 0. A line without a group is a group of one."""
    return _numbered([line.group for line in scenario.lines])


def holding_groups(scenario: ScenarioKeys) -> list[int]:
    """Which lane each line takes when buses are held by group, numbered as `groups` are."""
    return _numbered([line.holding_group or line.group for line in scenario.lines])


def _numbered(names: list[str | None]) -> list[int]:
    numbers: dict[str | int, int] = {}
    return [
        numbers.setdefault(index if name is None else name, len(numbers))
        for index, name in enumerate(names)
    ]


def control_places(scenario: ScenarioKeys, usual: int = ENTRY) -> list[int]:
    """Where buses are held, upstream first: the listed points, or else the usual place."""
    if scenario.control_points is None:
        return [usual]
    names = stop_names(scenario)
    return sorted(
        ENTRY if name == "entry" else names.index(name) for name in scenario.control_points
    )


def waits_in_berth(scenario: ScenarioKeys, stop: Stop) -> bool:
    """Whether holds and timepoint waits at this stop are spent in the berth, with open doors."""
    return scenario.hold_at == "stop" and stop.layover_s == 0


def place_names(scenario: ScenarioKeys, places: Iterable[int]) -> list[str]:
    """Places as `control_points` lists them."""
    return ["entry" if place == ENTRY else scenario.stops[place].name for place in places]


def is_held_at(scenario: ScenarioKeys, line: Line, place: int) -> bool:
    """Whether the line may be held and passes this place."""
    return line.held and max(place, 0) in route(scenario, line)


def all_points(scenario: ScenarioKeys) -> list[str]:
    """The entry and every stop but the last, as far as a held line passes them."""
    places = range(ENTRY, len(scenario.stops) - 1)
    passed = np.array(places)[held_at(scenario, places).any(axis=1)].tolist()
    # With none, the checks and notes of `control_points` say why. They refuse a stop "entry" too.
    return list(dict.fromkeys(place_names(scenario, passed or places)))


def held_at(scenario: ScenarioKeys, places: Iterable[int]) -> np.ndarray:
    """`is_held_at`, by place and line."""
    lines = list(zip(scenario.lines, routes(scenario), strict=True))
    return np.array([[line.held and max(p, 0) in own for line, own in lines] for p in places])


def held_lines(scenario: ScenarioKeys) -> list[bool]:
    """Which lines are held somewhere. The same lines pass both usual places."""
    return [any(line) for line in held_at(scenario, control_places(scenario)).T]
