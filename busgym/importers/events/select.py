"""Choosing the days, routes, stops and hours of an event file that make the scenario."""

import datetime
import math
import pathlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import polars as pl
import tomlkit
from tomlkit.exceptions import TOMLKitError

from busgym.errors import InputError, unknown_name
from busgym.files import read_text
from busgym.importers.corridor import End, StopIds, find_corridor, find_stops, identify
from busgym.importers.draft import (
    Draft,
    Note,
    Warnings,
    rush_buses,
)
from busgym.importers.events.headways import COMPLETE_SHARE, Service, covered, gaps_s
from busgym.importers.events.read import plain_id
from busgym.importers.tables import Dropped
from busgym.importers.values import Window, parse_date
from busgym.scenario import Scenario, ScenarioLike, load_scenario, service
from busgym.scenario.files import MAX_FILE_BYTES
from busgym.scenario.keys import DAY_S
from busgym.scenario.sources import Source

_SATURDAY = 6
_GLANCING_SHARE = 0.25


def given_id(text: str) -> str:
    """An id that the user gave, as it is read from a file."""
    return pl.select(plain_id(pl.lit(str(text).strip()))).item()


def select_ids(visits: pl.DataFrame, column: str, ids: Collection[str]) -> pl.DataFrame:
    """The visits of these routes or directions; all, if none is given."""
    known, wanted = visits[column].drop_nulls().unique().sort().to_list(), list(map(given_id, ids))
    by_folded = {name.casefold(): name for name in known}
    wanted = [name if name in known else by_folded.get(name.casefold(), name) for name in wanted]
    for name in wanted:
        if name not in known:
            raise InputError(f"--{column}: {unknown_name(column, name, known)}")
    return visits.filter(pl.col(column).is_in(wanted)) if wanted else visits


def select_days(
    visits: pl.DataFrame, dates: str | datetime.date | None, weekdays: bool, order: str | None
) -> pl.DataFrame:
    """`dates` is one date, or a range written `FIRST..LAST`."""
    chosen = visits.filter(pl.col("day").dt.weekday() < _SATURDAY) if weekdays else visits
    if dates is not None:
        first, _, last = str(dates).partition("..")
        limits = parse_date(first, order), parse_date(last or first, order)
        chosen = chosen.filter(pl.col("day").is_between(*limits))
    if chosen.is_empty():
        asked = " ".join(["weekdays"] * weekdays + [str(dates)] * (dates is not None))
        days = visits["day"].unique().sort()
        raise InputError(f"no events on {asked}; the file runs from {days[0]} to {days[-1]}")
    return chosen


def mixes_weekends(days: pl.Series) -> bool:
    return (days.dt.weekday() < _SATURDAY).n_unique() > 1


def whole_span(times_s: pl.Series) -> Window:
    """The minutes that hold all of these times, up to a day of them."""
    first_s, last_s = times_s.sort().gather([0, -1])
    start_s = max(0, math.floor(first_s / 60) * 60)
    return Window(start_s, min(max(start_s, math.floor(last_s / 60) * 60) + 60, start_s + DAY_S))


def choose_corridor(
    visits: pl.DataFrame,
    named: Sequence[tuple[str, str | None]],
    window: Window,
    warnings: Warnings,
) -> StopIds:
    """The stops between the named ends, or else those of the pattern with the most visits."""
    given = [(flag, stop) for flag, stop in named if stop is not None]
    if not given:
        return _commonest_pattern(visits, window, warnings)
    if not {"--from", "--to"} <= {flag for flag, _ in given}:
        raise InputError("give both --from and --to, or neither")
    names = dict.fromkeys(visits["stop"].unique().sort())
    ends = [End(stop, find_stops(flag, given_id(stop), names, {})) for flag, stop in given]
    return find_corridor(visits, ends, window, warnings)


def _commonest_pattern(visits: pl.DataFrame, window: Window, warnings: Warnings) -> StopIds:
    trips = visits.group_by("trip").agg("stop", start_s=pl.col("departure_s").first())
    patterns = (
        trips.filter(window.holds("start_s"), pl.col("stop").list.len() > 1).group_by("stop").len()
    )
    if patterns.is_empty() and math.isinf(window.length_s):
        raise InputError("no trip has two stops or more; check the column for trip_id_performed")
    if patterns.is_empty():
        raise InputError(
            f"no trip of two stops or more starts in the window {window}; "
            f"the events run {whole_span(visits['departure_s'])}"
        )
    stops, _ = min(patterns.rows(), key=lambda row: (-len(row[0]) * row[1], row[0]))
    if not visits["stop"].is_in(stops).all():
        warnings.add(
            "The corridor is the commonest pattern of stops. Choose another with --from and --to."
        )
    return tuple(stops)


def on_window_days(calls: pl.DataFrame, period: Window) -> pl.DataFrame:
    """Count a run at 24:30 as one at 00:30 of the next day, if the period asks for that."""
    margin_s = max(0, DAY_S - period.length_s) / 2
    shift = ((pl.col("start_s") - period.start_s + margin_s) // DAY_S).cast(pl.Int64)
    times = pl.col("start_s", "arrival_s", "departure_s", "opened_s", "closed_s", "scheduled_s")
    return calls.with_columns(times - shift * DAY_S, day=pl.col("day") + pl.duration(days=shift))


def drop_glancing(calls: pl.DataFrame, window: Window, dropped: Dropped) -> pl.DataFrame:
    """Drop trips that only share a terminal with their route's way along the corridor."""
    calls = calls.with_columns(calls=pl.len().over("run"))
    count, most = pl.col("calls"), pl.col("calls").max().over("route")
    few = ((count == 1) & (most > 1)) | (count < _GLANCING_SHARE * most)
    glancing = few & (2 * count <= pl.col("stops_before") + pl.col("stops_after") + 1)
    reason = "its trip runs another way, and only touches the corridor"
    return dropped.drop(calls, glancing & window.holds("start_s"), reason).filter(~glancing)


def covered_window(calls: pl.DataFrame, window: Window, warnings: Warnings) -> Window:
    """The window, cut to the hours in which there are buses."""
    runs = calls.filter(window.holds("start_s"), pl.col("run").is_first_distinct())
    if runs.is_empty():
        raise InputError(f"no bus runs along the corridor in the window {window}")
    gaps = [gaps_s(route, "start_s") for route in runs.partition_by("route")]
    gap_s = min((float(one.mean()) for one in gaps if len(one) > 1 and one.any()), default=math.inf)
    span = covered(runs["start_s"], gap_s, window)
    if span == window:
        return window
    start_s = max(window.start_s, math.floor(span.start_s / 60) * 60)
    span = Window(start_s, min(window.end_s, math.ceil(span.end_s / 60) * 60))
    warnings.add(f"The events cover only {span} of the window {window}, so that is the rush.")
    return span


_KEPT = ", kept from the refined scenario"


def draft_from(base: ScenarioLike, warnings: Warnings) -> Draft:
    """Figures that the events do not replace keep the comment that an earlier import gave them."""
    draft = Draft(load_scenario(base).model_dump(mode="json", exclude_none=True), warnings)
    # A fit and its doubts do not outlast the figures that it was of.
    draft.table.pop("fit", None)
    warnings.inherit(draft.table.get("warnings", ()))
    if isinstance(base, Scenario) or not pathlib.Path(base).is_file():
        return draft
    try:
        document = tomlkit.parse(read_text(base, MAX_FILE_BYTES))
    except TOMLKitError:
        return draft
    written = [document, *document["stops"], *document["lines"]]
    for row, table in zip((draft.table, *draft.stops, *draft.lines), written, strict=True):
        for key, note in _notes(table):
            draft.notes[draft.place(row, key)] = note
    return draft


def _notes(table: Mapping[str, Any]) -> Iterator[tuple[str, Note]]:
    """An earlier import's notes, which its file has only as comments on the keys."""
    for key, item in table.items():
        comment = item.trivia.comment if hasattr(item, "trivia") else ""
        if match := re.match(f"# ({'|'.join(Source)})(, [^;]*|)(;|$)", comment):
            detail = match[2].removesuffix(_KEPT) + _KEPT
            yield key, Note(Source(match[1]), detail.removeprefix(", "))


def corridor_of(draft: Draft, stops: list[str]) -> list[str | None]:
    """The file's id for each stop of the scenario; None where the file has no such stop."""
    names = [stop["name"] for stop in draft.stops]
    corridor = [
        identify(name, stops) or identify(re.sub("( again)+$", "", name), stops) for name in names
    ]
    absent = [name for name, stop in zip(names, corridor, strict=True) if stop is None]
    if len(absent) == len(names):
        raise InputError(
            f"no stop of the scenario, such as {names[0]!r}, is among the file's, such as "
            f"{stops[0]!r:.60}; a stop's name must be its id, or end in [id]"
        )
    if absent:
        draft.warnings.add(f"The file has no events at {', '.join(absent)}.")
    return corridor


def match_lines(draft: Draft, calls: pl.DataFrame, told: Service) -> tuple[pl.DataFrame, set[int]]:
    """Give each run the scenario's line of its route whose stops are most like its own."""
    scenario, routes = draft.preview(), calls["route"].unique().sort().to_list()
    served = [set(service.served_stops(scenario, line)) for line in scenario.lines]
    route_of = [identify(line.name, routes) for line in scenario.lines]
    if len(routes) == len(route_of) == 1:
        route_of = list(routes)
    matches = []
    for route, pattern in calls.select("route", "pattern").unique().rows():
        own = [index for index, name in enumerate(route_of) if name == route]
        nearest = min(own, key=lambda index: len(served[index] ^ set(pattern)), default=None)
        matches.append((route, pattern, nearest))
    schema = pl.Schema({**calls.select("route", "pattern").schema, "line_index": pl.Int64()})
    table = pl.DataFrame(matches, schema, orient="row")
    calls = calls.join(table, on=["route", "pattern"], how="left", maintain_order="left")
    runs = calls.filter(told.window.holds("start_s"), pl.col("run").is_first_distinct())
    if strangers := sorted(set(runs["route"]) - set(route_of)):
        draft.warnings.add(
            f"The scenario has no line for these routes, so they inform only links and dwell: "
            f"{', '.join(strangers)}."
        )
    seen = dict(runs["line_index"].drop_nulls().value_counts().rows())
    due = (
        rush_buses(draft)[0] / draft.table["rush_s"] * told.window.length_s * runs["day"].n_unique()
    )
    due = due * [told.shares_that_ran.get(route or "", 1) for route in route_of]
    sampled = {
        index for index in seen if not told.complete and seen[index] < COMPLETE_SHARE * due[index]
    }
    if sampled:
        names = ", ".join(draft.lines[index]["name"] for index in sorted(sampled))
        draft.warnings.add(
            f"The file has only a sample of the trips of {names}, so their gaps are not used."
        )
    return calls, sampled
