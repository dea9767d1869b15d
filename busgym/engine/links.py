"""Driving from a stop to the next, or out of the corridor."""

import math

import numpy as np

from busgym.engine import ledger, lineups, riders, streams
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.state import Day, Phase, Record, as_index, cell
from busgym.engine.streams import draw

_LEAST_NORMAL = np.finfo(float).tiny


@compiled
def just_after(time_s: float) -> float:
    """The next number, even where some library has the processor round tiny ones to zero."""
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
    if call.is_last:
        _end_trip(day, index, now_s)
        return
    next_stop = day.stops[as_index(stop + 1)]
    arrival_s = behind_leader_s(day, next_stop, draw_link_end_s(day, bus, next_stop, now_s))
    head_for(day, index, next_stop.index, now_s, arrival_s, call.skips_next)


@compiled
def draw_link_end_s(day: Day, bus: Record, stop: Record, start_s: float) -> float:
    """When a bus that starts the link into `stop` would end it, if no other were in its way.

    Days and forks both draw here. Forecasts draw nothing, and take the plan's `link_s`.
    """
    link_s, bus.stream = draw(stop.link, day.numbers, bus.stream)
    return start_s + max(link_s, 0.0) * bus.pace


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
    riders.count_riding(day.corridor, bus, now_s)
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
        day.visits[cell(index, stops, stop_index)].arrival_s = arrival_s
