"""The state of a day as users see it, and how it is read from the day's memory.

The engine runs ahead in some things, and counts others only once they end. A view is therefore made
of a copy of the day, which is brought to the present moment and cannot be played on afterwards.
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any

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
        return View(**{name: values[day] for name, values in vars(self).items()})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, View) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    __hash__ = None  # type: ignore[assignment]

    def flatten(self) -> np.ndarray:
        """All arrays as one vector, in the order of the fields, with −1 for any infinity."""
        shape, arrays = (*self.time_s.shape, -1), vars(self).values()
        row = np.concatenate([values.reshape(shape) for values in arrays if values.size], axis=-1)
        return np.where(np.isinf(row), -1, row).astype(np.float32)


def view_days(templates: Sequence[Template], memory: np.ndarray) -> View:
    if all(template is templates[0] for template in templates):
        return View(**_Present(templates[0], memory).arrays())
    days = [_Present(own, row[None]).arrays() for own, row in zip(templates, memory, strict=True)]
    fullest = max(days, key=len)  # only streets have every array
    return View(
        **{
            name: _stacked([day[name][0] if name in day else values[0, :0] for day in days])
            for name, values in fullest.items()
        }
    )


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    stack = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for day, array in enumerate(arrays):
        corner: tuple[slice, ...] = (slice(day, day + 1), *map(slice, array.shape))
        stack[corner] = array
    return stack


class _Present:
    """Copies of days on one corridor, brought to their present moments."""

    def __init__(self, template: Template, memory: np.ndarray) -> None:
        self._template, self._layout = template, template.layout.copy()
        self._days = np.arange(len(memory))
        self._lines, self._stops = template.is_served.shape
        forecasts, start = (self._lines + 1) * ROW, memory.shape[1]
        self._layout["expected_s"] = start, start + 8 * forecasts, forecasts
        self._memory = widened(memory, start + 8 * forecasts)
        self._tables: Arrays = {}
        self["expected_s"][:] = np.inf
        self._corridors = corridors = self["corridor"][:, 0]
        ended_s = self["buses"]["departed_s"].max(axis=1)
        corridors["now_s"] = np.where(corridors["is_deciding"], corridors["now_s"], ended_s)
        self._now_s = corridors["now_s"][:, None]
        queues = self["calls"].shape[1] + len(template["pools"])
        self._waiting = np.zeros((len(memory), queues), int)
        has_first_bus = template.scenario.patrons_start == "first_bus"
        headways_s = template.first_headways_s() if has_first_bus else np.empty(0)
        _settle_days(self._memory, self._layout, template.shared, headways_s, self._waiting)
        self._rows = np.full(self["buses"].shape[1], -1)  # by record, the bus's row in the view
        self._rows[template.slot_buses] = np.arange(len(template.slot_buses))

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._tables:
            self._tables[name] = table_in(self._memory, self._layout, name)
        return self._tables[name]

    def arrays(self) -> Arrays:
        arrays = self._fixed() | self._decision() | self._buses() | self._calls() | self._lanes()
        days, buses = np.nonzero(arrays["bus_phase"] == Phase.QUEUEING.value)
        arrays["stop_queue"] = np.zeros((len(self._days), self._stops), int)
        np.add.at(arrays["stop_queue"], (days, arrays["bus_stop"][days, buses]), 1)
        if self._template.is_street:
            arrays |= self._orders(arrays) | self._incidents(arrays) | self._signals()
        return arrays | {"berth_bus": self._berth_buses()}

    def _fixed(self) -> Arrays:
        template, slots, buses = self._template, self._template.slot_buses, self["buses"][0]
        arrays = {
            "buses": len(slots),
            "lines": self._lines,
            "stops": self._stops,
            "bus_line": template.bus_lines,
            "bus_trip": buses["trip"][slots].astype(int),
            "bus_is_rush": template.is_rush,
            "bus_slot_s": template.slots_s,
            "bus_headway_s": buses["headway_s"][slots],
            "stop_berths": self["stops"]["berths"][0].astype(int),
            "serves": template.is_served,
            "timetable_s": template.plans["timetable_s"],
            "point_stop": template.places,
            "is_held": template.is_held_at,
        }
        days = len(self._days)
        return {name: np.asarray(row)[None].repeat(days, 0) for name, row in arrays.items()}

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
        template, records = self._template, self["buses"]

        def by_slot(name: str) -> np.ndarray:  # NumPy is slow to gather whole records
            return records[name][:, template.slot_buses]

        phase, stop, departed_s = map(by_slot, ("phase", "stop", "departed_s"))
        has_come = phase > Phase.TO_COME.value  # NumPy is slow to compare with the member itself
        has_driven, load = departed_s > -np.inf, by_slot("load").astype(float)
        if template.scenario.alighting != "explicit":
            is_before_stop = ~has_driven | (phase <= Phase.QUEUEING.value)
            reaching, leaving = (
                template.plans[name][template.bus_lines, stop]
                for name in ("load_per_s", "leaving_load_per_s")
            )
            load = np.where(is_before_stop, reaching, leaving) * by_slot("headway_s")
        is_waiting = by_slot("is_held") | (phase == Phase.RESTING.value)
        return {
            "bus_vehicle": by_slot("vehicle").astype(int),
            "bus_phase": phase.astype(int),
            "bus_stop": np.where(has_driven, stop.astype(int), -1),
            "bus_load": load * (has_come & (phase < Phase.RETURNING.value)),
            "bus_entry_s": np.where(has_come, by_slot("entry_s"), -np.inf),
            "bus_arrival_s": by_slot("reached_s"),
            "bus_departure_s": departed_s,
            "bus_release_s": np.where(is_waiting, by_slot("due_s"), -np.inf),
        }

    def _berth_buses(self) -> np.ndarray:
        stops, berths = self["stops"][0], self["berths"]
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

    def _drives(self, name: str) -> np.ndarray:
        return self["drives"][name][:, self._template.slot_buses]

    def _orders(self, arrays: Arrays) -> Arrays:
        is_on_trip = arrays["bus_phase"] < Phase.RETURNING
        return {
            "bus_speed": np.where(is_on_trip, self._drives("told_speed"), 1.0),
            "bus_drop_off": is_on_trip & self._drives("told_drop_off"),
            "bus_priority": is_on_trip & self._drives("told_priority"),
            "line_slowing_s": self["lines"]["slowing_s"].copy(),
            "cross_delay_s": self["corridor"]["cross_delay_s"].copy(),
        }

    def _incidents(self, arrays: Arrays) -> Arrays:
        incidents, now_s = self["incidents"], self._now_s
        starts_s = incidents["start_s"]
        lasts = (starts_s <= now_s) & (now_s < starts_s + incidents["duration_s"])
        moves_s = arrays["bus_departure_s"] + self._drives("stall_s")
        found = {"bus_is_stalled": (arrays["bus_phase"] == Phase.DRIVING) & (now_s < moves_s)}
        for name, kind in (("stop_link_factor", SLOW_LINK), ("stop_crowd_factor", CROWD)):
            is_on = lasts & (incidents["kind"] == kind)
            found[name] = np.ones((len(self._days), self._stops))
            places = is_on.nonzero()[0], incidents["stop"][is_on]
            np.multiply.at(found[name], places, incidents["factor"][is_on])
        return found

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
            _board_until_now(day, day.stops[index % len(day.stops)], day.pools[index].open_berth)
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
def _board_until_now(day: Day, stop: Record, index: int) -> None:
    boarding.undo_run(day, index)
    while not boarding.has_turn(day, index) or (
        day.berths[index].door.ready_s <= day.corridor.now_s
        and boarding.serve_one(day, stop, day.berths[index])
    ):
        index = day.berths[index].partner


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
            bus.load += berth.door.boardings + _still_to_alight(day, stop, berth)
            if bus.phase == Phase.RESTING and bus.due_s <= day.corridor.now_s:
                bus.phase = Phase.IN_BERTH


@compiled
def _still_to_alight(day: Day, stop: Record, berth: Record) -> int:
    left_s = berth.alighted_s - day.corridor.now_s
    if stop.alighting_s == 0:
        return berth.alightings * (left_s > 0)
    return min(max(int(left_s / stop.alighting_s), 0), berth.alightings)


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
