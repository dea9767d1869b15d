"""Playing each distinct case once, on the same days, and resampling those days for intervals.

A quantity is carried as *draws*: an array whose first row is its value from the days as they
were played, and whose other rows are its values from bootstrap resamples of the days.
Every case is resampled alike, so any arithmetic on draws, such as a difference, a ratio or the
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
_MOST_DAYS = 20_000  # every day of every case is kept in memory


class Case(NamedTuple):
    """A corridor under a policy."""

    scenario: Scenario
    policy: str

    @property
    def unheld(self) -> "Case":
        return Case(self.scenario, "none")


class BootstrapEstimate(NamedTuple):
    """A quantity and its 95% percentile interval: numbers, or arrays with a value a point."""

    mean: Any
    low: Any
    high: Any


def summarise(draws: Draws) -> BootstrapEstimate:
    # Without interpolation, stops stay whole numbers and "never" stays infinite.
    low, high = np.quantile(draws[1:], [0.025, 0.975], axis=0, method="nearest")
    return BootstrapEstimate(draws[0], low, high)


class Study:
    """The days of every case.

    Attributes:
        days: Each case's measures, with a row per day.
        episodes: How many days.
        seed: The seed of the days.
        agents: The policies that join the paper's in the comparison.
    """

    def __init__(
        self, days: Mapping[Case, Measures], seed: int, agents: Sequence[str] = ()
    ) -> None:
        self.days, self.seed, self.agents = days, seed, tuple(agents)
        self.episodes = count = len(next(iter(days.values()))["cumulative_delay_s"])
        generator = np.random.default_rng(seed_for("selection", seed))
        repeats = generator.multinomial(count, np.full(count, 1 / count), RESAMPLES)
        self._weights = np.vstack([np.ones(count), repeats]) / count

    def mean(self, case: Case, measure: str = "cumulative_delay_s") -> Draws:
        """A measure's mean over the days. Per-stop and per-line measures have a column each."""
        return self._weights @ self.days[case][measure]

    def estimate(self, case: Case, measure: str = "cumulative_delay_s") -> BootstrapEstimate:
        return summarise(self.mean(case, measure))

    def saving(self, case: Case, measure: str = "cumulative_delay_s") -> Draws:
        """How much lower a measure is than on the same corridor without holding."""
        return self.lead(case, case.unheld, measure)

    def lead(self, case: Case, rival: Case, measure: str = "cumulative_delay_s") -> Draws:
        """How much lower a measure is than in the rival case."""
        return self.mean(rival, measure) - self.mean(case, measure)

    def saving_percent(self, case: Case) -> Draws:
        """The share of the cumulative delay without holding that the policy saves."""
        return 100 * self.saving(case) / self.mean(case.unheld)

    def delay_so_far_s(self, case: Case) -> Draws:
        """The paper's W: the hold in column 0, and the delay up to stop s in column s."""
        parts_s = [self.mean(case, "holding_s"), self.mean(case, "stop_delay_s")]
        return np.column_stack(parts_s).cumsum(axis=1)

    def saving_so_far_s(self, case: Case) -> Draws:
        """What the policy has saved of `delay_so_far_s`."""
        return self.delay_so_far_s(case.unheld) - self.delay_so_far_s(case)

    def break_even_stop(self, case: Case) -> Draws:
        """The first stop from which the policy is ahead for good; infinite if there is none."""
        is_ahead = self.saving_so_far_s(case) > 0
        stops_ahead = np.logical_and.accumulate(is_ahead[:, ::-1], axis=1).sum(axis=1)
        return np.where(stops_ahead > 0, is_ahead.shape[1] - stops_ahead, np.inf)


def play_study(
    cases: Iterable[Case],
    episodes: int,
    seed: int,
    workers: Workers,
    agents: Sequence[str] = (),
    progress: bool = False,
) -> Study:
    """Play each distinct case, and its corridor without holding, on the days of `evaluate`."""
    keys = day_keys(seed, check_count("episodes", episodes, _LEAST_DAYS, _MOST_DAYS))
    distinct = list(dict.fromkeys(each for case in cases for each in (case.unheld, case)))
    made = [(case.scenario, make_policy(case.policy)) for case in distinct]
    days = evaluate_cases(made, keys, workers, progress)
    return Study(dict(zip(distinct, days, strict=True)), seed, agents)


@functools.cache
def guangzhou(**overrides: Any) -> Scenario:
    return load_scenario("guangzhou", overrides)


def headway_case(scenario: Scenario, eta: float = 0.9, by: str = "line") -> Case:
    """The paper's rule, always spelt alike so that experiments share their cases."""
    return Case(scenario, f"headway:eta={eta:g}" + ("" if by == "line" else f",by={by}"))


def guangzhou_case(**overrides: Any) -> Case:
    """The paper's rule on the paper's corridor, with these scenario keys changed."""
    return headway_case(guangzhou(**overrides))


def trend(draws: Draws) -> Draws:
    """The least-squares slope over the columns, which are stops."""
    offsets = np.arange(draws.shape[1]) - (draws.shape[1] - 1) / 2
    return draws @ offsets / (offsets @ offsets)


def least_rise(draws: Draws) -> Draws:
    """The smallest step from one column to the next: above 0 if they rise all the way."""
    return np.diff(draws, axis=1).min(axis=1)


def columns(draws: Iterable[Draws]) -> Draws:
    """Several quantities side by side, as the points of a curve."""
    return np.column_stack(list(draws))
