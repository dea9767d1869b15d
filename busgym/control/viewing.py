"""From days' memory to their public view."""

from collections.abc import Sequence

import numpy as np

from busgym.control.view import Phase, View
from busgym.engine import state
from busgym.engine.compiler.decorators import Kernel
from busgym.engine.day import open_day, part, widened
from busgym.engine.forecasts import ROW, forecast_live
from busgym.engine.present import count_waiting, settle
from busgym.engine.template import Template

Arrays = dict[str, np.ndarray]
_EXPECTED = 8
_PUBLIC_PHASES = {
    state.TO_COME: Phase.TO_COME,
    state.AT_ENTRY: Phase.AT_CONTROL_POINT,
    state.DRIVING: Phase.DRIVING,
    state.DWELLING: Phase.IN_BERTH,
    state.RESTING: Phase.RESTING,
    state.AT_POINT: Phase.AT_CONTROL_POINT,
    state.RETURNING: Phase.RETURNING,
    state.DONE: Phase.DONE,
}
_PHASES = np.array([_PUBLIC_PHASES[phase] for phase in range(len(_PUBLIC_PHASES))])


def view_days(templates: Sequence[Template], memory: np.ndarray) -> View:
    if all(template is templates[0] for template in templates):
        return View(**_Present(templates[0], memory).arrays())
    days = [_Present(own, row[None]).arrays() for own, row in zip(templates, memory, strict=True)]
    return View(**{name: _stacked([day[name][0] for day in days]) for name in days[0]})


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    stack = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for day, array in enumerate(arrays):
        corner: tuple[slice, ...] = (slice(day, day + 1), *map(slice, array.shape))
        stack[corner] = array
    return stack


@Kernel
def _settle_days(
    memory: np.ndarray,
    layout: np.ndarray,
    numbers: np.ndarray,
    first_headways_s: np.ndarray,
    waiting: np.ndarray,
) -> None:
    for index in range(len(memory)):
        day = open_day(memory[index], layout[0], numbers)
        if day.corridor.is_deciding:
            forecast_live(day, _EXPECTED)
        settle(day)
        count_waiting(day, first_headways_s, waiting[index])


class _Present:
    """Copies of days on one corridor, brought to their present moments."""

    def __init__(self, template: Template, memory: np.ndarray) -> None:
        self._template, self._layout = template, template.layout.copy()
        self._days = np.arange(len(memory))
        self._lines, self._stops = template.is_served.shape
        forecasts, start = (self._lines + 1) * ROW, memory.shape[1]
        self._layout["expected_s"] = start, start + 8 * forecasts, forecasts
        self._memory = widened(memory, start + 8 * forecasts)
        self["expected_s"][:] = np.inf
        self._corridors = corridors = self["corridor"][:, 0]
        ended_s = self["buses"]["departed_s"].max(axis=1)
        corridors["now_s"] = np.where(corridors["is_deciding"], corridors["now_s"], ended_s)
        self._now_s = corridors["now_s"][:, None]
        self._waiting = np.zeros(
            (len(memory), len(template["calls"]) + len(template["pools"])), int
        )
        has_first_bus = template.scenario.patrons_start == "first_bus"
        headways_s = template.first_headways_s() if has_first_bus else np.empty(0)
        arguments = (self._memory, self._layout, template.numbers, headways_s, self._waiting)
        _settle_days.bind(*arguments)(*arguments)
        self._rows = np.full(len(template["buses"]), -1)  # by record, the bus's row in the view
        self._rows[template.slot_buses] = np.arange(len(template.slot_buses))

    def __getitem__(self, name: str) -> np.ndarray:
        return part(self._memory, self._layout, name)

    def arrays(self) -> Arrays:
        arrays = self._fixed() | self._decision() | self._buses() | self._calls() | self._lanes()
        is_queueing = arrays["bus_phase"] == Phase.QUEUEING
        arrays["stop_queue"] = np.zeros((len(self._days), self._stops), int)
        np.add.at(
            arrays["stop_queue"], (is_queueing.nonzero()[0], arrays["bus_stop"][is_queueing]), 1
        )
        return arrays | {"berth_bus": self._berth_buses()}

    def _fixed(self) -> Arrays:
        template, slots = self._template, self._template.slot_buses
        arrays = {
            "buses": len(slots),
            "lines": self._lines,
            "stops": self._stops,
            "bus_line": template.bus_lines,
            "bus_trip": template["buses"]["trip"][slots].astype(int),
            "bus_is_rush": template.is_rush,
            "bus_slot_s": template.slots_s,
            "bus_headway_s": template["buses"]["headway_s"][slots],
            "stop_berths": template["stops"]["berths"].astype(int),
            "serves": template.is_served,
            "timetable_s": template.plans["timetable_s"],
            "point_stop": template.places,
            "is_held": template.is_held_at,
        }
        return {
            name: np.array(row)[None].repeat(len(self._days), 0) for name, row in arrays.items()
        }

    def _decision(self) -> Arrays:
        corridors, is_on = self._corridors, self._corridors["is_deciding"]
        bus = np.where(is_on, self._rows[corridors["deciding_bus"]], -1)
        return {
            "time_s": corridors["now_s"].copy(),
            "bus": bus,
            "line": np.where(is_on, self._template.bus_lines[bus], -1),
            "point": np.where(is_on, corridors["deciding_point"].astype(int), -1),
        }

    def _buses(self) -> Arrays:
        records, slots = self["buses"], self._template.slot_buses
        phase, stop, due_s, is_held = (
            records[name][:, slots] for name in ("phase", "stop", "due_s", "is_held")
        )
        public = _PHASES[phase]
        serves = self._template.is_served[self._template.bus_lines, stop]
        public[(phase == state.DRIVING) & (due_s <= self._now_s) & serves] = Phase.QUEUEING
        load = records["load"][:, slots].astype(float)
        if self._template.scenario.alighting != "explicit":
            plans, lines = self._template.plans, self._template.bus_lines
            loads_per_s = (
                plans[name][lines, stop] for name in ("load_per_s", "leaving_load_per_s")
            )
            load = np.where(phase <= state.DRIVING, *loads_per_s) * records["headway_s"][:, slots]
        return {
            "bus_vehicle": records["vehicle"][:, slots].astype(int),
            "bus_phase": public,
            "bus_stop": np.where(phase <= state.AT_ENTRY, -1, stop.astype(int)),
            "bus_load": load * ((phase > state.TO_COME) & (phase < state.RETURNING)),
            "bus_entry_s": np.where(phase > state.TO_COME, records["entry_s"][:, slots], -np.inf),
            "bus_arrival_s": records["reached_s"][:, slots],
            "bus_departure_s": records["departed_s"][:, slots],
            "bus_release_s": np.where(is_held | (phase == state.RESTING), due_s, -np.inf),
        }

    def _berth_buses(self) -> np.ndarray:
        stops, berths = self._template["stops"], self["berths"]
        stop = np.repeat(stops["index"], stops["berths"])
        is_taken = self["stops"]["taken"][:, stop] & berths["bit"] > 0
        buses = np.full((len(self._days), self._stops, stops["berths"].max()), -1)
        place = np.arange(len(stop)) - stops["first_berth"][stop]
        buses[:, stop, place] = np.where(is_taken, self._rows[berths["bus"]], -1)
        return buses

    def _calls(self) -> Arrays:
        template, lines = self._template, self["lines"]
        calls = self["calls"].reshape(-1, self._lines, self._stops)
        waiting = self._waiting.reshape(len(self._days), -1, self._stops)
        pooled = waiting[:, self._lines + template.groups]
        return {
            "stop_waiting": waiting.sum(axis=1),
            "waiting": (waiting[:, : self._lines] + pooled) * template.is_served,
            "last_departure_s": calls["departed_s"].copy(),
            "delay_s": calls["delay_s"].copy(),
            "line_holding_s": lines["holding_s"].copy(),
            "line_patron_delay_s": lines["patron_delay_s"].copy(),
        }

    def _lanes(self) -> Arrays:
        lanes = self["lanes"].reshape(len(self._days), -1, self._lines)
        last_s = lanes["last_release_s"]
        second_s = last_s - lanes["last_gap_s"]
        expected_s = self["expected_s"].reshape(len(self._days), -1, ROW)
        return {
            "releases_s": np.stack([last_s, second_s, second_s - lanes["earlier_gap_s"]], axis=-1),
            "expected_s": expected_s[:, : self._lines, :_EXPECTED].copy(),
        }
