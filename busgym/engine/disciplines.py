"""Stop disciplines: which berth a bus takes, and when it may leave.

`stop.taken` and `stop.blocked` are sets of berths, as bits. The lowest bit is the front berth.
"""

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import bit_length
from busgym.engine.state import FREE_OVERTAKING, NO_OVERTAKING, Record


@compiled
def _front(berths: int) -> int:
    return berths & -berths


@compiled
def berth_to_take(stop: Record) -> int:
    """How many berths lie ahead of the one that the next bus would take."""
    if stop.overtaking == FREE_OVERTAKING:
        return bit_length(_front(~stop.taken) >> 1)
    return bit_length(stop.taken)


@compiled
def berth_to_clear(stop: Record) -> int:
    """The berth, as a bit, of a bus with closed doors that may now pull out; 0 if none may."""
    if stop.overtaking == NO_OVERTAKING:
        return stop.blocked & _front(stop.taken)
    return _front(stop.blocked)
