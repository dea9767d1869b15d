"""Whether holding pays: the one test, and its one wording, for `plan` and `report` alike."""

from typing import NamedTuple

import numpy as np

from busgym.evaluation.estimates import Estimate, estimate

MIN_GAIN_S = 5.0
_SHOWN_S = 0.05  # less is printed as 0.0


class Verdict(NamedTuple):
    """What a way of holding saves against today's practice, and the least that is worth it."""

    saving_s: Estimate
    min_gain_s: float

    @property
    def pays(self) -> bool:
        """Whether the 95% interval shows a saving, and the mean one reaches the least gain."""
        return bool(self.saving_s.low > 0 and self.saving_s.mean >= self.min_gain_s)

    @property
    def is_settled(self) -> bool:
        """Whether the least gain lies outside the interval, so that more days would agree."""
        return bool(self.saving_s.low > self.min_gain_s or self.saving_s.high < self.min_gain_s)

    def in_words(self, subject: str, unit: str) -> str:
        """Such as "Hold: the best plan saves 9.0 [8.0, 10.0] s per patron."."""
        mean, _, low, high = self.saving_s
        saved = f"{size_of(self.saving_s)} {unit}"
        if self.pays:
            return f"Hold: {subject} saves {saved}."
        if np.isnan(mean):
            return "Do not hold: the days had nobody to gain by it."
        if np.isnan(low):
            return "One day cannot tell whether holding pays."
        if max(-low, high) < _SHOWN_S:
            return f"Do not hold: {subject} saves nothing."
        if low > 0:
            least = f"{self.min_gain_s:g} s"
            return f"Do not hold: {subject} saves only {saved}, less than the {least} asked for."
        if high < 0:
            return f"Do not hold: {subject} adds {saved}."
        change = f"saving {amount(self.saving_s)} {unit}"
        more = "" if high < self.min_gain_s else " More days (--episodes) might show one."
        return f"Do not hold: {subject} makes no clear difference, {change}.{more}"


def judge(today_s: np.ndarray, held_s: np.ndarray, min_gain_s: float = MIN_GAIN_S) -> Verdict:
    """The verdict on two costs of the same days."""
    return Verdict(estimate(today_s - held_s), min_gain_s)


def amount(change: Estimate) -> str:
    """A mean and its interval."""
    return f"{change.mean:,.1f} [{change.low:,.1f}, {change.high:,.1f}]"


def size_of(change: Estimate) -> str:
    """The size of a change whose interval lies to one side of zero."""
    low, high = sorted((abs(change.low), abs(change.high)))
    return amount(Estimate(abs(change.mean), change.se, low, high))
