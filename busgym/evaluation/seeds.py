"""Which days a seed stands for. Test, selection, training and benchmark days never overlap."""

from typing import Literal

import numpy as np

from busgym.control.batch import draw_keys
from busgym.errors import check_count

Purpose = Literal["test", "selection", "training"]
MAX_SEED = 2**63 - 1
MAX_EPISODES = 1_000_000
_RANGES = {"test": 0, "selection": 1, "training": 2}


def seed_for(purpose: Purpose, seed: int) -> int:
    """The seed itself for tests. Else one that no user's seed reaches, even as `seed + i`."""
    seed = check_count("seed", seed, 0, MAX_SEED)
    return seed if purpose == "test" else (_RANGES[purpose] << 100) + (seed << 32)


def day_keys(seed: int, episodes: int, purpose: Purpose = "test") -> np.ndarray:
    """Keys of a seed's first days. The test days are those that follow `env.reset(seed=seed)`."""
    episodes = check_count("episodes", episodes, 1, MAX_EPISODES)
    return draw_keys(np.random.default_rng(seed_for(purpose, seed)), episodes)


def env_seed(key: np.uint64) -> int:
    """A seed for `env.reset` that follows from a key, and fits a signed integer as Minari needs."""
    return int(key) >> 1


def benchmark_generator(label: str) -> np.random.Generator:
    """Draws that no seed reaches: every seed, however long, starts a PCG64 and never a Philox."""
    return np.random.Generator(np.random.Philox(list(label.encode())))
