"""`Advice`, which `plan` returns: the brief and each option's days, as text or as JSON."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.advice import wording
from busgym.advice.brief import Answer, Brief, brief_of, brief_text, joint_headline
from busgym.advice.candidates import (
    FOR_BUSES,
    TODAY,
    WITH_BEST,
    Option,
    Question,
    needs_software,
    neighbours_in,
    policy_name,
)
from busgym.advice.decision import decide
from busgym.advice.instruction import places_text
from busgym.advice.remedies import Gain
from busgym.advice.verdict import LeftOut, Outcome
from busgym.engine.measures import Measures
from busgym.errors import check_choice, joined_names, lines_text
from busgym.evaluation.estimates import (
    Estimate,
    PairedDays,
    estimate,
    plain,
    table,
    with_error,
    with_interval,
)
from busgym.files import without_nan
from busgym.scenario import Scenario, service

FORMAT = 1
_SETTINGS = ("episodes", "selection_episodes", "seed", "measure", "min_gain_s", "line")
_HEADINGS = {
    "patron_delay_s": "patron delay (s)",
    "person_delay_s": "person delay (s)",
    "bus_delay_s": "bus delay (s)",
    "patron_time_s": "patron time (s)",
    "all_lines_headway_cv": "headway CV",
    "patron_wait_s": "patron wait (s)",
    "cumulative_delay_s": "cumulative (s)",
}
_BESIDE = ("patron_delay_s", "bus_delay_s", "all_lines_headway_cv", "patron_wait_s")
_KEY = "Mean (standard error), and the change from the first row paired by day [95% interval]."
_CUMULATIVE = """
Bus delay and headway CV cover all lines. Cumulative delay counts holding per held bus,
so it cannot rank plans that hold different lines."""


@dataclasses.dataclass(repr=False, eq=False, init=False)
class Advice:
    """The verdict, and each option on the same test days. Print it to read both.

    Methods take an option by its `kind`, such as `"none"`, `"best"` or `"extra_berth"`.

    To make one of your own, give the `measure` and `min_gain_s`. The verdict is then worked out
    from the days `played`, and comes without effects or assumptions.

    Attributes:
        scenario: The corridor as it is.
        options: Today's practice first.
        answer: The verdict in words, with its effects, instruction and assumptions.
        brief: All answers in words, for `busgym.plots.write_report`.
        patrons: Beside the advice for buses, that for patrons. Else None.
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
    question: Question
    answer: Answer
    seed: int
    selection_episodes: int
    plans_tried: int
    was_cut_short: bool
    left_out: LeftOut
    brief: Brief
    patrons: "Advice | None"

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
        self.measure, self.min_gain_s, self.line = self.question
        comparable = [self.question.figures(scenario, days) for days in played]
        self.episodes = len(comparable[0][self.measure])
        self._days = PairedDays(comparable, self.episodes)
        self.measures = self._days.measures
        if self.question != given:  # what was said of another question does not hold for this one
            answer = brief = patrons = None
        self.answer, self.patrons = answer or self._bare_answer(), patrons
        self.brief = brief or self._bare_brief()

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

    def layout(self, plan: Any) -> dict[str, Any]:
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
            **_plain_decision(self.brief.outcomes),
        }
        return summary | ({"patrons": self.patrons.to_dict()} if self.patrons else {})

    def __str__(self) -> str:
        return brief_text(self.brief, map(_options_text, filter(None, (self.patrons, self))))

    __repr__ = __str__

    def _position(self, kind: str) -> int:
        kinds = [option.kind for option in self.options]
        check_choice("option", kind, kinds)
        return kinds.index(kind)

    def _bare_answer(self) -> Answer:
        best, hold, headline = self.best or TODAY, False, wording.NO_PLAN
        if self.best is not None:
            saving_s = estimate(self.days("none") - self.days("best"))
            hold = self.question.pays(saving_s)
            headline = wording.verdict_text(self.question, saving_s)
        asked, plan = (self.question.party, self.measure), (best.policy, dict(best.overrides))
        sentences = [wording.SEARCH_CUT_SHORT] if self.was_cut_short else []
        return Answer(*asked, hold, headline, sentences, [], [], *plan, {})

    def _bare_brief(self) -> Brief:
        answers = [own.answer for own in (self.patrons, self) if own is not None]
        doubts = (self.scenario.warnings, wording.fit(self.scenario))
        return Brief(joint_headline(answers), answers, *doubts, self.episodes, int(self.seed))


def _plain_decision(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The decision is on all the outcomes, and the rest on the last."""
    if not outcomes:
        return {"decision": None, "needs_software": None, "street": None, "remedies": []}
    decision, last = decide(outcomes), outcomes[-1]
    parts = ("headline", "to_do", "gains", "sureness", "doubts")
    street = last.street and {
        "overrides": dict(last.street.keys),
        "pays": last.question.pays(last.street.saving_s),
        "saving_s": plain(last.street.saving_s),
        "waiting_saved_min": without_nan(last.street.waiting_saved_s / 60),
    }
    return {
        "decision": {name: getattr(decision, name) for name in parts},
        "needs_software": last.best is not None and needs_software(last.best),
        "street": street,
        "remedies": list(map(_plain_gain, last.gains)),
    }


def _plain_gain(gain: Gain) -> dict[str, Any]:
    remedy = gain.remedy
    return {
        "kind": remedy.kind,
        "policy": policy_name(remedy.option),
        "overrides": dict(remedy.base) | remedy.option.overrides,
        "baseline_overrides": dict(remedy.base),
        "waiting_saved_min": plain(Estimate(*np.divide(gain.waiting_saved_s, 60))),
        "riding_saved_min": plain(Estimate(*np.divide(gain.riding_saved_s, 60))),
        "buses_added": without_nan(gain.buses_added),
        "trip_added_min": without_nan(gain.trip_added_s / 60),
        "denied_added": without_nan(gain.denied_added),
        "cross_delay_s": without_nan(gain.cross_delay_s),
    }


def advice_of(outcomes: Sequence[Outcome], selection_episodes: int) -> Advice:
    """The advice on a search's last outcome. One before it becomes its `patrons`."""
    *earlier, last = outcomes
    brief = brief_of(outcomes)
    return Advice(
        last.scenario,
        last.options,
        last.played,
        seed=last.seed,
        selection_episodes=selection_episodes,
        plans_tried=last.plans_tried or 0,
        was_cut_short=any(last.left_out),
        question=last.question,
        answer=brief.answers[-1],
        brief=brief,
        patrons=advice_of(earlier, selection_episodes) if earlier else None,
        left_out=last.left_out,
    )


def _options_text(advice: Advice) -> str:
    """How the options were found, their table, and what each plan is."""
    method = (
        f"{advice.scenario.name}: {advice.plans_tried:,} plans tried on up to "
        f"{advice.selection_episodes:,} selection days, and the best on {advice.episodes:,} "
        f"fresh days, seed {advice.seed}."
    )
    alone = [option for option in advice.options if not option.kind.endswith(WITH_BEST)]
    is_for_buses = advice.measure == FOR_BUSES
    labels: dict[str, list[str]] = {}
    for option in alone:
        if option.plan is not None:
            labels.setdefault(_plan_text(advice, option), []).append(option.label)
    parts = [
        method,
        _options_table(advice, advice.options if advice.should_hold and is_for_buses else alone),
        _KEY + _CUMULATIVE if is_for_buses else _KEY,
        "\n".join(f"{', '.join(own)}: {text}" for text, own in labels.items()),
    ]
    return "\n\n".join(filter(None, parts))


def _plan_text(advice: Advice, option: Option) -> str:
    layout = advice.layout(option.plan)
    places = places_text(advice.scenario, option.plan.places)
    parts = [f"{option.policy} {places} for {lines_text(layout['held_lines'])}"]
    if lanes := [joined_names(lane, " + ") for lane in layout["shared_lanes"]]:
        parts.append(f"one lane {'each for' if len(lanes) > 1 else 'for'} {joined_names(lanes)}")
    if option.plan.drops_timepoints:
        parts.append("no timepoints")
    if neighbours_in(option.plan.places):
        parts.append("at neighbouring places, as both were named")
    if needs_software(option):
        parts.append("needs live software")
    return "; ".join(parts)


def _options_table(advice: Advice, options: Sequence[Option]) -> str:
    measure = advice.measure
    others = [name for name in _BESIDE if name != measure and name in advice.measures]
    if measure == FOR_BUSES:
        others.append("cumulative_delay_s")
    rows = [
        [
            option.label,
            with_error(*advice.estimate(option.kind)[:2], measure),
            "" if option.kind == "none" else with_interval(advice.difference(option.kind), measure),
            *(with_error(*advice.estimate(option.kind, name)[:2], name) for name in others),
        ]
        for option in options
    ]
    headings = [_HEADINGS[name] for name in others]
    return table(rows, ["option", _HEADINGS[measure], "change", *headings])
