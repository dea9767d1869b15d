"""One corridor as a Gymnasium `Env`."""

import copy
import itertools
from collections.abc import Iterable
from typing import Any, Self

import gymnasium
import numpy as np

from busgym.control.batch import Batch, draw_keys
from busgym.control.kernel import DECIDING, OVER, RUNAWAY
from busgym.control.view import View
from busgym.envs.adapter import Adapter, DayDraws, Screen, seeded
from busgym.envs.arguments import METADATA, RESET_FIRST, observation_space, open_corridors
from busgym.envs.vector import CorridorVectorEnv
from busgym.errors import InputError
from busgym.scenario import ScenarioLike
from busgym.scenario.overrides import Overrides

_ONLY_DAY = np.zeros(1, int)


class CorridorEnv(Adapter, gymnasium.Env):
    """A step is one rush bus reaching a control point, and the action is its hold.

    Args:
        scenario: A built-in name, a path or a `Scenario`; `"random"`, `"random-route"` or
            `"random-street"` to draw one at each reset; or an id, whose defaults then apply.
        overrides: Scenario keys to change, such as `{"demand_scale": 1}`.
        render_mode: `"rgb_array"`, `"human"`, `"ansi"` or None.
        options: `info`, `ranges`, `transitions` and the fields of `EnvOptions`. `env_id` gives
            them an id's defaults, for a scenario of your own.
    """

    metadata = METADATA
    _draws: DayDraws | None = None

    def __init__(
        self,
        scenario: ScenarioLike = "uniform",
        overrides: Overrides | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.corridors, self._infos = open_corridors(scenario, overrides, render_mode, options)
        self.batch, self.render_mode = self.corridors.example, render_mode
        self.observation_space = observation_space(self.batch)
        self.action_space = self.batch.action_mode.space()
        self._screen = Screen(render_mode)
        self._has_started = False
        self._pinned: tuple[Batch, np.ndarray] | None = None

    @property
    def is_subclassed(self) -> bool:
        """Tells `evaluate`, across processes too, that a user's class may change the steps."""
        return type(self) not in (CorridorEnv, RandomCorridorEnv)

    def pin(self, batch: Batch, keys: np.ndarray) -> None:
        """Have the next reset start this batch of one on this key. It is for `evaluate`."""
        self._pinned = batch, keys

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start a day. The options `scenario`, `overrides` and `ranges` last for later days too."""
        corridors = self.corridors.changed(options)
        super().reset(seed=seed)
        self.corridors, pinned, self._pinned = corridors, self._pinned, None
        batch, keys = pinned or self._next_day()
        self.batch = batch
        batch.start(slice(None), keys)
        self._has_started, self._transitions = True, None
        if self.render_mode == "human":
            self.render()
        return self.batch.observations[0].copy(), self._infos.of_day(self.batch, 0)

    def _next_day(self) -> tuple[Batch, np.ndarray]:
        if self._draws is None or self._draws.generator is not self.np_random:
            self._draws = DayDraws(self.np_random)
        batch, keys = self._draws.next_day(self.corridors)
        is_same = batch.template is self.batch.template  # then a copy keeps to its own batch
        return self.batch if is_same else batch, keys

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        batch = self.batch
        if batch.status.item() not in (DECIDING, RUNAWAY):  # a warm-up too can be overloaded
            raise gymnasium.error.ResetNeeded(RESET_FIRST)
        batch.action[0] = batch.action_mode.read_one(action)
        if batch.trips is None:
            batch.step()
        else:
            self._step_with_trips(action)
        info, status = self._infos.of_day(batch, 0), batch.status.item()
        terminated, truncated = status == OVER, status == RUNAWAY
        if terminated:
            info |= self._infos.endings(batch, _ONLY_DAY)[0]
        elif truncated:
            batch.status[0] = OVER
        if self.render_mode == "human":
            self.render()
        reward = info["reward_delay"] + info["reward_regularity"]
        return batch.observations[0].copy(), reward, terminated, truncated, info

    def view(self, *names: str) -> View:
        """The present state, as read-only arrays that hold nothing of the future.

        Given names, as in `view("bus_stop", "bus_load")`, it fills only those arrays.
        """
        if not self._has_started:
            raise gymnasium.error.ResetNeeded(RESET_FIRST)
        return self.batch.view(names)[0]

    def fork(self, seed: int | None = None) -> Self:
        """An environment, ready to `step`, with this one's past and a newly drawn future.

        A trip that has begun keeps its pace and its driver. This environment is left as it is.
        """
        fork = copy.copy(self)
        fork._np_random, fork._np_random_seed = seeded(seed)
        fork.batch = self._under_way().fork(_ONLY_DAY, draw_keys(fork.np_random, 1))
        fork._screen, fork._pinned, fork._transitions = Screen(self.render_mode), None, None
        return fork

    def forks(self, seeds: Iterable[int | None]) -> CorridorVectorEnv:
        """A native batch with `fork(seed)` for each seed. Equal seeds give equal futures."""
        if not isinstance(seeds, Iterable):
            raise InputError(f"forks takes a seed for each fork, such as range(16), not {seeds!r}")
        batch = self._under_way()
        own_seeds = list(itertools.islice(seeds, batch.most_forks + 1))  # they may be endless
        if len(own_seeds) > batch.most_forks:
            raise InputError(f"forks takes at most {batch.most_forks:,} seeds on this scenario")
        return CorridorVectorEnv.of_forks(batch, self.corridors, self._infos, own_seeds)

    def _under_way(self) -> Batch:
        if not self._has_started or self.batch.status.item() != DECIDING:
            raise gymnasium.error.ResetNeeded(RESET_FIRST)
        return self.batch

    def render(self) -> Any:
        if not self._has_started:
            raise gymnasium.error.ResetNeeded(RESET_FIRST)
        return self._screen.draw(self.batch, 0)

    def close(self) -> None:
        self._screen.close()


class RandomCorridorEnv(CorridorEnv):
    """`RandomCorridor-v0`, which takes no `scenario`."""

    def __init__(
        self, overrides: Overrides | None = None, render_mode: str | None = None, **options: Any
    ) -> None:
        if "scenario" in options:
            raise InputError("this environment draws its own scenario; use busgym/Corridor-v0")
        super().__init__("random", overrides, render_mode, **options)
