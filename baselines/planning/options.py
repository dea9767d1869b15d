"""The courses of action that `plan` compares on the test days."""

from collections.abc import Mapping
from typing import NamedTuple

from baselines.planning import stop_changes
from baselines.planning.plans import NO_TIMEPOINTS, Plan
from busgym.scenario import Scenario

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
