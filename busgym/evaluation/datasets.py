"""A policy's days in an environment, stored as a Minari dataset.

The days are written as they are played. The dataset appears whole or not at all.
"""

import contextlib
import dataclasses
import io
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from busgym.control.actions import ActionMode
from busgym.control.levers import as_table
from busgym.errors import InputError, argument, check_choice, require_extra
from busgym.evaluation.rollout import action_in, make_batch, roll_out
from busgym.evaluation.seeds import day_keys, env_seed
from busgym.evaluation.trial_days import lasting_state_noted
from busgym.files import check_output_folder, claimed_folder, scratch_folder, write_text, writing_to
from busgym.ids import IDS
from busgym.interrupts import uninterrupted
from busgym.policies import protocol
from busgym.policies.function import FunctionPolicy
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy
from busgym.policies.setting import Setting
from busgym.progress import progress_bar
from busgym.scenario import load_scenario
from busgym.scenario.overrides import as_mapping

require_extra("offline", "busgym dataset")

import h5py  # noqa: E402
import minari  # noqa: E402
from minari.dataset.minari_dataset import DATASET_ID_RE  # noqa: E402
from minari.dataset.minari_storage import MinariStorage  # noqa: E402
from minari.namespace import NAMESPACE_METADATA_FILENAME  # noqa: E402
from minari.storage import get_dataset_path  # noqa: E402

_DATA, _EPISODES_FILE = "data", "main_data.hdf5"  # as Minari's dataset standard names them
_SET_ASIDE, _OLDER_SCRATCH = ".replaced", ".partial"
# d3rlpy needs a limit. Every day ends by itself before this one, so none is marked as cut short.
_STEP_LIMIT = 10**9
_COLUMNS = ("observations", "actions", "rewards", "terminations", "truncations")
_SAME_HOLD_S = 0.01  # float32 actions round a hold by less


class Written(NamedTuple):
    """`altered_holds` counts the steps at which no action gave the hold that the policy chose."""

    folder: Path
    steps: int
    altered_holds: int


@dataclasses.dataclass(frozen=True)
class Exploration:
    """What is done to a policy's actions, so that a dataset shows other actions too.

    Attributes:
        noise: The standard deviation of normal noise on each entry.
        epsilon: The chance of an action that is drawn evenly from all.
    """

    noise: float = 0.0
    epsilon: float = 0.0

    def __post_init__(self) -> None:
        for name, most in (("noise", 10), ("epsilon", 1)):
            if not 0 <= (value := getattr(self, name)) <= most:
                raise InputError(f"{argument(name)} must be from 0 to {most}, not {value}")

    def __bool__(self) -> bool:
        return self.noise > 0 or self.epsilon > 0

    def applied(self, action: Any, mode: ActionMode, rng: np.random.Generator) -> Any:
        low, high = mode.bounds
        if mode.is_discrete:
            return rng.integers(low, high + 1) if rng.random() < self.epsilon else action
        if rng.random() < self.epsilon:
            return rng.uniform(low, high, action.shape).astype(action.dtype)
        return (
            (action + rng.normal(0, self.noise, action.shape)).clip(low, high).astype(action.dtype)
        )


_NO_EXPLORATION = Exploration()


class _Episode(NamedTuple):
    """A day. `columns` has Minari's names, and under `infos/KEY` each key of the infos."""

    seed: int
    columns: Mapping[str, Any]


def write_dataset(
    env_id: str,
    policy_name: str,
    name: str,
    episodes: int,
    seed: int,
    arguments: Mapping[str, Any],
    overwrite: bool = False,
    exploration: Exploration = _NO_EXPLORATION,
) -> Written:
    """Store training days under `name`, in the folder where Minari keeps its datasets."""
    if not (match := DATASET_ID_RE.fullmatch(name)) or match["version"] is None:
        raise InputError(f"{name!r} is no dataset id; write one such as chicago/headway-v0")
    policy = make_policy(policy_name)
    env = _make_env(env_id, policy, arguments)
    recorder = (_Recorder if _takes_its_observations(policy, env) else _TwinRecorder)(env, policy)
    if exploration.noise and env.unwrapped.batch.action_mode.is_discrete:
        raise InputError(
            f"a discrete action takes no {argument('noise')}; use {argument('epsilon')}"
        )
    recorder.exploration, keys = exploration, day_keys(seed, episodes, "training")
    explores = f" It explores with noise {exploration.noise:g} and epsilon {exploration.epsilon:g}."
    metadata = {
        "algorithm_name": policy_name,
        "description": f"Policy {policy_name} on {env_id}, from seed {seed}."
        + (explores if exploration else ""),
        "requirements": [f"busgym>={version('busgym')}"],
    }
    days = map(recorder.play, progress_bar(True, iterable=keys, unit="day"))
    with lasting_state_noted(policy):
        folder = _store(name, env, metadata, days, overwrite)
    return Written(folder, recorder.steps, recorder.altered_holds)


def _make_env(env_id: str, policy: Policy, arguments: Mapping[str, Any]) -> Any:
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
            spelt = points if isinstance(points, str) else ",".join(points)
            raise InputError(f"a dataset of this policy has control_points={spelt}")
    if Path(str(arguments.get("scenario"))).suffix:  # the dataset must outlive the file
        arguments["scenario"] = load_scenario(arguments["scenario"])
    return gymnasium.make(env_id, **arguments)


def _takes_its_observations(policy: Policy, env: Any) -> bool:
    """Whether it is a function that was made for this environment, or says nothing else."""
    if not isinstance(policy, FunctionPolicy) or policy.setting.wrapped is not None:
        return False
    options = Setting(env.unwrapped.batch.options).plain_options
    return not policy.is_told or policy.setting.plain_options == options


class _Recorder:
    """Plays the environment's days under a function of its observations, and keeps each step."""

    steps = altered_holds = 0
    exploration = _NO_EXPLORATION

    def __init__(self, env: Any, policy: Any) -> None:
        self._env, self._policy = env, policy
        protocol.check_observation(policy, env.unwrapped.observation_names)

    def play(self, key: np.uint64) -> _Episode:
        if reset := protocol.reset_of(self._policy):
            reset()
        roll_out(self, np.array([key]), self.act)
        self.steps += len(self._columns["actions"])
        return _Episode(env_seed(key), self._columns)

    def start(self, keys: np.ndarray) -> None:
        observation, info = self._env.reset(seed=env_seed(keys[0]))
        self._batch, self._is_over = self._env.unwrapped.batch, False
        self._rng = np.random.default_rng([env_seed(keys[0]), 1])  # apart from the env's own
        self._columns: dict[str, list[Any]] = {name: [] for name in _COLUMNS}
        self._columns["observations"].append(observation)
        self._columns |= {f"infos/{key}": [value] for key, value in info.items()}

    def is_under_way(self) -> bool:
        return not self._is_over

    def act(self) -> Any:
        mode = self._batch.action_mode
        action = action_in(self._env, self._policy, self._batch.observations[0].copy())
        mode.read([action], 1)  # the cast must not hide a bad one
        action = np.clip(action, *mode.bounds).astype(self._env.action_space.dtype)
        return self.exploration.applied(action, mode, self._rng) if self.exploration else action

    def step(self, action: Any) -> None:
        observation, reward, terminated, truncated, info = self._env.step(action)
        self._is_over = terminated or truncated
        row = (observation, action, reward, terminated, truncated)
        for name, value in zip(_COLUMNS, row, strict=True):
            self._columns[name].append(value)
        for key, value in info.items():
            self._columns[f"infos/{key}"].append(value)


class _TwinRecorder(_Recorder):
    """The policy watches a twin of each day in its own terms.

    So it may need another observation or forecast than the environment has.
    """

    def __init__(self, env: Any, policy: Policy) -> None:
        self._env, self._policy = env, policy
        inner, self._ask = env.unwrapped, protocol.asker(policy)
        self._twin = make_batch(inner.scenario, policy, 1)
        remedy = f"add --env levers={','.join(self._twin.options.levers)}"
        protocol.check_levers(policy, inner.batch.options.levers, remedy)
        protocol.note_if_idle(inner.scenario, policy, of_levers=False)  # the env notes those

    def start(self, keys: np.ndarray) -> None:
        super().start(keys)
        if self._twin.scenario is not self._batch.scenario:
            self._twin = make_batch(self._batch.scenario, self._policy, 1)
        self._twin.start(slice(None), self._batch.keys)

    def act(self) -> Any:
        """The action nearest to the policy's orders. The twin is given those that it makes."""
        chosen = self._ask(self._twin.decisions(view=protocol.views(self._policy)))
        mode, decisions = self._batch.action_mode, self._batch.decisions(observe=False)
        actions = mode.from_orders(chosen, decisions)
        given = as_table(mode.to_orders(actions, decisions), 1)
        limit_s = self._batch.scenario.hold_limit_s
        given_s, chosen_s = np.clip([given.item(0), chosen.item(0)], 0, limit_s)
        if abs(given_s - chosen_s) > _SAME_HOLD_S:
            self.altered_holds += 1
        if self.exploration:
            actions = np.array([self.exploration.applied(actions[0], mode, self._rng)])
            given = as_table(mode.to_orders(actions, decisions), 1)
        self._twin.action[:] = given if chosen.ndim > 1 else given[:, 0]
        self._twin.step()
        return actions[0]


def _store(
    name: str,
    env: Any,
    metadata: Mapping[str, Any],
    episodes: Iterable[_Episode],
    overwrite: bool,
) -> Path:
    """Write the episodes as they come, into the folder where Minari looks for `name`."""
    limit = env.spec.max_episode_steps or _STEP_LIMIT
    spec = dataclasses.replace(env.spec, max_episode_steps=limit)
    # Minari cannot measure a dataset at a relative path.
    with claimed_folder(get_dataset_path(name).absolute(), overwrite=True) as folder:
        _recover(folder)
        check_output_folder(folder, overwrite)
        with scratch_folder(folder) as scratch:
            with writing_to(folder):
                storage = MinariStorage.new(scratch, env.observation_space, env.action_space, spec)
            totals = _write_episodes(scratch / _EPISODES_FILE, episodes, folder)
            identity = {"dataset_id": name, "minari_version": minari.__version__}
            with writing_to(folder):
                size = {"dataset_size": storage.get_size()}
                storage.update_metadata({**metadata, **identity, **totals, **size})
            _list_namespaces(name)
            with writing_to(folder), uninterrupted():
                _move_in(scratch, folder)
    return folder


def _write_episodes(path: Path, episodes: Iterable[_Episode], folder: Path) -> dict[str, int]:
    """Minari's own writer takes only a path, and so cannot be given a `_ShieldedFile`."""
    days = steps = 0
    with _ShieldedFile(path) as file, _opened_as_hdf5(file) as tables:
        for episode in episodes:
            with uninterrupted():  # HDF5 would take Ctrl-C for a failed write
                _add_episode(tables, days, episode)
            days, steps = days + 1, steps + len(episode.columns["rewards"])
            if file.failure:
                break
    with writing_to(folder), path.open("rb+") as written:
        if file.failure:
            raise file.failure
        os.fsync(written.fileno())
    return {"total_episodes": days, "total_steps": steps}


@contextlib.contextmanager
def _opened_as_hdf5(file: "_ShieldedFile") -> Iterator[Any]:
    tables = None
    try:
        with uninterrupted():
            tables = h5py.File(file, "w", track_order=True)
        yield tables
    finally:
        with uninterrupted():
            if tables is not None:
                tables.close()


def _add_episode(tables: Any, index: int, episode: _Episode) -> None:
    group = tables.create_group(f"episode_{index}")
    group.attrs.update(id=index, seed=episode.seed, total_steps=len(episode.columns["rewards"]))
    for key, column in episode.columns.items():
        values = np.asarray(column)
        group.create_dataset(key, data=values, chunks=True, maxshape=(None, *values.shape[1:]))


class _ShieldedFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot recover from one and crashes the process.

    From the first `failure` on, what is written stays in memory, where HDF5 can read it back.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, content = self.tell(), bytes(data)
        try:
            while not self.failure and (done := self.tell() - start) < len(content):
                super().write(content[done:])
        except OSError as error:
            self.failure = error
        if self.failure:
            self._unwritten.append((start, content))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, size = self.tell(), len(buffer)
        content = bytearray(self.read(size).ljust(size, b"\0"))
        for place, piece in self._unwritten:
            first, end = max(start, place), min(start + size, place + len(piece))
            if first < end:
                content[first - start : end - start] = piece[first - place : end - place]
        memoryview(buffer).cast("B")[:] = content
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _list_namespaces(name: str) -> None:
    """Minari lists a namespace only if its folder has a file of metadata."""
    for namespace in Path(name).parents[:-1]:
        path = get_dataset_path(namespace.as_posix()) / NAMESPACE_METADATA_FILENAME
        if not path.exists():
            write_text(path, "{}")


def _move_in(new: Path, folder: Path) -> None:
    """No system swaps two folders in one step, so the old one is set aside first."""
    try:
        if (folder / _DATA).exists():
            (folder / _DATA).rename(folder / _SET_ASIDE)
        new.rename(folder / _DATA)
    finally:
        _recover(folder)


def _recover(folder: Path) -> None:
    """Put back a dataset that was set aside for one that never came, and clear away the rest."""
    if (folder / _SET_ASIDE).exists() and not (folder / _DATA).exists():
        (folder / _SET_ASIDE).rename(folder / _DATA)
    for name in (_SET_ASIDE, _OLDER_SCRATCH):
        shutil.rmtree(folder / name, ignore_errors=True)
