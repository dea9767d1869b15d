"""The value of an assumed figure at which the advice changes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from busgym.errors import InputError, OverloadError
from busgym.evaluation.briefing.bench import Bench, Changes, Course, unheld
from busgym.evaluation.briefing.brief import Assumption, value_text
from busgym.evaluation.briefing.deadline import LEAST_DAYS, Deadline, OutOfTimeError
from busgym.evaluation.briefing.figures import Figure
from busgym.evaluation.briefing.question import Question
from busgym.evaluation.estimates import Estimate, estimate, plain
from busgym.evaluation.verdict import Verdict
from busgym.policies.protocol import RunawayHoldError

_SHARES_OF_DAYS = (1 / 16, 1 / 4, 1)
_STEPS_OUTWARD = (0.5, 1)  # the ends alone would miss a gain that comes and goes
_BISECTIONS = 3
_SHOWN_WITHIN = 0.15  # of itself: the margin that a saving in the table should have
_BREAKDOWN_S = 3600  # of delay beyond today's: queues that grow for as long as the rush lasts
_NO_SAVING = Estimate(*[math.nan] * 4)


class _Trial(NamedTuple):
    course: Course
    days: int
    verdict: Verdict


class _Trials:
    """One figure's values that have been played. Holding pays at one if any of the courses does."""

    def __init__(
        self,
        bench: Bench,
        question: Question,
        courses: Sequence[Course],
        figure: Figure,
        deadline: Deadline,
    ) -> None:
        self._bench, self._question, self._courses = bench, question, courses
        self._figure, self._deadline = figure, deadline
        self.own = _Trial(courses[0], bench.episodes, bench.verdict(question, courses[0]))
        self.played: dict[Any, _Trial] = {}
        self.too_late: set[Any] = set()

    def flips(self, value: Any) -> bool:
        """False also where the value could not be played."""
        if value not in self.played and value != self._figure.value:
            try:
                self.played[value] = self._decisive_trial(value)
            except OutOfTimeError:
                self.too_late.add(value)
            except (_ImpossibleError, OverloadError):  # no real route runs at such a value
                pass
        return self.played.get(value, self.own).verdict.pays != self.own.verdict.pays

    def replaced(self) -> list[Any]:
        """The values at which the advised course does not pay, but another does."""
        others = [one for one, trial in self.played.items() if trial.course is not self.own.course]
        return sorted(others) if self.own.verdict.pays else []

    def breakdowns(self) -> list[Any]:
        """The values at which service collapses without holding, so a saving means little."""

        def cost_s(changes: Changes, days: int) -> float:
            return estimate(self._bench.costs(self._question, unheld(), changes, days)).mean

        return sorted(
            value
            for value, trial in self.played.items()
            if cost_s(self._figure.changes(value), trial.days) - cost_s({}, trial.days)
            > _BREAKDOWN_S
        )

    def _decisive_trial(self, value: Any) -> _Trial:
        """That of the first course that pays, or else that of the advised one."""
        self._deadline.check()
        changes = self._figure.changes(value)
        try:
            self._bench.changed(changes)
        except InputError:  # as when a bus could then board for ever
            raise _ImpossibleError from None
        is_shown = self.own.verdict.pays and value in _outermost(self._figure)
        trials = (self._trial(course, changes, is_shown) for course in self._courses)
        advised = next(trials)
        if advised.verdict.pays:
            return advised
        return next((trial for trial in trials if trial.verdict.pays), advised)

    def _trial(self, course: Course, changes: Changes, is_shown: bool) -> _Trial:
        """On no more days than it takes to be clear, and to show a saving that means something."""
        most = self._bench.episodes
        for share in _SHARES_OF_DAYS:
            self._deadline.check()
            days = min(max(math.ceil(share * most), LEAST_DAYS), most)
            try:
                verdict = self._bench.verdict(self._question, course, changes, days)
            except RunawayHoldError:
                return _Trial(course, days, self.own.verdict._replace(saving_s=_NO_SAVING))
            mean, _, low, _ = verdict.saving_s
            is_vague = is_shown and verdict.pays and mean - low > _SHOWN_WITHIN * mean
            if verdict.is_settled and not is_vague:
                break
        return _Trial(course, days, verdict)


class _ImpossibleError(Exception):
    """No scenario can have this value."""


def vary(
    bench: Bench, question: Question, courses: Sequence[Course], figure: Figure, deadline: Deadline
) -> Assumption:
    """Move one figure over its range, and say what was measured there and what was not."""
    trials = _Trials(bench, question, courses, figure, deadline)
    value = figure.value
    if isinstance(figure.value, str):
        nearest = [end if trials.flips(end) else None for end in figure.ends]
    else:
        value = _rounded(figure.value, 3)
        nearest = [_nearest_flip(trials.flips, figure.value, end) for end in figure.ends]
    not_tried = [
        end
        for end, flip in zip(_outermost(figure), nearest, strict=True)
        if flip is None and end not in (figure.value, *trials.played)
    ]
    tried, hold = sorted(trials.played), trials.own.verdict.pays
    measured = [(value, trials.own), *((one, trials.played[one]) for one in tried)]
    means_s = [trial.verdict.saving_s.mean for _, trial in measured]
    means_s = [mean_s for mean_s in means_s if not math.isnan(mean_s)]
    assumption = Assumption(
        figure.key,
        figure.meaning,
        value,
        tried,
        flips_at=[flip for flip in nearest if flip is not None],
        finding="",
        saving_s=(min(means_s), max(means_s)) if hold and tried else None,
        trials=[_plain_trial(*pair) for pair in measured],
        not_tried=not_tried,
        was_cut_short=bool(trials.too_late),
    )
    return assumption._replace(finding=_finding(assumption, trials))


def _outermost(figure: Figure) -> list[Any]:
    """Its ends, rounded as they are played."""
    if isinstance(figure.value, str):
        return list(figure.ends)
    return [end if end == figure.value else _between(figure.value, end, 1) for end in figure.ends]


def _plain_trial(value: Any, trial: _Trial) -> dict[str, Any]:
    return {
        "value": value,
        "episodes": trial.days,
        "pays": trial.verdict.pays,
        "policy": trial.course.name,
        "overrides": dict(trial.course.overrides),
        "saving_s": plain(trial.verdict.saving_s),
    }


def _nearest_flip(flips: Callable[[Any], bool], start: float, end: float) -> float | None:
    """Step outward until the advice changes, then close in. The result is a value that flips."""
    near = start
    for far in (_between(start, end, share) for share in _STEPS_OUTWARD if end != start):
        if flips(far):
            for _ in range(_BISECTIONS):
                middle = _between(near, far, 0.5)
                near, far = (near, middle) if flips(middle) else (middle, far)
            return far
        near = far
    return None


def _between(near: float, far: float, share: float) -> float:
    """Whole if `near` is, as a count must be."""
    value = near + share * (far - near)
    return round(value) if isinstance(near, int) else _rounded(value, 2)


def _rounded(value: float, digits: int) -> float:
    return value if isinstance(value, int) else float(f"{value:.{digits}g}")


def _finding(assumption: Assumption, trials: _Trials) -> str:
    hold, too_late = trials.own.verdict.pays, trials.too_late
    if not assumption.tried:
        return "was not varied, for lack of time" if assumption.was_cut_short else "was not varied"
    parts = ["no flip where tried" if assumption.not_tried else "does not flip"]
    if assumption.flips_at:
        parts = [f"flips to {'not holding' if hold else 'holding'} {_at(assumption.flips_at)}"]
    if replaced := trials.replaced():
        parts.append(f"needs another plan {_at(replaced)}")
    if breakdowns := trials.breakdowns():
        parts.append(f"service breaks down {_at(breakdowns)}")
    if impossible := [end for end in assumption.not_tried if end not in too_late]:
        parts.append(f"the model cannot run {_at(impossible)}")
    if late := [end for end in assumption.not_tried if end in too_late]:
        parts.append(f"no time to try it {_at(late)}")
    return "; ".join(parts)


def _at(values: Sequence[Any]) -> str:
    return " and ".join(f"at {value_text(value)}" for value in values)
