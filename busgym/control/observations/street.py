"""The entries that `observation="street"` adds to those of a route.

They tell which orders would have an effect on this bus, and how large.
"""

import numpy as np

from busgym.control.observations.entries import Entries
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import records_in
from busgym.engine.state import Day, Record

ENTRIES = Entries()


@compiled
def observe_street(day: Day, decision: Record, entries: np.ndarray) -> None:
    _observe_levers(day, decision, records_in(entries, _RECORD)[0])


@ENTRIES.declare(can_drop_off="1 if the bus can be ordered to drop off only")
@compiled
def _observe_levers(day: Day, decision: Record, live: Record) -> None:
    live.can_drop_off = holding.takes_orders(day) and holding.may_drop_off(day)


_RECORD = ENTRIES.record()
