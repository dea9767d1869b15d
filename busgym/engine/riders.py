"""Explicit alighting: who is on board, where they get off, and whom a bus leaves behind."""

import numpy as np

from busgym.engine import accounts, streams
from busgym.engine.boarding import queue_at, take_patron
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely, signed
from busgym.engine.ledger import count_excess_wait, count_patron_delay, pooled_headway_s
from busgym.engine.state import NOBODY, Day, Record, cell, plan_of
from busgym.engine.streams import Stream

_NEARBY_STOPS = 32


@compiled_apart
def load_initial_riders(day: Day, index: int) -> None:
    """Fill a bus as it reaches the corridor."""
    bus = day.buses[index]
    line = day.lines[bus.line]
    stream = streams.new_stream(day.corridor.trip_key, streams.INITIAL_LOADS, bus.line, bus.trip)
    rounding, stream = streams.uniform(stream)
    bus.load = min(int(line.initial_load * _demand_at_slot(day, bus) + rounding), line.capacity)
    bus.load_since_s = bus.entry_s
    seat(day, index, bus.load, line.destinations, len(day.stops), stream)
    if bus.is_rush:
        day.corridor.initial_riders += bus.load


@compiled
def _demand_at_slot(day: Day, bus: Record) -> float:
    period = int(bus.is_rush)
    while bus.is_rush and day.periods[period].end_s < bus.slot_s - day.corridor.slot_tolerance_s:
        period += 1
    return 1 / day.periods[period].per_demand


@compiled
def riders_cell(day: Day, bus: int, destination: int) -> np.uint64:
    """Rows count back from the last bus, so that the lineups' anchors need none."""
    return cell(len(day.buses) - 1 - signed(bus), len(day.stops) + 1, destination)


@compiled
def seat(day: Day, bus: int, patrons: int, table: int, origin: int, stream: Stream) -> None:
    """Give each rider a destination, by bisection of the origin's cumulative shares."""
    destinations = len(day.stops) + 1
    shares = day.numbers[table + signed(origin) * destinations :][:destinations]
    nearest = signed(origin) + 1 if origin < len(day.stops) else 0
    for _ in range(patrons):
        share, stream = streams.uniform(stream)
        day.riders[riders_cell(day, bus, _first_above(shares, nearest, share))] += 1


@compiled
def _first_above(shares: np.ndarray, first: int, share: float) -> int:
    """Most rides are short, so looking nearby first keeps the cost from growing with the route."""
    count = min(len(shares) - first, _NEARBY_STOPS)
    if rarely(shares[np.uint64(first + count - 1)] <= share):
        count = len(shares) - first
    while count > 1:
        half = count >> 1
        first += half * (shares[np.uint64(first + half - 1)] <= share)
        count -= half
    return first


@compiled
def keeps_doors_shut(day: Day, stop: Record, berth: Record) -> bool:
    """A bus that drops off only has no dwell where nobody alights."""
    return (
        day.buses[berth.bus].drops_off and day.riders[riders_cell(day, berth.bus, stop.index)] == 0
    )


@compiled
def start_alighting(day: Day, stop: Record, berth: Record, start_s: float) -> float:
    """Let this stop's riders off. Returns when boarding can start."""
    bus, place = day.buses[berth.bus], riders_cell(day, berth.bus, stop.index)
    berth.alightings, day.riders[place] = day.riders[place], 0
    berth.open_until_s = berth.alighted_s = start_s + berth.alightings * stop.alighting_s
    berth.boarders.starts_s, berth.boarders.denied, berth.boarders.denied_wait_s = 0.0, 0, 0.0
    count_riding(day, bus, start_s)
    bus.load -= berth.alightings
    berth.room = 0 if bus.drops_off else day.lines[bus.line].capacity - bus.load
    return start_s if day.corridor.has_parallel_doors else berth.alighted_s


@compiled
def take_on_riders(day: Day, stop: Record, berth: Record) -> None:
    """As the doors close, seat those who boarded and note those who could not."""
    corridor, door = day.corridor, berth.door
    bus = day.buses[berth.bus]
    stream = streams.new_stream(bus.stream, streams.DESTINATIONS, stop.index, 0)
    seat(day, berth.bus, door.boardings, day.lines[bus.line].destinations, stop.index, stream)
    count_riding(day, bus, berth.close_s)
    bus.load += door.boardings
    if bus.is_rush:
        boarding_ride_s = door.boardings * berth.close_s - berth.boarders.starts_s
        corridor.ride_s += boarding_ride_s
        _count_patron_time(day, bus, boarding_ride_s + door.wait_s)
        # The next leg is charged from the start of alighting, but they boarded later than that.
        leg_start_s = berth.open_s + corridor.lost_time_s
        count_patron_delay(day, bus, door.boardings * leg_start_s - berth.boarders.starts_s)
        if door.boardings == berth.room:
            _deny_waiting(day, berth)
    corridor.denied += berth.boarders.denied
    corridor.denied_wait_s += berth.boarders.denied_wait_s


@compiled
def count_riding(day: Day, bus: Record, until_s: float) -> None:
    ride_s = bus.is_rush * bus.load * (until_s - bus.load_since_s)
    day.corridor.ride_s += ride_s
    _count_patron_time(day, bus, ride_s)
    bus.load_since_s = until_s


@compiled
def _count_patron_time(day: Day, bus: Record, time_s: float) -> None:
    day.corridor.patron_time_s += time_s
    accounts.book(day, bus, accounts.PATRON_TIME, time_s)


@compiled
def _deny_waiting(day: Day, full: Record) -> None:
    """Patrons are denied unless a door is open for them, on a bus that takes patrons on."""
    pool, day.corridor.has_denied = day.pools[full.pool], True
    index, has_pooled_door = pool.open_berth, False
    while index != NOBODY:
        other = day.berths[index]
        if not day.buses[other.bus].drops_off:
            if other.call == full.call:
                return
            has_pooled_door = True
        index = other.partner
        if index == pool.open_berth:
            break
    _deny(day.pasts[full.call], full)
    if not has_pooled_door:
        _deny(day.pasts[len(day.calls) + full.pool], full)


@compiled
def _deny(past: Record, full: Record) -> None:
    past.denied_until_s, past.denied_by = full.close_s, full.bus


@compiled_apart
def count_stranded(day: Day) -> None:
    """Patrons left behind for good count as waiting until the last full bus closed its doors."""
    corridor = day.corridor
    for index in range(len(day.calls) + len(day.pools)):
        queue, until_s = queue_at(day, index), day.pasts[index].denied_until_s
        bus = day.buses[day.pasts[index].denied_by]
        plan = plan_of(day, bus.line, index % len(day.stops))
        headway_s = bus.headway_s if index < len(day.calls) else pooled_headway_s(plan, bus)
        while queue.head.arrival_s <= until_s:
            wait_s = until_s - take_patron(day, queue)
            corridor.stranded += 1
            corridor.denied += 1
            corridor.denied_wait_s += wait_s
            _count_patron_time(day, bus, wait_s)
            count_excess_wait(day, bus, plan, wait_s - headway_s / 2, 0.0)
