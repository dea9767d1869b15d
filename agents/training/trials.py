"""Trying changes to a gated policy: each is added and subtracted on one day.

A hold cannot fall below 0, so free noise would lengthen more holds than it shortens, and the
search would flee from that toward never holding. A change is therefore cut off, in both
directions alike, at the length of the hold that it changes.
"""

import functools

import numpy as np

from agents.training.gated import Basis, Weights
from agents.training.task import Cost
from busgym.control import actions
from busgym.control.batch import Batch
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.state import CODE, INDEX, REAL, Record, cell, record_type
from busgym.errors import OverloadError
from busgym.evaluation.rollout import roll_out
from busgym.scenario import Scenario

_LEEWAY = 0.03  # headways by which a change may pass that length, so that holds can begin
_SETTINGS = record_type(slot_range=REAL, max_hold_s=REAL, limit=REAL, lines=INDEX, action=CODE)
_TERM = record_type(weight=REAL, gate=INDEX, input=INDEX)


def play_pairs(
    scenario: Scenario,
    cost: Cost,
    basis: Basis,
    weights: Weights,
    changes: Weights,
    keys: np.ndarray,
) -> tuple[np.ndarray, int]:
    """How far adding each change beats subtracting it on its day, and the decisions made."""
    batch = Batch(scenario, cost.options, 2 * len(keys))
    flat_weights = np.append(weights.linear, weights.slopes)
    flat_changes = np.hstack([changes.linear, changes.slopes.reshape(len(changes.linear), -1)])
    gains = compare_pairs(batch, cost, basis, flat_weights[None], flat_changes[:, None], keys)
    return gains, batch.size * batch.decisions_per_day


def compare_pairs(
    batch: Batch,
    cost: Cost,
    basis: Basis,
    weights: np.ndarray,
    changes: np.ndarray,
    keys: np.ndarray,
) -> np.ndarray:
    """`play_pairs` on a batch. Weights and changes have a row for each lane, or one for all."""
    try:
        roll_out(batch, np.repeat(keys, 2), _actor(batch, basis, weights, changes))
    except OverloadError:
        return np.zeros(len(keys))  # a rare day that never clears must not end a long run
    costs = cost.compressed(batch.measures())
    return costs[1::2] - costs[::2]


def _actor(
    batch: Batch, basis: Basis, weights: np.ndarray, changes: np.ndarray
) -> "functools.partial[np.ndarray]":
    """Gives the actions of a batch whose days 2i and 2i + 1 add and subtract change i."""
    mean, gain, limit = basis.normalisation
    arguments = (
        batch.observations,
        batch.episodes,
        _settings(batch, float(limit)),
        (np.array([mean, gain], float), _terms(basis.gates), basis.own.astype(INDEX)),
        np.ascontiguousarray(weights),
        np.ascontiguousarray(changes),
        (np.ones(len(mean) + 1), np.zeros(len(basis.gates))),
    )
    act, chosen = _act.bind(*arguments, np.zeros(0)), np.zeros(batch.size)
    return functools.partial(_answer, functools.partial(act, *arguments), chosen)


def _answer(act: "functools.partial[None]", chosen: np.ndarray) -> np.ndarray:
    act(chosen)
    return chosen


def _settings(batch: Batch, limit: float) -> np.ndarray:
    options, lines = batch.options, len(batch.scenario.lines)
    fields = (options.slot_range, options.max_hold_s, limit, lines, actions.kernel_mode(options))
    return np.array([fields], _SETTINGS)


def _terms(gates: np.ndarray) -> np.ndarray:
    """The gates' weights that are not 0, which are few."""
    rows, columns = np.nonzero(gates)
    return np.array(list(zip(gates[rows, columns], rows, columns, strict=True)), _TERM)


@Kernel
def _act(
    observations: np.ndarray,
    episodes: np.ndarray,
    all_settings: np.ndarray,
    basis: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    changes: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    chosen: np.ndarray,
) -> None:
    settings, (scales, terms, own), (inputs, gates) = all_settings[0], basis, scratch
    for day in range(len(episodes)):
        _normalise(observations[day], scales, settings.limit, inputs)
        _open_gates(terms, inputs, gates)
        decision = episodes[day].decision
        lane = min(cell(decision.point, settings.lines, decision.line), np.uint64(len(weights) - 1))
        action = _output(weights[lane], inputs, gates, own)
        change = _output(changes[day // 2, lane], inputs, gates, own) * (1 - 2 * (day % 2))
        room = _room(settings, action, decision)
        chosen[day] = action + min(max(change, -room), room)


@compiled
def _normalise(entries: np.ndarray, scales: np.ndarray, limit: float, inputs: np.ndarray) -> None:
    for index in range(len(entries)):
        value = (entries[index] - scales[0, index]) * scales[1, index]
        inputs[index] = min(max(value, -limit), limit)


@compiled
def _open_gates(terms: np.ndarray, inputs: np.ndarray, gates: np.ndarray) -> None:
    for gate in range(len(gates)):
        gates[gate] = 0
    for index in range(len(terms)):
        gates[terms[index].gate] += terms[index].weight * inputs[terms[index].input]


@compiled
def _output(weights: np.ndarray, inputs: np.ndarray, gates: np.ndarray, own: np.ndarray) -> float:
    """`weights` has the linear path, and then each gate's slopes."""
    total = 0.0
    for index in range(len(inputs)):
        total += weights[index] * inputs[index]
    for gate in range(len(gates)):
        if gates[gate] > 0:
            value, first = 0.0, len(inputs) + gate * len(own)
            for index in range(len(own)):
                value += weights[np.uint64(first + index)] * inputs[own[index]]
            total += gates[gate] * value
    return total


@compiled
def _room(settings: Record, action: float, decision: Record) -> float:
    """How far the action could fall before the bus leaves as soon as it can."""
    forced_s = max(decision.previous_release_s - decision.time_s, 0.0)
    chosen_s = actions.asked_hold_s(settings, action, decision) - forced_s
    reach_s = actions.asked_hold_s(settings, 1.0, decision)
    reach_s -= actions.asked_hold_s(settings, 0.0, decision)
    return max(chosen_s + _LEEWAY * decision.headway_s, 0.0) / reach_s
