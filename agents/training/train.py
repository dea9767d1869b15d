"""`train`: starts or resumes a run in a folder."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from agents.agent import Agent
from agents.archive import naming, read_archive, validate
from agents.training.checkpoint import CHECKPOINT_FILE, Checkpoint
from agents.training.run import Run, corridor_digest
from agents.training.settings import BUDGETS, Settings
from agents.training.task import Task
from agents.training.threads import Threads
from busgym import ids
from busgym.errors import InputError, require_extra
from busgym.evaluation.workers import Workers
from busgym.files import PathLike, claimed_folder
from busgym.policies.setting import with_corridor_defaults


class Outcome(NamedTuple):
    """The best agent of a run, and the run's figures, with its learning `curve`."""

    agent: Agent
    standing: Checkpoint

    @property
    def checkpoint(self) -> Checkpoint:
        """`standing`, under the name of the file that stores it."""
        return self.standing


def train(
    scenario: PathLike,
    out: PathLike,
    *,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
    **settings: Any,
) -> Outcome:
    """Train an agent, as `busgym train` does.

    Args:
        scenario: A built-in name, a path, or `"random"` or `"random-route"` for ever new ones.
            An id may stand for any of these, and brings its options.
        out: The folder for the agent, the checkpoint and the learning curve.
        resume: Continue from the folder's checkpoint. Only the budget may change.
        overwrite: Replace a run that the folder holds.
        tensorboard: Also write TensorBoard logs.
        jobs: Cores to use; -1 for all of them.
        scheduler: The address of a Dask scheduler, for `algo="es"`.
        progress: Whether to show a progress bar on standard error.
        settings: The command's other flags, such as `algo="es"`, `minutes=3` or
            `overrides=["demand_scale=1"]`.
    """
    if resume and overwrite:
        raise InputError("--resume continues a run and --force replaces it; choose one")
    given = {"scenario": os.fspath(scenario) if isinstance(scenario, Path) else scenario} | settings
    if env_id := ids.id_in(scenario):
        options = {} if resume else with_corridor_defaults(ids.options_of(env_id))
        given = options | given | {"scenario": ids.scenario_of(env_id)}
    with claimed_folder(out, overwrite or resume) as folder:
        path = folder / CHECKPOINT_FILE
        stored, arrays = _read_checkpoint(path) if resume else (None, {})
        task = Task(_continued(stored, given, path) if stored else validate(Settings, given))
        if stored:
            _check_unchanged(stored, task, path)
        _check_means(task.settings, tensorboard, scheduler)
        # Drawing random scenarios is Python's work, which threads cannot share.
        suits_threads = jobs != 1 and scheduler is None and not task.settings.is_random
        with Threads(jobs) if suits_threads else Workers(jobs, scheduler) as workers:
            run = Run(task, folder, workers, stored, progress=progress, tensorboard=tensorboard)
            if stored:
                with naming(path):
                    run.restore(stored, arrays)
            return Outcome(run.finish(), run.checkpoint)


def _read_checkpoint(path: Path) -> tuple[Checkpoint, dict]:
    if not path.exists():
        raise InputError(f"{path.parent}: holds no checkpoint to resume; start without --resume")
    with naming(path):
        return read_archive(path, "checkpoint", Checkpoint)


def _continued(checkpoint: Checkpoint, given: dict[str, Any], path: Path) -> Settings:
    """The stored settings with a new budget. The scenario's file may have moved."""
    stored = checkpoint.settings.model_dump()
    if given.keys() & set(BUDGETS):
        stored |= dict.fromkeys(BUDGETS)
    settings = validate(Settings, stored | given)
    for name, value in settings:
        if name not in (*BUDGETS, "scenario") and value != stored[name]:
            was = "its default" if stored[name] in (None, ()) else stored[name]
            raise InputError(
                f"{path}: the run began with {name} = {was}, not {value}; "
                "only --steps and --minutes can change on --resume"
            )
    return settings


def _check_unchanged(checkpoint: Checkpoint, task: Task, path: Path) -> None:
    if checkpoint.corridor_digest != corridor_digest(task):
        raise InputError(
            f"{path}: the run began on another corridor: {checkpoint.settings.scenario}, "
            "as it was then"
        )
    if checkpoint.observation_names != task.probe.observation_names:
        raise InputError(f"{path}: the run began with another observation")


def _check_means(settings: Settings, tensorboard: bool, scheduler: str | None) -> None:
    if settings.algo != "es":
        if scheduler is not None:
            raise InputError(
                f"{settings.algo} learns in one process; only --algo es can use --scheduler"
            )
        require_extra("train", f"--algo {settings.algo} (unlike --algo es)")
    if tensorboard:
        require_extra("train", "--tensorboard")
