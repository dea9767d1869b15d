"""What `benchmark` returns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from busgym.evaluation.benchmark.iqm import Costs, Interval, bootstrap
from busgym.evaluation.benchmark.suite import Suite, Task
from busgym.evaluation.tables import table

FORMAT = 1
_DRIFT_ALLOWED = 1e-3  # other processors may round differently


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
        measure: The cost.
        episodes: How many days each task has.
        policies: The names of the method's agents.
        causal: False if one of them takes perfect forecasts.
        tasks: Each task's `name`, `score`, `low`, `high`, `cost_s`, `rule`, `rule_cost_s`,
            `agent_scores` and `failure`.
        iqm: The headline's `mean`, `low` and `high`. None unless every task was played.
        warnings: Why these scores cannot be set beside others.
        trained_on: What each agent trained on, by its name, if it says so.
    """

    def __init__(
        self,
        suite: Suite,
        policies: Sequence[str],
        causal: bool,
        played: Sequence[Costs | str],
        trained_on: Mapping[str, str] | None = None,
    ) -> None:
        self.trained_on = dict(trained_on or {})
        self.suite, self.measure, self.episodes = suite.name, suite.measure, suite.episodes
        self.policies, self.causal = tuple(policies), causal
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
            "format": FORMAT,
            **{name: getattr(self, name) for name in ("suite", "measure", "episodes", "causal")},
            "policies": list(self.policies),
            "tasks": [task._asdict() for task in self.tasks],
            "iqm": self.iqm and self.iqm._asdict(),
            "warnings": list(self.warnings),
            "trained_on": [{"policy": x, "scenarios": own} for x, own in self.trained_on.items()],
        }

    def __str__(self) -> str:
        method = ", ".join(self.policies)
        if len(self.policies) > 1:
            method += f", pooled as {len(self.policies)} agents of one method,"
        headings = ["task", "opponent", "its cost (s)", "cost (s)", "score"]
        parts = [
            f"{method} on {self.suite}: {self.episodes} days a task. A score is the share of the "
            f"rule's {self.measure} that is saved [95% interval]. The opponents were tuned when "
            "the suite was made, and a newer rule may be stronger.",
            table(map(_row, self.tasks), headings, labels=2),
            "\n".join(
                f"Cannot play {own.name}: {own.failure}" for own in self.tasks if own.failure
            ),
            self._headline(),
            "\n".join(f"{name} trained on {own}." for name, own in self.trained_on.items()),
            *self.warnings,
        ]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__

    def _headline(self) -> str:
        if self.iqm is None:
            return "There is no headline, since it takes a score on every task."
        condition = "" if self.causal else " with perfect forecasts"
        return f"Interquartile mean{condition}: {score_text(*self.iqm)}"


def score_text(mean: float, low: float, high: float) -> str:
    return f"{mean:+.3f} [{low:+.3f}, {high:+.3f}]"


def _scored(task: Task, costs: Costs, score: Interval) -> TaskScore:
    means_s = float(costs.rule_s.mean()), float(costs.agents_s.mean())
    return TaskScore(task.name, task.rule, *means_s, *score, costs.scores().tolist())


def _row(task: TaskScore) -> list[str]:
    known = [task.name, task.rule, f"{task.rule_cost_s:.1f}"]
    if task.score is None or task.low is None or task.high is None:
        return [*known, "-", "-"]
    return [*known, f"{task.cost_s:.1f}", score_text(task.score, task.low, task.high)]
