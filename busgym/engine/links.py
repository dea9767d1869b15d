"""Driving from a stop to the next, or out of the corridor."""

import math

import numpy as np

from busgym.engine import accounts, incidents, ledger, lineups, riders, signals, streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.state import Day, Phase, Record, as_index, cell
from busgym.engine.streams import draw

_LEAST_NORMAL = np.finfo(float).tiny


@compiled
def just_after(time_s: float) -> float:
    """The next number, even where some library has the processor round tiny ones to zero."""
    if 0 < time_s < math.inf:  # it has the next bits, and the library's call is slow
        return np.int64(np.float64(time_s).view(np.int64) + 1).view(np.float64)
    return _LEAST_NORMAL if time_s == 0 else np.nextafter(time_s, math.inf)


@compiled
def drive_on(day: Day, index: int, stop: int, now_s: float) -> None:
    """Send on a bus that has left `stop`, after any hold there."""
    bus = day.buses[index]
    call = day.calls[cell(bus.line, len(day.stops), stop)]
    call.departed_s = now_s
    if bus.is_rush:
        squared_error = ledger.count_gap(call.departures, day.lines[bus.line].per_headway, now_s)
        day.corridor.squared_gap_errors += squared_error * call.is_regulated
        accounts.book(day, bus, accounts.GAP_ERRORS, squared_error * call.is_regulated)
    if rarely(day.corridor.has_street_links):
        _change_links(day, index, stop, call.is_last, now_s)
    if call.is_last:
        _end_trip(day, index, now_s)
        return
    next_stop = day.stops[as_index(stop + 1)]
    arrival_s = behind_leader_s(day, next_stop, draw_link_end_s(day, index, next_stop, now_s))
    head_for(day, index, next_stop.index, now_s, arrival_s, call.skips_next)


@compiled_apart
def _change_links(day: Day, index: int, stop: int, is_last: bool, now_s: float) -> None:
    """Count what orders cost on the link before `stop`, and meet the incidents on the next."""
    drive = day.drives[index]
    ledger.count_drive(day, day.buses[index], drive)
    if not is_last:
        incidents.meet_on_link(day, index, stop + 1, now_s)
        if len(day.visits):
            visit = day.visits[cell(index, len(day.stops), stop + 1)]
            visit.speed, visit.has_priority = drive.speed, drive.has_priority
            visit.stall_s = drive.stall_s


@compiled
def draw_link_end_s(day: Day, index: int, stop: Record, start_s: float) -> float:
    """When a bus that starts the link into `stop` would end it, if no other were in its way.

    Days and forks both draw here. Forecasts draw nothing, and take the plan's `link_s`.
    """
    bus = day.buses[index]
    link_s, bus.stream = draw(stop.link, day.numbers, bus.stream)
    driving_s = max(link_s, 0.0) * bus.pace
    if rarely(day.corridor.has_street_links):
        return _street_link_end_s(day, index, stop, start_s, driving_s)
    return start_s + driving_s


@compiled_apart
def _street_link_end_s(day: Day, index: int, stop: Record, start_s: float, usual_s: float) -> float:
    drive = day.drives[index]
    unordered_s = usual_s * drive.slow_factor
    driving_s = unordered_s / drive.speed
    drive.slowing_s = max(driving_s - unordered_s, 0.0)
    return signals.drive_through(day, index, stop, start_s + drive.stall_s, driving_s)


@compiled
def behind_leader_s(day: Day, stop: Record, arrival_s: float) -> float:
    """The arrival at `stop` of the last bus to start its link, if it cannot pass the others."""
    if rarely(not day.corridor.has_link_passing):
        # Strictly later, or the order of lines would decide who is first.
        arrival_s = stop.last_link_arrival_s = max(arrival_s, just_after(stop.last_link_arrival_s))
    return arrival_s


@compiled
def _end_trip(day: Day, index: int, now_s: float) -> None:
    bus = day.buses[index]
    line = day.lines[bus.line]
    bus.departed_s, bus.phase = now_s, Phase.DONE
    line.ended_trips += 1
    accounts.note_ended_trip(day, bus)
    riders.count_riding(day, bus, now_s)
    if bus.is_rush:
        ledger.count_last_leg(day, bus, now_s)
    if rarely(line.fleet > 0):
        stream = streams.new_stream(day.corridor.trip_key, streams.RETURNS, bus.line, bus.trip)
        ready_s = now_s + draw(line.way_back, day.numbers, stream)[0] + line.layover_s
        bus.phase = Phase.RETURNING
        lineups.join_by_line(day.buses, day.corridor.upcoming, index, ready_s)


@compiled
def head_for(
    day: Day, index: int, stop_index: int, now_s: float, arrival_s: float, skips: bool
) -> None:
    bus, stop, stops = day.buses[index], day.stops[stop_index], len(day.stops)
    bus.phase, bus.stop, bus.departed_s = Phase.DRIVING, stop_index, now_s
    lineup, event_s = stop.inbound, max(arrival_s, stop.vacancy_s)
    if rarely(skips):
        lineup, event_s = stop.passing, arrival_s
        stop.passing_s = min(stop.passing_s, arrival_s)
    else:
        stop.buses += 1
    lineups.join_by_line(day.buses, lineup, index, arrival_s)
    stop.next_event_s = min(stop.next_event_s, event_s)
    if rarely(len(day.visits) > 0):
        visit = day.visits[cell(index, stops, stop_index)]
        visit.link_start_s, visit.arrival_s, visit.drops_off = now_s, arrival_s, bus.drops_off
