"""The record of one day: what every bus did at every stop."""

import functools

import numpy as np

from busgym.engine.boarding import count_arrivals
from busgym.engine.state import Phase, table_in
from busgym.engine.template import Template
from busgym.errors import InputError
from busgym.files import PathLike, check_output_file, write_csv
from busgym.scenario import Scenario, demand, service


class DayRecord:
    """One day, or the part of it that has been played.

    Attributes:
        scenario: The corridor.
        control_places: The index of the stop before each control point; -1 for the entry.
    """

    def __init__(self, template: Template, memory: np.ndarray) -> None:
        self.scenario: Scenario = template.scenario
        self.control_places = tuple(template.places)
        self._template, self._memory = template, memory.copy()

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
        | `vehicle` | Its line's vehicle, from 1. Only routes have this and the columns below |
        | `ready_s`, `ready_again_s` | When the vehicle was ready for this trip, and for its next |
        | `rest_after_s` | The layover and timepoint wait after this stop, before any hold |
        """
        template, lines = self._template, self._table("lines")
        stops = np.arange(len(self.scenario.stops))
        passes = (template.first_stops[:, None] <= stops) & (stops <= template.last_stops[:, None])
        bus, stop = np.nonzero(passes[template.bus_lines])
        line = template.bus_lines[bus]
        visits = self._table("visits")[template.slot_buses[bus] * len(stops) + stop]
        buses = self._table("buses")[template.slot_buses[bus]]
        table = {
            "line": np.array([item.name for item in self.scenario.lines], object)[line],
            "line_index": line,
            "bus": bus - lines["first_slot"][line] + 1,
            "is_rush": template.is_rush[bus],
            "slot_s": template.slots_s[bus],
            "corridor_arrival_s": buses["entry_s"].copy(),
            "stop": np.array([item.name for item in self.scenario.stops], object)[stop],
            "stop_index": stop,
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
        return table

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

    def _arrivals(self, times_s: np.ndarray) -> np.ndarray:
        """How many patrons came to each queue by each of its times."""
        template, counts = self._template, np.zeros(times_s.shape, np.int64)
        fresh = np.concatenate([template.memory, self._memory[len(template.memory) :]])
        for name in ("key", "forks"):
            table_in(fresh, template.layout, "corridor")[name] = self._table("corridor")[name]
        table_in(fresh, template.layout, "incidents")[:] = self._table("incidents")
        count_arrivals(fresh, template.layout, template.shared, times_s, counts)
        return counts

    def _boarding_starts_s(self) -> list[np.ndarray]:
        """By stop, when each patron began to board. Boarding runs back to back until the close."""
        stops, berths = self._table("stops"), self._table("berths")
        visits = self._table("visits").reshape(-1, len(stops))
        starts_s = []
        for stop, boarding_s in zip(stops, demand.boarding_s(self.scenario), strict=True):
            done = visits[:, stop.index]
            own = berths[stop.first_berth :][: stop.berths]
            busy = own["door"][np.isnan(done["door_close_s"][own["bus"]])]
            ends_s = np.concatenate([done["door_close_s"], busy["ready_s"]])
            counts = np.concatenate([done["boardings"], busy["boardings"]])
            from_end = np.repeat(counts.cumsum(), counts) - np.arange(counts.sum())
            starts_s.append(np.sort(np.repeat(ends_s, counts) - from_end * boarding_s))
        return starts_s
