"""Days played through `reset` and `step`, for a function that takes them as a plain loop does."""

import copy
from typing import Any

import gymnasium
import numpy as np

from busgym.control.batch import Batch
from busgym.control.kernel import DECIDING
from busgym.envs.single import CorridorEnv
from busgym.errors import InputError
from busgym.policies.function import FunctionPolicy, in_a_box
from busgym.policies.layers import Recipe, unshown
from busgym.policies.protocol import with_carried_points
from busgym.scenario import Scenario

_MASKS = "action_masks"


def step_days(
    scenario: Scenario, policy: FunctionPolicy, keys: np.ndarray, record: bool
) -> list[Batch]:
    """Play each day on a batch of its own, inside the policy's environment."""
    setting = policy.setting
    options = setting.options if setting.wrapped else setting.plain_options  # it may show rewards
    loop = _open(policy)
    record = record or loop.singles[0].render_mode is not None  # a wrapper may look at frames
    blank = Batch(with_carried_points(scenario, policy), options, 1, record=record)
    policy.check_observation(blank.observation_names)
    days = [copy.copy(blank) for _ in keys]
    for first in range(0, len(keys), len(loop.singles)):
        pinned = list(zip(loop.singles, days[first:], keys[first:, None], strict=False))
        for single, day, key in pinned:
            single.pin(day, key)
        if policy.reset is not None:
            policy.reset()
        observation = loop.reset(int(keys[first]) >> 1)  # seeds what wrappers draw themselves
        while under_way := [(single, day) for single, day, _ in pinned if _is_under_way(day)]:
            if any(single.batch is not day for single, day in under_way):
                raise InputError(
                    f"policy {policy.name}: a wrapper ends the day early, and only a whole day "
                    "has a score; give make_env an environment without it"
                )
            action = loop.answer(policy, observation)
            try:
                observation = loop.step(action)
            except InputError as error:
                raise InputError(f"policy {policy.name}: {error}") from None
    return days


def _is_under_way(day: Batch) -> bool:
    return day.status.item() == DECIDING


class EnvLoop:
    """A Gymnasium environment. A time limit is passed over."""

    def __init__(self, env: Any) -> None:
        self._env, self.singles = env, [env.unwrapped]
        self._takes_box = env.action_space.shape == (1,)

    def reset(self, seed: int) -> Any:
        return self._env.reset(seed=seed)[0]

    def answer(self, policy: FunctionPolicy, observation: Any) -> Any:
        if policy.batched:
            has_masks = policy.takes_masks and self._env.has_wrapper_attr(_MASKS)
            hints = {_MASKS: self._env.get_wrapper_attr(_MASKS)()} if has_masks else {}
            action = policy.answer(_at(observation, np.newaxis), **hints)[0]
        else:
            action = policy.answer(observation)
        return in_a_box(action) if self._takes_box else action

    def step(self, action: Any) -> Any:
        return self._env.step(action)[0]


class _VecEnvLoop:
    """Stable-Baselines3's wrappers around a `DummyVecEnv`, each of whose envs plays a day."""

    def __init__(self, env: Any) -> None:
        self._env, self.singles = env, [single.unwrapped for single in env.unwrapped.envs]

    def reset(self, seed: int) -> Any:
        self._env.seed(seed)
        return self._env.reset()

    def answer(self, policy: FunctionPolicy, observations: Any) -> Any:
        if policy.takes_masks and self._env.has_attr(_MASKS):
            return policy.answer(observations, action_masks=np.stack(self._env.env_method(_MASKS)))
        if policy.batched:
            actions, shape = policy.answer(observations), self._env.action_space.shape
            return np.reshape(actions, (-1, 1)) if shape == (1,) else actions
        if len(self.singles) > 1:  # they would share one memory
            raise InputError(f"policy {policy.name}: make_env must give a VecEnv of one env")
        return np.reshape(policy.answer(_at(observations, 0)), (1, *self._env.action_space.shape))

    def step(self, actions: Any) -> Any:
        return self._env.step(actions)[0]


def _open(policy: FunctionPolicy) -> EnvLoop | _VecEnvLoop:
    def make_plain() -> gymnasium.Env:
        return CorridorEnv(**policy.setting.plain_options.model_dump())

    wrapped = policy.setting.wrapped or make_plain
    if isinstance(wrapped, Recipe):
        return _VecEnvLoop(wrapped.build(make_plain))
    return EnvLoop(unshown(wrapped()))


def _at(observation: Any, index: int | None) -> Any:
    """Index an observation, which a wrapper may have made a dict of arrays."""
    if isinstance(observation, dict):
        return {name: _at(part, index) for name, part in observation.items()}
    return np.asarray(observation)[index]
