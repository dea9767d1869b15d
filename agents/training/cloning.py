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
from busgym.control.actions import ActionMode, action_mode
from busgym.control.batch import Batch, draw_keys
from busgym.control.decisions import Decisions
from busgym.control.levers import LEVERS, Orders, Switch, as_table
from busgym.control.options import HOLD_ONLY, EnvOptions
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
_SWITCH_MARGIN = 0.25  # from its threshold; small, so that a learner's noise can cross that


class Demonstrations(NamedTuple):
    """The expert's decisions, one a row, and what they tell of the problem.

    Attributes:
        inputs: The observations that it met, under `normalisation`.
        actions: Its action for each observation, with a column for each lever.
        open_sides: −1 where any lower entry would give the same order, as if the bus is not held.
            1 where any higher one would, and else 0.
        step_penalty: The size of a typical step's reward under it.
        is_context: For each entry, whether it is fixed for a line at a control point.
    """

    normalisation: Normalisation
    inputs: np.ndarray
    actions: np.ndarray
    open_sides: np.ndarray
    step_penalty: float
    is_context: np.ndarray
    levers: tuple[str, ...]

    @property
    def active_rows(self) -> np.ndarray | slice:
        """Where weights matter. For the hold alone that is where buses are held, unless few are."""
        is_held = self.open_sides[:, 0] == 0
        is_enough = self.levers == HOLD_ONLY and is_held.sum() > self.inputs.shape[1]
        return is_held if is_enough else slice(None)

    def fit_linear(self, features: np.ndarray) -> Layer:
        """Ridge regression of each lever's entries on features of the same decisions."""
        design = np.column_stack([features, np.ones(len(features))])
        weights = np.zeros((len(self.levers), design.shape[1]))
        columns = zip(weights, self.levers, self.actions.T, self.open_sides.T, strict=True)
        for own, lever, entries, sides in columns:
            if abs(sides.sum()) == len(sides):  # the order is always the same
                own[-1] = -1.0 if lever == "hold" else entries[0]
            else:
                own[:] = _censored_fit(design, entries, sides)
        return Layer(weights[:, :-1], weights[:, -1])


def _censored_fit(design: np.ndarray, entries: np.ndarray, open_sides: np.ndarray) -> np.ndarray:
    """The fit is repeated, each time without the rows that it puts beyond their open side."""
    weights = np.zeros(design.shape[1])
    for _ in range(_REFITS):
        is_fitted = (open_sides == 0) | (open_sides * (entries - design @ weights) > 0)
        if len(rows := design[is_fitted]):
            ridge = _RIDGE * len(rows) * np.eye(len(weights))
            weights = np.linalg.solve(rows.T @ rows + ridge, rows.T @ entries[is_fitted])
    return weights


class _Transitions(NamedTuple):
    """Those of one scenario. Each array has a row for each decision."""

    observations: np.ndarray
    actions: np.ndarray
    open_sides: np.ndarray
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
    observations, actions, open_sides, _, rewards = map(np.concatenate, zip(*played, strict=True))
    normalisation = _standardisation(observations)
    return Demonstrations(
        normalisation,
        normalisation.apply(observations),
        actions,
        open_sides,
        step_penalty=float(-rewards.mean()) or 1.0,
        is_context=np.all([_is_context(each) for each in played], axis=0),
        levers=problem.options.levers,
    )


def usual_rule(problem: Problem) -> str:
    is_for_patrons = problem.cost.options.reward in ("patron_delay", "person_delay")
    return problem.for_levers(ROUTE_RULE if is_for_patrons else CORRIDOR_RULE)


def _play_each_routes_best_rule(problem: Problem, rng: np.random.Generator) -> list[_Transitions]:
    """Where a day is chaotic, evolution learns too slowly to get from one rule to another.

    Each route gives as many samples, or those with few control points would count for nothing.
    The holding rules are tried alone, since joins take several times as long to play.
    """
    played = []
    for route, keys in problem.draw_days(rng, _ROUTES * _DAYS_PER_SCENARIO, _DAYS_PER_SCENARIO):
        best = cheapest_rule(route, problem.cost, draw_keys(rng, _TRIAL_DAYS), _RULES_FOR_ANY_ROUTE)
        whole = _record(route, problem.options, make_policy(problem.for_levers(best)), keys)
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
    declared, levers = protocol.declared_options(expert), problem.options.levers
    if name != "none" and (lacking := [x for x in declared.levers if x not in levers]):
        raise InputError(
            f"start: {name} gives {lacking[0]} orders, which the agent cannot: its "
            f"{argument('levers')} are {', '.join(levers)}"
        )
    if declared.forecast == "perfect" != problem.options.forecast:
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
    ask, rows, rewards = protocol.asker(expert), [], []

    def act() -> np.ndarray:
        decisions = batch.decisions()
        answer = ask(decisions)
        orders = answer if answer.ndim == 2 else as_table(Orders(answer), len(answer))
        lanes = decisions.point * len(scenario.lines) + decisions.line
        rows.append((decisions.observation, *_targets(mode, options, orders, decisions), lanes))
        rewards.append(batch.delay_reward + batch.regularity_reward)  # of the step before
        return orders[:, 0] if options.levers == HOLD_ONLY else orders

    roll_out(batch, keys, act)
    rewards = [*rewards[1:], batch.delay_reward + batch.regularity_reward]
    return _Transitions(*map(np.concatenate, (*zip(*rows, strict=True), rewards)))


def _targets(
    mode: ActionMode, options: EnvOptions, orders: np.ndarray, decisions: Decisions
) -> tuple[np.ndarray, np.ndarray]:
    """The actions to imitate for a table of orders, and their open sides."""
    # For no hold this gives the highest action that means none, where 0 s would give −1.
    holds_s = np.maximum(orders[:, 0], _SHORTEST_HOLD_S)
    actions = mode.from_orders(np.column_stack([holds_s, orders[:, 1:]]), decisions)
    sides = np.zeros(actions.shape, int)
    for name, entries, side in zip(options.levers, actions.T, sides.T, strict=True):
        if name == "hold":
            side[orders[:, 0] <= 0] = -1
            continue
        if isinstance(lever := LEVERS[name], Switch):
            entries[:] = lever.threshold + _SWITCH_MARGIN * entries
        for way in (-1, 1):
            side += way * (lever.order(entries + way, decisions) == lever.order(entries, decisions))
    return actions, sides


def _standardisation(observations: np.ndarray) -> Normalisation:
    """An entry that never varied is ignored, since nothing can be learned about it."""
    mean, sd = observations.mean(axis=0, dtype=float), observations.std(axis=0, dtype=float)
    scale = np.where(sd > _LEAST_SD, 1 / np.maximum(sd, _LEAST_SD), 0)
    return Normalisation(*(np.array(value, np.float32) for value in (mean, scale, _LIMIT_SD)))


def _is_context(played: _Transitions) -> np.ndarray:
    _, firsts, own = np.unique(played.lanes, return_index=True, return_inverse=True)
    return (played.observations == played.observations[firsts[own]]).all(axis=0)
