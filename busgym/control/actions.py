"""The action modes. Each is one class, with its space, its effect and the inverse of that.

A new mode also needs its name in `EnvOptions.action` and, since compiled code cannot call a
method, a line in `asked_hold_s`. `LeverMode` sets the other levers' entries beside any of them.
"""

import math
import operator
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from busgym.control.decisions import Decisions
from busgym.control.levers import COLUMNS, LEVERS, Orders
from busgym.control.options import HOLD_ONLY, EnvOptions
from busgym.engine.compiler.decorators import compiled
from busgym.engine.state import CODE, REAL, Record, record_type
from busgym.errors import InputError

EFFECT = record_type(code=CODE, scale=REAL)
"""How the kernel makes a hold of a number: by which formula, and with what `scale` in it."""
_SECONDS, _SLOT, _HOLD, _MIDPOINT = range(4)
IN_SECONDS = (_SECONDS, 1.0)

_JUST_ABOVE_LEAST = -1 + 2.0**-24


class ActionMode(ABC):
    """What an action means. Unless a mode says otherwise, it is one number from −1 to 1.

    Attributes:
        effect: The fields of an `EFFECT`.
        per_headway: About the change of an action that moves a release by one headway.
    """

    is_discrete = False
    bounds = (-1, 1)
    effect: tuple[int, float]
    per_headway: float

    def space(self) -> spaces.Space:
        return spaces.Box(*self.bounds, (1,), np.float32)

    def read_one(self, action: Any) -> float:
        """`read` for one action, with a short cut for the usual well-formed one."""
        if type(action) is np.ndarray and action.shape == (1,):
            value = action.item()
            if type(value) is float and value == value:
                return value
        return float(self.read([action], 1)[0])

    def read(self, actions: Any, count: int) -> np.ndarray:
        """Check a batch of actions, and return one number for each, as the kernel takes it."""
        values = _numbers(actions, (count, 1)).reshape(count)
        if count and math.isnan(values.item(values.argmax())):  # the quickest way to find a NaN
            _refuse(values, np.isnan(values), "a number")
        return values

    @abstractmethod
    def to_holds_s(self, actions: Any, decisions: Decisions) -> np.ndarray:
        """The holds that `step` would make of these actions."""

    @abstractmethod
    def to_actions(self, holds_s: np.ndarray, decisions: Decisions) -> np.ndarray:
        """The actions that come nearest to these holds."""

    def to_orders(self, actions: Any, decisions: Decisions) -> Orders:
        """The orders that `step` would make of these actions."""
        return Orders(self.to_holds_s(actions, decisions))

    def from_orders(self, table: np.ndarray, decisions: Decisions) -> np.ndarray:
        """The actions that come nearest to a table of orders, or to a batch of holds."""
        return self.to_actions(table if table.ndim == 1 else table[:, 0], decisions)


class HoldMode(ActionMode):
    """The hold as a share of `max_hold_s`. Any negative action is no hold."""

    per_headway = 0.5

    def __init__(self, options: EnvOptions) -> None:
        self._max_hold_s = options.max_hold_s
        self.effect = (_HOLD, options.max_hold_s)

    @staticmethod
    def formula(action: Any, max_hold_s: float) -> Any:
        return np.minimum(np.maximum(action, 0.0), 1.0) * max_hold_s

    def to_holds_s(self, actions: Any, decisions: Decisions) -> np.ndarray:
        return self.formula(self.read(actions, len(decisions)).astype(float), self._max_hold_s)

    def to_actions(self, holds_s: np.ndarray, decisions: Decisions) -> np.ndarray:
        return np.minimum(np.maximum(holds_s, 0) / self._max_hold_s, 1).astype(np.float32)[:, None]


class _CentredMode(ActionMode):
    """The release, within `slot_range` headways of some centre. The action −1 is no hold."""

    code: int

    def __init__(self, options: EnvOptions) -> None:
        self._range, self.per_headway = options.slot_range, 1 / options.slot_range
        self.effect = (self.code, options.slot_range)

    @staticmethod
    @abstractmethod
    def centre_and_reach_s(bus: Any, slot_range: float) -> tuple[Any, Any]:
        """The hold that the action 0 stands for, and what 1 adds to it."""

    @staticmethod
    def formula(action: Any, to_centre_s: Any, reach_s: Any) -> Any:
        return (action > -1) * (to_centre_s + np.minimum(np.maximum(action, -1.0), 1.0) * reach_s)

    def to_holds_s(self, actions: Any, decisions: Decisions) -> np.ndarray:
        values = self.read(actions, len(decisions)).astype(float)
        return self.formula(values, *self.centre_and_reach_s(decisions, self._range))

    def to_actions(self, holds_s: np.ndarray, decisions: Decisions) -> np.ndarray:
        holds_s = np.maximum(holds_s, 0)
        to_centre_s, reach_s = self.centre_and_reach_s(decisions, self._range)
        actions = ((holds_s - to_centre_s) / reach_s).clip(_JUST_ABOVE_LEAST, 1)
        # An early bus can have no hold, or one to near the centre, and nothing between.
        actions[2 * holds_s <= np.maximum(to_centre_s - reach_s, 0)] = -1
        return actions.astype(np.float32)[:, None]


class SlotMode(_CentredMode):
    """Centred on the bus's timetable time."""

    code = _SLOT

    @staticmethod
    def centre_and_reach_s(bus: Any, slot_range: float) -> tuple[Any, Any]:
        return bus.slot_s - bus.time_s, slot_range * bus.mean_headway_s


class MidpointMode(_CentredMode):
    """Centred halfway between the bus ahead and the one behind."""

    code = _MIDPOINT

    @staticmethod
    def centre_and_reach_s(bus: Any, slot_range: float) -> tuple[Any, Any]:
        return bus.midpoint_s - bus.time_s, slot_range * bus.headway_s


class DiscreteMode(ActionMode):
    """An index into `hold_choices_s`. It is looked up first, so the kernel is given seconds."""

    is_discrete = True
    effect = IN_SECONDS

    def __init__(self, options: EnvOptions) -> None:
        self._choices_s, self.per_headway = options.hold_choices_s, 1 / options.slot_range
        self.bounds = (0, len(options.hold_choices_s) - 1)

    def space(self) -> spaces.Space:
        return spaces.Discrete(len(self._choices_s))

    def read_one(self, action: Any) -> float:
        if isinstance(action, int | np.integer) and 0 <= action < len(self._choices_s):
            return self._choices_s[action]
        return float(self.read([action], 1)[0])

    def read(self, actions: Any, count: int) -> np.ndarray:
        values = _numbers(actions, (count,))
        if (is_bad := values != np.floor(values)).any():
            _refuse(values, is_bad, "a whole number")
        return np.take(self._choices_s, values.astype(float).clip(*self.bounds).astype(int))

    def to_holds_s(self, actions: Any, decisions: Decisions) -> np.ndarray:
        return self.read(actions, len(decisions)).astype(float)

    def to_actions(self, holds_s: np.ndarray, decisions: Decisions) -> np.ndarray:
        return np.abs(np.maximum(holds_s, 0)[:, None] - self._choices_s).argmin(axis=1)


class LeverMode(ActionMode):
    """An entry from −1 to 1 for each of `levers`. The kernel gets a row with all of `COLUMNS`."""

    def __init__(self, options: EnvOptions, hold_mode: ActionMode) -> None:
        self._hold_mode, self._has_hold = hold_mode, "hold" in options.levers
        self._levers = levers = options.levers
        self._columns = np.array([COLUMNS.index(name) for name in levers])
        self._to_row = operator.itemgetter(
            *(levers.index(x) if x in levers else -1 for x in COLUMNS)
        )
        self.effect = hold_mode.effect if self._has_hold else IN_SECONDS
        self.per_headway = hold_mode.per_headway

    def space(self) -> spaces.Space:
        """It names its levers, since a saved model keeps its action space and little else."""
        space = spaces.Box(*self.bounds, self._columns.shape, np.float32)
        vars(space)["levers"] = self._levers
        return space

    def read_one(self, action: Any) -> Any:
        is_array = type(action) is np.ndarray and action.dtype.kind == "f"
        if is_array and action.shape == self._columns.shape:
            values = action.tolist()
            if not math.isnan(sum(values)):
                values.append(0.0)  # for the levers that have no entry
                return self._to_row(values)
        return self.read([action], 1)[0]

    def read(self, actions: Any, count: int) -> np.ndarray:
        try:
            values = _numbers(actions, (count, len(self._columns)))
        except InputError as error:
            raise InputError(f"{error}. Its entries are levers={self._levers}") from None
        if count and math.isnan(values.item(values.argmax())):
            _refuse(values, np.isnan(values).any(axis=1), "all numbers")
        rows = np.zeros((count, len(COLUMNS)))
        rows[:, self._columns] = values
        return rows

    def to_holds_s(self, actions: Any, decisions: Decisions) -> np.ndarray:
        return np.asarray(self.to_orders(actions, decisions).hold_s)

    def to_orders(self, actions: Any, decisions: Decisions) -> Orders:
        holds, *entries = self.read(actions, len(decisions)).T
        holds_s = self._hold_mode.to_holds_s(holds[:, None], decisions) if self._has_hold else holds
        pairs = zip(LEVERS.values(), entries, strict=True)
        return Orders(holds_s, *(lever.order(entry, decisions) for lever, entry in pairs))

    def to_actions(self, holds_s: np.ndarray, decisions: Decisions) -> np.ndarray:
        return self.from_orders(holds_s, decisions)

    def from_orders(self, table: np.ndarray, decisions: Decisions) -> np.ndarray:
        rows = np.zeros((len(decisions), len(COLUMNS)), np.float32)
        rows[:, :1] = self._hold_mode.from_orders(table, decisions)
        if table.ndim > 1:
            for column, lever in enumerate(LEVERS.values(), 1):
                rows[:, column] = lever.entry(table[:, column], decisions)
        return rows[:, self._columns]


_MODES: dict[str, Any] = {
    "slot": SlotMode,
    "hold": HoldMode,
    "discrete": DiscreteMode,
    "midpoint": MidpointMode,
}


def action_mode(options: EnvOptions) -> ActionMode:
    hold_mode = _MODES[options.action](options)
    return hold_mode if options.levers == HOLD_ONLY else LeverMode(options, hold_mode)


def levers_of(action_space: Any) -> tuple[str, ...] | None:
    """Those that a space from `LeverMode` names."""
    return getattr(action_space, "levers", None)


# The formulas are plain arithmetic, so that they serve arrays in Python and numbers in the kernel.
_hold, _centred = compiled(HoldMode.formula), compiled(_CentredMode.formula)
_slot, _midpoint = compiled(SlotMode.centre_and_reach_s), compiled(MidpointMode.centre_and_reach_s)


@compiled
def asked_hold_s(effect: Record, action: float, decision: Record) -> float:
    if effect.code == _HOLD:
        return _hold(action, effect.scale)
    if effect.code == _SLOT:
        return _centred(action, *_slot(decision, effect.scale))
    if effect.code == _MIDPOINT:
        return _centred(action, *_midpoint(decision, effect.scale))
    return action


def _numbers(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The actions as an array, if they are numeric and have this shape."""
    try:
        values = np.asarray(actions)
    except ValueError:  # ragged
        values = np.empty(0)
    if values.shape != shape or values.dtype.kind not in "fiu":
        raise InputError(_malformed(actions, shape))
    return values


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


def _refuse(values: np.ndarray, is_bad: np.ndarray, wanted: str) -> None:
    env = int(is_bad.argmax())
    raise InputError(f"the action{_of_env(env, len(values))} is {values[env]}, not {wanted}")


def _of_env(env: int, count: int) -> str:
    return f" of env {env}" if count > 1 else ""
