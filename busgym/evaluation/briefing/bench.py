"""The test days, played under any course of action and any change to the scenario."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from busgym.engine.measures import Measures
from busgym.evaluation.briefing.question import Question
from busgym.evaluation.rollout import evaluate_cases, join_days
from busgym.evaluation.verdict import Verdict, judge
from busgym.evaluation.workers import Workers
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy, with_carried_points
from busgym.scenario import Scenario
from busgym.scenario.files import changed_scenario

Changes = Mapping[str, Any]
_AS_IT_IS: Changes = {}


class Course(NamedTuple):
    """A policy under a name that no other has, and the scenario keys that put it in place."""

    name: str
    policy: Policy
    overrides: Mapping[str, str]

    def played_on(self, scenario: Scenario) -> Scenario:
        """With the overrides, and any control points that the policy carries."""
        return with_carried_points(changed_scenario(scenario, self.overrides), self.policy)


def unheld(overrides: Mapping[str, str] | None = None) -> Course:
    """No holding. Without overrides it is today's practice, timepoints included."""
    return Course("none", make_policy("none"), overrides or {})


class Bench:
    """Plays the test days of one scenario. No case plays a day twice.

    `episodes` is how many of them count. A time limit may lower it.
    """

    def __init__(self, scenario: Scenario, keys: np.ndarray, workers: Workers) -> None:
        self.scenario, self.episodes = scenario, len(keys)
        self._keys, self._workers = keys, workers
        self._played: dict[tuple[Scenario, str], Measures] = {}
        self._changed: dict[str, Scenario] = {}

    def changed(self, changes: Changes) -> Scenario:
        """The scenario with these changes. Checking one takes as long as playing several days."""
        if (key := repr(changes)) not in self._changed:
            self._changed[key] = changed_scenario(self.scenario, changes)
        return self._changed[key]

    def play(
        self, course: Course, changes: Changes = _AS_IT_IS, days: int | None = None
    ) -> Measures:
        """The measures of the first `days`, or of all."""
        scenario = self.changed({**changes, **course.overrides})
        days, case = days or self.episodes, (scenario, course.name)
        parts = [self._played[case]] if case in self._played else []
        done = sum(len(part["line_delay_s"]) for part in parts)
        if done < days:
            parts += evaluate_cases(
                [(scenario, course.policy)], self._keys[done:days], self._workers
            )
            self._played[case] = join_days(parts)
        return {name: values[:days] for name, values in self._played[case].items()}

    def costs(
        self,
        question: Question,
        course: Course,
        changes: Changes = _AS_IT_IS,
        days: int | None = None,
    ) -> np.ndarray:
        return question.cost(self.scenario, self.play(course, changes, days))

    def verdict(
        self,
        question: Question,
        course: Course,
        changes: Changes = _AS_IT_IS,
        days: int | None = None,
    ) -> Verdict:
        """The course against today's practice, both with the changes."""
        today, held = (self.costs(question, each, changes, days) for each in (unheld(), course))
        return judge(today, held, question.min_gain_s)
