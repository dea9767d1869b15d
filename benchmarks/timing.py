"""Ratios of times, measured side by side so that a machine's moods cancel out."""

import statistics
import time
from collections.abc import Callable

Task = Callable[[], float]
"""Does some work, and returns how many units of it, such as days or steps."""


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
