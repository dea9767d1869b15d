"""The value of an assumed figure at which the advice changes."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from busgym.errors import InputError, OverloadError
from busgym.evaluation.briefing.bench import Bench, Changes, Course
from busgym.evaluation.briefing.brief import Assumption
from busgym.evaluation.briefing.figures import Figure
from busgym.evaluation.briefing.question import Question
from busgym.policies.protocol import RunawayHoldError
from busgym.scenario.reading import changed_scenario

_SHARES_OF_DAYS = (1 / 16, 1 / 4, 1)
_LEAST_DAYS = 12
_STEPS_OUTWARD = (0.5, 1)  # the ends alone would miss a gain that comes and goes
_BISECTIONS = 3


def vary(
    bench: Bench, question: Question, courses: Sequence[Course], hold: bool, figure: Figure
) -> Assumption:
    """Move one figure over its range. At each value, holding pays if any of the courses does."""
    flipped: dict[Any, bool] = {}
    savings_s = [bench.verdict(question, courses[0]).saving_s.mean]

    def flips(value: Any) -> bool:
        if value not in flipped and value != figure.value:
            changes = figure.changes(value)
            if _is_possible(bench, changes):
                trials = (_trial(bench, question, course, changes) for course in courses)
                with contextlib.suppress(OverloadError):  # no real route runs at such a value
                    pays, saving_s = next(trials)
                    flipped[value] = hold != (pays or any(other for other, _ in trials))
                    savings_s.append(saving_s)
        return flipped.get(value, False)

    if isinstance(figure.value, str):
        found = list(filter(flips, figure.ends))
    else:
        nearest = (_nearest_flip(flips, figure.value, end) for end in figure.ends)
        found = [value for value in nearest if value is not None]
    tried = sorted(flipped)
    value = figure.value if isinstance(figure.value, str) else _rounded(figure.value, 3)
    span_s = (float(np.nanmin(savings_s)), float(np.nanmax(savings_s))) if hold and tried else None
    finding = _finding(hold, tried, found)
    return Assumption(figure.key, figure.meaning, value, tried, found, finding, span_s)


def _is_possible(bench: Bench, changes: Changes) -> bool:
    """It is not if, say, a bus could then board for ever."""
    try:
        changed_scenario(bench.scenario, changes)
    except InputError:
        return False
    return True


def _trial(
    bench: Bench, question: Question, course: Course, changes: Changes
) -> tuple[bool, float]:
    """Whether the course pays and what it saves, on no more days than it takes to be clear."""
    for share in _SHARES_OF_DAYS:
        days = min(max(math.ceil(share * bench.episodes), _LEAST_DAYS), bench.episodes)
        try:
            verdict = bench.verdict(question, course, changes, days)
        except RunawayHoldError:
            return False, math.nan
        if verdict.is_settled:
            break
    # The luck of these few days would else pass for an effect of the figure.
    few_s, all_s = (bench.verdict(question, course, days=own).saving_s.mean for own in (days, None))
    return verdict.pays, verdict.saving_s.mean - (few_s - all_s)


def _nearest_flip(flips: Callable[[Any], bool], start: float, end: float) -> float | None:
    """Step outward until the advice changes, then close in. The result is a value that flips."""

    def between(near: float, far: float, share: float) -> float:
        value = near + share * (far - near)
        return round(value) if isinstance(start, int) else _rounded(value, 2)

    near = start
    for far in (between(start, end, share) for share in _STEPS_OUTWARD if end != start):
        if flips(far):
            for _ in range(_BISECTIONS):
                middle = between(near, far, 0.5)
                near, far = (near, middle) if flips(middle) else (middle, far)
            return far
        near = far
    return None


def _rounded(value: float, digits: int) -> float:
    return value if isinstance(value, int) else float(f"{value:.{digits}g}")


def _finding(hold: bool, tried: Sequence[Any], found: Sequence[Any]) -> str:
    if not tried:
        return "was not varied"
    if not found:
        return "does not flip"
    values = " and at ".join(value if isinstance(value, str) else f"{value:g}" for value in found)
    return f"flips to {'not holding' if hold else 'holding'} at {values}"
