"""Families of rules, each with its discrete options fixed, and the search within one."""

import dataclasses
import functools
import itertools
import operator
import typing
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from baselines.rules import HOLDING_RULES, RULES, BaseRule, Rule, Tried
from busgym.engine.measures import Measures
from busgym.errors import InputError
from busgym.evaluation.rollout import evaluate_cases
from busgym.evaluation.workers import Workers
from busgym.policies.join import Join, parts_of
from busgym.policies.lookup import make_policy, open_options, part_texts
from busgym.policies.protocol import RunawayHoldError
from busgym.scenario import Scenario, service

Cost = Callable[[Measures], np.ndarray]
cost_of = operator.attrgetter("cost")
_TOLERANCE = 0.01
_MOST_REFINEMENTS = 6
_TRIALS_PER_OPTION = 20
_SCREENING_SHARE, _LEAST_SCREENING_DAYS = 1 / 4, 4


class TunedRule(NamedTuple):
    """A rule with its best options, and its mean cost on the days that chose them.

    If `rule` is a join, its `parts` are the rules for the single levers.
    """

    rule: Any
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


class Dial(NamedTuple):
    """A continuous option of a rule, or of the rule at place `part` in a join."""

    part: int
    option: str
    tried: Tried

    def read(self, rule: Any) -> float:
        return getattr(parts_of(rule)[self.part], self.option)

    def turned(self, rule: Any, value: float) -> Any:
        own = with_option(parts_of(rule)[self.part], self.option, value)
        return rule.with_part(self.part, own) if isinstance(rule, Join) else own


def families(scenario: Scenario) -> Iterator[Rule]:
    """Each holding rule under each combination of the discrete options that can matter here."""
    for name in HOLDING_RULES:
        yield from families_of(scenario, name)


def families_of(scenario: Scenario, text: str, perfect: bool = False) -> list[Any]:
    """A rule or a join under each combination of the discrete options that its text leaves open."""
    texts = part_texts(text)
    if not any(own.partition(":")[0] in RULES for own in texts):
        make_policy(text)  # a misspelt name is best told as that
        raise InputError(f"policy {text!r:.200} has no rule to tune")
    variants = [list(_variants(scenario, own, perfect)) for own in texts]
    if len(texts) == 1:
        return variants[0]
    joins, refusals = [], []
    for parts in itertools.product(*variants):
        try:
            joins.append(Join(parts, texts))
        except InputError as error:  # such as for two kinds of forecast
            refusals.append(error)
    if not joins:
        raise InputError(f"policy {text!r:.200}: {refusals[0]}")
    return joins


def _variants(scenario: Scenario, text: str, perfect: bool) -> Iterator[Any]:
    if not isinstance(rule := make_policy(text), BaseRule):
        yield rule
        return
    lanes = list(itertools.compress(service.holding_groups(scenario), service.held_lines(scenario)))
    has_groups = len(set(lanes)) < len(lanes)
    choices = {name: x for name, x in choices_of(type(rule)).items() if name in open_options(text)}
    for values in itertools.product(*choices.values()):
        options = dict(zip(choices, values, strict=True))
        if options.get("by") == "group" and not has_groups:
            continue
        if perfect or options.get("forecast") != "perfect":
            yield dataclasses.replace(rule, **options)


def dials_of(rule: Any, text: str | None = None) -> list[Dial]:
    """The continuous options: all of them, or those that its given text leaves open."""
    return [
        Dial(index, name, tried)
        for index, part in enumerate(parts_of(rule))
        if isinstance(part, BaseRule)
        for name, kind, tried in _tuned_options(type(part))
        if kind is float and (text is None or name in open_options(part_texts(text)[index]))
    ]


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


def tune_family(
    scenario: Scenario, rule: Any, keys: np.ndarray, cost: Cost, dials: list[Dial] | None = None
) -> TunedRule:
    """Search these continuous options, or else all, on these days, one after another."""
    trial = functools.cache(lambda rule: try_rule(scenario, rule, keys, cost))
    best = trial(rule)
    for dial in dials_of(rule) if dials is None else dials:
        best = min(best, _tune_option(trial, best.rule, dial), key=cost_of)
    return best


def tune_fully(
    scenario: Scenario, rule: Any, keys: np.ndarray, cost: Cost, dials: list[Dial]
) -> TunedRule:
    best = tune_family(scenario, rule, keys, cost, dials)
    if len({dial.part for dial in dials}) > 1:  # the first parts were tuned beside untuned ones
        best = tune_family(scenario, best.rule, keys, cost, dials)
    for _, own in itertools.groupby(dials, operator.attrgetter("part")):
        best = polish(scenario, best, keys, cost, list(own))
    return best


def polish(
    scenario: Scenario,
    start: TunedRule,
    keys: np.ndarray,
    cost: Cost,
    dials: list[Dial] | None = None,
) -> TunedRule:
    """Move a rule's continuous options together, since tuning one after another stops short."""
    dials = dials_of(start.rule) if dials is None else dials
    if len(dials) < 2:
        return start
    trial = functools.cache(lambda rule: try_rule(scenario, rule, keys, cost))

    def tried(values: np.ndarray) -> TunedRule:
        rule = start.rule
        for dial, value in zip(dials, values.round(2), strict=True):
            rule = dial.turned(rule, value)
        return trial(rule)

    first = np.array([dial.read(start.rule) for dial in dials])
    simplex = [first, *(first + np.diag([dial.tried.step for dial in dials]))]
    limits = {"maxfev": _TRIALS_PER_OPTION * len(first), "xatol": _TOLERANCE, "fatol": 0.2}
    with np.errstate(invalid="ignore"):  # an unstable rule's cost is infinite
        found = minimize(
            lambda values: tried(values).cost,
            first,
            method="Nelder-Mead",
            bounds=[(0, dial.tried.values[-1]) for dial in dials],
            options={"initial_simplex": simplex, **limits},
        )
    return min(start, tried(found.x), key=cost_of)


def few_of(keys: np.ndarray) -> np.ndarray:
    """The days on which rules are screened."""
    return keys[: max(round(_SCREENING_SHARE * len(keys)), _LEAST_SCREENING_DAYS)]


def screen_family(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> TunedRule:
    """Walk the rule's first ladder from its default."""
    start, dials = try_rule(scenario, rule, keys, cost), dials_of(rule)
    return walk(scenario, start, dials[0], keys, cost) if dials else start


def walk(
    scenario: Scenario, start: TunedRule, dial: Dial, keys: np.ndarray, cost: Cost
) -> TunedRule:
    """Go along the rungs of one ladder, up or else down, while the cost falls."""
    best, value, ladder = start, dial.read(start.rule), dial.tried.values
    up = [rung for rung in ladder if rung > value]
    down = [rung for rung in reversed(ladder) if rung < value and rung != 0]
    for rungs in (up, down):
        for rung in rungs:
            rival = try_rule(scenario, dial.turned(start.rule, rung), keys, cost)
            if rival.cost < best.cost:
                best = rival
            elif best.cost < np.inf:
                break
        if best is not start:
            break
    return best


def with_option(rule: Rule, option: str, value: float) -> Rule:
    """Rounded, so that the printed name is the rule that was tried."""
    return dataclasses.replace(rule, **{option: round(float(value), 2)})


def try_rule(scenario: Scenario, rule: Any, keys: np.ndarray, cost: Cost) -> TunedRule:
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


def _tune_option(trial: Callable[[Any], TunedRule], rule: Any, dial: Dial) -> TunedRule:
    """Climb the ladder, then refine between the best rung's neighbours by Brent's method.

    The cost is flat where a rule never holds and steep where it queues buses, so the rungs up to
    1 are all tried, and higher ones for as long as the cost falls.
    """
    tried, ladder = [], dial.tried.values

    def cost_at(value: float) -> float:
        tried.append(trial(dial.turned(rule, value)))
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
