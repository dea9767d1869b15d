"""Evaluation during a run: the agent against the best rule, on days that it never trains on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.training.start import CORRIDOR_RULE, ROUTE_RULE, cheapest_rule
from agents.training.task import Task
from baselines.tuning import best_rule, tune_rules
from busgym.engine.measures import Measures
from busgym.errors import InputError
from busgym.evaluation.estimates import estimate
from busgym.evaluation.rollout import evaluate_cases, evaluate_days, join_days
from busgym.evaluation.workers import Workers
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy

_DAYS_PER_CORRIDOR = 8
_TUNING_DAYS = 32
_TUNING_DECISIONS = 15_000  # per trial, so that a huge corridor does not spend its budget here
_USUAL_RULES = ("none", "schedule", CORRIDOR_RULE, ROUTE_RULE)
_LEAST_COST_S = 1.0
_STREAM = 0


class Score(NamedTuple):
    """Means over the selection days. `ratio` is cost ÷ the rule's, averaged over corridors."""

    ratio: float
    cost_s: float
    rule_cost_s: float
    difference_se_s: float
    cumulative_delay_s: float
    holding_s: float
    headway_cv: float | None


class Selection:
    """Fixed days, and what the best rule for each of their corridors costs on them.

    Attributes:
        rules: The best rule's name, for each corridor.
    """

    def __init__(self, task: Task, workers: Workers, rules: Sequence[str] | None) -> None:
        self._task, self._workers = task, workers
        rng, episodes = task.generator("selection", _STREAM), task.settings.eval_episodes
        self._groups = task.draw_days(rng, episodes, _DAYS_PER_CORRIDOR)
        self.rules = self._best_rules() if rules is None else tuple(rules)
        if len(self.rules) != len(self._groups):
            raise InputError(f"{len(self.rules)} rules do not fit {len(self._groups)} corridors")
        self._rule_costs_s = list(map(task.cost, self._play(list(map(make_policy, self.rules)))))

    def score(self, policy: Policy) -> Score:
        played = self._play([policy] * len(self._groups))
        costs_s = list(map(self._task.cost, played))
        means_s = [np.array([own.mean() for own in each]) for each in (costs_s, self._rule_costs_s)]
        cost_s, rule_cost_s = np.concatenate(costs_s), np.concatenate(self._rule_costs_s)
        names = ("cumulative_delay_s", "holding_s", "headway_cv")
        days = join_days([{name: own[name] for name in names} for own in played])
        delay_s, holding_s, cv = (estimate(days[name]).mean for name in names)
        return Score(
            ratio=float(_ratio(*means_s).mean()),
            cost_s=float(cost_s.mean()),
            rule_cost_s=float(rule_cost_s.mean()),
            difference_se_s=estimate(cost_s - rule_cost_s).se,
            cumulative_delay_s=delay_s,
            holding_s=holding_s,
            headway_cv=None if np.isnan(cv) else cv,
        )

    def _play(self, policies: Sequence[Policy]) -> list[Measures]:
        if len(self._groups) == 1:  # `evaluate_cases` shares out one corridor's days
            scenario, keys = self._groups[0]
            return list(evaluate_cases([(scenario, policies[0])], keys, self._workers))
        pairs = zip(self._groups, policies, strict=True)
        tasks = [(scenario, policy, keys) for (scenario, keys), policy in pairs]
        return list(self._workers.map(evaluate_days, tasks))

    def _best_rules(self) -> tuple[str, ...]:
        task, settings = self._task, self._task.settings
        days = min(_TUNING_DAYS, 1 + _TUNING_DECISIONS // task.probe.decisions_per_day)
        if settings.is_random or settings.is_brief:
            tasks = [(own, task.cost, keys[:days], _USUAL_RULES) for own, keys in self._groups]
            return tuple(self._workers.map(cheapest_rule, tasks))
        if task.options.forecast == "perfect":
            tuned = tune_rules(task.example, days, settings.seed, perfect=True, cost=task.cost)
            return (tuned[0].name,)
        return (best_rule(task.example, task.cost, days, settings.seed).name,)


def _ratio(cost_s: np.ndarray, rule_cost_s: np.ndarray) -> np.ndarray:
    """Falls with the cost even where the rule's is near 0, or below, as patrons' delay can be."""
    return 1 + (cost_s - rule_cost_s) / np.maximum(np.abs(rule_cost_s), _LEAST_COST_S)
