"""`sweep`: policies over a grid of scenario keys and policy options, on identical days.

A sweep goes on from a journal only if the days in it are still those that its policies would
play. A fingerprint sees an edit to a policy's code or data, and then all its days are played again
to see whether the edit matters. Every case's first day is played again regardless, for what no
fingerprint sees: a file that the policy reads, or a change to the simulator.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from busgym.engine.measures import Measures, measure_names
from busgym.errors import InputError
from busgym.evaluation.estimates import BUS_DELAY, bus_delay_s
from busgym.evaluation.rollout import can_share_out, evaluate_days, split_days
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.sweep.grid import Grid, make_cases, read_grid, spell
from busgym.evaluation.sweep.journal import FILE_NAME, Header, Journal, Played, Stretch
from busgym.evaluation.sweep.results import SweepResults
from busgym.evaluation.workers import Workers
from busgym.files import (
    PathLike,
    check_output_file,
    check_output_folder,
    claimed_folder,
    to_overwrite,
)
from busgym.fingerprint import fingerprint
from busgym.ids import id_in, measure_for
from busgym.policies.lookup import DEFAULT_POLICIES, Policies, name_policies, part_texts
from busgym.policies.protocol import Policy, RunawayHoldError
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike
from busgym.scenario.overrides import Overrides, as_mapping

_STRETCHES_AT_ONCE = 32  # keeps workers busy, and wastes little after the first difference


def sweep(
    scenario: ScenarioLike,
    grid: Grid,
    policies: Policies = DEFAULT_POLICIES,
    episodes: int = 200,
    seed: int = 0,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> SweepResults:
    """Play the same days under each policy at each point of a grid.

    Args:
        scenario: As `evaluate` takes it.
        grid: Such as `{"demand_scale": [1, 1.5], "policy.eta": [0.8, 0.9]}`. `policy.OPTION`
            varies that option of every policy that has it and does not set it.
        policies: As `evaluate` takes them.
        episodes: How many days each case plays. They are `evaluate`'s days for this seed.
        seed: Fixes the days.
        out: A folder that stores the days as they are played. After an interruption, the same call
            continues from them.
        overwrite: Whether to start anew if `out` holds anything but this sweep.
        overrides: Scenario keys to change in every case.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    workers = Workers(jobs, scheduler)
    with contextlib.nullcontext() if out is None else claimed_folder(out, overwrite=True):
        job = SweepJob(scenario, grid, policies, episodes, seed, overrides, workers, progress)
        with workers:
            return job.finish(job.open(out, overwrite))


class SweepJob:
    """A sweep whose every case has been checked."""

    def __init__(
        self,
        scenario: ScenarioLike,
        grid: Grid,
        policies: Policies,
        episodes: int,
        seed: int,
        overrides: Overrides | None,
        workers: Workers,
        progress: bool,
    ) -> None:
        self._workers, self._shows_progress = workers, progress
        axes, self._keys = read_grid(grid), day_keys(seed, episodes)
        named = name_policies(policies, id_in(scenario))
        cells, self._cases = make_cases(
            scenario, as_mapping(overrides or {}), axes, named, episodes
        )
        self._header = Header(
            scenario=self._cases[0][0].model_dump(mode="json", exclude_defaults=True),
            seed=seed,
            episodes=episodes,
            grid=list(axes.items()),
            cells=cells,
            measure=measure_for(scenario),
        )
        self._rules = {
            name
            for name, _, given in named
            if isinstance(given, str)
            and not any(part.startswith(("python:", "agent:")) for part in part_texts(given))
        }
        for cell, case in zip(cells, self._cases, strict=True):
            if cell.policy not in self._header.fingerprints:
                self._header.fingerprints[cell.policy] = fingerprint(case[1])
                with contextlib.suppress(RunawayHoldError):  # a trial, for an early refusal
                    _play(*case, self._keys[:1])

    def measure_names(self) -> list[str]:
        """The measures that some case will have."""
        names = (name for corridor, _ in self._cases for name in measure_names(corridor, "day"))
        return [*dict.fromkeys(names), BUS_DELAY]

    def lacking(self, journal: Journal) -> set[str]:
        """The measures that came after the journal was begun. The sweep goes on without them."""
        return {
            name
            for (corridor, _), days in zip(self._cases, journal.days, strict=True)
            if days
            for name in measure_names(corridor, "day")
            if name not in days
        }

    def open(self, out: PathLike | None, overwrite: bool) -> Journal:
        """The days that this sweep has left in the folder, or else a new journal there."""
        if out is None:
            return Journal.start(self._header, None)
        path = Path(out) / FILE_NAME
        if not path.exists():
            check_output_folder(out, overwrite)
            return Journal.start(self._header, path)
        check_output_file(path, overwrite=True)
        try:
            journal = Journal.read(path)
        except InputError as error:
            obstacle = str(error)
        else:
            conflict = journal.header.conflict(self._header) or self._change_in(journal)
            if not conflict:
                return journal.renewed(self._header, self._mended(journal))
            obstacle = f"{out}: holds another sweep, {conflict}"
        if not overwrite:
            raise InputError(f"{obstacle}; choose another folder or {to_overwrite()}")
        return Journal.start(self._header, path)

    def _change_in(self, journal: Journal) -> str | None:
        """How the stored days differ from today's, if they do."""
        stored, fresh = journal.header.fingerprints, self._header.fingerprints
        # Without a stored fingerprint, only a rule's name says what the policy was.
        stored = {name: fresh[name] for name in self._rules} | stored
        in_doubt, firsts = [], []
        for stretch in journal.stretches:
            policy = journal.header.cells[stretch.case].policy
            if stored.get(policy) != fresh[policy]:
                in_doubt.append(stretch)
            elif stretch.first == 0:
                firsts.append(stretch)
        for start in range(0, len(in_doubt), _STRETCHES_AT_ONCE):
            some = in_doubt[start : start + _STRETCHES_AT_ONCE]
            for stretch, played in zip(some, self._replay(some), strict=True):
                if change := _change(journal, stretch, played):
                    return change
        return self._change_on_first_days(journal, firsts)

    def _change_on_first_days(self, journal: Journal, stretches: list[Stretch]) -> str | None:
        """A policy that acts by chance differs even from itself, and so has not changed."""
        first_days, by_chance = [own._replace(end=1) for own in stretches], set()
        for stretch, day, played in zip(
            stretches, first_days, self._replay(first_days), strict=True
        ):
            policy = journal.header.cells[stretch.case].policy
            if policy in by_chance or not _change(journal, day, played):
                continue
            # A network's last bits depend on the batch, so only the whole stretch can tell.
            once, again = self._replay([stretch, stretch])
            if isinstance(once, str) or isinstance(again, str):
                continue  # an error may pass, and is no reason to lose days
            if _differing_days(once, again).any():
                by_chance.add(policy)
            elif change := _change(journal, stretch, once):
                return change
        return None

    def _mended(self, journal: Journal) -> set[int]:
        """The cases that no longer fail as they did."""
        failed = [self._stretches(*start)[0] for start in journal.failed_from.items()]
        return {
            stretch.case
            for stretch, played in zip(failed, self._replay(failed), strict=True)
            if played != journal.failures[stretch.case]
        }

    def finish(self, journal: Journal) -> SweepResults:
        """Play the days that the journal lacks."""
        cases, lacking = range(len(self._cases)), self.lacking(journal)
        left = [own for case in cases for own in self._stretches(case, journal.played(case))]
        for stretch, played in zip(left, self._play_stretches("playing", left), strict=True):
            if not isinstance(played, str):
                played = {name: played[name] for name in played if name not in lacking}
            journal.add(stretch.case, stretch.first, played)
        return SweepResults(journal)

    def _stretches(self, case: int, first: int) -> list[Stretch]:
        days = np.arange(first, len(self._keys))
        chunks = split_days(self._cases[case][0], days, 1) if len(days) else []
        return [Stretch(case, int(own[0]), int(own[-1]) + 1) for own in chunks]

    @functools.cached_property
    def _players(self) -> Workers:
        """The workers, unless a policy needs its days in order."""
        workers = self._workers
        with contextlib.suppress(ValueError):  # that case's failure, which its days will show
            if not (workers.is_serial or can_share_out(self._cases, self._keys, workers)):
                return Workers()
        return workers

    def _replay(self, stretches: Sequence[Stretch]) -> list[Played]:
        return list(self._play_stretches("checking", stretches))

    def _play_stretches(self, doing: str, stretches: Sequence[Stretch]) -> Iterator[Played]:
        if not stretches:
            return
        calls = ((*self._cases[case], self._keys[first:end]) for case, first, end in stretches)
        sizes = [own.end - own.first for own in stretches]
        with progress_bar(self._shows_progress, desc=doing, total=sum(sizes), unit="day") as bar:
            answers = self._players.map(_play_or_explain, calls)
            for played, size in zip(answers, sizes, strict=True):
                yield played
                bar.update(size)


def _play(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Measures:
    """The measures that are one number a day."""
    days = evaluate_days(scenario, policy, keys)
    whole = {name: values for name, values in days.items() if values.ndim == 1}
    return whole | {BUS_DELAY: bus_delay_s(scenario, days)}


def _play_or_explain(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Played:
    """An unstable corner of the grid must not keep the rest from ever finishing."""
    try:
        return _play(scenario, policy, keys)
    except ValueError as error:
        return str(error)


def _change(journal: Journal, stretch: Stretch, played: Played) -> str | None:
    cell = journal.header.cells[stretch.case]
    if isinstance(played, str):
        return f"in which {cell} played days that now fail: {played}"
    differs = _differing_days(journal.days_of(stretch), played)
    if not differs.any():
        return None
    day = stretch.first + int(differs.argmax())
    which = f"day {day}" if day else "its first day"
    where = f" at {spell(cell.settings)}" if cell.settings else ""
    return f"in which {cell.policy} played {which} differently{where}: it has changed since"


def _differing_days(stored: Measures, fresh: Measures) -> np.ndarray:
    """The margin lets a sweep go on from another machine's days."""
    agree = [
        np.isclose(stored[name], fresh[name], rtol=1e-6, atol=1e-6, equal_nan=True)
        for name in stored.keys() & fresh.keys()
    ]
    return ~np.all(agree, axis=0)
