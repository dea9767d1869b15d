"""`evaluate`: policies compared on identical days."""

import math
from collections.abc import Sequence

import numpy as np

from busgym.engine.measures import Measures
from busgym.errors import InputError, argument
from busgym.evaluation.estimates import estimate
from busgym.evaluation.results import Results
from busgym.evaluation.rollout import Case, evaluate_cases, join_days, make_batch
from busgym.evaluation.seeds import MAX_EPISODES, day_keys
from busgym.evaluation.workers import Workers
from busgym.ids import id_in, measure_for
from busgym.policies.lookup import Policies, name_policies
from busgym.policies.protocol import declared_options, note_if_idle
from busgym.scenario import ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides

_LEAST_DAYS_FOR_PRECISION = 30  # fewer would not tell the spread well enough to stop on


def evaluate(
    scenario: ScenarioLike,
    policies: Policies,
    episodes: int = 200,
    seed: int = 0,
    *,
    overrides: Overrides | None = None,
    precision_s: float | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Play the same days under each policy, and compare each with the first.

    Args:
        scenario: A built-in name, a path, a `Scenario`, or an id such as `"busgym/Chicago-v0"`.
            With an id, a policy that is a function uses that id's observation and action, and the
            results give the id's measure by default.
        policies: A list of anything that `make_policy` takes, or a dict from names to those.
        episodes: How many days to simulate. With `precision_s`, this is the minimum.
        seed: Fixes the days. They are those that follow `env.reset(seed=seed)`.
        overrides: Scenario keys to change, such as `{"demand_scale": 1}`.
        precision_s: Add days until the standard errors of every stop's delay, of the
            cumulative delay and of an id's measure are at most this.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    corridor = load_scenario(scenario, overrides)
    named, measure = name_policies(policies, id_in(scenario)), measure_for(scenario)
    if precision_s is not None and not 0 < precision_s < math.inf:
        name = argument("precision_s", "precision")
        raise InputError(f"{name} must be a number of seconds above 0, not {precision_s}")
    cases = [(corridor, each.policy) for each in named]
    for _, policy in cases[1:]:
        declared_options(policy)  # refuse before the others have run
        if hasattr(policy, "check_observation"):
            make_batch(corridor, policy, 1)
    keys = day_keys(seed, episodes)
    for case in cases:
        note_if_idle(*case)
    with Workers(jobs, scheduler) as workers:
        days = list(evaluate_cases(cases, keys, workers, progress))
        if precision_s is not None:
            days = _add_days(cases, days, seed, measure, precision_s, workers, progress)
    return Results(corridor, int(seed), [each.name for each in named], days, measure)


def _add_days(
    cases: Sequence[Case],
    days: list[Measures],
    seed: int,
    measure: str,
    precision_s: float,
    workers: Workers,
    progress: bool,
) -> list[Measures]:
    """The paper's stopping rule, applied to every policy at once so that days stay paired."""
    while True:
        done = len(days[0]["cumulative_delay_s"])
        needed = _LEAST_DAYS_FOR_PRECISION
        if done >= needed:
            worst_s = max(_largest_error_s(own, measure) for own in days)
            if worst_s <= precision_s:
                return days
            needed = math.ceil(1.05 * done * min(worst_s / precision_s, MAX_EPISODES) ** 2)
        if needed > MAX_EPISODES:
            raise InputError(
                f"a precision of {precision_s:g} s would take more than the limit of "
                f"{MAX_EPISODES:,} days"
            )
        more = list(evaluate_cases(cases, day_keys(seed, needed)[done:], workers, progress))
        days = [join_days(parts) for parts in zip(days, more, strict=True)]


def _largest_error_s(days: Measures, measure: str) -> float:
    names = ("stop_delay_s", "cumulative_delay_s", measure)
    return float(np.nanmax(np.hstack([estimate(days[name]).se for name in names])))
