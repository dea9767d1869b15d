"""Many environments on one batch: what the Gymnasium and Stable-Baselines3 adapters share."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding

from busgym.control import actions
from busgym.control.batch import draw_keys
from busgym.control.kernel import DECIDING
from busgym.envs import opening
from busgym.envs.screen import Screen
from busgym.errors import InputError
from busgym.scenario import ScenarioLike
from busgym.scenario.overrides import Overrides

_WRAPPER_ARGUMENTS = ("max_episode_steps", "disable_env_checker")


class SeededBatch:
    """A batch whose days each have their own generator, as a single environment has."""

    def __init__(
        self,
        num_envs: int,
        scenario: ScenarioLike,
        overrides: Overrides | None,
        render_mode: str | None,
        threads: int,
        options: dict[str, Any],
    ) -> None:
        if render_mode == "human":
            raise InputError('a batch cannot use render_mode="human"; use "rgb_array"')
        for name in options.keys() & _WRAPPER_ARGUMENTS:
            raise InputError(
                f"{name} concerns the wrappers of single environments, which a native batch "
                'lacks; use gym.make_vec(..., vectorization_mode="sync")'
            )
        self.batch = opening.open_batch(
            scenario, overrides, render_mode, options, num_envs, threads
        )
        self.screen = Screen(render_mode)
        unseeded = [seeding.np_random() for _ in range(self.batch.size)]
        self.generators, self.seeds = map(list, zip(*unseeded, strict=True))
        self._is_ready = False

    def reset(self, envs: np.ndarray, seeds: Sequence[int | None] | None = None) -> None:
        """Start new days in these envs. `seeds` has an entry for every env of the batch."""
        if not self._is_ready and len(envs) < self.batch.size:
            raise ResetNeeded("reset every env before resetting some")
        if seeds is not None:
            self._seed({env: seeds[env] for env in envs})
        self._is_ready = False
        self.batch.start(envs, self._keys(envs))
        self._is_ready = True

    def _seed(self, seeds: dict[int, int | None]) -> None:
        seeded = {
            env: seeding.np_random(operator.index(seed))
            for env, seed in seeds.items()
            if seed is not None
        }
        for env, pair in seeded.items():  # only now, so that a bad seed changes nothing
            self.generators[env], self.seeds[env] = pair

    def step(self, raw_actions: Any, restart: np.ndarray | None = None) -> np.ndarray:
        """Step all envs but those in `restart`, which begin a new day. Returns which are over."""
        if not self._is_ready:
            raise ResetNeeded(opening.RESET_FIRST)
        batch = self.batch
        batch.action[:] = actions.read_actions(batch.options, raw_actions, batch.size)
        self._is_ready = False  # a step that is cut short leaves some days ahead of the others
        if restart is not None and len(restart):
            batch.renew(restart, self._keys(restart))
        batch.step()
        self._is_ready = True
        return batch.status != DECIDING

    def draw(self, envs: Any) -> list[Any]:
        if not self._is_ready:
            raise ResetNeeded(opening.RESET_FIRST)
        return [self.screen.draw(self.batch, env) for env in envs]

    def _keys(self, envs: np.ndarray) -> np.ndarray:
        return np.array([draw_keys(self.generators[env], 1)[0] for env in envs], np.uint64)
