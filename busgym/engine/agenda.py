"""Which control point or lead stop has the next event: a tournament among them.

Node 1 is the winner, and node n's rivals are 2n and 2n + 1. The leaves are the control points and
then the stops, and the first of them wins a tie.
"""

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day
from busgym.engine.holding import point_event_s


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
