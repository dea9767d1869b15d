"""Stop disciplines: which berth a bus takes, and when it may leave. Berths count from the front."""

import numpy as np

from busgym.engine.compiling import compiled
from busgym.engine.records import BLOCKED, FREE_OVERTAKING, NO_OVERTAKING, VACANT, Record


@compiled
def berth_to_take(berths: np.ndarray, stop: Record) -> int:
    """The berth that the next bus would take, or `stop.end_berth` if it must queue."""
    if stop.overtaking == FREE_OVERTAKING:
        for index in range(stop.first_berth, stop.end_berth):
            if berths[index].phase == VACANT:
                return index
        return stop.end_berth
    behind_all = stop.first_berth
    for index in range(stop.first_berth, stop.end_berth):
        behind_all = behind_all if berths[index].phase == VACANT else np.uint32(index + 1)
    return behind_all


@compiled
def berth_to_clear(berths: np.ndarray, stop: Record) -> int:
    """The berth of a bus that may now pull out, or `stop.end_berth` if none may."""
    for index in range(stop.first_berth, stop.end_berth):
        if berths[index].phase == BLOCKED:
            return index
        if berths[index].phase != VACANT and stop.overtaking == NO_OVERTAKING:
            break
    return stop.end_berth
