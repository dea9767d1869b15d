"""The training problem: the scenarios to learn on, the cost of a day, and how a policy is scored.

A score compares the policy with the best rule, on selection days that it never trains on.
"""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from agents.agent import env_id_of
from agents.training.settings import RANDOM_ROUTE, RANDOM_STREET, Settings
from baselines.rules import HOLDING_RULES
from baselines.tuning import best_rule, tune_rules
from busgym.control.actions import action_mode
from busgym.control.batch import Batch, draw_keys
from busgym.control.levers import LEVERS, allowed_levers
from busgym.control.options import HOLD_ONLY, EnvOptions, true_reward
from busgym.control.rewards import MINUTE_S
from busgym.engine.measures import Measures
from busgym.envs.arguments import open_corridors
from busgym.errors import InputError, argument
from busgym.evaluation.estimates import estimate
from busgym.evaluation.rollout import evaluate_cases, evaluate_days, join_days
from busgym.evaluation.seeds import seed_for
from busgym.evaluation.workers import Workers
from busgym.ids import ID_OF_GENERATOR, MEASURE_OF_REWARD
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy
from busgym.scenario import Scenario, load_scenario, service
from busgym.scenario.drawn import GENERATORS
from busgym.scenario.files import changed_scenario

Days = tuple[Scenario, np.ndarray]
"""A scenario, and the keys of some days on it."""

CORRIDOR_RULE = "blend:eta=0.99,alpha=0.8,turn=0.33"
ROUTE_RULE = "even-headway:alpha=1.5"
_SWITCH_RULES, _SPEED_RULE = {"drop_off": "drop-off", "priority": "priority:lead=-1"}, "cruise"
# A run's streams of random numbers for training. Each round has its own, under the last.
DEMONSTRATION_STREAM, INITIAL_STREAM, ROUND_STREAM = range(3)
_USUAL_RULES = ("none", "schedule", CORRIDOR_RULE, ROUTE_RULE)
_SMALL_COST_S, _LEAST_RULE_COST_S = 20.0, 1.0
_LEVER_SCALE = 2.0  # the whole range of an entry
_MIXED_SHARE, _MIXED_DEMANDS = 0.2, (0.65, 1.12)
# Few random routes are short rings with few control points, which bunch worst and cost little.
_RING_SHARE = 0.25
_RINGS = {"stops": (10, 26), "stops_per_point": (4, 12), "fleet": "when_ready"}
_SELECTION_DAYS_PER_SCENARIO, _SELECTION_STREAM = 8, 0
_TUNING_DAYS = 32
_TUNING_DECISIONS = 15_000  # per trial, so that a huge corridor does not spend its budget here


@dataclasses.dataclass(frozen=True)
class Cost:
    """The environment's penalty for a whole day, in seconds, from that day's measures.

    Attributes:
        holding_rebate: The share of `holding_s` that is taken off it.
    """

    options: EnvOptions
    holding_rebate: float = 0.0

    def __call__(self, days: Measures) -> np.ndarray:
        name = MEASURE_OF_REWARD[self.options.reward]
        irregularity = np.nan_to_num(days["headway_cv"]) ** 2
        delay_s = np.nan_to_num(days[name]) - self.holding_rebate * np.nan_to_num(days["holding_s"])
        return delay_s + MINUTE_S * self.options.regularity_weight * irregularity

    def fitness(self, days: Measures) -> np.ndarray:
        """Like minus the cost's logarithm, so that no bad day dominates, but linear through 0."""
        return -np.arcsinh(self(days) / _SMALL_COST_S)


class Problem:
    """One scenario, or an endless supply of random ones.

    Attributes:
        example: The one scenario, or any of the random ones.
        example_batch: A batch on `example`, which tells the observation's names and a day's size.
        env_id: The environment that plays them.
        cost: Judges a policy by the true measure, even where it learns from another reward.
    """

    def __init__(self, settings: Settings, is_new: bool = True) -> None:
        self.settings = settings
        self._mixed = None if settings.mix is None else load_scenario(settings.mix)
        if settings.is_random:
            self.example = self._draw_random(np.random.default_rng(0))
        else:
            self.example = load_scenario(settings.scenario, settings.overrides)
        as_given = self.example
        if settings.control_points is not None:
            self.example = load_scenario(self.example, {"control_points": settings.control_points})
        # Each random street allows levers of its own.
        is_any = settings.scenario == RANDOM_STREET
        allowed = list(LEVERS) if is_any else allowed_levers(self.example)
        # A resumed run has stored all that it took from here. An older one had no local reward.
        if is_new and settings.algo in ("sac", "dqn") and settings.reward in (None, "local"):
            self.settings = settings = settings.with_local_reward(service.is_route(self.example))
        if service.is_route(self.example):
            is_street = is_any or service.is_street(self.example)
            self.settings = settings.for_street(allowed) if is_street else settings.for_route()
        self.name = settings.scenario if settings.is_random else self.example.name
        self.options = self.settings.env_options
        if {"hold", *allowed}.isdisjoint(levers := self.options.levers):
            needs = "; ".join(f"{name} needs {LEVERS[name].needs}" for name in levers)
            raise InputError(f"{argument('levers')}: none has an effect on {self.name}: {needs}")
        self.env_id = ID_OF_GENERATOR.get(settings.scenario) or env_id_of(as_given, self.options)
        reward = true_reward(self.options, self.example)
        self.cost = Cost(self.options.model_copy(update={"reward": reward}))
        corridors, _ = open_corridors(self.example, None, None, self.options.model_dump())
        self.example_batch: Batch = corridors.example
        self.observation_names = self.example_batch.observation_names

    @property
    def digest(self) -> str:
        """Changes with the scenario. Keys at their defaults are left out: a release may add any."""
        if self.settings.is_random:
            return self.settings.scenario
        text = self.example.model_dump_json(exclude_defaults=True)
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def action_scales(self) -> np.ndarray:
        """By lever, about the change of its entry that moves a bus by one headway."""
        per_headway = action_mode(self.options).per_headway
        return np.array([per_headway if x == "hold" else _LEVER_SCALE for x in self.options.levers])

    def for_levers(self, holding_rule: str) -> str:
        """This rule joined with the usual ones for the other levers, as far as the action has them.

        Slowing only takes the place of a hold, since both would close the same gap.
        """
        levers = self.options.levers
        parts = [holding_rule] if "hold" in levers else [_SPEED_RULE] if "speed" in levers else []
        return "+".join([*parts, *(rule for x, rule in _SWITCH_RULES.items() if x in levers)])

    def rng(self, purpose: Literal["selection", "training"], *path: int) -> np.random.Generator:
        """A stream that no other purpose, path or run shares."""
        seed = seed_for(purpose, self.settings.seed)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))

    def draw_days(self, rng: np.random.Generator, days: int, per_scenario: int) -> list[Days]:
        """New days. If scenarios are random, each serves for about `per_scenario` of them."""
        keys = draw_keys(rng, days)
        if not self.settings.is_random:
            return [(self.example, keys)]
        return [
            (self._draw_scenario(rng), own)
            for own in np.array_split(keys, math.ceil(days / per_scenario))
        ]

    def _draw_scenario(self, rng: np.random.Generator) -> Scenario:
        if self.settings.scenario == RANDOM_ROUTE and rng.random() < _RING_SHARE:
            return self._draw_random(rng, **_RINGS)
        if self._mixed is None or rng.random() >= _MIXED_SHARE:
            return self._draw_random(rng)
        changes = {
            "demand_scale": self._mixed.demand_scale * rng.uniform(*_MIXED_DEMANDS),
            "common_line_share": rng.uniform(0, 1),
        }
        return self._overridden(changed_scenario(self._mixed, changes))

    def _draw_random(self, rng: np.random.Generator, **ranges: Any) -> Scenario:
        return self._overridden(GENERATORS[self.settings.scenario].scenario(rng, **ranges))

    def _overridden(self, scenario: Scenario) -> Scenario:
        """Unlike `load_scenario` this gives no notes, of which each draw would have new ones."""
        overrides = self.settings.overrides
        return changed_scenario(scenario, overrides) if overrides else scenario


class Selection:
    """The fixed selection days, and what the best rule for each of their scenarios costs on them.

    Attributes:
        rules: The best rule's name, for each scenario.
    """

    def __init__(self, problem: Problem, workers: Workers, rules: Sequence[str] | None) -> None:
        self._problem, self._workers = problem, workers
        rng, episodes = problem.rng("selection", _SELECTION_STREAM), problem.settings.eval_episodes
        self._groups = problem.draw_days(rng, episodes, _SELECTION_DAYS_PER_SCENARIO)
        self.rules = self._best_rules() if rules is None else tuple(rules)
        if len(self.rules) != len(self._groups):
            raise InputError(f"{len(self.rules)} rules do not fit {len(self._groups)} corridors")
        played = self._play([make_policy(rule) for rule in self.rules])
        self._rule_costs_s = [problem.cost(days) for days in played]

    def score(self, policy: Policy) -> dict[str, Any]:
        """The fields of a learning curve's `Point` that come from playing the days."""
        played = self._play([policy] * len(self._groups))
        costs_s = [self._problem.cost(days) for days in played]
        means_s = [np.array([own.mean() for own in each]) for each in (costs_s, self._rule_costs_s)]
        cost_s, rule_cost_s = np.concatenate(costs_s), np.concatenate(self._rule_costs_s)
        names = ("cumulative_delay_s", "holding_s", "headway_cv")
        days = join_days([{name: own[name] for name in names} for own in played])
        delay_s, holding_s, cv = (estimate(days[name]).mean for name in names)
        return {
            "ratio": float(_cost_ratio(*means_s).mean()),
            "cost_s": float(cost_s.mean()),
            "rule_cost_s": float(rule_cost_s.mean()),
            "difference_se_s": estimate(cost_s - rule_cost_s).se,
            "cumulative_delay_s": delay_s,
            "holding_s": holding_s,
            "headway_cv": None if np.isnan(cv) else cv,
        }

    def _best_rules(self) -> tuple[str, ...]:
        problem, settings, cost = self._problem, self._problem.settings, self._problem.cost
        days = min(_TUNING_DAYS, 1 + _TUNING_DECISIONS // problem.example_batch.decisions_per_day)
        if settings.is_random or settings.is_brief:
            rules = list(dict.fromkeys(["none", *map(problem.for_levers, _USUAL_RULES)]))
            calls = [(scenario, cost, keys[:days], rules) for scenario, keys in self._groups]
            return tuple(self._workers.map(cheapest_rule, calls))
        scenario, levers = problem.example, problem.options.levers
        if problem.options.forecast == "perfect" and levers == HOLD_ONLY:
            tuned = tune_rules(
                scenario, days, settings.seed, names=HOLDING_RULES, perfect=True, cost=cost
            )
            return (tuned[0].name,)
        return (best_rule(scenario, cost, days, settings.seed, levers=levers).name,)

    def _play(self, policies: Sequence[Policy]) -> list[Measures]:
        if len(self._groups) == 1:  # `evaluate_cases` shares out one scenario's days
            scenario, keys = self._groups[0]
            return list(evaluate_cases([(scenario, policies[0])], keys, self._workers))
        pairs = zip(self._groups, policies, strict=True)
        calls = [(scenario, policy, keys) for (scenario, keys), policy in pairs]
        return list(self._workers.map(evaluate_days, calls))


def cheapest_rule(scenario: Scenario, cost: Cost, keys: np.ndarray, names: Sequence[str]) -> str:
    """Untuned, so that it is quick enough for hundreds of scenarios, or a run of seconds."""
    return min(
        names, key=lambda name: cost(evaluate_days(scenario, make_policy(name), keys)).mean()
    )


def _cost_ratio(cost_s: np.ndarray, rule_cost_s: np.ndarray) -> np.ndarray:
    """Falls with the cost even where the rule's is near 0, or below, as patrons' delay can be."""
    return 1 + (cost_s - rule_cost_s) / np.maximum(np.abs(rule_cost_s), _LEAST_RULE_COST_S)
