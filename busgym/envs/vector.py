"""A batch of corridors as a Gymnasium `VectorEnv`: what `gym.make_vec` returns."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from busgym.control.batch import Batch
from busgym.envs.adapter import SeededBatch
from busgym.envs.arguments import METADATA, Corridors, observation_space
from busgym.envs.infos import Infos
from busgym.errors import InputError, check_choice
from busgym.scenario import ScenarioLike
from busgym.scenario.overrides import Overrides

_NONE = np.empty(0, int)


class CorridorVectorEnv(SeededBatch, VectorEnv):
    """Gives what `SyncVectorEnv` over single environments gives, from one compiled call a step.

    Args:
        num_envs: How many days run side by side.
        threads: How many threads share a step. Results do not depend on it.
        autoreset_mode: Any of Gymnasium's three.
        options: As for the single environment.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "uniform",
        overrides: Overrides | None = None,
        render_mode: str | None = None,
        threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **options: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, (mode.value for mode in AutoresetMode))
        super().__init__(num_envs, scenario, overrides, render_mode, threads, options)
        self._set_up(autoreset_mode)

    def _set_up(self, autoreset_mode: AutoresetMode | str) -> None:
        self.num_envs = self.batch.size
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = observation_space(self.batch)
        self.single_action_space = self.batch.action_mode.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._finished = _NONE
        self._everyone = np.ones(self.num_envs, bool)

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        """Each env's generator, as `SyncVectorEnv` gives them."""
        return tuple(draws.generator for draws in self._draws)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self._generator_seeds)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start days in all envs, or those of `reset_mask`. Other options are the single env's."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one per env")
        self._reset(np.flatnonzero(mask), self._seeds(seed), [options] * self.num_envs)
        self._finished, self._transitions = self._finished[~mask[self._finished]], None
        return self.batch.observations.copy(), self._infos.columns_of_some(self.batch, mask)

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        if isinstance(seed, int | np.integer):
            return range(int(seed), int(seed) + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise InputError(f"got {len(seed)} seeds for {self.num_envs} envs")
        return [None] * self.num_envs if seed is None else seed

    def fork(self, seed: int | Sequence[int | None] | None = None) -> Self:
        """A batch with a fork of each env, as the single env makes one. Seeds are as in `reset`."""
        self._check_ready()
        forks = copy.copy(self)
        forks._take_forks(self.batch, np.arange(self.num_envs), self._seeds(seed))
        return forks

    @classmethod
    def of_forks(
        cls, batch: Batch, corridors: Corridors, infos: Infos, seeds: Sequence[int | None]
    ) -> Self:
        """Forks of the only day of a single environment's batch."""
        forks = cls.__new__(cls)
        forks.render_mode, forks._infos = None, infos
        forks._take_forks(batch, np.zeros(len(seeds), int), seeds)
        forks._corridors, forks._shared = [corridors] * len(seeds), None
        forks._set_up(AutoresetMode.NEXT_STEP)
        return forks

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if len(self._finished) and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded(f"env {self._finished[0]} is over; reset it with a reset_mask")
        restarted = self._finished
        terminated, truncated = self._step(actions, restarted), np.zeros(self.num_envs, bool)
        infos = self._infos.columns(self.batch, self._everyone)
        rewards = infos["reward_delay"] + infos["reward_regularity"]
        self._finished = terminated.nonzero()[0]
        if len(self._finished):
            truncated = self._overloaded()
            terminated &= ~truncated
            truncated[restarted] = False  # a reset has no flags, so its next step tells
            self._finished = (terminated | truncated).nonzero()[0]
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                infos = self._restart_at_once(terminated, truncated)
            elif terminated.any():
                self._infos.add_endings(infos, self.batch, terminated)
        return self.batch.observations.copy(), rewards, terminated, truncated, infos

    def _restart_at_once(self, terminated: np.ndarray, truncated: np.ndarray) -> dict[str, Any]:
        """The infos of a step that also begins the next days of these envs."""
        is_over = terminated | truncated
        envs, last_observations = self._finished, np.full(self.num_envs, None)
        last_observations[envs] = np.fromiter(self.batch.observations[envs], object)
        last_infos = self._infos.columns_of_some(self.batch, is_over)
        if terminated.any():
            self._infos.add_endings(last_infos, self.batch, terminated)
        self._reset(envs)
        self._finished = _NONE
        return self._infos.columns(self.batch, self._everyone) | {
            "final_obs": last_observations,
            "_final_obs": is_over.copy(),
            "final_info": last_infos,
            "_final_info": is_over.copy(),
        }

    def render(self) -> tuple[Any, ...]:
        return tuple(self._draw(range(self.num_envs)))

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_screen"):  # Gymnasium 1.1 also closes one whose arguments were refused
            self._screen.close()
