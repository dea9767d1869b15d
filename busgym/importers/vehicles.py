"""What both importers take to hold for a vehicle that runs one trip after another."""

import numpy as np
import polars as pl

LONGEST_TURN_S = 3600
"""A bus that is away for longer between two trips has left the route."""

USUAL_TURN_S = 120
"""The least rest before a trip back, where no block or vehicle tells which trip that is."""


def most_in_use(trips: pl.DataFrame, times_s: np.ndarray) -> int:
    """The most vehicles out at any of these times. Each is from `begins_s` until `free_s`."""
    begun, freed = (
        np.searchsorted(trips[name].sort(), times_s + 0.5) for name in ("begins_s", "free_s")
    )
    return int(max(begun - freed))
