"""A batch's other days push each day out of the cache. These fetch what it will soon need.

The counts are of cache lines. Fetching too many or the wrong ones costs only time.
"""

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import prefetch
from busgym.engine.state import Day, Record, cell

_LONG_AGENDA, _BRANCHES, _SOON_S = 256, 32, 25.0


@compiled
def warm_day(day: Day) -> None:
    """What a step reads first."""
    prefetch(day.corridor, 4)
    prefetch(day.stops[0], 6)
    prefetch(day.points[0], 12)  # and the lanes after them
    prefetch(day.lines[0], 22)
    prefetch(day.buses[0], 48)  # the lineups' anchors


@compiled
def warm_stop(day: Day, stop: Record) -> None:
    """What the stop's next departure and its next two arrivals read, and the stop after it."""
    prefetch(stop, 6)
    prefetch(day.berths[stop.first_berth], 11)
    berth = day.berths[stop.next_berth]
    prefetch(day.calls[berth.call], 2)
    prefetch(day.buses[berth.bus], 2)
    prefetch(day.pools[berth.pool], 1)
    first = day.buses[day.buses[stop.inbound].behind]
    for bus in (first, day.buses[first.behind]):
        prefetch(bus, 2)
        prefetch(day.calls[cell(bus.line, len(day.stops), stop.index)], 2)
        prefetch(day.pools[cell(day.lines[bus.line].group, len(day.stops), stop.index)], 1)


@compiled
def warm_agenda(day: Day) -> None:
    """On a long route, the stops whose events are soon due. Each branch names its earliest."""
    if len(day.agenda) < _LONG_AGENDA:
        return
    for node in range(_BRANCHES, 2 * _BRANCHES):
        stop = day.agenda[node].place - len(day.points)
        if stop >= 0 and day.agenda[node].due_s < day.corridor.now_s + _SOON_S:
            prefetch(day.stops[stop], 6)
            prefetch(day.berths[day.stops[stop].first_berth], 10)
            prefetch(day.calls[stop], 4)
