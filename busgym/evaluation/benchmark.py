"""`benchmark`: one method against the tuned rule that a fixed suite stores for each task.

A suite is a folder of scenario files and a list of tasks, and never changes. The headline is the
interquartile mean of the scores, with a stratified bootstrap interval (Agarwal et al., 2021).
"""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from busgym.control.batch import draw_keys
from busgym.errors import InputError, check_choice
from busgym.evaluation.estimates import table
from busgym.evaluation.rollout import evaluate_cases, make_batch
from busgym.evaluation.seeds import benchmark_generator
from busgym.evaluation.workers import Workers
from busgym.policies.lookup import NamedPolicy, Policies, make_policy, name_policies, policy_list
from busgym.policies.protocol import Policy, declared_options, note_if_idle, training_scenarios
from busgym.progress import progress_bar
from busgym.scenario import Scenario, load_scenario
from busgym.scenario.tasks import Suite, Task, load_suite, origin_of

_RESULTS_FORMAT = 1
_OWN_POLICY = re.compile(r"([^:=]+)=(.*)", re.DOTALL)  # an = after a : is an option's
_RESAMPLES = 2000
_DRIFT_ALLOWED = 1e-3  # other processors may round differently


class Costs(NamedTuple):
    """One task's costs on the same days: a row for each agent, and the rule's."""

    agents_s: np.ndarray
    rule_s: np.ndarray

    def scores(self, day_weights: np.ndarray | None = None) -> np.ndarray:
        """The share of the rule's cost that each agent saves, for each row of weights."""
        weights = np.ones(len(self.rule_s)) if day_weights is None else day_weights
        return (weights @ (self.rule_s - self.agents_s).T) / (weights @ self.rule_s)[..., None]


class Interval(NamedTuple):
    """A score and its 95% interval."""

    mean: float
    low: float
    high: float


class TaskScore(NamedTuple):
    """The share of the rule's cost that is saved, with its 95% interval, or else a `failure`."""

    name: str
    rule: str
    rule_cost_s: float
    cost_s: float | None = None
    score: float | None = None
    low: float | None = None
    high: float | None = None
    agent_scores: list[float] | None = None
    failure: str | None = None


class BenchmarkResults:
    """One method's scores on a suite. Print it for a table.

    Attributes:
        suite: The suite's name, with its version.
        measure: The name of the measure that the suite scores.
        episodes: How many days each task has.
        policies: The names of the method's agents.
        causal: False if one of them takes perfect forecasts.
        tasks: Each task's `name`, `score`, `low`, `high`, `cost_s`, `rule`, `rule_cost_s`,
            `agent_scores` and `failure`.
        iqm: The overall score, an interquartile mean, as `mean`, `low` and `high`. None unless
            every task was played.
        warnings: Any reasons why these scores cannot be compared with others.
        trained_on: What each agent trained on, by its name, if it says so.
        task_policies: For each task, the names of the agents that played it.
        trained_on_tasks: For each agent that played a task whose scenario it trained on, or a
            variant of that scenario, those tasks.
    """

    def __init__(
        self,
        suite: Suite,
        policies: Sequence[str],
        causal: bool,
        played: Sequence[Costs | str],
        trained_on: Mapping[str, str] | None = None,
        task_policies: Mapping[str, Sequence[str]] | None = None,
        trained_on_tasks: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.trained_on = dict(trained_on or {})
        self.suite, self.measure, self.episodes = suite.name, suite.measure, suite.episodes
        self.policies, self.causal = tuple(policies), causal
        own_policies = task_policies or {task.name: policies for task in suite.tasks}
        self.task_policies = {task: tuple(names) for task, names in own_policies.items()}
        self.trained_on_tasks = {x: tuple(own) for x, own in (trained_on_tasks or {}).items()}
        costs = [own for own in played if isinstance(own, Costs)]
        by_task, iqm = bootstrap(costs) if costs else ([], None)
        self.iqm = iqm if len(costs) == len(played) else None
        scores = iter(by_task)
        self.tasks = tuple(
            _scored(task, own, next(scores))
            if isinstance(own, Costs)
            else TaskScore(task.name, task.rule, task.rule_cost_s, failure=own)
            for task, own in zip(suite.tasks, played, strict=True)
        )
        self.warnings = tuple(self._doubts(suite))

    def _doubts(self, suite: Suite) -> Iterator[str]:
        if not self.causal:
            yield "Not causal: with perfect forecasts, this is no score for a real controller."
        for stored, own in zip(suite.tasks, self.tasks, strict=True):
            if not math.isclose(own.rule_cost_s, stored.rule_cost_s, rel_tol=_DRIFT_ALLOWED):
                yield (
                    f"The rule of {own.name} costs {own.rule_cost_s:.1f} s here and "
                    f"{stored.rule_cost_s:.1f} s in the suite: this simulator is not the suite's."
                )

    def to_dict(self) -> dict[str, Any]:
        """What `busgym benchmark --json` prints."""
        return {
            "format": _RESULTS_FORMAT,
            **{name: getattr(self, name) for name in ("suite", "measure", "episodes", "causal")},
            "policies": list(self.policies),
            "tasks": [task._asdict() for task in self.tasks],
            "iqm": self.iqm and self.iqm._asdict(),
            "warnings": list(self.warnings),
            "trained_on": [{"policy": x, "scenarios": own} for x, own in self.trained_on.items()],
            "task_policies": [
                {"task": task, "policies": list(own)} for task, own in self.task_policies.items()
            ],
            "trained_on_tasks": [
                {"policy": x, "tasks": list(own)} for x, own in self.trained_on_tasks.items()
            ],
        }

    def __str__(self) -> str:
        method, pooled = ", ".join(self.policies), max(map(len, self.task_policies.values()))
        if pooled > 1:
            method += f", pooled as {pooled} agents of one method,"
        headings, rows = ["task", "opponent", "its cost (s)", "cost (s)", "score"], []
        has_own = len(set(self.task_policies.values())) > 1
        for task in self.tasks:
            players = [", ".join(self.task_policies[task.name])] if has_own else []
            rows.append([task.name, *players, *_row(task)])
        if has_own:
            headings.insert(1, "policy")
        parts = [
            f"{method} on {self.suite}: {self.episodes} days a task. A score is the share of the "
            f"rule's {self.measure} that is saved [95% interval]. The opponents were tuned when "
            "the suite was made, and a newer rule may be stronger.",
            table(rows, headings, labels=len(headings) - 3),
            "\n".join(
                f"Cannot play {own.name}: {own.failure}" for own in self.tasks if own.failure
            ),
            self._headline(),
            "\n".join(f"{name} trained on {own}." for name, own in self.trained_on.items()),
            "\n".join(
                f"{name} trained on the scenario of these tasks, or a variant: {', '.join(own)}."
                for name, own in self.trained_on_tasks.items()
            ),
            *self.warnings,
        ]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__

    def _headline(self) -> str:
        if self.iqm is None:
            return "There is no headline, since it takes a score on every task."
        condition = "" if self.causal else " with perfect forecasts"
        return f"Interquartile mean{condition}: {score_text(*self.iqm)}"


def benchmark(
    suite: str,
    policies: Policies,
    *,
    task_policies: Mapping[str, Policies] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> BenchmarkResults:
    """Score one method on a fixed suite of tasks.

    Args:
        suite: `"corridors-v1"`, `"routes-v1"`, `"routes-v2"` or `"streets-v1"`. A name without a
            version means the first.
        policies: One policy, in any form that `evaluate` takes, or several agents of one method.
            The text `TASK=POLICY` is for that task alone. Give `[]` if every task has its own.
        task_policies: By a task's name, its own policy or agents, in place of `policies`.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    stored = load_suite(suite)
    players = _players(stored, policies, task_policies or {})
    agents = {agent.name: agent.policy for own in players.values() for agent in own}
    with Workers(jobs, scheduler) as workers:
        forecasts = {declared_options(x.policy).forecast for own in players.values() for x in own}
        tasks = progress_bar(progress, iterable=stored.tasks, unit="task")
        played = [_play(stored, task, players[task.name], workers) for task in tasks]
    names = {task: [agent.name for agent in own] for task, own in players.items()}
    most = max(names.values(), key=len)  # a policy that is given twice is named twice
    return BenchmarkResults(
        stored,
        most if set(most) == agents.keys() else list(agents),
        "perfect" not in forecasts,
        played,
        {name: str(own.trained_on) for name, own in agents.items() if hasattr(own, "trained_on")},
        names,
        _trained_on_tasks(stored, players),
    )


def _players(
    suite: Suite, policies: Policies, task_policies: Mapping[str, Policies]
) -> dict[str, list[NamedPolicy]]:
    """By task, its own agents, or else those that were given for all."""
    own: dict[str, Any] = {_task_name(suite, x): each for x, each in task_policies.items()}
    shared: Any = policies
    if not isinstance(policies, Mapping):
        shared = []
        for given in policy_list(policies):
            if match := isinstance(given, str) and _OWN_POLICY.fullmatch(given):
                task = _task_name(suite, match[1].strip())
                own[task] = [*policy_list(own.get(task, ())), match[2].strip()]
            else:
                shared.append(given)
    for_all = name_policies(shared) if shared or not own else []
    players = {task.name: for_all for task in suite.tasks}
    for task, given in own.items():
        players[task] = name_policies(given, beside=itertools.chain(for_all, *players.values()))
    counts = {len(agents): task for task, agents in players.items() if agents}
    if len(counts) > 1:
        found = " and ".join(f"{task} has {count}" for count, task in counts.items())
        raise InputError(f"every task needs equally many agents, so that they pool; {found}")
    return players


def _task_name(suite: Suite, name: str) -> str:
    short = name.removeprefix(f"{suite.name}/") if isinstance(name, str) else name
    check_choice(f"task of {suite.name}", short, (task.name for task in suite.tasks))
    return short


def _trained_on_tasks(
    suite: Suite, players: Mapping[str, Sequence[NamedPolicy]]
) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for task in suite.tasks:
        for name, policy, _ in {agent.name: agent for agent in players[task.name]}.values():
            if suite.origin(task) in map(origin_of, training_scenarios(policy)):
                found.setdefault(name, []).append(task.name)
    return found


def scenario_of(suite: Suite, task: Task) -> Scenario:
    """By its path, since a user's file could have the task's name."""
    return load_scenario(suite.path(task), task.overrides)


def _play(suite: Suite, task: Task, agents: Sequence[NamedPolicy], workers: Workers) -> Costs | str:
    """The task's costs, or why an agent cannot play it."""
    if not agents:
        return "no policy was given for it"
    scenario, costs_s = scenario_of(suite, task), []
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
    [days] = evaluate_cases([(scenario_of(suite, task), policy)], keys, workers)
    return days[suite.measure]


def rule_costs_s(suite: Suite, task: Task) -> np.ndarray:
    """Played and not stored, so that the rule scores exactly 0 on any machine."""
    return _costs_s(suite, task, make_policy(task.rule), Workers())


def task_keys(suite: str, task: str, episodes: int) -> np.ndarray:
    """The keys of a task's days."""
    return draw_keys(benchmark_generator(f"{suite}/{task}/days"), episodes)


def bootstrap(tasks: Sequence[Costs]) -> tuple[list[Interval], Interval]:
    """Each task's mean score, and the interquartile mean over all pairs of task and agent.

    Days are drawn again within each task, and stay paired with the rule's. Agents are drawn once
    for all tasks, since a good agent tends to be good at each.
    """
    rng, agents = np.random.default_rng(0), len(tasks[0].agents_s)
    scores = np.stack([task.scores() for task in tasks])
    drawn = np.stack([task.scores(_draw_days(rng, len(task.rule_s))) for task in tasks], axis=1)
    drawn = np.take_along_axis(drawn, rng.integers(agents, size=(_RESAMPLES, 1, agents)), axis=2)
    by_task = list(map(_interval, scores.mean(axis=1), drawn.mean(axis=2).T))
    return by_task, _interval(_iqm(scores.ravel()), _iqm(drawn.reshape(_RESAMPLES, -1)))


def _draw_days(rng: np.random.Generator, days: int) -> np.ndarray:
    """How often each day comes up in each resample."""
    return rng.multinomial(days, np.full(days, 1 / days), _RESAMPLES)


def _iqm(scores: np.ndarray) -> np.ndarray:
    from scipy.stats import trim_mean  # slow to import

    return trim_mean(scores, 0.25, axis=-1)


def _interval(mean: np.ndarray, resampled: np.ndarray) -> Interval:
    return Interval(float(mean), *np.quantile(resampled, (0.025, 0.975)).tolist())


def _scored(task: Task, costs: Costs, score: Interval) -> TaskScore:
    means_s = float(costs.rule_s.mean()), float(costs.agents_s.mean())
    return TaskScore(task.name, task.rule, *means_s, *score, costs.scores().tolist())


def _row(task: TaskScore) -> list[str]:
    known = [task.rule, f"{task.rule_cost_s:.1f}"]
    if task.score is None or task.low is None or task.high is None:
        return [*known, "-", "-"]
    return [*known, f"{task.cost_s:.1f}", score_text(task.score, task.low, task.high)]


def score_text(mean: float, low: float, high: float) -> str:
    return f"{mean:+.3f} [{low:+.3f}, {high:+.3f}]"
