"""The event loop: start a day, and run it from one decision to the next."""

import math

import numpy as np

from busgym.engine import lineups
from busgym.engine.arrivals import draw_arrivals, enter_corridor
from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day
from busgym.engine.holding import handle_point_event, point_event_s
from busgym.engine.patrons import start_queues
from busgym.engine.riders import count_stranded
from busgym.engine.state import as_index
from busgym.engine.stops import run_stops, warm_stops


@compiled
def start_day(day: Day) -> None:
    """Draw a fresh copy of the template into the day that its key stands for."""
    draw_arrivals(day)
    start_queues(day)


@compiled
def run_to_decision(day: Day) -> None:
    """Run until a rush bus reaches a control point, or else until every bus has left.

    Whatever can cause a decision runs in strict order of time. The stops past the last control
    point cannot, so they catch up afterwards, one at a time, which is much faster.
    """
    corridor = day.corridor
    if corridor.lag_s == 0:
        warm_stops(day)
    while not corridor.is_deciding and _handle_lead_event(day):
        pass
    until_s = corridor.now_s if corridor.is_deciding else math.inf
    if until_s >= corridor.caught_up_s + corridor.lag_s:
        run_stops(day, corridor.lead_stops, as_index(len(day.stops)), until_s)
        corridor.caught_up_s = until_s
    if not corridor.is_deciding and corridor.has_riders and corridor.runaway_stop < 0:
        count_stranded(day)


@compiled
def _handle_lead_event(day: Day) -> bool:
    """Handle the earliest event, the furthest upstream in a tie. Returns whether there was one."""
    entry_s = lineups.first_due_s(day.buses, day.corridor.upcoming)
    point, point_s = _earliest_point(day)
    stop, stop_s = _earliest_lead_stop(day)
    now_s = min(entry_s, point_s, stop_s)
    if now_s == math.inf:
        return False
    day.corridor.now_s = now_s
    if entry_s == now_s:
        enter_corridor(day, now_s)
    elif point_s == now_s:
        handle_point_event(day, point, now_s)
    else:
        run_stops(day, as_index(stop), as_index(stop + 1), np.nextafter(now_s, math.inf))
    return True


@compiled
def _earliest_point(day: Day) -> tuple[int, float]:
    first, first_s = 0, math.inf
    for index in range(len(day.points)):
        event_s = point_event_s(day, day.points[index])
        first, first_s = (index if event_s < first_s else first), min(first_s, event_s)
    return first, first_s


@compiled
def _earliest_lead_stop(day: Day) -> tuple[int, float]:
    first, first_s = 0, math.inf
    for index in range(np.int64(day.corridor.lead_stops)):
        event_s = day.stops[index].next_event_s
        first, first_s = (index if event_s < first_s else first), min(first_s, event_s)
    return first, first_s
