"""What `plan` prints and `report` leads with, as plain data that is already in words."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_HEADINGS = ("assumed figure", "key", "value", "tried", "saving there (s)", "the advice")


class Assumption(NamedTuple):
    """An assumed figure, and what varying it does to the advice.

    Attributes:
        key: As `--set` names it.
        meaning: What it is, with its unit.
        value: The scenario's own; the mean where stops or lines differ.
        tried: The other values that were played, in order.
        flips_at: The values nearest to its own, on either side, at which the advice changes.
        finding: That in words.
        saving_s: The least and the most that holding saved in the trials, if it is advised.
        trials: One for its own value and one for each of `tried`. Each has the `value`, how many
            `episodes` were played, whether holding `pays`, and the `policy`, `overrides` and
            `saving_s` of the plan that this rests on.
        not_tried: The ends of its plausible range that were not played, though no flip was found
            on the way to them.
        was_cut_short: Whether the time limit left any trial out.
    """

    key: str
    meaning: str
    value: float | str
    tried: Sequence[float | str]
    flips_at: Sequence[float | str]
    finding: str
    saving_s: tuple[float, float] | None = None
    trials: Sequence[Mapping[str, Any]] = ()
    not_tried: Sequence[float | str] = ()
    was_cut_short: bool = False

    def cells(self) -> list[str]:
        """Its row of a table under `_HEADINGS`. Each saving is that at the value in its place."""
        shown, joint = list(self.tried), ", "
        if shown and not isinstance(self.value, str):
            shown, joint = [pick([self.value, *shown]) for pick in (min, max)], " to "
        savings = []
        if self.saving_s is not None and self.trials:
            by_value = {trial["value"]: trial["saving_s"] for trial in self.trials}
            savings = [_saving_text(by_value[value]) for value in shown]
        tried = joint.join(map(value_text, shown))
        value = value_text(self.value)
        return [self.meaning, self.key, value, tried, joint.join(savings), self.finding]


def value_text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _saving_text(saving_s: Mapping[str, float | None]) -> str:
    mean, low, high = (saving_s[name] for name in ("mean", "low", "high"))
    if mean is None:
        return "none"
    if low is None or high is None:
        return f"{round(mean):,}"
    return f"{round(mean):,} [{round(low):,}, {round(high):,}]"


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
