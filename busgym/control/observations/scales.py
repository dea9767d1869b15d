"""How times become entries of an observation."""

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.state import record_type

BIN_S, BINS = 40.0, 4
FAR = 2.0  # headways beyond which a gap makes no difference


@compiled
def near(headways: float) -> float:
    return min(max(headways, -FAR), FAR)


@compiled
def bin_of(ahead_s: float) -> np.uint64:
    return np.uint64(int(min(max(ahead_s * (1 / BIN_S), 0.0), BINS - 1.0)))


def entry_names(sizes: dict[str, int]) -> list[str]:
    return [
        name if size == 1 else f"{name}_{index + 1}"
        for name, size in sizes.items()
        for index in range(size)
    ]


def entry_record(sizes: dict[str, int]) -> np.dtype:
    """A record through which compiled code sets these entries by name."""
    return record_type(**{name: ("f4", size) if size > 1 else "f4" for name, size in sizes.items()})
