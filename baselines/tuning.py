"""The best options of every rule on a scenario, found on identical selection days."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from baselines.rules import NoHolding, Rule
from busgym.engine.measures import Measures
from busgym.errors import InputError, check_choice
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import run_cases
from busgym.evaluation.seeds import day_keys
from busgym.policies.protocol import RunawayHoldError
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario, service
from busgym.scenario.overrides import Overrides

Cost = Callable[[Measures], np.ndarray]


class Family(NamedTuple):
    """A rule with its discrete options fixed, and the continuous one that is left to tune."""

    rule: type[Rule]
    options: dict[str, Any]

    @property
    def gain(self) -> str | None:
        return next((name for name in _STARTS if name in self.rule.__dataclass_fields__), None)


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
        return getattr(self.rule, "forecast", None) != "perfect"


RULES: dict[str, type[Rule]] = {rule.key: rule for rule in Rule.__subclasses__()}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "by": ("line", "group"),
    "since": ("arrival", "release"),
    "horizon": (1, 2, 3, 5, 8),
    "forecast": ("schedule", "perfect"),
}
# The cost is flat where a rule never holds and steep where it queues buses, so a search starts
# on a ladder: first its lowest rungs, then upward for as long as the cost falls.
_STARTS = {"eta": (0, 0.6, 0.8, 0.9, 1, 1.2, 2), "alpha": (0, 0.2, 0.5, 1, 2, 4, 10)}
_FIRST_RUNGS = {"eta": 4, "alpha": 3}
_TRIAL_DAYS = 8
_TOLERANCE = 0.01
_MOST_REFINEMENTS = 6


def _measure_cost(measure: str, days: Measures) -> np.ndarray:
    """A measure that is one number a day, as a cost."""
    check_choice("measure", measure, [name for name in days if days[name].ndim == 1])
    return days[measure]


def tune_rules(
    scenario: ScenarioLike,
    episodes: int = 100,
    seed: int = 0,
    *,
    names: Iterable[str] | None = None,
    perfect: bool = False,
    cost: Cost | str = "cumulative_delay_s",
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[TunedRule]:
    """Every rule with its best options, best first. Of equals, `none` comes first.

    The days are the seed's selection days, which no `evaluate` plays. The costs flatter the
    options that they chose, so report the rules with `evaluate`.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        episodes: How many selection days.
        seed: Fixes the days.
        names: The rules to tune; all of them by default.
        perfect: Also tune the rules that can use perfect forecasts, as entries of their own.
        cost: What to minimise: a measure's name, or a function from measures to a cost per day.
        overrides: Scenario keys to change.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    corridor = load_scenario(scenario, overrides)
    keys = day_keys(seed, episodes, "selection")
    cost = functools.partial(_measure_cost, cost) if isinstance(cost, str) else cost
    tasks = [(corridor, family, keys, cost) for family in families(corridor, names, perfect)]
    with Workers(jobs, scheduler) as workers:
        # Refuses an empty measure early, and compiles the engine once for all workers.
        mean_cost(day_costs(corridor, NoHolding(), keys[:_TRIAL_DAYS], cost))
        found = workers.map(tune_family, tasks)
        bar = progress_bar(progress, iterable=found, desc="tuning", total=len(tasks))
        ranked = sorted(bar, key=lambda tuned: tuned.cost)
    best: dict[tuple[str, bool], TunedRule] = {}
    for tuned in ranked:
        best.setdefault((tuned.rule.key, tuned.is_causal), tuned)
    return list(best.values())


def families(
    scenario: Scenario, names: Iterable[str] | None = None, perfect: bool = False
) -> Iterator[Family]:
    """Each rule under each combination of the discrete options that can matter here."""
    chosen = list(RULES if names is None else [names] if isinstance(names, str) else names)
    for name in chosen:
        check_choice("rule", name, RULES)
    groups = list(
        itertools.compress(service.holding_groups(scenario), service.held_lines(scenario))
    )
    choices = dict(_CHOICES)
    if len(set(groups)) == len(groups):
        choices["by"] = ("line",)
    if not perfect:
        choices["forecast"] = ("schedule",)
    for rule in (rule for name, rule in RULES.items() if name in chosen):
        own = [option for option in rule.__dataclass_fields__ if option in choices]
        for values in itertools.product(*(choices[option] for option in own)):
            yield Family(rule, dict(zip(own, values, strict=True)))


def tune_family(scenario: Scenario, family: Family, keys: np.ndarray, cost: Cost) -> TunedRule:
    """Search one family's continuous option on these days."""

    def trial(**gain: float) -> TunedRule:
        rule = family.rule(**family.options, **gain)
        return TunedRule(rule, mean_cost(day_costs(scenario, rule, keys, cost)))

    gain = family.gain
    if gain is None:
        return trial()
    tried: dict[float, TunedRule] = {}

    def cost_at(value: float) -> float:
        value = round(float(value), 2)  # so that the printed name is the rule that was tried
        if value not in tried:
            tried[value] = trial(**{gain: value})
        return tried[value].cost

    _minimise(cost_at, _STARTS[gain], _FIRST_RUNGS[gain])
    return min(tried.values(), key=lambda tuned: tuned.cost)


def day_costs(scenario: Scenario, rule: Rule, keys: np.ndarray, cost: Cost) -> np.ndarray:
    """The rule's cost on each of these days; infinite if its holds grow without bound."""
    try:
        [days] = run_cases([(scenario, rule)], keys, Workers())
    except RunawayHoldError:
        return np.full(len(keys), np.inf)
    return cost(days)


def mean_cost(costs: np.ndarray) -> float:
    known = costs[~np.isnan(costs)]
    if not len(known):
        raise InputError("the measure to minimise has no data on this scenario")
    return float(known.mean())


def _minimise(cost_at: Callable[[float], float], ladder: Sequence[float], first: int) -> None:
    """Climb the ladder, then refine between the best rung's neighbours by Brent's method."""
    costs = [cost_at(rung) for rung in ladder[:first]]
    while len(costs) < len(ladder) and costs[-1] <= min(costs):
        costs.append(cost_at(ladder[len(costs)]))
    best = int(np.argmin(costs))
    bounds = ladder[max(best - 1, 0)], ladder[min(best + 1, len(ladder) - 1)]
    limits = {"xatol": _TOLERANCE, "maxiter": _MOST_REFINEMENTS}
    with np.errstate(invalid="ignore"):  # an infinite cost spoils a parabola; Brent then bisects
        minimize_scalar(cost_at, bounds=bounds, method="bounded", options=limits)
