"""A bus's orders, and the levers that give them beside the hold.

Each lever is one class: the keys that allow it, the order that an entry of an action stands for,
and the inverse of that. The entry 0 is always the neutral order. The hold has several kinds of
entry, which are in `actions.py`.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from busgym.control.decisions import Decisions
from busgym.control.sections import unserved_s
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.state import Day, Record
from busgym.scenario import Scenario
from busgym.scenario.notes import log_once

_DROP_OFF_ABOVE, _PRIORITY_ABOVE = 0.5, 0.0


@dataclasses.dataclass(frozen=True, slots=True, eq=False)
class Orders:
    """What a policy tells a batch of buses. Each field is one value for all, or one per bus.

    All but the hold take effect as the bus leaves, and last until its next control point. An order
    that the scenario does not allow has no effect.

    Attributes:
        hold_s: The hold. A negative one counts as 0, and it is cut to `hold_limit_s`.
        speed: What its link times are divided by. It is cut to `min_speed` and `max_speed`.
        drop_off: Whether it takes nobody on.
        priority: Whether it asks for priority at signals.
    """

    hold_s: ArrayLike = 0.0
    speed: ArrayLike = 1.0
    drop_off: ArrayLike = False
    priority: ArrayLike = False


class Lever(ABC):
    """An order beside the hold. Its `name` is that of its field in `Orders`.

    Attributes:
        needs: What a scenario must have for it to have an effect, in words.
    """

    name: str
    needs: str

    @staticmethod
    @abstractmethod
    def is_allowed(scenario: Scenario) -> bool:
        """Whether the scenario has what it `needs`."""

    @staticmethod
    @abstractmethod
    def order(entry: Any, bus: Any) -> Any:
        """The order that an action's entry stands for."""

    @staticmethod
    @abstractmethod
    def entry(order: np.ndarray, bus: Decisions) -> np.ndarray:
        """The entry that comes nearest to this order."""


class Speed(Lever):
    """The entry −1 is `min_speed`, 0 is the usual speed, and 1 is `max_speed`."""

    name, needs = "speed", "min_speed below 1 or max_speed above 1"

    @staticmethod
    def is_allowed(scenario: Scenario) -> bool:
        return scenario.min_speed < scenario.max_speed

    @staticmethod
    def order(entry: Any, bus: Any) -> Any:
        slower = np.minimum(np.maximum(-entry, 0.0), 1.0) * (1 - bus.min_speed)
        return 1 - slower + np.minimum(np.maximum(entry, 0.0), 1.0) * (bus.max_speed - 1)

    @staticmethod
    def entry(order: np.ndarray, bus: Decisions) -> np.ndarray:
        reach = np.where(order < 1, 1 - bus.min_speed, bus.max_speed - 1)
        return (order.clip(bus.min_speed, bus.max_speed) - 1) / np.where(reach > 0, reach, 1)


class Switch(Lever):
    """An order that is given if its entry is above `threshold`."""

    threshold: float

    @staticmethod
    def entry(order: np.ndarray, bus: Decisions) -> np.ndarray:
        return np.where(order, 1.0, -1.0)


class DropOff(Switch):
    """An entry above ½ has the bus take nobody on."""

    name, needs = "drop_off", "drop_off_only = true"
    threshold = _DROP_OFF_ABOVE

    @staticmethod
    def is_allowed(scenario: Scenario) -> bool:
        return scenario.drop_off_only

    @staticmethod
    def order(entry: Any, bus: Any) -> Any:
        return entry > _DROP_OFF_ABOVE


class Priority(Switch):
    """An entry above 0 asks for priority."""

    name, needs = "priority", "signals, and priority_s above 0"
    threshold = _PRIORITY_ABOVE

    @staticmethod
    def is_allowed(scenario: Scenario) -> bool:
        return scenario.priority_s > 0 and any(stop.signals for stop in scenario.stops)

    @staticmethod
    def order(entry: Any, bus: Any) -> Any:
        return entry > _PRIORITY_ABOVE


LEVERS: dict[str, Lever] = {lever.name: lever for lever in (Speed(), DropOff(), Priority())}
COLUMNS = ("hold", *LEVERS)
"""The numbers that the kernel takes for each bus. They follow the fields of `Orders`."""


def allowed_levers(scenario: Scenario) -> list[str]:
    """Those beside the hold that have an effect here."""
    return [name for name, lever in LEVERS.items() if lever.is_allowed(scenario)]


def idle_among(scenario: Scenario, levers: Sequence[str]) -> list[Lever]:
    return [own for own in LEVERS.values() if own.name in levers and not own.is_allowed(scenario)]


def note_idle_levers(scenario: Scenario, levers: Sequence[str], owner: str) -> None:
    """Give one note for all of these levers that have no effect here."""
    if idle := idle_among(scenario, levers):
        log_once(
            f"Note: the {', '.join(lever.name for lever in idle)} orders of {owner} have no effect "
            f"on {scenario.name}. They need {'; '.join(lever.needs for lever in idle)}"
        )


def as_table(orders: Orders, buses: int) -> np.ndarray:
    """The orders with a row for each bus, in the order of `COLUMNS`."""
    table = np.empty((buses, len(COLUMNS)))
    table[:, 0] = orders.hold_s
    for column, name in enumerate(LEVERS, 1):
        table[:, column] = getattr(orders, name)
    return table


# The formulas are plain arithmetic, so that they serve arrays in Python and numbers in the kernel.
_speed, _drop_off, _priority = (compiled(lever.order) for lever in LEVERS.values())


@compiled
def pull_levers(day: Day, row: np.ndarray, are_orders: bool, bus: Record) -> None:
    """Give the bus being decided on a row of orders, or of an action's entries."""
    speed, drops_off, has_priority = row[1], row[2] > 0, row[3] > 0
    if not are_orders:
        speed = _speed(row[1], bus)
        drops_off, has_priority = _drop_off(row[2], bus), _priority(row[3], bus)
    holding.give_orders(day, speed, drops_off, has_priority)
    # The control room knows what it has ordered, but not whether the driver obeys.
    lane = holding.deciding_lane(day)
    skips = drops_off and holding.may_drop_off(day)
    lane.skipped_s = unserved_s(lane, bus) if skips else 0.0
