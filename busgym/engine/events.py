"""The event loop: start a day, and run it from one decision to the next."""

import math

import numpy as np

from busgym.engine import lineups
from busgym.engine.arrivals import draw_arrivals, handle_entry_event
from busgym.engine.boarding import start_queues
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import signed
from busgym.engine.holding import handle_point_event, point_event_s
from busgym.engine.links import just_after
from busgym.engine.prefetch import warm_agenda, warm_stop
from busgym.engine.riders import count_stranded
from busgym.engine.state import Day, as_index
from busgym.engine.stops import run_stops


@compiled
def start_day(day: Day) -> None:
    """Draw a fresh copy of the template into the day that its key stands for."""
    draw_arrivals(day)
    start_queues(day)


@compiled
def run_to_decision(day: Day) -> None:
    """Run until a rush bus reaches a control point, or else until every bus has left.

    Whatever can cause a decision runs in strict order of time. The stops past the last control
    point cannot, unless a vehicle comes back from them. They catch up afterwards, one at a time,
    which is much faster.
    """
    corridor = day.corridor
    if corridor.lag_s == 0:
        warm_stop(day, day.stops[0])
        warm_agenda(day)
    review_point(day, signed(corridor.deciding_point))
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
    """Handle the earliest event. Returns whether there was one.

    In a tie the entry comes first, then the control points and then the stops, upstream first.
    """
    entry_s, first = lineups.first_due_s(day.buses, day.corridor.upcoming), day.agenda[1]
    now_s = min(entry_s, first.due_s)
    if now_s == math.inf:
        return False
    day.corridor.now_s = now_s
    if entry_s == now_s:
        point, next_stop = 0, signed(handle_entry_event(day, now_s))
    elif first.place < len(day.points):
        point, next_stop = first.place, day.points[first.place].place + 1
        handle_point_event(day, point, now_s)
    else:
        stop = first.place - len(day.points)
        point, next_stop = signed(day.stops[stop].point), stop + 1
        run_stops(day, as_index(stop), as_index(next_stop), just_after(now_s))
        review_stop(day, stop)
    if point >= 0:
        review_point(day, point)
    review_stop(day, next_stop)
    return True


# MERGED busgym.engine.events: Which control point or lead stop has the next event: a tournament am
# MERGED busgym.engine.events: Node 1 is the winner, and node n's rivals are 2n and 2n + 1. The lea
# MERGED busgym.engine.events: then the stops, and the first of them wins a tie.


def agenda_size(places: int) -> int:
    return 2 << (places - 1).bit_length()


@compiled
def review_point(day: Day, point: int) -> None:
    _reschedule(day.agenda, point, point_event_s(day, day.points[point]))


@compiled
def review_stop(day: Day, stop: int) -> None:
    if stop < day.corridor.lead_stops:
        _reschedule(day.agenda, len(day.points) + stop, day.stops[stop].next_event_s)


@compiled
def _reschedule(agenda: np.ndarray, place: int, due_s: float) -> None:
    node = (len(agenda) >> 1) + place
    if agenda[np.uint64(node)].due_s == due_s:
        return
    while True:
        own, rival = agenda[np.uint64(node)], agenda[np.uint64(node ^ 1)]
        own.due_s, own.place = due_s, place
        if node == 1:
            return
        is_beaten = (rival.due_s < due_s) | ((rival.due_s == due_s) & (rival.place < place))
        due_s, place = min(due_s, rival.due_s), (rival.place if is_beaten else place)
        node >>= 1
