"""Behaviour cloning: an expert's demonstrations, and the least-squares fit to its actions.

A hold costs at once and pays minutes later, under heavy noise. From random weights, an agent
learns never to hold. So the learners begin as clones of an expert, which by default is a rule.
The demonstrations also give the scales of the observation and the reward.
"""

from typing import NamedTuple

import numpy as np

from agents.network import Layer, Normalisation
from agents.training.problem import (
    CORRIDOR_RULE,
    DEMONSTRATION_STREAM,
    ROUTE_RULE,
    Problem,
    cheapest_rule,
)
from agents.training.settings import RANDOM
from busgym.control.actions import action_mode
from busgym.control.batch import Batch, draw_keys
from busgym.control.options import EnvOptions
from busgym.errors import InputError, argument
from busgym.evaluation.rollout import roll_out
from busgym.policies import protocol
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy
from busgym.scenario import Scenario

# Between them they suit any route. A ring that bunches fast needs long headways and much holding.
_RULES_FOR_ANY_ROUTE = (
    ROUTE_RULE,
    "berrebi:horizon=5,forecast=live,since=release",
    "headway:eta=1.2",
    "headway:eta=1.45",
    "blend:eta=1.25,alpha=0.6",
    "daganzo-pilachowski:alpha=0.6,forecast=live",
)
_ROUTES, _TRIAL_DAYS, _SAMPLES_PER_ROUTE = 512, 8, 160
_DAYS, _RANDOM_DAYS, _DAYS_PER_SCENARIO = 128, 512, 2
_MOST_SAMPLES = 40_000
_LEAST_SD, _LIMIT_SD = 1e-3, 6.0
_RIDGE, _REFITS = 1e-3, 6
_SHORTEST_HOLD_S = 1e-3


class Demonstrations(NamedTuple):
    """The expert's decisions, one a row, and what they tell of the problem.

    Attributes:
        inputs: The observations that it met, under `normalisation`.
        actions, is_held: Its action for each observation, and whether that held the bus.
        step_penalty: The size of a typical step's reward under it.
        is_context: For each entry, whether it is fixed for a line at a control point.
    """

    normalisation: Normalisation
    inputs: np.ndarray
    actions: np.ndarray
    is_held: np.ndarray
    step_penalty: float
    is_context: np.ndarray

    @property
    def held_rows(self) -> np.ndarray | slice:
        """Where buses are held, and so weights matter; or all rows, if those are too few."""
        return self.is_held if self.is_held.sum() > self.inputs.shape[1] else slice(None)

    def fit_linear(self, features: np.ndarray) -> Layer:
        """Ridge regression of the actions on features of the same decisions.

        Where the expert did not hold, any lower action is as good as its own. So the fit is
        repeated, each time without the unheld rows that it already puts low enough.
        """
        design = np.column_stack([features, np.ones(len(features))])
        weights = np.zeros(design.shape[1])
        if not self.is_held.any():
            return Layer(weights[None, :-1], np.array([-1.0]))
        for _ in range(_REFITS):
            is_fitted = self.is_held | (design @ weights > self.actions)
            rows = design[is_fitted]
            ridge = _RIDGE * len(rows) * np.eye(len(weights))
            weights = np.linalg.solve(rows.T @ rows + ridge, rows.T @ self.actions[is_fitted])
        return Layer(weights[None, :-1], weights[-1:])


class _Transitions(NamedTuple):
    """Those of one scenario. Each array has a row for each decision."""

    observations: np.ndarray
    actions: np.ndarray
    is_held: np.ndarray
    lanes: np.ndarray
    rewards: np.ndarray


def collect_demonstrations(problem: Problem, expert: str | None = None) -> Demonstrations:
    """Play some days under the policy of this name, or by default under a rule that suits."""
    settings, rng = problem.settings, problem.rng("training", DEMONSTRATION_STREAM)
    is_es_on_routes = settings.is_random and settings.scenario != RANDOM and settings.algo == "es"
    if expert is None and is_es_on_routes and not settings.is_brief:
        played = _play_each_routes_best_rule(problem, rng)
    else:
        played = _play_expert(problem, _make_expert(problem, expert or usual_rule(problem)), rng)
    observations, actions, is_held, _, rewards = map(np.concatenate, zip(*played, strict=True))
    normalisation = _standardisation(observations)
    return Demonstrations(
        normalisation,
        normalisation.apply(observations),
        actions[:, 0],
        is_held,
        step_penalty=float(-rewards.mean()) or 1.0,
        is_context=np.all([_is_context(each) for each in played], axis=0),
    )


def usual_rule(problem: Problem) -> str:
    return ROUTE_RULE if problem.options.reward == "patron_delay" else CORRIDOR_RULE


def _play_each_routes_best_rule(problem: Problem, rng: np.random.Generator) -> list[_Transitions]:
    """Where a day is chaotic, evolution learns too slowly to get from one rule to another.

    Each route gives as many samples, or those with few control points would count for nothing.
    """
    played = []
    for route, keys in problem.draw_days(rng, _ROUTES * _DAYS_PER_SCENARIO, _DAYS_PER_SCENARIO):
        best = cheapest_rule(route, problem.cost, draw_keys(rng, _TRIAL_DAYS), _RULES_FOR_ANY_ROUTE)
        whole = _record(route, problem.options, make_policy(best), keys)
        rows = rng.integers(len(whole.actions), size=_SAMPLES_PER_ROUTE)
        played.append(_Transitions(*(part[rows] for part in whole)))
    return played


def _make_expert(problem: Problem, name: str) -> Policy:
    try:
        expert = make_policy(name)
        if protocol.observes(expert):
            protocol.check_observation(expert, problem.observation_names)
    except InputError as error:
        raise InputError(f"start: {error}") from None
    if protocol.declared_options(expert).forecast == "perfect" != problem.options.forecast:
        perfect = argument('forecast="perfect"', "--forecast perfect")
        raise InputError(f"start: {name} needs {perfect}")
    return expert


def _play_expert(problem: Problem, expert: Policy, rng: np.random.Generator) -> list[_Transitions]:
    per_day = problem.example_batch.decisions_per_day
    days = _RANDOM_DAYS if problem.settings.is_random else min(_DAYS, 1 + _MOST_SAMPLES // per_day)
    groups = problem.draw_days(rng, days, _DAYS_PER_SCENARIO)
    return [_record(scenario, problem.options, expert, keys) for scenario, keys in groups]


def _record(
    scenario: Scenario, options: EnvOptions, expert: Policy, keys: np.ndarray
) -> _Transitions:
    horizon = protocol.horizon_of(expert)
    batch = Batch(scenario, options, len(keys), in_seconds=True, horizon=horizon)
    mode = action_mode(EnvOptions(action="hold") if action_mode(options).is_discrete else options)
    rows, rewards = [], []

    def act() -> np.ndarray:
        decisions = batch.decisions()
        holds_s = protocol.checked_holds_s(expert, decisions)
        # For no hold this gives the highest action that means none, where 0 s would give −1.
        actions = mode.to_actions(np.maximum(holds_s, _SHORTEST_HOLD_S), decisions)
        lanes = decisions.point * len(scenario.lines) + decisions.line
        rows.append((decisions.observation, actions, holds_s > 0, lanes))
        rewards.append(batch.delay_reward + batch.regularity_reward)  # of the step before
        return holds_s

    roll_out(batch, keys, act)
    rewards = [*rewards[1:], batch.delay_reward + batch.regularity_reward]
    return _Transitions(*map(np.concatenate, (*zip(*rows, strict=True), rewards)))


def _standardisation(observations: np.ndarray) -> Normalisation:
    """An entry that never varied is ignored, since nothing can be learned about it."""
    mean, sd = observations.mean(axis=0, dtype=float), observations.std(axis=0, dtype=float)
    scale = np.where(sd > _LEAST_SD, 1 / np.maximum(sd, _LEAST_SD), 0)
    return Normalisation(*(np.array(value, np.float32) for value in (mean, scale, _LIMIT_SD)))


def _is_context(played: _Transitions) -> np.ndarray:
    _, firsts, own = np.unique(played.lanes, return_index=True, return_inverse=True)
    return (played.observations == played.observations[firsts[own]]).all(axis=0)
