"""The holding rules. Each `formula` reads as the rules page of the docs gives it."""

import dataclasses
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from busgym.control.decisions import Decisions
from busgym.engine.forecasts import MAX_HORIZON

Gain = Annotated[float, Field(ge=0, le=10, allow_inf_nan=False)]
Forecast = Literal["schedule", "perfect", "live"]
Since = Literal["arrival", "release"]
_CONFIG = ConfigDict(extra="forbid")


@dataclass(frozen=True, config=_CONFIG)
class Rule:
    """What the rules share: they see no observation, and hold no lane's very first bus."""

    key: ClassVar[str]
    control_point: ClassVar[str] = "entry"
    observation: ClassVar[None] = None

    @property
    def name(self) -> str:
        """The text that `make_policy` turns back into this rule."""
        options = ",".join(f"{name}={value}" for name, value in dataclasses.asdict(self).items())
        return f"{self.key}:{options}" if options else self.key

    def holds_s(self, decisions: Decisions) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a first bus has an infinite gap ahead
            holds_s = self.formula(decisions)
        return np.where((holds_s > 0) & (decisions.previous_release_s > -np.inf), holds_s, 0.0)

    def formula(self, bus: Decisions) -> np.ndarray:
        raise NotImplementedError


def _gap_s(bus: Decisions, since: Since = "release") -> np.ndarray:
    return bus.time_s - (bus.previous_release_s if since == "release" else bus.previous_arrival_s)


def _if_followed(bus: Decisions, term_s: np.ndarray) -> np.ndarray:
    """A term that needs a following bus is dropped where there is none."""
    return np.where(bus.forecasts_s[:, 0] < np.inf, term_s, 0.0)


@dataclass(frozen=True, config=_CONFIG)
class NoHolding(Rule):
    """Every bus drives on."""

    key = "none"

    def formula(self, bus: Decisions) -> np.ndarray:
        return np.zeros(len(bus))


@dataclass(frozen=True, config=_CONFIG)
class Headway(Rule):
    """Shen et al.: release a line's or a group's buses at least `eta` headways apart."""

    key = "headway"
    eta: Annotated[Gain, Field(le=2)] = 0.9
    by: Literal["line", "group"] = "line"

    @property
    def lanes(self) -> str:
        return self.by

    def formula(self, bus: Decisions) -> np.ndarray:
        return self.eta * bus.lane_headway_s - _gap_s(bus)


@dataclass(frozen=True, config=_CONFIG)
class Schedule(Rule):
    """Hold an early bus until its slot."""

    key = "schedule"

    def formula(self, bus: Decisions) -> np.ndarray:
        return bus.slot_s - bus.time_s


@dataclass(frozen=True, config=_CONFIG)
class Daganzo(Rule):
    """Daganzo (2009): make up a share of a short gap ahead."""

    key, control_point = "daganzo", "first_stop"
    alpha: Gain = 0.5

    def formula(self, bus: Decisions) -> np.ndarray:
        return (self.alpha + bus.beta) * (bus.headway_s - _gap_s(bus))


@dataclass(frozen=True, config=_CONFIG)
class Xuan(Rule):
    """Xuan, Argote and Daganzo (2011): cancel the gap's effect, and pull toward the timetable."""

    key, control_point = "xuan", "first_stop"
    alpha: Gain = 0.5

    def formula(self, bus: Decisions) -> np.ndarray:
        return bus.beta * (bus.headway_s - _gap_s(bus)) + self.alpha * (bus.slot_s - bus.time_s)


@dataclass(frozen=True, config=_CONFIG)
class DaganzoPilachowski(Rule):
    """Daganzo and Pilachowski (2011): balance the gaps ahead and behind."""

    key, control_point = "daganzo-pilachowski", "first_stop"
    alpha: Gain = 0.5
    forecast: Forecast = "schedule"

    def formula(self, bus: Decisions) -> np.ndarray:
        behind_s = bus.forecasts_s[:, 0] - bus.time_s
        ahead_term_s = (self.alpha + bus.beta) * (bus.headway_s - _gap_s(bus))
        return ahead_term_s - _if_followed(bus, self.alpha * (bus.headway_s - behind_s))


@dataclass(frozen=True, config=_CONFIG)
class Bartholdi(Rule):
    """Bartholdi and Eisenstein (2012): hold for a share of the gap behind."""

    key = "bartholdi"
    alpha: Gain = 0.5
    forecast: Forecast = "schedule"
    since: Since = "arrival"

    def formula(self, bus: Decisions) -> np.ndarray:
        behind_term_s = _if_followed(bus, self.alpha * (bus.forecasts_s[:, 0] - bus.time_s))
        return np.maximum(bus.headway_s - _gap_s(bus, self.since), behind_term_s)


@dataclass(frozen=True, config=_CONFIG)
class Berrebi(Rule):
    """Berrebi, Watkins and Laval (2015): spread buses up to the latest of the next `horizon`."""

    key = "berrebi"
    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)] = 5
    forecast: Forecast = "schedule"
    since: Since = "arrival"

    def formula(self, bus: Decisions) -> np.ndarray:
        paces_s = (bus.forecasts_s - bus.time_s[:, None]) / np.arange(1, self.horizon + 1)
        paces_s[paces_s == np.inf] = -np.inf
        latest = paces_s.argmax(axis=1)
        pace_s = paces_s[np.arange(len(bus)), latest]
        return (pace_s - _gap_s(bus, self.since)) / (1 + 1 / (latest + 1))


RULES = {rule.key: rule for rule in Rule.__subclasses__()}
"""Every rule above, by its name in text. `make_policy` finds it through an entry point."""
