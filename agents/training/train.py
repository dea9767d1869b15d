"""A training run, begun or resumed in a folder.

A run alternates rounds of learning with evaluations, keeps the best agent so far, and saves
checkpoints. The algorithms are `Learner`s, which know nothing of budgets or files.
"""

import json
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import busgym
from agents.agent import AGENT_FILE, Agent, Description
from agents.archive import (
    FORMAT,
    Arrays,
    naming,
    read_archive,
    under_prefix,
    validate,
    with_prefix,
    write_archive,
)
from agents.network import Network
from agents.training.checkpoint import (
    CHECKPOINT_FILE,
    PICTURE_FILE,
    Checkpoint,
    Point,
    draw_curve,
    log_to_tensorboard,
    picture_and_logs,
    write_curve,
)
from agents.training.cloning import Demonstrations, collect_demonstrations, usual_rule
from agents.training.es import EvolutionStrategy
from agents.training.es_hypernetwork import HypernetworkStrategy
from agents.training.problem import Problem, Selection
from agents.training.settings import BUDGETS, Settings
from agents.training.threads import one_blas_thread
from busgym import ids
from busgym.errors import InputError, argument, require_extra
from busgym.evaluation.seeds import seed_for
from busgym.evaluation.workers import Result, Workers
from busgym.files import PathLike, claimed_folder, replacing_together
from busgym.policies.setting import with_corridor_defaults
from busgym.progress import progress_bar
from busgym.scenario.overrides import as_mapping

_CHECKPOINT_EVERY_S = 15.0
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Outcome(NamedTuple):
    """The best agent of a run, and the run's settings and progress, with its learning `curve`."""

    agent: Agent
    standing: Checkpoint

    @property
    def checkpoint(self) -> Checkpoint:
        """`standing`, under the name of the file that stores it."""
        return self.standing


class Learner(Protocol):
    """An algorithm, as a run drives it."""

    def learn(self, round_index: int, learning_rate: float) -> int:
        """Learn for a second or so at this learning rate. Returns the decisions that it took."""

    def network(self) -> Network:
        """A copy of the policy as it stands, without exploration."""

    def diagnostics(self) -> dict[str, float]:
        """The algorithm's own statistics, for TensorBoard."""

    def state(self) -> Arrays:
        """Everything that `restore` needs."""

    def restore(self, arrays: Arrays) -> None:
        """Continue from a `state`, or raise `ValueError` if it does not fit."""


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
        scenario: A built-in name, a path, or `"random"`, `"random-route"` or `"random-street"` to
            train on newly drawn scenarios. An id may stand for any of these, and brings its
            options. A benchmark's task, such as `"routes-v2/loop"`, is trained on other days.
        out: The folder for the agent, the checkpoint and the learning curve.
        resume: Continue from the folder's checkpoint. Only the budget may change.
        overwrite: Replace a run that the folder holds.
        tensorboard: Also write TensorBoard logs.
        jobs: Cores to use; -1 for all of them.
        scheduler: The address of a Dask scheduler, for `algo="es"`.
        progress: Whether to show a progress bar on standard error.
        settings: The command's other flags, such as `algo="es"`, `minutes=3`,
            `overrides=["demand_scale=1"]` or `hyperparameters={"gamma": 0.99}`.
    """
    if resume and overwrite:
        force = argument("overwrite=True", "--force")
        raise InputError(
            f"{_resume_argument()} continues a run and {force} replaces it; choose one"
        )
    given = {"scenario": os.fspath(scenario) if isinstance(scenario, Path) else scenario} | settings
    if env_id := ids.id_in(scenario):
        given = (given if resume else _on_id(env_id, given)) | {"scenario": ids.scenario_of(env_id)}
    with claimed_folder(out, overwrite or resume) as folder, one_blas_thread():
        path = folder / CHECKPOINT_FILE
        stored, arrays = _read_checkpoint(path) if resume else (None, {})
        chosen = _resumed_settings(stored, given, path) if stored else validate(Settings, given)
        problem = Problem(chosen, is_new=stored is None)
        if stored:
            _check_unchanged(stored, problem, path)
        _check_requirements(problem.settings, tensorboard, scheduler)
        # Drawing random scenarios is Python's work, which threads cannot share.
        suits_threads = jobs != 1 and scheduler is None and not problem.settings.is_random
        with _Threads(jobs) if suits_threads else Workers(jobs, scheduler) as workers:
            run = Run(problem, folder, workers, stored, progress=progress, tensorboard=tensorboard)
            if stored:
                with naming(path):
                    run.restore(stored, arrays)
            return Outcome(run.finish(), run.checkpoint)


def _on_id(env_id: str, given: dict[str, Any]) -> dict[str, Any]:
    """The id's options and overrides, under those that were given."""
    arguments = ids.options_of(env_id)
    if arguments.get("ranges"):
        raise InputError(f"{env_id} has ranges of its own, and training draws from the usual ones")
    options = with_corridor_defaults(arguments)
    if given.get("algo") in ("sac", "dqn") and options["reward"] != "patron_time":
        options["reward"] = "local"
    if own := as_mapping(arguments.get("overrides") or {}):
        texts = [f"{key}={x if isinstance(x, str) else json.dumps(x)}" for key, x in own.items()]
        given = given | {"overrides": [*texts, *given.get("overrides", ())]}
    return options | given


def _resume_argument() -> str:
    return argument("resume=True", "--resume")


def _read_checkpoint(path: Path) -> tuple[Checkpoint, Arrays]:
    if not path.exists():
        raise InputError(
            f"{path.parent}: holds no checkpoint to resume; start without {_resume_argument()}"
        )
    with naming(path):
        return read_archive(path, "checkpoint", Checkpoint)


def _resumed_settings(checkpoint: Checkpoint, given: dict[str, Any], path: Path) -> Settings:
    """The stored settings with a new budget. The scenario's file may have moved."""
    stored = dict(checkpoint.settings)
    if given.keys() & set(BUDGETS):
        stored |= dict.fromkeys(BUDGETS)
    settings = validate(Settings, stored | given)
    for name, value in settings:
        if name not in (*BUDGETS, "scenario") and value != stored[name]:
            was = "its default" if stored[name] in (None, (), {}) else stored[name]
            raise InputError(
                f"{path}: the run began with {name} = {was}, not {value}; "
                f"only {' and '.join(map(argument, BUDGETS))} can change on {_resume_argument()}"
            )
    return settings


def _check_unchanged(checkpoint: Checkpoint, problem: Problem, path: Path) -> None:
    if checkpoint.corridor_digest != problem.digest:
        raise InputError(
            f"{path}: the run began on another corridor: {checkpoint.settings.scenario}, "
            "as it was then"
        )
    if checkpoint.observation_names != problem.observation_names:
        raise InputError(f"{path}: the run began with another observation")


def _check_requirements(settings: Settings, tensorboard: bool, scheduler: str | None) -> None:
    if settings.algo != "es":
        es = argument('algo="es"', "--algo es")
        if scheduler is not None:
            raise InputError(
                f"{settings.algo} learns in one process; only {es} can use {argument('scheduler')}"
            )
        algo = argument(f'algo="{settings.algo}"', f"--algo {settings.algo}")
        require_extra("train", f"{algo} (unlike {es})")
    if tensorboard:
        require_extra("train", argument("tensorboard=True", "--tensorboard"))


class _Threads(Workers):
    """Threads start at once, where processes take seconds, and the kernels release the GIL."""

    def __enter__(self) -> Self:
        super().__enter__()
        self._pool = ThreadPoolExecutor(self.jobs, "busgym")
        self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def map(self, function: Callable[..., Result], calls: Iterable[tuple]) -> Iterator[Result]:
        return self._pool.map(lambda arguments: function(*arguments), calls)


class Run:
    """A training run. Making one takes a few seconds. One to be restored passes `stored`."""

    def __init__(
        self,
        problem: Problem,
        folder: Path,
        workers: Workers,
        stored: Checkpoint | None,
        *,
        progress: bool,
        tensorboard: bool,
    ) -> None:
        self._problem, self._settings, self._folder = problem, problem.settings, folder
        self._shows_progress, self._logs = progress, tensorboard
        self._start_clocks()
        # A checkpoint could name python:module.attribute as its start, and needs no start.
        start = problem.settings.start if stored is None else usual_rule(problem)
        expert = collect_demonstrations(problem, start)
        self._learner = _make_learner(problem, expert, workers, stored)
        self._selection = Selection(problem, workers, stored.rules if stored else None)
        self._best = self._learner.network()
        self._saved_at_s = 0.0
        self._replaced_files = [] if stored else picture_and_logs(folder)
        self.checkpoint = Checkpoint(
            settings=problem.settings,
            corridor_digest=problem.digest,
            observation_names=problem.observation_names,
            architecture=self._best.architecture,
            rules=self._selection.rules,
        )

    def restore(self, checkpoint: Checkpoint, arrays: Arrays) -> None:
        self._learner.restore(under_prefix("learner", arrays))
        best, entries = under_prefix("best", arrays), len(checkpoint.observation_names)
        levers = len(self._problem.options.levers)
        self._best = Network.from_arrays(checkpoint.architecture, best, entries, levers)
        self.checkpoint = checkpoint.model_copy(update={"settings": self._settings})
        self._start_clocks()  # setting up again is not charged to the budget

    def finish(self) -> Agent:
        """Train until the budget is spent, and return the best agent."""
        if self.checkpoint.curve:
            self._save()
        else:
            self._evaluate_and_save()
        try:
            self._train()
        finally:
            draw_curve(self._folder, self.checkpoint, self._problem.name)
        return self._agent(self._best)

    def _train(self) -> None:
        checkpoint, evaluations = self.checkpoint, self._settings.evaluations
        with progress_bar(
            self._shows_progress,
            desc=self._settings.algo,
            total=1.0,
            initial=self._spent(),
            bar_format=_BAR,
            mininterval=1.0,
            smoothing=0,
            leave=True,
        ) as bar:
            spent = self._spent()
            while spent < 1:
                rate = self._settings.value_of("learning_rate") * (1 - spent)
                checkpoint.steps += self._learner.learn(checkpoint.rounds, rate)
                checkpoint.rounds += 1
                before, spent = spent, self._spent()
                if math.floor(spent * evaluations) > math.floor(before * evaluations):
                    self._evaluate_and_save()
                elif checkpoint.elapsed_s - self._saved_at_s >= _CHECKPOINT_EVERY_S:
                    self._save()
                bar.set_postfix_str(self._status(), refresh=False)
                bar.update(spent - bar.n)

    def _spent(self) -> float:
        """The share of the budget that has gone; of the tighter one, if there are two."""
        self._read_clocks()
        steps, minutes = self._settings.step_budget, self._settings.minutes
        shares = (
            self.checkpoint.steps / (steps or math.inf),
            self.checkpoint.elapsed_s / (60 * (minutes or math.inf)),
        )
        return min(max(shares), 1.0)

    def _start_clocks(self) -> None:
        self._clock_s, self._cpu_clock_s = time.monotonic(), time.process_time()

    def _read_clocks(self) -> None:
        now_s, cpu_s = time.monotonic(), time.process_time()
        self.checkpoint.elapsed_s += now_s - self._clock_s
        self.checkpoint.cpu_s += cpu_s - self._cpu_clock_s
        self._clock_s, self._cpu_clock_s = now_s, cpu_s

    def _status(self) -> str:
        last, best = self.checkpoint.curve[-1], self.checkpoint.best
        return f"{self.checkpoint.steps:,} steps, cost/rule {last.ratio:.3f}, best {best.ratio:.3f}"

    def _evaluate_and_save(self) -> None:
        network, checkpoint = self._learner.network(), self.checkpoint
        score = self._selection.score(self._agent(network))
        self._read_clocks()
        point = Point(steps=checkpoint.steps, elapsed_s=checkpoint.elapsed_s, **score)
        checkpoint.curve.append(point)
        if checkpoint.best is point:
            self._best, checkpoint.architecture = network, network.architecture
        self._save()
        if self._logs:
            log_to_tensorboard(self._folder, point, self._learner.diagnostics())

    def _save(self) -> None:
        """What the folder holds, which may be another run, stays until all of this is written."""
        arrays = with_prefix("learner", self._learner.state())
        arrays |= with_prefix("best", self._best.to_arrays())
        agent = self._agent(self._best)
        version = FORMAT if self.checkpoint.needs_format_3 else agent.description.format
        with replacing_together(self._folder, self._replaced_files) as scratch:
            write_archive(scratch / CHECKPOINT_FILE, "checkpoint", self.checkpoint, arrays, version)
            agent.save(scratch / AGENT_FILE)
            write_curve(scratch, self.checkpoint)
            if self._folder / PICTURE_FILE in self._replaced_files:
                draw_curve(scratch, self.checkpoint, self._problem.name)
        self._replaced_files = []
        self._saved_at_s = self.checkpoint.elapsed_s

    def _agent(self, network: Network) -> Agent:
        problem, settings = self._problem, self._settings
        description = Description(
            env_id=problem.env_id,
            scenario=problem.name,
            env_options=problem.cost.options,
            control_points=problem.example.control_points if settings.control_points else None,
            observation_names=problem.observation_names,
            architecture=network.architecture,
            algorithm=settings.algo,
            seeds={
                "run": settings.seed,
                "training": seed_for("training", settings.seed),
                "selection": seed_for("selection", settings.seed),
            },
            command=settings.command(),
            steps=self.checkpoint.steps,
            cpu_s=round(self.checkpoint.cpu_s, 1),
            busgym_version=busgym.__version__,
        )
        return Agent(network, description, f"agent:{self._folder}")


def _make_learner(
    problem: Problem, expert: Demonstrations, workers: Workers, stored: Checkpoint | None
) -> Learner:
    if problem.settings.algo != "es":
        from agents.training.sb3 import Sb3Learner

        return Sb3Learner(problem, expert, workers.jobs)
    # A run of format 1 goes on with its one hidden layer.
    is_older = stored is not None and stored.architecture.layers == 2
    if problem.settings.is_random and not is_older:
        return HypernetworkStrategy(problem, expert, workers)
    return EvolutionStrategy(problem, expert, workers)
