"""The record of one day: what every bus did at every stop."""

import functools

import numpy as np

from busgym.engine import boarding, state
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.state import COUNT, INDEX, REAL, Phase, open_day, record_type, table_in
from busgym.engine.template import Template
from busgym.errors import InputError
from busgym.files import PathLike, check_output_file, write_csv
from busgym.scenario import Scenario, service

_Columns = dict[str, np.ndarray]
_STREET_COLUMNS = ("speed", "drops_off", "has_priority", "link_start_s", "stall_s", "wait_start_s")
_KINDS = {state.SLOW_LINK: "slow_link", state.STALL: "stall", state.CROWD: "crowd"}
# One bus at one stop. `patrons` are those that it has yet to take.
_DOOR = record_type(opens_s=REAL, ready_s=REAL, call=INDEX, pool=INDEX, berth=COUNT, patrons=COUNT)


class DayRecord:
    """One day, or the part of it that has been played.

    A record taken in mid-day has no incident that has not begun. It does have the end of each link
    and wait that is under way, so it is for looking back. A policy should read the `View`.

    Attributes:
        scenario: The corridor.
        control_places: The index of the stop before each control point; -1 for the entry.
    """

    def __init__(self, template: Template, memory: np.ndarray) -> None:
        self.scenario: Scenario = template.scenario
        self.control_places = tuple(template.places)
        self._template, self._memory = template, memory.copy()
        (corridor,), starts_s = self._table("corridor"), self._table("incidents")["start_s"]
        now_s = corridor.now_s if corridor.is_deciding else self._table("buses")["departed_s"].max()
        starts_s[starts_s > now_s] = np.inf
        if self.scenario.patrons_start == "first_bus":
            self._meet_first_buses(now_s)

    def _meet_first_buses(self, now_s: float) -> None:
        """Note who had gone before a first bus that still queues. The engine does so later."""
        template, buses = self._template, self._table("buses")
        gone_s = self._table("pasts")["gone_until_s"].reshape(-1, len(self.scenario.stops))
        queued = buses[(buses["phase"] == Phase.DRIVING) & (buses["due_s"] <= now_s)]
        queued = queued[template.is_served[queued["line"], queued["stop"]]]
        for due_s, line, stop, own_s in sorted(
            queued[["due_s", "line", "stop", "headway_s"]].tolist()
        ):
            pooled_s = template.plans["joint_headway_s"][line, stop] or own_s
            pool = len(template.groups) + template.groups[line]
            for queue, headway_s in ((line, own_s), (pool, pooled_s)):
                if gone_s[queue, stop] == np.inf:
                    gone_s[queue, stop] = due_s - headway_s

    def _table(self, name: str) -> np.ndarray:
        return table_in(self._memory, self._template.layout, name)

    @functools.cached_property
    def table(self) -> dict[str, np.ndarray]:
        """A row for each bus at each stop that it passes, as columns for `pandas.DataFrame`.

        Rows go by line, bus and stop. Times are seconds from the start of the warm-up, and NaN
        for what did not happen.

        | Column | Meaning |
        |---|---|
        | `line`, `line_index`, `bus` | The line, and the bus's number on it by arrival, from 1 |
        | `is_rush` | Whether the bus is measured |
        | `slot_s`, `corridor_arrival_s` | Its timetable time at its first stop, and when it came |
        | `stop`, `stop_index`, `is_skipped` | The stop, and whether the line passes it by |
        | `hold_before_s` | The hold at the entry, on the first stop's row |
        | `arrival_s` | It reaches the stop or its queue |
        | `berth_entry_s`, `berth` | It takes a berth; 1 is the front one |
        | `door_open_s`, `door_close_s`, `departure_s` | Its dwell, and when it leaves the berth |
        | `hold_after_s` | The hold at a control point after this stop |
        | `boardings` | Patrons who boarded, with folded alighters |
        | `alightings`, `load` | With explicit alighting: who left, and who rides on |
        | `vehicle` | Its line's vehicle, from 1. Only routes have this and the next three columns |
        | `ready_s`, `ready_again_s` | When the vehicle was ready for this trip, and for its next |
        | `rest_after_s` | The layover and timepoint wait after this stop, before any hold |

        A scenario with a key of the street has these columns too.

        | Column | Meaning |
        |---|---|
        | `speed`, `drops_off`, `has_priority` | The orders that it followed to and at this stop |
        | `link_start_s` | It sets off for this stop, after any wait at the one before |
        | `stall_s` | How long it then stood, broken down |
        | `wait_start_s` | Its doors would close, but stay open for any rest and hold in the berth |
        | `signal_wait_s` | How long it stood at the link's signals |
        | `green_taken_s` | The green that its priority took from their cross streets |

        Where `wait_start_s` is a number, `rest_after_s` and `hold_after_s` follow that moment, and
        lie before `door_close_s`. Elsewhere they follow `departure_s`.
        """
        template, lines = self._template, self._table("lines")
        stops = np.arange(len(self.scenario.stops))
        passes = (template.first_stops[:, None] <= stops) & (stops <= template.last_stops[:, None])
        bus, stop = np.nonzero(passes[template.bus_lines])
        line = template.bus_lines[bus]
        visits = self._table("visits")[template.slot_buses[bus] * len(stops) + stop]
        buses = self._table("buses")[template.slot_buses[bus]]
        table = {
            **self._bus_columns(bus),
            "is_rush": template.is_rush[bus],
            "slot_s": template.slots_s[bus],
            "corridor_arrival_s": buses["entry_s"].copy(),
            **self._stop_columns(stop),
            "is_skipped": ~template.is_served[line, stop],
            **{name: visits[name].copy() for name in self._visit_columns()},
        }
        if service.is_route(self.scenario):
            table["vehicle"], table["ready_s"] = buses["vehicle"].copy(), buses["ready_s"].copy()
            comes_back = np.isin(buses["phase"], (Phase.RETURNING, Phase.DONE)) & (
                lines["fleet"][line] > 0
            )
            table["ready_again_s"] = np.where(comes_back, buses["due_s"], np.nan)
            table["rest_after_s"] = visits["rest_after_s"].copy()
        if template.is_street:
            table |= {name: visits[name].copy() for name in _STREET_COLUMNS}
            is_undecided = (buses["stage"] == state.AT_POINT) & ~buses["is_held"]
            table["hold_after_s"][is_undecided & (buses["stop"] == stop)] = np.nan
            crossings = self._crossings_by_slot()
            waits_s = np.nan_to_num(crossings["left_s"] - crossings["reached_s"])
            sums_s = np.zeros((len(stops), len(crossings), 2))
            np.add.at(
                sums_s, template.signal_stops, np.transpose([waits_s, crossings["green_taken_s"]])
            )
            table["signal_wait_s"], table["green_taken_s"] = sums_s[stop, bus].T.copy()
        return table

    @functools.cached_property
    def signals(self) -> dict[str, np.ndarray]:
        """A row for each signal, upstream first, as columns like those of `table`.

        | Column | Meaning |
        |---|---|
        | `stop`, `stop_index` | The stop that its link leads to |
        | `at`, `cycle_s`, `green_s` | As in the scenario |
        | `offset_s` | A moment at which a green starts on this day |
        """
        names, signals = ("at", "cycle_s", "green_s", "offset_s"), self._table("signals")
        places = self._stop_columns(self._template.signal_stops)
        return places | {name: signals[name].copy() for name in names}

    @functools.cached_property
    def crossings(self) -> dict[str, np.ndarray]:
        """A row for each bus at each signal that it passes, by line, bus and signal.

        | Column | Meaning |
        |---|---|
        | `line`, `line_index`, `bus` | The bus, as in `table` |
        | `stop`, `stop_index`, `signal` | The stop that it heads for, and the row of `signals` |
        | `arrival_s`, `departure_s` | It reaches the signal, and drives on |
        | `green_taken_s` | By how much its priority lengthened a green, or brought one forward |
        """
        crossings = self._crossings_by_slot()
        bus, signal = np.nonzero(~np.isnan(crossings["reached_s"]))
        return {
            **self._bus_columns(bus),
            **self._stop_columns(self._template.signal_stops[signal]),
            "signal": signal,
            "arrival_s": crossings["reached_s"][bus, signal],
            "departure_s": crossings["left_s"][bus, signal],
            "green_taken_s": crossings["green_taken_s"][bus, signal],
        }

    @functools.cached_property
    def incidents(self) -> dict[str, np.ndarray]:
        """A row for each incident that has begun, in the scenario's order.

        | Column | Meaning |
        |---|---|
        | `kind`, `factor` | As in the scenario. A stall's factor is NaN |
        | `stop`, `stop_index` | Where it is, or the stop that its link leads to |
        | `start_s` | It begins. A stall then lies in wait for the next bus to start the link |
        | `end_s` | It ends. For a stall, that bus drives on; NaN if none has come |
        | `line`, `line_index`, `bus` | The bus that stalled, as in `table`; else "", −1 and 0 |
        """
        incidents, stops = self._table("incidents"), len(self.scenario.stops)
        incidents = incidents[incidents["start_s"] < np.inf]
        is_stall, stop = incidents["kind"] == state.STALL, incidents["stop"].astype(int)
        ends_s = np.where(is_stall, np.nan, incidents["start_s"] + incidents["duration_s"])
        caught, slots = np.nonzero(incidents["stalled_bus"][:, None] == self._template.slot_buses)
        visits = self._table("visits")[self._template.slot_buses[slots] * stops + stop[caught]]
        ends_s[caught] = visits["link_start_s"] + visits["stall_s"]
        buses = {}
        for (name, own), nobody in zip(self._bus_columns(slots).items(), ("", -1, 0), strict=True):
            buses[name] = np.full(len(incidents), nobody, own.dtype)
            buses[name][caught] = own
        return {
            "kind": np.array([_KINDS[kind] for kind in incidents["kind"].tolist()], object),
            "factor": np.where(is_stall, np.nan, incidents["factor"]),
            **self._stop_columns(stop),
            "start_s": incidents["start_s"].copy(),
            "end_s": ends_s,
            **buses,
        }

    def _bus_columns(self, slots: np.ndarray) -> _Columns:
        line = self._template.bus_lines[slots]
        return {
            "line": np.array([item.name for item in self.scenario.lines], object)[line],
            "line_index": line,
            "bus": slots - self._table("lines")["first_slot"][line] + 1,
        }

    def _stop_columns(self, stops: np.ndarray) -> _Columns:
        names = np.array(service.stop_names(self.scenario), object)
        return {"stop": names[stops], "stop_index": stops}

    def _crossings_by_slot(self) -> np.ndarray:
        shape = len(self._table("buses")), len(self._table("signals"))
        return self._table("crossings").reshape(shape)[self._template.slot_buses]

    def _visit_columns(self) -> list[str]:
        times = ["hold_before_s", "arrival_s", "berth_entry_s", "door_open_s", "door_close_s"]
        columns = [*times, "departure_s", "hold_after_s", "berth", "boardings"]
        return (
            [*columns, "alightings", "load"] if self.scenario.alighting == "explicit" else columns
        )

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `table` as CSV. NaN is blank, and a name such as `=1+1` gets a `'` in front."""
        rows = zip(*(column.tolist() for column in self.table.values()), strict=True)
        write_csv(check_output_file(path, overwrite), list(self.table), rows)

    def waiting(self, times_s: np.ndarray) -> np.ndarray:
        """Patrons waiting, with a row per time and a column per stop. The times must ascend."""
        template, times_s = self._template, np.array(times_s, float, ndmin=1)
        latest_s = template["corridor"]["give_up_s"][0]
        if times_s.ndim > 1 or (np.diff(times_s) < 0).any() or not (times_s <= latest_s).all():
            raise InputError("times_s must be a rising list of times within the day")
        queues = (len(self._table("calls")) + len(self._table("pools")), 1)
        counts = self._arrivals(np.tile(times_s, queues))
        if self.scenario.patrons_start == "first_bus":
            gone_s = times_s - template.first_headways_s()[:, None]
            counts -= self._arrivals(
                np.minimum(gone_s, self._table("pasts")["gone_until_s"][:, None])
            )
        counts = counts.reshape(-1, len(self.scenario.stops), len(times_s)).sum(axis=0).T
        for stop, starts_s in enumerate(self._boarding_starts_s()):
            counts[:, stop] -= np.searchsorted(starts_s, times_s, side="right")
        return np.maximum(counts, 0)

    def _unstarted_day(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The memory, layout and shared tables of a day to which the same patrons will come."""
        template = self._template
        fresh = np.concatenate([template.memory, self._memory[len(template.memory) :]])
        for name in ("key", "forks"):
            table_in(fresh, template.layout, "corridor")[name] = self._table("corridor")[name]
        for name in ("incidents", "pasts"):
            table_in(fresh, template.layout, name)[:] = self._table(name)
        return fresh, template.layout, template.shared

    def _arrivals(self, times_s: np.ndarray) -> np.ndarray:
        """How many patrons came to each queue by each of its times."""
        counts = np.zeros(times_s.shape, np.int64)
        boarding.count_arrivals(*self._unstarted_day(), times_s, counts)
        return counts

    def _boarding_starts_s(self) -> list[np.ndarray]:
        """By stop, when each patron began to board."""
        stops, berths = self._table("stops"), self._table("berths")
        visits = self._table("visits").reshape(-1, len(stops))
        boardings, at = visits["boardings"].copy(), stops["index"].repeat(stops["berths"])
        is_taken = stops["taken"][at] & berths["bit"] > 0  # their counts are still in the doors
        boardings[berths["bus"][is_taken], at[is_taken]] = berths["door"]["boardings"][is_taken]
        bus, stop = np.nonzero(boardings)
        line, doors = self._table("buses")["line"][bus].astype(int), np.zeros(len(bus), _DOOR)
        doors["call"] = line * len(stops) + stop
        doors["pool"] = self._template.groups[line] * len(stops) + stop
        doors["ready_s"], doors["berth"] = (visits[x][bus, stop] for x in ("door_ready_s", "berth"))
        doors["opens_s"], doors["patrons"] = doors["ready_s"], boardings[bus, stop]
        doors = doors[np.lexsort((doors["ready_s"], doors["pool"], stop))]
        starts_s = np.empty(boardings.sum())
        _board_again(*self._unstarted_day(), doors, starts_s)
        return [np.sort(own) for own in np.split(starts_s, boardings.sum(axis=0).cumsum()[:-1])]


@Kernel
def _board_again(
    memory: np.ndarray,
    layout: np.ndarray,
    shared: np.ndarray,
    doors: np.ndarray,
    starts_s: np.ndarray,
) -> None:
    """Let each door take its patrons as it did in the day, and note when each one starts.

    A door may stand open with nobody at it, so the times do not follow from its closing. The doors
    go by pooled queue, and then by time.
    """
    day = open_day(memory, layout[0], shared)
    boarding.start_queues(day)
    for index in range(len(day.pasts)):
        queue = boarding.queue_at(day, index)
        while queue.head.arrival_s < day.pasts[index].gone_until_s < np.inf:
            boarding.take_patron(day, queue)
    first = boarded = 0
    while boarded < len(starts_s):
        while doors[first].patrons == 0:
            first += 1
        door = doors[_first_ready(doors, first)]
        own, pool = day.calls[door.call].own, day.pools[door.pool]
        next_s = min(own.head.arrival_s, pool.head.arrival_s)
        if next_s > door.ready_s:
            door.ready_s = next_s
        else:
            boarding.take_patron(day, own if own.head.arrival_s <= door.ready_s else pool)
            starts_s[boarded], boarded = door.ready_s, boarded + 1
            door.ready_s += day.stops[door.pool % len(day.stops)].boarding_s
            door.patrons -= 1


@compiled
def _first_ready(doors: np.ndarray, first: int) -> int:
    """Of the doors at the queue of `first`, the one whose turn it is. A tie goes to the front."""
    best = first
    for index in range(first + 1, len(doors)):
        door = doors[index]
        if door.pool != doors[best].pool or door.opens_s > doors[best].ready_s:
            break
        if door.patrons and (door.ready_s, door.berth) < (doors[best].ready_s, doors[best].berth):
            best = index
    return best
