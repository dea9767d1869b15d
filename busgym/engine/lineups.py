"""Buses lined up by the time they are due: on a link, at a control point, before the entry.

A lineup is a ring through the buses' own records, so it takes no memory of its own. It is
named by its anchor, a spare record that is never due.
"""

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.state import Record


@compiled
def join(buses: np.ndarray, lineup: int, index: int, due_s: float) -> None:
    """Buses due at the same moment line up in the order in which they join."""
    _insert(buses, _last_due_by(buses, lineup, due_s), index, due_s)


@compiled
def join_by_line(buses: np.ndarray, lineup: int, index: int, due_s: float) -> None:
    """Buses due at the same moment line up in the order of their lines."""
    ahead = _last_due_by(buses, lineup, due_s)
    while rarely(buses[ahead].due_s == due_s) and buses[ahead].line > buses[index].line:
        ahead = buses[ahead].ahead
    _insert(buses, ahead, index, due_s)


@compiled
def _last_due_by(buses: np.ndarray, lineup: int, due_s: float) -> int:
    index = buses[lineup].ahead
    while (index != lineup) & (buses[index].due_s > due_s):
        index = buses[index].ahead
    return index


@compiled
def _insert(buses: np.ndarray, ahead: int, index: int, due_s: float) -> None:
    bus = buses[index]
    bus.due_s, bus.ahead, bus.behind = due_s, ahead, buses[ahead].behind
    buses[bus.behind].ahead = index
    buses[ahead].behind = index


@compiled
def leave(buses: np.ndarray, bus: Record) -> None:
    buses[bus.ahead].behind, buses[bus.behind].ahead = bus.behind, bus.ahead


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
