"""A batch of days on one corridor. Every environment and `evaluate` step this."""

import copy
import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from busgym.control import kernel
from busgym.control.actions import IN_SECONDS, action_mode
from busgym.control.decisions import DECISION, Decisions, decision_tables
from busgym.control.kernel import DECIDING
from busgym.control.observations.entries import BOUND
from busgym.control.observations.vector import FORECAST_DEPTH, lay_out_observation
from busgym.control.options import EnvOptions
from busgym.control.record import DayRecord
from busgym.control.rewards import COSTS
from busgym.control.view import View, view_days
from busgym.engine import state
from busgym.engine.compiler.decorators import Kernel
from busgym.engine.forecasts import MAX_HORIZON
from busgym.engine.forks import redraw_future
from busgym.engine.measures import Days, Measures, measure_days
from busgym.engine.state import aligned_days, open_day, part, widened
from busgym.engine.template import Template
from busgym.errors import InputError, OverloadError, check_count
from busgym.scenario import Scenario, service
from busgym.scenario.notes import log_once

_MAX_BYTES = 16 * 2**30
_MAX_THREADS = 1024
_DAYS_PER_THREAD = 8  # with fewer, waking a thread costs more than it saves
_UNWATCHED_LAG_S = 3600.0  # long runs at one stop are faster than many short ones
_TABLES = ("_numbers", "_settings", "_fixed")  # one row for all days, or a row for each
_DECISION_FIELDS = DECISION.names or ()
_STATE = ("memory", "episodes", "forecasts_s", "observations")


def draw_keys(generator: np.random.Generator, days: int) -> np.ndarray:
    """The keys of a generator's next days. A key fixes a day."""
    return generator.bit_generator.random_raw(days)


class Batch:
    """Days that share a scenario and options, and are stepped together.

    Args:
        scenario: The corridor.
        options: As the environments take them.
        size: How many days.
        in_seconds: Whether `action` holds seconds, whatever `options.action` says.
        observe: Whether to compute observations and rewards.
        watch: Whether to keep every stop up to date even so, as `view` needs.
        horizon: How many following buses `decisions` forecasts.
        record: Whether every stop visit is kept.
        threads: How many threads may share a step.

    Attributes:
        truncates: Whether a day that never clears only stands still, and raises no error.
    """

    truncates = False

    def __init__(
        self,
        scenario: Scenario,
        options: EnvOptions,
        size: int,
        *,
        in_seconds: bool = False,
        observe: bool = True,
        watch: bool = False,
        horizon: int = 0,
        record: bool = False,
        threads: int = 1,
    ) -> None:
        if options.reward == "patron_time" and scenario.alighting != "explicit":
            raise InputError('reward="patron_time" needs a scenario with alighting = "explicit"')
        self.options = options
        self.template = template = Template(
            scenario,
            usual_place=service.ENTRY if options.control_point == "entry" else 0,
            group_lanes=options.lanes == "group",
            forecast=options.forecast,
            record=record,
        )
        self.size = check_count("num_envs", size, 1, _MAX_BYTES // template.memory.nbytes)
        threads = check_count("threads", threads, 1, _MAX_THREADS)
        self.threads = max(1, min(threads, size // _DAYS_PER_THREAD))
        self.observation_names: tuple[str, ...] = ()
        fixed: np.ndarray = np.zeros((0, 0), np.float32)
        if observe:
            self.observation_names, fixed = lay_out_observation(template, options.observation)
        self._numbers, self._fixed = template.numbers[None], fixed[None]
        template["corridor"]["lag_s"] = 0 if observe or watch else _UNWATCHED_LAG_S
        self._settings = _settings(template, options, in_seconds)
        self.memory = aligned_days(size, len(template.memory))
        self.episodes = np.zeros(size, kernel.EPISODE)
        self.forecasts_s = np.zeros((size, check_count("horizon", horizon, 0, MAX_HORIZON)))
        self.observations = np.zeros((size, len(self.observation_names)), np.float32)
        self._link()

    @property
    def scenario(self) -> Scenario:
        return self.template.scenario

    @property
    def decisions_per_day(self) -> int:
        """The same on every day, whatever the holds."""
        return self.template.decisions

    @property
    def fixed_entries(self) -> np.ndarray:
        """The observation's entries that never change, for each line at each control point."""
        return self._fixed[0].clip(-BOUND, BOUND)

    @property
    def templates(self) -> list[Template]:
        """Each day's."""
        return [self.template] * self.size

    @property
    def keys(self) -> np.ndarray:
        """Those that the days were started on."""
        return self._corridors["key"].copy()

    def _link(self) -> None:
        """Make the views and the bound kernel, which a copy must make anew."""
        episodes, self.action_mode = self.episodes, action_mode(self.options)
        self.action, self.status = episodes["action"], episodes["status"]
        self.time_s = episodes["decision"]["time_s"]
        self.delay_reward = episodes["reward"]["delay"]
        self.regularity_reward = episodes["reward"]["regularity"]
        self.info_columns = {
            "reward_delay": self.delay_reward,
            "reward_regularity": self.regularity_reward,
            "hold_s": episodes["hold_s"],
            "time_s": self.time_s,
        }
        least_depth = FORECAST_DEPTH if self.observation_names else 2
        self._settings["forecast_depth"] = max(self.forecasts_s.shape[1] + 1, least_depth)
        self._corridors = part(self.memory, self.template.layout, "corridor")[:, 0]
        self._kernel: Callable[[int, int], int] = self._bind_and_run

    def _bind_and_run(self, first: int, end: int) -> int:
        arrays = (self.memory, self._numbers, self._settings, self.episodes)
        arrays += (self.forecasts_s, self._fixed, self.observations)  # type: ignore[assignment]
        self._kernel = functools.partial(kernel.step_days.bind(*arrays, 0, 0), *arrays)
        return self._kernel(first, end)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("options", "template", "size", "threads", "observation_names", "truncates")
        return {name: getattr(self, name) for name in (*kept, *_TABLES, *_STATE)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in (*_TABLES, *_STATE):  # a loader may hand over read-only buffers
            setattr(self, name, np.array(state[name]))
        self._link()

    def renew(self, days: Any, keys: np.ndarray) -> None:
        """Make these days fresh. The next `step` or `start` takes them to their first decision."""
        self._copy_templates(days)
        self._corridors["key"][days] = keys
        self.episodes.view(np.uint8).reshape(self.size, -1)[days] = 0
        self.status[days] = kernel.FRESH

    def _copy_templates(self, days: Any) -> None:
        self.memory[days, : len(self.template.memory)] = self.template.memory

    def start(self, days: Any, keys: np.ndarray) -> None:
        """Start these days anew, and leave the others where they are."""
        self.renew(days, keys)
        self._step_fresh_days()

    def fork(self, days: np.ndarray, seeds: np.ndarray) -> Self:
        """A batch of these days, which may repeat, each with a future drawn from its seed."""
        forks = object.__new__(type(self))
        vars(forks).update(self.__getstate__())
        forks._keep(days)
        forks.memory = with_room_for_a_fork(forks.memory, forks.templates)
        forks._link()
        redraw(forks.memory, forks._numbers, forks._settings, forks.status, seeds)
        forks._step_fresh_days()  # perfect forecasts have changed
        return forks

    @property
    def most_forks(self) -> int:
        return _MAX_BYTES // self.memory.shape[1]

    def _keep(self, days: np.ndarray) -> None:
        self.size = check_count("forks", len(days), 1, self.most_forks)
        self._settings = self._settings.copy()
        for name in _STATE:
            setattr(self, name, getattr(self, name)[days])

    def look_ahead(self, horizon: int) -> None:
        """Forecast this many following buses from now on."""
        self.forecasts_s = np.zeros((self.size, check_count("horizon", horizon, 0, MAX_HORIZON)))
        self._link()
        self._step_fresh_days()

    def _step_fresh_days(self) -> None:
        self._settings["starts_only"] = True
        try:
            self.step()
        finally:
            self._settings["starts_only"] = False

    def step(self) -> None:
        """Apply `action` to every day under way, and run each to its next decision."""
        if self.threads == 1:
            self._run(0, self.size)
        else:
            share_out(self._run, self.size, self.threads)

    def _run(self, first: int, end: int) -> None:
        while first < end:
            first = self._kernel(first, end)
            if first < 0:
                first = -first
                self._tell_of_overload(first - 1)

    def _tell_of_overload(self, day: int) -> None:
        scenario, index = self.templates[day].scenario, self._corridors["runaway_stop"][day]
        remedy = "Lower the demand, shorten the corridor or give buses a capacity."
        if not self.truncates:
            raise OverloadError(
                f"{scenario.name}: the corridor is overloaded and does not clear: at stop "
                f"{scenario.stops[index].name!r}, each dwell breeds a longer one. {remedy}"
            )
        log_once(
            f"Note: {scenario.name}: a day was overloaded and did not clear, so it was truncated. "
            f"Such a day has no measures, and its return leaves out most of its cost. {remedy}"
        )

    def view(self) -> View:
        """The present state, with a row for each day. The batch must be watched."""
        return view_days(self.templates, self.memory)

    @functools.cached_property
    def _decision_tables(self) -> list[np.ndarray]:
        return decision_tables(self.episodes["decision"])

    def decisions(self, observe: bool = True, view: bool = False) -> Decisions:
        """The buses now waiting, as copies through which nothing else can be reached."""
        times_s, counts = self._decision_tables
        return Decisions(
            **dict(zip(_DECISION_FIELDS, (*times_s.copy(), *counts.copy()), strict=True)),
            forecasts_s=self.forecasts_s.copy(),
            observation=self.observations.copy() if observe and self.observation_names else None,
            view=self.view() if view else None,
        )

    def record(self, day: int) -> DayRecord:
        """What has happened so far on one day of a batch that records."""
        return DayRecord(self.template, self.memory[day])

    def recorded(self, column: str) -> np.ndarray:
        """One column of every day's record at once, by day, slot and stop."""
        visits = part(self.memory, self.template.layout, "visits")[column]
        by_bus = visits.reshape(self.size, -1, len(self.template.scenario.stops))
        return by_bus[:, self.template.slot_buses]

    def measures(self, days: Any = slice(None)) -> Measures:
        """The measures of days that are over."""
        return measure_days(self.template, self.memory[days])

    def measures_by_corridor(self, days: np.ndarray) -> Iterator[tuple[np.ndarray, Days]]:
        """These days in runs that share a corridor, each with its measures, made when asked for."""
        is_all = len(days) == self.size  # then copy nothing
        yield days, Days(self.template, self.memory if is_all else self.memory[days])


def _settings(template: Template, options: EnvOptions, in_seconds: bool) -> np.ndarray:
    scenario, settings = template.scenario, np.zeros(1, kernel.SETTINGS)
    settings["layout"].view(np.uint8)[:] = template.layout.view(np.uint8)  # not field by field
    settings["effect"] = IN_SECONDS if in_seconds else action_mode(options).effect
    settings["regularity_weight"] = options.regularity_weight
    settings["cost"] = COSTS[options.reward]
    settings["observes_route"] = options.observation == "route"
    settings["rush_start_s"] = scenario.warmup_s
    settings["rush_end_s"] = scenario.warmup_s + scenario.rush_s
    settings["decisions_per_s"] = max(template.decisions, 1) / scenario.rush_s
    return settings


# MERGED busgym.control.batch: A batch whose days each have a corridor of their own.


class MixedBatch(Batch):
    """Days that share only their options. Each has a row, as long as the largest day needs.

    Args:
        batch: The days to carry on with, which still share a corridor.
    """

    def __init__(self, batch: Batch) -> None:
        state = batch.__getstate__()
        self._homes = [copy.copy(batch)] * batch.size
        for name in _TABLES:
            state[name] = np.repeat(state[name], batch.size, axis=0)
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_homes": self._homes}

    @property
    def templates(self) -> list[Template]:
        return [home.template for home in self._homes]

    def move(self, day: int, other: Batch) -> None:
        """Give this day the corridor of a batch with the same options. Renew it next."""
        self._homes[day] = other
        self.template, self.observation_names = (
            self._homes[0].template,
            self._homes[0].observation_names,
        )
        if len(other.template.memory) > self.memory.shape[1]:
            self.memory = widened(self.memory, len(other.template.memory))
        self._numbers = _with_row(self._numbers, day, other._numbers[0])
        self._fixed = _with_row(self._fixed, day, other._fixed[0])
        self._settings[day] = other._settings[0]
        self._link()

    def _keep(self, days: np.ndarray) -> None:
        super()._keep(days)
        self._homes = [self._homes[day] for day in days]
        self.template = self._homes[0].template
        for name in _TABLES:
            setattr(self, name, getattr(self, name)[days])

    def _copy_templates(self, days: Any) -> None:
        for day in np.arange(self.size)[days]:
            memory = self._homes[day].template.memory
            self.memory[day, : len(memory)] = memory

    def record(self, day: int) -> DayRecord:
        return DayRecord(self._homes[day].template, self.memory[day])

    def measures_by_corridor(self, days: np.ndarray) -> Iterator[tuple[np.ndarray, Days]]:
        for day in days:
            yield np.array([day]), Days(self._homes[day].template, self.memory[day : day + 1])


def _with_row(table: np.ndarray, index: int, row: np.ndarray) -> np.ndarray:
    """The table, widened if need be, with this row."""
    if (missing := len(row) - table.shape[1]) > 0:
        table = np.pad(table, [(0, 0), (0, missing), *[(0, 0)] * (table.ndim - 2)])
    table[index, : len(row)] = row
    return table


# MERGED busgym.control.batch: Copies of days under way, each with a newly drawn future.


def with_room_for_a_fork(memory: np.ndarray, templates: list[Template]) -> np.ndarray:
    forks = part(memory, templates[0].layout, "corridor")["forks"][:, 0].astype(int)
    sizes = [len(template.memory) for template in templates] + (forks + 1) * state.FORK.itemsize
    return widened(memory, int(sizes.max()))


def redraw(
    memory: np.ndarray,
    numbers: np.ndarray,
    settings: np.ndarray,
    status: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Draw anew the future of the days that are under way. The tables are those of a batch."""
    for day in np.flatnonzero(status == DECIDING):
        own = day if len(settings) > 1 else 0
        layout = settings["layout"][own : own + 1].copy()
        by_due = part(memory[day], layout, "buses")["due_s"].argsort(kind="stable")
        arguments = (memory[day], layout, numbers[own], seeds[day], by_due, np.empty(len(by_due)))
        _redraw_day.bind(*arguments)(*arguments)


@Kernel
def _redraw_day(
    memory: np.ndarray,
    layout: np.ndarray,
    numbers: np.ndarray,
    seed: np.uint64,
    by_due: np.ndarray,
    work_s: np.ndarray,
) -> None:
    redraw_future(open_day(memory, layout[0], numbers), seed, by_due, work_s)


# MERGED busgym.control.batch: Sharing one batch step among threads. The kernel releases the GIL,


Work = Callable[[int, int], None]


class _Worker:
    """Leaner than an executor, whose futures cost a good share of a step."""

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="busgym", daemon=True).start()

    def _serve(self) -> None:
        while True:
            _run(*self.jobs.get())


def _run(work: Work, first: int, end: int, outcomes: queue.SimpleQueue) -> None:
    try:
        work(first, end)
    except Exception as error:
        outcomes.put(error)
    else:
        outcomes.put(None)


_workers: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.clear)  # threads do not survive a fork


def share_out(work: Work, count: int, threads: int) -> None:
    """Call `work(first, end)` on equal runs of `count` items, one run a thread."""
    while len(_workers) < threads - 1:
        _workers.append(_Worker())
    own, *others = itertools.pairwise(count * part // threads for part in range(threads + 1))
    outcomes: queue.SimpleQueue = queue.SimpleQueue()
    for worker, (first, end) in zip(_workers, others, strict=False):
        worker.jobs.put((work, first, end, outcomes))
    try:
        work(*own)
    finally:
        errors = [outcomes.get() for _ in others]
    for error in filter(None, errors):
        raise error
