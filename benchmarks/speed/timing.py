"""Ratios of times, measured side by side so that a machine's moods cancel out."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Task = Callable[[], float]
"""Does some work, and returns how many units of it, such as days or steps."""


class Row(NamedTuple):
    figure: str
    limit: float
    value: float
    detail: str = ""
    is_floor: bool = False

    def cells(self) -> list[str]:
        is_met = self.value >= self.limit if self.is_floor else self.value <= self.limit
        value = f"{self.value:.{3 if self.value < 1 else 2}f}" + " (missed)" * (not is_met)
        return [self.figure, f"{'≥' if self.is_floor else '≤'} {self.limit:g}", value]


def one_days_randomness() -> Task:
    """F: 50,000 exponentials and 5,000 lognormals from NumPy's default generator."""
    generator = np.random.default_rng(0)

    def draw() -> float:
        for _ in range(100):
            generator.exponential(size=50_000), generator.lognormal(size=5_000)
        return 100

    return draw


def seconds_per_unit(task: Task) -> float:
    start_s = time.perf_counter()
    units = task()
    return (time.perf_counter() - start_s) / units


def compare(task: Task, yardstick: Task, rounds: int = 15) -> tuple[float, str]:
    """The median ratio over rounds that alternate the two, and their median times as text."""
    task(), yardstick()
    pairs = [(seconds_per_unit(task), seconds_per_unit(yardstick)) for _ in range(rounds)]
    times_us = (1e6 * statistics.median(column) for column in zip(*pairs, strict=True))
    ratio = statistics.median(first / second for first, second in pairs)
    return ratio, " against ".join(f"{time_us:,.1f} us" for time_us in times_us)
