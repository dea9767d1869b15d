"""Playing days under a policy.

`roll_out` is the one loop that plays days, for evaluation, training, calibration and datasets
alike. The rest of this file chooses what it steps: a bare batch or an environment, with the days
side by side or one by one, in this process or in others.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from busgym.control.batch import Batch
from busgym.control.kernel import DECIDING
from busgym.control.options import EnvOptions
from busgym.control.record import DayRecord
from busgym.engine.measures import Measures
from busgym.envs.single import CorridorEnv
from busgym.errors import InputError, check_count
from busgym.evaluation.seeds import MAX_EPISODES, day_keys, env_seed
from busgym.evaluation.trial_days import depends_on_order, play_afresh
from busgym.evaluation.workers import Workers
from busgym.ids import id_in
from busgym.policies import protocol
from busgym.policies.function import FunctionPolicy, in_a_box
from busgym.policies.join import parts_of
from busgym.policies.layers import Recipe, without_output
from busgym.policies.lookup import PolicyLike, policy_on
from busgym.policies.protocol import Policy
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario, service
from busgym.scenario.notes import collected_notes, log_once
from busgym.scenario.overrides import Overrides

Case = tuple[Scenario, Policy]
_MOST_DAYS_AT_ONCE = 256  # enough to hide Python's cost per step
_MOST_VISITS_AT_ONCE = 5_000_000
_MASKS = "action_masks"


class Playable(Protocol):
    """What `roll_out` steps: some days, side by side."""

    def start(self, keys: np.ndarray) -> None:
        """Begin a day for each key."""

    def is_under_way(self) -> bool:
        """Whether a bus still waits for a decision."""

    def step(self, actions: Any) -> None:
        """Apply the actions, and go on to the next decisions."""


def roll_out(days: Batch | Playable, keys: np.ndarray, act: Callable[[], Any]) -> None:
    """Play a day for each key, side by side, to its end.

    For a batch, `act` gives each day's orders or its action, as the batch was made to take them.
    """
    playable = _BareBatch(days) if isinstance(days, Batch) else days
    playable.start(keys)
    while playable.is_under_way():
        playable.step(act())


class _BareBatch:
    """A batch with no environment around it. All of its days have equally many decisions."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._decisions_left = batch, batch.decisions_per_day

    def start(self, keys: np.ndarray) -> None:
        self._batch.start(slice(None), keys)

    def is_under_way(self) -> bool:
        return self._decisions_left > 0

    def step(self, actions: ArrayLike) -> None:
        self._batch.action[:] = actions
        self._batch.step()
        self._decisions_left -= 1


def make_batch(scenario: Scenario, policy: Policy, size: int, record: bool = False) -> Batch:
    """A batch that gives the policy what it declares, and no more."""
    batch = Batch(
        protocol.with_carried_points(scenario, policy),
        protocol.declared_options(policy),
        size,
        in_seconds=True,
        observe=protocol.observes(policy),
        watch=bool(protocol.views(policy)),
        horizon=protocol.horizon_of(policy),
        record=record,
    )
    protocol.check_observation(policy, batch.observation_names)
    return batch


def play(batch: Batch, policy: Policy, keys: np.ndarray) -> None:
    """Play these days under a policy, on a batch that takes seconds."""
    if reset := protocol.reset_of(policy):
        reset()
    views, ask = protocol.views(policy), protocol.asker(policy)
    roll_out(batch, keys, lambda: ask(batch.decisions(view=views)))


def play_days(
    scenario: Scenario, policy: Policy, keys: np.ndarray, record: bool = False
) -> list[Batch]:
    """Play these days under any policy as a plain loop would, and give the finished batches."""

    def side_by_side(own: Policy, keys: np.ndarray) -> list[Batch]:
        batch = make_batch(scenario, own, len(keys), record)
        play(batch, own, keys)
        return [batch]

    def one_by_one(own: Policy, keys: np.ndarray) -> list[Batch]:
        if isinstance(own, FunctionPolicy):
            return _play_in_env(scenario, own, keys, record)
        return [batch for key in keys[:, None] for batch in side_by_side(own, key)]

    if not isinstance(policy, FunctionPolicy):
        takes_batches = not (protocol.reset_of(policy) or _has_plain_function(policy))
    elif policy.setting.wrapped is None:
        takes_batches = policy.batched
    else:
        return play_afresh(policy, keys, one_by_one, None, is_last=record)
    usual = side_by_side if takes_batches else one_by_one
    return play_afresh(policy, keys, usual, side_by_side, is_last=record)


def _has_plain_function(policy: Policy) -> bool:
    """One that takes a single observation, and so may count on seeing one day at a time."""
    return any(isinstance(part, FunctionPolicy) and not part.batched for part in parts_of(policy))


def _play_in_env(
    scenario: Scenario, policy: FunctionPolicy, keys: np.ndarray, record: bool
) -> list[Batch]:
    """Play each day on a batch of its own, through `reset` and `step` of the policy's env."""
    setting = policy.setting

    def make_plain() -> gymnasium.Env:
        with collected_notes():  # they would be of a scenario that is never played
            return CorridorEnv(**setting.plain_options.model_dump())

    wrapped = setting.wrapped or make_plain
    if isinstance(wrapped, Recipe):
        playable: _InEnv = _InVecEnv(wrapped.build(make_plain), policy)
    else:
        playable = _InEnv(without_output(wrapped()), policy)
    options = setting.options if setting.wrapped else setting.plain_options  # it may show rewards
    record = record or playable.singles[0].render_mode is not None  # a wrapper may look at frames
    blank = Batch(protocol.with_carried_points(scenario, policy), options, 1, record=record)
    policy.check_observation(blank.observation_names)
    days, at_once = [copy.copy(blank) for _ in keys], len(playable.singles)
    for first in range(0, len(keys), at_once):
        if policy.reset is not None:
            policy.reset()
        playable.days = days[first : first + at_once]
        roll_out(playable, keys[first : first + at_once], playable.act)
    return days


class _InEnv:
    """Days inside a Gymnasium environment, wrapped or not. A time limit is passed over.

    Attributes:
        singles: busgym's own environments within the wrappers.
        days: The batches of one on which these play next.
    """

    def __init__(self, env: Any, policy: FunctionPolicy) -> None:
        self._env, self._policy = env, policy
        self.singles = [env.unwrapped]
        self.days: list[Batch] = []

    def start(self, keys: np.ndarray) -> None:
        for single, day, key in zip(self.singles, self.days, keys[:, None], strict=False):
            single.pin(day, key)
        self._observation = self._reset(env_seed(keys[0]))  # seeds what wrappers draw themselves

    def _reset(self, seed: int) -> Any:
        return self._env.reset(seed=seed)[0]

    def is_under_way(self) -> bool:
        is_any = False
        for single, day in zip(self.singles, self.days, strict=False):
            if day.status.item() != DECIDING:
                continue
            if single.batch is not day:
                raise InputError(
                    f"policy {self._policy.name}: a wrapper ends the day early, and only a whole "
                    "day has a score; give make_env an environment without it"
                )
            is_any = True
        return is_any

    def act(self) -> Any:
        return action_in(self._env, self._policy, self._observation)

    def step(self, actions: Any) -> None:
        try:
            self._observation = self._env.step(actions)[0]
        except InputError as error:
            raise InputError(f"policy {self._policy.name}: {error}") from None


class _InVecEnv(_InEnv):
    """Stable-Baselines3's wrappers around a `DummyVecEnv`, each of whose envs plays a day."""

    def __init__(self, env: Any, policy: FunctionPolicy) -> None:
        super().__init__(env, policy)
        self.singles = [single.unwrapped for single in env.unwrapped.envs]

    def _reset(self, seed: int) -> Any:
        self._env.seed(seed)
        return self._env.reset()

    def act(self) -> Any:
        env, policy, observations = self._env, self._policy, self._observation
        if policy.takes_masks and env.has_attr(_MASKS):
            return policy.answer(observations, action_masks=np.stack(env.env_method(_MASKS)))
        if policy.batched:
            actions = policy.answer(observations)
            return np.reshape(actions, (-1, 1)) if env.action_space.shape == (1,) else actions
        if len(self.singles) > 1:  # their days would share the function's one state
            raise InputError(f"policy {policy.name}: make_env must give a VecEnv of one env")
        return np.reshape(policy.answer(_at(observations, 0)), (1, *env.action_space.shape))


def action_in(env: Any, policy: FunctionPolicy, observation: Any) -> Any:
    """A function's action for an observation of this Gymnasium environment."""
    if policy.batched:
        has_masks = policy.takes_masks and env.has_wrapper_attr(_MASKS)
        hints = {_MASKS: env.get_wrapper_attr(_MASKS)()} if has_masks else {}
        action = policy.answer(_at(observation, np.newaxis), **hints)[0]
    else:
        action = policy.answer(observation)
    return in_a_box(action) if env.action_space.shape == (1,) else action


def _at(observation: Any, index: int | None) -> Any:
    """Index an observation, which a wrapper may have made a dict of arrays."""
    if isinstance(observation, dict):
        return {name: _at(part, index) for name, part in observation.items()}
    return np.asarray(observation)[index]


def record_day(
    scenario: ScenarioLike,
    policy: PolicyLike = "none",
    seed: int = 0,
    day: int = 0,
    *,
    overrides: Overrides | None = None,
) -> DayRecord:
    """Play day number `day` of those that `evaluate` plays for `seed`, and keep every visit."""
    corridor, chosen = load_scenario(scenario, overrides), policy_on(policy, id_in(scenario))
    keys = day_keys(seed, check_count("day", day, 0, MAX_EPISODES - 1) + 1)[-1:]
    protocol.note_if_idle(corridor, chosen)
    return play_days(corridor, chosen, keys, record=True)[0].record(0)


def evaluate_days(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Measures:
    """Play these days under any policy, and give their measures."""
    return join_days([batch.measures() for batch in play_days(scenario, policy, keys)])


def evaluate_cases(
    cases: Sequence[Case], keys: np.ndarray, workers: Workers, progress: bool = False
) -> Iterator[Measures]:
    """Play the same days under each case, and yield each case's measures as they are ready."""
    if cases and not workers.is_serial:
        # This fills the compiler's cache, so that the workers need not each compile.
        Batch(cases[0][0], EnvOptions(), 1, observe=False).step()
        workers = workers if can_share_out(cases, keys, workers) else Workers()
    least_chunks = math.ceil(workers.jobs / max(len(cases), 1))
    chunks = [split_days(scenario, keys, least_chunks) for scenario, _ in cases]
    calls = ((*case, chunk) for case, own in zip(cases, chunks, strict=True) for chunk in own)
    results = workers.map(evaluate_days, calls)
    total = len(cases) * len(keys)
    with progress_bar(progress, total=total, unit="day") as bar:
        for own in chunks:
            parts = []
            for chunk in own:
                parts.append(next(results))
                bar.update(len(chunk))
            yield join_days(parts)
    next(results, None)  # run to its end, joblib keeps its processes for the next call


def can_share_out(cases: Sequence[Case], keys: np.ndarray, workers: Workers) -> bool:
    """Not if a function's days depend on those before, as through a module's variables."""
    doubtful = {
        id(policy): (functools.partial(play_days, scenario), policy, keys[0])
        for scenario, policy in cases
        if _has_plain_function(policy) and not protocol.reset_of(policy)
    }
    if not doubtful:
        return True
    answers = list(workers.map(depends_on_order, doubtful.values()))
    for _, policy, _ in itertools.compress(doubtful.values(), answers):
        log_once(
            f"Note: policy {protocol.name_of(policy)} is random, or remembers earlier days and has "
            "no reset(), so all days are played in order in one process"
        )
    return not any(answers)


def split_days(scenario: Scenario, keys: np.ndarray, least_chunks: int) -> list[np.ndarray]:
    """The days in chunks that each make one batch."""
    visits = len(scenario.stops) * sum(service.bus_count(scenario, line) for line in scenario.lines)
    size = max(1, min(_MOST_DAYS_AT_ONCE, _MOST_VISITS_AT_ONCE // visits))
    return np.array_split(keys, min(len(keys), max(least_chunks, math.ceil(len(keys) / size))))


def join_days(parts: Sequence[Measures]) -> Measures:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
