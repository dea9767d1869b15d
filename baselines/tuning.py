"""The best options of every rule on a scenario, found on identical selection days."""

import functools
import operator
from collections.abc import Iterable

import numpy as np

from baselines.families import (
    Cost,
    TunedRule,
    cost_of,
    day_costs,
    families,
    mean_cost,
    polish,
    screen_family,
    try_rule,
    tune_family,
    tune_fully,
)
from baselines.rules import Blend, NoHolding, Rule
from busgym import ids
from busgym.engine.measures import Measures
from busgym.errors import check_choice
from busgym.evaluation.estimates import BUS_DELAY, bus_delay_s, estimate
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario, notes
from busgym.scenario.overrides import Overrides

_SCREENING_SHARE, _LEAST_SCREENING_DAYS = 1 / 4, 4
_FINALISTS = 4
_TRIAL_DAYS = 8
_SMALL_GAIN = 0.02


def _measure_cost(measure: str, scenario: Scenario, days: Measures) -> np.ndarray:
    """A measure that is one number a day, as a cost."""
    if measure == BUS_DELAY:
        return bus_delay_s(scenario, days)
    check_choice("measure", measure, [*(name for name in days if days[name].ndim == 1), BUS_DELAY])
    return days[measure]


def measure_to_tune(given: ScenarioLike, scenario: Scenario, measure: str, argument: str) -> str:
    """What was asked for, or the id's measure. Warns of one that would mislead here."""
    is_assumed = isinstance(measure, ids.Default) and ids.id_in(given) is None
    if is_assumed and notes.is_ordinary_route(scenario):
        own_id = ids.route_id_of(given)
        notes.log_once(
            f"Note: {scenario.name} is a route, but rules are being tuned for {measure}, the "
            "buses' delay, under which never holding wins. "
            + (f'Give the id "{own_id}" as the scenario, or set' if own_id else "Set")
            + f' {argument} to "patron_delay_s". Set it to "{measure}" if you mean that'
        )
    if measure == "patron_time_s" and notes.is_ring(scenario):
        notes.log_patron_time_on_a_ring(scenario.name)
    return ids.measure_for(given, measure)


def tune_rules(
    scenario: ScenarioLike,
    episodes: int = 100,
    seed: int = 0,
    *,
    names: Iterable[str] | None = None,
    perfect: bool = False,
    cost: Cost | str = ids.DEFAULT_MEASURE,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[TunedRule]:
    """Every rule with its best options, best first. In a tie, `none` comes first.

    The days are the seed's selection days, which no `evaluate` plays. The options were chosen on
    those days, so the costs are too optimistic. Report the rules with `evaluate`.

    Args:
        scenario: A built-in name, a path, a `Scenario`, or an id, which brings its measure.
        episodes: How many selection days.
        seed: Fixes the days.
        names: The rules to tune; all of them by default.
        perfect: Also tune the rules that can use perfect forecasts, and rank them apart.
        cost: What to minimise: a measure's name, or a function from measures to a cost per day.
        overrides: Scenario keys to change.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    corridor = load_scenario(scenario, overrides)
    keys, starts = day_keys(seed, episodes, "selection"), list(families(corridor, names, perfect))
    if isinstance(cost, str):
        cost = measure_to_tune(scenario, corridor, cost, "cost")
    day_cost = _checked_cost(corridor, cost, keys)
    with Workers(jobs, scheduler) as workers:
        found = workers.map(tune_fully, [(corridor, rule, keys, day_cost) for rule in starts])
        bar = progress_bar(progress, iterable=found, desc="tuning", total=len(starts))
        return _best_of_each(bar, "rule.key", "is_causal")


def best_rule(
    scenario: ScenarioLike,
    measure: Cost | str = ids.DEFAULT_MEASURE,
    episodes: int = 64,
    seed: int = 0,
    *,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> TunedRule:
    """The best rule that needs no perfect forecasts, at the scenario's control points.

    The arguments are those of `tune_rules`. It takes a fraction of that function's time, because
    only the rules that lead after a few selection days are tuned on all the days. The result is
    `none` if the best rule gains less than 2% and these days cannot tell that from luck.
    """
    corridor, keys = load_scenario(scenario, overrides), day_keys(seed, episodes, "selection")
    if isinstance(measure, str):
        measure = measure_to_tune(scenario, corridor, measure, "measure")
    cost = _checked_cost(corridor, measure, keys)
    with Workers(jobs, scheduler) as workers:
        leaders = leading_rules(corridor, families(corridor), keys, cost, workers)
        if not any(isinstance(tuned.rule, Blend) for tuned in leaders):
            leaders.append(try_rule(corridor, Blend(), keys, cost))  # it screens poorly
        polished = list(workers.map(polish, [(corridor, each, keys, cost) for each in leaders]))
    return _or_no_holding(corridor, min(polished, key=cost_of), keys, cost)


def _or_no_holding(scenario: Scenario, best: TunedRule, keys: np.ndarray, cost: Cost) -> TunedRule:
    """Among so many rules one gains a little by luck, even where holding does nothing."""
    unheld, held = (day_costs(scenario, rule, keys, cost) for rule in (NoHolding(), best.rule))
    none = TunedRule(NoHolding(), mean_cost(unheld))
    is_large = none.cost - best.cost > _SMALL_GAIN * abs(none.cost)
    return best if is_large or (best.cost < none.cost and estimate(unheld - held).low > 0) else none


def leading_rules(
    scenario: Scenario, starts: Iterable[Rule], keys: np.ndarray, cost: Cost, workers: Workers
) -> list[TunedRule]:
    """Screen the holding rules on a few of the days, and tune the best few on all. Best first.

    A rule may lead with both kinds of forecast, since a few days cannot tell them apart.
    """
    few = keys[: max(round(_SCREENING_SHARE * len(keys)), _LEAST_SCREENING_DAYS)]
    calls = ((scenario, rule, few, cost) for rule in starts if rule != NoHolding())
    finalists = _best_of_each(workers.map(screen_family, calls), "rule.key", "forecast")
    calls = ((scenario, tuned.rule, keys, cost) for tuned in finalists[:_FINALISTS])
    return sorted(workers.map(tune_family, calls), key=cost_of)


def _checked_cost(scenario: Scenario, cost: Cost | str, keys: np.ndarray) -> Cost:
    """Refuses an empty measure early, and compiles the engine once for all workers."""
    cost = functools.partial(_measure_cost, cost, scenario) if isinstance(cost, str) else cost
    try_rule(scenario, NoHolding(), keys[:_TRIAL_DAYS], cost)
    return cost


def _best_of_each(found: Iterable[TunedRule], *attributes: str) -> list[TunedRule]:
    """The best of those that agree in these attributes. Best first."""
    kind_of, best = operator.attrgetter(*attributes), dict[object, TunedRule]()
    for tuned in sorted(found, key=cost_of):
        best.setdefault(kind_of(tuned), tuned)
    return list(best.values())
