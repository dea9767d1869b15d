"""A time limit, its parts, and how many days can be played within one."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

LEAST_DAYS = 12
"""Fewer days would give no interval worth the name."""

_LEAST_GROWTH = 1.25
Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """Ends a piece of work whose deadline has passed. Whoever began the work catches it."""


class Deadline:
    """Ends `limit_s` from now. Work asks it between steps, so a step that has begun is finished."""

    def __init__(self, limit_s: float = math.inf) -> None:
        self._end_s = time.monotonic() + limit_s

    @property
    def left_s(self) -> float:
        return max(self._end_s - time.monotonic(), 0.0)

    @property
    def has_passed(self) -> bool:
        return not self.left_s

    def check(self) -> None:
        if self.has_passed:
            raise OutOfTimeError

    def part(self, share: float) -> "Deadline":
        """One for this share of the time that is left."""
        return Deadline(share * self.left_s)

    def on_most_days(self, wanted: int, work: Callable[[int], Result]) -> Result:
        """Do the work on a few days, and then on as many of the `wanted` as there is time for.

        `work` must keep the days that it has played, so that it plays only the further ones.
        """
        done, days = 0, min(wanted, LEAST_DAYS)
        while True:
            start_s = time.monotonic()
            result = work(days)
            per_day_s = max(time.monotonic() - start_s, 1e-9) / (days - done)
            done, days = days, int(min(wanted, days + self.left_s / per_day_s))
            if days == done or days < min(wanted, _LEAST_GROWTH * done):
                return result
