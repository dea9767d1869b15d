"""The state of a day as users see it, and how it is read from the day's memory.

The engine runs ahead in some things, and counts others only once they end. A view is therefore made
of a copy of the day, which is brought to the present moment and cannot be played on afterwards.
That copy is most of the cost, and is made only for arrays that need it.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any, get_args

import numpy as np

from busgym.engine import boarding
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.forecasts import ROW, forecast_live
from busgym.engine.state import (
    CROWD,
    NOBODY,
    SLOW_LINK,
    Day,
    Phase,
    Record,
    cell,
    open_day,
    table_in,
    widened,
)
from busgym.engine.template import Template
from busgym.errors import check_choice

Array = np.ndarray
Arrays = dict[str, np.ndarray]
_EXPECTED = 8
_EMPTY: Any = None
"""The default of a street's array. It stands for one without entries."""


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """Read-only arrays in seconds and patrons, true at the moment of a decision.

    It holds nothing of the future. A bus is one trip, and buses are ordered by line and then by
    trip. The time of something that has not happened yet is minus infinity. The view of a batch has
    one more axis in front, and if its corridors differ in size, the smaller ones are padded with
    zeros. Each field is annotated with its axes and its meaning.

    The arrays from `bus_speed` on are empty unless the scenario uses a key of the street. Orders
    are shown as they were given, whether or not the driver obeys. An incident shows only while it
    has an effect, and nothing tells when it will end.

    A view that was asked for some arrays by name has only those, and None in place of the others.
    """

    time_s: Annotated[Array, "", "Now"]
    bus: Annotated[Array, "", "The bus being decided on; −1 once the day is over"]
    line: Annotated[Array, "", "Its line, or −1"]
    point: Annotated[Array, "", "Its control point, or −1"]
    buses: Annotated[Array, "", "How many buses there are"]
    lines: Annotated[Array, "", "How many lines"]
    stops: Annotated[Array, "", "How many stops"]

    bus_line: Annotated[Array, "bus", "Its line"]
    bus_trip: Annotated[Array, "bus", "Which of the line's trips it is, from 0"]
    bus_is_rush: Annotated[Array, "bus", "Whether it counts in the measures"]
    bus_slot_s: Annotated[Array, "bus", "Its timetable time at the entry"]
    bus_headway_s: Annotated[Array, "bus", "Its own scheduled headway"]
    bus_vehicle: Annotated[Array, "bus", "Its line's vehicle, from 1; 0 until it has one"]
    bus_phase: Annotated[Array, "bus", "A `busgym.Phase`"]
    bus_stop: Annotated[
        Array, "bus", "The stop that it heads for, is at or waits after; −1 up to the entry"
    ]
    bus_load: Annotated[Array, "bus", "Riders; with folded alighting, the line's mean there"]
    bus_entry_s: Annotated[Array, "bus", "When it reached the corridor"]
    bus_arrival_s: Annotated[Array, "bus", "When it last reached a stop"]
    bus_departure_s: Annotated[Array, "bus", "When it last drove off, after any wait"]
    bus_release_s: Annotated[Array, "bus", "When the hold or rest that it is in will end"]

    stop_berths: Annotated[Array, "stop", "How many berths it has"]
    stop_queue: Annotated[Array, "stop", "Buses that queue for one"]
    stop_waiting: Annotated[Array, "stop", "Patrons who wait; folded alighters are among them"]
    berth_bus: Annotated[Array, "stop, berth", "The bus in it, front berth first, or −1"]

    line_holding_s: Annotated[Array, "line", "Time that its buses have spent held"]
    line_patron_delay_s: Annotated[Array, "line", "Its patrons' delay as charged so far, in all"]
    serves: Annotated[Array, "line, stop", "Whether the line calls"]
    timetable_s: Annotated[Array, "line, stop", "Timetable time from a slot until going on"]
    waiting: Annotated[Array, "line, stop", "Patrons who would board; pooled ones count for each"]
    last_departure_s: Annotated[Array, "line, stop", "When its last bus drove off"]
    delay_s: Annotated[Array, "line, stop", "Time that its rush buses have queued or been blocked"]

    point_stop: Annotated[Array, "point", "The stop before it; −1 for the entry"]
    is_held: Annotated[Array, "point, line", "Whether the line is held there"]
    releases_s: Annotated[Array, "point, line, 3", "Its last releases there, the latest first"]
    expected_s: Annotated[
        Array,
        "line, 8",
        "Live forecasts of a held line's next buses at `point`, from the deciding bus on; "
        "infinite where there is none",
    ]

    bus_speed: Annotated[Array, "bus", "The speed that it was last told to drive at"] = _EMPTY
    bus_drop_off: Annotated[Array, "bus", "Whether it was last told to drop off only"] = _EMPTY
    bus_priority: Annotated[Array, "bus", "Whether it was last told to ask for priority"] = _EMPTY
    bus_is_stalled: Annotated[Array, "bus", "Whether it has broken down on its link"] = _EMPTY
    stop_link_factor: Annotated[Array, "stop", "What now multiplies the link into it"] = _EMPTY
    stop_crowd_factor: Annotated[Array, "stop", "What now multiplies its patrons' rate"] = _EMPTY
    line_slowing_s: Annotated[Array, "line", "Its buses' slowing as charged so far"] = _EMPTY
    cross_delay_s: Annotated[Array, "1", "Cross streets' delay as charged so far, in all"] = _EMPTY
    signal_stop: Annotated[Array, "signal", "The stop that its link leads to"] = _EMPTY
    signal_at: Annotated[Array, "signal", "The share of that link that lies before it"] = _EMPTY
    signal_cycle_s: Annotated[Array, "signal", "Its cycle"] = _EMPTY
    signal_green_s: Annotated[Array, "signal", "The green with which each cycle starts"] = _EMPTY
    signal_phase_s: Annotated[Array, "signal", "How far it is into its planned cycle"] = _EMPTY

    def __post_init__(self) -> None:
        arrays, empty = vars(self), np.empty((*self.time_s.shape, 0))
        empty.setflags(write=False)
        for name, values in arrays.items():
            if values is _EMPTY:
                arrays[name] = empty
            elif isinstance(values, np.ndarray):  # a number is read-only as it is
                values.setflags(write=False)

    def __getitem__(self, day: int) -> "View":
        """One day of a batch's view."""
        return view_of({name: values[day] for name, values in self._arrays().items()})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, View) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in FIELDS
        )

    __hash__ = None  # type: ignore[assignment]

    def _arrays(self) -> Arrays:
        return {name: values for name, values in vars(self).items() if values is not None}

    def flatten(self) -> np.ndarray:
        """All arrays as one vector, in the order of the fields, with −1 for any infinity."""
        arrays = self._arrays()
        name, first = next(iter(arrays.items()))
        days = first.shape[: first.ndim - _AXES[name]]
        row = np.concatenate(
            [x.reshape(*days, x.size // math.prod(days)) for x in arrays.values()], -1
        )
        return np.where(np.isinf(row), -1, row).astype(np.float32)


FIELDS = {field.name: None for field in dataclasses.fields(View)}
"""The arrays' names, in order."""
_AXES = {
    field.name: len(re.findall(r"\w+", get_args(field.type)[1]))
    for field in dataclasses.fields(View)
}


def view_of(arrays: Arrays) -> View:
    """A view with these arrays, and None for any others."""
    for values in arrays.values():
        if isinstance(values, np.ndarray):  # a number is read-only as it is
            values.setflags(write=False)
    view = object.__new__(View)
    vars(view).update(FIELDS | arrays)
    return view


def check_names(names: Collection[str]) -> None:
    for name in names:
        check_choice("array of the view", name, FIELDS)


def read_arrays(templates: Sequence[Template], memory: np.ndarray, names: Sequence[str]) -> Arrays:
    """Any arrays but those of `positions.py`, with a row for each day."""
    if all(template is templates[0] for template in templates):
        return _Present(templates[0], memory).arrays(names)
    pairs = zip(templates, memory, strict=True)
    days = [_Present(own, row[None]).arrays(names) for own, row in pairs]
    return {name: _stacked([day[name][0] for day in days]) for name in names}


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    stack = np.zeros((len(arrays), *shape), max(arrays, key=np.size).dtype)
    for day, array in enumerate(arrays):
        corner: tuple[slice, ...] = (slice(day, day + 1), *map(slice, array.shape))
        stack[corner] = array
    return stack


_Part = Callable[["_Present"], Arrays]
_PARTS: dict[str, _Part] = {}
_OF_STREETS = [field.name for field in dataclasses.fields(View) if field.default is _EMPTY]


def _gives(*names: str) -> Callable[[_Part], _Part]:
    """Declare the arrays that a method reads, so that it is called only if one is wanted."""

    def declare(part: _Part) -> _Part:
        _PARTS.update(dict.fromkeys(names, part))
        return part

    return declare


class _Present:
    """Days on one corridor. Indexing gives a table of their copies, brought to the present."""

    def __init__(self, template: Template, memory: np.ndarray) -> None:
        self._template, self._memory = template, memory
        self._days = np.arange(len(memory))
        self._lines, self._stops = template.is_served.shape
        self._corridors = table_in(memory, template.layout, "corridor")[:, 0]
        self._rows = np.full(len(template["buses"]), -1)  # by record, the bus's row in the view
        self._rows[template.slot_buses] = np.arange(len(template.slot_buses))

    def arrays(self, names: Sequence[str]) -> Arrays:
        found: Arrays = {}
        for name in names:
            if name in _OF_STREETS and not self._template.is_street:
                found[name] = np.empty((len(self._days), 0))
            elif name not in found:
                found |= _PARTS[name](self)
        return {name: found[name] for name in names}

    @functools.cached_property
    def _now_s(self) -> np.ndarray:
        """A column. A day that is over stands at its last departure."""
        now_s, is_over = self._corridors["now_s"].copy(), ~self._corridors["is_deciding"]
        buses = table_in(self._memory, self._template.layout, "buses")
        now_s[is_over] = buses["departed_s"][is_over].max(axis=1)
        return now_s[:, None]

    @functools.cached_property
    def _settled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The copies, their layout, and the patrons who wait in each queue."""
        template, layout = self._template, self._template.layout.copy()
        forecasts, start = (self._lines + 1) * ROW, self._memory.shape[1]
        layout["expected_s"] = start, start + 8 * forecasts, forecasts
        memory = widened(self._memory, start + 8 * forecasts)
        table_in(memory, layout, "expected_s")[:] = np.inf
        table_in(memory, layout, "corridor")["now_s"] = self._now_s
        waiting = np.zeros((len(memory), len(template["calls"]) + len(template["pools"])), int)
        has_first_bus = template.scenario.patrons_start == "first_bus"
        headways_s = template.first_headways_s() if has_first_bus else np.empty(0)
        _settle_days(memory, layout, template.shared, headways_s, waiting)
        return memory, layout, waiting

    def __getitem__(self, name: str) -> np.ndarray:
        return table_in(*self._settled[:2], name)

    def _by_slot(self, name: str, table: str = "buses") -> np.ndarray:
        return self[table][name][:, self._template.slot_buses]  # NumPy is slow to gather records

    @_gives(
        *("buses", "lines", "stops", "bus_line", "bus_trip", "bus_is_rush", "bus_slot_s"),
        *("bus_headway_s", "stop_berths", "serves", "timetable_s", "point_stop", "is_held"),
    )
    def _fixed(self) -> Arrays:
        template, slots, buses = self._template, self._template.slot_buses, self._template["buses"]
        arrays = {
            "buses": len(slots),
            "lines": self._lines,
            "stops": self._stops,
            "bus_line": template.bus_lines,
            "bus_trip": buses["trip"][slots].astype(int),
            "bus_is_rush": template.is_rush,
            "bus_slot_s": template.slots_s,
            "bus_headway_s": buses["headway_s"][slots],
            "stop_berths": template["stops"]["berths"].astype(int),
            "serves": template.is_served,
            "timetable_s": template.plans["timetable_s"],
            "point_stop": template.places,
            "is_held": template.is_held_at,
        }
        days = len(self._days)
        return {name: np.asarray(row)[None].repeat(days, 0) for name, row in arrays.items()}

    @_gives("time_s", "bus", "line", "point")
    def _decision(self) -> Arrays:
        corridors, is_on = self._corridors, self._corridors["is_deciding"]
        bus = np.where(is_on, self._rows[corridors["deciding_bus"]], -1)
        return {
            "time_s": self._now_s[:, 0],
            "bus": bus,
            "line": np.where(is_on, self._template.bus_lines[bus], -1),
            "point": np.where(is_on, corridors["deciding_point"].astype(int), -1),
        }

    @_gives(
        *("bus_vehicle", "bus_phase", "bus_entry_s", "bus_arrival_s", "bus_departure_s"),
        *("bus_release_s", "stop_queue"),
    )
    def _buses(self) -> Arrays:
        by_slot, phase = self._by_slot, self._by_slot("phase")
        has_come = phase > Phase.TO_COME.value  # NumPy is slow to compare with the member itself
        is_waiting = by_slot("is_held") | (phase == Phase.RESTING.value)
        days, buses = np.nonzero(phase == Phase.QUEUEING.value)
        queues = np.zeros((len(self._days), self._stops), int)
        np.add.at(queues, (days, self["buses"]["stop"][days, self._template.slot_buses[buses]]), 1)
        return {
            "bus_vehicle": by_slot("vehicle").astype(int),
            "bus_phase": phase.astype(int),
            "bus_entry_s": np.where(has_come, by_slot("entry_s"), -np.inf),
            "bus_arrival_s": by_slot("reached_s"),
            "bus_departure_s": by_slot("departed_s"),
            "bus_release_s": np.where(is_waiting, by_slot("due_s"), -np.inf),
            "stop_queue": queues,
        }

    @_gives("berth_bus")
    def _berths(self) -> Arrays:
        stops, berths = self["stops"][0], self["berths"]
        stop = np.repeat(stops["index"], stops["berths"])
        is_taken = self["stops"]["taken"][:, stop] & berths["bit"] > 0
        buses = np.full((len(self._days), self._stops, stops["berths"].max()), -1)
        place = np.arange(len(stop)) - stops["first_berth"][stop]
        buses[:, stop, place] = np.where(is_taken, self._rows[berths["bus"]], -1)
        return {"berth_bus": buses}

    @_gives(
        *("stop_waiting", "waiting", "last_departure_s", "delay_s", "line_holding_s"),
        "line_patron_delay_s",
    )
    def _calls(self) -> Arrays:
        template, lines = self._template, self["lines"]
        calls = self["calls"].reshape(-1, self._lines, self._stops)
        waiting = self._settled[2].reshape(len(self._days), -1, self._stops)
        pooled = waiting[:, self._lines + template.groups]
        return {
            "stop_waiting": waiting.sum(axis=1),
            "waiting": (waiting[:, : self._lines] + pooled) * template.is_served,
            "last_departure_s": calls["departed_s"].copy(),
            "delay_s": calls["delay_s"].copy(),
            "line_holding_s": lines["holding_s"].copy(),
            "line_patron_delay_s": lines["patron_delay_s"].copy(),
        }

    @_gives("releases_s", "expected_s")
    def _lanes(self) -> Arrays:
        lanes = self["lanes"].reshape(len(self._days), -1, self._lines)
        last_s = lanes["last_release_s"]
        second_s = last_s - lanes["last_gap_s"]
        expected_s = self["expected_s"].reshape(len(self._days), -1, ROW)
        return {
            "releases_s": np.stack([last_s, second_s, second_s - lanes["earlier_gap_s"]], axis=-1),
            "expected_s": expected_s[:, : self._lines, :_EXPECTED].copy(),
        }

    @_gives("bus_speed", "bus_drop_off", "bus_priority", "line_slowing_s", "cross_delay_s")
    def _orders(self) -> Arrays:
        is_on_trip = self._by_slot("phase") < Phase.RETURNING.value
        return {
            "bus_speed": np.where(is_on_trip, self._by_slot("told_speed", "drives"), 1.0),
            "bus_drop_off": is_on_trip & self._by_slot("told_drop_off", "drives"),
            "bus_priority": is_on_trip & self._by_slot("told_priority", "drives"),
            "line_slowing_s": self["lines"]["slowing_s"].copy(),
            "cross_delay_s": self["corridor"]["cross_delay_s"].copy(),
        }

    @_gives("bus_is_stalled", "stop_link_factor", "stop_crowd_factor")
    def _incidents(self) -> Arrays:
        incidents, now_s = self["incidents"], self._now_s
        starts_s = incidents["start_s"]
        lasts = (starts_s <= now_s) & (now_s < starts_s + incidents["duration_s"])
        moves_s = self._by_slot("departed_s") + self._by_slot("stall_s", "drives")
        is_driving = self._by_slot("phase") == Phase.DRIVING.value
        found = {"bus_is_stalled": is_driving & (now_s < moves_s)}
        for name, kind in (("stop_link_factor", SLOW_LINK), ("stop_crowd_factor", CROWD)):
            is_on = lasts & (incidents["kind"] == kind)
            found[name] = np.ones((len(self._days), self._stops))
            places = is_on.nonzero()[0], incidents["stop"][is_on]
            np.multiply.at(found[name], places, incidents["factor"][is_on])
        return found

    @_gives("signal_stop", "signal_at", "signal_cycle_s", "signal_green_s", "signal_phase_s")
    def _signals(self) -> Arrays:
        signals = self["signals"]
        return {
            "signal_stop": np.tile(self._template.signal_stops, (len(self._days), 1)),
            **{f"signal_{name}": signals[name].copy() for name in ("at", "cycle_s", "green_s")},
            "signal_phase_s": (self._now_s - signals["offset_s"]) % signals["cycle_s"],
        }


@Kernel
def _settle_days(
    memory: Array, layout: Array, shared: Array, first_headways_s: Array, waiting: Array
) -> None:
    for index in range(len(memory)):
        day = open_day(memory[index], layout[0], shared)
        if day.corridor.is_deciding:
            forecast_live(day, _EXPECTED)
        _settle(day)
        _count_waiting(day, first_headways_s, waiting[index])


@compiled
def _settle(day: Day) -> None:
    """Count the delays and holds going on, and board nobody whose turn is still to come."""
    for index in range(len(day.pools)):
        if day.pools[index].open_berth != NOBODY:
            stop = day.stops[index % len(day.stops)]
            boarding.board_until_now(day, stop, day.pools[index].open_berth)
    for index in range(len(day.stops)):
        _settle_queue(day, day.stops[index])
        _settle_berths(day, day.stops[index])
    for index in range(len(day.points)):
        held = day.buses[day.points[index].held].behind
        while held != day.points[index].held:
            bus = day.buses[held]
            day.lines[bus.line].holding_s -= bus.due_s - day.corridor.now_s
            held = bus.behind


@compiled
def _settle_queue(day: Day, stop: Record) -> None:
    bus = day.buses[day.buses[stop.inbound].behind]
    while bus.due_s <= day.corridor.now_s:
        call = day.calls[cell(bus.line, len(day.stops), stop.index)]
        call.delay_s += bus.is_rush * (day.corridor.now_s - bus.due_s)
        bus.phase, bus.reached_s = Phase.QUEUEING, bus.due_s
        if call.is_unvisited:
            boarding.meet_first_bus(day, bus)
        bus = day.buses[bus.behind]


@compiled
def _settle_berths(day: Day, stop: Record) -> None:
    for index in range(stop.berths):
        berth = day.berths[stop.first_berth + index]
        if stop.blocked & berth.bit:
            day.calls[berth.call].delay_s += berth.is_rush * (day.corridor.now_s - berth.close_s)
        elif stop.taken & berth.bit and not berth.is_pulling_out:
            bus = day.buses[berth.bus]
            if bus.phase == Phase.RESTING and bus.due_s <= day.corridor.now_s:
                bus.phase = Phase.IN_BERTH


@compiled
def _count_waiting(day: Day, first_headways_s: np.ndarray, waiting: np.ndarray) -> None:
    """By queue. Before its first bus, one may keep only those of its last headway."""
    now_s = day.corridor.now_s
    for index in range(len(day.calls) + len(day.pools)):
        queue, since_s = boarding.queue_at(day, index), -np.inf
        if len(first_headways_s) and day.pasts[index].gone_until_s == np.inf:
            since_s = now_s - first_headways_s[index]
        while queue.head.arrival_s <= now_s:
            waiting[index] += boarding.take_patron(day, queue) > since_s
