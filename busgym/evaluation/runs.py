"""Playing days under a policy."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from busgym.control.batch import Batch
from busgym.control.day_record import DayRecord
from busgym.control.options import EnvOptions
from busgym.engine.measures import Measures
from busgym.errors import check_count
from busgym.evaluation.memory import is_same_day, play_afresh
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.seeds import MAX_EPISODES, day_keys
from busgym.evaluation.stepping import step_days
from busgym.ids import id_in
from busgym.policies import protocol
from busgym.policies.function import FunctionPolicy
from busgym.policies.lookup import PolicyLike, policy_on
from busgym.policies.protocol import Policy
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


def drive(batch: Batch, keys: np.ndarray, act: Callable[[], ArrayLike]) -> None:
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
    drive(batch, keys, lambda: protocol.checked_holds_s(policy, batch.decisions(view=views)))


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


def run_days(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Measures:
    """The measures of these days."""
    return join_days([batch.measures() for batch in play_days(scenario, policy, keys)])


def run_cases(
    cases: Sequence[Case], keys: np.ndarray, workers: Workers, progress: bool = False
) -> Iterator[Measures]:
    """Play the same days under each case, and yield each case's measures as they are ready."""
    if cases and not workers.is_serial:
        _compile_once(cases[0][0])
        workers = workers if can_share_out(cases, keys, workers) else Workers()
    least_chunks = math.ceil(workers.jobs / max(len(cases), 1))
    chunks = [split_days(scenario, keys, least_chunks) for scenario, _ in cases]
    tasks = ((*case, chunk) for case, own in zip(cases, chunks, strict=True) for chunk in own)
    results = workers.map(run_days, tasks)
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
