"""A scenario's assumed figures, and the range over which each could plausibly lie."""

import functools
import statistics
import typing
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from busgym.evaluation.briefing.bench import Changes
from busgym.scenario import Scenario, demand, service
from busgym.scenario.keys import Line
from busgym.scenario.overrides import TABLES
from busgym.scenario.sources import general_key


class Range(NamedTuple):
    """From one multiple of a figure to another, and at least over the span that is usual."""

    meaning: str
    factors: tuple[float, float] = (0.5, 2)
    usual: tuple[float, float] = (np.inf, -np.inf)

    def ends(self, value: float) -> tuple[float, float]:
        low, high = (factor * value for factor in self.factors)
        return min(low, self.usual[0]), max(high, self.usual[1])


RANGES = {
    "demand_scale": Range("number of patrons, times the file's"),
    "alightings_per_h": Range("length of rides, times the file's"),
    "initial_load": Range("patrons on board at the start", usual=(0, 10)),
    "boarding_s": Range("time per boarding (s)", (0.75, 1.25), (1.5, 5)),
    "alighting_s": Range("time per alighting (s)", (0.75, 1.25), (0.5, 3)),
    "lost_time_s": Range("lost time per stop (s)", (0.5, 1.5), (2, 20)),
    "berths": Range("berths per stop"),
    "capacity": Range("patrons that a bus holds", (0.6, 1.5)),
    "link_mean_s": Range("mean link time (s)", (0.8, 1.25)),
    "link_sd_s": Range("sd of link times (s)"),
    "arrival_spread": Range("sd of start times, in headways", usual=(0.05, 0.3)),
    "pace_sd": Range("sd of a trip's pace", (1, 1), (0, 0.1)),
    "common_line_share": Range("share who take any line", (1, 1), (0, 1)),
    "compliance": Range("share of drivers who obey", (1, 1), (0.5, 1)),
    "wait_weight": Range("weight of waiting", (1, 1), (1, 3)),
    "fleet": Range("vehicles", (0.85, 1.2)),
    "layover_s": Range("layover (s)"),
    "return_s": Range("time to return (s)"),
    "return_sd_s": Range("sd of the time to return (s)"),
    "slack_s": Range("slack in the timetable (s)"),
}
_SELDOM_MEASURED = (
    "demand_scale",
    "boarding_s",
    "lost_time_s",
    "capacity",
    "stops.*.berths",
    "stops.*.link_sd_s",
    "lines.*.arrival_spread",
)
_CAUSES_OF_BUNCHING = ("demand_scale", "boarding_s", "link_sd_s", "arrival_spread", "pace_sd")
_COUNTS = ("berths", "capacity", "fleet")
_AT_FEW_STOPS = ("layover_s", "slack_s")  # a mean with the other stops' zeros would tell nothing
_FLOWS = ("boardings_per_h", "od_per_h")


class Figure(NamedTuple):
    """An assumed figure. `ends` are a number's lowest and highest value, or a word's rivals."""

    key: str
    meaning: str
    value: Any
    ends: Sequence[Any] = ()
    changes: Callable[[Any], Changes] = dict


def assumed_figures(scenario: Scenario, also: Sequence[str] = ()) -> list[Figure]:
    """Those that `sources` calls assumed, or without it those that are seldom measured.

    The keys in `also` count as assumed unless `sources` says otherwise.
    """
    known = dict(scenario.sources) or dict.fromkeys(_SELDOM_MEASURED, "assumed")
    sources = known | {key: "assumed" for key in also if key not in known}
    sources.pop("warmup_s", None)  # a setting of the simulation, which nobody could measure
    if len(set(service.groups(scenario))) == len(scenario.lines):
        sources.pop("common_line_share", None)
    figures = (_figure(scenario, *group) for group in _assumed_rows(scenario, sources))
    # Such as the empty run between two terminal stops that are one: zero, and no guess.
    uncertain = (one for one in figures if set(one.ends) != {one.value})
    return list({figure.key: figure for figure in uncertain}.values())


def together(figures: Sequence[Figure]) -> list[Figure]:
    """The causes of bunching as one figure. Each alone may be harmless, and all be too high."""
    causes = [own for own in figures if own.key.rpartition(".")[2] in _CAUSES_OF_BUNCHING]
    ends = ["their lowest", "their highest"]

    def changes(end: str) -> Changes:
        return dict(ChainMap(*(dict(own.changes(own.ends[ends.index(end)])) for own in causes)))

    meaning = f"the {len(causes)} causes of bunching, together"
    key = ", ".join(own.key.rpartition(".")[2] for own in causes)
    return [Figure(key, meaning, "as above", ends, changes)] * (len(causes) > 1)


def _assumed_rows(
    scenario: Scenario, sources: dict[str, str]
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each assumed key with its field, and the rows in which it is assumed, by their own keys."""
    for key in dict.fromkeys(map(general_key, sources)):
        table, _, field = key.rpartition(".*.")
        if field not in TABLES.get(table, Scenario).model_fields:
            continue
        rows = {key: scenario}
        if table:
            rows = {f"{table}.{row.name}.{field}": row for row in getattr(scenario, table)}
        assumed = {
            own: row
            for own, row in rows.items()
            if sources.get(own, sources.get(key)) == "assumed" and getattr(row, field) is not None
        }
        if assumed:
            yield key, field, assumed


def _figure(scenario: Scenario, key: str, field: str, rows: dict[str, Any]) -> Figure:
    if field in _FLOWS:
        return _figure(scenario, "demand_scale", "demand_scale", {"demand_scale": scenario})
    if field == "alightings_per_h":
        rides = functools.partial(_longer_rides, scenario, rows)
        return Figure(key, RANGES[field].meaning, 1.0, RANGES[field].ends(1.0), rides)
    values = {own: getattr(row, field) for own, row in rows.items()}
    if field in _AT_FEW_STOPS and any(values.values()):
        values = {own: value for own, value in values.items() if value}
    info = type(next(iter(rows.values()))).model_fields[field]
    meaning, first = info.description or field, next(iter(values.values()))
    if field in RANGES:
        mean = statistics.fmean(values.values())
        low, high = RANGES[field].ends(mean)
        if field in _COUNTS:
            mean, low, high = round(mean), max(round(low), 1), round(high)
        meaning = RANGES[field].meaning + _among(scenario, key, len(values))
        return Figure(key, meaning, mean, (low, high), functools.partial(_scaled, values))
    words = typing.get_args(info.annotation)
    if isinstance(first, bool):
        first, words = str(first).lower(), ("false", "true")
    if first in words:
        others = [word for word in words if word != first]
        return Figure(
            key, field.replace("_", " "), first, others, functools.partial(dict.fromkeys, values)
        )
    return Figure(key, meaning, first if isinstance(first, int | float) else "as in the file")


def _among(scenario: Scenario, key: str, rows: int) -> str:
    """Says so if only some stops or lines have the figure as an assumption."""
    table, _, field = key.rpartition(".*.")
    whole = len(getattr(scenario, table)) - field.startswith("link_") if table else rows
    return f", for {rows} of the {table}" * (rows < whole)


def _scaled(values: dict[str, float], mean: float) -> Changes:
    """All in proportion, so that they have this mean. Counts stay whole."""
    now = statistics.fmean(values.values())
    scaled = {key: value * mean / now if now else mean for key, value in values.items()}
    if isinstance(mean, int):
        return {key: max(round(value), 1) for key, value in scaled.items()}
    return scaled


def _longer_rides(scenario: Scenario, lines: dict[str, Line], factor: float) -> Changes:
    """The alightings if each rider were that much slower to get off."""
    changes: dict[str, Any] = {}
    for key, line in lines.items():
        served = service.served_stops(scenario, line)
        start = demand.initial_load(scenario, line)
        load = new_load = start * demand.HOUR_S / service.headway_s(line)
        changes[key] = []
        for boarding, alighting in np.transpose(demand.counts_per_h(scenario, line))[served]:
            staying = max(1 - alighting / load, 0) if load > 0 else 1
            changes[key].append(new_load * (1 - staying ** (1 / factor)))
            load += boarding - alighting
            new_load += boarding - changes[key][-1]
        if scenario.alighting == "explicit":
            changes[f"lines.{line.name}.initial_load"] = start
    return changes
