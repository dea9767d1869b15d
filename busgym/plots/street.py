"""Where everything lies in a frame: the corridor as a street that wraps like a line of text.

Lengths are in units of about a pixel. A spot is the top left corner of a bus or of a dot.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from busgym.plots.spans import Phase
from busgym.scenario import Scenario, demand, service

Spot = tuple[float, float]
BUS_WIDTH, BUS_HEIGHT, DOT_SIZE, TEXT_SIZE = 16, 10, 3, 12
ROW_HEIGHT = 146
ROAD, BERTH, BAY, PLATFORM = "#e4e7eb", "#c3cad3", "#fdf0cf", "#7b8794"

_PITCH, _LEVEL, _DOT_PITCH = BUS_WIDTH + 2, BUS_HEIGHT + 1, DOT_SIZE + 1
_LEVELS, _COLUMNS = 7, 2  # of buses in a queue or a bay; a number tells of the rest
_DOT_ROWS, _DOT_COLUMNS = 3, 11
_ROAD_Y = 16 + (_LEVELS - 1) * _LEVEL
_MARGIN, _BAY_WIDTH, _LEAST_LINK = 10, _COLUMNS * _PITCH + 10, 3 * _PITCH


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    color: str


class Label(NamedTuple):
    """Text centred on (x, y), unless it must move or shrink to stay between `left` and `right`."""

    x: float
    y: float
    left: float
    right: float
    text: str


class Stack(NamedTuple):
    """Places that fill up in order, and where their count is written."""

    spots: list[Spot]
    count_at: Spot


class Site(NamedTuple):
    """A stop and the link into it."""

    link_x: float
    queue: Stack
    berths: list[Spot]  # the front one first
    crowd: Stack


@dataclasses.dataclass
class Street:
    """The fixed scenery, and the places of buses and patrons."""

    width: float
    patrons_per_dot: int
    height: float = 0
    boxes: list[Box] = dataclasses.field(default_factory=list)
    labels: list[Label] = dataclasses.field(default_factory=list)
    sites: list[Site] = dataclasses.field(default_factory=list)
    bays: dict[int, Stack] = dataclasses.field(default_factory=dict)


def lay_out_street(scenario: Scenario, places: Collection[int], width: float) -> Street:
    """Fill `width`, or what the longest stop needs, with rows of stops and of these bays."""
    lengths = [
        _LEAST_LINK
        + stop.berths * _PITCH
        + _BAY_WIDTH * ((index in places) + (index == 0 and service.ENTRY in places))
        for index, stop in enumerate(scenario.stops)
    ]
    room = max(width - 2 * _MARGIN, *lengths)
    street = Street(room + 2 * _MARGIN, _patrons_per_dot(scenario))
    rows = _wrap(lengths, room)
    slacks = [(room - sum(lengths[index] for index in row)) / len(row) for row in rows]
    if len(rows) > 1:
        slacks[-1] = min(slacks[-2:])  # a short last row keeps the spacing of the others
    for row, slack in zip(rows, slacks, strict=True):
        x, y = float(_MARGIN), street.height + _ROAD_Y
        length = sum(lengths[index] + slack for index in row)
        street.boxes.append(Box(x, y - 2, length, BUS_HEIGHT + 4, ROAD))
        for index in row:
            if index == 0 and service.ENTRY in places:
                x = _add_bay(street, service.ENTRY, x, y)
            x = _add_stop(street, scenario, index, (x, y), _LEAST_LINK + slack)
            if index in places:
                x = _add_bay(street, index, x, y)
        street.height += ROW_HEIGHT
    return street


def _wrap(lengths: list[int], room: float) -> list[list[int]]:
    """The fewest rows that hold the stops, filled as evenly as they can be."""

    def fill(limit: float) -> list[list[int]]:
        rows: list[list[int]] = []
        used = math.inf
        for index, length in enumerate(lengths):
            if used + length > limit:
                rows.append([])
                used = 0
            rows[-1].append(index)
            used += length
        return rows

    fewest = len(fill(room))
    trials = (fill(limit) for limit in np.linspace(sum(lengths) / fewest, room, 20))
    return next(rows for rows in trials if len(rows) <= fewest)


def _add_bay(street: Street, place: int, x: float, y: float) -> float:
    bay = _stack(x + _BAY_WIDTH - _PITCH - 4, y - _LEVEL - 4, _LEVELS - 2)
    top = bay.spots[-1][1] - 3
    street.boxes.append(Box(x + 3, top, _BAY_WIDTH - 6, y - 2 - top, BAY))
    street.labels.append(Label(x + _BAY_WIDTH / 2, y + 23, x, x + _BAY_WIDTH, "hold"))
    street.bays[place] = bay
    return x + _BAY_WIDTH


def _add_stop(street: Street, scenario: Scenario, index: int, start: Spot, link: float) -> float:
    stop, (link_x, y) = scenario.stops[index], start
    rear_x, length = link_x + link, stop.berths * _PITCH
    end_x = rear_x + length
    berths = [(end_x - berth * _PITCH + 1, y) for berth in range(1, stop.berths + 1)]
    street.boxes += [Box(x - 0.5, y - 2, _PITCH - 1, BUS_HEIGHT + 4, BERTH) for x, _ in berths]
    street.boxes.append(Box(rear_x, y + BUS_HEIGHT + 2, length, 2, PLATFORM))
    street.labels.append(Label(end_x - length / 2, y + 23, link_x + 8, end_x, stop.name))
    middle_x = end_x - max(length / 2, 13)
    dots = [
        (middle_x + (column - _DOT_COLUMNS / 2) * _DOT_PITCH, y + 34 + row * _DOT_PITCH)
        for column in sorted(range(_DOT_COLUMNS), key=lambda at: abs(at - _DOT_COLUMNS // 2))
        for row in range(_DOT_ROWS)
    ]
    queue = _stack(rear_x - _PITCH, y, _LEVELS)
    street.sites.append(Site(link_x, queue, berths, Stack(dots, (middle_x, y + 53))))
    return end_x


def _stack(x: float, y: float, levels: int) -> Stack:
    """Buses pile up from (x, y), and then start a column behind."""
    spots = [
        (x - column * _PITCH, y - level * _LEVEL)
        for column in range(_COLUMNS)
        for level in range(levels)
    ]
    return Stack(spots, (x - 1, spots[-1][1] - 9))


def _patrons_per_dot(scenario: Scenario) -> int:
    """A round number that leaves room for those who gather in one headway."""
    headways_s = np.array([service.headway_s(line) for line in scenario.lines])
    least = max((headways_s @ demand.flows_per_s(scenario)).max() / _DOT_ROWS / _DOT_COLUMNS, 1)
    decade = 10 ** int(math.log10(least))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= least)


def place_buses(
    street: Street, spans: np.ndarray, time_s: float
) -> tuple[list[tuple[Spot, int, int]], Iterator[tuple[Spot, int]]]:
    """The spot, line and phase of each bus under way, and the counts of stacks that overflow."""
    buses, filled = [], Counter[tuple[int, int]]()

    def stack(phase: int, stop: int) -> Stack:
        return street.bays[stop] if phase == Phase.HELD else street.sites[stop].queue

    for start_s, end_s, phase, line, stop, berth in spans.tolist():
        site = street.sites[stop]
        if phase in (Phase.HELD, Phase.QUEUED):
            spots, rank = stack(phase, stop).spots, filled[phase, stop]
            filled[phase, stop] += 1
            if rank < len(spots):
                buses.append((spots[rank], line, phase))
        elif phase in (Phase.DWELLING, Phase.BLOCKED):
            buses.append((site.berths[berth - 1], line, phase))
        else:
            x, y = site.queue.spots[0] if phase == Phase.DRIVING else site.berths[0]
            left = 1 - (time_s - start_s) / (end_s - start_s)
            buses.insert(0, ((x - left * (x - site.link_x), y), line, phase))
    stacks = ((stack(*key), count) for key, count in filled.items())
    return buses, ((own.count_at, count) for own, count in stacks if count > len(own.spots))
