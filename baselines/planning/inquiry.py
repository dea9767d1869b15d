"""One question, from the search on selection days to its answer on test days."""

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.planning import stop_changes
from baselines.planning.options import alternatives_text, course_of, list_options
from baselines.planning.plans import Plan
from baselines.planning.search import PAPER, candidate_places, search, standby_plans
from baselines.planning.trials import Trials
from baselines.rules import EvenHeadway, Headway, NoHolding, Schedule
from busgym.evaluation.briefing.answering import answer
from busgym.evaluation.briefing.bench import Bench, Course
from busgym.evaluation.briefing.question import FOR_PATRONS, Question
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import run_cases
from busgym.progress import progress_bar
from busgym.scenario import Scenario, service
from busgym.scenario.reading import changed_scenario

_PROGRESS = "searching {desc}: {n} trials [{elapsed}]"
_CUT_SHORT = "The time limit cut the search short, so a better plan may exist."
_POINT_PRICE_S, _FORMULA_PRICE_S = 0.5, 2.0
_PLAIN_RULES = (Headway, Schedule, EvenHeadway)


@dataclasses.dataclass
class Inquiry:
    """What the questions share: the test days, the selection days, and the time to search."""

    bench: Bench
    keys: np.ndarray
    workers: Workers
    time_left_s: float
    progress: bool

    def compare(
        self, question: Question, names: Sequence[str] | None, searches_left: int
    ) -> dict[str, Any]:
        """Search for one question and confirm. Returns the fields of a `Comparison`."""
        scenario = self.bench.scenario
        spared = _other_lines(scenario, question)
        searched = _sparing(scenario, spared)
        places = candidate_places(searched, names)
        [today] = run_cases([(scenario, NoHolding())], self.keys, self.workers, self.progress)
        if np.isnan(question.cost(scenario, today)).all():
            places = []
        trials, found = self._search(searched, places, question, searches_left)
        if service.ENTRY in candidate_places(searched):
            found = {"paper": PAPER} | found
        plans = {kind: plan._replace(spared=plan.spared | spared) for kind, plan in found.items()}
        options = list_options(scenario, plans, stop_changes.worst_stop(scenario, today))
        rivals = [found["best"], *standby_plans(places)] if "best" in found else []
        courses = [
            Course(
                plan.rule.name,
                plan.rule,
                plan._replace(spared=plan.spared | spared).overrides(scenario),
            )
            for plan in dict.fromkeys(rivals)
        ]
        verdict = answer(self.bench, question, courses, progress=self.progress)
        sentences = [
            *verdict.sentences,
            *alternatives_text(self.bench, question, options, verdict.hold),
            *[_CUT_SHORT] * trials.was_cut_short,
        ]
        return {
            "options": options,
            "played": [self.bench.play(course_of(option)) for option in options],
            "question": question,
            "answer": verdict._replace(sentences=sentences),
            "selection_episodes": len(self.keys),
            "plans_tried": trials.plans_tried,
            "was_cut_short": trials.was_cut_short,
        }

    def _search(
        self, scenario: Scenario, places: Sequence[int], question: Question, searches_left: int
    ) -> tuple[Trials, dict[str, Plan]]:
        cost, start_s = functools.partial(question.cost, scenario), time.monotonic()
        limit_s = self.time_left_s / searches_left
        price_s = _effort_s if question.measure == FOR_PATRONS else lambda _: 0.0
        with progress_bar(self.progress, bar_format=_PROGRESS) as bar:
            trials = Trials(scenario, self.keys, cost, self.workers, bar, limit_s, price_s)
            found = search(trials, places, question)
        self.time_left_s -= time.monotonic() - start_s
        return trials, found


def _effort_s(plan: Plan) -> float:
    """What a plan must save a patron to be worth the agency's trouble.

    Patrons gain a little by almost any further control point, and each has to be staffed. Rules
    differ little once tuned, and a dispatcher can follow only a plain one.
    """
    is_plain = isinstance(plan.rule, _PLAIN_RULES)
    return _POINT_PRICE_S * len(plan.places) + _FORMULA_PRICE_S * (not is_plain)


def _other_lines(scenario: Scenario, question: Question) -> frozenset[int]:
    """One line's patrons would gain by parking the other lines, so those are not held."""
    may_be_held = {index for index, line in enumerate(scenario.lines) if line.held}
    return frozenset(may_be_held.difference(question.lines(scenario)))


def _sparing(scenario: Scenario, lines: frozenset[int]) -> Scenario:
    keys = {f"lines.{scenario.lines[line].name}.held": False for line in lines}
    return changed_scenario(scenario, keys | {"control_points": None}) if keys else scenario
