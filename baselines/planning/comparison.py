"""The options' measures on the same test days."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.planning.options import Option
from baselines.planning.plans import Plan
from busgym.engine.measures import Measures
from busgym.errors import check_choice
from busgym.evaluation.briefing.brief import Answer
from busgym.evaluation.briefing.question import Question
from busgym.evaluation.estimates import Estimate, PairedDays
from busgym.scenario import Scenario, service

SEARCH_CUT_SHORT = "The time limit cut the search short, so a better plan may exist."


class LeftOut(NamedTuple):
    """What the time limit left undone.

    Attributes:
        search: Whether part of the search was.
        selection_episodes: How many selection days were not played.
        episodes: How many test days were not played.
        assumptions: The keys of the assumed figures of which some trials were not played.
    """

    search: bool = False
    selection_episodes: int = 0
    episodes: int = 0
    assumptions: Sequence[str] = ()


@dataclasses.dataclass(repr=False, eq=False)
class Comparison:
    """Methods take an option by its `kind`, such as `"none"`, `"best"` or `"extra_berth"`.

    Attributes:
        scenario: The corridor as it is.
        options: Today's practice first.
        answer: The verdict in words, with its effects, instruction and assumptions.
        plans_tried: How many plans the search played, those of the rules' tuning aside.
        was_cut_short: Whether the time limit left anything undone.
        left_out: What that was.
        measure: What was minimised.
        min_gain_s: The least saving for which holding is advised.
        line: The one line whose patrons the patrons' measures are for, or None.
    """

    scenario: Scenario
    options: Sequence[Option]
    played: Sequence[Measures]
    _: dataclasses.KW_ONLY
    question: Question
    answer: Answer
    seed: int
    selection_episodes: int
    plans_tried: int
    was_cut_short: bool
    left_out: LeftOut = dataclasses.field(default_factory=LeftOut)

    def __post_init__(self) -> None:
        self.measure, self.min_gain_s, self.line = self.question
        figures = [self.question.figures(self.scenario, days) for days in self.played]
        self.episodes = len(figures[0][self.measure])
        self._days = PairedDays(figures, self.episodes)
        self.measures = self._days.measures

    @property
    def best(self) -> Option | None:
        """The best holding plan, whether it pays or not. None if no line can be held."""
        return next((option for option in self.options if option.kind == "best"), None)

    @property
    def should_hold(self) -> bool:
        """Whether the test days show a saving beyond doubt, and of at least `min_gain_s`."""
        return self.answer.hold

    @property
    def winner(self) -> Option:
        """The best plan if it pays, and else today's practice."""
        return self.best if self.best is not None and self.should_hold else self.options[0]

    def days(self, kind: str, measure: str | None = None) -> np.ndarray:
        """A value per test day, by default of the measure that was minimised."""
        return self._days.days(self._position(kind), measure or self.measure)

    def estimate(self, kind: str, measure: str | None = None) -> Estimate:
        return self._days.estimate(self._position(kind), measure or self.measure)

    def difference(self, kind: str, measure: str | None = None, baseline: str = "none") -> Estimate:
        """The option less the baseline, paired day by day."""
        case, base = self._position(kind), self._position(baseline)
        return self._days.difference(case, measure or self.measure, base)

    def layout(self, plan: Plan) -> dict[str, Any]:
        """A plan's `control_points`, `held_lines` and `shared_lanes`, by name."""
        names = [line.name for line in self.scenario.lines]
        lanes = sorted(map(sorted, plan.lanes(self.scenario)))
        return {
            "control_points": service.place_names(self.scenario, plan.places),
            "held_lines": [names[line] for line in plan.lines(self.scenario)],
            "shared_lanes": [[names[line] for line in lane] for lane in lanes],
        }

    def summaries(self) -> list[dict[str, Any]]:
        """Each option with its plan, its estimates and their differences from today's."""
        return [
            option._asdict()
            | {"plan": option.plan and self.layout(option.plan)}
            | self._days.plain_estimates(position)
            | {"difference": self._days.plain_differences(position, self._position("none"))}
            for position, option in enumerate(self.options)
        ]

    def _position(self, kind: str) -> int:
        kinds = [option.kind for option in self.options]
        check_choice("option", kind, kinds)
        return kinds.index(kind)
