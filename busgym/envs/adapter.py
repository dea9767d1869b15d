"""What the adapters share beside their libraries' interfaces.

Each is an `Adapter`. Those of many envs, for Gymnasium and Stable-Baselines3, are a `SeededBatch`.
"""

import dataclasses
import enum
import json
import operator
import os
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding

from busgym.control.batch import Batch, MixedBatch, draw_keys
from busgym.control.kernel import DECIDING, RUNAWAY
from busgym.control.transitions import Transitions
from busgym.control.view import View
from busgym.engine.state import CODE
from busgym.envs.arguments import METADATA, RESET_FIRST, Corridors, open_corridors
from busgym.errors import InputError
from busgym.scenario import Incident, Line, Scenario, ScenarioLike, Signal, Stop
from busgym.scenario.overrides import Overrides

_DECIDING = np.array(DECIDING, CODE)  # compares in half the time of a Python number
_WRAPPER_ARGUMENTS = ("max_episode_steps", "disable_env_checker")


class Adapter:
    """An environment on a batch, which a `reset` may replace."""

    batch: Batch
    _spec: EnvSpec | None = None
    _transitions: Transitions | None = None

    def transitions(self) -> Transitions:
        """The per-bus transitions that ended in the latest step. It needs `transitions=True`."""
        if self.batch.trips is None:
            raise InputError("to get transitions, make the environment with transitions=True")
        if self._transitions is None:  # none has ended since the reset
            return self.batch.trips.transitions(self.batch.observations, 0)
        return self._transitions

    def _step_with_trips(self, given_actions: Any) -> None:
        """The transitions are copied at once, since a new day may follow within this step."""
        assert self.batch.trips is not None
        self.batch.step_with_trips(given_actions)
        self._transitions = self.batch.trips.transitions(self.batch.observations)

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The corridor of each day under way."""
        return tuple(template.scenario for template in self.batch.templates)

    @property
    def scenario(self) -> Scenario:
        """The corridor of the days under way, if they share one."""
        first, *others = self.scenarios
        if any(other is not first and other != first for other in others):
            raise AttributeError("each env of this batch has its own scenario; read scenarios")
        return first

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        raise AttributeError('cannot set scenario; pass options={"scenario": ...} to reset')

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.batch.observation_names

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec if spec is None or _is_json(spec.kwargs) else _copy_as(_JsonSpec, spec)


class _JsonSpec(EnvSpec):
    """A spec that goes to JSON although its arguments hold a `Scenario`, a path or an array."""

    def to_json(self) -> str:
        plain = _copy_as(EnvSpec, self)
        plain.kwargs = json.loads(json.dumps(self.kwargs, default=_as_json))
        return plain.to_json()


def _copy_as(kind: type[EnvSpec], spec: EnvSpec) -> EnvSpec:
    fields = (field.name for field in dataclasses.fields(spec) if field.init)
    return kind(**{name: getattr(spec, name) for name in fields})


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def _as_json(value: Any) -> Any:
    match value:
        case Scenario() | Stop() | Line() | Signal() | Incident():
            return value.model_dump(mode="json", exclude_none=True)
        case os.PathLike():
            return os.fspath(value)
        case np.ndarray() | np.generic():
            return value.tolist()
        case enum.Enum():
            return value.value
        case Mapping():
            return dict(value)
    return list(value)


class Screen:
    """Draws days of a batch. The plotting code loads only once something is drawn."""

    def __init__(self, render_mode: str | None) -> None:
        self._render_mode = render_mode
        self._viewer: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Screen, (self._render_mode,)  # a window cannot be copied

    def draw(self, batch: Batch, day: int) -> Any:
        if self._render_mode is None:
            return None
        if self._viewer is None:
            from busgym.plots.viewer import Viewer

            self._viewer = Viewer(self._render_mode, METADATA["render_fps"])
        return self._viewer.show(batch.record(day), float(batch.time_s[day]))

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
        self._viewer = None


def seeded(seed: int | None) -> tuple[np.random.Generator, int]:
    return seeding.np_random(None if seed is None else operator.index(seed))


class DayDraws:
    """Draws an environment's days from its `np_random`, as if nobody else drew from that.

    Wrappers share the generator, and would otherwise change which days follow a seed.
    """

    def __init__(self, generator: np.random.Generator) -> None:
        self.generator = generator
        self._own_state: Any = None

    def next_day(self, corridors: Corridors) -> tuple[Batch, np.ndarray]:
        """A batch of one day on the next corridor, and that day's key."""
        bits = self.generator.bit_generator
        found: Any = bits.state
        is_shared = self._own_state and pickle.dumps(found) != pickle.dumps(self._own_state)
        bits.state = self._own_state or found
        try:
            return corridors.next_day(self.generator), draw_keys(self.generator, 1)
        finally:
            self._own_state = bits.state
            if is_shared:
                bits.state = found


class SeededBatch(Adapter):
    """A batch whose days each have their own generator and corridors, as a single env has."""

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
        corridors, self._infos = open_corridors(scenario, overrides, render_mode, options)
        self.render_mode, self._screen = render_mode, Screen(render_mode)
        self._open(corridors, num_envs, threads)
        self._corridors = [corridors] * self.batch.size
        self._take_generators([seeding.np_random() for _ in range(self.batch.size)])
        self._is_ready = False

    def _take_generators(self, pairs: Sequence[tuple[np.random.Generator, int]]) -> None:
        self._draws = [DayDraws(generator) for generator, _ in pairs]
        self._generator_seeds = [seed for _, seed in pairs]

    def _open(self, corridors: Corridors, size: int, threads: int) -> None:
        self.batch = corridors.batch_on(corridors.example.scenario, size, threads)
        self._shared = None if corridors.are_drawn else corridors

    def _reset(
        self,
        envs: np.ndarray,
        seeds: Sequence[int | None] | None = None,
        options: Sequence[Mapping[str, Any] | None] | None = None,
    ) -> None:
        """Start new days in these envs. `seeds` and `options` have an item for every env."""
        if not self._is_ready and len(envs) < self.batch.size:
            raise ResetNeeded("reset every env before resetting some")
        corridors = self._corridors if options is None else self._changed(envs, options)
        if seeds is not None:
            self._seed({env: seeds[env] for env in envs})
        self._is_ready, self._corridors = False, corridors
        keys = self._draw_days(envs)
        self.batch.start(envs, keys)
        self._is_ready = True

    def _changed(
        self, envs: np.ndarray, options: Sequence[Mapping[str, Any] | None]
    ) -> list[Corridors]:
        corridors, made = self._corridors.copy(), {}
        for env in envs:
            key = (corridors[env], id(options[env]))
            if key not in made:  # envs that were alike and are told the same stay alike
                made[key] = corridors[env].changed(options[env])
            corridors[env] = made[key]
        return corridors

    def _seed(self, seeds: dict[int, int | None]) -> None:
        pairs = {env: seeded(seed) for env, seed in seeds.items() if seed is not None}
        for env, (generator, seed) in pairs.items():  # only now, so that a bad seed changes nothing
            self._draws[env], self._generator_seeds[env] = DayDraws(generator), seed

    def view(self, *names: str) -> View:
        """The present state of every env, as read-only arrays with a row each.

        Given names, as in `view("bus_stop", "bus_load")`, it fills only those arrays.
        """
        self._check_ready()
        return self.batch.view(names)

    def _take_forks(self, batch: Batch, days: np.ndarray, seeds: Sequence[int | None]) -> None:
        pairs = [seeded(seed) for seed in seeds]
        keys = np.array([draw_keys(generator, 1)[0] for generator, _ in pairs], np.uint64)
        self.batch = batch.fork(days, keys)
        self._take_generators(pairs)
        self._screen, self._is_ready, self._transitions = Screen(self.render_mode), True, None

    def _draw_days(self, envs: np.ndarray) -> np.ndarray:
        """Give these envs their next corridors, and return their days' keys."""
        drawn = [self._draws[env].next_day(self._corridors[env]) for env in envs.tolist()]
        if any(self._corridors[env] is not self._shared for env in envs.tolist()):
            self._move(envs, [day for day, _ in drawn])
        return np.array([keys[0] for _, keys in drawn], np.uint64)

    def _move(self, envs: np.ndarray, days: Sequence[Batch]) -> None:
        corridors = self._corridors[0]
        is_one = not corridors.are_drawn and all(day is corridors.example for day in days)
        if is_one and len(envs) == self.batch.size:
            self._open(corridors, self.batch.size, self.batch.threads)
            return
        if not isinstance(self.batch, MixedBatch):
            self.batch, self._shared = MixedBatch(self.batch), None
        for env, day in zip(envs, days, strict=True):
            self.batch.move(env, day)

    def _step(self, raw_actions: Any, restart: np.ndarray | None = None) -> np.ndarray:
        """Step all envs but those in `restart`, which begin a new day. Returns which are over."""
        self._check_ready()
        values = self.batch.action_mode.read(raw_actions, self.batch.size)
        self._is_ready = False  # a step that is cut short leaves some days ahead of the others
        if restart is not None and len(restart):
            keys = self._draw_days(restart)
            self.batch.renew(restart, keys)
        batch = self.batch
        batch.action[:] = values
        if batch.trips is None:
            batch.step()
        else:
            self._step_with_trips(raw_actions)
        self._is_ready = True
        return batch.status != _DECIDING

    def _overloaded(self) -> np.ndarray:
        """Which envs have a day that never clears, and so is truncated."""
        return self.batch.status == RUNAWAY

    def _draw(self, envs: Any) -> list[Any]:
        self._check_ready()
        return [self._screen.draw(self.batch, env) for env in envs]

    def _check_ready(self) -> None:
        if not self._is_ready:
            raise ResetNeeded(RESET_FIRST)
