"""Per-bus transitions: each runs from a decision on a bus to its next one, or to its trip's end.

The engine books each trip's costs in its account. Before a step, the deciding bus's transition is
begun. After it, those that have ended are handed out, each with all that its account then holds.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from busgym.control import rewards
from busgym.control.kernel import DECIDING, RUNAWAY
from busgym.engine import accounts, holding
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.compiler.intrinsics import record_copier, signed
from busgym.engine.state import COUNT, FLAG, REAL, Day, Record, bus_of, open_day, record_type

if TYPE_CHECKING:
    from busgym.control.batch import Batch


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions:
    """The per-bus transitions that ended in one step of a batch. Every array has a row for each.

    A transition begins with a decision on a bus. It ends with the next decision on that bus, or
    with the end of its trip. The rows are in order of env, and an env may have none or several.

    Attributes:
        env: Index of the env.
        line: Index of the bus's line in the scenario.
        trip: Which of its line's trips it is, from 0.
        vehicle: Which of its line's vehicles it is, from 1.
        point: Index of the control point where it was decided on.
        time_s: When that was.
        observation: What the agent saw then.
        action: What it did, as that was given to `step`.
        hold_s: The hold that the bus really got.
        own_reward: Minus the cost of this bus and its patrons. A day's own rewards add up to its
            return.
        team_reward: The sum of the env's rewards, from the step of the decision to this step.
        duration_s: The time from the decision to the end of the transition.
        next_observation: What the agent sees of this bus now. Zeros if its trip has ended.
        terminated: Whether its trip has ended.
    """

    env: np.ndarray
    line: np.ndarray
    trip: np.ndarray
    vehicle: np.ndarray
    point: np.ndarray
    time_s: np.ndarray
    observation: np.ndarray
    action: np.ndarray
    hold_s: np.ndarray
    own_reward: np.ndarray
    team_reward: np.ndarray
    duration_s: np.ndarray
    next_observation: np.ndarray
    terminated: np.ndarray

    def __len__(self) -> int:
        return len(self.env)


_COUNTS = ("env", "line", "trip", "vehicle", "point")
_REALS = ("time_s", "hold_s", "own_reward", "team_reward", "duration_s")
# While a transition lasts, its rewards are minus the day's running sums at its start.
TRANSITION = record_type(
    **dict.fromkeys(_REALS, REAL),
    own_regularity=REAL,  # the part of `own_reward` that is for uneven headways
    **dict.fromkeys(_COUNTS, COUNT),
    slot=COUNT,
    terminated=FLAG,
)
_copy_transition = record_copier("copy_transition", TRANSITION)


class TripLog:
    """The transitions under way in a batch, by day and slot.

    Attributes:
        ended: The `TRANSITION`s that ended in the latest step.
    """

    def __init__(self, batch: "Batch") -> None:
        shape, space = (batch.size, len(batch.template.slots_s)), batch.action_mode.space()
        self._under_way = np.zeros(shape, TRANSITION)
        self._observations = np.zeros((*shape, len(batch.observation_names)), np.float32)
        self._actions = np.zeros((*shape, len(batch.options.levers)))
        self._action_shape, self._action_type = space.shape or (), space.dtype
        self._room = np.zeros(self._under_way.size, TRANSITION)  # a last step may end them all
        self.ended = self._room[:0]

    def resized(self, days: Any, least_slots: int = 0) -> "TripLog":
        """A copy with these days, which may repeat, and with room for this many trips in each."""
        log = object.__new__(TripLog)
        vars(log).update(vars(self))
        for name in ("_under_way", "_observations", "_actions"):
            old = getattr(self, name)[days]
            new = np.zeros((len(old), max(self.slots, least_slots), *old.shape[2:]), old.dtype)
            new[:, : self.slots] = old
            setattr(log, name, new)
        log._room = np.zeros(log._under_way.size, TRANSITION)
        log.ended = log._room[:0]
        return log

    @property
    def slots(self) -> int:
        return self._under_way.shape[1]

    def begin(self, days: tuple[np.ndarray, ...], observations: np.ndarray, actions: Any) -> None:
        """Before a step. `days` has the batch's memory, shared tables, settings and episodes."""
        rows = np.array(actions, float, order="C").reshape(len(observations), -1)
        kept = self._under_way, self._observations, self._actions
        _begin_days(*days, observations, rows, *kept)

    def end(self, days: tuple[np.ndarray, ...]) -> None:
        """After that step."""
        self.ended = self._room[: _end_days(*days, self._under_way, self._room)]

    def transitions(self, observations: np.ndarray, count: int | None = None) -> Transitions:
        """Copies of those that have just ended. `observations` are the batch's present ones."""
        ended = self.ended[:count]
        columns = {name: ended[name].astype(int) for name in _COUNTS}
        columns |= {name: ended[name].copy() for name in (*_REALS, "terminated")}
        places = columns["env"], ended["slot"].astype(int)
        following = observations[columns["env"]]
        following[columns["terminated"]] = 0
        actions = self._actions[places].astype(self._action_type)
        return Transitions(
            observation=self._observations[places],
            action=actions.reshape(-1, *self._action_shape),
            next_observation=following,
            **columns,
        )


@Kernel
def _begin_days(
    memory: np.ndarray,
    shared: np.ndarray,
    all_settings: np.ndarray,
    episodes: np.ndarray,
    observations: np.ndarray,
    actions: np.ndarray,
    under_way: np.ndarray,
    kept_observations: np.ndarray,
    kept_actions: np.ndarray,
) -> None:
    for index in range(len(memory)):
        episode, own = episodes[index], index if len(all_settings) > 1 else 0
        episode.credit.has_begun = episode.status == DECIDING
        if episode.credit.has_begun:
            day = open_day(memory[index], all_settings[own].layout, shared[own])
            slot = accounts.slot_of(day, holding.deciding_bus(day))
            _begin(day, episode, slot, under_way[index, slot])
            _copy_row(observations[index], kept_observations[index, slot])
            _copy_row(actions[index], kept_actions[index, slot])


@compiled
def _copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@compiled
def _begin(day: Day, episode: Record, slot: int, transition: Record) -> None:
    decision, credit = episode.decision, episode.credit
    transition.line, transition.trip = decision.line, decision.trip
    transition.vehicle, transition.point = decision.vehicle, decision.point
    transition.slot, transition.time_s = slot, decision.time_s
    transition.team_reward, transition.own_reward = -credit.team, -credit.shared
    transition.own_regularity = -credit.shared_regularity
    day.accounts[slot].is_in_transition = True
    credit.slot = slot
    credit.under_way += 1


@Kernel
def _end_days(
    memory: np.ndarray,
    shared: np.ndarray,
    all_settings: np.ndarray,
    episodes: np.ndarray,
    under_way: np.ndarray,
    ended: np.ndarray,
) -> int:
    """Write the transitions that have ended into `ended`, and return how many they are."""
    count = 0
    for index in range(len(memory)):
        episode, own = episodes[index], index if len(all_settings) > 1 else 0
        if not episode.credit.has_begun or episode.status == RUNAWAY:
            continue
        settings = all_settings[own]
        day = open_day(memory[index], settings.layout, shared[own])
        _count_step(day, settings, episode, under_way[index, episode.credit.slot])
        slot = _next_to_end(day)
        while slot >= 0:
            _copy_transition(under_way[index, slot], ended[count])
            _end(day, settings, episode.credit, ended[count])
            ended[count].env = index
            count, slot = count + 1, _next_to_end(day)
    return count


@compiled
def _count_step(day: Day, settings: Record, episode: Record, decided: Record) -> None:
    """The common account is shared equally among the transitions under way."""
    credit, reward = episode.credit, episode.reward
    credit.team += reward.delay + reward.regularity
    decided.hold_s = episode.hold_s
    if settings.is_local:
        decided.own_reward += reward.delay
    common, regularity = rewards.take_rewards(day, settings, accounts.common_account(day))
    credit.shared += (common + regularity) / credit.under_way
    credit.shared_regularity += regularity / credit.under_way


@compiled
def _next_to_end(day: Day) -> int:
    """The slot of a trip that has ended, or else of the bus now being decided on, or −1."""
    common = accounts.common_account(day)
    slot = signed(common.next_ended)
    if slot >= 0:
        common.next_ended = day.accounts[slot].next_ended
        day.accounts[slot].is_own = False  # so that any later cost is shared
        return slot
    if not day.corridor.is_deciding:
        return -1
    slot = accounts.slot_of(day, holding.deciding_bus(day))
    return slot if day.accounts[slot].is_in_transition else -1


@compiled
def _end(day: Day, settings: Record, credit: Record, transition: Record) -> None:
    account = day.accounts[transition.slot]
    own, regularity = rewards.take_rewards(day, settings, account)
    transition.own_reward += own + regularity + credit.shared
    transition.own_regularity += regularity + credit.shared_regularity
    transition.team_reward += credit.team
    transition.terminated = not account.is_own
    end_s = day.corridor.now_s if account.is_own else bus_of(day, transition.slot).departed_s
    transition.duration_s = end_s - transition.time_s
    account.is_in_transition = False
    credit.under_way -= 1
