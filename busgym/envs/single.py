"""One corridor as a Gymnasium `Env`."""

from typing import Any

import gymnasium
import numpy as np

from busgym.control import actions
from busgym.control.batch import Batch, draw_keys
from busgym.control.kernel import DECIDING
from busgym.envs import opening
from busgym.envs.infos import final_metrics
from busgym.envs.screen import METADATA, Screen
from busgym.errors import InputError
from busgym.scenario import Scenario, ScenarioLike, random_corridor
from busgym.scenario.overrides import Overrides


class CorridorEnv(gymnasium.Env):
    """A step is one rush bus reaching a control point, and the action is its hold.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        overrides: Scenario keys to change, such as `{"demand_scale": 1}`.
        render_mode: `"rgb_array"`, `"human"`, `"ansi"` or None.
        options: The fields of `EnvOptions`.
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: ScenarioLike = "uniform",
        overrides: Overrides | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.batch: Batch = opening.open_batch(scenario, overrides, render_mode, options)
        self.render_mode = render_mode
        self.observation_space = opening.observation_space(self.batch)
        self.action_space = actions.action_space(self.batch.options)
        self._screen = Screen(render_mode)
        self._has_started = False

    @property
    def scenario(self) -> Scenario:
        return self.batch.template.scenario

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.batch.observation_names

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        opening.refuse_reset_options(options)
        super().reset(seed=seed)
        self._choose_corridor()
        self.batch.start(slice(None), draw_keys(self.np_random, 1))
        self._has_started = True
        if self.render_mode == "human":
            self.render()
        return self.batch.observations[0].copy(), self._info()

    def _choose_corridor(self) -> None:
        """The corridor stays the same from day to day."""

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        batch = self.batch
        if batch.status.item() != DECIDING:
            raise gymnasium.error.ResetNeeded(opening.RESET_FIRST)
        batch.action[0] = actions.read_action(batch.options, action)
        batch.step()
        info, terminated = self._info(), batch.status.item() != DECIDING
        if terminated:
            (info["metrics"],) = final_metrics(batch, slice(None))
        if self.render_mode == "human":
            self.render()
        reward = info["reward_delay"] + info["reward_regularity"]
        return batch.observations[0].copy(), reward, terminated, False, info

    def _info(self) -> dict[str, Any]:
        return {name: column.item() for name, column in self.batch.info_columns.items()}

    def render(self) -> Any:
        if not self._has_started:
            raise gymnasium.error.ResetNeeded(opening.RESET_FIRST)
        return self._screen.draw(self.batch, 0)

    def close(self) -> None:
        self._screen.close()


class RandomCorridorEnv(CorridorEnv):
    """Draws a new corridor from `random_corridor` at each reset."""

    def __init__(
        self, overrides: Overrides | None = None, render_mode: str | None = None, **options: Any
    ) -> None:
        if options.get("observation") == "full":
            raise InputError('observation="full" would change its size with every corridor')
        if "scenario" in options:
            raise InputError("this environment draws its own scenario; use busgym/Corridor-v0")
        super().__init__(random_corridor(0), overrides, render_mode, **options)
        self._overrides, self._options = overrides, options

    def _choose_corridor(self) -> None:
        scenario = random_corridor(self.np_random)
        self.batch = opening.open_batch(scenario, self._overrides, self.render_mode, self._options)
