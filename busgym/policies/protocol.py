"""What a policy is."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from busgym.control.decisions import Decisions
from busgym.control.levers import (
    COLUMNS,
    Lever,
    Orders,
    allowed_levers,
    as_table,
    idle_among,
    note_idle_levers,
)
from busgym.control.options import HOLD_ONLY, MAX_HOLD_S, EnvOptions, parse_options
from busgym.control.view import FIELDS
from busgym.engine.forecasts import MAX_HORIZON
from busgym.errors import InputError, check_count
from busgym.ids import ROUTE_ID, STREET_ID
from busgym.scenario import Scenario, load_scenario, service
from busgym.scenario.keys import ALL_POINTS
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

    To pull other levers than the hold, give it a method `orders(decisions)` that returns a
    `busgym.Orders`. It then needs no `holds_s`. If it has both, it should name its `levers`:
    `orders` is asked, unless those are just `("hold",)`.

    It may declare what it needs in these attributes:

    - `control_point`: `"entry"` (the default) or `"first_stop"`. A scenario's own
      `control_points` take its place.
    - `control_points`: where it holds, in place of the scenario's own: names, or `"all"`.
    - `levers`: those that its `orders` pulls, such as `("hold", "speed")`; all by default.
    - `lanes`: `"line"` (the default) or `"group"`.
    - `forecast`: `"schedule"` (the default), `"live"` or `"perfect"`.
    - `reads_forecasts`: False if it uses none, so that it joins with a policy that uses any.
    - `horizon`: how many following buses to forecast; 1 by default.
    - `observation`: `"default"` (the default), `"route"`, `"street"`, `"full"`, or None to go
      without.
    - `view`: True to be given the whole present state, as `decisions.view`. Or the names of
      the only arrays that it needs, such as `("bus_stop", "bus_load")`, which is faster.
    - `name`: what results call it.
    - `trained_on`: the scenarios of its training, which `benchmark` then names.
    - `training_scenarios`: their names, by which `benchmark` knows the tasks that it trained on.
    - `reset()`: is called when a day begins. Such a policy plays one day at a time.
    - `check_observation(names)`: raises `ValueError` if it cannot use these entries.
    """

    def holds_s(self, decisions: Decisions) -> ArrayLike:
        """One hold for each decision, in seconds. A negative hold counts as 0."""

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        methods = (getattr(other, name, None) for name in ("holds_s", "orders"))
        return (cls is Policy and any(map(callable, methods))) or NotImplemented


class OrderingPolicy(Protocol):
    """A `Policy` that has only `orders`, for type checkers."""

    def orders(self, decisions: Decisions, /) -> Orders: ...


def name_of(policy: Policy) -> str:
    return str(getattr(policy, "name", type(policy).__name__))


def is_policy(candidate: object) -> bool:
    # From Python 3.12, `isinstance` misses a wrapper that hands these on through `__getattr__`.
    return getattr(candidate, "holds_s", None) is not None or _has_orders(candidate)


def _has_orders(candidate: object) -> bool:
    """What is a policy without it may have a method of that name for something else."""
    orders: Any = getattr(candidate, "orders", None)
    if not callable(orders):
        return False
    if not (_has_holds(candidate) or callable(candidate) or hasattr(candidate, "predict")):
        return True
    if not _takes(orders, None):
        return False
    code = getattr(inspect.unwrap(orders), "__code__", None)
    names = (*code.co_names, *code.co_freevars) if code else ()
    if hasattr(candidate, "levers") or Orders.__name__ in names:
        return True
    log_once(
        f"Note: the method orders() of {type(candidate).__name__} is taken to be for something "
        'else, and is not asked. If it returns a busgym.Orders, add levers = ("hold", "speed"), '
        "or whichever it pulls"
    )
    return False


def _has_holds(policy: object) -> bool:
    """Not the empty method that a subclass of `Policy` inherits."""
    holds_s = getattr(policy, "holds_s", None)
    return getattr(holds_s, "__func__", holds_s) not in (None, Policy.holds_s)


def _takes(function: Any, *arguments: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True


def declared_options(policy: Policy) -> EnvOptions:
    declared = {name: getattr(policy, name, None) for name in _DECLARED}
    if _has_orders(policy):
        levers = getattr(policy, "levers", None)
        declared["levers"] = COLUMNS if levers is None else levers
    try:
        check_count("horizon", horizon_of(policy), 0, MAX_HORIZON)
        return parse_options({name: value for name, value in declared.items() if value is not None})
    except ValueError as error:
        raise InputError(f"policy {name_of(policy)}: {error}") from None


def carried_points(policy: Policy) -> list[str] | str | None:
    """Its own control points: their names, `"all"`, or None."""
    points = getattr(policy, "control_points", None)
    if points is None or (isinstance(points, str) and points == ALL_POINTS):
        return points
    return list(points)


def carried_names(scenario: Scenario, policy: Policy) -> list[str] | None:
    """The names of its own control points on this scenario."""
    points = carried_points(policy)
    return service.all_points(scenario) if isinstance(points, str) else points


def with_carried_points(scenario: Scenario, policy: Policy) -> Scenario:
    """The scenario as the policy plays it."""
    if (points := carried_names(scenario, policy)) in (None, list(scenario.control_points or ())):
        return scenario
    try:
        return load_scenario(scenario, {"control_points": points})
    except InputError as error:
        raise InputError(f"policy {name_of(policy)} has its own control points: {error}") from None


def note_if_idle(scenario: Scenario, policy: Policy, *, of_levers: bool = True) -> None:
    """Tell the user if the policy cannot act on this corridor as it was asked to."""
    asked, scenario = scenario.control_points, with_carried_points(scenario, policy)
    if asked != scenario.control_points:
        log_once(
            f"Note: policy {name_of(policy)} holds at its own control points, not those of "
            f"{scenario.name}: {', '.join(scenario.control_points or ())}"
        )
    if name_of(policy) != "none":
        options = declared_options(policy)
        log_idle_holding(scenario, options.lanes == "group", options.control_point == "entry")
    note_if_assumed(scenario, policy)
    if of_levers and (idle_levers(scenario, policy) or not allowed_levers(scenario)):
        note_idle_levers(scenario, declared_options(policy).levers, f"policy {name_of(policy)}")


def idle_levers(scenario: Scenario, policy: Policy) -> list[Lever]:
    """Those that it names and the scenario does not allow. With no names, it may pull just some."""
    is_named = getattr(policy, "levers", None) is not None
    return idle_among(scenario, declared_options(policy).levers) if is_named else []


def note_if_assumed(scenario: Scenario, policy: Policy) -> None:
    """Tell the user of a function's options that are a corridor's only because none was stated."""
    if not (assumed := getattr(policy, "assumed_options", "")):
        return
    options = declared_options(policy)
    if service.is_route(scenario) or options.observation in ("route", "street"):
        kind, env_id = kind_and_id(scenario, options)
        log_once(
            f"Note: policy {name_of(policy)} is assumed to be written for {assumed}, as on a "
            f"corridor. If it was made for a {kind} id, its score will be wrong. Name its id, as "
            f'in busgym.FunctionPolicy(function, "{env_id}"), or state these options'
        )


def kind_and_id(scenario: Scenario, options: EnvOptions) -> tuple[str, str]:
    """What to advise in place of a corridor's defaults. A route's id suits a hold of any kind."""
    is_street = options.is_for_streets or allowed_levers(scenario)
    return ("street", STREET_ID) if is_street else ("route", ROUTE_ID)


def check_levers(policy: Policy, offered: Sequence[str], remedy: str) -> None:
    """Refuse an environment whose action has no entry for a lever that the policy pulls."""
    pulled = () if name_of(policy) == "none" else declared_options(policy).levers
    if lacking := [lever for lever in pulled if lever not in offered]:
        raise InputError(
            f"policy {name_of(policy)} pulls levers={pulled}, but the environment's action has no "
            f"entry for {', '.join(lacking)}; {remedy}"
        )


def observes(policy: Policy) -> bool:
    return getattr(policy, "observation", "default") is not None


def training_scenarios(policy: Policy) -> tuple[str, ...]:
    """The names of the scenarios that it trained on. A lone `trained_on` may be such a name."""
    if hasattr(policy, "training_scenarios"):
        return tuple(map(str, policy.training_scenarios))
    return (str(policy.trained_on),) if hasattr(policy, "trained_on") else ()


def views(policy: Policy) -> tuple[str, ...]:
    """The arrays of the view that it asks for. Its `view` may also be for something else."""
    view: Any = getattr(policy, "view", False)
    if view is True:
        return tuple(FIELDS)
    is_listed = isinstance(view, tuple | list) and all(isinstance(name, str) for name in view)
    return tuple(view) if is_listed and not FIELDS.keys().isdisjoint(view) else ()


def reads_forecasts(policy: Policy) -> bool:
    return bool(getattr(policy, "reads_forecasts", True))


def horizon_of(policy: Policy) -> int:
    return getattr(policy, "horizon", 1)


def reset_of(owner: Any) -> Callable[[], Any] | None:
    """Its method `reset`, if that needs no arguments."""
    reset: Any = getattr(owner, "reset", None)
    return reset if _takes(reset) else None


def check_observation(policy: Policy, names: Sequence[str]) -> None:
    if hasattr(policy, "check_observation"):
        policy.check_observation(names)


def asker(policy: Policy) -> Callable[[Decisions], np.ndarray]:
    """Asks the policy, and gives its checked answer as a batch made for it takes that.

    That is a hold for each decision or, if it pulls other levers, a row of orders.
    """
    return functools.partial(checked_answer, policy, declared_options(policy).levers)


def checked_answer(policy: Policy, levers: Sequence[str], decisions: Decisions) -> np.ndarray:
    if levers != HOLD_ONLY:
        return _checked_orders(policy, levers, decisions)
    if _has_holds(policy) or not _has_orders(policy):
        return checked_holds_s(policy, decisions)
    return _checked_orders(policy, levers, decisions)[:, 0]


def checked_holds_s(policy: Policy, decisions: Decisions) -> np.ndarray:
    """Ask the policy, and refuse an answer that is no batch of holds."""
    answer = policy.holds_s(decisions)
    holds_s = _as_array(answer)
    if holds_s.shape != (len(decisions),) or holds_s.dtype.kind not in "fiu":
        raise InputError(
            f"policy {name_of(policy)}: holds_s must return {len(decisions)} numbers, "
            f"one per decision, not {answer!r:.60}"
        )
    _check_length(policy, holds_s)
    return holds_s


def _checked_orders(policy: Any, levers: Sequence[str], decisions: Decisions) -> np.ndarray:
    def refusal(cause: str) -> InputError:
        return InputError(f"policy {name_of(policy)}: {cause}")

    orders = policy.orders(decisions)
    if not isinstance(orders, Orders):
        raise refusal(f"orders must return a busgym.Orders, not {orders!r:.60}")
    for field, lever in zip(dataclasses.fields(Orders), COLUMNS, strict=True):
        if getattr(orders, field.name) is field.default:
            continue
        values, is_switch = _as_array(getattr(orders, field.name)), field.default is False
        is_valid = values.shape in ((), (len(decisions),))
        if is_switch and values.dtype.kind in "fiu":
            is_valid &= bool(((values == 0) | (values == 1)).all())
        elif values.dtype.kind not in ("b" if is_switch else "fiu") or np.isnan(values).any():
            is_valid = False
        if not is_valid:
            wanted = "True or False" if is_switch else "a number"
            raise refusal(
                f"Orders.{field.name} must be {wanted}, or {len(decisions)} of those, "
                f"not {getattr(orders, field.name)!r:.60}"
            )
        if lever not in levers and (values != field.default).any():
            raise refusal(f"it gives a {lever} order, which its levers do not name")
    table = as_table(orders, len(decisions))
    _check_length(policy, table[:, 0])
    return table


def _as_array(answer: Any) -> np.ndarray:
    try:
        return np.asarray(answer)
    except ValueError:  # ragged
        return np.empty(0)


def _check_length(policy: Policy, holds_s: np.ndarray) -> None:
    if not holds_s.max() <= MAX_HOLD_S:
        raise RunawayHoldError(
            f"policy {name_of(policy)}: asked for a hold of {holds_s.max():g} s; "
            f"a hold must be a number up to {MAX_HOLD_S:,.0f} s"
        )
