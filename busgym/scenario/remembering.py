"""Works out each of a scenario's tables once, however many checks and builders ask for it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from busgym.scenario.keys import ScenarioKeys

Table = TypeVar("Table")


def remembered(function: Callable[[ScenarioKeys], Table]) -> Callable[[ScenarioKeys], Table]:
    """Keep the result for the latest scenario. Callers share it, so arrays are made read-only.

    A scenario is immutable, and is known by identity, since comparing costs more than most tables.
    """
    latest: tuple[Any, Any] = (None, None)

    @functools.wraps(function)
    def recall(scenario: ScenarioKeys) -> Table:
        nonlocal latest
        owner, result = latest  # read at once, as another thread may replace it
        if owner is not scenario:
            _, result = latest = scenario, function(scenario)
            for part in result if isinstance(result, tuple) else (result,):
                if isinstance(part, np.ndarray):
                    part.setflags(write=False)
        return result

    return recall
