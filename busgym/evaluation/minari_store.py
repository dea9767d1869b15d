"""Episodes on disk as a Minari dataset, which appears whole or not at all."""

import contextlib
import dataclasses
import io
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from busgym.errors import InputError, require_extra
from busgym.files import check_output_folder, claimed_folder, scratch_folder, write_text, writing_to
from busgym.interrupts import uninterrupted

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


class Episode(NamedTuple):
    """A day. `columns` has Minari's names, and under `infos/KEY` each entry of the infos."""

    seed: int
    columns: Mapping[str, Any]


def check_dataset_id(name: str) -> None:
    match = DATASET_ID_RE.fullmatch(name)
    if not match or match["version"] is None:
        raise InputError(f"{name!r} is no dataset id; write one such as chicago/headway-v0")


def store_dataset(
    name: str,
    env: gymnasium.Env,
    metadata: Mapping[str, Any],
    episodes: Iterable[Episode],
    overwrite: bool,
) -> Path:
    """Write the episodes as they come, into the folder where Minari looks for `name`."""
    # Minari cannot measure a dataset at a relative path.
    with claimed_folder(get_dataset_path(name).absolute(), overwrite=True) as folder:
        _recover(folder)
        check_output_folder(folder, overwrite)
        with scratch_folder(folder) as scratch:
            with writing_to(folder):
                storage = MinariStorage.new(
                    scratch, env.observation_space, env.action_space, _limited_spec(env)
                )
            totals = _write_episodes(scratch / _EPISODES_FILE, episodes, folder)
            identity = {"dataset_id": name, "minari_version": minari.__version__}
            with writing_to(folder):
                size = {"dataset_size": storage.get_size()}
                storage.update_metadata({**metadata, **identity, **totals, **size})
            _list_namespaces(name)
            with writing_to(folder), uninterrupted():
                _move_in(scratch, folder)
    return folder


def _limited_spec(env: Any) -> Any:
    return dataclasses.replace(
        env.spec, max_episode_steps=env.spec.max_episode_steps or _STEP_LIMIT
    )


def _write_episodes(path: Path, episodes: Iterable[Episode], folder: Path) -> dict[str, int]:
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


def _add_episode(tables: Any, index: int, episode: Episode) -> None:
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
