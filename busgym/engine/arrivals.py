"""Buses reaching the corridor, and vehicles that come back for another trip."""

from busgym.engine import lineups, riders, streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely, signed
from busgym.engine.links import head_for
from busgym.engine.state import Day, Phase, Record, bus_of
from busgym.engine.streams import Stream, draw


@compiled_apart
def draw_arrivals(day: Day) -> None:
    """Fix when every bus would reach the corridor, if it had a vehicle."""
    key = day.corridor.trip_key = day.corridor.key
    for number in range(len(day.lines)):
        line = day.lines[number]
        if line.first_slot == line.end_slot:
            continue
        stream = streams.new_stream(key, streams.ARRIVALS, number, 0)
        if line.is_poisson:
            _draw_poisson(day, line, stream)
        else:
            _draw_about_slots(day, line, stream)
        announce_next(day, line, 0.0)


@compiled
def _draw_about_slots(day: Day, line: Record, stream: Stream) -> None:
    """One draw per slot, sorted as it goes: the k-th to arrive takes the k-th slot."""
    for slot in range(signed(line.first_slot), signed(line.end_slot)):
        since_s, stream = draw(line.arrival, day.numbers, stream)
        bus = bus_of(day, slot)
        bus.drawn_s = max(0.0, bus.slot_s + (since_s - line.headway_s))
        _sort_arrival_in(day, signed(line.first_slot), slot, bus.drawn_s)


@compiled
def _sort_arrival_in(day: Day, first: int, end: int, entry_s: float) -> None:
    """Add an arrival to the sorted ones of the slots from `first` to `end`."""
    while end > first and bus_of(day, end - 1).entry_s > entry_s:
        bus_of(day, end).entry_s = bus_of(day, end - 1).entry_s
        end -= 1
    bus_of(day, end).entry_s = entry_s


@compiled
def _draw_poisson(day: Day, line: Record, stream: Stream) -> None:
    """A Poisson process over the timetable's span, given that it has one bus per slot."""
    total, first, end = 0.0, signed(line.first_slot), signed(line.end_slot)
    for slot in range(first, end):
        gap, stream = streams.exponential(stream)
        total += gap
        bus_of(day, slot).entry_s = total
    total += streams.exponential(stream)[0]
    start_s, end_s = poisson_span_s(day, line)
    for slot in range(first, end):
        bus = bus_of(day, slot)
        bus.entry_s = bus.drawn_s = start_s + (end_s - start_s) * bus.entry_s / total


@compiled
def poisson_span_s(day: Day, line: Record) -> tuple[float, float]:
    first, last = bus_of(day, line.first_slot), bus_of(day, signed(line.end_slot) - 1)
    return max(0.0, first.slot_s - line.headway_s / 2), last.slot_s + line.headway_s / 2


@compiled
def announce_next(day: Day, line: Record, now_s: float) -> None:
    """Line up the next trip, once the one before it has begun and it has a vehicle."""
    if line.next_slot < line.unserved_slot:
        index = day.slot_buses[line.next_slot]
        bus = day.buses[index]
        bus.entry_s = now_s if bus.leaves_when_ready else max(now_s, bus.entry_s)
        lineups.join_by_line(day.buses, day.corridor.upcoming, index, bus.entry_s)


@compiled
def handle_entry_event(day: Day, now_s: float) -> int:
    """A trip begins, or a vehicle becomes ready. Returns the first stop of its line."""
    index = lineups.take_first(day.buses, day.corridor.upcoming)
    bus = day.buses[index]
    line, was_awaited = day.lines[bus.line], True
    if rarely(bus.phase == Phase.RETURNING):
        was_awaited = line.next_slot == line.unserved_slot
        _hand_on_vehicle(day, bus, line, now_s)
    else:
        _begin_trip(day, index, line, now_s)
    if was_awaited:
        announce_next(day, line, now_s)
    return line.first_stop


@compiled
def _hand_on_vehicle(day: Day, bus: Record, line: Record, now_s: float) -> None:
    bus.phase = Phase.DONE
    if line.unserved_slot < line.end_slot:
        heir = bus_of(day, line.unserved_slot)
        heir.vehicle, heir.ready_s = bus.vehicle, now_s
        line.unserved_slot += 1


@compiled
def _begin_trip(day: Day, index: int, line: Record, now_s: float) -> None:
    """The bus reaches the entry's control point, or else its first stop."""
    bus = day.buses[index]
    bus.stream = streams.new_stream(day.corridor.trip_key, streams.LINKS, bus.line, bus.trip)
    bus.start_s = now_s
    _draw_driver(day, bus)
    if day.corridor.has_riders:
        riders.load_initial_riders(day, index)
    line.next_slot += 1
    if line.entry_point >= 0:
        bus.phase = Phase.AT_CONTROL_POINT
        lineups.join(day.buses, day.points[line.entry_point].reaching, index, now_s)
    else:
        head_for(day, index, line.first_stop, now_s, now_s, False)


@compiled
def _draw_driver(day: Day, bus: Record) -> None:
    stream = streams.new_stream(day.corridor.trip_key, streams.DRIVERS, bus.line, bus.trip)
    share, stream = streams.uniform(stream)
    bus.obeys = share < day.corridor.compliance
    bus.pace = draw(day.corridor.pace, day.numbers, stream)[0]
