"""Choosing the routes, days, stops and hours of a stop-event file that make the scenario."""

import dataclasses
import datetime
import math
import re
from collections.abc import Collection, Mapping, Sequence

import polars as pl

from busgym.errors import InputError, argument, counted, unknown_name
from busgym.importers.corridor import End, StopIds, find_corridor, find_stops, identify
from busgym.importers.draft import Draft, Kind, Warnings, check_corridor_size, end_arguments
from busgym.importers.events import terminals
from busgym.importers.events.headways import covered, gaps_s
from busgym.importers.events.read import EventFile, plain_id
from busgym.importers.tables import Dropped
from busgym.importers.values import Window, parse_date
from busgym.scenario.keys import DAY_S
from busgym.scenario.sources import AGAIN

_SATURDAY = 6
_GLANCING_SHARE = 0.25
_STEADY_S = 6 * 3600
_MANY_CANCELLED = 0.05
_ANY_TIME = Window(-math.inf, math.inf)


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
            given = argument("routes" if column == "route" else column, f"--{column}")
            raise InputError(f"{given}: {unknown_name(column, name, known)}")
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
        asked = "weekdays" if weekdays else ""
        if dates is not None:
            asked = f"{asked} {dates}" if weekdays else str(dates)
        days = visits["day"].unique().sort()
        raise InputError(f"no events on {asked}; the file runs from {days[0]} to {days[-1]}")
    return chosen


def find_ends(
    visits: pl.DataFrame, ends: Sequence[tuple[str, str | None]], names: Mapping[str, str | None]
) -> list[End]:
    """Those of the corridor's ends that were given. `ends` has each beside its argument's name."""
    given = [(name, stop) for name, stop in ends if stop is not None]
    if given and not (ends[0] in given and ends[-1] in given):
        raise InputError(f"give both {end_arguments()}, or neither")
    known = {stop: names.get(stop) for stop in visits["stop"].unique().sort()}
    return [End(stop, find_stops(name, given_id(stop), known, {})) for name, stop in given]


def choose_corridor(
    visits: pl.DataFrame,
    one_way: pl.DataFrame,
    ends: Sequence[End],
    window: Window | None,
    round_trip: bool,
    warnings: Warnings,
) -> tuple[StopIds, int | None]:
    """The corridor, and on a round trip the position of its last stop out.

    The way out lies among the visits of `one_way`: between the `ends` if they are named, and
    otherwise along the commonest pattern.
    """
    window = window or _ANY_TIME
    if ends:
        out = find_corridor(one_way, ends, window, warnings)
    else:
        out = _commonest_pattern(one_way, window, warnings)
    back = StopIds()
    if round_trip and len(set(out)) == len(out):
        back = terminals.way_back(visits, out, window)
        if not back and not terminals.come_straight_back(visits):
            raise InputError(
                f"{argument('round_trip')}: no trip runs back from {out[-1]!r:.60}; give a file "
                "that has both directions, or one file for each"
            )
    check_corridor_size(len(out + back), 0)
    return out + back, len(out) - 1 if back else None


def _commonest_pattern(visits: pl.DataFrame, window: Window, warnings: Warnings) -> StopIds:
    patterns = terminals.common_patterns(visits, window)
    if not patterns and window == _ANY_TIME:
        raise InputError("no trip has two stops or more; check the column for trip_id_performed")
    if not patterns:
        raise InputError(
            f"no trip of two stops or more starts in the window {window}; "
            f"the events run {whole_span(visits['departure_s'])}"
        )
    if not visits["stop"].is_in(patterns[0]).all():
        finding = "The corridor is the commonest pattern of stops."
        warnings.add(lambda: f"{finding} Choose another with {end_arguments()}.")
    return patterns[0]


def corridor_of(draft: Draft, stops: list[str]) -> list[str | None]:
    """The file's id for each stop of the scenario; None where the file has no such stop."""
    names = [stop["name"] for stop in draft.stops]
    corridor = [
        identify(name, stops) or identify(re.sub(f"({AGAIN})+$", "", name), stops) for name in names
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


def whole_span(times_s: pl.Series) -> Window:
    """The minutes that hold all of these times, up to a day of them."""
    first_s, last_s = times_s.sort().gather([0, -1])
    start_s = max(0, math.floor(first_s / 60) * 60)
    return Window(start_s, min(max(start_s, math.floor(last_s / 60) * 60) + 60, start_s + DAY_S))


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


def excuse_warnings(warnings: Warnings, rush: pl.DataFrame, takes_all: bool) -> None:
    """A warning on the file is a mere remark if the choice of corridor and window gets round it."""
    for index, warning in enumerate(warnings):
        is_moot = warning.kind is Kind.ZONE_GUESS and takes_all
        if warning.lines is not None:
            is_moot = not rush["line"].is_in(warning.lines.implode()).any()
        kind = Kind.REMARK if is_moot else warning.kind
        warnings[index] = dataclasses.replace(warning, kind=kind, lines=None)


def shares_that_ran(
    file: EventFile, visits: pl.DataFrame, rush: pl.DataFrame, window: Window
) -> dict[str, float]:
    """For each route with many cancellations in the window, the share of its trips that ran."""
    if file.cancelled is None:
        return {}
    days, shares = rush["day"].unique().implode(), {}
    due = pl.col("day").is_in(days) & window.holds("start_s").fill_null(True)
    run = visits.group_by("trip", "route", "day").agg(start_s=pl.first("departure_s")).filter(due)
    for route in rush["route"].unique().sort():
        cancelled = len(file.cancelled.filter(due, route=route))
        trips = cancelled + len(run.filter(route=route))
        if trips > cancelled >= _MANY_CANCELLED * trips and cancelled:
            shares[route] = 1 - cancelled / trips
            file.warnings.add(
                f"Of route {route}'s {counted(trips, 'trip')} in the window, {cancelled:,} are "
                "marked as cancelled. They are left out, and their gaps count as bunching, though "
                "holding cannot make up for a missing bus."
            )
    return shares


def warn_of_mixing(draft: Draft, days: pl.Series, all_hours: Window | None) -> None:
    """`all_hours` is the span of the events, if the user has chosen no window."""
    if (days.dt.weekday() < _SATURDAY).n_unique() > 1:
        draft.warnings.add(
            lambda: (
                "Weekdays and weekends are averaged together; see "
                f"{argument('weekdays')} and {argument('date')}."
            )
        )
    if all_hours and all_hours.length_s > min(_STEADY_S, 1.5 * draft.table["rush_s"]):
        draft.warnings.add(
            lambda: (
                f"The events of {all_hours} are averaged together, though service changes through "
                f"a day. Choose the rush with {argument('window')}."
            )
        )
