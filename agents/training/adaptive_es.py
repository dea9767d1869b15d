"""The evolution strategy for random corridors and routes.

It tries changes to one corridor's gains, which are few, and passes what it finds back through the
network that sets them. Changing that network's own weights would take far more days.
"""

import dataclasses
import math

import numpy as np

from agents.archive import Arrays, take, under_prefix, with_prefix
from agents.network import Network, Normalisation
from agents.training.gains import AdaptivePolicy, GainNetwork, Terms
from agents.training.settings import RANDOM, RANDOM_ROUTE
from agents.training.start import Start, fit_linear, whitening
from agents.training.task import Cost, Task
from agents.training.trials import compare_pairs
from busgym.control.batch import Batch
from busgym.evaluation.workers import Workers
from busgym.scenario import Scenario

_SCENARIOS, _PAIRS = 8, 8  # a round, and on each of them
_UNITS = 64
_MINOR_NOISE = 0.5  # on terms that are not about the bus itself
_LANE_NOISE = 1.1  # for each lane alone, on those that are
_LEAST_GAIN_SD = 0.05  # quiet corridors would else teach the busy ones to hold too little
_STEP_PER_RATE = 0.06
_REBATE, _REBATE_SHARE_OF_RUN = 0.7, 0.6
_IMITATION_STEPS = {RANDOM: 1200, RANDOM_ROUTE: 4000}  # on routes there are several rules to learn
_IMITATION_SAMPLES, _IMITATION_STEP, _IMITATION_OUTLIER = 256, 3e-3, 0.3
_MEAN_MEMORY, _SQUARE_MEMORY = 0.9, 0.995
_START_STREAM, _ROUND_STREAM = 1, 2


class AdaptiveStrategy:
    """Learns an adaptive policy, which starts as a likeness of the rule."""

    def __init__(self, task: Task, start: Start, workers: Workers) -> None:
        self._task, self._workers = task, workers
        names, contexts = task.probe.observation_names, task.probe.fixed_entries.shape[1]
        terms = Terms.choose(start.normalisation, names, len(names) - contexts)
        values = terms.values(start.inputs)
        self._per_headway = task.action_per_headway
        (base,), bias = fit_linear(values, start.actions, start.is_held)
        base[terms.live] += bias[0]
        rng = task.generator("training", _START_STREAM)
        mover = GainNetwork.draw(rng, contexts, task.settings.hidden or _UNITS, len(base))
        shaping = _shaping(terms, values[start.where_weights_matter]) * self._per_headway
        self._policy = self._imitate(
            AdaptivePolicy(terms, base, shaping, mover), start, values, rng
        )
        self._climber = _Climber(mover)

    def _imitate(
        self, policy: AdaptivePolicy, start: Start, values: np.ndarray, rng: np.random.Generator
    ) -> AdaptivePolicy:
        climber, steps = _Climber(policy.mover), _IMITATION_STEPS[self._task.settings.scenario]
        for step in range(steps):
            rows = rng.integers(len(values), size=_IMITATION_SAMPLES)
            contexts = start.inputs[rows, policy.terms.live :]
            errors = start.actions[rows] - (policy.gains(contexts) * values[rows]).sum(axis=1)
            # Where the rule did not hold, any lower action is as good as its own.
            errors = np.where(start.is_held[rows], errors, np.minimum(errors, 0))
            errors = (errors / self._per_headway).clip(-_IMITATION_OUTLIER, _IMITATION_OUTLIER)
            pulls = errors[:, None] * values[rows] @ policy.shaping.T
            size = _IMITATION_STEP * (1 - step / steps)
            policy = policy._replace(mover=climber.climb(policy.mover, contexts, pulls, size))
        return policy

    def network(self) -> Network:
        return self._policy.network()

    def advance(self, round_index: int, rate: float) -> int:
        task, policy = self._task, self._policy
        rng = task.generator("training", _ROUND_STREAM, round_index)
        cost, noise = self._cost(rate), task.settings.value_of("noise")
        groups = task.draw_days(rng, _SCENARIOS * _PAIRS, _PAIRS)
        tasks = [
            (scenario, cost, policy, noise, own_rng, keys)
            for (scenario, keys), own_rng in zip(groups, rng.spawn(len(groups)), strict=True)
        ]
        contexts, pulls, steps = zip(*self._workers.map(try_gains, tasks), strict=True)
        size = rate * _STEP_PER_RATE
        mover = self._climber.climb(policy.mover, np.vstack(contexts), np.vstack(pulls), size)
        self._policy = policy._replace(mover=mover)
        return sum(steps)

    def _cost(self, rate: float) -> Cost:
        """At first, holding is made cheap.

        Else the search would begin by shortening every hold, before it can tell the corridors
        where they pay. Where no hold is left, it finds no way back.
        """
        if self._task.options.reward != "delay":
            return self._task.cost
        spent = 1 - rate / self._task.settings.value_of("learning_rate")
        rebate = _REBATE * max(1 - spent / _REBATE_SHARE_OF_RUN, 0)
        return dataclasses.replace(self._task.cost, holding_rebate=rebate)

    def diagnostics(self) -> dict[str, float]:
        return {}

    def state(self) -> Arrays:
        terms, base, shaping, mover = self._policy
        arrays = {"base": base, "shaping": shaping, "gates": terms.basis.gates}
        arrays |= with_prefix("mover", mover._asdict()) | self._climber.state()
        return arrays | terms.basis.normalisation._asdict()

    def restore(self, arrays: Arrays) -> None:
        arrays = {name: take(arrays, name, own.shape) for name, own in self.state().items()}
        terms = self._policy.terms
        normalisation = Normalisation.from_arrays(arrays, len(arrays["mean"]))
        basis = terms.basis._replace(normalisation=normalisation, gates=arrays["gates"])
        mover = GainNetwork(**under_prefix("mover", arrays))
        self._policy = AdaptivePolicy(
            terms._replace(basis=basis), arrays["base"], arrays["shaping"], mover
        )
        self._climber.restore(arrays)


def try_gains(
    scenario: Scenario,
    cost: Cost,
    policy: AdaptivePolicy,
    noise: float,
    rng: np.random.Generator,
    keys: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each held lane's context, the way in which its gains should move, and the decisions made."""
    batch, terms = Batch(scenario, cost.options, 2 * len(keys)), policy.terms
    contexts, is_held = terms.context(batch.fixed_entries), batch.template.is_held_at.ravel()
    shared = rng.standard_normal((len(keys), 1, len(policy.base)))
    by_lane = rng.standard_normal((len(keys), len(contexts), len(policy.base)))
    moves = shared + _LANE_NOISE * terms.is_plain_own * by_lane
    weights, changes = map(terms.as_gated, (policy.gains(contexts), noise * moves @ policy.shaping))
    savings = compare_pairs(batch, cost, terms.basis, weights, changes, keys)
    votes = savings / math.sqrt(np.mean(savings**2) + _LEAST_GAIN_SD**2)
    pulls = np.einsum("p,plt->lt", votes, moves[:, is_held]) / max(is_held.sum(), 1)
    return contexts[is_held], pulls, batch.size * batch.decisions_per_day


def _shaping(terms: Terms, values: np.ndarray) -> np.ndarray:
    """Turns white noise into gains that move the output by about one."""
    shaping = np.where(terms.is_plain_own, 1, _MINOR_NOISE)[:, None] * whitening(values)
    return shaping / math.sqrt(np.mean(np.sum((values @ shaping.T) ** 2, axis=1)))


class _Climber:
    """Adam, with one scale for each array, so that weights which matter little move little."""

    def __init__(self, like: GainNetwork) -> None:
        self._means = GainNetwork(*map(np.zeros_like, like))
        self._squares, self._steps = np.zeros(len(like)), 0

    def climb(
        self, mover: GainNetwork, contexts: np.ndarray, pulls: np.ndarray, size: float
    ) -> GainNetwork:
        gradient = mover.gradient(contexts, pulls)
        self._steps += 1
        for mean, part in zip(self._means, gradient, strict=True):
            mean += (1 - _MEAN_MEMORY) * (part - mean)
        squares = np.array([np.mean(part**2) for part in gradient])
        self._squares += (1 - _SQUARE_MEMORY) * (squares - self._squares)
        # The means start at 0 and are left so, which makes the first steps gentle.
        scales = np.sqrt(self._squares / (1 - _SQUARE_MEMORY**self._steps)) + np.finfo(float).tiny
        parts = zip(mover, self._means, scales, strict=True)
        return GainNetwork(*(part + size * mean / scale for part, mean, scale in parts))

    def state(self) -> Arrays:
        arrays = {"squares": self._squares, "steps": np.array(self._steps)}
        return arrays | with_prefix("means", self._means._asdict())

    def restore(self, arrays: Arrays) -> None:
        means = under_prefix("means", arrays)
        self._means = GainNetwork(**{name: own.astype(float) for name, own in means.items()})
        self._squares = np.abs(arrays["squares"]).astype(float)
        self._steps = max(int(arrays["steps"]), 0)
