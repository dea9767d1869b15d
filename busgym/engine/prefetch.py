"""A batch's other days push each day out of the processor's cache. These fetch what it soon needs.

They change no result. The counts are of cache lines, and too many or the wrong ones cost only time.

Without `prefetch_stop`, 256 Guangzhou or Chicago days take 20% more CPU time, and without
`prefetch_day` 8% more. Sixteen days gain nothing.

On a long route each event is at another stop, which the cache has long lost. There the agenda is
cut into branches, and each branch's next event is fetched as soon as it is known. Without that, 64
days of a route with 200 stops take about 50% more.

To measure one, empty its body in a copy of the source, and time `batched_days` of
`benchmarks/speed/days.py` on the two copies in turn.
"""

import math
from typing import Any

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import bit_length, prefetch, signed
from busgym.engine.riders import riders_cell
from busgym.engine.state import BUS_BITS, STOP_EVENTS, Day, Record, cell, kind_and_index

_LONG_AGENDA, _BRANCHES = 256, 16


@compiled
def has_long_agenda(day: Day) -> bool:
    return len(day.agenda) >= _LONG_AGENDA


@compiled
def prefetch_day(day: Day) -> None:
    """What a step reads first."""
    prefetch(day.corridor, 7)
    prefetch(day.stops[0], 6)
    prefetch(day.points[0], 18)  # and the lanes after them
    if has_long_agenda(day):
        prefetch(day.lines[0], 4)
        prefetch(day.agenda[0], 8)  # down to its branches
    else:
        prefetch(day.lines[0], 26)
        prefetch(day.buses[0], 48)  # the lineups' anchors


@compiled
def prefetch_stop(day: Day, stop: Record) -> None:
    """What the stop's next departure and its next two arrivals read, and the stop after it."""
    if has_long_agenda(day) and stop.buses == 0:
        return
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
    """What the earliest event of each branch reads."""
    for node in range(_BRANCHES, 2 * _BRANCHES):
        if day.agenda[node].due_s < math.inf:
            _prefetch_event(day, day.agenda[node])


@compiled
def prefetch_branch(day: Day, leaf: int) -> None:
    """The next event in this leaf's branch. Other branches' events fill the time until then."""
    depth = bit_length(len(day.agenda) // (4 * _BRANCHES))
    _prefetch_event(day, day.agenda[np.uint64(leaf >> depth)])


@compiled
def name_next_bus(day: Day, stop: Record) -> None:
    """Have the stop's leaf say which bus is likely to cause its next event."""
    bus = day.berths[stop.next_berth].bus if stop.taken else day.buses[stop.inbound].behind
    leaf = day.agenda[np.uint64(stop.leaf)]
    leaf.owner = (leaf.owner >> BUS_BITS << BUS_BITS) + signed(bus)


@compiled
def _prefetch_event(day: Day, node: Record) -> None:
    """Reads no record that it fetches, since it would then have to wait for that one."""
    kind, index = kind_and_index(node)
    if kind == STOP_EVENTS:
        _prefetch_visit(day, np.uint64(index), np.uint64(node.owner & (2**BUS_BITS - 1)))
    else:
        prefetch(day.buses[np.uint64(day.points[0].reaching + index)], 1)
        prefetch(day.buses[np.uint64(day.points[0].held + index)], 1)
        prefetch(day.lanes[cell(index, len(day.lines), 0)], 3)


@compiled
def _prefetch_visit(day: Day, stop: Any, bus: Any) -> None:
    """As if the bus were of the first line, and took the front berth."""
    first, firsts = day.stops[0], day.firsts[stop]
    prefetch(day.stops[stop], 6)  # and the next
    prefetch(day.buses[first.inbound + stop], 3)  # likewise
    prefetch(day.berths[firsts.berth], 6)  # and when the next berth is due
    prefetch(day.buses[bus], 2)
    prefetch(day.calls[stop], 2)
    prefetch(day.pools[stop], 2)
    prefetch(day.riders[riders_cell(day, bus, stop) :], 1)
    if day.corridor.has_street_links:
        prefetch(day.drives[bus], 2)
        prefetch(day.signals[firsts.next_signal :], 2)
    leaf = np.uint64(first.leaf) + stop
    for level in range(3):
        prefetch(day.agenda[leaf >> np.uint64(level)], 1)
