"""`benchmark`: one method against the tuned rule that a suite stores for each task."""

from collections.abc import Sequence

import numpy as np

from busgym.errors import InputError
from busgym.evaluation.benchmark.iqm import Costs
from busgym.evaluation.benchmark.results import BenchmarkResults
from busgym.evaluation.benchmark.suite import Suite, Task, load_suite, task_keys
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import make_batch, run_cases
from busgym.policies.lookup import NamedPolicy, Policies, make_policy, name_policies
from busgym.policies.protocol import Policy, declared_options, note_if_idle
from busgym.progress import progress_bar
from busgym.scenario import Scenario


def benchmark(
    suite: str,
    policies: Policies,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> BenchmarkResults:
    """Score one method on a fixed suite of tasks.

    Args:
        suite: `"corridors"` or `"routes"`, with or without a version such as `-v1`.
        policies: One policy, in any form that `evaluate` takes, or several agents of one method.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    stored, agents = load_suite(suite), name_policies(policies)
    with Workers(jobs, scheduler) as workers:
        return score(stored, agents, workers, progress)


def score(
    suite: Suite, agents: Sequence[NamedPolicy], workers: Workers, progress: bool = False
) -> BenchmarkResults:
    forecasts = {declared_options(agent.policy).forecast for agent in agents}
    tasks = progress_bar(progress, iterable=suite.tasks, unit="task")
    played = [_play(suite, task, agents, workers) for task in tasks]
    names = [agent.name for agent in agents]
    trained_on = {
        name: str(own.trained_on) for name, own, _ in agents if hasattr(own, "trained_on")
    }
    return BenchmarkResults(suite, names, "perfect" not in forecasts, played, trained_on)


def _play(suite: Suite, task: Task, agents: Sequence[NamedPolicy], workers: Workers) -> Costs | str:
    """The task's costs, or why an agent cannot play it."""
    scenario, costs_s = suite.scenario(task), []
    for name, policy, _ in agents:
        try:
            _check_fair(scenario, policy)
            costs_s.append(_costs_s(suite, task, policy, workers))
        except (OSError, MemoryError):
            raise  # the machine's failure, and not the policy's
        except Exception as error:  # a network made for another corridor fails in its own way
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return f"{name}: {cause}" if len(agents) > 1 else str(cause)
    return Costs(np.array(costs_s), rule_costs_s(suite, task))


def _check_fair(scenario: Scenario, policy: Policy) -> None:
    """The rule had only the task's control points."""
    note_if_idle(scenario, policy)
    if make_batch(scenario, policy, 1).scenario != scenario:
        raise InputError("it brings control points of its own, which the task does not have")


def _costs_s(suite: Suite, task: Task, policy: Policy, workers: Workers) -> np.ndarray:
    keys = task_keys(suite.name, task.name, suite.episodes)
    [days] = run_cases([(suite.scenario(task), policy)], keys, workers)
    return days[suite.measure]


def rule_costs_s(suite: Suite, task: Task) -> np.ndarray:
    """Played and not stored, so that the rule scores exactly 0 on any machine."""
    return _costs_s(suite, task, make_policy(task.rule), Workers())
