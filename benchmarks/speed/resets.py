"""What it costs to draw a new corridor or route."""

from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from benchmarks.speed.rows import Row, Target, ratio_reading
from benchmarks.speed.timing import Workload, compare

IDS = ("busgym/RandomCorridor-v1", "busgym/RandomRoute-v0")
_DAYS, _ROUNDS = 32, 7


def resets(env_id: str) -> Workload:
    """Each draws a corridor, checks it, lays it out and runs its warm-up."""
    env = gym.make(env_id)

    def reset() -> float:
        for seed in range(_DAYS):
            env.reset(seed=seed)
        return _DAYS

    return reset


def played_days(env_id: str) -> Workload:
    """The steps of those same days, under a policy that takes no time."""
    action, rounds = np.zeros(1, np.float32), []
    for _ in range(_ROUNDS + 1):
        rounds.append([gym.make(env_id) for _ in range(_DAYS)])
        for seed, env in enumerate(rounds[-1]):
            env.reset(seed=seed)
    waiting = iter(rounds)

    def play() -> float:
        for env in next(waiting):
            while not env.step(action)[2]:
                pass
        return _DAYS

    return play


def reset_rows() -> Iterator[Row]:
    for env_id in IDS:
        times = compare(resets(env_id), played_days(env_id), _ROUNDS)
        name = env_id.removeprefix("busgym/")
        yield Target(f"Reset / its day's steps, {name}", 1, *times)
        yield ratio_reading(f"A reset of `{name}`", "All the steps of its day", times[0])
