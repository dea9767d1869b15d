"""The best join of a holding rule with rules for the other levers."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from baselines.families import (
    Cost,
    TunedRule,
    cost_of,
    dials_of,
    few_of,
    polish,
    try_rule,
    tune_family,
    walk,
)
from baselines.rules import LEVER_RULES, LeverRule, NoHolding, Rule
from busgym.control.levers import LEVERS, allowed_levers
from busgym.evaluation.workers import Workers
from busgym.policies.join import Join, parts_of
from busgym.scenario import Scenario

_FINALISTS = 2
_LEAST_GAIN = 0.005  # of the cost. A part that saves less is not worth a dispatcher's attention


def lever_rules(scenario: Scenario, levers: Iterable[str] = LEVERS) -> list[type[LeverRule]]:
    """The rules for those of these levers that the scenario allows."""
    allowed = set(allowed_levers(scenario)).intersection(levers)
    return [rule for rule in LEVER_RULES.values() if allowed.issuperset(rule.levers)]


def best_combination(
    scenario: Scenario,
    holds: Iterable[Rule],
    rules: Sequence[type[LeverRule]],
    keys: np.ndarray,
    cost: Cost,
    workers: Workers,
) -> TunedRule:
    """Join these rules to each tuned hold, or to none, and tune the best of those joins anew.

    Several holds are tried, since the best alone is often not the best beside other levers.
    """
    starts = dict.fromkeys(each for hold in (NoHolding(), *holds) for each in _also_live(hold))
    calls = ((scenario, start, rules, few_of(keys), cost) for start in starts)
    screened = sorted(workers.map(_add_levers, calls), key=cost_of)
    calls = ((scenario, tuned.rule, rules, keys, cost) for tuned in screened[:_FINALISTS])
    best = min(workers.map(_add_levers, calls), key=cost_of)
    dials = [dial for dial in dials_of(best.rule) if dial.part == 0]
    best = polish(scenario, tune_family(scenario, best.rule, keys, cost, dials), keys, cost, dials)
    return _without_idle_parts(scenario, best, keys, cost)


def _also_live(hold: Rule) -> Iterator[Rule]:
    """The other levers gain most from live forecasts, and a join has only one kind."""
    yield hold
    if hold.reads_forecasts:
        yield dataclasses.replace(hold, **{"forecast": "live"})


def _add_levers(
    scenario: Scenario, start: Any, rules: Sequence[type[LeverRule]], keys: np.ndarray, cost: Cost
) -> TunedRule:
    """Walk each option of the levers in turn. A lever that is missing is added where it gains."""
    best, forecast = try_rule(scenario, start, keys, cost), getattr(start, "forecast", "live")
    for rule in reversed(rules):
        parts = list(parts_of(best.rule))
        rival = best
        if rule not in map(type, parts):
            parts.append(rule(**{"forecast": forecast}))
            parts[1:] = sorted(parts[1:], key=lambda part: rules.index(type(part)))
            rival = try_rule(scenario, Join(parts), keys, cost)
        for dial in dials_of(rival.rule):
            if isinstance(parts[dial.part], rule):
                rival = walk(scenario, rival, dial, keys, cost)
        best = min(best, rival, key=cost_of)
    return best


def _without_idle_parts(
    scenario: Scenario, best: TunedRule, keys: np.ndarray, cost: Cost
) -> TunedRule:
    enough = best.cost + _LEAST_GAIN * abs(best.cost)
    for part in reversed(parts_of(best.rule)):
        if others := [other for other in parts_of(best.rule) if other is not part]:
            rival = try_rule(scenario, Join(others) if others[1:] else others[0], keys, cost)
            best = rival if rival.cost <= enough else best
    return best
