"""What `plan` returns."""

import dataclasses
from typing import Any

from baselines.planning.comparison import Comparison
from baselines.planning.text import comparison_text
from busgym.evaluation.briefing.brief import Brief
from busgym.evaluation.briefing.text import brief_text

FORMAT = 1
_SETTINGS = ("episodes", "selection_episodes", "seed", "measure", "min_gain_s", "line")


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class Advice(Comparison):
    """The verdict, and each option on the same test days. Print it to read both.

    Attributes:
        brief: The answers in words, for `busgym.plots.write_report`.
        patrons: Beside the advice for buses, that for patrons. Else None.
    """

    brief: Brief
    patrons: "Advice | None" = None

    def to_dict(self) -> dict[str, Any]:
        """What `busgym plan --json` prints, less the commands."""
        answer = self.answer
        summary = {
            "format": FORMAT,
            "scenario": self.scenario.name,
            **{name: getattr(self, name) for name in (*_SETTINGS, "plans_tried", "was_cut_short")},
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
