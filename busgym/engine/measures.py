"""The measures of finished days. A measure with no data is NaN here.

To add one, write a function under `@measure` at the end of this file. Its name is the measure's
and its docstring the meaning. Tables, JSON, CSV, `info` and the manual all follow from that.
"""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from busgym.engine.state import table_in
from busgym.engine.template import Template
from busgym.scenario import Scenario

Measures = dict[str, np.ndarray]
Per = Literal["day", "stop", "line"]
Formula = Callable[["Days"], np.ndarray]


class Condition(NamedTuple):
    """Which scenarios have a measure, in words and in code."""

    words: str
    holds: Callable[[Scenario], bool]


ALWAYS = Condition("", lambda scenario: True)
WITH_RIDERS = Condition('`alighting = "explicit"`', lambda s: s.alighting == "explicit")


class Measure(NamedTuple):
    """All that there is to know of a measure. A day has one value, or one `per` stop or line."""

    name: str
    heading: str
    unit: str
    per: Per
    when: Condition
    column: float
    meaning: str
    formula: Formula


MEASURES: dict[str, Measure] = {}
OF_STREETS = (
    *("cross_delay_s", "person_delay_s", "slowing_s", "longest_hold_s", "holds_per_trip"),
    *("excess_wait_s", "line_excess_wait_s"),
)
"""Every scenario has these, but printed tables and `info` show them only for a street."""


def measure(
    heading: str, unit: str, per: Per = "day", when: Condition = ALWAYS, column: float = np.inf
) -> Callable[[Formula], Formula]:
    """Declare a measure. A ratio has no `unit`. `column` moves it forward in printed tables."""

    def declare(formula: Formula) -> Formula:
        name, meaning = formula.__name__, " ".join((inspect.getdoc(formula) or "").split())
        MEASURES[name] = Measure(name, heading, unit, per, when, column, meaning, formula)
        return formula

    return declare


def measure_names(scenario: Scenario, per: Per | None = None) -> list[str]:
    """The measures that this scenario has: all of them, or those of one shape."""
    own = (each for each in MEASURES.values() if each.when.holds(scenario))
    return [each.name for each in own if per in (None, each.per)]


def measure_days(template: Template, memory: np.ndarray) -> Measures:
    """Every measure, with a row per day, and a column per stop or line if it is by those."""
    days = Days(template, memory)
    return {name: days[name] for name in measure_names(template.scenario)}


class Days:
    """The engine's totals with a row per day, and by name the measures that follow from them."""

    def __init__(self, template: Template, memory: np.ndarray) -> None:
        self.template = template
        corridor, self.stops, self.lines, calls, self.buses = (
            table_in(memory, template.layout, name)
            for name in ("corridor", "stops", "lines", "calls", "buses")
        )
        self.corridor = corridor[:, 0]
        self.calls = calls.reshape(len(memory), *template.is_served.shape)
        self.stop_visits = template.rush_buses @ template.is_served
        self.held_buses = template.rush_buses @ template.is_held
        self._measures: Measures = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._measures:
            self._measures[name] = MEASURES[name].formula(self)
        return self._measures[name]

    @cached_property
    def line_wait_s(self) -> np.ndarray:
        return _total(self.calls["wait_s"])

    @cached_property
    def line_boardings(self) -> np.ndarray:
        return _total(self.calls["boardings"])

    @cached_property
    def departure_cv(self) -> np.ndarray:
        return self.cv_of(self.calls["departures"])

    def cv_of(self, gaps: np.ndarray) -> np.ndarray:
        """By line and stop."""
        count = (self.template.rush_buses[:, None] - 1) * self.template.is_served
        mean_error = _ratio(gaps["errors"], count)
        variance = np.maximum(_ratio(gaps["squared_errors"], count) - mean_error**2, 0)
        return _ratio(np.sqrt(variance), 1 + mean_error)

    def of_held_lines(self, by_line_and_stop: np.ndarray) -> np.ndarray:
        return np.where(self.template.is_held[:, None], by_line_and_stop, np.nan)

    @cached_property
    def trips_s(self) -> np.ndarray:
        """The rush buses' trip times, line by line."""
        rush_buses = self.template.slot_buses[self.template.is_rush]
        return (self.buses["departed_s"] - self.buses["entry_s"]).take(rush_buses, axis=1)

    @cached_property
    def held_trips_s(self) -> np.ndarray:
        lines = self.template.bus_lines[self.template.is_rush]
        return self.trips_s.compress(self.template.is_held[lines], axis=1)


def _total(values: np.ndarray) -> np.ndarray:
    """Sum the last axis. A fixed memory order keeps every bit independent of the batch's size."""
    return np.ascontiguousarray(values).sum(axis=-1)


def _ratio(amount: np.ndarray, count: np.ndarray) -> np.ndarray:
    return amount / np.where(count > 0, count, np.nan)


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return _ratio(_total(np.where(known, values, 0)), known.sum(axis=-1))


@measure("delay", "s", column=1)
def cumulative_delay_s(days: Days) -> np.ndarray:
    """`holding_s` and any `slowing_s`, plus every stop's `stop_delay_s`. The paper's W at the
    last stop."""
    return np.fmax(days["holding_s"] + days["slowing_s"], 0) + _total(
        np.fmax(days["stop_delay_s"], 0)
    )


@measure("holding", "s", column=2)
def holding_s(days: Days) -> np.ndarray:
    """Total hold per bus of the held lines."""
    return _ratio(_total(days.lines["holding_s"]), days.held_buses)


@measure("delay", "s", "stop", column=1)
def stop_delay_s(days: Days) -> np.ndarray:
    """Mean time that a bus of any line queues for a berth or is blocked in it. The paper's wˢ."""
    return _ratio(_total(days.calls["delay_s"].swapaxes(1, 2)), days.stop_visits)


@measure("traffic intensity", "", "stop")
def traffic_intensity(days: Days) -> np.ndarray:
    """Scheduled buses per second × mean dwell, pulling in and out included."""
    template, scenario = days.template, days.template.scenario
    dwell_s = _ratio(days.stops["dwell_s"], days.stop_visits)
    in_berth_s = dwell_s + scenario.pull_in_s + scenario.pull_out_s
    return in_berth_s * _total(template.is_served.T / template.headways_s)


@measure("holding", "s", "line", column=2)
def line_holding_s(days: Days) -> np.ndarray:
    """Total hold per bus."""
    return _ratio(days.lines["holding_s"], days.template.rush_buses)


@measure("delay", "s", "line", column=1)
def line_delay_s(days: Days) -> np.ndarray:
    """Hold, slowing and delay at stops, per bus."""
    ordered_s = days.lines["holding_s"] + days.lines["slowing_s"]
    return _ratio(ordered_s + _total(days.calls["delay_s"]), days.template.rush_buses)


@measure("headway CV", "", column=3)
def headway_cv(days: Days) -> np.ndarray:
    """Population standard deviation ÷ mean of the gaps between a held line's departures from a
    stop, after any hold there. Averaged over all pairs of held line and stop served."""
    return _mean_of_known(days.of_held_lines(days.departure_cv).reshape(len(days.calls), -1))


@measure("departure CV", "", "stop", column=3)
def stop_headway_cv(days: Days) -> np.ndarray:
    """As `headway_cv`."""
    return _mean_of_known(days.of_held_lines(days.departure_cv).swapaxes(1, 2))


@measure("arrival CV", "", "stop", column=2)
def arrival_headway_cv(days: Days) -> np.ndarray:
    """As `headway_cv`, for arrivals."""
    return _mean_of_known(days.of_held_lines(days.cv_of(days.calls["arrivals"])).swapaxes(1, 2))


@measure("headway CV", "", "line", column=3)
def line_headway_cv(days: Days) -> np.ndarray:
    """As `headway_cv`, held or not."""
    return _mean_of_known(days.departure_cv)


@measure("trip", "s")
def trip_time_s(days: Days) -> np.ndarray:
    """Mean time of held lines' buses from reaching the corridor to leaving it, holds included."""
    return _mean_of_known(days.held_trips_s)


@measure("trip p95", "s")
def trip_time_p95_s(days: Days) -> np.ndarray:
    """The 95th percentile of those times."""
    if days.held_trips_s.shape[1] == 0:
        return np.full(len(days.calls), np.nan)
    return np.quantile(days.held_trips_s, 0.95, axis=1)


@measure("trip", "s", "line")
def line_trip_time_s(days: Days) -> np.ndarray:
    """As `trip_time_s`, held or not."""
    buses = days.template.rush_buses
    by_line = np.split(days.trips_s, np.cumsum(buses)[:-1], axis=1)
    return _ratio(np.stack(list(map(_total, by_line)), 1), buses)


@measure("patron wait", "s", column=4)
def patron_wait_s(days: Days) -> np.ndarray:
    """Mean time from a patron's arrival to the start of their boarding. Folded alighters count."""
    return _ratio(_total(days.line_wait_s), _total(days.line_boardings))


@measure("patron wait", "s", "line", column=4)
def line_patron_wait_s(days: Days) -> np.ndarray:
    """As `patron_wait_s`."""
    return _ratio(days.line_wait_s, days.line_boardings)


@measure("on board", "s", when=WITH_RIDERS)
def patron_ride_s(days: Days) -> np.ndarray:
    """Mean time on board within the corridor, holds included, until alighting starts."""
    riders = _total(days.line_boardings) + days.corridor["initial_riders"]
    return _ratio(days.corridor["ride_s"], riders)


@measure("patron time", "s", when=WITH_RIDERS)
def patron_time_s(days: Days) -> np.ndarray:
    """All waiting and riding, stranded patrons' waits included, per patron *expected* in the rush.
    No policy can change that divisor."""
    weight = days.corridor["patron_weight"]
    return np.where(weight > 0, days.corridor["patron_time_s"] * weight, np.nan)


@measure("denied", "patrons", when=WITH_RIDERS)
def patrons_denied(days: Days) -> np.ndarray:
    """Those whom a bus left behind, with no other door open for them, since it was full or dropped
    off only. Each counts once."""
    return days.corridor["denied"].copy()


@measure("their wait", "s", when=WITH_RIDERS)
def denied_wait_s(days: Days) -> np.ndarray:
    """Denied patrons' mean wait in all."""
    return _ratio(days.corridor["denied_wait_s"], days.corridor["denied"])


@measure("stranded", "patrons", when=WITH_RIDERS)
def patrons_stranded(days: Days) -> np.ndarray:
    """Denied patrons whom no later bus took. They wait until the last bus that left them behind
    closes its doors."""
    return days.corridor["stranded"].copy()


@measure("patron delay", "s")
def patron_delay_s(days: Days) -> np.ndarray:
    """What patrons lose against a perfectly regular service, per patron *expected* in the rush.
    [Whole routes](routes.md#patrons-delay) defines it. It can be negative."""
    weight = days.corridor["patron_weight"]
    return np.where(weight > 0, _total(days.lines["patron_delay_s"]) * weight, np.nan)


@measure("patron delay", "s", "line")
def line_patron_delay_s(days: Days) -> np.ndarray:
    """As `patron_delay_s`, for those who take its buses, per patron expected on the line."""
    return _ratio(days.lines["patron_delay_s"], days.template.line_patrons)


@measure("cross street", "s")
def cross_delay_s(days: Days) -> np.ndarray:
    """What signal priority costs the people on the cross streets, per patron *expected* in the
    rush."""
    weight = days.corridor["patron_weight"]
    return np.where(weight > 0, days.corridor["cross_delay_s"] * weight, np.nan)


@measure("person delay", "s")
def person_delay_s(days: Days) -> np.ndarray:
    """`patron_delay_s` plus `cross_delay_s`."""
    return days["patron_delay_s"] + days["cross_delay_s"]


@measure("slowing", "s")
def slowing_s(days: Days) -> np.ndarray:
    """Driving time that speed orders add, per bus of the held lines. Time that a faster speed
    saves is not taken off."""
    return _ratio(_total(days.lines["slowing_s"]), days.held_buses)


@measure("longest hold", "s")
def longest_hold_s(days: Days) -> np.ndarray:
    """The longest hold of the day."""
    return days.corridor["longest_hold_s"].copy()


@measure("holds a trip", "")
def holds_per_trip(days: Days) -> np.ndarray:
    """Holds of more than 0 s, per bus of the held lines."""
    return _ratio(days.corridor["holds"], days.held_buses)


@measure("excess wait", "s")
def excess_wait_s(days: Days) -> np.ndarray:
    """The waiting in `patron_delay_s`, before it is multiplied by `wait_weight`."""
    weight = days.corridor["patron_weight"]
    return np.where(weight > 0, _total(days.lines["excess_wait_s"]) * weight, np.nan)


@measure("excess wait", "s", "line")
def line_excess_wait_s(days: Days) -> np.ndarray:
    """As `excess_wait_s`, of `line_patron_delay_s`."""
    return _ratio(days.lines["excess_wait_s"], days.template.line_patrons)
