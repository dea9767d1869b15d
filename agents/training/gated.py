"""The policy that the evolution strategy learns: a linear path, and gates that bend it.

A gate is a fixed hinge on the inputs. In proportion as it opens, it adds a linear function of a
few entries about the bus itself. So a line or a control point can have gains of its own, while
the action stays linear in everything that is learned.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.network import Architecture, Layer, Network, Normalisation

_OWN_ENTRIES = frozenset({
    "lateness", "since_release", "gap_at_slot", "leader_lateness", "follower_in_1",
    "since_partner_release", "partner_in", "next_stop_buses", "gap_ahead_1", "gap_ahead_2",
    "gap_behind_1", "gap_behind_2", "gap_behind_3", "to_midpoint", "load", "trips_left",
    "leader_drift",
})  # fmt: skip
_SIDES_AND_THRESHOLDS_SD = ((1, 0.0), (-1, 0.5), (1, 0.8), (-1, -0.5), (1, 1.5), (-1, 1.2))
_ARCHITECTURE = Architecture(layers=2, activation="gated", output="clip", has_skip=True)


class Weights(NamedTuple):
    """What is learned. Each has its bias last, and may have a leading axis of changes.

    Attributes:
        linear: One for each input.
        slopes: For each gate, one for each of the bus's own inputs.
    """

    linear: np.ndarray
    slopes: np.ndarray


class Basis(NamedTuple):
    """What stays fixed. The inputs are the normalised entries, and then a 1.

    Attributes:
        gates: For each gate, a weight on each input.
        own: Which inputs the gates multiply.
    """

    normalisation: Normalisation
    gates: np.ndarray
    own: np.ndarray

    def network(self, weights: Weights) -> Network:
        values = np.zeros_like(self.gates)
        values[:, self.own] = weights.slopes
        hidden = np.vstack([self.gates, values]).astype(np.float32)
        linear = weights.linear.astype(np.float32)
        layers = (
            Layer(hidden[:, :-1].copy(), hidden[:, -1].copy()),
            Layer(np.ones((1, len(values)), np.float32), linear[-1:]),
        )
        return Network(_ARCHITECTURE, self.normalisation, layers, linear[None, :-1])


def own_entries(names: Sequence[str]) -> np.ndarray:
    """Whether each entry is about the bus itself."""
    return np.isin(names, list(_OWN_ENTRIES))


def choose_basis(
    normalisation: Normalisation, names: Sequence[str], is_context: np.ndarray, units: int
) -> Basis:
    """Most gates hinge on one entry: in turn those that tell where the bus is, then its own."""
    is_own = own_entries(names)
    varies = normalisation.gain > 0
    entries = [*np.flatnonzero(is_context & varies), *np.flatnonzero(is_own & ~is_context & varies)]
    plain = np.eye(len(names) + 1)
    hinges = (
        side * plain[entry] - threshold * plain[-1]
        for (side, threshold), entry in itertools.product(_SIDES_AND_THRESHOLDS_SD, entries)
    )
    gates = itertools.chain(_turn_gates(normalisation, names), itertools.cycle(hinges))
    rows = np.zeros((units, len(plain)))
    for row, gate in zip(rows, gates, strict=False):
        row[:] = gate
    return Basis(normalisation, rows, np.append(np.flatnonzero(is_own), len(names)))


def _turn_gates(normalisation: Normalisation, names: Sequence[str]) -> Iterator[np.ndarray]:
    """As in `blend`: whether a partner line's next bus is due before the slot, or a headway on."""
    is_used = np.isin(names, ("lateness", "partner_in")) & (normalisation.gain > 0)
    if is_used.sum() == 2:
        weights = is_used / np.where(is_used, normalisation.gain, 1)
        for headways in (0, 1):
            yield np.append(weights, normalisation.mean @ is_used - headways)
