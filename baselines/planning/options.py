"""The courses of action that `plan` compares on the test days."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from baselines.planning import stop_changes
from baselines.planning.plans import NO_TIMEPOINTS, Plan
from busgym.evaluation.briefing.bench import Bench, Course
from busgym.evaluation.briefing.instruction import places_text
from busgym.evaluation.briefing.question import FOR_BUSES, Question
from busgym.evaluation.estimates import estimate
from busgym.evaluation.verdict import amount, size_of
from busgym.policies.lookup import make_policy
from busgym.scenario import Scenario, service

WITH_BEST = "_and_best"
_LABELS = {
    "paper": "the paper's rule",
    "one_point": "best at one point",
    "several_points": "best at several points",
    "at_timepoints": "best at the timepoints",
    "some_lines": "best on some lines",
    "by_group": "best by group",
    "headway_control": "best without timepoints",
    "best": "best plan",
}


class Option(NamedTuple):
    """One course of action. `evaluate` with its `policy` and `overrides` plays it again."""

    kind: str
    label: str
    policy: str
    overrides: dict[str, str]
    plan: Plan | None = None


def list_options(scenario: Scenario, plans: Mapping[str, Plan], worst: int | None) -> list[Option]:
    """Today's practice, each plan, and each change to the stops alone and with the best plan."""
    has_timepoints = any(stop.timepoint for stop in scenario.stops)
    options = [Option("none", "timepoints alone" if has_timepoints else "no holding", "none", {})]
    options += [
        Option(kind, _LABELS[kind], plan.rule.name, plan.overrides(scenario), plan)
        for kind, plan in plans.items()
    ]
    changes = []
    if worst is not None:
        label = f"extra berth at {scenario.stops[worst].name}"
        changes.append(
            Option("extra_berth", label, "none", stop_changes.extra_berth(scenario, worst))
        )
    for discipline in ("limited", "free"):
        if keys := stop_changes.allow_overtaking(scenario, discipline):
            kind = f"{discipline}_overtaking"
            changes.append(Option(kind, kind.replace("_", " "), "none", keys))
    combined = [
        best._replace(
            kind=change.kind + WITH_BEST,
            label=f"{change.label} + best plan",
            overrides=change.overrides | best.overrides,
        )
        for best in options
        if best.kind == "best"
        for change in changes
    ]
    if "headway_control" in plans:
        changes.append(Option("no_timepoints", "dropping the timepoints", "none", NO_TIMEPOINTS))
    return options + changes + combined


def course_of(option: Option) -> Course:
    return Course(option.policy, make_policy(option.policy), option.overrides)


def alternatives_text(
    bench: Bench, question: Question, options: Sequence[Option], hold: bool
) -> Iterator[str]:
    """What a single control point would save, and each change to the stops against the winner."""
    by_kind = {option.kind: option for option in options}
    winner = by_kind["best" if hold else "none"]
    if winner.plan and len(winner.plan.places) > 1 and (single := by_kind["one_point"]).plan:
        where = places_text(service.place_names(bench.scenario, single.plan.places))
        saving_s = bench.verdict(question, course_of(single)).saving_s
        yield f"The best plan with one control point, {where}, saves {amount(saving_s)} s."
    rival, winner_s = (
        "holding" if hold else "changing nothing",
        bench.costs(question, course_of(winner)),
    )
    for option in (option for option in options[1:] if option.plan is None):
        change = estimate(bench.costs(question, course_of(option)) - winner_s)
        is_rival = hold and question.measure == FOR_BUSES  # both are cures for queues at berths
        if not (is_rival or -change.mean >= question.min_gain_s):
            continue
        subject = option.label[0].upper() + option.label[1:] + " instead" * hold
        if change.low > 0 or change.high < 0:
            way = "better" if change.mean < 0 else "worse"
            yield f"{subject} does {size_of(change)} s {way} than {rival}."
        else:
            yield f"{subject} does about as well as {rival}."
