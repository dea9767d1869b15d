"""A policy for any scenario: a sum of terms, whose gains a small network sets from the context.

The context is the entries that describe a line at a control point. It stays the same all day, so
within one such lane the policy is a gated one, and costs no more to try.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from agents.network import Architecture, Layer, Network, Normalisation
from agents.training.gated import Basis, choose_basis, own_entries

_FULL_GATES = 2  # these multiply each of the bus's own entries, and the others are plain hinges
_HINGES_PER_ENTRY = 2
_OUTPUT_SCALE = 0.4  # of the last layer, which else would learn too fast for the others
_FIRST_BIAS_SD = 0.3
_ARCHITECTURE = Architecture(layers=3, activation="gated", output="clip")


class Terms(NamedTuple):
    """Each term is a gate times an input. The gate after the basis's last is always 1.

    Attributes:
        live: How many of the inputs come before the context.
    """

    basis: Basis
    gate: np.ndarray
    input: np.ndarray
    live: int

    @classmethod
    def choose(cls, normalisation: Normalisation, names: Sequence[str], live: int) -> Self:
        units = _FULL_GATES + _HINGES_PER_ENTRY * int(own_entries(names).sum())
        basis = choose_basis(normalisation, names, np.zeros(len(names), bool), units)
        one = len(names)
        pairs = [(units, entry) for entry in (*range(live), one)]
        pairs += [(gate, entry) for gate in range(_FULL_GATES) for entry in basis.own]
        pairs += [(gate, one) for gate in range(_FULL_GATES, units)]
        gate, entry = np.array(pairs).T
        return cls(basis, gate, entry, live)

    @property
    def is_plain_own(self) -> np.ndarray:
        """Whether each term is one of the bus's own entries, or the 1, with no gate."""
        return (self.gate == len(self.basis.gates)) & np.isin(self.input, self.basis.own)

    def gate_rows(self) -> np.ndarray:
        gates = self.basis.gates
        return np.vstack([gates, np.eye(gates.shape[1])[-1]])[self.gate]

    def values(self, inputs: np.ndarray) -> np.ndarray:
        inputs = np.column_stack([inputs, np.ones(len(inputs))])
        return np.maximum(inputs @ self.gate_rows().T, 0) * inputs[:, self.input]

    def context(self, fixed_entries: np.ndarray) -> np.ndarray:
        mean, gain, limit = self.basis.normalisation
        return Normalisation(mean[self.live :], gain[self.live :], limit).apply(fixed_entries)

    def as_gated(self, gains: np.ndarray) -> np.ndarray:
        """The gated policy with these gains: its linear path, and then each gate's slopes."""
        (units, inputs), own = self.basis.gates.shape, self.basis.own
        slopes = inputs + self.gate * len(own) + np.searchsorted(own, self.input)
        weights = np.zeros((*gains.shape[:-1], inputs + units * len(own)))
        weights[..., np.where(self.gate == units, self.input, slopes)] = gains
        return weights


class GainNetwork(NamedTuple):
    """Two hidden layers, from a context to a move of the gains. Weights are inputs × outputs."""

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    last: np.ndarray
    last_bias: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, inputs: int, units: int, outputs: int) -> Self:
        """One that moves nothing yet."""
        return cls(
            rng.normal(0, math.sqrt(1 / inputs), (inputs, units)),
            rng.normal(0, _FIRST_BIAS_SD, units),
            rng.normal(0, math.sqrt(2 / units), (units, units)),
            np.zeros(units),
            np.zeros((units, outputs)),
            np.zeros(outputs),
        )

    def moves(self, contexts: np.ndarray) -> np.ndarray:
        return _OUTPUT_SCALE * self._hidden(contexts)[1] @ self.last + self.last_bias

    def gradient(self, contexts: np.ndarray, pulls: np.ndarray) -> Self:
        """That of the sum of `moves(contexts) * pulls`."""
        one, two = self._hidden(contexts)
        at_two = _OUTPUT_SCALE * (pulls @ self.last.T) * (two > 0)
        at_one = (at_two @ self.second.T) * (one > 0)
        layers = ((contexts, at_one), (one, at_two), (_OUTPUT_SCALE * two, pulls))
        return type(self)(*(part for into, out in layers for part in (into.T @ out, out.sum(0))))

    def _hidden(self, contexts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        one = np.maximum(contexts @ self.first + self.first_bias, 0)
        return one, np.maximum(one @ self.second + self.second_bias, 0)


class AdaptivePolicy(NamedTuple):
    """The gains are `base`, plus the network's moves times `shaping`."""

    terms: Terms
    base: np.ndarray
    shaping: np.ndarray
    mover: GainNetwork

    def gains(self, contexts: np.ndarray) -> np.ndarray:
        return self.base + self.mover.moves(contexts) @ self.shaping

    def network(self) -> Network:
        """The same policy in the saved format. In each matrix here, the last column is the bias."""
        units = len(self.mover.first_bias)
        matrices = (self._first_layer(), self._second_layer(), np.append(np.ones(units + 1), 0))
        layers = tuple(
            Layer(matrix[:, :-1].astype(np.float32), matrix[:, -1].astype(np.float32))
            for matrix in map(np.atleast_2d, matrices)
        )
        return Network(_ARCHITECTURE, self.terms.basis.normalisation, layers)

    def _first_layer(self) -> np.ndarray:
        """Gives the mover's first units, and then the terms."""
        terms, mover = self.terms, self.mover
        plain = np.eye(terms.basis.gates.shape[1])
        units = np.zeros((len(mover.first_bias), len(plain)))
        units[:, terms.live :] = np.column_stack([mover.first.T, mover.first_bias])
        ones = np.tile(plain[-1], (len(units), 1))
        return np.vstack([units, terms.gate_rows(), ones, plain[terms.input]])

    def _second_layer(self) -> np.ndarray:
        """Gives what each of the mover's second units adds to the action, and then the rest."""
        mover, units = self.mover, len(self.mover.first_bias)
        gates, values = np.zeros((2, units + 1, units + len(self.base) + 1))
        gates[:-1, :units], gates[:, -1] = mover.second.T, np.append(mover.second_bias, 1)
        values[:, units:-1] = (
            np.vstack([_OUTPUT_SCALE * mover.last, mover.last_bias]) @ self.shaping
        )
        values[-1, units:-1] += self.base
        return np.vstack([gates, values])
