"""The rules. Each `formula` reads as the rules page of the docs gives it.

A rule's `instruction` is that formula as a dispatcher would be told it.
"""

import dataclasses
from typing import Annotated, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from busgym.control.decisions import Decisions
from busgym.control.levers import Orders
from busgym.engine.forecasts import MAX_HORIZON
from busgym.policies.protocol import Term
from busgym.scenario.validation import refusing_plainly


class Tried:
    """Marks an option with the values to try, in rising order.

    Those of a whole number are all that is tried. Those of a float are the rungs of a ladder,
    between which the search goes on. A `Literal` option needs no mark. Where a rule has several
    floats, `step` is each one's first move when they are searched together.
    """

    def __init__(self, *values: float, step: float = 0.1) -> None:
        self.values, self.step = values, step


Factor = Annotated[float, Field(ge=0, le=10, allow_inf_nan=False)]
Alpha = Annotated[Factor, Tried(0, 0.2, 0.5, 1, 2, 4, 10)]
Eta = Annotated[Factor, Field(le=2), Tried(0, 0.6, 0.8, 0.9, 1, 1.2, 2, step=-0.05)]
Forecast = Literal["schedule", "live", "perfect"]
Since = Literal["arrival", "release"]
_CONFIG = ConfigDict(extra="forbid")
_SHORTFALL = "the time by which the gap ahead falls short of a headway"
_ROUNDING_S = 0.001  # a release may miss its ordered time by this, as through a float32 action
_ALWAYS = -99  # a lead, in headways, that every bus has
_DID = {"arrival": "came", "release": "left"}


@dataclass(frozen=True, config=_CONFIG)
class BaseRule:
    """What all rules share: they see no observation, and give a lane's very first bus no order."""

    key: ClassVar[str]
    control_point: ClassVar[str] = "entry"
    observation: ClassVar[None] = None
    _terms = Term.NONE  # private, so that it is no part of each rule's public surface
    _is_simple = False

    @property
    def is_simple(self) -> bool:
        """Whether a person can apply it with a clock and the time of the last departure."""
        return self._is_simple

    @property
    def terms(self) -> Term:
        """Those that its `instruction` uses, whose values a dispatcher must be told."""
        return self._terms

    @property
    def reads_forecasts(self) -> bool:
        return hasattr(self, "forecast")

    @property
    def name(self) -> str:
        """The text that `make_policy` turns back into this rule."""
        options = ",".join(f"{name}={value}" for name, value in dataclasses.asdict(self).items())
        return f"{self.key}:{options}" if options else self.key

    def formula(self, bus: Decisions) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, config=_CONFIG)
class Rule(BaseRule):
    """A holding rule. Its formula gives the hold."""

    def holds_s(self, decisions: Decisions) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a first bus has an infinite gap ahead
            holds_s = self.formula(decisions)
        return np.where((holds_s > 0) & (decisions.previous_release_s > -np.inf), holds_s, 0.0)


@dataclass(frozen=True, config=_CONFIG)
class LeverRule(BaseRule):
    """A rule for one lever beside the hold. Its formula gives that lever's order."""

    levers: ClassVar[tuple[str]]

    def orders(self, decisions: Decisions) -> Orders:
        [lever], has_bus_ahead = self.levers, decisions.previous_release_s > -np.inf
        with np.errstate(invalid="ignore", divide="ignore"):
            order = self.formula(decisions)
        return Orders(**{lever: np.where(has_bus_ahead, order, getattr(Orders(), lever))})


def _gap_s(bus: Decisions, since: Since = "release") -> np.ndarray:
    return bus.time_s - (bus.previous_release_s if since == "release" else bus.previous_arrival_s)


def _gap_behind_s(bus: Decisions) -> np.ndarray:
    """To the lane's next bus, which may be another line's if the hold's rule goes by group."""
    partner_s = np.where(bus.lane_headway_s < bus.headway_s, bus.partner_s, np.inf)
    return np.fmin(bus.forecasts_s[:, 0], partner_s) - bus.time_s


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
    _is_simple = True
    _terms = Term.HEADWAY
    eta: Eta = 0.9
    by: Literal["line", "group"] = "line"

    @property
    def lanes(self) -> str:
        return self.by

    def formula(self, bus: Decisions) -> np.ndarray:
        return self.eta * bus.lane_headway_s - _gap_s(bus)

    @property
    def instruction(self) -> str:
        ahead = "the bus ahead" if self.by == "line" else "the last bus of its lane"
        return f"Release a bus no sooner than {self.eta:g} of a headway after {ahead} left."


@dataclass(frozen=True, config=_CONFIG)
class Schedule(Rule):
    """Hold an early bus until its slot."""

    key = "schedule"
    _is_simple = True
    _terms = Term.TIMETABLE

    def formula(self, bus: Decisions) -> np.ndarray:
        return bus.slot_s - bus.time_s

    @property
    def instruction(self) -> str:
        return "Hold an early bus until its timetable time, and let a late one go."


@dataclass(frozen=True, config=_CONFIG)
class Daganzo(Rule):
    """Daganzo (2009): make up a share of a short gap ahead."""

    key, control_point = "daganzo", "first_stop"
    _terms = Term.HEADWAY | Term.BETA
    alpha: Alpha = 0.5

    def formula(self, bus: Decisions) -> np.ndarray:
        return (self.alpha + bus.beta) * (bus.headway_s - _gap_s(bus))

    @property
    def instruction(self) -> str:
        return f"Hold a bus for {self.alpha:g} + β times {_SHORTFALL}."


@dataclass(frozen=True, config=_CONFIG)
class Xuan(Rule):
    """Xuan, Argote and Daganzo (2011): cancel the gap's effect, and pull toward the timetable."""

    key, control_point = "xuan", "first_stop"
    _terms = Term.HEADWAY | Term.TIMETABLE | Term.BETA
    alpha: Alpha = 0.5

    def formula(self, bus: Decisions) -> np.ndarray:
        return bus.beta * (bus.headway_s - _gap_s(bus)) + self.alpha * (bus.slot_s - bus.time_s)

    @property
    def instruction(self) -> str:
        return (
            f"Hold a bus for {self.alpha:g} of the time by which it is early on the timetable, "
            f"plus β times {_SHORTFALL}."
        )


@dataclass(frozen=True, config=_CONFIG)
class DaganzoPilachowski(Rule):
    """Daganzo and Pilachowski (2011): balance the gaps ahead and behind."""

    key, control_point = "daganzo-pilachowski", "first_stop"
    _terms = Term.HEADWAY | Term.BETA
    alpha: Alpha = 0.5
    forecast: Forecast = "schedule"

    def formula(self, bus: Decisions) -> np.ndarray:
        behind_s = bus.forecasts_s[:, 0] - bus.time_s
        ahead_term_s = (self.alpha + bus.beta) * (bus.headway_s - _gap_s(bus))
        return ahead_term_s - _if_followed(bus, self.alpha * (bus.headway_s - behind_s))

    @property
    def instruction(self) -> str:
        return (
            f"Hold a bus for {self.alpha:g} of the time by which the gap behind it exceeds the gap "
            f"ahead, plus β times {_SHORTFALL}."
        )


@dataclass(frozen=True, config=_CONFIG)
class Bartholdi(Rule):
    """Bartholdi and Eisenstein (2012): hold for a share of the gap behind."""

    key = "bartholdi"
    _terms = Term.HEADWAY
    alpha: Alpha = 0.5
    forecast: Forecast = "schedule"
    since: Since = "arrival"

    def formula(self, bus: Decisions) -> np.ndarray:
        behind_term_s = _if_followed(bus, self.alpha * (bus.forecasts_s[:, 0] - bus.time_s))
        return np.maximum(bus.headway_s - _gap_s(bus, self.since), behind_term_s)

    @property
    def instruction(self) -> str:
        return (
            f"Hold a bus until a headway after the bus ahead {_DID[self.since]}, or for "
            f"{self.alpha:g} of the time until the next bus is expected, whichever is longer."
        )


@dataclass(frozen=True, config=_CONFIG)
class Berrebi(Rule):
    """Berrebi, Watkins and Laval (2015): spread buses up to the latest of the next `horizon`."""

    key = "berrebi"
    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON), Tried(1, 2, 3, 5, 8)] = 5
    forecast: Forecast = "schedule"
    since: Since = "arrival"

    def formula(self, bus: Decisions) -> np.ndarray:
        paces_s = (bus.forecasts_s - bus.time_s[:, None]) / np.arange(1, self.horizon + 1)
        paces_s[paces_s == np.inf] = -np.inf
        latest = paces_s.argmax(axis=1)
        pace_s = paces_s[np.arange(len(bus)), latest]
        return (pace_s - _gap_s(bus, self.since)) / (1 + 1 / (latest + 1))

    @property
    def instruction(self) -> str:
        ahead = f"when the bus ahead {_DID[self.since]}"
        if self.horizon == 1:
            return f"Release a bus halfway between {ahead} and when the next is expected."
        return (
            f"Number the next {self.horizon} buses from 1, and divide the time until each is "
            "expected by its number. Take the bus with the largest result. Release this bus so "
            f"that the gaps are all equal, from {ahead} up to that bus."
        )


@dataclass(frozen=True, config=_CONFIG)
class EvenHeadway(Rule):
    """Cats, Larijani, Koutsopoulos and Burghout (2011): leave halfway between the neighbours."""

    key = "even-headway"
    _terms = Term.HEADWAY
    alpha: Annotated[Factor, Tried(0, 0.6, 0.8, 1, 1.4, 2, 4, 10)] = 0.8
    forecast: Forecast = "live"

    def formula(self, bus: Decisions) -> np.ndarray:
        halfway_s = (bus.previous_release_s + bus.forecasts_s[:, 0]) / 2
        release_s = np.minimum(halfway_s, bus.previous_release_s + self.alpha * bus.headway_s)
        return _if_followed(bus, release_s - bus.time_s)

    @property
    def instruction(self) -> str:
        return (
            "Release a bus halfway between when the bus ahead left and when the next is expected, "
            f"and at the latest {self.alpha:g} headways after the bus ahead. Do not hold a "
            "bus that has none ahead or none behind."
        )


@dataclass(frozen=True, config=_CONFIG)
class FuYang(Rule):
    """After Fu and Yang (2002): restore a short gap ahead, and some of a long one behind."""

    key = "fu-yang"
    _terms = Term.HEADWAY
    eta: Eta = 1.0
    forecast: Forecast = "live"

    def formula(self, bus: Decisions) -> np.ndarray:
        target_s = self.eta * bus.headway_s
        even_s = (bus.forecasts_s[:, 0] - bus.previous_release_s) / 2
        wanted_s = target_s + _if_followed(bus, np.maximum(even_s - target_s, 0) / 2)
        return np.where(_gap_s(bus) < target_s, wanted_s - _gap_s(bus), 0.0)

    @property
    def instruction(self) -> str:
        return (
            f"Hold a bus only if the bus ahead left less than {self.eta:g} headways ago, and then "
            "until that time has passed. If the time halfway to the next bus is later still, hold "
            "it for half of the difference as well."
        )


@dataclass(frozen=True, config=_CONFIG)
class PassengerCost(Rule):
    """After Laskaris, Cats, Jenelius and Viti (2016): weigh the waits ahead against the riders."""

    key = "passenger-cost"
    eta: Annotated[Factor, Field(le=2), Tried(0, 0.8, 0.9, 1, 1.1, 1.2, 1.4, 2, step=0.07)] = 1.0
    forecast: Forecast = "live"
    rider_weight: Annotated[Factor, Tried(0.5, 1, 2, 4, 10, step=0.8)] = 1.0

    def formula(self, bus: Decisions) -> np.ndarray:
        halfway_s = (bus.previous_release_s + bus.forecasts_s[:, 0]) / 2
        allowance_s = self.allowance_s(bus.demand_ahead_per_s, bus.wait_weight)
        release_s = halfway_s - bus.load * allowance_s + (self.eta - 1) * bus.headway_s
        return _if_followed(bus, np.where(allowance_s < np.inf, release_s - bus.time_s, 0.0))

    def allowance_s(self, demand_ahead_per_s: ArrayLike, wait_weight: ArrayLike) -> np.ndarray:
        """By how much each rider shortens a hold. Infinite where nobody ahead would gain."""
        waiting = 2 * np.multiply(wait_weight, demand_ahead_per_s)
        return np.where(waiting > 0, self.rider_weight / np.where(waiting > 0, waiting, 1), np.inf)

    @property
    def _terms(self) -> Term:  # type: ignore[override]
        return Term.NONE if self.eta == 1 else Term.HEADWAY

    @property
    def instruction(self) -> str:
        shift = ""
        if self.eta != 1:
            shift = f" {'Add' if self.eta > 1 else 'Take off'} {abs(self.eta - 1):.2f} headways."
        return (
            "Take the time halfway between when the bus ahead left and when the next is expected."
            f"{shift} Release the bus then, but sooner by an allowance for each rider on board. "
            "Do not hold a bus that has none ahead or none behind."
        )


@dataclass(frozen=True, config=_CONFIG)
class Blend(Rule):
    """Release a bus between its slot and one headway after the bus ahead.

    Lines that share patrons take turns: a bus leaves sooner if its partner line's bus of the same
    slot is still to come, and later if that one has come.
    """

    key = "blend"
    _terms = Term.HEADWAY | Term.TIMETABLE
    eta: Eta = 0.97
    alpha: Annotated[Factor, Field(le=1), Tried(0, 0.3, 0.6, 1, step=0.2)] = 0.6
    turn: Annotated[Factor, Field(le=2), Tried(0, 0.25, 0.5, 1, step=-0.15)] = 0.25

    def formula(self, bus: Decisions) -> np.ndarray:
        spaced_s = np.maximum(bus.previous_release_s + bus.headway_s, bus.slot_s - bus.headway_s)
        blended_s = self.alpha * bus.slot_s + (1 - self.alpha) * spaced_s
        partner = ((bus.partner_slot_s - bus.slot_s) / bus.headway_s).clip(0, 1)
        turn = self.turn * np.nan_to_num(partner - 0.5)
        return blended_s + (self.eta - 1 + turn) * bus.headway_s - bus.time_s

    @property
    def instruction(self) -> str:
        return (
            "Take one headway after the bus ahead left, but no earlier than a headway before the "
            f"bus's timetable time. Move {self.alpha:.0%} of the way from that to the timetable "
            f"time. Release the bus {abs(self.eta - 1):.2f} headways "
            f"{'later' if self.eta > 1 else 'sooner'} than that."
        )

    @property
    def instruction_for_partners(self) -> str:
        return (
            f"If its line shares patrons with another, release it up to {self.turn / 2:g} headways "
            "sooner while that line's bus is still to come, and as much later once it has come."
        )


@dataclass(frozen=True, config=_CONFIG)
class Convoy(Rule):
    """Release buses on a common beat, so that those of different lines travel together."""

    key = "convoy"
    period_s: Annotated[
        float, Field(ge=1, le=3600, allow_inf_nan=False), Tried(1, 30, 60, 120, 180, 300, 600)
    ] = 60.0

    def formula(self, bus: Decisions) -> np.ndarray:
        # A lane keeps its order, so every multiple up to its last release is taken or gone.
        first_free = np.floor((bus.previous_release_s + _ROUNDING_S) / self.period_s) + 1
        coming = np.ceil((bus.time_s - _ROUNDING_S) / self.period_s)
        return np.maximum(first_free, coming) * self.period_s - bus.time_s

    @property
    def instruction(self) -> str:
        return (
            f"Release buses only every {self.period_s:g} s, counted from the start of the day. "
            "Hold a bus until the next such moment at which no other bus of its line leaves."
        )


@dataclass(frozen=True, config=_CONFIG)
class Cruise(LeverRule):
    """After Daganzo and Pilachowski (2011): drive so as to end up midway between the neighbours."""

    key, levers = "cruise", ("speed",)
    alpha: Annotated[Factor, Tried(0, 0.1, 0.25, 0.5, 1, 2, 4, 10, step=0.2)] = 1.0
    forecast: Forecast = "live"

    def formula(self, bus: Decisions) -> np.ndarray:
        to_midpoint_s = (_gap_behind_s(bus) - _gap_s(bus)) / 2
        wanted_s = bus.drive_s + self.alpha * to_midpoint_s
        speed = np.where(wanted_s > 0, bus.drive_s / wanted_s, bus.max_speed)
        return np.where(to_midpoint_s < np.inf, speed, 1.0)

    @property
    def instruction(self) -> str:
        return (
            "Take the time halfway between when the bus ahead left and when the next is expected. "
            f"Have a bus that is ahead of that time lose {self.alpha:g} of the difference by its "
            "next control point, by driving slower, and one that is behind it gain as much, as "
            "far as the allowed speeds go."
        )


@dataclass(frozen=True, config=_CONFIG)
class DropOff(LeverRule):
    """Let a late bus catch up by taking nobody on, if the next is close behind it."""

    key, levers = "drop-off", ("drop_off",)
    _terms = Term.HEADWAY
    ahead: Annotated[Factor, Tried(0, 0.6, 1, 1.25, 1.5, 2, 3, step=-0.2)] = 1.5
    behind: Annotated[Factor, Tried(0, 0.25, 0.5, 0.75, 1, 1.5, step=0.15)] = 0.5
    forecast: Forecast = "live"

    def formula(self, bus: Decisions) -> np.ndarray:
        is_late = _gap_s(bus) > self.ahead * bus.lane_headway_s
        return is_late & (_gap_behind_s(bus) < self.behind * bus.lane_headway_s)

    @property
    def instruction(self) -> str:
        return (
            "Have a bus only drop off, up to its next control point, if the bus ahead left more "
            f"than {self.ahead:g} headways ago and the next is expected within {self.behind:g} "
            "headways."
        )


@dataclass(frozen=True, config=_CONFIG)
class Priority(LeverRule):
    """After Anderson and Daganzo (2020): give priority at signals to a bus that has fallen back."""

    key, levers = "priority", ("priority",)
    lead: Annotated[float, Field(allow_inf_nan=False), Tried(_ALWAYS, -1, -0.5, 0, 0.5, 1, 2)] = 0.0
    forecast: Forecast = "live"

    def formula(self, bus: Decisions) -> np.ndarray:
        behind_s = _gap_behind_s(bus)
        behind_s = np.where(behind_s < np.inf, behind_s, bus.lane_headway_s)
        return _gap_s(bus) - behind_s > self.lead * bus.lane_headway_s

    @property
    def _terms(self) -> Term:  # type: ignore[override]
        return Term.HEADWAY if self.lead > _ALWAYS else Term.NONE

    @property
    def instruction(self) -> str:
        if self.lead <= _ALWAYS:
            return "Give every bus priority at signals."
        condition = f"exceeds the gap behind it by more than {self.lead:g} headways"
        if self.lead < 0:
            condition = f"is at most {-self.lead:g} headways shorter than the gap behind it"
        return (
            "Give a bus priority at the signals up to its next control point if the gap ahead of "
            f"it {condition}. Where no bus follows, take a headway for the gap behind."
        )


HOLDING_RULES = {rule.key: rule for rule in Rule.__subclasses__() if rule is not Convoy}
"""Those that comparisons try unasked. `convoy` needs a period that suits the scenario."""
LEVER_RULES = {rule.key: rule for rule in LeverRule.__subclasses__()}
_ALL: list[type[BaseRule]] = [*HOLDING_RULES.values(), Convoy, *LEVER_RULES.values()]
RULES = {rule.key: refusing_plainly(rule) for rule in _ALL}
"""Every rule above, by its name in text. `make_policy` finds it through an entry point."""
