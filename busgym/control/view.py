"""The state of a day as users see it."""

import dataclasses
import enum
from typing import Annotated

import numpy as np

Array = np.ndarray


class Phase(enum.IntEnum):
    """What a bus is doing."""

    TO_COME = 0
    DRIVING = 1
    QUEUEING = 2
    """For a berth."""
    IN_BERTH = 3
    RESTING = 4
    """For a layover or a timepoint."""
    AT_CONTROL_POINT = 5
    RETURNING = 6
    """Its trip is over, and its vehicle is not yet ready for another."""
    DONE = 7


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """Read-only arrays in seconds and patrons, true at the moment of a decision.

    It holds nothing of the future. A bus is one trip, and buses go by line and then by trip.
    What has not happened is at minus infinity. The view of a batch has one more axis in front,
    and where its corridors differ, zeros fill up the smaller ones. Each field is annotated with
    its axes and its meaning.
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

    def __post_init__(self) -> None:
        for values in vars(self).values():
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
        """All arrays in a row, in the order above, with −1 in place of an infinity."""
        shape = (*self.time_s.shape, -1)
        row = np.concatenate([values.reshape(shape) for values in vars(self).values()], axis=-1)
        return np.where(np.isinf(row), -1, row).astype(np.float32)
