"""A batch's other days push each day out of the processor's cache. These fetch what it soon needs.

They change no result. The counts are of cache lines, and too many or the wrong ones cost only time.

Without `prefetch_stop`, 256 Guangzhou or Chicago days take 20% more CPU time, and without
`prefetch_day` 8% more. Sixteen days gain nothing. Without `prefetch_agenda`, 64 days of a route
with 200 stops take 5 to 15% more. To measure one, empty its body in a copy of the source, and time
`batched_days` of `benchmarks/speed/days.py` on the two copies in turn.
"""

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import prefetch
from busgym.engine.state import STOP_EVENTS, Day, Record, cell, kind_and_index

_LONG_AGENDA, _BRANCHES, _SOON_S = 256, 32, 25.0


@compiled
def prefetch_day(day: Day) -> None:
    """What a step reads first."""
    prefetch(day.corridor, 4)
    prefetch(day.stops[0], 6)
    prefetch(day.points[0], 12)  # and the lanes after them
    prefetch(day.lines[0], 22)
    prefetch(day.buses[0], 48)  # the lineups' anchors


@compiled
def prefetch_stop(day: Day, stop: Record) -> None:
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
def prefetch_agenda(day: Day) -> None:
    """On a long route, the stops whose events are soon due. Each branch names its earliest."""
    if len(day.agenda) < _LONG_AGENDA:
        return
    for node in range(_BRANCHES, 2 * _BRANCHES):
        kind, stop = kind_and_index(day.agenda[node])
        if kind == STOP_EVENTS and day.agenda[node].due_s < day.corridor.now_s + _SOON_S:
            prefetch(day.stops[stop], 6)
            prefetch(day.berths[day.stops[stop].first_berth], 10)
            prefetch(day.calls[stop], 4)
