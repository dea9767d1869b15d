"""What a policy is."""

import traceback
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from busgym.envs.actions import to_holds_s
from busgym.envs.batch import MAX_HORIZON
from busgym.envs.decisions import Decisions
from busgym.envs.options import MAX_HOLD_S, EnvOptions, parse_options
from busgym.errors import check_count
from busgym.scenario import Scenario
from busgym.scenario.notes import log_idle_holding

_DECLARED = ("control_point", "lanes", "forecast", "observation")


class RunawayHoldError(ValueError):
    """A policy asked for a hold longer than a day, as an unstable rule does."""


@runtime_checkable
class Policy(Protocol):
    """Answers a batch of decisions with holds in seconds.

    Any object with `holds_s` is one. Each row of a batch is another day, and copies of the policy
    may run in other processes, so it should keep nothing between calls.

    It may declare what it needs in these attributes:

    - `control_point`: `"entry"` (the default) or `"first_stop"`. A scenario's own
      `control_points` take its place.
    - `lanes`: `"line"` (the default) or `"group"`.
    - `forecast`: `"schedule"` (the default) or `"perfect"`.
    - `horizon`: how many following buses to forecast; 1 by default.
    - `observation`: `"default"` (the default), `"full"`, or None to go without.
    - `name`: what results call it.
    - `check_observation(names)`: raises `ValueError` if it cannot use these entries.
    """

    def holds_s(self, decisions: Decisions) -> ArrayLike:
        """One hold for each decision. A negative hold is none."""


class FunctionPolicy:
    """A function from an observation to an action, as a policy.

    Args:
        function: Takes what `step` returns, and returns what `step` takes.
        batched: Whether it takes a batch of observations, and returns a batch of actions.
        name: What results call it.
        env_options: Arguments of the environment that it was written for.
    """

    horizon = 0

    def __init__(
        self,
        function: Callable[[np.ndarray], Any],
        *,
        batched: bool = False,
        name: str | None = None,
        **env_options: Any,
    ) -> None:
        if not callable(function):
            raise ValueError(f"FunctionPolicy takes a function, not {function!r:.60}")
        self._function, self._batched = function, batched
        self._options = options = parse_options(env_options)
        self.name = name or getattr(function, "__name__", type(function).__name__)
        self.control_point, self.lanes = options.control_point, options.lanes
        self.forecast = options.forecast
        self.observation: Literal["default", "full"] = options.observation

    def holds_s(self, decisions: Decisions) -> np.ndarray:
        assert decisions.observation is not None
        if self._batched:
            actions = self._function(decisions.observation)
        else:
            actions = [self._function(observation) for observation in decisions.observation]
            if self._options.action != "discrete":  # a bare number is clear enough
                actions = [[action] if _is_bare(action) else action for action in actions]
        try:
            return to_holds_s(self._options, actions, decisions)
        except ValueError as error:
            raise ValueError(f"policy {self.name}: {error}") from None


def _is_bare(action: Any) -> bool:
    return np.isscalar(action) or getattr(action, "shape", None) == ()


def name_of(policy: Policy) -> str:
    return str(getattr(policy, "name", type(policy).__name__))


def declared_options(policy: Policy) -> EnvOptions:
    declared = {name: getattr(policy, name, None) for name in _DECLARED}
    try:
        check_count("horizon", horizon_of(policy), 0, MAX_HORIZON)
        return parse_options({name: value for name, value in declared.items() if value is not None})
    except ValueError as error:
        raise ValueError(f"policy {name_of(policy)}: {error}") from None


def note_if_idle(scenario: Scenario, policy: Policy) -> None:
    """Tell the user if the policy cannot act on this corridor as it was asked to."""
    if name_of(policy) != "none":
        log_idle_holding(scenario, by_group=declared_options(policy).lanes == "group")


def observes(policy: Policy) -> bool:
    return getattr(policy, "observation", "default") is not None


def horizon_of(policy: Policy) -> int:
    return getattr(policy, "horizon", 1)


def check_observation(policy: Policy, names: Sequence[str]) -> None:
    if hasattr(policy, "check_observation"):
        policy.check_observation(names)


def checked_holds_s(policy: Policy, decisions: Decisions) -> np.ndarray:
    """Ask the policy, and refuse an answer that is no batch of holds."""
    try:
        answer = policy.holds_s(decisions)
    except ValueError as error:
        _note_place(error, policy)
        raise
    try:
        holds_s = np.asarray(answer)
    except ValueError:  # ragged
        holds_s = np.empty(0)
    if holds_s.shape != (len(decisions),) or holds_s.dtype.kind not in "fiu":
        raise ValueError(
            f"policy {name_of(policy)}: holds_s must return {len(decisions)} numbers, "
            f"one per decision, not {answer!r:.60}"
        )
    if not holds_s.max() <= MAX_HOLD_S:
        raise RunawayHoldError(
            f"policy {name_of(policy)}: asked for a hold of {holds_s.max():g} s; "
            f"a hold must be a number up to {MAX_HOLD_S:,.0f} s"
        )
    return holds_s


def _note_place(error: ValueError, policy: Policy) -> None:
    """Commands print a `ValueError` without its traceback, but a user's own bug needs a place."""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not frame.f_globals.get("__name__", "").startswith("busgym."):
            error.add_note(f"in policy {name_of(policy)}, {frame.f_code.co_filename} line {line}")
            return
