"""One question, from the search on selection days to its answer on test days."""

import dataclasses
import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.planning import stop_changes
from baselines.planning.options import list_options
from baselines.planning.plans import Plan
from baselines.planning.search import PAPER, candidate_places, search, standby_plans
from baselines.planning.trials import Trials
from baselines.rules import NoHolding
from busgym.evaluation.briefing.answering import answer
from busgym.evaluation.briefing.bench import Bench, Course
from busgym.evaluation.briefing.question import FOR_PATRONS, Question
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import run_cases
from busgym.policies.lookup import make_policy
from busgym.progress import progress_bar
from busgym.scenario import Scenario, service
from busgym.scenario.reading import changed_scenario

_PROGRESS = "searching {desc}: {n} trials [{elapsed}]"
# Patrons gain a little by almost any further control point, and an agency has to staff each.
_POINT_PRICES_S = {FOR_PATRONS: 0.5}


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
        return {
            "options": options,
            "played": [
                self.bench.play(Course(own.policy, make_policy(own.policy), own.overrides))
                for own in options
            ],
            "question": question,
            "answer": answer(self.bench, question, courses, progress=self.progress),
            "selection_episodes": len(self.keys),
            "plans_tried": trials.plans_tried,
            "was_cut_short": trials.was_cut_short,
        }

    def _search(
        self, scenario: Scenario, places: Sequence[int], question: Question, searches_left: int
    ) -> tuple[Trials, dict[str, Plan]]:
        cost, start_s = functools.partial(question.cost, scenario), time.monotonic()
        limit_s, price_s = (
            self.time_left_s / searches_left,
            _POINT_PRICES_S.get(question.measure, 0),
        )
        with progress_bar(self.progress, bar_format=_PROGRESS) as bar:
            trials = Trials(scenario, self.keys, cost, self.workers, bar, limit_s, price_s)
            found = search(trials, places, question)
        self.time_left_s -= time.monotonic() - start_s
        return trials, found


def _other_lines(scenario: Scenario, question: Question) -> frozenset[int]:
    """One line's patrons would gain by parking the other lines, so those are not held."""
    may_be_held = {index for index, line in enumerate(scenario.lines) if line.held}
    return frozenset(may_be_held.difference(question.lines(scenario)))


def _sparing(scenario: Scenario, lines: frozenset[int]) -> Scenario:
    keys = {f"lines.{scenario.lines[line].name}.held": False for line in lines}
    return changed_scenario(scenario, keys | {"control_points": None}) if keys else scenario
