"""The evolution strategy for random corridors and routes, which trains a hypernetwork.

Each entry of the action is a weighted sum of fixed features, and the hypernetwork sets their
coefficients from the context: the entries that describe a line at a control point. The context
stays the same all day, so within one such lane the policy is a gated one of `es`, and costs no
more to play.

Antithetic perturbations estimate the gradient of fitness with respect to each lane's coefficients,
which are few. Backpropagation carries it to the hypernetwork's weights, and Adam takes the step.
Perturbing those weights themselves would take far more days.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from agents.archive import Arrays, take_like, under_prefix, with_prefix
from agents.network import Architecture, Layer, Network, Normalisation
from agents.training.cloning import Demonstrations
from agents.training.es import (
    Basis,
    Pairs,
    antithetic_fitness,
    is_own_entry,
    summing_layer,
    whitening_matrix,
)
from agents.training.hyperparameters import Checked, Share, Size, checked
from agents.training.problem import INITIAL_STREAM, ROUND_STREAM, Cost, Problem
from agents.training.settings import RANDOM, RANDOM_ROUTE
from agents.training.threads import one_blas_thread
from busgym.control.batch import Batch
from busgym.evaluation.workers import Workers
from busgym.scenario import Scenario

_FULL_GATES = 2  # these multiply each of the bus's own entries, and the others are plain hinges
_HINGES_PER_ENTRY = 2
_UNITS, _FIRST_BIAS_SD = 64, 0.3
_OUTPUT_SCALE = 0.4  # of the last layer, which else would learn too fast for the others
_ARCHITECTURE = Architecture(layers=3, activation="gated", output="clip")
_REBATE_SHARE_OF_RUN = 0.6
_CLONING_STEPS = {RANDOM: 1200, RANDOM_ROUTE: 4000}  # on routes there are several rules to learn
_CLONING_BATCH, _CLONING_RATE, _HUBER_DELTA = 256, 3e-3, 0.3
_ADAM_RATE_SCALE = 0.06  # Adam's learning rate, as a share of the run's
_HYPERNETWORK_KEY = "mover"  # its arrays' prefix in a checkpoint


class _Hyperparameters(Checked):
    scenarios: Pairs = 8  # in a generation
    pairs: Pairs = 8  # on each of them
    minor_noise: Size = 0.5  # on features that are not about the bus itself
    lane_noise: Size = 1.1  # for each lane alone, on those that are
    # Quiet corridors would else teach the busy ones to hold too little.
    least_fitness_sd: Annotated[Size, Field(gt=0)] = 0.05
    holding_rebate: Share = 0.7
    cloning_steps: Annotated[int, Field(ge=0, le=10**6)] | None = None
    beta_1: Annotated[Share, Field(lt=1)] = 0.9
    beta_2: Annotated[Share, Field(lt=1)] = 0.995


class Features(NamedTuple):
    """Each feature is a gate times an input. The gate after the basis's last is always 1.

    Attributes:
        first_context: The index of the first input that belongs to the context.
    """

    basis: Basis
    gate: np.ndarray
    input: np.ndarray
    first_context: int

    @classmethod
    def choose(cls, normalisation: Normalisation, names: Sequence[str], first_context: int) -> Self:
        units = _FULL_GATES + _HINGES_PER_ENTRY * int(is_own_entry(names).sum())
        basis = Basis.choose(normalisation, names, np.zeros(len(names), bool), units)
        one = len(names)
        pairs = [(units, entry) for entry in (*range(first_context), one)]
        pairs += [(gate, entry) for gate in range(_FULL_GATES) for entry in basis.own]
        pairs += [(gate, one) for gate in range(_FULL_GATES, units)]
        gate, entry = np.array(pairs).T
        return cls(basis, gate, entry, first_context)

    @property
    def is_ungated_own(self) -> np.ndarray:
        """Whether each feature is one of the bus's own entries, or the 1, with no gate."""
        return (self.gate == len(self.basis.gates)) & np.isin(self.input, self.basis.own)

    def gate_rows(self) -> np.ndarray:
        gates = self.basis.gates
        return np.vstack([gates, np.eye(gates.shape[1])[-1]])[self.gate]

    def values(self, inputs: np.ndarray) -> np.ndarray:
        inputs = np.column_stack([inputs, np.ones(len(inputs))])
        return np.maximum(inputs @ self.gate_rows().T, 0) * inputs[:, self.input]

    def context(self, fixed_entries: np.ndarray) -> np.ndarray:
        (mean, scale, limit), first = self.basis.normalisation, self.first_context
        return Normalisation(mean[first:], scale[first:], limit).apply(fixed_entries)

    def by_lever(self, coefficients: np.ndarray) -> np.ndarray:
        """Split the last axis, which has all of one lever's coefficients and then the next's."""
        return coefficients.reshape(*coefficients.shape[:-1], -1, len(self.gate))

    def as_gated(self, coefficients: np.ndarray) -> np.ndarray:
        """The flattened weights of the gated policy that has these coefficients."""
        (units, inputs), own = self.basis.gates.shape, self.basis.own
        slopes = inputs + self.gate * len(own) + np.searchsorted(own, self.input)
        coefficients = self.by_lever(coefficients)
        weights = np.zeros((*coefficients.shape[:-1], inputs + units * len(own)))
        weights[..., np.where(self.gate == units, self.input, slopes)] = coefficients
        return weights


class Hypernetwork(NamedTuple):
    """A perceptron with two hidden layers of ReLUs. Weights are inputs × outputs."""

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    last: np.ndarray
    last_bias: np.ndarray

    @classmethod
    def initial(cls, rng: np.random.Generator, inputs: int, units: int, outputs: int) -> Self:
        """Random hidden layers, and an output of 0."""
        return cls(
            rng.normal(0, math.sqrt(1 / inputs), (inputs, units)),
            rng.normal(0, _FIRST_BIAS_SD, units),
            rng.normal(0, math.sqrt(2 / units), (units, units)),
            np.zeros(units),
            np.zeros((units, outputs)),
            np.zeros(outputs),
        )

    def forward(self, contexts: np.ndarray) -> np.ndarray:
        return _OUTPUT_SCALE * self._hidden(contexts)[1] @ self.last + self.last_bias

    def backward(self, contexts: np.ndarray, output_gradients: np.ndarray) -> Self:
        """The gradient with respect to the weights, given those with respect to the outputs."""
        one, two = self._hidden(contexts)
        at_two = _OUTPUT_SCALE * (output_gradients @ self.last.T) * (two > 0)
        at_one = (at_two @ self.second.T) * (one > 0)
        layers = ((contexts, at_one), (one, at_two), (_OUTPUT_SCALE * two, output_gradients))
        return type(self)(*(part for into, out in layers for part in (into.T @ out, out.sum(0))))

    def _hidden(self, contexts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        one = np.maximum(contexts @ self.first + self.first_bias, 0)
        return one, np.maximum(one @ self.second + self.second_bias, 0)


class HypernetworkPolicy(NamedTuple):
    """The features' coefficients are `base`, plus the hypernetwork's output times `whitening`."""

    features: Features
    base: np.ndarray
    whitening: np.ndarray
    hypernetwork: Hypernetwork

    def coefficients(self, contexts: np.ndarray) -> np.ndarray:
        return self.base + self.hypernetwork.forward(contexts) @ self.whitening

    def network(self) -> Network:
        """The same policy in the saved format. In each matrix here, the last column is the bias."""
        layers = [
            Layer(matrix[:, :-1].astype(np.float32), matrix[:, -1].astype(np.float32))
            for matrix in (self._first_layer(), self._second_layer())
        ]
        biases = np.zeros(len(self.features.by_lever(self.base)), np.float32)
        layers.append(summing_layer(len(self.hypernetwork.first_bias) + 1, biases))
        return Network(_ARCHITECTURE, self.features.basis.normalisation, tuple(layers))

    def _first_layer(self) -> np.ndarray:
        """Gives the hypernetwork's first units, and then the features."""
        features, hyper = self.features, self.hypernetwork
        identity = np.eye(features.basis.gates.shape[1])
        units = np.zeros((len(hyper.first_bias), len(identity)))
        units[:, features.first_context :] = np.column_stack([hyper.first.T, hyper.first_bias])
        ones = np.tile(identity[-1], (len(units), 1))
        return np.vstack([units, features.gate_rows(), ones, identity[features.input]])

    def _second_layer(self) -> np.ndarray:
        """By lever, what each of the hypernetwork's second units adds, and then the rest."""
        hyper, units = self.hypernetwork, len(self.hypernetwork.first_bias)
        gates = np.zeros((units + 1, units + len(self.features.gate) + 1))
        gates[:-1, :units], gates[:, -1] = hyper.second.T, np.append(hyper.second_bias, 1)
        coefficients = np.vstack([_OUTPUT_SCALE * hyper.last, hyper.last_bias]) @ self.whitening
        coefficients[-1] += self.base
        by_lever = self.features.by_lever(coefficients).swapaxes(0, 1)
        values = np.pad(by_lever, [(0, 0), (0, 0), (units, 1)])
        return np.vstack([np.tile(gates, (len(values), 1)), *values])


class _Adam:
    """Gradient ascent by Adam, with two changes.

    Each array has one second moment, so that weights which matter little move little. The first
    moments have no bias correction, which makes the first steps gentle.
    """

    def __init__(self, like: Hypernetwork, beta_1: float, beta_2: float) -> None:
        self._beta_1, self._beta_2 = beta_1, beta_2
        self._first_moments = Hypernetwork(*map(np.zeros_like, like))
        self._second_moments, self._steps = np.zeros(len(like)), 0

    def step(self, weights: Hypernetwork, gradient: Hypernetwork, rate: float) -> Hypernetwork:
        self._steps += 1
        for moment, part in zip(self._first_moments, gradient, strict=True):
            moment += (1 - self._beta_1) * (part - moment)
        squares = np.array([np.mean(part**2) for part in gradient])
        self._second_moments += (1 - self._beta_2) * (squares - self._second_moments)
        scales = (
            np.sqrt(self._second_moments / (1 - self._beta_2**self._steps)) + np.finfo(float).tiny
        )
        parts = zip(weights, self._first_moments, scales, strict=True)
        return Hypernetwork(*(part + rate * moment / scale for part, moment, scale in parts))

    def state(self) -> Arrays:
        arrays = {"squares": self._second_moments, "steps": np.array(self._steps)}
        return arrays | with_prefix("means", self._first_moments._asdict())

    def restore(self, arrays: Arrays) -> None:
        means = under_prefix("means", arrays)
        self._first_moments = Hypernetwork(**{name: means[name].astype(float) for name in means})
        self._second_moments = np.abs(arrays["squares"]).astype(float)
        self._steps = max(int(arrays["steps"]), 0)


class HypernetworkStrategy:
    """Learns a `HypernetworkPolicy`, which starts as a clone of the expert."""

    def __init__(self, problem: Problem, expert: Demonstrations, workers: Workers) -> None:
        self._problem, self._workers = problem, workers
        own = checked(_Hyperparameters, problem.settings.hyperparameters, "es on random scenarios")
        self._own = own
        names, contexts = problem.observation_names, problem.example_batch.fixed_entries.shape[1]
        features = Features.choose(expert.normalisation, names, len(names) - contexts)
        values = features.values(expert.inputs)
        fitted, biases = expert.fit_linear(values)
        fitted[:, features.first_context] += biases  # the feature there is the 1
        base = fitted.ravel()
        rng, units = problem.rng("training", INITIAL_STREAM), problem.settings.hidden or _UNITS
        hypernetwork = Hypernetwork.initial(rng, contexts, units, len(base))
        each = _whitening(features, values[expert.active_rows], own.minor_noise)
        whitening = np.kron(np.diag(problem.action_scales), each)
        self._policy = HypernetworkPolicy(features, base, whitening, hypernetwork)
        self._clone(expert, values, rng)
        self._adam = _Adam(hypernetwork, own.beta_1, own.beta_2)

    def _clone(self, expert: Demonstrations, values: np.ndarray, rng: np.random.Generator) -> None:
        """Behaviour cloning under a Huber loss, in headways. `values` are the features'."""
        adam = _Adam(self._policy.hypernetwork, self._own.beta_1, self._own.beta_2)
        steps = _CLONING_STEPS.get(self._problem.settings.scenario, _CLONING_STEPS[RANDOM_ROUTE])
        steps = steps if self._own.cloning_steps is None else self._own.cloning_steps
        for step in range(steps):
            policy, rows = self._policy, rng.integers(len(values), size=_CLONING_BATCH)
            contexts = expert.inputs[rows, policy.features.first_context :]
            features = values[rows, None]
            coefficients = policy.features.by_lever(policy.coefficients(contexts))
            errors = expert.actions[rows] - (coefficients * features).sum(axis=-1)
            errors[expert.open_sides[rows] * errors < 0] = 0  # these give the expert's orders
            errors = (errors / self._problem.action_scales).clip(-_HUBER_DELTA, _HUBER_DELTA)
            gradients = (errors[..., None] * features).reshape(len(rows), -1) @ policy.whitening.T
            self._ascend(adam, contexts, gradients, _CLONING_RATE * (1 - step / steps))

    def learn(self, round_index: int, learning_rate: float) -> int:
        """One generation."""
        problem = self._problem
        rng = problem.rng("training", ROUND_STREAM, round_index)
        cost, sigma = self._curriculum_cost(learning_rate), problem.settings.value_of("noise")
        groups = problem.draw_days(rng, self._own.scenarios * self._own.pairs, self._own.pairs)
        calls = [
            (scenario, cost, self._policy, self._own, sigma, own_rng, keys)
            for (scenario, keys), own_rng in zip(groups, rng.spawn(len(groups)), strict=True)
        ]
        contexts, gradients, steps = zip(*self._workers.map(_lane_gradients, calls), strict=True)
        rate = learning_rate * _ADAM_RATE_SCALE
        self._ascend(self._adam, np.vstack(contexts), np.vstack(gradients), rate)
        return sum(steps)

    def _curriculum_cost(self, learning_rate: float) -> Cost:
        """At first, holding is made cheap.

        Else the search would begin by shortening every hold, before it can tell the corridors
        where they pay. Where no hold is left, it finds no way back.
        """
        if self._problem.cost.options.reward != "delay":
            return self._problem.cost
        spent = 1 - learning_rate / self._problem.settings.value_of("learning_rate")
        rebate = self._own.holding_rebate * max(1 - spent / _REBATE_SHARE_OF_RUN, 0)
        return dataclasses.replace(self._problem.cost, holding_rebate=rebate)

    def _ascend(
        self, adam: _Adam, contexts: np.ndarray, output_gradients: np.ndarray, rate: float
    ) -> None:
        weights = self._policy.hypernetwork
        weights = adam.step(weights, weights.backward(contexts, output_gradients), rate)
        self._policy = self._policy._replace(hypernetwork=weights)

    def network(self) -> Network:
        return self._policy.network()

    def diagnostics(self) -> dict[str, float]:
        return {}

    def state(self) -> Arrays:
        features, base, whitening, hypernetwork = self._policy
        arrays = {"base": base, "shaping": whitening, "gates": features.basis.gates}
        arrays |= with_prefix(_HYPERNETWORK_KEY, hypernetwork._asdict()) | self._adam.state()
        return arrays | features.basis.normalisation._asdict()

    def restore(self, arrays: Arrays) -> None:
        arrays, features = take_like(arrays, self.state()), self._policy.features
        normalisation = Normalisation.from_arrays(arrays, len(arrays["mean"]))
        basis = features.basis._replace(normalisation=normalisation, gates=arrays["gates"])
        hypernetwork = Hypernetwork(**under_prefix(_HYPERNETWORK_KEY, arrays))
        self._policy = HypernetworkPolicy(
            features._replace(basis=basis), arrays["base"], arrays["shaping"], hypernetwork
        )
        self._adam.restore(arrays)


def _whitening(features: Features, values: np.ndarray, minor_noise: float) -> np.ndarray:
    """Turns white noise into coefficients that move the action by about one."""
    matrix = np.where(features.is_ungated_own, 1, minor_noise)[:, None] * whitening_matrix(values)
    return matrix / math.sqrt(np.mean(np.sum((values @ matrix.T) ** 2, axis=1)))


def _lane_gradients(
    scenario: Scenario,
    cost: Cost,
    policy: HypernetworkPolicy,
    own: _Hyperparameters,
    sigma: float,
    rng: np.random.Generator,
    keys: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Estimate the gradient of fitness with respect to the hypernetwork's output for each lane.

    Returns the held lanes' contexts, their gradients, and the decisions made.
    """
    batch, features = Batch(scenario, cost.options, 2 * len(keys)), policy.features
    contexts, is_held = features.context(batch.fixed_entries), batch.template.is_held_at.ravel()
    shared = rng.standard_normal((len(keys), 1, len(policy.base)))
    by_lane = rng.standard_normal((len(keys), len(contexts), len(policy.base)))
    is_own = np.resize(features.is_ungated_own, len(policy.base))
    noise = shared + own.lane_noise * is_own * by_lane
    with one_blas_thread():  # this may be another process than the run's
        weights = features.as_gated(policy.coefficients(contexts))
        perturbations = features.as_gated(sigma * noise @ policy.whitening)
    differences = antithetic_fitness(batch, cost, features.basis, weights, perturbations, keys)
    shaped = differences / math.sqrt(np.mean(differences**2) + own.least_fitness_sd**2)
    gradients = np.einsum("p,plt->lt", shaped, noise[:, is_held]) / max(is_held.sum(), 1)
    return contexts[is_held], gradients, batch.size * batch.decisions_per_day
