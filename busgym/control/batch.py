"""A batch of days that are stepped together. Every environment and `evaluate` step one.

A `Batch` has one corridor, and in a `MixedBatch` each day has its own. Threads can share a step.
"""

import copy
import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any, Self

import numpy as np

from busgym.control import kernel, local_cost
from busgym.control.actions import IN_SECONDS, action_mode
from busgym.control.decisions import Decisions, decision_tables, in_field_order
from busgym.control.observations.entries import BOUND
from busgym.control.observations.vector import FORECAST_DEPTH, lay_out_observation
from busgym.control.options import HOLD_ONLY, EnvOptions, true_reward
from busgym.control.positions import POSITIONS, read_positions
from busgym.control.record import DayRecord
from busgym.control.rewards import COSTS
from busgym.control.transitions import TripLog
from busgym.control.view import FIELDS, View, check_names, read_arrays, view_of
from busgym.engine.forecasts import MAX_HORIZON
from busgym.engine.forks import redraw_future
from busgym.engine.measures import Days, Measures, measure_days
from busgym.engine.state import FORK, aligned_days, table_in, widened
from busgym.engine.template import Template
from busgym.errors import InputError, OverloadError, check_count
from busgym.scenario import Scenario, service
from busgym.scenario.notes import log_once

_MAX_BYTES = 16 * 2**30
_MAX_THREADS = 1024
_DAYS_PER_THREAD = 8  # with fewer, waking a thread costs more than it saves
_UNWATCHED_LAG_S = 3600.0  # long runs at one stop are faster than many short ones
_TABLES = ("_shared", "_settings", "_fixed")  # one row for all days, or a row for each
_STATE = ("memory", "episodes", "forecasts_s", "observations")

_job_queues: list[queue.SimpleQueue] = []  # one for each helping thread
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_job_queues.clear)  # threads do not survive a fork


def draw_keys(generator: np.random.Generator, days: int) -> np.ndarray:
    """The keys of a generator's next days. A key fixes a day."""
    return generator.bit_generator.random_raw(days)


class Batch:
    """Days that share a scenario and options, and are stepped together.

    Args:
        scenario: The corridor.
        options: As the environments take them.
        size: How many days.
        in_seconds: Whether `action` holds seconds and orders, whatever `options.action` says.
        observe: Whether to compute observations and rewards.
        watch: Whether to keep every stop up to date even so, as `view` needs.
        horizon: How many following buses `decisions` forecasts.
        record: Whether every stop visit is kept.
        threads: How many threads may share a step.
        transitions: Whether to keep per-bus transitions, in `trips`.

    Attributes:
        action: A number for each day or, with other levers than the hold, a row of all four.
        truncates: Whether a day that never clears only stands still, and raises no error.
    """

    truncates = False
    trips: TripLog | None = None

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
        transitions: bool = False,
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
            accounts=transitions,
        )
        self.size = check_count("num_envs", size, 1, _MAX_BYTES // template.memory.nbytes)
        threads = check_count("threads", threads, 1, _MAX_THREADS)
        self.threads = max(1, min(threads, size // _DAYS_PER_THREAD))
        self.observation_names: tuple[str, ...] = ()
        fixed: np.ndarray = np.zeros((0, 0), np.float32)
        if observe:
            self.observation_names, fixed = lay_out_observation(template, options.observation)
        self._shared, self._fixed = template.shared[None], fixed[None]
        template["corridor"]["lag_s"] = 0 if observe or watch else _UNWATCHED_LAG_S
        self._settings = _settings(template, options, in_seconds)
        self.memory = aligned_days(size, len(template.memory))
        self.episodes = np.zeros(size, kernel.EPISODE)
        self.forecasts_s = np.zeros((size, check_count("horizon", horizon, 0, MAX_HORIZON)))
        self.observations = np.zeros((size, len(self.observation_names)), np.float32)
        self._link()
        if transitions:
            self.trips = TripLog(self)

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
        if self.options.levers == HOLD_ONLY:
            self.action = self.action[:, 0]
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
        self._corridors = table_in(self.memory, self.template.layout, "corridor")[:, 0]
        self._kernel: Callable[[int, int], int] = self._bind_and_run

    def _bind_and_run(self, first: int, end: int) -> int:
        arrays = (self.memory, self._shared, self._settings, self.episodes)
        arrays += (self.forecasts_s, self._fixed, self.observations)  # type: ignore[assignment]
        self._kernel = functools.partial(kernel.step_days.bind(*arrays, 0, 0), *arrays)
        return self._kernel(first, end)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("options", "template", "size", "threads", "observation_names", "truncates")
        return {name: getattr(self, name) for name in (*kept, "trips", *_TABLES, *_STATE)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in (*_TABLES, *_STATE):  # a loader may hand over read-only buffers
            setattr(self, name, np.array(state[name]))
        self.trips = self.trips and self.trips.resized(slice(None))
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
        earlier = self._corridors["forks"][days].astype(int)
        sizes = [len(own.memory) for own in forks.templates] + (earlier + 1) * FORK.itemsize
        forks.memory = widened(forks.memory, int(sizes.max()))
        forks._link()
        for day in np.flatnonzero(forks.status == kernel.DECIDING):
            forks._redraw(day, seeds[day])
        forks._step_fresh_days()  # perfect forecasts have changed
        return forks

    def _redraw(self, day: np.integer, seed: np.uint64) -> None:
        own = day if len(self._settings) > 1 else 0
        memory, layout = self.memory[day], self._settings["layout"][own : own + 1].copy()
        by_due = table_in(memory, layout, "buses")["due_s"].argsort(kind="stable").astype(np.uint32)
        redraw_future(memory, layout, self._shared[own], seed, by_due, np.empty(len(by_due)))

    @property
    def most_forks(self) -> int:
        return _MAX_BYTES // self.memory.shape[1]

    def _keep(self, days: np.ndarray) -> None:
        self.size = check_count("forks", len(days), 1, self.most_forks)
        self._settings = self._settings.copy()
        self.trips = self.trips and self.trips.resized(days)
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

    def step_with_trips(self, given_actions: Any) -> None:
        """`step`, which also ends and begins transitions. They keep the actions as given."""
        assert self.trips is not None
        days = self.memory, self._shared, self._settings, self.episodes
        self.trips.begin(days, self.observations, given_actions)
        self.step()
        self.trips.end(days)

    def step(self) -> None:
        """Apply `action` to every day under way, and run each to its next decision."""
        if self.threads == 1:
            self._run(0, self.size)
        else:
            _share_out(self._run, self.size, self.threads)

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

    def view(self, names: Collection[str] = ()) -> View:
        """These arrays of the present state, or all. The batch must be watched."""
        check_names(names)
        wanted, arrays = names or FIELDS, {}
        if others := [name for name in wanted if name not in POSITIONS]:
            arrays = read_arrays(self.templates, self.memory, others)
        if len(others) < len(wanted):
            positions = read_positions(self.memory, self._shared, self._settings)
            arrays |= {name: values for name, values in positions.items() if name in wanted}
        return view_of(arrays)

    @functools.cached_property
    def _decision_tables(self) -> list[np.ndarray]:
        return decision_tables(self.episodes["decision"])

    def decisions(self, observe: bool = True, view: Collection[str] = ()) -> Decisions:
        """The buses now waiting, as copies through which nothing else can be reached.

        `view` names the arrays of the view that they come with, if any.
        """
        times_s, counts = self._decision_tables
        observation = self.observations.copy() if observe and self.observation_names else None
        others = self.forecasts_s.copy(), observation, self.view(view) if view else None
        return Decisions(*in_field_order((*times_s.copy(), *counts.copy(), *others)))

    def record(self, day: int) -> DayRecord:
        """What has happened so far on one day of a batch that records."""
        return DayRecord(self.templates[day], self.memory[day])

    def recorded(self, column: str) -> np.ndarray:
        """One column of every day's record at once, by day, slot and stop."""
        visits = table_in(self.memory, self.template.layout, "visits")[column]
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
    settings["is_local"] = options.reward == "local"
    settings["is_dense"] = options.reward == "dense_delay"
    if options.reward in ("local", "dense_delay"):
        settings["is_for_patrons"] = is_for_patrons = true_reward(options, scenario) != "delay"
        local_cost.set_prices(template, is_for_patrons)
    settings["observes_slot"] = options.observation == "slot"
    settings["observes_route"] = options.observation in ("route", "street")
    settings["observes_street"] = options.observation == "street"
    settings["pulls_levers"] = options.levers != HOLD_ONLY
    settings["is_given_orders"] = in_seconds
    settings["rush_start_s"] = scenario.warmup_s
    settings["rush_end_s"] = scenario.warmup_s + scenario.rush_s
    settings["decisions_per_s"] = max(template.decisions, 1) / scenario.rush_s
    return settings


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
        first = self._homes[0]
        self.template, self.observation_names = first.template, first.observation_names
        if len(other.template.memory) > self.memory.shape[1]:
            self.memory = widened(self.memory, len(other.template.memory))
        if self.trips and len(other.template.slots_s) > self.trips.slots:
            self.trips = self.trips.resized(slice(None), len(other.template.slots_s))
        self._shared = _with_row(self._shared, day, other._shared[0])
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

    def measures_by_corridor(self, days: np.ndarray) -> Iterator[tuple[np.ndarray, Days]]:
        for day in days:
            yield np.array([day]), Days(self._homes[day].template, self.memory[day : day + 1])


def _with_row(table: np.ndarray, index: int, row: np.ndarray) -> np.ndarray:
    """The table, widened if need be, with this row."""
    if (missing := len(row) - table.shape[1]) > 0:
        table = np.pad(table, [(0, 0), (0, missing), *[(0, 0)] * (table.ndim - 2)])
    table[index, : len(row)] = row
    return table


def _share_out(work: Callable[[int, int], None], count: int, threads: int) -> None:
    """Call `work(first, end)` on equal spans of `count` days, one span a thread.

    The kernel releases the GIL, so they run at once. Bare queues are leaner than an executor, whose
    futures cost a good share of a step.
    """
    while len(_job_queues) < threads - 1:
        jobs: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=_serve, args=[jobs], name="busgym", daemon=True).start()
        _job_queues.append(jobs)
    own, *others = itertools.pairwise(count * part // threads for part in range(threads + 1))
    replies: queue.SimpleQueue = queue.SimpleQueue()
    for jobs, (first, end) in zip(_job_queues, others, strict=False):
        jobs.put((work, first, end, replies))
    try:
        work(*own)
    finally:
        errors = [replies.get() for _ in others]
    for error in filter(None, errors):
        raise error


def _serve(jobs: queue.SimpleQueue) -> None:
    while True:
        _do_job(*jobs.get())  # in a call of its own, so that an idle thread keeps no batch alive


def _do_job(work: Callable[[int, int], None], first: int, end: int, replies: Any) -> None:
    try:
        work(first, end)
    except Exception as error:
        replies.put(error)
    else:
        replies.put(None)
