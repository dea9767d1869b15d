"""An evolution strategy on antithetic pairs that play the same day. It needs no PyTorch."""

import math

import numpy as np

from agents.archive import Arrays, take
from agents.network import Network, Normalisation
from agents.training.gated import Basis, Weights, choose_basis
from agents.training.start import Start, fit_linear, whitening
from agents.training.task import Task
from agents.training.trials import play_pairs
from busgym.evaluation.workers import Workers

_PAIRS, _PAIRS_PER_CORRIDOR = 64, 8
_MOST_DECISIONS = 500_000  # per generation, so that a huge corridor still takes many steps
_LEAST_PAIRS = 4
_OUTLIER_SD, _LEAST_GAIN_SD = 2.5, 0.05
_GATES_LIKE_LINEAR = 50  # this many gates get as much of the noise as the linear path
_ROUND_STREAM = 2


class EvolutionStrategy:
    """Learns the weights of a gated policy, which starts as a likeness of the rule.

    Noise is shaped so that each direction changes the holds about equally.
    """

    def __init__(self, task: Task, start: Start, workers: Workers) -> None:
        self._task, self._workers = task, workers
        names, units = task.probe.observation_names, task.settings.value_of("hidden")
        self._basis = basis = choose_basis(start.normalisation, names, start.is_context, units)
        self._weights = _likeness(start, basis)
        rows = start.inputs[start.where_weights_matter]
        inputs = np.column_stack([rows, np.ones(len(rows))])
        gates = np.maximum(inputs @ basis.gates.T, 0)
        self._shapes = {
            "shaping": whitening(inputs),
            "own_shaping": whitening(inputs[:, basis.own]),
            "gate_shaping": whitening(2 * (gates - gates.mean(axis=0))) * 2,
            "gate_means": gates.mean(axis=0),
        }
        days = _MOST_DECISIONS // task.probe.decisions_per_day
        self._pairs = min(max(days // 2, _LEAST_PAIRS), _PAIRS)

    def network(self) -> Network:
        return self._basis.network(self._weights)

    def advance(self, round_index: int, rate: float) -> int:
        rng = self._task.generator("training", _ROUND_STREAM, round_index)
        noise = self._draw_noise(rng)
        gains, steps = self._try_pairs(rng, noise)
        votes = _votes(gains) * rate / math.sqrt(self._pairs)
        moves = (np.einsum("p,p...->...", votes, part) for part in noise)
        self._weights = Weights(*map(np.add, self._weights, moves))
        return steps

    def _draw_noise(self, rng: np.random.Generator) -> Weights:
        """Changes of the weights, each of which moves a release by about one headway."""
        shapes = self._shapes
        linear, slopes = (rng.standard_normal((self._pairs, *part.shape)) for part in self._weights)
        share = len(self._basis.gates) / (len(self._basis.gates) + _GATES_LIKE_LINEAR)
        linear = linear @ shapes["shaping"] * math.sqrt(1 - share)
        slopes = shapes["gate_shaping"] @ slopes @ shapes["own_shaping"] * math.sqrt(share)
        linear[:, self._basis.own] -= shapes["gate_means"] @ slopes  # leave it the mean effect
        per_headway = self._task.action_per_headway
        return Weights(linear * per_headway, slopes * per_headway)

    def _try_pairs(self, rng: np.random.Generator, noise: Weights) -> tuple[list[np.ndarray], int]:
        """By corridor, how far adding each noise beats subtracting it; and the decisions made."""
        size, tasks, first = self._task.settings.value_of("noise"), [], 0
        groups = self._task.draw_days(rng, self._pairs, _PAIRS_PER_CORRIDOR)
        for scenario, keys in groups:
            parts = min(len(keys), math.ceil(self._workers.jobs / len(groups)))
            for own in np.array_split(keys, parts):
                pairs = slice(first, first := first + len(own))
                changes = Weights(*(size * part[pairs] for part in noise))
                tasks.append((scenario, self._task.cost, self._basis, self._weights, changes, own))
        gains, steps = zip(*self._workers.map(play_pairs, tasks), strict=True)
        ends = np.cumsum([len(keys) for _, keys in groups])
        return np.split(np.concatenate(gains), ends[:-1]), sum(steps)

    def diagnostics(self) -> dict[str, float]:
        return {}

    def state(self) -> Arrays:
        rows = np.vstack([self._weights.linear, self._basis.gates])
        arrays = {"rows": rows, "slopes": self._weights.slopes}
        return arrays | self._shapes | self._basis.normalisation._asdict()

    def restore(self, arrays: Arrays) -> None:
        units, inputs = self._basis.gates.shape
        if "mix" in arrays:  # format 1 had plain hinges, which are gates with a bias alone
            slopes = np.zeros_like(self._weights.slopes)
            slopes[:, -1] = take(arrays, "mix", (units,))
            arrays = self._shapes | arrays | {"slopes": slopes}
        rows = take(arrays, "rows", (1 + units, inputs))
        self._weights = Weights(rows[0], take(arrays, "slopes", self._weights.slopes.shape))
        self._shapes = {name: take(arrays, name, own.shape) for name, own in self._shapes.items()}
        normalisation = Normalisation.from_arrays(arrays, inputs - 1)
        self._basis = self._basis._replace(normalisation=normalisation, gates=rows[1:])


def _likeness(start: Start, basis: Basis) -> Weights:
    """Fit the starting rule's actions, with each gate as a plain hinge."""
    entries = start.inputs.shape[1]
    hinges = np.maximum(start.inputs @ basis.gates[:, :-1].T + basis.gates[:, -1], 0)
    (fitted,), bias = fit_linear(np.hstack([start.inputs, hinges]), start.actions, start.is_held)
    slopes = np.zeros((len(basis.gates), len(basis.own)))
    slopes[:, -1] = fitted[entries:]
    return Weights(np.append(fitted[:entries], bias), slopes)


def _votes(gains: list[np.ndarray]) -> np.ndarray:
    """Neither one gridlocked day nor one noisy corridor may outvote all the rest.

    Quiet corridors are not scaled up, or they would teach the busy ones to hold too little.
    """
    least = max(_root_mean_square(np.concatenate(gains)), _LEAST_GAIN_SD)
    votes = [own / max(_root_mean_square(own), least) for own in gains]
    return np.concatenate(votes).clip(-_OUTLIER_SD, _OUTLIER_SD)


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))
