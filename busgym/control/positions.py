"""Where each bus is and how many ride on it, read in place: the two cheap arrays of a view.

Only the buses under way are looked at, so the cost hardly grows with the length of the day.
"""

import numpy as np

from busgym.engine import boarding
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.compiler.intrinsics import signed
from busgym.engine.state import Day, Phase, Record, bus_of, open_day, plan_of
from busgym.scenario.keys import MAX_BERTHS

POSITIONS = ("bus_stop", "bus_load")


def read_positions(
    memory: np.ndarray, shared: np.ndarray, settings: np.ndarray
) -> dict[str, np.ndarray]:
    """`shared` and `settings` have one row that all days share, or a row for each."""
    shape = len(memory), max(settings["layout"]["slots_s"]["count"].tolist())
    stops, loads = np.empty(shape, int), np.zeros(shape)
    _read_days(memory, shared, settings, stops, loads, np.empty(MAX_BERTHS, boarding.RUN))
    return dict(zip(POSITIONS, (stops, loads), strict=True))


@Kernel
def _read_days(
    memory: np.ndarray,
    shared: np.ndarray,
    settings: np.ndarray,
    stops: np.ndarray,
    loads: np.ndarray,
    runs: np.ndarray,
) -> None:
    for index in range(len(memory)):
        own = index if len(settings) > 1 else 0
        day = open_day(memory[index], settings[own].layout, shared[own])
        for line in range(len(day.lines)):
            _read_line(day, day.lines[line], stops[index], loads[index], runs)
        _fill(stops[index], len(day.slots_s), stops.shape[1], 0)


@compiled
def _read_line(
    day: Day, line: Record, stops: np.ndarray, loads: np.ndarray, runs: np.ndarray
) -> None:
    """Go back from the last trip to have begun, until all that are under way have been seen."""
    slot, first = signed(line.next_slot), signed(line.first_slot)
    _fill(stops, slot, signed(line.end_slot), -1)
    unseen = slot - first - line.ended_trips
    while unseen > 0:
        slot -= 1
        bus = bus_of(day, slot)
        stops[slot] = signed(bus.stop) if bus.departed_s > -np.inf else -1
        if bus.phase < Phase.RETURNING:
            loads[slot] = _load(day, day.slot_buses[slot], runs)
            unseen -= 1
    _fill(stops, first, slot, signed(line.last_stop))


@compiled
def _fill(row: np.ndarray, first: int, end: int, value: int) -> None:
    for index in range(np.uint64(first), np.uint64(end)):
        row[index] = value


@compiled
def _load(day: Day, index: int, runs: np.ndarray) -> float:
    bus = day.buses[index]
    is_before_stop = bus.departed_s == -np.inf or bus.phase == Phase.DRIVING
    if not day.corridor.has_riders:
        plan = plan_of(day, bus.line, bus.stop)
        return (plan.load_per_s if is_before_stop else plan.leaving_load_per_s) * bus.headway_s
    if is_before_stop:
        return float(bus.load)
    stop = day.stops[bus.stop]
    for place in range(stop.berths):
        berth = day.berths[stop.first_berth + place]
        is_open = stop.taken & ~stop.blocked & berth.bit and not berth.is_pulling_out
        if is_open and berth.bus == index:
            return float(bus.load + _boarded(day, stop, berth, runs) + _to_alight(day, stop, berth))
    return float(bus.load)


@compiled
def _boarded(day: Day, stop: Record, berth: Record, runs: np.ndarray) -> int:
    """The engine has boarded ahead. That is wound back for a moment, and then put back."""
    start = day.pools[berth.pool].open_berth
    boarding.keep_run(day, start, runs)
    boarding.board_until_now(day, stop, start)
    boardings = berth.door.boardings
    boarding.put_back_run(day, start, runs)
    return boardings


@compiled
def _to_alight(day: Day, stop: Record, berth: Record) -> int:
    left_s = berth.alighted_s - day.corridor.now_s
    if stop.alighting_s == 0:
        return berth.alightings * (left_s > 0)
    return min(max(int(left_s / stop.alighting_s), 0), berth.alightings)
