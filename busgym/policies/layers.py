"""A user's environment taken apart into busgym's batch and the wrappers around it.

A model is scored inside a copy of its own wrappers, if any of them may change what it sees or does.
That is promised for a model given by itself, so its environment has to be looked into. Wrappers in
other processes, or ones that read a global environment, cannot be copied and are refused.
`FunctionPolicy(model, make_env=...)` is the explicit way.

This module's name is part of the fingerprints that sweeps store.
"""

import abc
import ast
import itertools
import re
import sys
import types
from collections.abc import Callable
from typing import Any, Self

import gymnasium

from busgym.control.batch import Batch
from busgym.fingerprint import syntax_of
from busgym.policies.snapshot import Snapshot, UncopyableError

# Classes by module, since importing Stable-Baselines3 is slow, and whoever uses one has done so.
_Classes = dict[str, tuple[str, ...]]
_SB3 = "stable_baselines3.common"
_OF_REWARDS = ("TransformReward", "NormalizeReward", "ClipReward", "RecordEpisodeStatistics")
_RENDERING: _Classes = {
    "gymnasium.wrappers": ("RecordVideo", "HumanRendering"),
    "gymnasium.wrappers.vector": ("RecordVideo", "HumanRendering"),
    f"{_SB3}.vec_env": ("VecVideoRecorder",),
}
_HARMLESS: _Classes = {
    "busgym.envs.single": ("CorridorEnv", "RandomCorridorEnv"),
    "busgym.envs.vector": ("CorridorVectorEnv",),
    "busgym.envs.sb3": ("CorridorVecEnv",),
    "gymnasium.wrappers": (
        *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Autoreset", "RenderCollection"),
        *_OF_REWARDS,
    ),
    "gymnasium.wrappers.vector": _OF_REWARDS,
    f"{_SB3}.vec_env": ("DummyVecEnv", "SubprocVecEnv", "VecCheckNan", "VecMonitor"),
    f"{_SB3}.monitor": ("Monitor",),
}
_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib")
_STEPPING = ("reset", "step", "step_async", "step_wait")
_OF_THE_INNER = ("venv", "class_attributes")


class _MayAlterSteps(abc.ABC):  # noqa: B024
    """Stands for any class that may change observations or actions, whatever it is called."""

    @classmethod
    def __subclasshook__(cls, kind: type) -> bool:
        return not (_is_one_of(kind, _HARMLESS) or _is_one_of(kind, _RENDERING))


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
        plain = [each for each in scaling[:1] if _only_normalises(each)]
        outer = [each for each in self._vec_wrappers if each not in plain]
        self._inner_others = self._find_inner_others()
        self.others = _names_of_altering(outer) + self._inner_others

    @classmethod
    def of_model(cls, model: Any) -> Self:
        """Those of the model's own environment, if it has one."""
        return cls(model.get_env() if hasattr(model, "get_env") else None)

    def _find_batch(self) -> Batch | None:
        if self._single is not None:
            batch = getattr(getattr(self._single, "unwrapped", None), "batch", None)
        elif is_vec_env(self._base) and self._base.has_attr("batch"):
            batch = self._base.get_attr("batch", 0)[0]
        else:
            return None
        return batch if isinstance(batch, Batch) else None

    def _find_inner_others(self) -> list[str]:
        if not hasattr(self._base, "remotes"):
            return _names_of_altering([each for each in _chain(self._single or self._base) if each])
        # A class that cannot be pickled would kill the other process, so ask it only for text.
        is_subclassed = self.batch is not None and self._base.get_attr("is_subclassed", 0)[0]
        if not is_subclassed and not self._base.env_is_wrapped(_MayAlterSteps, 0)[0]:
            return []
        names = re.findall(r"<(\w+)(?=<| instance)", self._base.env_method("__str__")[0])
        known = {name for own in (*_HARMLESS.values(), *_RENDERING.values()) for name in own}
        return [name for name in names if name not in known] or names

    def recipe(self) -> "Recipe":
        """Raises `UncopyableError` if the wrappers cannot be reached or copied."""
        if self._single is None and self._inner_others:
            raise UncopyableError("its wrappers live in other processes")
        kept = [each for each in self._vec_wrappers if not _is_one_of(type(each), _RENDERING)]
        states = [(type(each), _own_state(each)) for each in kept]
        single, states = Snapshot((self._single, states), _without_outside_effects).copy()
        return Recipe(
            single and without_output(single), states, self._base.num_envs if states else 1
        )


class Recipe:
    """Builds a `VecEnv` like another in this process, whose running statistics stand still.

    Its module and attributes are part of the fingerprint that a sweep stores.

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


def without_output(env: Any) -> Any:
    """A copy that is about to be scored must open no window, and write no video or log."""
    layers, are_frames_wanted = [], False
    for layer in _chain(env):
        kind = type(layer)
        collects = kind is gymnasium.wrappers.RenderCollection and not are_frames_wanted
        if collects or _is_one_of(kind, _RENDERING):
            vars(layer)["recorded_frames"] = []  # or it would ask to be closed
            continue
        are_frames_wanted |= kind.__module__.partition(".")[0] not in _LIBRARIES
        if _is_one_of(kind, {f"{_SB3}.monitor": ("Monitor",)}) and layer.results_writer:
            layer.results_writer.close()
            layer.results_writer = None
        layers.append(layer)
    for outer, inner in itertools.pairwise(layers):
        outer.env = inner
    if layers[-1].render_mode == "human":
        layers[-1].render_mode = None
    return layers[0]


def _is_one_of(kind: type, classes: _Classes) -> bool:
    """A subclass is not, since it may do anything."""
    return any(
        getattr(sys.modules.get(module), kind.__name__, None) is kind
        for module, names in classes.items()
        if kind.__name__ in names
    )


def _names_of_altering(layers: list[Any]) -> list[str]:
    return [type(each).__name__ for each in layers if isinstance(each, _MayAlterSteps)]


def _only_normalises(wrapper: Any) -> bool:
    """Whether it steps as `VecNormalize` does, so that its `normalize_obs` is all that matters."""
    usual = getattr(sys.modules.get(f"{_SB3}.vec_env"), "VecNormalize", None)
    return all(getattr(type(wrapper), x, None) is getattr(usual, x, None) for x in _STEPPING)


def _normalises(wrapper: Any) -> bool:
    return hasattr(type(wrapper), "normalize_obs")


def _chain(env: Any) -> list[Any]:
    """An environment's wrappers, outermost first, and then the environment itself."""
    is_wrapper = isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper)
    return [env, *_chain(env.env)] if is_wrapper else [env]


def _own_state(wrapper: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(wrapper).items() if name not in _OF_THE_INNER}


def _without_outside_effects(part: Any) -> Any:
    if _is_one_of(type(part), {f"{_SB3}.monitor": ("ResultsWriter",)}):
        return None  # a copy must not write into a monitor's log
    if isinstance(part, types.FunctionType):
        for name in part.__code__.co_names:
            if isinstance(part.__globals__.get(name), gymnasium.Env) and _is_global(part, name):
                raise UncopyableError(f"{part.__name__} reads the global variable {name}")
    return part


def _is_global(function: types.FunctionType, name: str) -> bool:
    """Whether a name in `co_names` is a global, and not just an attribute as in `self.env`."""
    code = function.__code__
    if name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
        return False
    nodes = syntax_of(code)
    return not nodes or any(isinstance(node, ast.Name) and node.id == name for node in nodes)
