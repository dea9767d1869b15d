"""Many environments on one batch: what the Gymnasium and Stable-Baselines3 adapters share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding

from busgym.envs import actions
from busgym.envs.batch import Batch, draw_keys
from busgym.envs.kernel import DECIDING


class Fleet:
    """Gives each day of a batch its own generator, as a single environment has."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.generators: list[Any] = [None] * batch.size
        self.seeds: list[int | None] = [None] * batch.size
        self._has_started = False

    def reset(self, envs: np.ndarray, seeds: Sequence[int | None] | None = None) -> None:
        """Start new days in these envs. `seeds` has an entry for every env of the batch."""
        if not self._has_started and len(envs) < self.batch.size:
            raise ResetNeeded("reset every env before resetting some")
        for env in envs:
            seed = None if seeds is None else seeds[env]
            if seed is not None or self.generators[env] is None:
                self.generators[env], self.seeds[env] = seeding.np_random(seed)
        self.batch.start(envs, self._keys(envs))
        self._has_started = True

    def step(self, raw_actions: Any, restart: np.ndarray | None = None) -> np.ndarray:
        """Step all envs but those in `restart`, which begin a new day. Returns which are over."""
        if not self._has_started:
            raise ResetNeeded("call reset() before step()")
        batch = self.batch
        values = actions.read_actions(batch.options, raw_actions, batch.size)
        if restart is not None and len(restart):
            batch.renew(restart, self._keys(restart))
        batch.action[:] = values
        batch.step()
        return batch.status != DECIDING

    def _keys(self, envs: np.ndarray) -> np.ndarray:
        return np.array([draw_keys(self.generators[env], 1)[0] for env in envs], np.uint64)
