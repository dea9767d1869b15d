"""The best options of every rule on a scenario, found on identical selection days."""

import functools
import operator
from collections.abc import Iterable, Sequence

import numpy as np

from baselines.combinations import best_combination, lever_rules
from baselines.families import (
    Cost,
    TunedRule,
    cost_of,
    day_costs,
    dials_of,
    families,
    families_of,
    few_of,
    mean_cost,
    polish,
    screen_family,
    try_rule,
    tune_family,
    tune_fully,
)
from baselines.rules import HOLDING_RULES, RULES, Blend, NoHolding, Rule
from busgym import ids
from busgym.control.levers import COLUMNS, allowed_levers, note_idle_levers
from busgym.control.options import parse_options
from busgym.engine.measures import Measures
from busgym.errors import check_choice
from busgym.evaluation.estimates import BUS_DELAY, bus_delay_s, estimate
from busgym.evaluation.rollout import evaluate_days
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers
from busgym.policies.protocol import declared_options
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario, notes
from busgym.scenario.overrides import Overrides

_FINALISTS = 4
_TRIAL_DAYS = 8
_SMALL_GAIN = 0.02
_OF_ALL_PATRONS = (
    *("patron_delay_s", "line_patron_delay_s", "person_delay_s", "patron_time_s"),
    *("excess_wait_s", "line_excess_wait_s", "patrons_denied", "patrons_stranded"),
)
# For a lever at others' expense: who pays, and the measures that count it.
_PAID_BY = {
    "priority": ("the people on the cross streets", ("cross_delay_s", "person_delay_s")),
    "drop_off": ("the patrons left behind", _OF_ALL_PATRONS),
}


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
        better = "person_delay_s" if "priority" in allowed_levers(scenario) else "patron_delay_s"
        notes.log_once(
            f"Note: {scenario.name} is a route, but rules are being tuned for {measure}, the "
            "buses' delay, under which never holding wins. "
            + (f'Give the id "{own_id}" as the scenario, or set' if own_id else "Set")
            + f' {argument} to "{better}". Set it to "{measure}" if you mean that'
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
        names: The rules or joins to tune, such as `"even-headway+cruise:alpha=1"`. An option that
            the text sets stays as it is. By default they are all holding rules but `convoy`. If the
            scenario allows other levers, their rules and the best join are added.
        perfect: Also tune the rules that can use perfect forecasts, and rank them apart.
        cost: What to minimise: a measure's name, or a function from measures to a cost per day.
        overrides: Scenario keys to change.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    corridor = load_scenario(scenario, overrides)
    keys, texts = day_keys(seed, episodes, "selection"), texts_to_tune(corridor, names)
    starts = [(text, rule) for text in texts for rule in families_of(corridor, text, perfect)]
    if isinstance(cost, str):
        cost = measure_to_tune(scenario, corridor, cost, "cost")
    levers = [lever for _, rule in starts for lever in declared_options(rule).levers]
    day_cost = _checked_cost(corridor, cost, keys, levers)
    with Workers(jobs, scheduler) as workers:
        calls = [(corridor, rule, keys, day_cost, dials_of(rule, text)) for text, rule in starts]
        found = workers.map(tune_fully, calls)
        bar = progress_bar(progress, iterable=found, desc="tuning", total=len(starts))
        by_text: dict[str, list[TunedRule]] = {text: [] for text in texts}
        for tuned, (text, _) in zip(bar, starts, strict=True):
            by_text[text].append(tuned)
        best = (each for own in by_text.values() for each in _best_of_each(own, "is_causal"))
        ranked = sorted(best, key=cost_of)
        if names is None and (rules := lever_rules(corridor)):
            holds = [x.rule for x in ranked if x.is_causal and isinstance(x.rule, Rule)]
            ranked += [
                best_combination(corridor, holds[:_FINALISTS], rules, keys, day_cost, workers)
            ]
    return _best_of_each(ranked, "name")


def texts_to_tune(scenario: Scenario, names: Iterable[str] | str | None) -> list[str]:
    """Plain rules come first, in their usual order, which settles ties."""
    if names is None:
        return [*HOLDING_RULES, *(rule.key for rule in lever_rules(scenario))]
    texts = [names] if isinstance(names, str) else list(names)
    for name in texts:
        if not isinstance(name, str):
            check_choice("rule", name, RULES)
    return list(dict.fromkeys([*(name for name in RULES if name in texts), *texts]))


def best_rule(
    scenario: ScenarioLike,
    measure: Cost | str = ids.DEFAULT_MEASURE,
    episodes: int = 64,
    seed: int = 0,
    *,
    levers: Sequence[str] = COLUMNS,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> TunedRule:
    """The best rule that needs no perfect forecasts, at the scenario's control points.

    The arguments are those of `tune_rules`. It takes a fraction of that function's time, because
    only the rules that lead after a few selection days are tuned on all the days. The result is
    `none` if the best rule gains less than 2% and these days cannot tell that from luck.

    Where the scenario allows other levers than the hold, the result may be a join of rules.
    `levers` says which it may pull, so `("hold",)` gives the best holding rule.
    """
    corridor, keys = load_scenario(scenario, overrides), day_keys(seed, episodes, "selection")
    if isinstance(measure, str):
        measure = measure_to_tune(scenario, corridor, measure, "measure")
    if levers is not COLUMNS:
        levers = parse_options({"levers": levers}).levers
        note_idle_levers(corridor, levers, "the best rule")
    cost, rules = _checked_cost(corridor, measure, keys, levers), lever_rules(corridor, levers)
    with Workers(jobs, scheduler) as workers:
        found = _best_holds(corridor, keys, cost, workers) if "hold" in levers else []
        if rules or not found:
            holds = [tuned.rule for tuned in sorted(found, key=cost_of)[:_FINALISTS]]
            found.append(best_combination(corridor, holds, rules, keys, cost, workers))
    return _or_no_holding(corridor, min(found, key=cost_of), keys, cost)


def _best_holds(
    scenario: Scenario, keys: np.ndarray, cost: Cost, workers: Workers
) -> list[TunedRule]:
    leaders = leading_rules(scenario, families(scenario), keys, cost, workers)
    if not any(isinstance(tuned.rule, Blend) for tuned in leaders):
        leaders.append(try_rule(scenario, Blend(), keys, cost))  # it screens poorly
    return list(workers.map(polish, [(scenario, each, keys, cost) for each in leaders]))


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
    calls = ((scenario, rule, few_of(keys), cost) for rule in starts if rule != NoHolding())
    finalists = _best_of_each(workers.map(screen_family, calls), "rule.key", "forecast")
    calls = ((scenario, tuned.rule, keys, cost) for tuned in finalists[:_FINALISTS])
    return sorted(workers.map(tune_family, calls), key=cost_of)


def _checked_cost(
    scenario: Scenario, given: Cost | str, keys: np.ndarray, levers: Sequence[str]
) -> Cost:
    """Refuses an empty measure early, and compiles the engine once for all workers.

    It also tells the user of any of these levers whose price the cost does not count.
    """
    cost = functools.partial(_measure_cost, given, scenario) if isinstance(given, str) else given
    days = evaluate_days(scenario, NoHolding(), keys[:_TRIAL_DAYS])
    usual = mean_cost(cost(days))
    for lever, (payers, measures) in _PAID_BY.items():
        if lever in levers and lever in allowed_levers(scenario):
            dearer = {x: np.nan_to_num(days[x]) + 1 for x in days if x in measures}
            if mean_cost(cost(days | dearer)) == usual:
                notes.log_once(
                    f"Note: {given if isinstance(given, str) else 'the cost'} leaves out what "
                    f"{lever} orders cost {payers}, so the rules tuned for it on {scenario.name} "
                    "may gain at their expense. person_delay_s counts that"
                )
    return cost


def _best_of_each(found: Iterable[TunedRule], *attributes: str) -> list[TunedRule]:
    """The best of those that agree in these attributes. Best first."""
    kind_of, best = operator.attrgetter(*attributes), dict[object, TunedRule]()
    for tuned in sorted(found, key=cost_of):
        best.setdefault(kind_of(tuned), tuned)
    return list(best.values())
