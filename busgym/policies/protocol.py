"""What a policy is."""

import enum
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from busgym.control.decisions import Decisions
from busgym.control.options import MAX_HOLD_S, EnvOptions, parse_options
from busgym.engine.forecasts import MAX_HORIZON
from busgym.errors import InputError, check_count
from busgym.ids import ROUTE_ID
from busgym.scenario import Scenario, load_scenario, service
from busgym.scenario.notes import log_idle_holding, log_once

_DECLARED = ("control_point", "lanes", "forecast", "observation")


class Term(enum.Flag):
    """What a policy's `instruction` to a dispatcher may refer to. Its `terms` says which."""

    NONE = 0
    HEADWAY = enum.auto()
    TIMETABLE = enum.auto()
    BETA = enum.auto()


class RunawayHoldError(InputError):
    """A policy asked for a hold longer than a day, as an unstable rule does."""


@runtime_checkable
class Policy(Protocol):
    """Answers a batch of decisions with holds in seconds.

    Any object with a `holds_s` method is a policy. Many days are simulated side by side, and each
    row of a batch is a bus on another of them.

    It may declare what it needs in these attributes:

    - `control_point`: `"entry"` (the default) or `"first_stop"`. A scenario's own
      `control_points` take its place.
    - `control_points`: where it holds, in place of the scenario's own.
    - `lanes`: `"line"` (the default) or `"group"`.
    - `forecast`: `"schedule"` (the default), `"live"` or `"perfect"`.
    - `horizon`: how many following buses to forecast; 1 by default.
    - `observation`: `"default"` (the default), `"route"`, `"full"`, or None to go without.
    - `view`: True to be given the whole present state, as `decisions.view`.
    - `name`: what results call it.
    - `trained_on`: the scenarios of its training, which `benchmark` then names.
    - `reset()`: is called when a day begins. Such a policy plays one day at a time.
    - `check_observation(names)`: raises `ValueError` if it cannot use these entries.
    """

    def holds_s(self, decisions: Decisions) -> ArrayLike:
        """One hold for each decision, in seconds. A negative hold counts as 0."""


def name_of(policy: Policy) -> str:
    return str(getattr(policy, "name", type(policy).__name__))


def declared_options(policy: Policy) -> EnvOptions:
    declared = {name: getattr(policy, name, None) for name in _DECLARED}
    try:
        check_count("horizon", horizon_of(policy), 0, MAX_HORIZON)
        return parse_options({name: value for name, value in declared.items() if value is not None})
    except ValueError as error:
        raise InputError(f"policy {name_of(policy)}: {error}") from None


def carried_points(policy: Policy) -> list[str] | None:
    points = getattr(policy, "control_points", None)
    return None if points is None else list(points)


def with_carried_points(scenario: Scenario, policy: Policy) -> Scenario:
    """The scenario as the policy plays it."""
    if (points := carried_points(policy)) in (None, list(scenario.control_points or ())):
        return scenario
    try:
        return load_scenario(scenario, {"control_points": points})
    except InputError as error:
        raise InputError(f"policy {name_of(policy)} has its own control points: {error}") from None


def note_if_idle(scenario: Scenario, policy: Policy) -> None:
    """Tell the user if the policy cannot act on this corridor as it was asked to."""
    asked, scenario = scenario.control_points, with_carried_points(scenario, policy)
    if asked != scenario.control_points:
        log_once(
            f"Note: policy {name_of(policy)} holds at its own control points, not those of "
            f"{scenario.name}: {', '.join(scenario.control_points or ())}"
        )
    if name_of(policy) != "none":
        log_idle_holding(scenario, by_group=declared_options(policy).lanes == "group")
    note_if_assumed(scenario, policy)


def note_if_assumed(scenario: Scenario, policy: Policy) -> None:
    """Tell the user of a function's options that are a corridor's only because none was stated."""
    assumed = getattr(policy, "assumed_options", "")
    if assumed and (service.is_route(scenario) or declared_options(policy).observation == "route"):
        log_once(
            f"Note: policy {name_of(policy)} is assumed to be written for {assumed}, as on a "
            "corridor. If it was made for a route id, its score will be wrong. Name its id, as in "
            f'busgym.FunctionPolicy(function, "{ROUTE_ID}"), or state these options'
        )


def observes(policy: Policy) -> bool:
    return getattr(policy, "observation", "default") is not None


def views(policy: Policy) -> bool:
    return getattr(policy, "view", False) is True


def horizon_of(policy: Policy) -> int:
    return getattr(policy, "horizon", 1)


def reset_of(owner: Any) -> Callable[[], Any] | None:
    """Its method `reset`, if that needs no arguments."""
    reset: Any = getattr(owner, "reset", None)
    try:
        inspect.signature(reset).bind()
    except (TypeError, ValueError):
        return None
    return reset


def check_observation(policy: Policy, names: Sequence[str]) -> None:
    if hasattr(policy, "check_observation"):
        policy.check_observation(names)


def checked_holds_s(policy: Policy, decisions: Decisions) -> np.ndarray:
    """Ask the policy, and refuse an answer that is no batch of holds."""
    answer = policy.holds_s(decisions)
    try:
        holds_s = np.asarray(answer)
    except ValueError:  # ragged
        holds_s = np.empty(0)
    if holds_s.shape != (len(decisions),) or holds_s.dtype.kind not in "fiu":
        raise InputError(
            f"policy {name_of(policy)}: holds_s must return {len(decisions)} numbers, "
            f"one per decision, not {answer!r:.60}"
        )
    if not holds_s.max() <= MAX_HOLD_S:
        raise RunawayHoldError(
            f"policy {name_of(policy)}: asked for a hold of {holds_s.max():g} s; "
            f"a hold must be a number up to {MAX_HOLD_S:,.0f} s"
        )
    return holds_s
