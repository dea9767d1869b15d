"""One question, from the search on selection days to its answer on test days."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.planning import stop_changes
from baselines.planning.comparison import SEARCH_CUT_SHORT, LeftOut
from baselines.planning.options import Option, alternatives_text, course_of, list_options
from baselines.planning.plans import Plan
from baselines.planning.search import PAPER, candidate_places, search, standby_plans
from baselines.planning.trials import Trials
from baselines.rules import EvenHeadway, Headway, Schedule
from busgym.engine.measures import Measures
from busgym.evaluation.briefing import doubts
from busgym.evaluation.briefing.answering import answer, with_assumptions
from busgym.evaluation.briefing.bench import Bench, Course, unheld
from busgym.evaluation.briefing.brief import Answer
from busgym.evaluation.briefing.deadline import Deadline
from busgym.evaluation.briefing.question import FOR_PATRONS, Question
from busgym.evaluation.workers import Workers
from busgym.progress import progress_bar
from busgym.scenario import Scenario, service
from busgym.scenario.files import changed_scenario

_PROGRESS = "searching {desc}: {n} trials [{elapsed}]"
_TODAY_SHARE, _SEARCH_SHARE, _TEST_SHARE = 0.05, 0.6, 0.7
_POINT_PRICE_S, _FORMULA_PRICE_S = 0.5, 2.0
_PLAIN_RULES = (Headway, Schedule, EvenHeadway)


class Finding(NamedTuple):
    """What a search found. `courses` are its best plan, and then some that stand by for it."""

    question: Question
    options: Sequence[Option]
    courses: Sequence[Course]
    plans_tried: int
    was_cut_short: bool


@dataclasses.dataclass
class Inquiry:
    """What the questions share: the test days and the selection days."""

    bench: Bench
    keys: np.ndarray
    workers: Workers
    progress: bool

    def compare(
        self, questions: Sequence[Question], names: Sequence[str] | None, deadline: Deadline
    ) -> tuple[list[dict[str, Any]], list[str]]:
        """The fields of a `Comparison` for each question, and the warnings on the scenario.

        Each step has a share of the time that the steps before it have left.
        """
        selection_days, test_days = len(self.keys), self.bench.episodes
        today = self._play_today(deadline)
        searching = deadline.part(_SEARCH_SHARE)
        findings = [
            self._find(question, names, today, searching.part(1 / (len(questions) - done)))
            for done, question in enumerate(questions)
        ]
        confirm = functools.partial(self._confirm, findings)
        answers, warnings = deadline.part(_TEST_SHARE).on_most_days(test_days, confirm)
        fields = []
        for finding, verdict in zip(findings, answers, strict=True):
            question, courses = finding.question, finding.courses
            verdict = with_assumptions(
                verdict, self.bench, question, courses, deadline, self.progress
            )
            left_out = LeftOut(
                finding.was_cut_short,
                selection_days - len(self.keys),
                test_days - self.bench.episodes,
                tuple(own.key for own in verdict.assumptions if own.was_cut_short),
            )
            fields.append(
                {
                    "options": finding.options,
                    "played": [self.bench.play(course_of(one)) for one in finding.options],
                    "question": question,
                    "answer": verdict,
                    "selection_episodes": len(self.keys),
                    "plans_tried": finding.plans_tried,
                    "was_cut_short": any(left_out),
                    "left_out": left_out,
                }
            )
        return fields, warnings

    def _play_today(self, deadline: Deadline) -> Measures:
        """Play no holding on the selection days, and keep as many of them as time allows."""
        bench = Bench(self.bench.scenario, self.keys, self.workers)
        bench.play(unheld(), days=1)  # loading the engine tells nothing of what a day costs
        today = deadline.part(_TODAY_SHARE).on_most_days(
            len(self.keys), lambda days: bench.play(unheld(), days=days)
        )
        self.keys = self.keys[: len(today[FOR_PATRONS])]
        return today

    def _find(
        self, question: Question, names: Sequence[str] | None, today: Measures, deadline: Deadline
    ) -> Finding:
        scenario = self.bench.scenario
        spared = _other_lines(scenario, question)
        searched = _sparing(scenario, spared)
        places = candidate_places(searched, names)
        if np.isnan(question.cost(scenario, today)).all():
            places = []
        cost = functools.partial(question.cost, searched)
        price_s = _effort_s if question.measure == FOR_PATRONS else lambda _: 0.0
        with progress_bar(self.progress, bar_format=_PROGRESS) as bar:
            trials = Trials(searched, self.keys, cost, self.workers, bar, deadline, price_s)
            found = search(trials, places, question)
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
        was_cut_short = trials.was_cut_short and bool(places)
        return Finding(question, options, courses, trials.plans_tried, was_cut_short)

    def _confirm(self, findings: Sequence[Finding], days: int) -> tuple[list[Answer], list[str]]:
        """Play every option on this many test days. Gives the answers and the warnings."""
        bench, answers = self.bench, []
        bench.episodes = days
        for question, options, courses, _, was_cut_short in findings:
            for option in options:
                bench.play(course_of(option))
            verdict = answer(bench, question, courses)
            sentences = [
                *verdict.sentences,
                *alternatives_text(bench, question, options, verdict.hold),
            ]
            if was_cut_short:
                sentences.append(SEARCH_CUT_SHORT)
            answers.append(verdict._replace(sentences=sentences))
        return answers, doubts.warnings(bench)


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
