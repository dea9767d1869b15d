"""An evolution strategy on antithetic pairs that play the same day. It needs no PyTorch."""

import math

import numpy as np

from agents.archive import Arrays, take
from agents.network import Architecture, Layer, Network, Normalisation
from agents.training.start import Start
from agents.training.task import Cost, Task, cost_ratio
from busgym.control.batch import Batch
from busgym.control.kernel import RUNAWAY
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import drive
from busgym.scenario import Scenario

_PAIRS, _PAIRS_PER_CORRIDOR = 64, 8
_MOST_DECISIONS = 500_000  # per generation, so that a huge corridor still takes many steps
_LEAST_PAIRS = 4
_OUTLIER_SD, _LEAST_GAIN_SD = 2.5, 0.05
_WHITENING_FLOOR = 0.3
_NO_VARIANCE = 1e-3
_UNIT_REACH, _OUTPUT_REACH, _BIAS_REACH = 1.5, 0.7, 2.0
_ROUND_STREAM = 2
_ARCHITECTURE = Architecture(layers=2, activation="relu", output="clip", has_skip=True)


class EvolutionStrategy:
    """Learns a linear path, started from the rule, beside one small layer of hinges.

    `rows` holds the linear path and then each hidden unit, with its bias last. `mix` weighs the
    units. Noise is shaped so that each direction changes the actions about equally.
    """

    def __init__(self, task: Task, start: Start, workers: Workers) -> None:
        self._task, self._workers, self._normalisation = task, workers, start.normalisation
        units = task.settings.value_of("hidden")
        # An action of 1 should mean about one headway, whatever the range.
        per_headway = 1 / task.options.slot_range if task.options.action == "slot" else 0.5
        self._row_reach = np.array([per_headway, *[_UNIT_REACH] * units])[:, None]
        self._mix_reach = per_headway * _OUTPUT_REACH / math.sqrt(units)
        self._shaping = _shaping(start.inputs)
        self._rows = np.vstack([np.append(*start.linear), _hinges(start, units)])
        self._mix = np.zeros(units)
        days = _MOST_DECISIONS // task.probe.decisions_per_day
        self._pairs = min(max(days // 2, _LEAST_PAIRS), _PAIRS)

    def network(self) -> Network:
        return self._network(self._rows, self._mix)

    def advance(self, round_index: int, rate: float) -> int:
        rng = self._task.generator("training", _ROUND_STREAM, round_index)
        row_noise = rng.standard_normal((self._pairs, *self._rows.shape)) @ self._shaping
        row_noise *= self._row_reach
        mix_noise = rng.standard_normal((self._pairs, len(self._mix))) * self._mix_reach
        gains, steps = self._try_pairs(rng, row_noise, mix_noise)
        votes = np.concatenate(list(map(_votes, gains))) * rate / math.sqrt(self._pairs)
        self._rows = self._rows + np.einsum("p,pui->ui", votes, row_noise)
        self._mix = self._mix + np.einsum("p,pu->u", votes, mix_noise)
        return steps

    def _try_pairs(
        self, rng: np.random.Generator, row_noise: np.ndarray, mix_noise: np.ndarray
    ) -> tuple[list[np.ndarray], int]:
        """By corridor, how far adding each noise beats subtracting it; and the decisions made."""
        noise, tasks, first = self._task.settings.value_of("noise"), [], 0
        groups = self._task.draw_days(rng, self._pairs, _PAIRS_PER_CORRIDOR)
        for scenario, keys in groups:
            parts = min(len(keys), math.ceil(self._workers.jobs / len(groups)))
            for own in np.array_split(keys, parts):
                pairs = slice(first, first := first + len(own))
                population = self._network(
                    self._rows + noise * np.concatenate([row_noise[pairs], -row_noise[pairs]]),
                    self._mix + noise * np.concatenate([mix_noise[pairs], -mix_noise[pairs]]),
                )
                tasks.append((scenario, self._task.cost, population, own))
        gains, steps = zip(*self._workers.map(play_pairs, tasks), strict=True)
        ends = np.cumsum([len(keys) for _, keys in groups])
        return np.split(np.concatenate(gains), ends[:-1]), sum(steps)

    def _network(self, rows: np.ndarray, mix: np.ndarray) -> Network:
        """One network, or one for each entry of a leading axis."""
        parts = (rows[..., 1:, :-1], rows[..., 1:, -1], mix[..., None, :], rows[..., :1, -1])
        *dense, skip = (np.array(part, np.float32) for part in (*parts, rows[..., :1, :-1]))
        layers = (Layer(*dense[:2]), Layer(*dense[2:]))
        return Network(_ARCHITECTURE, self._normalisation, layers, skip)

    def diagnostics(self) -> dict[str, float]:
        return {}

    def state(self) -> Arrays:
        arrays = {"rows": self._rows, "mix": self._mix, "shaping": self._shaping}
        return arrays | self._normalisation._asdict()

    def restore(self, arrays: Arrays) -> None:
        self._rows = take(arrays, "rows", self._rows.shape)
        self._mix = take(arrays, "mix", self._mix.shape)
        self._shaping = take(arrays, "shaping", self._shaping.shape)
        self._normalisation = Normalisation.from_arrays(arrays, len(self._normalisation.mean))


def play_pairs(
    scenario: Scenario, cost: Cost, population: Network, keys: np.ndarray
) -> tuple[np.ndarray, int]:
    """Play each day twice: under a network of the first half, and under its opposite number.

    Returns the logarithms of the second's cost over the first's, and the decisions made.
    """
    batch = Batch(scenario, cost.options, 2 * len(keys))
    steps = batch.size * batch.decisions_per_day
    try:
        drive(batch, np.tile(keys, 2), lambda: population.outputs(batch.observations)[:, 0])
    except ValueError:
        if RUNAWAY not in batch.status:
            raise
        return np.zeros(len(keys)), steps  # a rare day that never clears must not end a long run
    first_s, second_s = np.split(cost(batch.measures()), 2)
    return np.log(cost_ratio(second_s, first_s)), steps


def _hinges(start: Start, units: int) -> np.ndarray:
    """Each unit begins on one entry, the bus's own first. Random units would learn nothing."""
    entries = len(start.normalisation.gain)
    laps, chosen = np.divmod(np.arange(units), entries)
    return np.column_stack([np.eye(entries)[chosen], -0.5 * laps])


def _votes(gains: np.ndarray) -> np.ndarray:
    """Neither one gridlocked day nor one noisy corridor may outvote all the rest."""
    scale = max(math.sqrt(np.mean(gains**2)), _LEAST_GAIN_SD)
    return (gains / scale).clip(-_OUTLIER_SD, _OUTLIER_SD)


def _shaping(inputs: np.ndarray) -> np.ndarray:
    """Turns white noise into weights and a bias whose output has a variance of about one."""
    inputs = inputs.astype(float)
    variances, axes = np.linalg.eigh(inputs.T @ inputs / len(inputs))
    is_live = variances > _NO_VARIANCE
    shaping = np.zeros((len(axes) + 1, len(axes) + 1))
    shaping[:-1, :-1] = (axes * is_live / np.sqrt(variances + _WHITENING_FLOOR)) @ axes.T
    shaping[-1, -1] = _BIAS_REACH
    return shaping / math.sqrt(is_live.sum() + 1)
