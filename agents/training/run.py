"""A training run: rounds of learning, evaluations, checkpoints and the best agent so far."""

import hashlib
import math
import time
from pathlib import Path
from typing import Protocol

import busgym
from agents.agent import AGENT_FILE, Agent, Description
from agents.archive import Arrays, under_prefix, with_prefix, write_archive
from agents.network import Network
from agents.training import curve
from agents.training.adaptive_es import AdaptiveStrategy
from agents.training.checkpoint import CHECKPOINT_FILE, Checkpoint, Point
from agents.training.es import EvolutionStrategy
from agents.training.selection import Selection
from agents.training.start import Start, fit_start, usual_rule
from agents.training.task import Task
from busgym.evaluation.seeds import seed_for
from busgym.evaluation.workers import Workers
from busgym.files import replacing_together
from busgym.progress import progress_bar

_CHECKPOINT_EVERY_S = 15.0
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Learner(Protocol):
    """An algorithm, as a run drives it."""

    def advance(self, round_index: int, rate: float) -> int:
        """Learn for a second or so at this learning rate. Returns the decisions that it took."""

    def network(self) -> Network:
        """A copy of the policy as it stands, without exploration."""

    def diagnostics(self) -> dict[str, float]:
        """The algorithm's own figures, for TensorBoard."""

    def state(self) -> Arrays:
        """Everything that `restore` needs."""

    def restore(self, arrays: Arrays) -> None:
        """Continue from a `state`, or raise `ValueError` if it does not fit."""


class Run:
    """Sets a run up, which takes a few seconds. One that will be restored passes `stored`."""

    def __init__(
        self,
        task: Task,
        folder: Path,
        workers: Workers,
        stored: Checkpoint | None,
        *,
        progress: bool,
        tensorboard: bool,
    ) -> None:
        self._task, self._settings, self._folder = task, task.settings, folder
        self._shows_progress, self._logs = progress, tensorboard
        self._start_clocks()
        # A checkpoint could name python:module.attribute as its start, and needs no start.
        start = fit_start(task, task.settings.start if stored is None else usual_rule(task))
        self._learner = _make_learner(task, start, workers, stored)
        self._selection = Selection(task, workers, stored.rules if stored else None)
        self._best = self._learner.network()
        self._saved_at_s = 0.0
        self._replaced_files = [] if stored else curve.picture_and_logs(folder)
        self.checkpoint = Checkpoint(
            settings=task.settings,
            corridor_digest=corridor_digest(task),
            observation_names=task.probe.observation_names,
            architecture=self._best.architecture,
            rules=self._selection.rules,
        )

    def restore(self, checkpoint: Checkpoint, arrays: Arrays) -> None:
        self._learner.restore(under_prefix("learner", arrays))
        best, entries = under_prefix("best", arrays), len(checkpoint.observation_names)
        self._best = Network.from_arrays(checkpoint.architecture, best, entries)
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
            curve.draw_picture(self._folder, self.checkpoint, self._corridor_name)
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
                checkpoint.steps += self._learner.advance(checkpoint.rounds, rate)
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
        point = Point(steps=checkpoint.steps, elapsed_s=checkpoint.elapsed_s, **score._asdict())
        checkpoint.curve.append(point)
        if checkpoint.best is point:
            self._best, checkpoint.architecture = network, network.architecture
        self._save()
        if self._logs:
            curve.log_to_tensorboard(self._folder, point, self._learner.diagnostics())

    def _save(self) -> None:
        """What the folder holds, which may be another run, stays until all of this is written."""
        arrays = with_prefix("learner", self._learner.state())
        arrays |= with_prefix("best", self._best.to_arrays())
        with replacing_together(self._folder, self._replaced_files) as scratch:
            write_archive(scratch / CHECKPOINT_FILE, "checkpoint", self.checkpoint, arrays)
            self._agent(self._best).save(scratch / AGENT_FILE)
            curve.write_table(scratch, self.checkpoint)
            if self._folder / curve.PICTURE_FILE in self._replaced_files:
                curve.draw_picture(scratch, self.checkpoint, self._corridor_name)
        self._replaced_files = []
        self._saved_at_s = self.checkpoint.elapsed_s

    @property
    def _corridor_name(self) -> str:
        return self._settings.scenario if self._settings.is_random else self._task.example.name

    def _agent(self, network: Network) -> Agent:
        task, settings = self._task, self._settings
        description = Description(
            env_id=task.env_id,
            scenario=self._corridor_name,
            env_options=task.options,
            control_points=task.example.control_points if settings.control_points else None,
            observation_names=task.probe.observation_names,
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


def corridor_digest(task: Task) -> str:
    """Keys at their defaults are left out, so that a release may add some."""
    if task.settings.is_random:
        return task.settings.scenario
    return hashlib.sha256(task.example.model_dump_json(exclude_defaults=True).encode()).hexdigest()


def _make_learner(task: Task, start: Start, workers: Workers, stored: Checkpoint | None) -> Learner:
    if task.settings.algo == "es":
        # A run of format 1 goes on with its one hidden layer.
        is_older = stored is not None and stored.architecture.layers == 2
        adapts = task.settings.is_random and not is_older
        return (AdaptiveStrategy if adapts else EvolutionStrategy)(task, start, workers)
    from agents.training.sb3_learner import Sb3Learner

    return Sb3Learner(task, start, workers.jobs)
