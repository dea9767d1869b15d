"""One day's state: named views into a single block of memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from busgym.engine import state
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import signed
from busgym.engine.compiler.tables import block_opener
from busgym.engine.state import Record, as_index


class Day(NamedTuple):
    corridor: Record
    stops: np.ndarray
    berths: np.ndarray
    lines: np.ndarray
    calls: np.ndarray  # by line, then stop
    pools: np.ndarray  # by group, then stop
    points: np.ndarray
    lanes: np.ndarray  # by point, then line
    buses: np.ndarray  # the lineups' anchors; then by time, so that those under way lie together
    riders: np.ndarray  # by bus, then destination; empty if alighting is folded
    pasts: np.ndarray  # by queue: the lines' own, then the pooled
    rested: np.ndarray  # by line, then stop: buses that have taken a slot at the timepoint
    agenda: np.ndarray
    expected_s: np.ndarray  # live forecasts, a row per line and one to work in; else empty
    advances_s: np.ndarray  # by slot: patrons' delay that the reward has charged for its gap
    visits: np.ndarray  # by bus, then stop; empty unless the day is recorded
    forks: np.ndarray  # when the future was drawn anew, and from which key
    numbers: np.ndarray  # read-only tables that all days share
    plans: np.ndarray  # by line, then stop


@block_opener(state.PARTS, state.SHARED_PARTS, single="corridor")
def open_day(memory: np.ndarray, layout: Record, numbers: np.ndarray) -> Day:
    return Day(
        memory[_span(layout.corridor)].view(state.CORRIDOR)[0],
        memory[_span(layout.stops)].view(state.STOP),
        memory[_span(layout.berths)].view(state.BERTH),
        memory[_span(layout.lines)].view(state.LINE),
        memory[_span(layout.calls)].view(state.CALL),
        memory[_span(layout.pools)].view(state.QUEUE),
        memory[_span(layout.points)].view(state.POINT),
        memory[_span(layout.lanes)].view(state.LANE),
        memory[_span(layout.buses)].view(state.BUS),
        memory[_span(layout.riders)].view(np.int32),
        memory[_span(layout.pasts)].view(state.QUEUE_PAST),
        memory[_span(layout.rested)].view(np.uint32),
        memory[_span(layout.agenda)].view(state.AGENDA),
        memory[_span(layout.expected_s)].view(np.float64),
        memory[_span(layout.advances_s)].view(np.float64),
        memory[_span(layout.visits)].view(state.VISIT),
        memory[_span(layout.forks)].view(state.FORK),
        numbers,
        numbers[_span(layout.plans)].view(state.PLAN),
    )


@compiled
def _span(extent: Record) -> slice:
    return slice(extent.start, extent.end)


@compiled
def cell(row: int, columns: int, column: int) -> np.uint64:
    """The index into a flattened table."""
    return np.uint64(signed(row) * columns + signed(column))


@compiled
def bus_of(day: Day, slot: Any) -> int:
    """The bus that takes this slot at the entry."""
    return as_index(day.numbers[np.uint64(day.corridor.slot_buses + slot)])


@compiled
def slot_time_s(day: Day, slot: Any) -> float:
    """Its bus's `slot_s`, from a table that all days share, and so keep in the cache."""
    return day.numbers[np.uint64(day.corridor.slot_times + slot)]


@compiled
def lane_of(day: Day, point: int, line: int) -> Record:
    return day.lanes[cell(point, len(day.lines), line)]


@compiled
def plan_of(day: Day, line: int, stop: int) -> Record:
    return day.plans[cell(line, len(day.stops), stop)]


def lay_out(counts: Mapping[str, int]) -> tuple[np.ndarray, int]:
    """Where each part lies, given how many records it has, and the bytes that all take."""
    extents, size = [], 0
    for name, dtype in state.PARTS.items():
        end = size + counts[name] * dtype.itemsize
        extents += [size, end, counts[name]]
        size = end + -end % state.CACHE_LINE_BYTES
    extents += [0, 0, 0] * len(state.SHARED_PARTS)
    layout = np.frombuffer(np.array(extents, np.uint64), state.LAYOUT)
    layout["forks"]["end"] = 2**62  # whatever memory there is beyond the template's
    return layout, size


def part(memory: np.ndarray, layout: np.ndarray, name: str) -> np.ndarray:
    """One part of a day, or of each day of a batch, as a view for use from Python."""
    start, end, _ = layout[name].item()
    if memory.ndim == 1:  # cheaper than `view`, which checks every field
        return np.frombuffer(memory[start:end], state.PARTS[name])
    return memory[..., start:end].view(state.PARTS[name])


def widened(memory: np.ndarray, least_size: int) -> np.ndarray:
    """A copy of these days, each with at least this many bytes."""
    size = max(memory.shape[1], least_size + -least_size % state.CACHE_LINE_BYTES)
    wider = aligned_days(len(memory), size)
    wider[:, : memory.shape[1]] = memory
    return wider


def aligned_days(days: int, size: int) -> np.ndarray:
    """Zeroed memory for a batch, in which each day starts on a cache line."""
    memory = np.zeros(days * size + state.CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % state.CACHE_LINE_BYTES
    return memory[start : start + days * size].reshape(days, size)
