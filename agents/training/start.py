"""Where learning starts: a scale for the observation, and a linear likeness of a rule.

A hold costs at once and pays minutes later, under heavy noise. From a blank start, an agent
learns never to hold.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.network import Layer, Normalisation
from agents.training.task import Days, Task
from busgym.control.actions import to_actions
from busgym.control.batch import Batch
from busgym.control.options import EnvOptions
from busgym.errors import InputError
from busgym.evaluation.runs import drive, run_days
from busgym.policies import protocol
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy
from busgym.scenario import Scenario

CORRIDOR_RULE = "blend:eta=0.99,alpha=0.8,turn=0.33"
ROUTE_RULE = "even-headway:alpha=1.5"
_DAYS, _RANDOM_DAYS, _DAYS_PER_CORRIDOR = 128, 512, 2
_MOST_SAMPLES = 40_000
_LEAST_SD = 1e-3
_LIMIT_SD = 6.0
_RIDGE, _WORTH_RIDGE = 1e-3, 0.05
_WHITENING_FLOOR = 0.1
_NO_VARIANCE = 1e-3
_REFITS = 6
_BRIEF_S = 1e-3
_STREAM = 0


class Worth(NamedTuple):
    """Weights on the inputs, whose sum has a spread of one, and the sum where the saving is 0."""

    weights: np.ndarray
    break_even: float


class Start(NamedTuple):
    """What watching the starting rule tells.

    Attributes:
        inputs: The observations that it met, normalised.
        linear: Gives about its actions from those.
        step_penalty: The size of a typical step's reward under it.
        actions, is_held: Its action for each observation, and whether that held the bus.
        is_context: For each entry, whether it is fixed for a line at a control point.
        worth: On random scenarios, what foretells how much the rule saves.
    """

    normalisation: Normalisation
    inputs: np.ndarray
    linear: Layer
    step_penalty: float
    actions: np.ndarray
    is_held: np.ndarray
    is_context: np.ndarray
    worth: Worth | None

    @property
    def where_weights_matter(self) -> np.ndarray | slice:
        """The observations at which buses are held, or all if those are too few."""
        return self.is_held if self.is_held.sum() > self.inputs.shape[1] else slice(None)


def fit_start(task: Task, policy: str | None = None) -> Start:
    """Watch a policy for some days, and fit its actions. By default it is a rule that suits."""
    usual = ROUTE_RULE if task.options.reward == "patron_delay" else CORRIDOR_RULE
    rule = _named_rule(task, policy or usual)
    per_day = task.probe.decisions_per_day
    days = _RANDOM_DAYS if task.settings.is_random else min(_DAYS, 1 + _MOST_SAMPLES // per_day)
    groups = task.draw_days(task.generator("training", _STREAM), days, _DAYS_PER_CORRIDOR)
    watched = [_watch(scenario, task, rule, keys) for scenario, keys in groups]
    observations, actions, is_held, _, rewards, _ = map(np.concatenate, zip(*watched, strict=True))
    is_context = np.all([_is_context(each[0], each[3]) for each in watched], axis=0)
    normalisation = _standardise(observations)
    inputs = normalisation.apply(observations)
    linear, penalty = fit_linear(inputs, actions[:, 0], is_held), float(-rewards.mean()) or 1.0
    worth = None
    if task.settings.is_random:
        places = np.array([normalisation.apply(each[0]).mean(axis=0) for each in watched])
        costs = [each[-1] for each in watched]
        worth = _fit_worth(task, groups, places * is_context, costs)
    return Start(normalisation, inputs, linear, penalty, actions[:, 0], is_held, is_context, worth)


def _fit_worth(task: Task, groups: list[Days], places: np.ndarray, costs: list) -> Worth:
    """Regress each scenario's saving on its mean inputs."""
    unheld = [
        task.cost.compressed(run_days(own, make_policy("none"), keys)) for own, keys in groups
    ]
    savings = np.array([np.mean(free - held) for free, held in zip(unheld, costs, strict=True)])
    centred = places - places.mean(axis=0)
    ridge = _WORTH_RIDGE * len(places) * np.eye(places.shape[1])
    weights = np.linalg.solve(centred.T @ centred + ridge, centred.T @ savings)
    spread = max((centred @ weights).std(), _LEAST_SD)
    return Worth(weights / spread, (places.mean(axis=0) @ weights - savings.mean()) / spread)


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


def _watch(
    scenario: Scenario, task: Task, rule: Policy, keys: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each decision's observation, action, whether it holds, lane and reward; each day's cost."""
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

    drive(batch, keys, act)
    rewards = [*rewards[1:], batch.delay_reward + batch.regularity_reward]
    costs = task.cost.compressed(batch.measures())
    return *map(np.concatenate, zip(*rows, strict=True)), np.concatenate(rewards), costs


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
