"""Where learning starts: a scale for the observation, and a linear likeness of a rule.

A hold costs at once and pays minutes later, under heavy noise. From a blank start, an agent
learns never to hold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.network import Layer, Normalisation
from agents.training.settings import RANDOM_ROUTE
from agents.training.task import Cost, Task
from busgym.control.actions import to_actions
from busgym.control.batch import Batch, draw_keys
from busgym.control.options import EnvOptions
from busgym.errors import InputError
from busgym.evaluation.rollout import evaluate_days, roll_out
from busgym.policies import protocol
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy
from busgym.scenario import Scenario

CORRIDOR_RULE = "blend:eta=0.99,alpha=0.8,turn=0.33"
ROUTE_RULE = "even-headway:alpha=1.5"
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
_DAYS, _RANDOM_DAYS, _DAYS_PER_CORRIDOR = 128, 512, 2
_MOST_SAMPLES = 40_000
_LEAST_SD = 1e-3
_LIMIT_SD = 6.0
_RIDGE = 1e-3
_WHITENING_FLOOR = 0.1
_NO_VARIANCE = 1e-3
_REFITS = 6
_BRIEF_S = 1e-3
_STREAM = 0


class _Watched(NamedTuple):
    """Each has a row for each decision."""

    observations: np.ndarray
    actions: np.ndarray
    is_held: np.ndarray
    lanes: np.ndarray
    rewards: np.ndarray


class Start(NamedTuple):
    """What watching the starting rule tells.

    Attributes:
        inputs: The observations that it met, normalised.
        linear: Gives about its actions from those.
        step_penalty: The size of a typical step's reward under it.
        actions, is_held: Its action for each observation, and whether that held the bus.
        is_context: For each entry, whether it is fixed for a line at a control point.
    """

    normalisation: Normalisation
    inputs: np.ndarray
    linear: Layer
    step_penalty: float
    actions: np.ndarray
    is_held: np.ndarray
    is_context: np.ndarray

    @property
    def where_weights_matter(self) -> np.ndarray | slice:
        """The observations at which buses are held, or all if those are too few."""
        return self.is_held if self.is_held.sum() > self.inputs.shape[1] else slice(None)


def usual_rule(task: Task) -> str:
    return ROUTE_RULE if task.options.reward == "patron_delay" else CORRIDOR_RULE


def cheapest_rule(scenario: Scenario, cost: Cost, keys: np.ndarray, names: Sequence[str]) -> str:
    """Untuned, so that it is quick enough for hundreds of scenarios, or a run of seconds."""
    return min(
        names, key=lambda name: cost(evaluate_days(scenario, make_policy(name), keys)).mean()
    )


def fit_start(task: Task, policy: str | None = None) -> Start:
    """Watch a policy for some days, and fit its actions. By default it is a rule that suits."""
    settings, rng = task.settings, task.generator("training", _STREAM)
    is_adaptive = settings.scenario == RANDOM_ROUTE and settings.algo == "es"
    if policy is None and is_adaptive and not settings.is_brief:
        watched = _watch_each_routes_best(task, rng)
    else:
        watched = _watch_one_rule(task, _named_rule(task, policy or usual_rule(task)), rng)
    observations, actions, is_held, _, rewards = map(np.concatenate, zip(*watched, strict=True))
    is_context = np.all([_is_context(each.observations, each.lanes) for each in watched], axis=0)
    normalisation = _standardise(observations)
    inputs = normalisation.apply(observations)
    linear, penalty = fit_linear(inputs, actions[:, 0], is_held), float(-rewards.mean()) or 1.0
    return Start(normalisation, inputs, linear, penalty, actions[:, 0], is_held, is_context)


def _watch_one_rule(task: Task, rule: Policy, rng: np.random.Generator) -> list[_Watched]:
    per_day = task.probe.decisions_per_day
    days = _RANDOM_DAYS if task.settings.is_random else min(_DAYS, 1 + _MOST_SAMPLES // per_day)
    groups = task.draw_days(rng, days, _DAYS_PER_CORRIDOR)
    return [_watch(scenario, task, rule, keys) for scenario, keys in groups]


def _watch_each_routes_best(task: Task, rng: np.random.Generator) -> list[_Watched]:
    """Where a day is chaotic, the search learns too slowly to get from one rule to another.

    Each route gives as many samples, or those with few control points would count for nothing.
    """
    watched = []
    for route, keys in task.draw_days(rng, _ROUTES * _DAYS_PER_CORRIDOR, _DAYS_PER_CORRIDOR):
        best = cheapest_rule(route, task.cost, draw_keys(rng, _TRIAL_DAYS), _RULES_FOR_ANY_ROUTE)
        whole = _watch(route, task, make_policy(best), keys)
        rows = rng.integers(len(whole.actions), size=_SAMPLES_PER_ROUTE)
        watched.append(_Watched(*(part[rows] for part in whole)))
    return watched


def _named_rule(task: Task, policy: str) -> Policy:
    try:
        rule = make_policy(policy)
        if protocol.observes(rule):
            protocol.check_observation(rule, task.probe.observation_names)
    except InputError as error:
        raise InputError(f"start: {error}") from None
    if protocol.declared_options(rule).forecast == "perfect" != task.options.forecast:
        raise InputError(f"start: {policy} needs --forecast perfect")
    return rule


def _watch(scenario: Scenario, task: Task, rule: Policy, keys: np.ndarray) -> _Watched:
    options = task.options
    batch = Batch(scenario, options, len(keys), in_seconds=True, horizon=protocol.horizon_of(rule))
    continuous = EnvOptions(action="hold") if options.action == "discrete" else options
    rows, rewards = [], []

    def act() -> np.ndarray:
        decisions = batch.decisions()
        holds_s = protocol.checked_holds_s(rule, decisions)
        # For no hold this gives the highest action that means none, where 0 s would give −1.
        actions = to_actions(continuous, np.maximum(holds_s, _BRIEF_S), decisions)
        lanes = decisions.point * len(scenario.lines) + decisions.line
        rows.append((decisions.observation, actions, holds_s > 0, lanes))
        rewards.append(batch.delay_reward + batch.regularity_reward)  # of the step before
        return holds_s

    roll_out(batch, keys, act)
    rewards = [*rewards[1:], batch.delay_reward + batch.regularity_reward]
    return _Watched(*map(np.concatenate, (*zip(*rows, strict=True), rewards)))


def _is_context(observations: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    _, firsts, own = np.unique(lanes, return_index=True, return_inverse=True)
    return (observations == observations[firsts[own]]).all(axis=0)


def _standardise(observations: np.ndarray) -> Normalisation:
    """An entry that never varied is ignored, since nothing can be learned about it."""
    mean, sd = observations.mean(axis=0, dtype=float), observations.std(axis=0, dtype=float)
    gain = (sd > _LEAST_SD) / np.maximum(sd, _LEAST_SD)
    return Normalisation(*(np.array(value, np.float32) for value in (mean, gain, _LIMIT_SD)))


def fit_linear(inputs: np.ndarray, actions: np.ndarray, is_held: np.ndarray) -> Layer:
    """Least squares. Where the rule did not hold, any lower action is as good as its own."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    weights = np.append(np.zeros(inputs.shape[1]), 0.0 if is_held.any() else -1.0)
    for _ in range(_REFITS * bool(is_held.any())):
        counts = is_held | (design @ weights > actions)
        rows = design[counts]
        ridge = _RIDGE * len(rows) * np.eye(len(weights))
        weights = np.linalg.solve(rows.T @ rows + ridge, rows.T @ actions[counts])
    return Layer(weights[None, :-1], weights[-1:])


def whitening(rows: np.ndarray) -> np.ndarray:
    """Turns white noise into weights whose output on these rows has a variance of about one."""
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    scales = (variances > _NO_VARIANCE) / np.sqrt(variances + _WHITENING_FLOOR)
    return (axes * scales) @ axes.T / math.sqrt(max(variances @ scales**2, 1))
