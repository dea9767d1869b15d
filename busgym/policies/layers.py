"""What an environment is made of: busgym's batch inside, and the wrappers around it."""

import dis
import re
import types
from collections.abc import Callable
from typing import Any

import gymnasium

from busgym.control.batch import Batch
from busgym.policies.copies import Snapshot, UncopyableError

# These leave observations and actions alone, so a score does not depend on them.
_ONLOOKERS = {
    *("CorridorEnv", "RandomCorridorEnv", "CorridorVecEnv", "CorridorVectorEnv"),
    *("DummyVecEnv", "SubprocVecEnv"),
    *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Autoreset", "VecCheckNan"),
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering"),
    *("TransformReward", "NormalizeReward", "ClipReward"),
}
_OF_THE_INNER = ("venv", "class_attributes")


class Layers:
    """A Gymnasium environment or a Stable-Baselines3 `VecEnv`, taken apart.

    Attributes:
        batch: The batch of its first environment, or None if that is not busgym's.
        has_vec_normalize: Whether one is among its wrappers.
        normaliser: That wrapper, if it changes observations.
        others: Names of the other wrappers that may change observations or actions.
    """

    def __init__(self, env: Any) -> None:
        self._vec_wrappers = []
        while "venv" in getattr(env, "__dict__", ()):
            self._vec_wrappers.append(env)
            env = env.venv
        if hasattr(env, "remotes") and env.closed:
            env = None  # its processes are gone
        self._base = env
        self._single = getattr(env, "envs", [None])[0] if is_vec_env(env) else env
        self.batch = self._find_batch()
        scaling = [each for each in self._vec_wrappers if _normalises(each)]
        self.has_vec_normalize = bool(scaling)
        self.normaliser = scaling[0] if scaling and scaling[0].norm_obs else None
        names = [type(each).__name__ for each in self._vec_wrappers if each not in scaling[:1]]
        self.others = [name for name in names + self._inner_names() if name not in _ONLOOKERS]

    def _find_batch(self) -> Batch | None:
        if self._single is not None:
            batch = getattr(getattr(self._single, "unwrapped", None), "batch", None)
        elif is_vec_env(self._base) and self._base.has_attr("batch"):
            batch = self._base.get_attr("batch", 0)[0]
        else:
            return None
        return batch if isinstance(batch, Batch) else None

    def _inner_names(self) -> list[str]:
        if hasattr(self._base, "remotes"):  # asking for more might kill the other process
            return re.findall(r"<(\w+)(?=<| instance)", self._base.env_method("__str__")[0])
        return [type(each).__name__ for each in _chain(self._single or self._base) if each]

    def recipe(self) -> "Recipe":
        """Raises `UncopyableError` if the wrappers cannot be reached or copied."""
        if self._single is None and set(self._inner_names()) - _ONLOOKERS:
            raise UncopyableError("its wrappers live in other processes")
        states = [(type(each), _own_state(each)) for each in self._vec_wrappers]
        single, states = Snapshot((self._single, states), _without_outside_effects).copy()
        return Recipe(single, states, self._base.num_envs if states else 1)


class Recipe:
    """Builds a `VecEnv` like another in this process, whose running statistics stand still.

    Args:
        single: One of its environments, or None if they have no wrappers that matter.
        wrappers: The class and attributes of each wrapper of the `VecEnv`, outermost first.
        size: How many environments those wrappers were made for.
    """

    def __init__(self, single: Any, wrappers: list[tuple[type, dict]], size: int) -> None:
        self._single, self._wrappers, self._size = single, wrappers, size

    def build(self, make_plain: Callable[[], gymnasium.Env]) -> Any:
        from stable_baselines3.common.vec_env import DummyVecEnv

        make = make_plain if self._single is None else Snapshot(self._single).copy
        env: Any = DummyVecEnv([make] * self._size)
        for layer in (layer for single in env.envs for layer in _chain(single)):
            if hasattr(layer, "update_running_mean"):
                layer.update_running_mean = False
        for kind, state in reversed(Snapshot(self._wrappers).copy()):
            inner, env = env, object.__new__(kind)
            vars(env).update(state, venv=inner, class_attributes={})
            if _normalises(env):
                env.training = False
        return env


def is_vec_env(env: Any) -> bool:
    return hasattr(type(env), "step_wait") and hasattr(type(env), "get_attr")


def _normalises(wrapper: Any) -> bool:
    return hasattr(type(wrapper), "normalize_obs")


def _chain(env: Any) -> list[Any]:
    """An environment's wrappers, outermost first, and then the environment itself."""
    is_wrapper = isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper)
    return [env, *_chain(env.env)] if is_wrapper else [env]


def _own_state(wrapper: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(wrapper).items() if name not in _OF_THE_INNER}


def _without_outside_effects(part: Any) -> Any:
    if type(part).__name__ == "ResultsWriter":  # a copy must not write into a monitor's log
        return None
    if isinstance(part, types.FunctionType):
        for name in part.__code__.co_names:
            if isinstance(part.__globals__.get(name), gymnasium.Env) and _loads(part, name):
                raise UncopyableError(f"{part.__name__} reads the global variable {name}")
    return part


def _loads(function: types.FunctionType, name: str) -> bool:
    """Whether it is a global of the function's, and not just an attribute of that name."""
    steps = dis.get_instructions(function)
    return any(step.opname == "LOAD_GLOBAL" and step.argval == name for step in steps)
