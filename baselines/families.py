"""Families of rules, each with its discrete options fixed, and the search within one."""

import dataclasses
import functools
import itertools
import operator
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from baselines.rules import HOLDING_RULES, RULES, Rule, Tried
from busgym.engine.measures import Measures
from busgym.errors import InputError, check_choice
from busgym.evaluation.rollout import evaluate_cases
from busgym.evaluation.workers import Workers
from busgym.policies.protocol import RunawayHoldError
from busgym.scenario import Scenario, service

Cost = Callable[[Measures], np.ndarray]
cost_of = operator.attrgetter("cost")
_TOLERANCE = 0.01
_MOST_REFINEMENTS = 6
_TRIALS_PER_OPTION = 20


class TunedRule(NamedTuple):
    """A rule with its best options, and its mean cost on the days that chose them."""

    rule: Rule
    cost: float

    @property
    def name(self) -> str:
        return self.rule.name

    @property
    def is_causal(self) -> bool:
        """Whether it does without perfect forecasts."""
        return self.forecast != "perfect"

    @property
    def forecast(self) -> str | None:
        return getattr(self.rule, "forecast", None)


def families(
    scenario: Scenario, names: Iterable[str] | None = None, perfect: bool = False
) -> Iterator[Rule]:
    """Each rule under each combination of the discrete options that can matter here."""
    chosen = list(HOLDING_RULES if names is None else [names] if isinstance(names, str) else names)
    for name in chosen:
        check_choice("rule", name, RULES)
    lanes = list(itertools.compress(service.holding_groups(scenario), service.held_lines(scenario)))
    has_groups = len(set(lanes)) < len(lanes)
    for rule in (rule for name, rule in RULES.items() if name in chosen):
        choices = choices_of(rule)
        for values in itertools.product(*choices.values()):
            options = dict(zip(choices, values, strict=True))
            if options.get("by") == "group" and not has_groups:
                continue
            if perfect or options.get("forecast") != "perfect":
                yield rule(**options)


def choices_of(rule: type) -> dict[str, tuple[Any, ...]]:
    """The discrete options, each with its values."""
    return {name: tried.values for name, kind, tried in _tuned_options(rule) if kind is not float}


def ladders_of(rule: type) -> dict[str, tuple[float, ...]]:
    """The continuous options, each with its rungs. The first says how firmly the rule holds."""
    return {name: tried.values for name, kind, tried in _tuned_options(rule) if kind is float}


def _tuned_options(rule: type) -> Iterator[tuple[str, Any, Tried]]:
    for name, hint in typing.get_type_hints(rule, include_extras=True).items():
        if typing.get_origin(hint) is Literal:
            yield name, str, Tried(*typing.get_args(hint))
        for mark in getattr(hint, "__metadata__", ()):
            if isinstance(mark, Tried):
                yield name, hint.__origin__, mark


def tune_family(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> TunedRule:
    """Search the rule's continuous options on these days, one after another."""
    trial = functools.cache(lambda rule: try_rule(scenario, rule, keys, cost))
    best = trial(rule)
    for option, ladder in ladders_of(type(rule)).items():
        best = min(best, _tune_option(trial, best.rule, option, ladder), key=cost_of)
    return best


def tune_fully(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> TunedRule:
    return polish(scenario, tune_family(scenario, rule, keys, cost), keys, cost)


def polish(scenario: Scenario, start: TunedRule, keys: np.ndarray, cost: Cost) -> TunedRule:
    """Move a rule's continuous options together, since tuning one after another stops short."""
    ladders = ladders_of(type(start.rule))
    if len(ladders) < 2:
        return start
    trial = functools.cache(lambda rule: try_rule(scenario, rule, keys, cost))

    def tried(values: np.ndarray) -> TunedRule:
        options = dict(zip(ladders, values.round(2).tolist(), strict=True))
        return trial(dataclasses.replace(start.rule, **options))

    first = np.array([getattr(start.rule, option) for option in ladders])
    steps = [mark.step for _, kind, mark in _tuned_options(type(start.rule)) if kind is float]
    simplex = [first, *(first + np.diag(steps))]
    limits = {"maxfev": _TRIALS_PER_OPTION * len(first), "xatol": _TOLERANCE, "fatol": 0.2}
    with np.errstate(invalid="ignore"):  # an unstable rule's cost is infinite
        found = minimize(
            lambda values: tried(values).cost,
            first,
            method="Nelder-Mead",
            bounds=[(0, ladder[-1]) for ladder in ladders.values()],
            options={"initial_simplex": simplex, **limits},
        )
    return min(start, tried(found.x), key=cost_of)


def screen_family(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> TunedRule:
    """Walk along the rungs of the rule's first ladder, from its default, while the cost falls."""
    best = try_rule(scenario, rule, keys, cost)
    if not (ladders := ladders_of(type(rule))):
        return best
    option, ladder = next(iter(ladders.items()))
    default = getattr(rule, option)
    firmer = [rung for rung in ladder if rung > default]
    gentler = [rung for rung in reversed(ladder) if 0 < rung < default]
    for rungs in (firmer, gentler):
        for rung in rungs:
            rival = try_rule(scenario, with_option(rule, option, rung), keys, cost)
            if rival.cost < best.cost:
                best = rival
            elif best.cost < np.inf:
                break
        if best.rule != rule:
            break
    return best


def with_option(rule: Rule, option: str, value: float) -> Rule:
    """Rounded, so that the printed name is the rule that was tried."""
    return dataclasses.replace(rule, **{option: round(float(value), 2)})


def try_rule(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> TunedRule:
    return TunedRule(rule, mean_cost(day_costs(scenario, rule, keys, cost)))


def day_costs(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> np.ndarray:
    """The rule's cost on each of these days; infinite if its holds grow without bound."""
    try:
        [days] = evaluate_cases([(scenario, rule)], keys, Workers())
    except RunawayHoldError:
        return np.full(len(keys), np.inf)
    return cost(days)


def mean_cost(costs: np.ndarray) -> float:
    known = costs[~np.isnan(costs)]
    if not len(known):
        raise InputError("the measure to minimise has no data on this scenario")
    return float(known.mean())


def _tune_option(
    trial: Callable[[Rule], TunedRule], rule: Rule, option: str, ladder: Sequence[float]
) -> TunedRule:
    """Climb the ladder, then refine between the best rung's neighbours by Brent's method.

    The cost is flat where a rule never holds and steep where it queues buses, so the rungs up to
    1 are all tried, and higher ones for as long as the cost falls.
    """
    tried = []

    def cost_at(value: float) -> float:
        tried.append(trial(with_option(rule, option, value)))
        return tried[-1].cost

    costs = [cost_at(rung) for rung in ladder if rung <= 1]
    while len(costs) < len(ladder) and costs[-1] <= min(costs):
        costs.append(cost_at(ladder[len(costs)]))
    if min(costs) < max(costs):
        best = int(np.argmin(costs))
        bounds = ladder[max(best - 1, 0)], ladder[min(best + 1, len(ladder) - 1)]
        limits = {"xatol": _TOLERANCE, "maxiter": _MOST_REFINEMENTS}
        with np.errstate(invalid="ignore"):  # an infinite cost spoils a parabola; Brent bisects
            minimize_scalar(cost_at, bounds=bounds, method="bounded", options=limits)
    return min(tried, key=cost_of)
