"""A claim of the paper, and the verdict that our figures give it."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

from baselines.paper.study import Draws, Interval, interval

TOLERANCE = 0.1
"""How far, as a share, our figure may lie from a number that the paper gives."""


class Verdict(enum.StrEnum):
    AGREES = "agrees"
    UNDECIDED = "too close to call"
    DISAGREES = "does not agree"


class Check(NamedTuple):
    """One of our figures, and the open range in which a claim needs it to lie."""

    quantity: str
    ours: Interval
    least: float
    most: float

    @property
    def verdict(self) -> Verdict:
        low, high = self.ours.low, self.ours.high
        if self.least < low and high < self.most:
            return Verdict.AGREES
        if high <= self.least or low >= self.most:
            return Verdict.DISAGREES
        return Verdict.UNDECIDED

    @property
    def criterion(self) -> str:
        least, most = (f"{bound:.4g}".replace("-", "−") for bound in (self.least, self.most))
        if self.most == math.inf:
            return f"above {least}"
        return f"below {most}" if self.least == -math.inf else f"{least} to {most}"


class Claim(NamedTuple):
    """What the paper says, where it says so, and the checks that must all hold."""

    text: str
    source: str
    checks: Sequence[Check]

    @property
    def verdict(self) -> Verdict:
        """The worst of its checks'."""
        return max((check.verdict for check in self.checks), key=list(Verdict).index)


def above(quantity: str, draws: Draws, least: float = 0) -> Check:
    return Check(quantity, interval(draws), least, math.inf)


def below(quantity: str, draws: Draws, most: float = 0) -> Check:
    return Check(quantity, interval(draws), -math.inf, most)


def near(quantity: str, draws: Draws, expected: float, tolerance: float = TOLERANCE) -> Check:
    return Check(quantity, interval(draws), expected * (1 - tolerance), expected * (1 + tolerance))
