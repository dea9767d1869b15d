"""What `plan` prints and `report` leads with, as plain data that is already in words."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_HEADINGS = ("assumed figure", "key", "value", "tried", "rough saving (s)", "the advice")


class Assumption(NamedTuple):
    """An assumed figure, and what varying it does to the advice.

    Attributes:
        key: As `--set` names it.
        meaning: What it is, with its unit.
        value: The scenario's own; the mean where stops or lines differ.
        tried: The other values that were played, in order.
        flips_at: The values nearest to its own, on either side, at which the advice changes.
        finding: That in words.
        saving_s: Roughly the least and the most that the advised plan saves over the range.
    """

    key: str
    meaning: str
    value: float | str
    tried: Sequence[float | str]
    flips_at: Sequence[float | str]
    finding: str
    saving_s: tuple[float, float] | None = None

    def cells(self) -> list[str]:
        """Its row of a table under `_HEADINGS`."""
        if isinstance(self.value, str):
            value, tried = self.value, ", ".join(map(str, self.tried))
        else:
            low, *_, high = sorted([self.value, self.value, *self.tried])
            value, tried = f"{self.value:g}", f"{low:g} to {high:g}" * bool(self.tried)
        ends_s = dict.fromkeys(f"{round(end_s):,}" for end_s in self.saving_s or ())
        return [self.meaning, self.key, value, tried, " to ".join(ends_s), self.finding]


class Answer(NamedTuple):
    """Whether holding pays for one party.

    Attributes:
        party: `"patrons"`, `"patrons of line 20"` or `"buses"`.
        measure: What was minimised.
        hold: The verdict.
        headline: The verdict in a sentence.
        sentences: What the best plan does, in a planner's terms.
        instruction: What a dispatcher would do. Empty unless holding is advised.
        assumptions: What the verdict rests on.
        policy: The best plan's policy, whether it pays or not. `"none"` if there is no plan.
        overrides: The scenario keys that put the best plan in place.
        effects: The figures behind `sentences`.
    """

    party: str
    measure: str
    hold: bool
    headline: str
    sentences: Sequence[str]
    instruction: Sequence[str]
    assumptions: Sequence[Assumption]
    policy: str
    overrides: Mapping[str, str]
    effects: Mapping[str, Any]

    def assumption_table(self) -> list[tuple[str, ...]]:
        """The headings, and a row for each assumption. Empty columns are left out."""
        columns = zip(_HEADINGS, *(own.cells() for own in self.assumptions), strict=True)
        return list(zip(*(column for column in columns if any(column[1:])), strict=True))


class Brief(NamedTuple):
    """The answers, the patrons' first, and how far to trust the scenario behind them.

    Attributes:
        headline: All answers in a sentence, which says so when they differ.
        answers: One for each party.
        warnings: The scenario's own, and doubts about the model on this scenario.
        fit: Sentences on how well it matched its data, and on what was measured or fitted.
        episodes: How many test days.
        seed: Their seed.
    """

    headline: str
    answers: Sequence[Answer]
    warnings: Sequence[str]
    fit: Sequence[str]
    episodes: int
    seed: int
