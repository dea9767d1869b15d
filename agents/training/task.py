"""What a run is to learn: its corridors, and the cost of a day on one."""

import dataclasses
import math
from typing import Literal

import numpy as np

from agents.training.settings import Settings
from busgym.control.batch import Batch, draw_keys
from busgym.control.options import EnvOptions
from busgym.control.rewards import MINUTE_S
from busgym.engine.measures import Measures
from busgym.envs.opening import open_batch
from busgym.evaluation.seeds import seed_for
from busgym.scenario import Scenario, load_scenario, random_corridor

Days = tuple[Scenario, np.ndarray]
"""A corridor, and the keys of some days on it."""

_LEAST_COST_S = 1.0


@dataclasses.dataclass(frozen=True)
class Cost:
    """The environment's penalty for a whole day, in seconds, from that day's measures."""

    options: EnvOptions

    def __call__(self, days: Measures) -> np.ndarray:
        name = "patron_time_s" if self.options.reward == "patron_time" else "cumulative_delay_s"
        irregularity = np.nan_to_num(days["headway_cv"]) ** 2
        return np.nan_to_num(days[name]) + MINUTE_S * self.options.regularity_weight * irregularity


def cost_ratio(cost_s: np.ndarray, other_s: np.ndarray) -> np.ndarray:
    """Puts quiet and saturated corridors on one scale, even one that has no delay at all."""
    return np.maximum(cost_s, _LEAST_COST_S) / np.maximum(other_s, _LEAST_COST_S)


class Task:
    """One corridor, or an endless supply of random ones.

    Attributes:
        example: The one corridor, or any of the random ones.
        probe: A batch on `example`, which tells the observation's names and a day's size.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.options = settings, settings.env_options
        self.cost = Cost(self.options)
        source = random_corridor(0) if settings.is_random else settings.scenario
        self.example = load_scenario(source, settings.overrides)
        self.probe: Batch = open_batch(self.example, None, None, self.options.model_dump())

    def generator(
        self, purpose: Literal["selection", "training"], *path: int
    ) -> np.random.Generator:
        """A stream that no other purpose, path or run shares."""
        seed = seed_for(purpose, self.settings.seed)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))

    def draw_days(self, rng: np.random.Generator, days: int, per_corridor: int) -> list[Days]:
        """New days. If corridors are random, each serves for about `per_corridor` of them."""
        keys = draw_keys(rng, days)
        if not self.settings.is_random:
            return [(self.example, keys)]
        return [
            (load_scenario(random_corridor(rng), self.settings.overrides), own)
            for own in np.array_split(keys, math.ceil(days / per_corridor))
        ]
