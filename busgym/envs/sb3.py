"""A batch of corridors as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.control import actions
from busgym.envs import opening
from busgym.envs.infos import final_metrics
from busgym.envs.screen import METADATA
from busgym.envs.seeded_batch import SeededBatch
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


class CorridorVecEnv(VecEnv):
    """Gives what `DummyVecEnv` over single environments gives, from one compiled call a step.

    It has no monitor of its own; wrap it in `VecMonitor` for episode statistics.

    Args:
        num_envs: How many days run side by side.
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
        self._seeded = SeededBatch(num_envs, scenario, overrides, render_mode, threads, options)
        self.batch = self._seeded.batch
        self.render_mode, self.scenario = render_mode, self.batch.template.scenario
        self.observation_names = self.batch.observation_names
        self._actions: Any = None
        spaces = opening.observation_space(self.batch), actions.action_space(self.batch.options)
        super().__init__(self.batch.size, *spaces)
        self.metadata = dict(METADATA)

    def reset(self) -> np.ndarray:
        all_options = self._options
        self._reset_options()  # they serve once, even if refused
        for options in all_options:
            opening.refuse_reset_options(options)
        self._seeded.reset(np.arange(self.num_envs), self._seeds)
        self._reset_seeds()
        self.reset_infos = self._infos()
        return self.batch.observations.copy()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        batch = self.batch
        dones = self._seeded.step(self._actions)
        rewards = (batch.delay_reward + batch.regularity_reward).astype(np.float32)
        infos = self._infos()
        for info in infos:
            info["TimeLimit.truncated"] = False
        if len(envs := dones.nonzero()[0]):
            for env, metrics in zip(envs, final_metrics(batch, envs), strict=True):
                infos[env]["metrics"] = metrics
                infos[env]["terminal_observation"] = batch.observations[env].copy()
            self._seeded.reset(envs)
            fresh_infos = self._infos()
            for env in envs:
                self.reset_infos[env] = fresh_infos[env]
        return batch.observations.copy(), rewards, dones, infos

    def _infos(self) -> list[dict[str, Any]]:
        columns = self.batch.info_columns
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._seeded.draw(range(self.num_envs))

    def close(self) -> None:
        self._seeded.screen.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: a batch's settings are fixed when made")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "render":
            raise AttributeError(f"cannot call {method_name!r}: a batch holds no single envs")
        return self._seeded.draw(self._get_indices(indices))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
