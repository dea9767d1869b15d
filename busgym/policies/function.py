"""A function from an observation to an action, or a model, as a policy."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from busgym.control.actions import to_holds_s
from busgym.control.decisions import Decisions
from busgym.control.options import parse_options
from busgym.errors import InputError
from busgym.policies.networks import Forward, Prediction, as_array, is_module, takes_masks
from busgym.policies.protocol import reset_of
from busgym.policies.setting import Setting, setting_of_maker, setting_of_model


class FunctionPolicy:
    """A function from an observation to an action, with the environment that it was made for.

    Args:
        function: Takes what `step` returns, and returns what `step` takes. It may also be a
            `torch.nn.Module`, or a model with `predict`. If it has a method `reset()`, that is
            called when a day begins.
        batched: Whether it takes a batch of observations, a row for each day, and returns a
            batch of actions.
        name: What results call it.
        make_env: Makes its environment with any wrappers, in place of `env_options`. That may be
            a Stable-Baselines3 `VecEnv`. The scenario to be scored replaces the one inside.
        env_options: Arguments of the environment that it was written for.
    """

    horizon = 0
    control_points: Sequence[str] | None = None

    def __init__(
        self,
        function: Any,
        *,
        batched: bool = False,
        name: str | None = None,
        make_env: Callable[[], Any] | None = None,
        **env_options: Any,
    ) -> None:
        model = function if _is_model(function) else None
        if model is None and not callable(function):
            raise InputError(f"FunctionPolicy takes a function or a model, not {function!r:.60}")
        self.name = name or getattr(function, "__name__", type(function).__name__)
        try:
            self.setting = _setting(model, make_env, env_options)
        except InputError as error:
            raise InputError(f"policy {self.name}: {error}") from None
        self.is_told = model is not None or make_env is not None or bool(env_options)
        self.batched = batched or (model is not None)
        self.takes_masks = takes_masks(model)
        self._function = function
        if model is not None:
            self._function = Prediction(model)
        elif is_module(function):
            self._function = Forward(function)
        self.reset = reset_of(self._function if model is not None else _owner(function))
        options = self.setting.options
        self.control_point, self.lanes = options.control_point, options.lanes
        self.forecast, self.observation = options.forecast, options.observation

    def answer(self, observation: Any, **hints: Any) -> Any:
        """What the function makes of one observation or, if it is batched, of a batch."""
        if self.setting.normaliser is not None:
            observation = self.setting.normaliser.normalize_obs(observation)
        return as_array(self._function(observation, **hints))

    def holds_s(self, decisions: Decisions) -> np.ndarray:
        assert decisions.observation is not None
        options = self.setting.options
        if self.setting.wrapped is not None:
            raise InputError(f"policy {self.name} acts only in its own wrapped environment")
        if self.batched:
            actions = self.answer(decisions.observation)
        else:
            actions = [self.answer(observation) for observation in decisions.observation]
            if options.action != "discrete":
                actions = list(map(in_a_box, actions))
        try:
            return to_holds_s(options, actions, decisions)
        except InputError as error:
            raise InputError(f"policy {self.name}: {error}") from None

    def check_observation(self, names: Sequence[str]) -> None:
        if self.setting.entries not in (None, len(names)):
            raise InputError(
                f"policy {self.name} was made for an observation of {self.setting.entries} "
                f"entries, and observation={self.observation!r} has {len(names)} here. If it was "
                "trained with other options or wrappers, give those to busgym.FunctionPolicy"
            )


def in_a_box(action: Any) -> Any:
    """A bare number is clear enough where the environment wants an array of one."""
    is_bare = np.isscalar(action) or getattr(action, "shape", None) == ()
    return np.reshape(action, 1) if is_bare else action


def _is_model(value: Any) -> bool:
    """Something that can be called may have a `predict` of another kind."""
    if hasattr(value, "predict") and callable(value):
        return "deterministic" in inspect.signature(value.predict).parameters
    return hasattr(value, "predict")


def _setting(model: Any, make_env: Callable[[], Any] | None, told: dict[str, Any]) -> Setting:
    if make_env is None:
        return Setting(parse_options(told)) if model is None else setting_of_model(model, told)
    if told:
        raise InputError(f"{next(iter(told))} has no effect beside make_env, which sets it")
    return setting_of_maker(make_env, model)


def _owner(function: Any) -> Any:
    """The object whose memory the function uses."""
    if isinstance(function, functools.partial):
        return _owner(function.func)
    return getattr(function, "__self__", function)
