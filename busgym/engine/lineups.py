"""Buses lined up by the time they are due: on a link, at a control point, before the entry.

A lineup is a ring through the buses' own records, so it takes no memory of its own. It is
named by its anchor, a spare record that is never due.
"""

import numpy as np

from busgym.engine.compiling import compiled
from busgym.engine.records import Record


@compiled
def join(buses: np.ndarray, lineup: int, index: int, due_s: float) -> None:
    """Buses due at the same moment line up in the order of their lines."""
    bus = buses[index]
    bus.due_s = due_s
    ahead = buses[lineup].ahead
    while (ahead != lineup) & _comes_before(bus, buses[ahead]):
        ahead = buses[ahead].ahead
    bus.ahead, bus.behind = ahead, buses[ahead].behind
    buses[bus.behind].ahead = index
    buses[ahead].behind = index


@compiled
def _comes_before(bus: Record, other: Record) -> bool:
    return (bus.due_s < other.due_s) | ((bus.due_s == other.due_s) & (bus.line < other.line))


@compiled
def first_due_s(buses: np.ndarray, lineup: int) -> float:
    return buses[buses[lineup].behind].due_s


@compiled
def take_first(buses: np.ndarray, lineup: int) -> int:
    index = buses[lineup].behind
    second = buses[index].behind
    buses[lineup].behind = second
    buses[second].ahead = lineup
    return index
