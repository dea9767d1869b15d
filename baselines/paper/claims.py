"""A claim of the paper, its readings, and what our figures make of them.

A claim is what the paper says, counted once. A reading is one way of testing it, since the text
may leave a setting open or have several parts. A check is one figure of a reading.
"""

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


class Outcome(enum.StrEnum):
    HOLDS = "holds"
    PARTLY = "holds in part"
    FAILS = "does not hold"
    OPEN = "needs more days"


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


Readings = dict[str, list[Check]]
"""The checks of each reading, by its wording."""


def worst_verdict(checks: Sequence[Check]) -> Verdict:
    """A reading's verdict."""
    return max((check.verdict for check in checks), key=list(Verdict).index)


class Claim(NamedTuple):
    """What the paper says, where it says so, and how we test it."""

    text: str
    source: str
    readings: Readings

    @property
    def outcome(self) -> Outcome:
        verdicts = set(map(worst_verdict, self.readings.values()))
        if {Verdict.AGREES, Verdict.DISAGREES} <= verdicts:
            return Outcome.PARTLY
        if Verdict.UNDECIDED in verdicts:
            return Outcome.OPEN
        return Outcome.HOLDS if Verdict.AGREES in verdicts else Outcome.FAILS


def above(quantity: str, draws: Draws, least: float = 0) -> Check:
    return Check(quantity, interval(draws), least, math.inf)


def below(quantity: str, draws: Draws, most: float = 0) -> Check:
    return Check(quantity, interval(draws), -math.inf, most)


def near(quantity: str, draws: Draws, expected: float, tolerance: float = TOLERANCE) -> Check:
    return Check(quantity, interval(draws), expected * (1 - tolerance), expected * (1 + tolerance))
