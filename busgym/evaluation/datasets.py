"""A policy's days in an environment, stored as a Minari dataset."""

import itertools
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from busgym.control.batch import Batch
from busgym.control.kernel import DECIDING
from busgym.envs.registration import IDS
from busgym.errors import InputError, check_choice
from busgym.evaluation.minari_store import Episode, check_dataset_id, store_dataset
from busgym.evaluation.rollout import EnvLoop, make_batch
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.trial_days import lasting_memory_noted
from busgym.policies import protocol
from busgym.policies.function import FunctionPolicy
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy
from busgym.policies.setting import Setting
from busgym.progress import progress_bar
from busgym.scenario import load_scenario
from busgym.scenario.overrides import as_mapping

_SAME_HOLD_S = 0.01  # float32 actions round a hold by less


class Written(NamedTuple):
    """`altered_holds` counts the steps at which no action gave the hold that the policy chose."""

    folder: Path
    steps: int
    altered_holds: int


def write_dataset(
    env_id: str,
    policy_name: str,
    name: str,
    episodes: int,
    seed: int,
    arguments: Mapping[str, Any],
    overwrite: bool = False,
) -> Written:
    """Store training days under `name`, in the folder where Minari keeps its datasets."""
    check_dataset_id(name)
    policy = make_policy(policy_name)
    env = _make_env(env_id, policy, arguments)
    recorder = (_Recorder if _is_at_home(policy, env) else _TwinRecorder)(env, policy)
    seeds = (day_keys(seed, episodes, "training") >> np.uint64(1)).tolist()
    metadata = {
        "algorithm_name": policy_name,
        "description": f"Policy {policy_name} on {env_id}, from seed {seed}.",
        "requirements": [f"busgym>={version('busgym')}"],
    }
    days = map(recorder.play, progress_bar(True, iterable=seeds, unit="day"))
    with lasting_memory_noted(policy):
        folder = store_dataset(name, env, metadata, days, overwrite)
    return Written(folder, recorder.steps, recorder.altered_holds)


def _make_env(env_id: str, policy: Policy, arguments: Mapping[str, Any]) -> gymnasium.Env:
    """The id's own environment, but that buses are held where and as the policy holds them."""
    check_choice("id", env_id, IDS)
    declared = protocol.declared_options(policy)
    fixed = {"info": "flat", "control_point": declared.control_point, "lanes": declared.lanes}
    for key in fixed.keys() & arguments.keys():
        if arguments[key] != fixed[key]:
            raise InputError(f"a dataset of this policy has {key}={fixed[key]}")
    arguments = {**arguments, **fixed}
    if (points := protocol.carried_points(policy)) is not None:
        arguments["overrides"] = as_mapping(arguments.get("overrides", {}))
        if arguments["overrides"].setdefault("control_points", points) != points:
            raise InputError(f"a dataset of this policy has control_points={','.join(points)}")
    if Path(str(arguments.get("scenario"))).suffix:  # the dataset must outlive the file
        arguments["scenario"] = load_scenario(arguments["scenario"])
    return gymnasium.make(env_id, **arguments)


def _is_at_home(policy: Policy, env: Any) -> bool:
    """Whether it is a function that was made for this environment, or says nothing else."""
    if not isinstance(policy, FunctionPolicy) or policy.setting.wrapped is not None:
        return False
    options = Setting(env.unwrapped.batch.options).plain_options
    return not policy.is_told or policy.setting.plain_options == options


class _Recorder:
    """Plays the environment's days under a function of its observations."""

    steps = altered_holds = 0

    def __init__(self, env: Any, policy: Any) -> None:
        self.env, self._policy = env, policy
        protocol.check_observation(policy, env.unwrapped.observation_names)

    def play(self, seed: int) -> Episode:
        first_observation, first_info = self.env.reset(seed=seed)
        if (reset := protocol.reset_of(self._policy)) is not None:
            reset()
        steps = self._steps(self.env.unwrapped.batch)
        kept = itertools.islice(steps, self.env.spec.max_episode_steps)
        actions, *outcomes = zip(*kept, strict=True)
        observations, rewards, terminations, truncations, infos = outcomes
        self.steps += len(actions)
        columns = {
            "observations": [first_observation, *observations],
            "actions": actions,
            "rewards": rewards,
            "terminations": terminations,
            "truncations": truncations,
        }
        for key in first_info:
            columns[f"infos/{key}"] = [info[key] for info in (first_info, *infos)]
        return Episode(seed, columns)

    def _steps(self, batch: Batch) -> Iterator[tuple[Any, ...]]:
        loop, space = EnvLoop(self.env), self.env.action_space
        bounds = batch.action_mode.bounds
        for _ in range(batch.decisions_per_day):
            action = loop.answer(self._policy, batch.observations[0].copy())
            batch.action_mode.read([action], 1)  # the cast must not hide a bad one
            action = np.clip(action, *bounds).astype(space.dtype)
            yield action, *self.env.step(action)
            if batch.status.item() != DECIDING:  # an overloaded day ends early
                return


class _TwinRecorder(_Recorder):
    """The policy watches a twin of each day in its own terms.

    So it may need another observation or forecast than the environment has.
    """

    def __init__(self, env: Any, policy: Policy) -> None:
        self.env, self._policy = env, policy
        self._twin = make_batch(env.unwrapped.scenario, policy, 1)
        protocol.note_if_idle(env.unwrapped.scenario, policy)

    def _steps(self, batch: Batch) -> Iterator[tuple[Any, ...]]:
        if self._twin.scenario is not batch.scenario:
            self._twin = make_batch(batch.scenario, self._policy, 1)
        self._twin.start(slice(None), batch.keys)
        views = protocol.views(self._policy)
        for _ in range(batch.decisions_per_day):
            chosen_s = protocol.checked_holds_s(self._policy, self._twin.decisions(view=views))
            decisions = batch.decisions(observe=False)
            actions = batch.action_mode.to_actions(chosen_s, decisions)
            self._twin.action[:] = given_s = batch.action_mode.to_holds_s(actions, decisions)
            self._twin.step()
            if abs(max(given_s[0], 0) - max(chosen_s[0], 0)) > _SAME_HOLD_S:
                self.altered_holds += 1
            yield actions[0], *self.env.step(actions[0])
