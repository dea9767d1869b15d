"""The best options of every rule on a scenario, found on identical selection days."""

import functools
from collections.abc import Iterable

import numpy as np

from baselines.families import (
    Cost,
    TunedRule,
    cost_of,
    families,
    polish_blend,
    screen_family,
    try_rule,
    tune_family,
)
from baselines.rules import Blend, NoHolding, Rule
from busgym.engine.measures import Measures
from busgym.errors import check_choice
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.seeds import day_keys
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides

_SCREENING_SHARE, _LEAST_SCREENING_DAYS = 1 / 4, 4
_FINALISTS = 3
_TRIAL_DAYS = 8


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
    keys, starts = day_keys(seed, episodes, "selection"), list(families(corridor, names, perfect))
    day_cost = _checked_cost(corridor, cost, keys)
    with Workers(jobs, scheduler) as workers:
        found = workers.map(tune_family, [(corridor, rule, keys, day_cost) for rule in starts])
        bar = progress_bar(progress, iterable=found, desc="tuning", total=len(starts))
        return _best_of_each(bar)


def best_rule(
    scenario: ScenarioLike,
    measure: Cost | str = "cumulative_delay_s",
    episodes: int = 64,
    seed: int = 0,
    *,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> TunedRule:
    """The best rule that needs no perfect forecasts, at the scenario's control points.

    It takes a fraction of the time of `tune_rules`, whose arguments these are, because only the
    rules that lead after a few selection days are tuned on all of them. It may be `none`.
    """
    corridor, keys = load_scenario(scenario, overrides), day_keys(seed, episodes, "selection")
    cost = _checked_cost(corridor, measure, keys)
    with Workers(jobs, scheduler) as workers:
        best = leading_rules(corridor, families(corridor), keys, cost, workers)[0]
    start = best.rule if isinstance(best.rule, Blend) else Blend()
    blend = polish_blend(corridor, start, keys, cost)
    return min(try_rule(corridor, NoHolding(), keys, cost), best, blend, key=cost_of)


def leading_rules(
    scenario: Scenario, starts: Iterable[Rule], keys: np.ndarray, cost: Cost, workers: Workers
) -> list[TunedRule]:
    """Screen the holding rules on a few of the days, and tune the best few on all. Best first."""
    few = keys[: max(round(_SCREENING_SHARE * len(keys)), _LEAST_SCREENING_DAYS)]
    tasks = ((scenario, rule, few, cost) for rule in starts if rule != NoHolding())
    finalists = _best_of_each(workers.map(screen_family, tasks))[:_FINALISTS]
    tasks = ((scenario, tuned.rule, keys, cost) for tuned in finalists)
    return _best_of_each(workers.map(tune_family, tasks))


def _checked_cost(scenario: Scenario, cost: Cost | str, keys: np.ndarray) -> Cost:
    """Refuses an empty measure early, and compiles the engine once for all workers."""
    cost = functools.partial(_measure_cost, cost) if isinstance(cost, str) else cost
    try_rule(scenario, NoHolding(), keys[:_TRIAL_DAYS], cost)
    return cost


def _best_of_each(found: Iterable[TunedRule]) -> list[TunedRule]:
    """Each rule once, and again with perfect forecasts. Best first."""
    best: dict[tuple[str, bool], TunedRule] = {}
    for tuned in sorted(found, key=cost_of):
        best.setdefault((tuned.rule.key, tuned.is_causal), tuned)
    return list(best.values())
