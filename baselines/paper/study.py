"""Playing each distinct run once, on the same days, and resampling those days for intervals.

A figure is carried as *draws*: an array whose first row is the figure from the days as they
were played, and whose other rows are the same figure from bootstrap resamples of the days.
Every run is resampled alike, so any arithmetic on draws, such as a difference, a ratio or the
best of several rules, keeps the days paired and has an interval.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from busgym.engine.measures import Measures
from busgym.errors import check_count
from busgym.evaluation.rollout import evaluate_cases
from busgym.evaluation.seeds import day_keys, seed_for
from busgym.evaluation.workers import Workers
from busgym.policies.lookup import make_policy
from busgym.scenario import Scenario, load_scenario

Draws = np.ndarray
RESAMPLES = 1000
_LEAST_DAYS = 10  # resamples of fewer would understate the intervals badly
_MOST_DAYS = 20_000  # every day of every run is kept in memory


class Run(NamedTuple):
    """A corridor under a policy."""

    scenario: Scenario
    policy: str


class Interval(NamedTuple):
    """A figure and its 95% interval: numbers, or arrays with one entry for each point."""

    mean: Any
    low: Any
    high: Any


def interval(draws: Draws) -> Interval:
    # Without interpolation, stops stay whole numbers and "never" stays infinite.
    low, high = np.quantile(draws[1:], [0.025, 0.975], axis=0, method="nearest")
    return Interval(draws[0], low, high)


class Study:
    """The days of every run.

    Attributes:
        days: Each run's measures, with a row per day.
        episodes: How many days.
        seed: The seed of the days.
        agents: The policies that join the paper's in the comparison.
    """

    def __init__(self, days: Mapping[Run, Measures], seed: int, agents: Sequence[str] = ()) -> None:
        self.days, self.seed, self.agents = days, seed, tuple(agents)
        self.episodes = count = len(next(iter(days.values()))["cumulative_delay_s"])
        generator = np.random.default_rng(seed_for("selection", seed))
        repeats = generator.multinomial(count, np.full(count, 1 / count), RESAMPLES)
        self._weights = np.vstack([np.ones(count), repeats]) / count

    def mean(self, run: Run, measure: str = "cumulative_delay_s") -> Draws:
        """A measure's mean over the days. Per-stop and per-line measures have a column each."""
        return self._weights @ self.days[run][measure]

    def saving(self, run: Run, measure: str = "cumulative_delay_s") -> Draws:
        """How much lower a measure is than on the same corridor without holding."""
        return self.lead(run, unheld(run), measure)

    def lead(self, run: Run, rival: Run, measure: str = "cumulative_delay_s") -> Draws:
        """How much lower a measure is than in the rival run."""
        return self.mean(rival, measure) - self.mean(run, measure)

    def saving_percent(self, run: Run) -> Draws:
        """The share of the cumulative delay without holding that the policy saves."""
        return 100 * self.saving(run) / self.mean(unheld(run))

    def delay_so_far_s(self, run: Run) -> Draws:
        """The paper's W: the hold in column 0, and the delay up to stop s in column s."""
        parts_s = [self.mean(run, "holding_s"), self.mean(run, "stop_delay_s")]
        return np.column_stack(parts_s).cumsum(axis=1)

    def saving_so_far_s(self, run: Run) -> Draws:
        """What the policy has saved of `delay_so_far_s`."""
        return self.delay_so_far_s(unheld(run)) - self.delay_so_far_s(run)

    def break_even_stop(self, run: Run) -> Draws:
        """The first stop from which the policy is ahead for good; infinite if there is none."""
        is_ahead = self.saving_so_far_s(run) > 0
        stops_ahead = np.logical_and.accumulate(is_ahead[:, ::-1], axis=1).sum(axis=1)
        return np.where(stops_ahead > 0, is_ahead.shape[1] - stops_ahead, np.inf)


def play_study(
    runs: Iterable[Run],
    episodes: int,
    seed: int,
    workers: Workers,
    agents: Sequence[str] = (),
    progress: bool = False,
) -> Study:
    """Play each distinct run, and its corridor without holding, on the days of `evaluate`."""
    keys = day_keys(seed, check_count("episodes", episodes, _LEAST_DAYS, _MOST_DAYS))
    distinct = list(dict.fromkeys(each for run in runs for each in (unheld(run), run)))
    cases = [(run.scenario, make_policy(run.policy)) for run in distinct]
    days = evaluate_cases(cases, keys, workers, progress)
    return Study(dict(zip(distinct, days, strict=True)), seed, agents)


def unheld(run: Run) -> Run:
    return Run(run.scenario, "none")


@functools.cache
def guangzhou(**overrides: Any) -> Scenario:
    return load_scenario("guangzhou", overrides)


def headway_run(scenario: Scenario, eta: float = 0.9, by: str = "line") -> Run:
    """The paper's rule, always spelt alike so that experiments share their runs."""
    return Run(scenario, f"headway:eta={eta:g}" + ("" if by == "line" else f",by={by}"))


def trend(draws: Draws) -> Draws:
    """The least-squares slope over the columns, which are stops."""
    offsets = np.arange(draws.shape[1]) - (draws.shape[1] - 1) / 2
    return draws @ offsets / (offsets @ offsets)


def least_rise(draws: Draws) -> Draws:
    """The smallest step from one column to the next: above 0 if they rise all the way."""
    return np.diff(draws, axis=1).min(axis=1)


def columns(draws: Iterable[Draws]) -> Draws:
    """Several figures side by side, as the points of a curve."""
    return np.column_stack(list(draws))
