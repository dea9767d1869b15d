"""Timing. The two sides of a ratio take turns, so that changes in the machine's load cancel."""

import statistics
import time
from collections.abc import Callable

import numpy as np

Workload = Callable[[], float]
"""Does some work, and returns how many units of it, such as days or steps."""


def one_days_randomness() -> Workload:
    """F: 50,000 exponentials and 5,000 lognormals from NumPy's default generator."""
    generator = np.random.default_rng(0)

    def draw() -> float:
        for _ in range(100):
            generator.exponential(size=50_000), generator.lognormal(size=5_000)
        return 100

    return draw


def seconds_per_unit(workload: Workload) -> float:
    start_s = time.perf_counter()
    units = workload()
    return (time.perf_counter() - start_s) / units


def units_per_second(workload: Workload, rounds: int = 5) -> float:
    """The median over the rounds, after one that warms up."""
    workload()
    return 1 / statistics.median(seconds_per_unit(workload) for _ in range(rounds))


def compare(workload: Workload, yardstick: Workload, rounds: int = 15) -> tuple[float, str]:
    """The median ratio over rounds that alternate the two, and their median times as text."""
    workload(), yardstick()
    pairs = [(seconds_per_unit(workload), seconds_per_unit(yardstick)) for _ in range(rounds)]
    times_us = (1e6 * statistics.median(column) for column in zip(*pairs, strict=True))
    ratio = statistics.median(first / second for first, second in pairs)
    return ratio, " against ".join(f"{time_us:,.1f} us" for time_us in times_us)
