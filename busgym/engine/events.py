"""The event loop: start a day, and run it from one decision to the next.

The agenda finds the next event by a tournament. Node 1 is the winner, and node n's rivals are 2n
and 2n + 1. Each control point and lead stop has a leaf, and the first leaf wins a tie. A new kind
of event gets its leaves in the template's `_agenda`, and a branch in `_handle_lead_event`.
"""

import math

import numpy as np

from busgym.engine import lineups, prefetch
from busgym.engine.arrivals import draw_arrivals, handle_entry_event
from busgym.engine.boarding import start_queues
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import rarely, signed
from busgym.engine.holding import handle_point_event, point_event_s
from busgym.engine.incidents import draw_incidents
from busgym.engine.links import just_after
from busgym.engine.riders import count_stranded
from busgym.engine.signals import draw_offsets
from busgym.engine.state import POINT_EVENTS, Day, as_index, kind_and_index
from busgym.engine.stops import run_stops


@compiled
def start_day(day: Day) -> None:
    """Draw a fresh copy of the template into the day that its key stands for."""
    draw_arrivals(day)
    draw_offsets(day)
    draw_incidents(day, day.corridor.key, -math.inf)
    start_queues(day)


@compiled
def run_to_decision(day: Day) -> None:
    """Run until a rush bus reaches a control point, or else until every bus has left.

    Whatever can cause a decision runs in strict order of time. The stops past the last control
    point cannot, unless a vehicle comes back from them. They catch up afterwards, one at a time,
    which is much faster.
    """
    corridor = day.corridor
    if prefetch.has_long_agenda(day):
        prefetch.prefetch_agenda(day)
    elif corridor.lag_s == 0:
        prefetch.prefetch_stop(day, day.stops[0])
    _review_point(day, signed(corridor.deciding_point))
    _review_berths(day, signed(corridor.deciding_point))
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
    entry_s = lineups.first_due_s(day.buses, day.corridor.upcoming)
    now_s, (kind, index) = min(entry_s, day.agenda[1].due_s), kind_and_index(day.agenda[1])
    if now_s == math.inf:
        return False
    day.corridor.now_s = now_s
    if entry_s == now_s:
        point, next_stop = 0, signed(handle_entry_event(day, now_s))
    elif kind == POINT_EVENTS:
        point, next_stop = index, day.points[index].place + 1
        handle_point_event(day, point, now_s)
        _review_berths(day, point)
    else:
        point, next_stop = signed(day.stops[index].point), index + 1
        run_stops(day, as_index(index), as_index(next_stop), just_after(now_s))
        review_stop(day, index)
    if point >= 0:
        _review_point(day, point)
    review_stop(day, next_stop)
    if prefetch.has_long_agenda(day):
        prefetch.prefetch_branch(day, day.stops[0].leaf + max(next_stop - 1, 0))
    return True


@compiled
def _review_point(day: Day, index: int) -> None:
    point = day.points[index]
    _reschedule(day.agenda, signed(point.leaf), point_event_s(day, point))


@compiled
def _review_berths(day: Day, point: int) -> None:
    """What happens at a point changes the stop before it, if buses wait in their berths."""
    place = day.points[point].place
    if rarely(place >= 0 and day.stops[place].has_berth_waits):
        review_stop(day, place)


@compiled
def review_stop(day: Day, index: int) -> None:
    if index < day.corridor.lead_stops:
        if prefetch.has_long_agenda(day):
            prefetch.name_next_bus(day, day.stops[index])
        _reschedule(day.agenda, signed(day.stops[index].leaf), day.stops[index].next_event_s)


@compiled
def _reschedule(agenda: np.ndarray, leaf: int, due_s: float) -> None:
    node, owner = leaf, agenda[np.uint64(leaf)].owner
    if agenda[np.uint64(node)].due_s == due_s:
        return
    while True:
        own, rival = agenda[np.uint64(node)], agenda[np.uint64(node ^ 1)]
        own.due_s, own.owner = due_s, owner
        if node == 1:
            return
        is_beaten = (rival.due_s < due_s) | ((rival.due_s == due_s) & (rival.owner < owner))
        due_s, owner = min(due_s, rival.due_s), (rival.owner if is_beaten else owner)
        node >>= 1
