"""The brief: outcomes with their sentences, as the records that users read and hand to a report."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from busgym.advice import wording
from busgym.advice.candidates import TODAY, policy_name
from busgym.advice.decision import decide, decision_text
from busgym.advice.instruction import instruction
from busgym.advice.sensitivity import Sensitivity
from busgym.advice.verdict import Outcome
from busgym.evaluation.estimates import plain, table
from busgym.files import without_nan
from busgym.ids import USUAL_STREET
from busgym.scenario.files import changed_scenario

_HEADINGS = ("assumed figure", "key", "value", "tried", "saving there (s)", "the advice")


class Assumption(NamedTuple):
    """An assumed figure, and what varying it does to the advice.

    Attributes:
        key: As `overrides` and `--set` name it.
        meaning: What it is, with its unit.
        value: The scenario's own; the mean where stops or lines differ.
        tried: The other values that were played, in order.
        flips_at: The values nearest to its own, on either side, at which the advice changes.
        finding: That in words.
        saving_s: The least and the most that holding saved in the trials, if it is advised.
        trials: One for its own value and one for each of `tried`. Each has the `value`, how many
            `episodes` were played, whether holding `pays`, and the `policy`, `overrides` and
            `saving_s` of the plan that this rests on. `waiting_saved_min` is the advised plan's,
            or else that one's.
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
        tried = joint.join(map(wording.value_text, shown))
        value = wording.value_text(self.value)
        return [self.meaning, self.key, value, tried, joint.join(savings), self.finding]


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
        hold: The verdict. Of a policy that gives other orders too, whether it pays.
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


class _BriefFields(NamedTuple):
    headline: str
    answers: Sequence[Answer]
    warnings: Sequence[str]
    fit: Sequence[str]
    episodes: int
    seed: int


class Brief(_BriefFields):
    """The answers, the patrons' first, and how far to trust the scenario behind them.

    Attributes:
        headline: All answers in a sentence, which says so when they differ.
        answers: One for each party.
        warnings: The scenario's own, and doubts about the model on this scenario.
        fit: Sentences on how well it matched its data, and on what was measured or fitted.
        episodes: How many test days.
        seed: Their seed.
    """

    # A report takes its days from these. They are no field, since programs may unpack the six.
    outcomes: Sequence[Outcome] = ()


def brief_of(outcomes: Sequence[Outcome]) -> Brief:
    """These outcomes, which share their scenario and their days, in words."""
    first, answers = outcomes[0], [_answer(outcome) for outcome in outcomes]
    headline = joint_headline(answers, wording.verb_of(first))
    if wording.is_provisional(outcomes):
        headline += " This is provisional, since time ran out."
    limit = {
        key: own for key, own in (first.best or TODAY).overrides.items() if key in USUAL_STREET
    }
    warnings, fit = wording.warnings(outcomes), wording.fit(changed_scenario(first.scenario, limit))
    brief = Brief(headline, answers, warnings, fit, first.episodes, first.seed)
    brief.outcomes = outcomes
    return brief


def joint_headline(answers: Sequence[Answer], verb: wording.Verb = wording.HOLD) -> str:
    """All answers in a sentence."""
    first, last = answers[0], answers[-1]
    if len(answers) == 1:
        return f"{verb.do if first.hold else verb.do_not}, for the sake of the {first.party}."
    if first.hold != last.hold:
        winner, other = (first, last) if first.hold else (last, first)
        return (
            f"{verb.do} for the sake of the {winner.party}, but not for that of the {other.party}: "
            "the two answers differ."
        )
    if not first.hold:
        return f"{verb.do_not}: it pays for neither the {first.party} nor the {last.party}."
    is_same = (first.policy, first.overrides) == (last.policy, last.overrides)
    plans = "" if is_same else ", but their best plans differ"
    return f"{verb.do}: it pays for the {first.party} and for the {last.party}{plans}."


def _answer(outcome: Outcome) -> Answer:
    best = outcome.best or TODAY
    return Answer(
        outcome.question.party,
        outcome.question.measure,
        outcome.hold,
        wording.headline(outcome),
        list(wording.sentences(outcome)),
        instruction(outcome.scenario, best) if outcome.hold else [],
        [_assumption(varied, wording.verb_of(outcome)) for varied in outcome.sensitivities],
        policy_name(best),
        dict(best.overrides),
        _plain_effects(outcome),
    )


def _plain_effects(outcome: Outcome) -> dict[str, Any]:
    if outcome.effects is None:
        return {}
    means = outcome.effects._asdict()
    effects = {name: without_nan(mean) for name, mean in means.items()}
    effects["fleets"] = [fleet._asdict() for fleet in outcome.fleets]
    if (checks := outcome.checks) is not None:
        effects["compliance"] = {
            "share": checks.compliance,
            "holds_up": outcome.question.pays(checks.compliance_saving_s),
            "saving_s": plain(checks.compliance_saving_s),
        }
    return effects


def _assumption(varied: Sensitivity, verb: wording.Verb) -> Assumption:
    trials = [varied.own, *varied.others]
    means_s = [trial.saving_s.mean for trial in trials if not math.isnan(trial.saving_s.mean)]
    return Assumption(
        varied.key,
        varied.meaning,
        varied.own.value,
        tried=[trial.value for trial in varied.others],
        flips_at=varied.flips_at,
        finding=wording.finding(varied, verb),
        saving_s=(min(means_s), max(means_s)) if varied.own.pays and varied.others else None,
        trials=[
            {
                "value": trial.value,
                "episodes": trial.episodes,
                "pays": trial.pays,
                "policy": policy_name(trial.option),
                "overrides": dict(trial.option.overrides),
                "saving_s": plain(trial.saving_s),
                "waiting_saved_min": without_nan(trial.waiting_saved_s / 60),
            }
            for trial in trials
        ],
        not_tried=varied.not_tried,
        was_cut_short=bool(varied.too_late),
    )


def brief_text(brief: Brief, details: Iterable[str] | None = None) -> str:
    """The decision, the headline, the doubts, and each answer with its own `details` if any."""
    parts = [decision_text(decide(brief.outcomes))] if brief.outcomes else []
    parts += [brief.headline, "\n".join([*(f"Warning: {x}" for x in brief.warnings), *brief.fit])]
    for answer, more in zip(brief.answers, details or [""] * len(brief.answers), strict=True):
        parts += [*_answer_text(answer), more]
    return "\n\n".join(filter(None, parts))


def _answer_text(answer: Answer) -> list[str]:
    title = f"For the {answer.party}"
    parts = ["\n".join([title, "=" * len(title), answer.headline, *answer.sentences])]
    if answer.instruction:
        parts.append("\n  ".join(["Instruction to the dispatcher:", *answer.instruction]))
    if answer.assumptions:
        headings, *rows = answer.assumption_table()
        parts.append(table(rows, headings, labels=len(headings)))
    return parts
