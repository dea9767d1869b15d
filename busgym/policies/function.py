"""A function from an observation to an action, or a model, as a policy."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from busgym import ids
from busgym.control.actions import action_mode
from busgym.control.decisions import Decisions
from busgym.control.levers import Orders
from busgym.control.options import REWARD_OPTIONS, EnvOptions, assumed_options, parse_options, spelt
from busgym.errors import InputError
from busgym.policies.networks import Forward, Prediction, as_array, is_module, takes_masks
from busgym.policies.protocol import reset_of
from busgym.policies.setting import (
    Setting,
    knows_its_levers,
    setting_of_maker,
    setting_of_model,
    warn_of_lost_levers,
    with_corridor_defaults,
)
from busgym.scenario.notes import log_once


class FunctionPolicy:
    """A function from an observation to an action, with the environment that it was made for.

    Args:
        function: Takes an observation, and returns an action for the environment's `step`. It may
            also be a `torch.nn.Module`, or a model with `predict`. If it has a method `reset()`,
            that is called when a day begins.
        env_id: The id that it was written for, such as `"busgym/Chicago-v0"`. Its options apply.
        batched: Whether it takes a batch of observations, a row for each day, and returns a
            batch of actions.
        name: What results call it.
        make_env: Makes its environment with any wrappers, in place of `env_options`. That may be
            a Stable-Baselines3 `VecEnv`. The scenario to be scored replaces the one inside.
        env_options: Arguments of the environment that it was written for, beyond the id's own.
            `levers` among them says what the entries of its action are.
    """

    horizon = 0
    control_points: Sequence[str] | None = None

    def __init__(
        self,
        function: Any,
        env_id: str | None = None,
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
        self.batched = batched or (model is not None)
        self.takes_masks = takes_masks(model)
        self._function, owner = function, _owner(function)
        if model is not None:
            self._function = Prediction(model)
            owner = self._function if self._function.may_carry_state else model
        elif is_module(function):
            self._function = Forward(function)
        self.reset = reset_of(owner)
        self._settle(env_id, make_env, env_options)
        if not self.setting.is_read and (known := own_env_options(function)) is not None:
            self._compare_with(parse_options(with_corridor_defaults(known)))

    def _settle(
        self, env_id: str | None, make_env: Callable[[], Any] | None, told: dict[str, Any]
    ) -> None:
        """Find the setting, and which of its options nobody has stated."""
        model = self._function.model if isinstance(self._function, Prediction) else None
        try:
            self.setting = _setting(model, env_id, make_env, told)
        except InputError as error:
            raise InputError(f"policy {self.name}: {error}") from None
        options = self.setting.options
        self.control_point, self.lanes = options.control_point, options.lanes
        self.forecast, self.observation = options.forecast, options.observation
        is_stated = self.setting.is_read or env_id is not None
        self.is_told = is_stated or model is not None or bool(told)
        assumed = [] if is_stated else assumed_options(options)
        is_guessed = model is not None and not is_stated and not told  # which has been said
        self.assumed_options = "" if is_guessed else spelt(options, assumed)
        lacks_levers = options.observation == "street" and not is_stated and "levers" not in told
        self._open_to_an_id = told if assumed or is_guessed or lacks_levers else None

    @property
    def levers(self) -> tuple[str, ...]:
        """Those that its action has an entry for."""
        return self.setting.options.levers

    def _compare_with(self, own: EnvOptions) -> None:
        """An agent's `act` is known to need these options, so there is nothing to guess."""
        options, self.assumed_options, self._open_to_an_id = self.setting.options, "", None
        unstated = EnvOptions.model_fields.keys() - options.model_fields_set - REWARD_OPTIONS
        unstated.add("levers")  # an id states four, of which an agent may have any
        if wrong := sorted(x for x in unstated if getattr(own, x) != getattr(options, x)):
            log_once(
                f"Note: policy {self.name} is assumed to be written for {spelt(options, wrong)}, "
                f"but its agent was made for {spelt(own, wrong)}, so its score will be wrong. "
                "Give the agent itself, or state all of its env_options"
            )

    def on_id(self, env_id: str) -> Self:
        """The same policy, with this id's options wherever its own were not stated."""
        if self._open_to_an_id is None:
            return self
        settled = copy.copy(self)
        settled._settle(env_id, None, self._open_to_an_id)
        return settled

    def answer(self, observation: Any, **hints: Any) -> Any:
        """The function's action for one observation or, if it is batched, for a batch."""
        if self.setting.normaliser is not None:
            observation = self.setting.normaliser.normalize_obs(observation)
        actions = as_array(self._function(observation, **hints))
        is_flat = isinstance(self._function, Prediction) and np.ndim(actions) == 1
        if is_flat and self._takes_box:  # a regressor gives a number for each row
            return np.reshape(actions, (-1, 1))
        return actions

    @property
    def _takes_box(self) -> bool:
        """A wrapper may have given the environment any action space."""
        return self.setting.wrapped is None and not action_mode(self.setting.options).is_discrete

    def holds_s(self, decisions: Decisions) -> np.ndarray:
        return np.asarray(self.orders(decisions).hold_s)

    def orders(self, decisions: Decisions) -> Orders:
        assert decisions.observation is not None
        options = self.setting.options
        if self.setting.wrapped is not None:
            raise InputError(f"policy {self.name} acts only in its own wrapped environment")
        if self.batched:
            actions = self.answer(decisions.observation)
        else:
            actions = [self.answer(observation) for observation in decisions.observation]
            if not action_mode(options).is_discrete:
                actions = list(map(in_a_box, actions))
        try:
            return action_mode(options).to_orders(actions, decisions)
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


def own_env_options(function: Any) -> dict[str, Any] | None:
    """The `env_options` of the agent whose method this is."""
    options = getattr(getattr(function, "__self__", None), "env_options", None)
    return options if isinstance(options, dict) else None


def _setting(
    model: Any, env_id: str | None, make_env: Callable[[], Any] | None, told: dict[str, Any]
) -> Setting:
    if make_env is not None:
        if told or env_id is not None:
            name = next(iter(told)) if env_id is None else "env_id"
            raise InputError(f"{name} has no effect beside make_env, which sets it")
        return setting_of_maker(make_env, model)
    if env_id is not None:
        of_id = with_corridor_defaults(ids.options_of(ids.checked_id(env_id)))
        if "levers" in of_id and knows_its_levers(model):
            del of_id["levers"]
        assumes_levers, told = "levers" in of_id.keys() - told.keys(), of_id | told
    setting = Setting(parse_options(told)) if model is None else setting_of_model(model, told)
    if env_id is not None and assumes_levers:
        warn_of_lost_levers(model, env_id, setting.options.levers)
    return setting


def _owner(function: Any) -> Any:
    """The object whose state the function uses."""
    if isinstance(function, functools.partial):
        return _owner(function.func)
    return getattr(function, "__self__", function)
