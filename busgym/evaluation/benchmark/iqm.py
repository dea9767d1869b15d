"""The interquartile mean of scores, with a stratified bootstrap interval (Agarwal et al., 2021)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_RESAMPLES = 2000


class Costs(NamedTuple):
    """One task's costs on the same days: a row for each agent, and the rule's."""

    agents_s: np.ndarray
    rule_s: np.ndarray

    def scores(self, day_weights: np.ndarray | None = None) -> np.ndarray:
        """The share of the rule's cost that each agent saves, for each row of weights."""
        weights = np.ones(len(self.rule_s)) if day_weights is None else day_weights
        return (weights @ (self.rule_s - self.agents_s).T) / (weights @ self.rule_s)[..., None]


class Interval(NamedTuple):
    """A figure and its 95% interval."""

    mean: float
    low: float
    high: float


def bootstrap(tasks: Sequence[Costs]) -> tuple[list[Interval], Interval]:
    """Each task's mean score, and the interquartile mean over all pairs of task and agent.

    Days are drawn again within each task, and stay paired with the rule's. Agents are drawn once
    for all tasks, since a good agent tends to be good at each.
    """
    rng, agents = np.random.default_rng(0), len(tasks[0].agents_s)
    scores = np.stack([task.scores() for task in tasks])
    drawn = np.stack([task.scores(_draw_days(rng, len(task.rule_s))) for task in tasks], axis=1)
    drawn = np.take_along_axis(drawn, rng.integers(agents, size=(_RESAMPLES, 1, agents)), axis=2)
    by_task = list(map(_interval, scores.mean(axis=1), drawn.mean(axis=2).T))
    return by_task, _interval(_iqm(scores.ravel()), _iqm(drawn.reshape(_RESAMPLES, -1)))


def _draw_days(rng: np.random.Generator, days: int) -> np.ndarray:
    """How often each day comes up in each resample."""
    return rng.multinomial(days, np.full(days, 1 / days), _RESAMPLES)


def _iqm(scores: np.ndarray) -> np.ndarray:
    from scipy.stats import trim_mean  # slow to import

    return trim_mean(scores, 0.25, axis=-1)


def _interval(mean: np.ndarray, resampled: np.ndarray) -> Interval:
    return Interval(float(mean), *np.quantile(resampled, (0.025, 0.975)).tolist())
