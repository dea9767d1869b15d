"""The street that a frame shows: where its stops and bays lie, and where each bus stands.

A corridor wraps like a line of text. A whole route winds to and fro, so that the eye can follow
its gaps, and closes into a ring if its vehicles come back.

Lengths are in units of about a pixel. A spot is the top left corner of a bus or of a dot.
"""

import dataclasses
import math
import textwrap
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from busgym.plots.conditions import WORDS
from busgym.plots.spans import ON_LINK, RESTS, Activity, Bay, bays_around, has_fleet, is_whole_route
from busgym.scenario import Scenario, Stop, demand, service

Spot = tuple[float, float]
_Placed = tuple[Spot, int, int, int]  # a bus's spot, line, activity and orders
BUS_WIDTH, BUS_HEIGHT, DOT_SIZE, TEXT_SIZE = 16, 10, 3, 12
ROAD, ROAD_WIDTH = "#e4e7eb", BUS_HEIGHT + 4
MOST_LIFTS = 3
SIGNAL_WIDTH, SIGNAL_HEAD = 8, 15
SIGNAL_HEIGHT = SIGNAL_HEAD + ROAD_WIDTH
_NOTICE_RISE = 32  # above the buses on the road, so that its word clears the signals
_BERTH, _PLATFORM = "#c3cad3", "#7b8794"
_HOLD_BAY, _REST_BAY = ("hold", "#fdf0cf"), ("rest", "#d5efe3")
_PITCH, _LEVEL, _DOT_PITCH = BUS_WIDTH + 2, BUS_HEIGHT + 1, DOT_SIZE + 1
_MOST_LEVELS, _COLUMNS = 7, 2  # of buses in a queue or a bay; a number tells of the rest
_DOT_ROWS, _DOT_COLUMNS = 3, 11
_MARGIN, _BAY_WIDTH, _LEAST_LINK = 10, _COLUMNS * _PITCH + 10, 3 * _PITCH
_ON_ROAD, _BELOW_ROAD, _TEXT_LINE, _LETTERS_ON_A_LINE = 5, 64, 13, 10
_BEND, _RING_GAP = 26, 50
_SIGNAL_ROOM = BUS_WIDTH + SIGNAL_WIDTH
_STANDING = {Activity.STALLED: 0.0, Activity.AT_RED: 1.0}  # at which end of its leg
_RING_STRETCH = 1.25  # a ring may take this much more width, to stay on two rows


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


class Notice(NamedTuple):
    """What is tinted while an incident lasts. Its word stands at the top."""

    x: float
    y: float
    width: float
    height: float
    word: str


class Site(NamedTuple):
    """A stop, and the link that leads to its queue."""

    link: list[Spot]
    queue: Stack
    berths: list[Spot]  # the front one first
    crowd: Stack
    halts: list[float]  # how far along the link a bus stands at each signal
    notices: dict[str, Notice]  # by kind of incident


@dataclasses.dataclass
class Street:
    """A laid-out corridor. `bays` go by activity and then by place. `way_back` closes a ring.

    A driving bus that would hide another is drawn `lift` higher, so that a bunch shows its size.
    """

    width: float
    patrons_per_dot: int
    lift: float
    height: float = 0
    bends: list[list[Spot]] = dataclasses.field(default_factory=list)
    boxes: list[Box] = dataclasses.field(default_factory=list)
    labels: list[Label] = dataclasses.field(default_factory=list)
    sites: list[Site] = dataclasses.field(default_factory=list)
    bays: dict[int, dict[int, Stack]] = dataclasses.field(default_factory=dict)
    way_back: list[Spot] = dataclasses.field(default_factory=list)
    signals: list[Spot] = dataclasses.field(default_factory=list)


STALL_NOTICE = Notice(-14, -_NOTICE_RISE, BUS_WIDTH + 28, _NOTICE_RISE + ROAD_WIDTH, WORDS["stall"])
"""From the spot of the stalled bus."""


def lay_out_street(
    scenario: Scenario, bays: Collection[Bay], width: float, berth_waits: Collection[Bay] = ()
) -> Street:
    """Fill `width`, or what the longest stop needs, with rows of stops and of these bays."""
    winds, is_ring = is_whole_route(scenario), has_fleet(scenario)
    around = [bays_around(index, bays) for index in range(len(scenario.stops))]
    lengths = [
        _least_link(stop) + stop.berths * _PITCH + _BAY_WIDTH * len(before + after)
        for stop, (before, after) in zip(scenario.stops, around, strict=True)
    ]
    side = _MARGIN + _BEND * winds
    room = max(width - 2 * side, *lengths)
    cut = _far_end(scenario, lengths)
    half = max(sum(lengths[:cut]), sum(lengths[cut:]))
    is_two_rows = is_ring and half <= _RING_STRETCH * room
    if is_two_rows:
        room, rows = max(room, half), [list(range(cut)), list(range(cut, len(lengths)))]
    else:
        rows = _wrap(lengths, room, 2 if is_ring else 1)
    inset = _BEND * (is_ring and len(rows) > 2)  # the way back passes outside the bends
    lift = _LEVEL if winds or any(stop.signals for stop in scenario.stops) else 0
    street = Street(room + 2 * side + inset, _patrons_per_dot(scenario), lift)
    slacks = [(room - sum(lengths[index] for index in row)) / max(len(row), 1) for row in rows]
    if len(rows) > 1 and not is_ring:
        slacks[-1] = min(slacks[-2:])  # a short last row keeps the spacing of the others
    builder = _RowBuilder(street, scenario, side + inset, room)
    for row, slack in zip(rows, slacks, strict=True):
        if is_two_rows and row is rows[1]:
            street.height += _RING_GAP
        builder.start_row(sum(lengths[index] + slack for index in row) or room)
        for index in row:
            stop, waits = scenario.stops[index], bays_around(index, berth_waits)[1]
            builder.add_stop(stop, *around[index], _least_link(stop) + slack, waits)
    if is_ring:
        builder.close_ring()
    return street


def _least_link(stop: Stop) -> int:
    return _LEAST_LINK + _SIGNAL_ROOM * len(stop.signals)


def _far_end(scenario: Scenario, lengths: list[int]) -> int:
    """How many stops lie on a ring's upper row: half, or those up to a layover near the middle."""

    def longer_side(cut: int) -> float:
        is_terminal = scenario.stops[cut - 1].layover_s > 0
        return max(sum(lengths[:cut]), sum(lengths[cut:])) * (0.8 if is_terminal else 1)

    return min(range(1, len(lengths) + 1), key=longer_side)


def _wrap(lengths: list[int], room: float, multiple: int) -> list[list[int]]:
    """The fewest rows, in a multiple of this, that hold the stops; as evenly as they can."""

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

    count = multiple * math.ceil(len(fill(room)) / multiple)
    trials = (fill(limit) for limit in np.linspace(sum(lengths) / count, room, 20))
    rows = next(rows for rows in trials if len(rows) <= count)
    return rows + [[]] * (-len(rows) % multiple)


def _patrons_per_dot(scenario: Scenario) -> int:
    """A round number that leaves room for those who gather in one headway."""
    gathered = service.headways_s(scenario) @ demand.flows_per_s(scenario)
    least = max(gathered.max() / _DOT_ROWS / _DOT_COLUMNS, 1)
    decade = 10 ** int(math.log10(least))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= least)


class _RowBuilder:
    """Adds rows to a street. Distances go along the row, whichever way its buses drive."""

    def __init__(self, street: Street, scenario: Scenario, left: float, room: float) -> None:
        self._street, self._left, self._room = street, left, room
        self._winds = is_whole_route(scenario)
        self._levels = min(_MOST_LEVELS, 3 + len(scenario.lines))
        is_long = any(len(self._name_lines(stop.name)) > 1 for stop in scenario.stops)
        self._name_room = _TEXT_LINE * is_long
        self._is_backward, self._y, self._reached = False, 0.0, 0.0
        self._approach: list[Spot] = []  # the way from the last stop to this row

    def _x(self, reach: float, width: float = 0) -> float:
        return self._left + (self._room - reach - width if self._is_backward else reach)

    def _spot(self, reach: float, rise: float = 0) -> Spot:
        return self._x(reach, BUS_WIDTH), self._y - rise

    def _box(self, reach: float, top: float, length: float, height: float, color: str) -> None:
        self._street.boxes.append(Box(self._x(reach, length), self._y + top, length, height, color))

    def _label(self, middle: float, drop: float, start: float, end: float, text: str) -> None:
        left, right = sorted((self._x(start), self._x(end)))
        self._street.labels.append(Label(self._x(middle), self._y + drop, left, right, text))

    def _name_lines(self, name: str) -> list[str]:
        """A route's stops are too close for a long name on one line."""
        if not self._winds or len(name) <= _LETTERS_ON_A_LINE or len(name.split()) < 2:
            return [name]
        first, *rest = textwrap.wrap(name, max(len(name) // 2 + 2, 10), break_long_words=False)
        return [first, " ".join(rest)]

    def start_row(self, length: float) -> None:
        street, y = self._street, self._street.height + 16 + (self._levels - 1) * _LEVEL
        if self._winds and street.sites:
            self._approach = self._bend(self._spot(self._room + _BEND - BUS_WIDTH * 0.75)[0], y)
            self._is_backward = not self._is_backward
        self._y, self._reached = y, 0.0
        street.height = y + _BELOW_ROAD + self._name_room
        self._box(0, -2, length, ROAD_WIDTH, ROAD)

    def close_ring(self) -> None:
        first_y = self._street.sites[0].berths[0][1]
        self._street.way_back = self._approach + self._bend(_MARGIN - 4, first_y)

    def _bend(self, outer_x: float, y: float) -> list[Spot]:
        """The road from this row's end out to `outer_x`, and back in to the row at `y`."""
        end_x, _ = self._spot(self._room - BUS_WIDTH)
        angles = np.linspace(0, math.pi / 2, 7)
        xs = (end_x + (outer_x - end_x) * np.sin(angles)).tolist()
        drops = math.copysign(1.5 * _BEND, y - self._y) * (1 - np.cos(angles))
        out, back = (zip(xs, ys.tolist(), strict=True) for ys in (self._y + drops, y - drops))
        self._street.bends.append([*out, *reversed(list(back))])
        return self._street.bends[-1]

    def add_stop(
        self, stop: Stop, before: list[Bay], after: list[Bay], link: float, in_berth: list[Bay]
    ) -> None:
        for bay in before:
            self._add_bay(bay)
        start, length = self._reached, stop.berths * _PITCH
        rear, end = start + link, start + link + length
        fronts = [end - berth * _PITCH + 1 for berth in range(1, stop.berths + 1)]
        for reach in fronts:
            self._box(reach - 0.5, -2, _PITCH - 1, ROAD_WIDTH, _BERTH)
        if in_berth:
            self._mark_berths(in_berth[-1], rear, length)
        self._box(rear, BUS_HEIGHT + 2, length, 2, _PLATFORM)
        if self._approach or (self._winds and not self._street.sites):
            self._label(start + 8, _ON_ROAD, start, rear, "«" if self._is_backward else "»")
        name_room = rear - link / 2 + 3, min(end + link / 2 - 3, self._room + 6)
        for number, text in enumerate(self._name_lines(stop.name)):
            self._label(end - length / 2, 23 + number * _TEXT_LINE, *name_room, text)
        queue = self._stack(rear - _PITCH, 0, self._levels)
        path = [*self._approach, self._spot(start), queue.spots[0]]
        crowd = self._crowd(self._x(end - max(length / 2, 13)))
        halts = self._add_signals(stop, start, link, _reaches(path)[-2])
        below = _BELOW_ROAD + self._name_room - 4
        notices = {
            "slow_link": self._notice("slow_link", start, link, ROAD_WIDTH),
            "crowd": self._notice("crowd", end - max(length / 2, 13) - 24, 48, below),
        }
        berths = list(map(self._spot, fronts))
        self._street.sites.append(Site(path, queue, berths, crowd, halts, notices))
        self._reached, self._approach = end, []
        for bay in after:
            self._add_bay(bay)

    def _mark_berths(self, wait: Bay, rear: float, length: float) -> None:
        """A sign above berths in which buses are held, or rest."""
        word, color = _HOLD_BAY if wait[0] == Activity.HELD else _REST_BAY
        width = max(length, 30)
        self._box(rear, -16, width, 14, color)
        self._label(rear + width / 2, -9, rear - 2, rear + width + 2, word)

    def _add_signals(self, stop: Stop, start: float, link: float, approach: float) -> list[float]:
        """Each has room for a bus before it. Returns how far along the link those buses stand."""
        free = link - _LEAST_LINK - _SIGNAL_ROOM * len(stop.signals) + _PITCH
        shares = sorted(signal.at for signal in stop.signals)
        halts = [_PITCH + share * free + rank * _SIGNAL_ROOM for rank, share in enumerate(shares)]
        for halt in halts:
            x = self._x(start + halt + BUS_WIDTH - 1, SIGNAL_WIDTH)
            self._street.signals.append((x, self._y - 2 - SIGNAL_HEAD))
        return [approach + halt for halt in halts]

    def _notice(self, kind: str, reach: float, length: float, drop: float) -> Notice:
        x, y = self._x(reach, length), self._y - _NOTICE_RISE
        return Notice(x, y, length, _NOTICE_RISE + drop, WORDS[kind])

    def _add_bay(self, bay: Bay) -> None:
        (activity, place), start, levels = bay, self._reached, self._levels - 2
        word, color = _HOLD_BAY if activity == Activity.HELD else _REST_BAY
        self._reached = end = start + _BAY_WIDTH
        height = levels * _LEVEL + 5
        self._box(start + 3, -2 - height, _BAY_WIDTH - 6, height, color)
        self._label((start + end) / 2, _ON_ROAD, start, end, word)
        stack = self._stack(end - _PITCH - 4, _LEVEL + 4, levels)
        self._street.bays.setdefault(activity, {})[place] = stack

    def _stack(self, reach: float, rise: float, levels: int) -> Stack:
        """Buses pile up from here, and then start a column behind."""
        spots = [
            self._spot(reach - column * _PITCH, rise + level * _LEVEL)
            for column in range(_COLUMNS)
            for level in range(levels)
        ]
        return Stack(spots, (self._x(reach - 1), spots[-1][1] - 9))

    def _crowd(self, middle_x: float) -> Stack:
        top = self._y + 34 + self._name_room
        dots = [
            (middle_x + (column - _DOT_COLUMNS / 2) * _DOT_PITCH, top + row * _DOT_PITCH)
            for column in sorted(range(_DOT_COLUMNS), key=lambda at: abs(at - _DOT_COLUMNS // 2))
            for row in range(_DOT_ROWS)
        ]
        return Stack(dots, (middle_x, top + 19))


def place_buses(
    street: Street, spans: np.ndarray, time_s: float
) -> tuple[list[_Placed], Iterator[tuple[Spot, int]]]:
    """Each bus under way, and the counts of stacks that overflow."""
    buses: list[_Placed] = []
    driving: list[_Placed] = []
    filled = Counter[tuple[int, int]]()

    def stack(activity: int, stop: int) -> Stack:
        if activity == Activity.QUEUED:
            return street.sites[stop].queue
        return street.bays[activity][stop]

    for start_s, end_s, activity, line, stop, berth, _, leg, orders in spans.tolist():
        site, look = street.sites[stop], (line, activity, orders)
        if berth:
            buses.append((site.berths[berth - 1], *look))
        elif activity in (Activity.HELD, Activity.QUEUED, *RESTS):
            spots, rank = stack(activity, stop).spots, filled[activity, stop]
            filled[activity, stop] += 1
            if rank < len(spots):
                buses.append((spots[rank], *look))
        # No way back is drawn for a line that ends before the last stop.
        elif activity != Activity.RETURNING or site is street.sites[-1]:
            path = street.way_back if activity == Activity.RETURNING else site.link
            path = [*path, site.berths[0]] if activity == Activity.SKIPPING else path
            share = _STANDING.get(activity, (time_s - start_s) / (end_s - start_s))
            spot = _along(path, site.halts if activity in ON_LINK else [], leg + share)
            spot = _lifted(spot, street.lift, [own for own, *_ in driving])
            driving.append((spot, *look))
    stacks = ((stack(*key), count) for key, count in filled.items())
    overflows = ((own.count_at, count) for own, count in stacks if count > len(own.spots))
    return driving + buses, overflows


def _lifted(spot: Spot, lift: float, taken: Sequence[Spot]) -> Spot:
    x, y = spot
    for _ in range(MOST_LIFTS):
        if any(abs(x - a) < BUS_WIDTH and abs(y - b) < BUS_HEIGHT for a, b in taken):
            y -= lift
    return x, y


def _reaches(path: Sequence[Spot]) -> np.ndarray:
    """How far along the path each of its spots lies."""
    return np.append(0, np.hypot(*np.diff(path, axis=0).T).cumsum())


def _along(path: Sequence[Spot], halts: Sequence[float], legs: float) -> Spot:
    """The spot after this many legs of a path that `halts` divide."""
    reaches = _reaches(path)
    reach = np.interp(legs, range(len(halts) + 2), [0, *halts, reaches[-1]])
    x, y = (float(np.interp(reach, reaches, each)) for each in np.transpose(path))
    return x, y
