"""A day's record as spans of time, in each of which one bus does one thing at one place.

Frames, text, the time-space diagram and the report's replay are all drawn from these.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from busgym.scenario import Scenario, service

if TYPE_CHECKING:
    from busgym.control.day_record import DayRecord


class Phase(enum.IntEnum):
    HELD = 0  # at the control point after `stop`, which is `service.ENTRY` for the entry
    DRIVING = 1  # on the link into `stop`
    SKIPPING = 2  # the same, if it will not call there
    QUEUED = 3
    DWELLING = 4  # pulling in and out too
    BLOCKED = 5
    RESTING = 6  # for a layover or the timetable, after `stop`
    RETURNING = 7  # empty, from `stop` to its line's first
    STANDING_BY = 8  # between two trips, before `stop`


DELAYS = (Phase.HELD, Phase.QUEUED, Phase.BLOCKED)
RESTS = (Phase.RESTING, Phase.STANDING_BY)
RESTING = "layover or timepoint"
BESIDE_THE_ROAD = (Phase.HELD, *RESTS)
Bay = tuple[Phase, int]
"""Where buses wait beside the road: the phase and the stop of their spans."""

SPAN = np.dtype(
    [("start_s", float), ("end_s", float)]
    + [(name, np.int16) for name in ("phase", "line", "stop", "berth")]
    + [("vehicle", np.int32)]
)
_Table = Mapping[str, np.ndarray]
# A phase; and by row of the table whether it applies, its stop, its start and its end.
_Kind = tuple[Phase, np.ndarray | bool, np.ndarray, np.ndarray, np.ndarray]


def has_fleet(scenario: Scenario) -> bool:
    return any(line.fleet for line in scenario.lines)


def is_whole_route(scenario: Scenario) -> bool:
    """Whether its pictures are about the gaps between buses, more than about queues."""
    return len(scenario.lines) == 1 or has_fleet(scenario)


def rest_bays(scenario: Scenario) -> set[Bay]:
    """Where buses wait under every policy."""
    stops = [at for at, stop in enumerate(scenario.stops) if stop.layover_s or stop.timepoint]
    firsts = [service.route(scenario, line)[0] for line in scenario.lines if line.fleet]
    return {(Phase.RESTING, at) for at in stops} | {(Phase.STANDING_BY, at) for at in firsts}


def bays_of(record: DayRecord) -> set[Bay]:
    return {(Phase.HELD, place) for place in record.control_places} | rest_bays(record.scenario)


def bays_around(stop: int, bays: Collection[Bay]) -> tuple[list[Bay], list[Bay]]:
    """Those before the stop and those after it, in the order in which a bus meets them."""
    before = [(Phase.STANDING_BY, stop), *[(Phase.HELD, service.ENTRY)] * (stop == 0)]
    after = [(Phase.RESTING, stop), (Phase.HELD, stop)]
    return [bay for bay in before if bay in bays], [bay for bay in after if bay in bays]


def day_spans(record: DayRecord) -> np.ndarray:
    """The spans in order of their start. What is under way in a live record never ends."""
    table, parts = record.table, []
    vehicles = table.get("vehicle", table["bus"])
    for phase, applies, place, start_s, known_end_s in _kinds_of_span(record.scenario, table):
        end_s = np.where(np.isnan(known_end_s), math.inf, known_end_s)
        rows = np.flatnonzero(applies & (vehicles > 0) & (start_s < end_s))
        part = np.empty(len(rows), SPAN)
        part["phase"], part["start_s"], part["end_s"] = phase, start_s[rows], end_s[rows]
        part["line"], part["stop"] = table["line_index"][rows], place[rows]
        part["berth"], part["vehicle"] = table["berth"][rows], vehicles[rows]
        parts.append(part)
    spans = np.concatenate(parts)
    return spans.take(np.argsort(spans["start_s"], kind="stable"))


def _kinds_of_span(scenario: Scenario, table: _Table) -> Iterator[_Kind]:
    line, stop, arrival_s = table["line_index"], table["stop_index"], table["arrival_s"]
    is_first = np.ones(len(line), bool)
    is_first[1:] = (line[1:] != line[:-1]) | (table["bus"][1:] != table["bus"][:-1])
    is_last, calls = np.roll(is_first, -1), ~table["is_skipped"]
    entered_s, closed_s, left_s = (
        table[name] for name in ("berth_entry_s", "door_close_s", "departure_s")
    )
    may_wait = table["is_rush"] & np.array([item.held for item in scenario.lines])[line]
    # A bus that awaits its decision has no arrival at the next stop yet, so this is NaN for it.
    next_arrival_s = np.where(may_wait & ~is_last, np.roll(arrival_s, -1), math.inf)
    rested_s = left_s + table.get("rest_after_s", 0)
    released_s = np.minimum(rested_s + table["hold_after_s"], next_arrival_s)
    pulls_out_s = np.maximum(left_s - scenario.pull_out_s, closed_s)
    at_entry = np.full(len(line), service.ENTRY)
    yield Phase.HELD, is_first & (stop == 0), at_entry, table["corridor_arrival_s"], arrival_s
    yield Phase.DRIVING, ~is_first & calls, stop, np.roll(released_s, 1), arrival_s
    yield Phase.SKIPPING, ~is_first & ~calls, stop, np.roll(released_s, 1), arrival_s
    yield Phase.QUEUED, calls, stop, arrival_s, entered_s
    yield Phase.DWELLING, calls, stop, entered_s, closed_s
    yield Phase.BLOCKED, calls, stop, closed_s, pulls_out_s
    yield Phase.DWELLING, calls, stop, pulls_out_s, left_s
    yield Phase.RESTING, True, stop, left_s, rested_s
    yield Phase.HELD, True, stop, rested_s, released_s
    if has_fleet(scenario):
        ready_s = table["ready_again_s"]
        back_s = ready_s - np.array([item.layover_s for item in scenario.lines])[line]
        yield Phase.RETURNING, is_last & (back_s >= 0), stop, released_s, back_s
        yield Phase.STANDING_BY, is_first, stop, back_s, _next_trips_s(table, is_first)


def _next_trips_s(table: _Table, is_first: np.ndarray) -> np.ndarray:
    """On each trip's first row, when its vehicle begins the next; or else when it is ready to."""
    rows, line, vehicle = np.flatnonzero(is_first), table["line_index"], table["vehicle"]
    rows = rows[np.lexsort((vehicle[rows], line[rows]))]
    trips, heirs = rows[:-1], rows[1:]
    goes_on = (line[trips] == line[heirs]) & (vehicle[trips] == vehicle[heirs])
    starts_s = table["ready_again_s"].copy()
    starts_s[trips[goes_on]] = table["corridor_arrival_s"][heirs[goes_on]]
    return starts_s


def during(spans: np.ndarray, start_s: float, end_s: float) -> np.ndarray:
    """The spans under way at some time from `start_s` to `end_s`, which may be one moment."""
    return spans[(spans["start_s"] <= end_s) & (start_s < spans["end_s"])]


def buses_in(spans: np.ndarray, phase: Phase, times_s: np.ndarray) -> np.ndarray:
    """How many buses are in this phase at each time."""
    own = spans[spans["phase"] == phase]
    started = np.searchsorted(own["start_s"], times_s, side="right")
    return started - np.searchsorted(np.sort(own["end_s"]), times_s, side="right")


def lost_s(spans: np.ndarray, time_s: float) -> float:
    """The time that all buses together have spent held, queued or blocked until `time_s`."""
    spent_s = np.minimum(spans["end_s"], time_s) - spans["start_s"]
    return float(spent_s[(spent_s > 0) & np.isin(spans["phase"], DELAYS)].sum())


def status(spans: np.ndarray, time_s: float, waiting: Sequence[int] | np.ndarray) -> list[str]:
    """The corridor at one moment, in five short phrases."""
    counts = np.bincount(during(spans, time_s, time_s)["phase"], minlength=len(Phase))
    buses = [f"{counts[phase]} {phase.name.lower()}" for phase in DELAYS]
    lost_h = lost_s(spans, time_s) / 3600
    return [*buses, f"{sum(waiting):,} patrons waiting", f"{lost_h:.1f} bus-hours lost"]


def clock(scenario: Scenario, time_s: float) -> str:
    """The time since the start of the day, and the part of the day that it lies in."""
    period = "rush" if time_s <= scenario.warmup_s + scenario.rush_s else "clearing"
    minutes, seconds = divmod(int(time_s), 60)
    period = "warm-up" if time_s < scenario.warmup_s else period
    return f"{period} {minutes // 60}:{minutes % 60:02}:{seconds:02}"
