"""A function from an observation to an action, as a policy."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from busgym.control.actions import to_holds_s
from busgym.control.decisions import Decisions
from busgym.control.options import parse_options
from busgym.errors import InputError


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
            raise InputError(f"FunctionPolicy takes a function, not {function!r:.60}")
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
        except InputError as error:
            raise InputError(f"policy {self.name}: {error}") from None


def _is_bare(action: Any) -> bool:
    return np.isscalar(action) or getattr(action, "shape", None) == ()
