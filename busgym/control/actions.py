"""The action modes: their spaces, and the way between actions and holds in seconds."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from busgym.control.decisions import Decisions
from busgym.control.options import EnvOptions
from busgym.engine.compiler.decorators import compiled
from busgym.engine.state import Record
from busgym.errors import InputError

SECONDS, SLOT, HOLD, MIDPOINT = range(4)
"""How the kernel reads a number. Discrete actions are looked up first, and come as seconds."""

_JUST_ABOVE_LEAST = -1 + 2.0**-24


def action_space(options: EnvOptions) -> spaces.Space:
    if options.action == "discrete":
        return spaces.Discrete(len(options.hold_choices_s))
    return spaces.Box(-1, 1, (1,), np.float32)


def kernel_mode(options: EnvOptions) -> int:
    return {"slot": SLOT, "hold": HOLD, "discrete": SECONDS, "midpoint": MIDPOINT}[options.action]


def read_action(options: EnvOptions, action: Any) -> float:
    """`read_actions` for one action, with a short cut for the usual well-formed one."""
    if options.action != "discrete":
        if type(action) is np.ndarray and action.shape == (1,):
            value = action.item()
            if type(value) is float and value == value:
                return value
    elif isinstance(action, int | np.integer) and 0 <= action < len(options.hold_choices_s):
        return options.hold_choices_s[action]
    return float(read_actions(options, [action], 1)[0])


def read_actions(options: EnvOptions, actions: Any, count: int) -> np.ndarray:
    """Check a batch of actions, and return one number for each, as the kernel takes it."""
    is_discrete = options.action == "discrete"
    shape = (count,) if is_discrete else (count, 1)
    try:
        values = np.asarray(actions)
    except ValueError:  # ragged
        values = np.empty(0)
    if values.shape != shape or values.dtype.kind not in "fiu":
        raise InputError(_malformed(actions, shape))
    values = values.reshape(count)
    if not is_discrete and not (count and math.isnan(values.item(values.argmax()))):  # finds a NaN
        return values
    is_bad = values != (np.floor(values) if is_discrete else values)
    if is_bad.any():
        env = int(is_bad.argmax())
        wanted = "a whole number" if is_discrete else "a number"
        raise InputError(f"the action{_of_env(env, count)} is {values[env]}, not {wanted}")
    last = len(options.hold_choices_s) - 1
    return np.take(options.hold_choices_s, values.astype(float).clip(0, last).astype(int))


def _of_env(env: int, count: int) -> str:
    return f" of env {env}" if count > 1 else ""


def _malformed(actions: Any, shape: tuple[int, ...]) -> str:
    if isinstance(actions, list | tuple | np.ndarray) and np.iterable(actions):
        for env, action in enumerate(actions if len(actions) == shape[0] else ()):
            cells = np.array(action, object)
            if cells.shape != shape[1:] or np.array(cells.tolist()).dtype.kind not in "fiu":
                return (
                    f"the action{_of_env(env, shape[0])} must be numeric with shape {shape[1:]}, "
                    f"not {action!r:.60}"
                )
    return f"actions must be numeric with shape {shape}, not {actions!r:.60}"


# These two are plain arithmetic, so that they serve arrays in Python and numbers in the kernel.
def _centred_hold_s(action: Any, to_centre_s: Any, reach_s: Any) -> Any:
    return (action > -1) * (to_centre_s + np.minimum(np.maximum(action, -1.0), 1.0) * reach_s)


def _scaled_hold_s(action: Any, max_hold_s: float) -> Any:
    return np.minimum(np.maximum(action, 0.0), 1.0) * max_hold_s


_one_centred_hold_s, _one_scaled_hold_s = compiled(_centred_hold_s), compiled(_scaled_hold_s)


@compiled
def asked_hold_s(settings: Record, action: float, decision: Record) -> float:
    if settings.action == SECONDS:
        return action
    if settings.action == HOLD:
        return _one_scaled_hold_s(action, settings.max_hold_s)
    centre_s, headway_s = decision.midpoint_s, decision.headway_s
    if settings.action == SLOT:
        centre_s, headway_s = decision.slot_s, decision.mean_headway_s
    return _one_centred_hold_s(action, centre_s - decision.time_s, settings.slot_range * headway_s)


def _centre_and_reach_s(options: EnvOptions, bus: Decisions) -> tuple[np.ndarray, np.ndarray]:
    """The hold that the action 0 stands for, and what 1 adds to it."""
    if options.action == "slot":
        return bus.slot_s - bus.time_s, options.slot_range * bus.mean_headway_s
    return bus.midpoint_s - bus.time_s, options.slot_range * bus.headway_s


def to_holds_s(options: EnvOptions, actions: Any, decisions: Decisions) -> np.ndarray:
    """The holds that `step` would make of these actions."""
    values = read_actions(options, actions, len(decisions)).astype(float)
    if options.action in ("slot", "midpoint"):
        return _centred_hold_s(values, *_centre_and_reach_s(options, decisions))
    return _scaled_hold_s(values, options.max_hold_s) if options.action == "hold" else values


def to_actions(options: EnvOptions, holds_s: np.ndarray, decisions: Decisions) -> np.ndarray:
    """The actions that come nearest to these holds."""
    holds_s = np.maximum(holds_s, 0)
    if options.action == "discrete":
        return np.abs(holds_s[:, None] - options.hold_choices_s).argmin(axis=1)
    if options.action == "hold":
        actions = np.minimum(holds_s / options.max_hold_s, 1)
    else:
        to_centre_s, reach_s = _centre_and_reach_s(options, decisions)
        actions = ((holds_s - to_centre_s) / reach_s).clip(_JUST_ABOVE_LEAST, 1)
        # An early bus can have no hold, or one to near the centre, and nothing between.
        actions[2 * holds_s <= np.maximum(to_centre_s - reach_s, 0)] = -1
    return actions.astype(np.float32)[:, None]
