"""How an observation's entries are declared, and how times become entries."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from busgym.engine.compiler.decorators import Function, compiled
from busgym.engine.state import record_type

BOUND = 5.0
BIN_S, BINS = 40.0, 4
FAR = 2.0  # headways beyond which a gap makes no difference


class Entry(NamedTuple):
    """A line on what an entry means and how it is scaled, and how many numbers it has."""

    meaning: str
    size: int = 1


class Entries(dict[str, Entry]):
    """Entries in the order of the vector, each declared on the function that sets it."""

    def declare(self, **entries: str | Entry) -> Callable[[Function], Function]:
        for name, entry in entries.items():
            self[name] = Entry(entry) if isinstance(entry, str) else entry
        return lambda function: function

    def names(self) -> Iterator[str]:
        for name, (_, size) in self.items():
            yield from [name] if size == 1 else (f"{name}_{index + 1}" for index in range(size))

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.values())

    def record(self) -> np.dtype:
        """A record through which these entries are set by name."""
        kinds = {name: ("f4", size) if size > 1 else "f4" for name, (_, size) in self.items()}
        return record_type(**kinds)


@compiled
def near(headways: float) -> float:
    return min(max(headways, -FAR), FAR)


@compiled
def bin_of(ahead_s: float) -> np.uint64:
    return np.uint64(int(min(max(ahead_s * (1 / BIN_S), 0.0), BINS - 1.0)))
