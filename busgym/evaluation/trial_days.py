"""Guessing, from trial days, whether a policy without `reset()` carries state from day to day.

The plain contract is a method `reset()`: a policy that has one is played as it is, and nothing
here runs. But a policy without one is promised the score that it gets in a loop which makes it
anew each day, and one that only takes notes is promised its notes, once. Looking at an object
tells that it has changed, but not whether its holds depend on the change. Only playing can, so
every day that is played and then thrown away to learn this is played here. The user is told
whenever state is found.

A trial plays one or two days, so it misses state that matters only on others. No copy can be made
of a module's or a class's variables, of a random generator or of an open file: such state lasts
from day to day, and is only noted.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from busgym.control.batch import Batch
from busgym.fingerprint import GENERATORS, variables_fingerprint
from busgym.policies.join import parts_of
from busgym.policies.protocol import Policy, name_of, reset_of
from busgym.policies.snapshot import Snapshot, UncopyableError
from busgym.scenario.notes import log_once

Play = Callable[[Policy, np.ndarray], list[Batch]]


def play_afresh(
    policy: Policy, keys: np.ndarray, play: Play, side_by_side: Play | None, is_last: bool
) -> list[Batch]:
    """Play these days, each from the state in which the policy was given.

    The days are played by a copy. If that comes back unchanged, as most do, they are the answer
    and no day was wasted.

    Args:
        play: Plays days as this kind of policy is usually played.
        side_by_side: Plays days in one batch, where state would mix them up. Without it, any
            change is taken to matter.
        is_last: Whether no days follow these, which the state that they leave could change.
    """
    if reset_of(policy) or all(map(_is_frozen, parts_of(policy))):
        return play(policy, keys)
    try:
        given = Snapshot(policy, _refuse_generators)
        trial = given.copy()
    except UncopyableError:
        with lasting_state_noted(policy):
            return play(policy, keys)
    before = _pickle_of(trial)
    with lasting_state_noted(policy):  # a copy shares the variables of modules and classes
        days = play(trial, keys)
    if _pickle_of(trial) == before:
        return days
    used = None if is_last else trial
    matters = not side_by_side or _state_matters(given, used, keys[0], play, side_by_side)
    if matters is None:
        _note_lasting_state(policy)
    if not matters:
        return play(policy, keys)  # its owner will look for its notes in the original
    log_once(
        f"Note: policy {name_of(policy)} has a memory and no reset(), so each day is played by a "
        "fresh copy of it. Give it a method reset() that says what a new day forgets"
    )
    return [day for key in keys[:, None] for day in play(given.copy(), key)]


def _is_frozen(policy: Any) -> bool:
    """As a rule is: options, and nothing that could change."""
    if not dataclasses.is_dataclass(policy) or not policy.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return False
    values = (getattr(policy, field.name) for field in dataclasses.fields(policy))
    return all(isinstance(value, str | int | float | None) for value in values)


def _refuse_generators(part: Any) -> Any:
    """Copies would all draw the same numbers."""
    torch = sys.modules.get("torch")
    if isinstance(part, GENERATORS) or (torch and isinstance(part, torch.Generator)):
        raise UncopyableError("it draws random numbers")
    return part


def _pickle_of(policy: Policy) -> bytes | None:
    try:
        return Snapshot(policy).data
    except UncopyableError:
        return None


def _state_matters(
    given: Snapshot, used: Policy | None, key: np.uint64, play: Play, side_by_side: Play
) -> bool | None:
    """Whether a day comes out otherwise beside or after others than alone. None if nobody can tell.

    Args:
        used: A copy that has played days already, unless it is no matter how later days go.
    """
    keys = np.array([~key, key])
    try:
        alone, again = (play(given.copy(), keys[1:]) for _ in range(2))
        if not _is_same_day(alone, again):  # it is left to chance
            return None
        if not _is_same_day(alone, side_by_side(given.copy(), keys)):
            return True
    except (ValueError, TypeError):  # it was written for batches of the size that was asked for
        return None
    if used is None:
        return False
    try:
        return not all(_is_same_day(alone, side_by_side(used, own)) for own in (keys[1:], keys))
    except Exception:  # state with a row for each earlier day fails in its own way
        return True


def depends_on_order(play: Play, policy: Policy, key: np.uint64) -> bool:
    """Whether a day comes out otherwise after others, so that workers cannot share the days."""
    days = play(policy, np.array([key, ~key, key, key]))
    return not (_is_same_day(days[:1], days[:3]) and _is_same_day(days[:1], days))


def _is_same_day(days: list[Batch], others: list[Batch]) -> bool:
    """Whether the last day of each went alike, but for the last bits of a matrix product."""
    own, other = (batches[-1].measures() for batches in (days, others))
    return all(np.allclose(own[name][-1], other[name][-1], equal_nan=True) for name in own)


@contextlib.contextmanager
def lasting_state_noted(policy: Policy) -> Iterator[None]:
    """Warn if the days played within leave a trace in a policy that has no `reset`."""
    before = None if reset_of(policy) else variables_fingerprint(policy)
    yield
    if before is not None and variables_fingerprint(policy) != before:
        _note_lasting_state(policy)


def _note_lasting_state(policy: Policy) -> None:
    log_once(
        f"Note: policy {name_of(policy)} changes its variables as it plays, and has no reset(), so "
        "they last from one day into the next. If its holds depend on them, so does its score. "
        "Give it a method reset() that says what a new day forgets"
    )
