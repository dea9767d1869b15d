"""An evolution strategy with antithetic sampling, after Salimans et al. (2017), without PyTorch.

Each generation draws a population of perturbations. Each is added to the weights and subtracted
from them on the same day, and the pairs' differences in fitness estimate the gradient.

The policy is a gated linear one: a linear path, and gates that bend it. A gate is a fixed hinge
on the inputs. In proportion as it opens, it adds a linear function of a few entries about the bus
itself. So a line or a control point can have coefficients of its own, while the action stays
linear in everything that is learned. Each lever has weights of its own, and all share the gates.

A hold cannot fall below 0, so free noise would lengthen more holds than it shortens, and the
search would flee from that toward never holding. A perturbation's effect on a hold is therefore
clipped, in both directions alike, at the length of the hold that it changes.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from agents.archive import Arrays, take, take_like
from agents.network import Architecture, Layer, Network, Normalisation
from agents.training.cloning import Demonstrations
from agents.training.hyperparameters import Checked, Size, checked
from agents.training.problem import ROUND_STREAM, Cost, Problem
from busgym.control import actions
from busgym.control.batch import Batch
from busgym.control.levers import COLUMNS
from busgym.control.options import HOLD_ONLY
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.state import INDEX, REAL, Record, cell, record_type
from busgym.errors import OverloadError
from busgym.evaluation.rollout import roll_out
from busgym.evaluation.workers import Workers
from busgym.scenario import Scenario

_PAIRS, _LEAST_PAIRS, _PAIRS_PER_SCENARIO = 64, 4, 8
_MOST_DECISIONS = 500_000  # per generation, so that a huge corridor still takes many steps
_GATES_LIKE_LINEAR = 50  # this many gates get as much of the noise as the linear path
_WHITENING_FLOOR, _NO_VARIANCE = 0.1, 1e-3
_LEEWAY = 0.03  # headways by which a perturbation may pass its clip, so that holds can begin
_OWN_ENTRIES = (
    "lateness", "since_release", "gap_at_slot", "leader_lateness", "follower_in_1",
    "since_partner_release", "partner_in", "next_stop_buses", "gap_ahead_1", "gap_ahead_2",
    "gap_behind_1", "gap_behind_2", "gap_behind_3", "to_midpoint", "load", "trips_left",
    "leader_drift", "buses_for_berth", "skipped_gap", "patrons_to_point", "occupancy_behind",
)  # fmt: skip
_SIDES_AND_THRESHOLDS_SD = ((1, 0.0), (-1, 0.5), (1, 0.8), (-1, -0.5), (1, 1.5), (-1, 1.2))
_ARCHITECTURE = Architecture(layers=2, activation="gated", output="clip", has_skip=True)
_SETTINGS = record_type(effect=actions.EFFECT, limit=REAL, lines=INDEX)
_GATE_WEIGHT = record_type(weight=REAL, gate=INDEX, input=INDEX)
Pairs = Annotated[int, Field(ge=1, le=10_000)]


class _Hyperparameters(Checked):
    pairs: Pairs | None = None  # in a generation
    outlier_sd: Annotated[Size, Field(gt=0)] = 2.5
    least_fitness_sd: Annotated[Size, Field(gt=0)] = 0.05


class Weights(NamedTuple):
    """What is learned. Each has its bias last, and may have a leading axis for the population.

    Attributes:
        linear: For each lever, one for each input.
        slopes: For each lever and gate, one for each of the bus's own inputs.
    """

    linear: np.ndarray
    slopes: np.ndarray

    def flattened(self) -> np.ndarray:
        """For each lever the linear path, and then each gate's slopes."""
        slopes = self.slopes.reshape(*self.linear.shape[:-1], -1)
        return np.concatenate([self.linear, slopes], axis=-1)


class Basis(NamedTuple):
    """What stays fixed in a gated policy. The inputs are the normalised entries, and then a 1.

    Attributes:
        gates: For each gate, a weight on each input.
        own: Which inputs the gates multiply.
    """

    normalisation: Normalisation
    gates: np.ndarray
    own: np.ndarray

    @classmethod
    def choose(
        cls, normalisation: Normalisation, names: Sequence[str], is_context: np.ndarray, units: int
    ) -> Self:
        """Most gates hinge on one entry: in turn those that tell where the bus is, then its own."""
        is_own, varies = is_own_entry(names), normalisation.gain > 0
        entries = np.flatnonzero(is_context & varies).tolist()
        entries += np.flatnonzero(is_own & ~is_context & varies).tolist()
        identity = np.eye(len(names) + 1)
        hinges = (
            side * identity[entry] - threshold * identity[-1]
            for (side, threshold), entry in itertools.product(_SIDES_AND_THRESHOLDS_SD, entries)
        )
        gates = itertools.chain(_partner_gates(normalisation, names), itertools.cycle(hinges))
        rows = np.zeros((units, len(identity)))
        for row, gate in zip(rows, gates, strict=False):
            row[:] = gate
        return cls(normalisation, rows, np.append(np.flatnonzero(is_own), len(names)))

    def network(self, weights: Weights) -> Network:
        """The policy with these weights, in the saved format."""
        levers, units, _ = weights.slopes.shape
        values = np.zeros((levers, *self.gates.shape))
        values[..., self.own] = weights.slopes
        hidden = np.vstack([np.tile(self.gates, (levers, 1)), *values]).astype(np.float32)
        linear = weights.linear.astype(np.float32)
        layers = (
            Layer(hidden[:, :-1].copy(), hidden[:, -1].copy()),
            summing_layer(units, linear[:, -1].copy()),
        )
        return Network(_ARCHITECTURE, self.normalisation, layers, linear[:, :-1].copy())


def summing_layer(units: int, biases: np.ndarray) -> Layer:
    """Each lever's output is its bias plus its own `units` inputs."""
    return Layer(np.eye(len(biases), dtype=np.float32).repeat(units, axis=1), biases)


def is_own_entry(names: Sequence[str]) -> np.ndarray:
    """Whether each entry is about the bus itself."""
    return np.isin(names, _OWN_ENTRIES)


def _partner_gates(normalisation: Normalisation, names: Sequence[str]) -> Iterator[np.ndarray]:
    """As in `blend`: whether a partner line's next bus is due before the slot, or a headway on."""
    is_used = np.isin(names, ("lateness", "partner_in")) & (normalisation.gain > 0)
    if is_used.sum() == 2:
        weights = is_used / np.where(is_used, normalisation.gain, 1)
        for headways in (0, 1):
            yield np.append(weights, normalisation.mean @ is_used - headways)


class EvolutionStrategy:
    """Learns the weights of a gated policy, which starts as a clone of the expert.

    The noise is whitened, so that each direction changes the holds about equally.
    """

    def __init__(self, problem: Problem, expert: Demonstrations, workers: Workers) -> None:
        self._problem, self._workers = problem, workers
        self._own = checked(_Hyperparameters, problem.settings.hyperparameters, "es")
        names, units = problem.observation_names, problem.settings.value_of("hidden")
        self._basis = basis = Basis.choose(expert.normalisation, names, expert.is_context, units)
        self._weights = _clone(expert, basis)
        rows = expert.inputs[expert.active_rows]
        inputs = np.column_stack([rows, np.ones(len(rows))])
        gates = np.maximum(inputs @ basis.gates.T, 0)
        self._whitening = {  # under the names that a checkpoint stores
            "shaping": whitening_matrix(inputs),
            "own_shaping": whitening_matrix(inputs[:, basis.own]),
            "gate_shaping": whitening_matrix(2 * (gates - gates.mean(axis=0))) * 2,
            "gate_means": gates.mean(axis=0),
        }
        days = _MOST_DECISIONS // problem.example_batch.decisions_per_day
        self._pairs = self._own.pairs or min(max(days // 2, _LEAST_PAIRS), _PAIRS)

    def learn(self, round_index: int, learning_rate: float) -> int:
        """One generation."""
        rng = self._problem.rng("training", ROUND_STREAM, round_index)
        noise = self._draw_noise(rng)
        differences, steps = self._play_population(rng, noise)
        step_sizes = (
            _shaped_fitness(differences, self._own) * learning_rate / math.sqrt(self._pairs)
        )
        update = (np.einsum("p,p...->...", step_sizes, part) for part in noise)
        self._weights = Weights(*map(np.add, self._weights, update))
        return steps

    def _draw_noise(self, rng: np.random.Generator) -> Weights:
        """A direction for each pair, along which a release moves by about one headway."""
        whitening = self._whitening
        linear, slopes = (rng.standard_normal((self._pairs, *part.shape)) for part in self._weights)
        share = len(self._basis.gates) / (len(self._basis.gates) + _GATES_LIKE_LINEAR)
        rows = linear.reshape(-1, linear.shape[-1])
        linear = (rows @ whitening["shaping"] * math.sqrt(1 - share)).reshape(linear.shape)
        slopes = whitening["gate_shaping"] @ slopes @ whitening["own_shaping"] * math.sqrt(share)
        linear[..., self._basis.own] -= whitening["gate_means"] @ slopes  # cancels their mean
        scales = self._problem.action_scales[:, None]
        return Weights(linear * scales, slopes * scales[..., None])

    def _play_population(
        self, rng: np.random.Generator, noise: Weights
    ) -> tuple[list[np.ndarray], int]:
        """The pairs' differences in fitness, by scenario, and the decisions made."""
        problem, calls = self._problem, []
        perturbations = problem.settings.value_of("noise") * noise.flattened()
        policy = self._basis, self._weights.flattened()
        groups = problem.draw_days(rng, self._pairs, _PAIRS_PER_SCENARIO)
        cuts = np.cumsum([len(keys) for _, keys in groups])[:-1]
        for (scenario, keys), own in zip(groups, np.split(perturbations, cuts), strict=True):
            parts = min(len(keys), math.ceil(self._workers.jobs / len(groups)))
            shares = zip(np.array_split(own, parts), np.array_split(keys, parts), strict=True)
            calls += [(scenario, problem.cost, *policy, *share) for share in shares]
        differences, steps = zip(*self._workers.map(_play_pairs, calls), strict=True)
        return np.split(np.concatenate(differences), cuts), sum(steps)

    def network(self) -> Network:
        return self._basis.network(self._weights)

    def diagnostics(self) -> dict[str, float]:
        return {}

    def state(self) -> Arrays:
        rows = np.vstack([self._weights.linear, self._basis.gates])
        arrays = {"rows": rows, "slopes": np.concatenate(self._weights.slopes)}
        return arrays | self._whitening | self._basis.normalisation._asdict()

    def restore(self, arrays: Arrays) -> None:
        (levers, units, own), inputs = self._weights.slopes.shape, self._basis.gates.shape[1]
        if "mix" in arrays:  # format 1 had plain hinges, which are gates with a bias alone
            slopes = np.zeros((units, own))
            slopes[:, -1] = take(arrays, "mix", (units,))
            arrays = self._whitening | arrays | {"slopes": slopes}
        rows = take(arrays, "rows", (levers + units, inputs))
        slopes = take(arrays, "slopes", (levers * units, own))
        self._weights = Weights(rows[:levers], slopes.reshape(levers, units, own))
        self._whitening = take_like(arrays, self._whitening)
        normalisation = Normalisation.from_arrays(arrays, inputs - 1)
        self._basis = self._basis._replace(normalisation=normalisation, gates=rows[levers:])


def _clone(expert: Demonstrations, basis: Basis) -> Weights:
    """Fit the expert's actions, with each gate as a plain hinge."""
    entries = expert.inputs.shape[1]
    hinges = np.maximum(expert.inputs @ basis.gates[:, :-1].T + basis.gates[:, -1], 0)
    fitted, biases = expert.fit_linear(np.hstack([expert.inputs, hinges]))
    slopes = np.zeros((len(biases), len(basis.gates), len(basis.own)))
    slopes[..., -1] = fitted[:, entries:]
    return Weights(np.column_stack([fitted[:, :entries], biases]), slopes)


def whitening_matrix(rows: np.ndarray) -> np.ndarray:
    """Turns white noise into weights whose output on these rows has a variance of about one."""
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    scales = (variances > _NO_VARIANCE) / np.sqrt(variances + _WHITENING_FLOOR)
    return (axes * scales) @ axes.T / math.sqrt(max(variances @ scales**2, 1))


def _shaped_fitness(differences: list[np.ndarray], limits: _Hyperparameters) -> np.ndarray:
    """Scaled and clipped, so that no gridlocked day and no noisy scenario outweighs the rest.

    Quiet scenarios are not scaled up, or they would teach the busy ones to hold too little.
    """
    least = max(_root_mean_square(np.concatenate(differences)), limits.least_fitness_sd)
    scaled = [own / max(_root_mean_square(own), least) for own in differences]
    return np.concatenate(scaled).clip(-limits.outlier_sd, limits.outlier_sd)


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _play_pairs(
    scenario: Scenario,
    cost: Cost,
    basis: Basis,
    weights: np.ndarray,
    perturbations: np.ndarray,
    keys: np.ndarray,
) -> tuple[np.ndarray, int]:
    """One worker's share of a generation: its differences in fitness, and the decisions made."""
    batch = Batch(scenario, cost.options, 2 * len(keys))
    differences = antithetic_fitness(
        batch, cost, basis, weights[None], perturbations[:, None], keys
    )
    return differences, batch.size * batch.decisions_per_day


def antithetic_fitness(
    batch: Batch,
    cost: Cost,
    basis: Basis,
    weights: np.ndarray,
    perturbations: np.ndarray,
    keys: np.ndarray,
) -> np.ndarray:
    """For each day, the fitness with its perturbation added less that with it subtracted.

    The weights and each perturbation are flattened, and are given for each lane or once for all.
    """
    try:
        roll_out(batch, np.repeat(keys, 2), _antithetic_actor(batch, basis, weights, perturbations))
    except OverloadError:
        return np.zeros(len(keys))  # a rare day that never clears must not end a long run
    fitness = cost.fitness(batch.measures())
    return fitness[::2] - fitness[1::2]


def _antithetic_actor(
    batch: Batch, basis: Basis, weights: np.ndarray, perturbations: np.ndarray
) -> Callable[[], np.ndarray]:
    """Gives the actions of a batch whose days 2i and 2i + 1 add and subtract perturbation i."""
    mean, scale, limit = basis.normalisation
    settings = [(batch.action_mode.effect, float(limit), len(batch.scenario.lines))]
    rows, columns = np.nonzero(basis.gates)  # they are few
    gate_weights = list(zip(basis.gates[rows, columns], rows, columns, strict=True))
    chosen, levers = np.zeros((batch.size, len(COLUMNS))), batch.options.levers
    taken = chosen[:, 0] if levers == HOLD_ONLY else chosen
    arguments = (
        batch.observations,
        batch.episodes,
        np.array(settings, _SETTINGS),
        (
            np.array([mean, scale], float),
            np.array(gate_weights, _GATE_WEIGHT),
            basis.own.astype(INDEX),
        ),
        np.array([COLUMNS.index(lever) for lever in levers], INDEX),
        np.ascontiguousarray(weights),
        np.ascontiguousarray(perturbations),
        (np.ones(len(mean) + 1), np.zeros(len(basis.gates))),
        chosen,
    )
    kernel = _act.bind(*arguments)

    def act() -> np.ndarray:
        kernel(*arguments)
        return taken

    return act


@Kernel
def _act(
    observations: np.ndarray,
    episodes: np.ndarray,
    all_settings: np.ndarray,
    basis: tuple[np.ndarray, np.ndarray, np.ndarray],
    columns: np.ndarray,
    weights: np.ndarray,
    perturbations: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
    chosen: np.ndarray,
) -> None:
    """Write each day's action into `chosen`: the policy's, plus its perturbation."""
    settings, (scales, gate_weights, own), (inputs, gates) = all_settings[0], basis, scratch
    for day in range(len(episodes)):
        _normalise(observations[day], scales, settings.limit, inputs)
        _open_gates(gate_weights, inputs, gates)
        decision = episodes[day].decision
        lane = min(cell(decision.point, settings.lines, decision.line), np.uint64(len(weights) - 1))
        sign = 1 - 2 * (day % 2)
        for lever in range(len(columns)):
            entry = _output(weights[lane, lever], inputs, gates, own)
            change = _output(perturbations[day // 2, lane, lever], inputs, gates, own) * sign
            largest = _largest_change(settings, entry, decision) if columns[lever] == 0 else np.inf
            chosen[day, columns[lever]] = entry + min(max(change, -largest), largest)


@compiled
def _normalise(entries: np.ndarray, scales: np.ndarray, limit: float, inputs: np.ndarray) -> None:
    for index in range(len(entries)):
        value = (entries[index] - scales[0, index]) * scales[1, index]
        inputs[index] = min(max(value, -limit), limit)


@compiled
def _open_gates(gate_weights: np.ndarray, inputs: np.ndarray, gates: np.ndarray) -> None:
    for gate in range(len(gates)):
        gates[gate] = 0
    for index in range(len(gate_weights)):
        term = gate_weights[index]
        gates[term.gate] += term.weight * inputs[term.input]


@compiled
def _output(weights: np.ndarray, inputs: np.ndarray, gates: np.ndarray, own: np.ndarray) -> float:
    """The gated policy's forward pass, under flattened weights."""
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
def _largest_change(settings: Record, action: float, decision: Record) -> float:
    """How far the action could fall before the bus leaves as soon as it can."""
    forced_s = max(decision.previous_release_s - decision.time_s, 0.0)
    chosen_s = actions.asked_hold_s(settings.effect, action, decision) - forced_s
    reach_s = actions.asked_hold_s(settings.effect, 1.0, decision)
    reach_s -= actions.asked_hold_s(settings.effect, 0.0, decision)
    return max(chosen_s + _LEEWAY * decision.headway_s, 0.0) / reach_s
