"""`sweep`: policies over a grid of scenario keys and policy options, on identical days."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from busgym.engine.measures import Measures, measure_names
from busgym.errors import InputError
from busgym.evaluation.bus_delay import bus_delay_s
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import Case, run_days, split_days
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.sweep.grid import Cell, Grid, make_cases, read_grid
from busgym.evaluation.sweep.journal import FILE_NAME, Header, Journal
from busgym.evaluation.sweep.results import SweepResults
from busgym.files import PathLike, check_output_file, check_output_folder, claimed_folder
from busgym.policies.lookup import DEFAULT_POLICIES, Policies, name_policies
from busgym.policies.protocol import Policy, RunawayHoldError
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike
from busgym.scenario.overrides import Overrides, as_mapping

MAX_DAYS = 20_000_000
_TELLING_MEASURES = ("bus_delay_s", "trip_time_s", "patron_wait_s")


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
        scenario: A built-in name, a path or a `Scenario`.
        grid: Such as `{"demand_scale": [1, 1.5], "policy.eta": [0.8, 0.9]}`. `policy.OPTION`
            varies that option of every policy that has it and does not set it.
        policies: As `evaluate` takes them.
        episodes: How many days each case plays. They are `evaluate`'s days for this seed.
        seed: Fixes the days.
        out: A folder that keeps the days as they are played. The same call goes on from them.
        overwrite: Whether to start anew if `out` holds anything but this sweep.
        overrides: Scenario keys to change in every case.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show a progress bar on standard error.
    """
    workers = Workers(jobs, scheduler)
    with contextlib.nullcontext() if out is None else claimed_folder(out, overwrite=True):
        job = SweepJob(scenario, grid, policies, episodes, seed, overrides)
        with workers:
            return job.finish(job.open(out, overwrite), workers, progress)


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
    ) -> None:
        axes, self._keys = read_grid(grid), day_keys(seed, episodes)
        named = name_policies(policies)
        cells, self._cases = make_cases(scenario, as_mapping(overrides or {}), axes, named)
        if len(cells) * episodes > MAX_DAYS:
            raise InputError(
                f"{len(cells):,} cases of {episodes:,} days pass the limit of {MAX_DAYS:,} days"
            )
        self._header = Header(
            scenario=self._cases[0][0].model_dump(mode="json", exclude_defaults=True),
            seed=seed,
            episodes=episodes,
            grid=list(axes.items()),
            cells=cells,
            first_days=_first_days(cells, self._cases, self._keys[:1]),
        )

    def measure_names(self) -> list[str]:
        """The measures that some case will have."""
        names = (name for corridor, _ in self._cases for name in measure_names(corridor, "day"))
        return [*dict.fromkeys(names), "bus_delay_s"]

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
            if conflict := journal.header.conflict(self._header):
                raise InputError(f"{out}: holds another sweep, {conflict}")
        except ValueError as error:
            if not overwrite:
                raise InputError(f"{error}; choose another folder or pass --force") from None
            return Journal.start(self._header, path)
        return journal

    def finish(self, journal: Journal, workers: Workers, progress: bool) -> SweepResults:
        """Play the days that the journal lacks."""
        runs = []
        for case, (corridor, _) in enumerate(self._cases):
            days = np.arange(journal.played(case), len(self._keys))
            if len(days):
                runs += [(case, own[0], own[-1] + 1) for own in split_days(corridor, days, 1)]
        tasks = ((*self._cases[case], self._keys[first:end]) for case, first, end in runs)
        total = len(self._cases) * len(self._keys)
        done, lacking = journal.days_played, self.lacking(journal)
        with progress_bar(progress, total=total, initial=done, unit="day") as bar:
            outcomes = workers.map(_play_or_explain, tasks)
            for outcome, (case, first, end) in zip(outcomes, runs, strict=True):
                if not isinstance(outcome, str):
                    outcome = {name: outcome[name] for name in outcome if name not in lacking}
                journal.add(case, int(first), outcome)
                bar.update(end - first)
        return SweepResults(journal)


def _play(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Measures:
    """The measures that are one number a day."""
    days = run_days(scenario, policy, keys)
    whole = {name: values for name, values in days.items() if values.ndim == 1}
    return whole | {"bus_delay_s": bus_delay_s(scenario, days)}


def _play_or_explain(scenario: Scenario, policy: Policy, keys: np.ndarray) -> Measures | str:
    """An unstable corner of the grid must not keep the rest from ever finishing."""
    try:
        return _play(scenario, policy, keys)
    except ValueError as error:
        return str(error)


def _first_days(
    cells: Sequence[Cell], cases: Sequence[Case], key: np.ndarray
) -> dict[str, list[float]]:
    """Try each policy on one day. One that does not repeat itself leaves no mark to compare."""
    firsts: dict[str, Case] = {}
    for cell, case in zip(cells, cases, strict=True):
        firsts.setdefault(cell.policy, case)
    marks = {}
    for name, case in firsts.items():
        try:
            twice = [_play(*case, key) for _ in range(2)]
        except RunawayHoldError:
            continue
        once, again = (np.nan_to_num([days[m][0] for m in _TELLING_MEASURES]) for days in twice)
        if (once == again).all():
            marks[name] = once.tolist()
    return marks
