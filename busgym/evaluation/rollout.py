"""Playing days under a policy."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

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
from busgym.evaluation.seeds import MAX_EPISODES, day_keys
from busgym.evaluation.trial_days import is_same_day, play_afresh
from busgym.evaluation.workers import Workers
from busgym.ids import id_in
from busgym.policies import protocol
from busgym.policies.function import FunctionPolicy, in_a_box
from busgym.policies.lookup import PolicyLike, policy_on
from busgym.policies.protocol import Policy, with_carried_points
from busgym.policies.wrapped_env import Recipe, unshown
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, load_scenario, service
from busgym.scenario.notes import log_once
from busgym.scenario.overrides import Overrides

Case = tuple[Scenario, Policy]
_MOST_DAYS_AT_ONCE = 256  # enough to hide Python's cost per step
_MOST_VISITS_AT_ONCE = 5_000_000


def make_batch(scenario: Scenario, policy: Policy, size: int, record: bool = False) -> Batch:
    """A batch that gives the policy what it declares, and no more."""
    batch = Batch(
        protocol.with_carried_points(scenario, policy),
        protocol.declared_options(policy),
        size,
        in_seconds=True,
        observe=protocol.observes(policy),
        watch=protocol.views(policy),
        horizon=protocol.horizon_of(policy),
        record=record,
    )
    protocol.check_observation(policy, batch.observation_names)
    return batch


def roll_out(batch: Batch, keys: np.ndarray, act: Callable[[], ArrayLike]) -> None:
    """The one loop that plays days: one for each key, side by side, to their end.

    `act` gives a number for each day: seconds or an action, as the batch was made to take them.
    """
    batch.start(slice(None), keys)
    for _ in range(batch.decisions_per_day):
        batch.action[:] = act()
        batch.step()


def play(batch: Batch, policy: Policy, keys: np.ndarray) -> None:
    """Play these days under a policy, on a batch that takes seconds."""
    if reset := protocol.reset_of(policy):
        reset()
    views = protocol.views(policy)
    roll_out(batch, keys, lambda: protocol.checked_holds_s(policy, batch.decisions(view=views)))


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
            return step_days(scenario, own, keys, record)
        return [batch for key in keys[:, None] for batch in side_by_side(own, key)]

    if not isinstance(policy, FunctionPolicy):
        takes_batches = not protocol.reset_of(policy)
    elif policy.setting.wrapped is None:
        takes_batches = policy.batched
    else:
        return play_afresh(policy, keys, one_by_one, None, is_last=record)
    usual = side_by_side if takes_batches else one_by_one
    return play_afresh(policy, keys, usual, side_by_side, is_last=record)


def evaluate_days(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Measures:
    """The measures of these days."""
    return join_days([batch.measures() for batch in play_days(scenario, policy, keys)])


def evaluate_cases(
    cases: Sequence[Case], keys: np.ndarray, workers: Workers, progress: bool = False
) -> Iterator[Measures]:
    """Play the same days under each case, and yield each case's measures as they are ready."""
    if cases and not workers.is_serial:
        _compile_once(cases[0][0])
        workers = workers if can_share_out(cases, keys, workers) else Workers()
    least_chunks = math.ceil(workers.jobs / max(len(cases), 1))
    chunks = [split_days(scenario, keys, least_chunks) for scenario, _ in cases]
    tasks = ((*case, chunk) for case, own in zip(cases, chunks, strict=True) for chunk in own)
    results = workers.map(evaluate_days, tasks)
    total = len(cases) * len(keys)
    with progress_bar(progress, total=total, unit="day") as bar:
        for own in chunks:
            parts = []
            for chunk in own:
                parts.append(next(results))
                bar.update(len(chunk))
            yield join_days(parts)
    next(results, None)  # run to its end, joblib keeps its processes for the next call


def join_days(parts: Sequence[Measures]) -> Measures:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def split_days(scenario: Scenario, keys: np.ndarray, least_chunks: int) -> list[np.ndarray]:
    """The days in runs that each make one batch."""
    visits = len(scenario.stops) * sum(service.bus_count(scenario, line) for line in scenario.lines)
    size = max(1, min(_MOST_DAYS_AT_ONCE, _MOST_VISITS_AT_ONCE // visits))
    return np.array_split(keys, min(len(keys), max(least_chunks, math.ceil(len(keys) / size))))


def can_share_out(cases: Sequence[Case], keys: np.ndarray, workers: Workers) -> bool:
    """Not if a function's days depend on those before, as through a module's variables."""
    doubtful = {
        id(policy): (scenario, policy, keys[0])
        for scenario, policy in cases
        if isinstance(policy, FunctionPolicy) and not (policy.batched or policy.reset)
    }
    if not doubtful:
        return True
    verdicts = list(workers.map(_ignores_order, doubtful.values()))
    for (_, policy, _), verdict in zip(doubtful.values(), verdicts, strict=True):
        if not verdict:
            log_once(
                f"Note: policy {policy.name} is random, or remembers earlier days and has no "
                "reset(), so all days are played in order in one process"
            )
    return all(verdicts)


def _ignores_order(scenario: Scenario, policy: Policy, key: np.uint64) -> bool:
    keys = np.array([key, ~key, key, key])
    days = play_days(scenario, policy, keys)
    return is_same_day(days[:1], days[:3]) and is_same_day(days[:1], days)


def _compile_once(scenario: Scenario) -> None:
    """Fill the cache here, so that the workers need not each compile."""
    Batch(scenario, EnvOptions(), 1, observe=False).step()


def record_day(
    scenario: ScenarioLike,
    policy: PolicyLike = "none",
    seed: int = 0,
    day: int = 0,
    *,
    overrides: Overrides | None = None,
) -> DayRecord:
    """Play one day and keep every stop visit. It is that `day` of `evaluate` with that `seed`."""
    corridor, chosen = load_scenario(scenario, overrides), policy_on(policy, id_in(scenario))
    keys = day_keys(seed, check_count("day", day, 0, MAX_EPISODES - 1) + 1)[-1:]
    protocol.note_if_idle(corridor, chosen)
    return play_days(corridor, chosen, keys, record=True)[0].record(0)


# MERGED busgym.evaluation.rollout: Days played through `reset` and `step`, for a function that ta


_MASKS = "action_masks"


def step_days(
    scenario: Scenario, policy: FunctionPolicy, keys: np.ndarray, record: bool
) -> list[Batch]:
    """Play each day on a batch of its own, inside the policy's environment."""
    setting = policy.setting
    options = setting.options if setting.wrapped else setting.plain_options  # it may show rewards
    loop = _open(policy)
    record = record or loop.singles[0].render_mode is not None  # a wrapper may look at frames
    blank = Batch(with_carried_points(scenario, policy), options, 1, record=record)
    policy.check_observation(blank.observation_names)
    days = [copy.copy(blank) for _ in keys]
    for first in range(0, len(keys), len(loop.singles)):
        pinned = list(zip(loop.singles, days[first:], keys[first:, None], strict=False))
        for single, day, key in pinned:
            single.pin(day, key)
        if policy.reset is not None:
            policy.reset()
        observation = loop.reset(int(keys[first]) >> 1)  # seeds what wrappers draw themselves
        while under_way := [(single, day) for single, day, _ in pinned if _is_under_way(day)]:
            if any(single.batch is not day for single, day in under_way):
                raise InputError(
                    f"policy {policy.name}: a wrapper ends the day early, and only a whole day "
                    "has a score; give make_env an environment without it"
                )
            action = loop.answer(policy, observation)
            try:
                observation = loop.step(action)
            except InputError as error:
                raise InputError(f"policy {policy.name}: {error}") from None
    return days


def _is_under_way(day: Batch) -> bool:
    return day.status.item() == DECIDING


class EnvLoop:
    """A Gymnasium environment. A time limit is passed over."""

    def __init__(self, env: Any) -> None:
        self._env, self.singles = env, [env.unwrapped]
        self._takes_box = env.action_space.shape == (1,)

    def reset(self, seed: int) -> Any:
        return self._env.reset(seed=seed)[0]

    def answer(self, policy: FunctionPolicy, observation: Any) -> Any:
        if policy.batched:
            has_masks = policy.takes_masks and self._env.has_wrapper_attr(_MASKS)
            hints = {_MASKS: self._env.get_wrapper_attr(_MASKS)()} if has_masks else {}
            action = policy.answer(_at(observation, np.newaxis), **hints)[0]
        else:
            action = policy.answer(observation)
        return in_a_box(action) if self._takes_box else action

    def step(self, action: Any) -> Any:
        return self._env.step(action)[0]


class _VecEnvLoop:
    """Stable-Baselines3's wrappers around a `DummyVecEnv`, each of whose envs plays a day."""

    def __init__(self, env: Any) -> None:
        self._env, self.singles = env, [single.unwrapped for single in env.unwrapped.envs]

    def reset(self, seed: int) -> Any:
        self._env.seed(seed)
        return self._env.reset()

    def answer(self, policy: FunctionPolicy, observations: Any) -> Any:
        if policy.takes_masks and self._env.has_attr(_MASKS):
            return policy.answer(observations, action_masks=np.stack(self._env.env_method(_MASKS)))
        if policy.batched:
            actions, shape = policy.answer(observations), self._env.action_space.shape
            return np.reshape(actions, (-1, 1)) if shape == (1,) else actions
        if len(self.singles) > 1:  # they would share one memory
            raise InputError(f"policy {policy.name}: make_env must give a VecEnv of one env")
        return np.reshape(policy.answer(_at(observations, 0)), (1, *self._env.action_space.shape))

    def step(self, actions: Any) -> Any:
        return self._env.step(actions)[0]


def _open(policy: FunctionPolicy) -> EnvLoop | _VecEnvLoop:
    def make_plain() -> gymnasium.Env:
        return CorridorEnv(**policy.setting.plain_options.model_dump())

    wrapped = policy.setting.wrapped or make_plain
    if isinstance(wrapped, Recipe):
        return _VecEnvLoop(wrapped.build(make_plain))
    return EnvLoop(unshown(wrapped()))


def _at(observation: Any, index: int | None) -> Any:
    """Index an observation, which a wrapper may have made a dict of arrays."""
    if isinstance(observation, dict):
        return {name: _at(part, index) for name, part in observation.items()}
    return np.asarray(observation)[index]
