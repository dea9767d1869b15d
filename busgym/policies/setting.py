"""The environment that a function or a model was made for: told, read from it, or assumed."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium

from busgym.control.actions import action_mode, levers_of
from busgym.control.batch import Batch
from busgym.control.options import (
    HOLD_ONLY,
    REWARD_OPTIONS,
    ROUTE_OPTIONS,
    EnvOptions,
    parse_options,
)
from busgym.errors import InputError
from busgym.policies.layers import Layers, Recipe, is_vec_env
from busgym.policies.snapshot import UncopyableError
from busgym.policies.vec_normalize import warn_if_unscaled
from busgym.scenario import load_scenario

_HINT = "busgym.FunctionPolicy(model, env_id, action=..., observation=...), or with make_env=..."


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a policy's observations and actions mean.

    Attributes:
        entries: The size of busgym's observation that it was made for, if that is known.
        normaliser: A `VecNormalize` that is the only wrapper that matters.
        wrapped: What makes the wrapped environment that it must be played in, if any.
        is_read: Whether the options are those of an environment, so that none is assumed.
    """

    options: EnvOptions
    entries: int | None = None
    normaliser: Any = None
    wrapped: Callable[[], Any] | Recipe | None = None
    is_read: bool = False

    @property
    def plain_options(self) -> EnvOptions:
        """Without those of the reward, which changes no score and may not suit a scenario."""
        return EnvOptions(**self.options.model_dump(exclude=REWARD_OPTIONS))


def with_corridor_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Arguments for `gym.make`, with nothing left open in which a route's ids would differ."""
    own = {name: value for name, value in options.items() if name in EnvOptions.model_fields}
    return EnvOptions().model_dump(include=set(ROUTE_OPTIONS)) | own


def setting_of_maker(make_env: Callable[[], Any], model: Any) -> Setting:
    """For a policy that comes with the function that makes its environment."""
    if not callable(make_env):
        hint = "; an id goes in env_id" if isinstance(make_env, str) else ""
        raise InputError(f"make_env must be a function that makes one, not {make_env!r:.60}{hint}")
    layers = Layers(env := make_env())
    if layers.batch is None or isinstance(env, gymnasium.vector.VectorEnv):
        raise InputError(
            "make_env must give one busgym environment, wrapped or not, or a Stable-Baselines3 "
            f"VecEnv of them, not {env!r:.80}"
        )
    _check_spaces(model, env.observation_space.shape, env.action_space)
    warn_if_unscaled(model, layers)
    if _saved_levers(model):
        _warn_of_other_levers(model, layers.batch.options)
    if is_vec_env(env):
        return _of_layers(layers, {})
    return dataclasses.replace(
        _of_batch(layers.batch, {}), wrapped=make_env if layers.others else None
    )


def setting_of_model(model: Any, told: dict[str, Any]) -> Setting:
    """Read from the model's own environment. What it is `told` goes first."""
    layers = Layers.of_model(model)
    warn_if_unscaled(model, layers)
    if layers.batch is None:
        saved = {"levers": levers} if (levers := _saved_levers(model)) else {}
        options = parse_options(saved | (told or _guess_options(model)))
        _check_spaces(model, None, action_mode(options).space())
        if not told:
            _warn_of_guess(model, options)
        if saved:
            _warn_of_other_levers(model, options)
        return Setting(options, _entries(model), layers.normaliser)
    setting = _of_layers(layers, told)
    if _saved_levers(model) or levers_of(model.get_env().action_space):
        _warn_of_other_levers(model, setting.options)
    return setting


def knows_its_levers(model: Any) -> bool:
    """From its environment or its action space, so that an id's default does not count."""
    return bool(_saved_levers(model)) or Layers.of_model(model).batch is not None


def warn_of_lost_levers(model: Any, env_id: str, levers: Sequence[str]) -> None:
    """For a model that takes an id's levers. Its own space would name them, but for a wrapper."""
    if hasattr(model, "action_space"):
        warnings.warn(
            f"the action space of this {type(model).__name__} model does not name its levers, as "
            f"happens under a wrapper that changes the action. Those of {env_id} were assumed, "
            f"{tuple(levers)}, and no wrappers. Its score is wrong if it was trained otherwise. "
            f"Load it with env=..., or give it as {_HINT}",
            stacklevel=4,
        )


def _saved_levers(model: Any) -> tuple[str, ...] | None:
    return levers_of(getattr(model, "action_space", None))


def _warn_of_other_levers(model: Any, options: EnvOptions) -> None:
    if (own := _saved_levers(model) or HOLD_ONLY) != options.levers:
        warnings.warn(
            f"this {type(model).__name__} model was made for levers={own}, but is scored with "
            f"levers={options.levers}. Unless it has been trained for those since, its score is "
            "wrong; give it the levers that it was made for",
            stacklevel=4,
        )


def _of_layers(layers: Layers, told: dict[str, Any]) -> Setting:
    assert layers.batch is not None
    setting = _of_batch(layers.batch, told)
    if not layers.others:
        return dataclasses.replace(setting, normaliser=layers.normaliser)
    try:
        return dataclasses.replace(setting, wrapped=layers.recipe())
    except UncopyableError as error:
        raise InputError(
            f"its environment has the wrapper {layers.others[0]} and cannot be copied: {error}. "
            "Give busgym.FunctionPolicy(model, make_env=...) a function that makes one "
            "in this process"
        ) from None


def _of_batch(batch: Batch, told: dict[str, Any]) -> Setting:
    own = batch.options.model_dump(exclude_defaults=True)
    return Setting(parse_options(own | told), len(batch.observation_names), is_read=True)


def _entries(model: Any) -> int | None:
    if (space := getattr(model, "observation_space", None)) is None:
        return None
    if len(space.shape or ()) != 1:
        raise InputError(f"it observes {space!r:.80}, so it needs its wrappers; give {_HINT}")
    return int(space.shape[0])


def _guess_options(model: Any) -> dict[str, Any]:
    """The defaults, as far as the model's spaces allow them."""
    is_discrete = hasattr(getattr(model, "action_space", None), "n")
    action = {"action": "discrete"} if is_discrete else {}
    for options in (dict[str, Any](), ROUTE_OPTIONS, ROUTE_OPTIONS | {"observation": "street"}):
        names = Batch(load_scenario("uniform"), EnvOptions(**options), 1).observation_names
        if _entries(model) in (None, len(names)):
            return options | action
    return {"observation": "full"} | action


def _warn_of_guess(model: Any, options: EnvOptions) -> None:
    assumed = options.model_dump(include={"action", "observation", "forecast"})
    assumed["levers"] = options.levers
    message = (
        f"this {type(model).__name__} model has no busgym environment to read its options from, so "
        f"they were assumed: {', '.join(f'{name}={value!r}' for name, value in assumed.items())}, "
        "other defaults and no wrappers. Its score is wrong if it was trained otherwise. Load it "
        f"with env=..., or give it as {_HINT}"
    )
    warnings.warn(message, stacklevel=3)


def _check_spaces(model: Any, shape: tuple[int, ...] | None, actions: gymnasium.Space) -> None:
    if getattr(model, "action_space", actions) != actions:
        raise InputError(
            f"it was made for the action {model.action_space}, not {actions}; give it as {_HINT}. "
            'Name the entries of its action too, as in levers=("hold", "speed")'
        )
    if shape and hasattr(model, "observation_space") and model.observation_space.shape != shape:
        raise InputError(
            f"it was made for observations of shape {model.observation_space.shape}, not {shape}"
        )
