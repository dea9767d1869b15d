"""A day's record as spans of time, in each of which one bus does one thing at one place.

Frames, text, the time-space diagram and the report's replay are all drawn from these. An
`Excerpt` is the part of a day that one picture shows, under each of several policies.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from busgym.errors import InputError
from busgym.scenario import Scenario, service
from busgym.scenario.keys import DAY_S

if TYPE_CHECKING:  # importing it would load the simulator
    from busgym.control.record import DayRecord


class Activity(enum.IntEnum):
    """What a bus does during a span."""

    HELD = 0  # at the control point after `stop`, which is `service.ENTRY` for the entry
    DRIVING = 1  # on the link into `stop`
    SKIPPING = 2  # the same, if it will not call there
    QUEUED = 3
    DWELLING = 4  # pulling in and out too
    BLOCKED = 5
    RESTING = 6  # for a layover or the timetable, after `stop`
    RETURNING = 7  # empty, from `stop` to its line's first
    STANDING_BY = 8  # between two trips, before `stop`
    AT_RED = 9  # at the signal that ends this `leg` of the link into `stop`
    STALLED = 10  # at the start of that link


class Order(enum.IntFlag):
    """The orders that a bus follows during a span."""

    SLOWED = 1
    SPED_UP = 2
    DROP_OFF = 4
    PRIORITY = 8


ORDER_WORDS = {
    Order.SLOWED: "slowed",
    Order.SPED_UP: "sped up",
    Order.DROP_OFF: "drops off only",
    Order.PRIORITY: "has priority",
}
MOVES = (Activity.DRIVING, Activity.SKIPPING)
ON_LINK = (*MOVES, Activity.AT_RED, Activity.STALLED)

DELAYS = (Activity.HELD, Activity.QUEUED, Activity.BLOCKED)
RESTS = (Activity.RESTING, Activity.STANDING_BY)
RESTING = "layover or timepoint"
Bay = tuple[Activity, int]
"""Where buses wait beside the road: the activity and the stop of their spans."""

SPAN = np.dtype(
    [("start_s", float), ("end_s", float)]
    + [(name, np.int16) for name in ("activity", "line", "stop", "berth")]
    + [("vehicle", np.int32), ("leg", np.int16), ("orders", np.int8)]
)
"""`berth` is 0 outside a berth. `leg` counts the signals that the bus has passed on its link."""
_Table = Mapping[str, np.ndarray]
# An activity; and by row of the table whether it applies, its stop, its start and its end.
_Kind = tuple[Activity, np.ndarray | bool, np.ndarray, np.ndarray, np.ndarray]
_VISIT = ("line_index", "bus", "stop_index")
_USUAL_LENGTH_S = 3600.0
_LEAST_SPEED_CHANGE = 0.01  # that a picture shows


def has_fleet(scenario: Scenario) -> bool:
    return any(line.fleet for line in scenario.lines)


def is_whole_route(scenario: Scenario) -> bool:
    """Whether its pictures are about the gaps between buses, more than about queues."""
    return len(scenario.lines) == 1 or has_fleet(scenario)


def rest_bays(scenario: Scenario) -> set[Bay]:
    """Where buses wait under every policy, beside the road or in their berths."""
    stops = [at for at, stop in enumerate(scenario.stops) if stop.layover_s or stop.timepoint]
    firsts = [service.route(scenario, line)[0] for line in scenario.lines if line.fleet]
    return {(Activity.RESTING, at) for at in stops} | {(Activity.STANDING_BY, at) for at in firsts}


def _waiting_places(record: DayRecord) -> set[Bay]:
    return {(Activity.HELD, place) for place in record.control_places} | rest_bays(record.scenario)


def berth_waits_of(record: DayRecord) -> set[Bay]:
    """The waits that buses spend in their berths."""
    scenario = record.scenario
    return {
        (activity, at)
        for activity, at in _waiting_places(record)
        if activity != Activity.STANDING_BY
        and at != service.ENTRY
        and service.waits_in_berth(scenario, scenario.stops[at])
    }


def bays_of(record: DayRecord) -> set[Bay]:
    """A bus that skips a stop has no berth there, so it needs a bay even if the others do not."""
    names = service.stop_names(record.scenario)
    skipped = {name for line in record.scenario.lines for name in line.skips}
    unneeded = {bay for bay in berth_waits_of(record) if names[bay[1]] not in skipped}
    return _waiting_places(record) - unneeded


def bays_around(stop: int, bays: Collection[Bay]) -> tuple[list[Bay], list[Bay]]:
    """Those before the stop and those after it, in the order in which a bus meets them."""
    before = [(Activity.STANDING_BY, stop)]
    if stop == 0:
        before.append((Activity.HELD, service.ENTRY))
    after = [(Activity.RESTING, stop), (Activity.HELD, stop)]
    return [bay for bay in before if bay in bays], [bay for bay in after if bay in bays]


def day_spans(record: DayRecord) -> np.ndarray:
    """The spans in order of their start. What is under way in a live record never ends."""
    table, parts = record.table, list[np.ndarray]()
    vehicles, orders = table.get("vehicle", table["bus"]), _orders(table)
    for activity, applies, place, start_s, known_end_s in _kinds_of_span(record.scenario, table):
        end_s = np.where(np.isnan(known_end_s), math.inf, known_end_s)
        rows = np.flatnonzero(applies & (vehicles > 0) & (start_s < end_s))
        part = np.zeros(len(rows), SPAN)
        part["activity"], part["start_s"], part["end_s"] = activity, start_s[rows], end_s[rows]
        part["line"], part["stop"] = table["line_index"][rows], place[rows]
        part["vehicle"] = vehicles[rows]
        is_gone = part["start_s"] >= table["departure_s"][rows]
        is_in_berth = (part["start_s"] >= table["berth_entry_s"][rows]) & ~is_gone
        part["berth"] = np.where(is_in_berth, table["berth"][rows], 0)
        part["orders"] = np.where(is_gone | (part["stop"] == service.ENTRY), 0, orders[rows])
        parts += _cut_at_signals(record, part, rows) if activity in MOVES else [part]
    spans = np.concatenate(parts)
    return spans.take(np.argsort(spans["start_s"], kind="stable"))


def _orders(table: _Table) -> np.ndarray:
    """Each row's `Order`."""
    orders = np.zeros(len(table["bus"]), np.int8)
    if "speed" in table:
        orders[table["speed"] <= 1 - _LEAST_SPEED_CHANGE] |= Order.SLOWED.value
        orders[table["speed"] >= 1 + _LEAST_SPEED_CHANGE] |= Order.SPED_UP.value
        orders[table["drops_off"]] |= Order.DROP_OFF.value
        orders[table["has_priority"]] |= Order.PRIORITY.value
    return orders


def _cut_at_signals(record: DayRecord, links: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The legs of these links, which are those of the table's `rows`, and the waits between.

    A leg takes no time if a signal stands at the very end of the link. It still joins the path.
    """
    if len(record.signals["at"]) == 0:
        return [links]
    table, crossings = record.table, record.crossings
    shape = [table[name].max(initial=0) + 1 for name in _VISIT]
    visits = np.ravel_multi_index([table[name][rows] for name in _VISIT], shape)
    crossed = np.ravel_multi_index([crossings[name] for name in _VISIT], shape)
    own = np.isin(crossed, visits)
    link, left_s = visits.searchsorted(crossed[own]), crossings["departure_s"][own]
    before = links[link]
    before["leg"] = np.arange(len(link)) - link.searchsorted(link)
    before["start_s"] = np.where(before["leg"] > 0, np.roll(left_s, 1), before["start_s"])
    before["end_s"] = crossings["arrival_s"][own]
    at_red = before.copy()
    at_red["activity"], at_red["start_s"], at_red["end_s"] = (
        Activity.AT_RED,
        before["end_s"],
        left_s,
    )
    links["leg"] = np.bincount(link, minlength=len(links))
    np.maximum.at(links["start_s"], link, left_s)
    return [before, at_red[at_red["start_s"] < left_s], links]


def _kinds_of_span(scenario: Scenario, table: _Table) -> Iterator[_Kind]:
    line, stop, arrival_s = table["line_index"], table["stop_index"], table["arrival_s"]
    is_first = np.ones(len(line), bool)
    is_first[1:] = (line[1:] != line[:-1]) | (table["bus"][1:] != table["bus"][:-1])
    is_last, calls = np.roll(is_first, -1), ~table["is_skipped"]
    entered_s, closed_s, left_s = (
        table[name] for name in ("berth_entry_s", "door_close_s", "departure_s")
    )
    wait_s = table.get("wait_start_s", np.full(len(line), np.nan))
    in_berth = ~np.isnan(wait_s)
    may_wait = table["is_rush"] & np.array([item.held for item in scenario.lines])[line]
    # A bus that awaits its decision has no arrival at the next stop yet, so this is NaN for it.
    next_arrival_s = np.where(may_wait & ~is_last, np.roll(arrival_s, -1), math.inf)
    latest_s = np.where(in_berth, np.fmin(closed_s, math.inf), next_arrival_s)
    served_s = np.where(in_berth, wait_s, left_s)
    rested_s = served_s + table.get("rest_after_s", 0)
    released_s = np.minimum(rested_s + table["hold_after_s"], latest_s)
    onward_s = np.where(in_berth, left_s, released_s)
    set_off_s = table.get("link_start_s", np.roll(onward_s, 1))
    moves_s = set_off_s + table.get("stall_s", 0)
    pulls_out_s = np.maximum(left_s - scenario.pull_out_s, closed_s)
    at_entry = np.full(len(line), service.ENTRY)
    yield Activity.HELD, is_first & (stop == 0), at_entry, table["corridor_arrival_s"], arrival_s
    yield Activity.STALLED, set_off_s < moves_s, stop, set_off_s, moves_s
    yield Activity.DRIVING, ~is_first & calls, stop, moves_s, arrival_s
    yield Activity.SKIPPING, ~is_first & ~calls, stop, moves_s, arrival_s
    yield Activity.QUEUED, calls, stop, arrival_s, entered_s
    yield Activity.DWELLING, calls, stop, entered_s, np.where(in_berth, wait_s, closed_s)
    yield Activity.DWELLING, in_berth, stop, released_s, closed_s
    yield Activity.BLOCKED, calls, stop, closed_s, pulls_out_s
    yield Activity.DWELLING, calls, stop, pulls_out_s, left_s
    yield Activity.RESTING, True, stop, served_s, rested_s
    yield Activity.HELD, True, stop, rested_s, released_s
    if has_fleet(scenario):
        ready_s = table["ready_again_s"]
        back_s = ready_s - np.array([item.layover_s for item in scenario.lines])[line]
        yield Activity.RETURNING, is_last & (back_s >= 0), stop, onward_s, back_s
        yield Activity.STANDING_BY, is_first, stop, back_s, _next_trips_s(table, is_first)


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


def buses_in(spans: np.ndarray, activity: Activity, times_s: np.ndarray) -> np.ndarray:
    """How many buses are in this activity at each time."""
    own = spans[spans["activity"] == activity]
    started = np.searchsorted(own["start_s"], times_s, side="right")
    return started - np.searchsorted(np.sort(own["end_s"]), times_s, side="right")


def lost_s(spans: np.ndarray, time_s: float) -> float:
    """The time that all buses together have spent held, queued or blocked until `time_s`."""
    spent_s = np.minimum(spans["end_s"], time_s) - spans["start_s"]
    return float(spent_s[(spent_s > 0) & np.isin(spans["activity"], DELAYS)].sum())


def status(spans: np.ndarray, time_s: float, waiting: Sequence[int] | np.ndarray) -> list[str]:
    """The corridor at one moment, in five short phrases."""
    counts = np.bincount(during(spans, time_s, time_s)["activity"], minlength=len(Activity))
    buses = [f"{counts[activity]} {activity.name.lower()}" for activity in DELAYS]
    lost_h = lost_s(spans, time_s) / 3600
    return [*buses, f"{sum(waiting):,} patrons waiting", f"{lost_h:.1f} bus-hours lost"]


def start_of_day_s(scenario: Scenario) -> float | None:
    """The time of day at the scenario's time 0, if it knows that."""
    start_s = scenario.rush_start_s
    return None if start_s is None else (start_s - scenario.warmup_s) % DAY_S


def clock(scenario: Scenario, time_s: float) -> str:
    """The part of the day, and the time of day or else the time since the scenario's start."""
    period = "rush" if time_s <= scenario.warmup_s + scenario.rush_s else "clearing"
    minutes, seconds = divmod(int(time_s), 60)
    if (start_s := start_of_day_s(scenario)) is not None:
        minutes, seconds = divmod(int(start_s + time_s) % DAY_S, 60)
    period = "warm-up" if time_s < scenario.warmup_s else period
    return f"{period} {minutes // 60}:{minutes % 60:02}:{seconds:02}"


class Excerpt:
    """A stretch of one day. By default it is the rush's last hour, or longer on a long corridor.

    Args:
        records: The same finished day under each policy, by the policy's name.
        start_s: When it starts, counted from the start of the warm-up.
        length_s: How long it lasts. It ends with the day at the latest.
    """

    def __init__(
        self,
        records: Mapping[str, DayRecord],
        start_s: float | None = None,
        length_s: float | None = None,
    ) -> None:
        if not records:
            raise InputError("give at least one record")
        self.records = dict(records)
        self.scenario = scenario = next(iter(records.values())).scenario
        stops = (record.scenario.stops for record in records.values())
        if len({tuple((stop.name, stop.berths) for stop in own) for own in stops}) > 1:
            raise InputError("the records of one picture must share their stops")
        signals = (record.signals for record in records.values())
        if len({(*own["stop_index"], *own["at"]) for own in signals}) > 1:
            raise InputError(
                "the records of one picture must have their signals in the same places"
            )
        self.bays = {bay for record in records.values() for bay in bays_of(record)}
        self.berth_waits = {bay for record in records.values() for bay in berth_waits_of(record)}
        self.spans = [day_spans(record) for record in records.values()]
        if any(np.isinf(spans["end_s"]).any() for spans in self.spans):
            raise InputError("the day is still under way; play it to its end first")
        rush_end_s = scenario.warmup_s + scenario.rush_s
        day_end_s = max(spans["end_s"].max(initial=rush_end_s) for spans in self.spans)
        if length_s is None:
            trips = 2.5 if has_fleet(scenario) else 1.5
            length_s = max(_USUAL_LENGTH_S, trips * sum(map(service.link_mean_s, scenario.stops)))
        if not length_s > 0:
            raise InputError(f"the length must be above 0, not {length_s / 60:g} min")
        if start_s is None:
            start_s = max(min(rush_end_s, *map(_last_trip_s, records.values())) - length_s, 0.0)
        if not 0 <= start_s < day_end_s:
            raise InputError(
                f"the start must lie within the day, from 0 to {math.floor(day_end_s / 60):,} min, "
                f"not at {start_s / 60:g} min"
            )
        self.start_s, self.end_s = start_s, min(start_s + length_s, float(day_end_s))


def _last_trip_s(record: DayRecord) -> float:
    """Vehicles that leave when ready may use up the day's trips before the rush ends."""
    if all(line.dispatch == "timetable" for line in record.scenario.lines):
        return math.inf
    return float(record.table["corridor_arrival_s"].max(initial=0))
