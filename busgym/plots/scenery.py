"""The parts of a frame's street: what stands still, and the spots of buses and patrons.

Lengths are in units of about a pixel. A spot is the top left corner of a bus or of a dot.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from busgym.plots.spans import BESIDE_THE_ROAD, Phase

Spot = tuple[float, float]
BUS_WIDTH, BUS_HEIGHT, DOT_SIZE, TEXT_SIZE = 16, 10, 3, 12
ROAD, ROAD_WIDTH = "#e4e7eb", BUS_HEIGHT + 4
MOST_LIFTS = 3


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
    """A stop, and the link that leads to its queue."""

    link: list[Spot]
    queue: Stack
    berths: list[Spot]  # the front one first
    crowd: Stack


@dataclasses.dataclass
class Street:
    """A laid-out corridor. `bays` go by phase and then by place. `way_back` closes a ring.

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


def place_buses(
    street: Street, spans: np.ndarray, time_s: float
) -> tuple[list[tuple[Spot, int, int]], Iterator[tuple[Spot, int]]]:
    """The spot, line and phase of each bus under way, and the counts of stacks that overflow."""
    buses: list[tuple[Spot, int, int]] = []
    driving: list[tuple[Spot, int, int]] = []
    filled = Counter[tuple[int, int]]()

    def stack(phase: int, stop: int) -> Stack:
        return street.sites[stop].queue if phase == Phase.QUEUED else street.bays[phase][stop]

    for start_s, end_s, phase, line, stop, berth, _ in spans.tolist():
        site = street.sites[stop]
        if phase in (*BESIDE_THE_ROAD, Phase.QUEUED):
            spots, rank = stack(phase, stop).spots, filled[phase, stop]
            filled[phase, stop] += 1
            if rank < len(spots):
                buses.append((spots[rank], line, phase))
        elif phase in (Phase.DWELLING, Phase.BLOCKED):
            buses.append((site.berths[berth - 1], line, phase))
        elif phase != Phase.RETURNING or site is street.sites[-1]:  # a short line has no way back
            path = street.way_back if phase == Phase.RETURNING else site.link
            path = [*path, site.berths[0]] if phase == Phase.SKIPPING else path
            spot = _along(path, (time_s - start_s) / (end_s - start_s))
            driving.append((_lifted(spot, street.lift, [own for own, *_ in driving]), line, phase))
    stacks = ((stack(*key), count) for key, count in filled.items())
    overflows = ((own.count_at, count) for own, count in stacks if count > len(own.spots))
    return driving + buses, overflows


def _lifted(spot: Spot, lift: float, taken: Sequence[Spot]) -> Spot:
    x, y = spot
    for _ in range(MOST_LIFTS):
        y -= lift * any(abs(x - a) < BUS_WIDTH and abs(y - b) < BUS_HEIGHT for a, b in taken)
    return x, y


def _along(path: Sequence[Spot], share: float) -> Spot:
    xs, ys = np.transpose(path)
    reach = np.append(0, np.hypot(np.diff(xs), np.diff(ys)).cumsum())
    x, y = (float(np.interp(share * reach[-1], reach, each)) for each in (xs, ys))
    return x, y
