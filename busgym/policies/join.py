"""Policies for different levers, joined into one, as in `even-headway+cruise`."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.control.decisions import Decisions
from busgym.control.levers import COLUMNS, Orders, as_table
from busgym.errors import InputError
from busgym.policies import protocol
from busgym.policies.protocol import Policy, Term, declared_options, name_of


class Join:
    """Gives each lever's order as that lever's own part does. All parts see the same decision.

    Attributes:
        parts: The policies, in the order in which they were given.
        names: The text of each, which `make_policy` turns back into it.
        key: The names without their options, such as `even-headway+cruise`.
    """

    def __init__(self, parts: Sequence[Any], texts: Sequence[str] | None = None) -> None:
        self.parts = tuple(parts)
        self.names = tuple(map(_full_text, parts, texts or map(name_of, parts)))
        self.name = "+".join(self.names)
        self.key = "+".join(name.partition(":")[0] for name in self.names)
        self._levers = [declared_options(part).levers for part in parts]
        owners = self._owners()
        self.levers = tuple(lever for lever in COLUMNS if lever in owners)
        self._take_place_of(owners.get("hold", 0))
        if forecast := self._shared("forecast", list(map(protocol.reads_forecasts, parts))):
            self.forecast = forecast
        self.observation = self._shared("observation", list(map(protocol.observes, parts)))
        self.horizon = max(map(protocol.horizon_of, parts))
        self.view = tuple(dict.fromkeys(name for part in parts for name in protocol.views(part)))
        self.reset = self._reset if any(map(protocol.reset_of, parts)) else None
        self.terms = functools.reduce(operator.or_, self._declared("terms"), Term.NONE)
        self.assumed_options = ", ".join(filter(None, self._declared("assumed_options")))
        if trained_on := self._declared("trained_on"):
            self.trained_on = " and ".join(trained_on)
        self.training_scenarios = sum(map(protocol.training_scenarios, parts), ())
        if len(instructions := self._declared("instruction")) == len(parts):
            self.instruction = " ".join(instructions)

    def __repr__(self) -> str:
        return f"<{self.name}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Join) and (self.name, self.parts) == (other.name, other.parts)

    def __hash__(self) -> int:
        return hash(self.name)

    def with_part(self, index: int, part: Policy) -> "Join":
        """With this part under other options."""
        return Join([*self.parts[:index], part, *self.parts[index + 1 :]], self.names)

    def orders(self, decisions: Decisions) -> Orders:
        table = as_table(Orders(), len(decisions))
        for part, levers in zip(self.parts, self._levers, strict=True):
            own = protocol.checked_answer(part, levers, _as_asked_for(part, decisions))
            for column in map(COLUMNS.index, levers):
                table[:, column] = own if own.ndim == 1 else own[:, column]
        hold_s, speed, drop_off, priority = table.T
        return Orders(hold_s, speed, drop_off > 0, priority > 0)

    def check_observation(self, names: Sequence[str]) -> None:
        for part in filter(protocol.observes, self.parts):
            protocol.check_observation(part, names)

    def _reset(self) -> None:
        for reset in filter(None, map(protocol.reset_of, self.parts)):
            reset()

    def _declared(self, attribute: str) -> list[Any]:
        return [getattr(part, attribute) for part in self.parts if hasattr(part, attribute)]

    def _owners(self) -> dict[str, int]:
        """Which part pulls each lever."""
        owners: dict[str, int] = {}
        for index, levers in enumerate(self._levers):
            for lever in levers:
                if (other := owners.setdefault(lever, index)) != index:
                    hint = ""
                    if COLUMNS in (levers, self._levers[other]):
                        hint = ". A policy with orders() pulls all levers, unless it names its own"
                    raise InputError(
                        f"{self.names[other]} and {self.names[index]} both give the {lever} "
                        f"order, and a join takes one policy for each lever{hint}"
                    )
        return owners

    def _take_place_of(self, leader: int) -> None:
        """A rule acts anywhere. A part that observes, or has its own points, is tied to those."""
        options = declared_options(self.parts[leader])
        self.control_point, self.lanes = options.control_point, options.lanes
        self.control_points = protocol.carried_points(self.parts[leader])
        for name, part in zip(self.names, self.parts, strict=True):
            lanes = declared_options(part).lanes
            if protocol.observes(part) and lanes != self.lanes:
                raise InputError(
                    f"{name} observes under lanes={lanes}, but {self.names[leader]} decides "
                    f"the lanes, which are by {self.lanes}"
                )
            if protocol.carried_points(part) not in (None, self.control_points):
                raise InputError(
                    f"{name} has its own control points, but {self.names[leader]} decides the place"
                )

    def _shared(self, option: str, is_read: Sequence[bool]) -> Any:
        """The one value of an option among the parts that read it, or None if none does."""
        readers: dict[str, str] = {}
        for name, part, reads in zip(self.names, self.parts, is_read, strict=True):
            if reads:
                readers.setdefault(getattr(declared_options(part), option), name)
        if len(readers) > 1:
            needs = (f"{name} needs {option}={value}" for value, name in readers.items())
            raise InputError(
                f"{', and '.join(needs)}. The parts of a join share one {option}, so give them "
                "the same"
            )
        return next(iter(readers), None)


def _full_text(part: Policy, text: str) -> str:
    """A rule's name spells out all its options. That of a `python:` policy may be anything."""
    kind = text.partition(":")[0]
    return name_of(part) if name_of(part).partition(":")[0] == kind != "python" else text


def _as_asked_for(part: Policy, decisions: Decisions) -> Decisions:
    """Without the buses behind that only another part looks as far as."""
    if 0 < (horizon := protocol.horizon_of(part)) < np.shape(decisions.forecasts_s)[1]:
        return dataclasses.replace(decisions, forecasts_s=decisions.forecasts_s[:, :horizon])
    return decisions


def parts_of(policy: Any) -> tuple[Any, ...]:
    """Those of a join. Any other policy is its own only part."""
    return policy.parts if isinstance(policy, Join) else (policy,)
