"""A batch of corridors as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.envs.adapter import SeededBatch
from busgym.envs.arguments import METADATA, observation_space
from busgym.errors import require_extra
from busgym.scenario import ScenarioLike
from busgym.scenario.overrides import Overrides

require_extra("train", "CorridorVecEnv")

from stable_baselines3.common.vec_env.base_vec_env import (  # noqa: E402
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
)

__all__ = ["CorridorVecEnv"]


class CorridorVecEnv(SeededBatch, VecEnv):
    """A `VecEnv` with the results of a `DummyVecEnv`, but one compiled call for each step.

    It has no monitor of its own; wrap it in `VecMonitor` for episode statistics.
    `set_options` takes the single environment's reset options, for all envs or a list for each.

    Args:
        num_envs: How many days run side by side.
        scenario: As for the single environment, or an id such as `"busgym/RandomRoute-v0"`.
        threads: How many threads share a step. Results do not depend on it.
        options: As for the single environment.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "uniform",
        overrides: Overrides | None = None,
        render_mode: str | None = None,
        threads: int = 1,
        **options: Any,
    ) -> None:
        SeededBatch.__init__(self, num_envs, scenario, overrides, render_mode, threads, options)
        self._actions: Any = None
        spaces = observation_space(self.batch), self.batch.action_mode.space()
        VecEnv.__init__(self, self.batch.size, *spaces)
        self.metadata = dict(METADATA)

    def reset(self) -> np.ndarray:
        all_options = self._options
        self._reset_options()  # they serve once, even if refused
        self._reset(np.arange(self.num_envs), self._seeds, all_options)
        self._reset_seeds()
        self._transitions = None
        self.reset_infos = self._infos.of_days(self.batch)
        return self.batch.observations.copy()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        dones, batch = self._step(self._actions), self.batch
        rewards = (batch.delay_reward + batch.regularity_reward).astype(np.float32)
        infos = self._infos.of_days(batch)
        for info in infos:
            info["TimeLimit.truncated"] = False
        if len(envs := dones.nonzero()[0]):
            truncated = self._overloaded()
            for env in envs:
                infos[env]["TimeLimit.truncated"] = bool(truncated[env])
                infos[env]["terminal_observation"] = batch.observations[env].copy()
            if len(ended := envs[~truncated[envs]]):
                for env, ending in zip(ended, self._infos.endings(batch, ended), strict=True):
                    infos[env] |= ending
            self._reset(envs)
            for index in envs.tolist():
                self.reset_infos[index] = self._infos.of_day(self.batch, index)
        return self.batch.observations.copy(), rewards, dones, infos

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._draw(range(self.num_envs))

    def close(self) -> None:
        self._screen.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "scenario":
            scenarios = self.scenarios
            return [scenarios[env] for env in self._get_indices(indices)]
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}; set_options changes a batch's corridor")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise AttributeError(f"cannot call {method_name!r}: a batch holds no single envs")
        return self._draw(self._get_indices(indices))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
