"""What `plan` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from baselines.planning.comparison import SEARCH_CUT_SHORT, Comparison, LeftOut
from baselines.planning.options import Option
from baselines.planning.text import comparison_text
from busgym.engine.measures import Measures
from busgym.evaluation.briefing.answering import NO_PLAN, make_brief
from busgym.evaluation.briefing.brief import Answer, Brief
from busgym.evaluation.briefing.question import FOR_BUSES, UNITS, Question
from busgym.evaluation.briefing.text import brief_text
from busgym.evaluation.verdict import judge
from busgym.scenario import Scenario

FORMAT = 1
_SETTINGS = ("episodes", "selection_episodes", "seed", "measure", "min_gain_s", "line")


@dataclasses.dataclass(repr=False, eq=False, kw_only=True, init=False)
class Advice(Comparison):
    """The verdict, and each option on the same test days. Print it to read both.

    To make one of your own, give the `measure` and `min_gain_s`. The verdict is then worked out
    from the days `played`, and comes without effects or assumptions.

    Attributes:
        brief: The answers in words, for `busgym.plots.write_report`.
        patrons: Beside the advice for buses, that for patrons. Else None.
    """

    brief: Brief
    patrons: "Advice | None" = None

    def __init__(
        self,
        scenario: Scenario,
        options: Sequence[Option],
        played: Sequence[Measures],
        *,
        seed: int,
        selection_episodes: int,
        plans_tried: int,
        was_cut_short: bool,
        measure: str | None = None,
        min_gain_s: float | None = None,
        question: Question | None = None,
        answer: Answer | None = None,
        brief: Brief | None = None,
        patrons: "Advice | None" = None,
        left_out: LeftOut | None = None,
    ) -> None:
        self.scenario, self.options, self.played = scenario, options, played
        self.seed, self.selection_episodes = seed, selection_episodes
        self.plans_tried, self.was_cut_short = plans_tried, was_cut_short
        self.left_out = left_out or LeftOut(search=was_cut_short)
        given = question or Question(FOR_BUSES)
        self.question = given._replace(
            measure=measure or given.measure,
            min_gain_s=given.min_gain_s if min_gain_s is None else min_gain_s,
        )
        self.__post_init__()
        if self.question != given:  # what was said of another question does not hold for this one
            answer = brief = patrons = None
        self.answer, self.patrons = answer or self._bare_answer(), patrons
        answers = [own.answer for own in (patrons, self) if own is not None]
        self.brief = brief or make_brief(scenario, answers, scenario.warnings, self.episodes, seed)

    def _bare_answer(self) -> Answer:
        asked, best = (self.question.party, self.measure), self.best
        sentences = [SEARCH_CUT_SHORT] if self.was_cut_short else []
        if best is None:
            return Answer(*asked, False, NO_PLAN, sentences, [], [], "none", {}, {})
        verdict = judge(self.days("none"), self.days("best"), self.min_gain_s)
        headline = verdict.in_words("the best plan", UNITS.get(self.measure, f"of {self.measure}"))
        return Answer(
            *asked, verdict.pays, headline, sentences, [], [], best.policy, best.overrides, {}
        )

    def to_dict(self) -> dict[str, Any]:
        """What `busgym plan --json` prints, less the commands."""
        answer = self.answer
        summary = {
            "format": FORMAT,
            "scenario": self.scenario.name,
            **{name: getattr(self, name) for name in (*_SETTINGS, "plans_tried", "was_cut_short")},
            "left_out": self.left_out._asdict() | {"assumptions": list(self.left_out.assumptions)},
            "hold": self.should_hold,
            "winner": self.winner.kind,
            "options": self.summaries(),
            "headline": self.brief.headline,
            "verdict": " ".join([answer.headline, *answer.sentences]),
            "effects": answer.effects,
            "instruction": answer.instruction,
            "assumptions": [assumption._asdict() for assumption in answer.assumptions],
            "warnings": self.brief.warnings,
            "fit": self.brief.fit,
        }
        return summary | ({"patrons": self.patrons.to_dict()} if self.patrons else {})

    def __str__(self) -> str:
        return brief_text(self.brief, map(comparison_text, filter(None, (self.patrons, self))))

    __repr__ = __str__
