"""From a file of stop events to a scenario, new or refined.

The file's *rows* are read and cleaned, and become *visits*: one for each time that a trip is at a
stop. `modelling` makes the model from those.
"""

import datetime
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from busgym.errors import counted
from busgym.files import PathLike
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import (
    printable,
)
from busgym.importers.draft import (
    Kind,
)
from busgym.importers.events import clean, lookalikes, select
from busgym.importers.events.modelling import (
    Names,
    Options,
    columns_text,
    draft_to_refine,
    given_paths,
    model_visits,
    span_text,
)
from busgym.importers.events.read import EventFile, read_rows
from busgym.importers.events.times import TimeFormat
from busgym.importers.events.visits import make_visits
from busgym.importers.gtfs.feed import open_feed, read_stops
from busgym.importers.summary import Imported, finish
from busgym.importers.values import Window
from busgym.scenario import ScenarioLike


def import_events(
    path: PathLike | Sequence[PathLike],
    from_stop: str | None = None,
    to_stop: str | None = None,
    *,
    refine: ScenarioLike | None = None,
    columns: Mapping[str, str] | None = None,
    trips: PathLike | None = None,
    window: str | None = None,
    date: str | datetime.date | None = None,
    weekdays: bool = False,
    routes: Collection[str] = (),
    via: str | None = None,
    headways_s: Mapping[str, float] | None = None,
    complete: bool = False,
    assumptions: Assumptions | None = None,
    episodes: int = 50,
    seed: int = 0,
    sheet: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    direction: str | None = None,
    round_trip: bool = False,
    fit: bool = True,
    feed: PathLike | None = None,
) -> Imported:
    """Build a scenario from observed arrivals, departures and counts, or refine one.

    Args:
        path: A CSV, Parquet or Excel file, with a row for each visit to a stop; or several.
        from_stop: The corridor's first stop; by default that of the commonest pattern.
        to_stop: Its last stop.
        refine: A scenario whose stops and timetables are kept, such as one from `import_gtfs`.
        columns: The file's heading for each TIDES field that it names otherwise.
        trips: TIDES `trips_performed`, for routes and cancellations; by default the one in the same
            folder as `path`.
        window: The rush, such as `"07:00-09:00"`; by default all hours of the file.
        date: One date, or a range written `FIRST..LAST`; by default every day. It is also the
            date of a file that states none.
        weekdays: Leave out Saturdays and Sundays.
        routes: Use only these routes.
        via: A stop on the way, where buses take several.
        headways_s: True headways by route, for a file with only a sample of the trips.
        complete: The file has every trip, even if it looks like a sample.
        assumptions: Parameters that the file lacks, or that should replace the measured ones.
        episodes: Days to simulate against the observed headways; 0 for none, and no fit.
        seed: Fixes those days.
        sheet: The workbook's sheet; by default the one with the most known columns.
        date_order: `"dmy"` or `"mdy"`, for dates such as 03/04/2024.
        timezone: Convert times from UTC, or from the offset that they state, into this zone.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        direction: Use this direction, as the file names it; on a round trip, begin with it.
        round_trip: Join each trip to the trip back, with the fleet and its layovers.
        fit: Fit the parameters that decide bunching, and keep the trip time, by simulation.
        feed: A GTFS feed with the same stop ids, which gives the stops their names.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    options = Options(
        ends=(from_stop, via, to_stop),
        window=None if window is None else Window.parse(window),
        date=date,
        date_order=date_order,
        weekdays=weekdays,
        routes=[routes] if isinstance(routes, str) else routes,
        direction=direction,
        round_trip=round_trip,
        headways_s={select.given_id(route): value for route, value in (headways_s or {}).items()},
        complete=complete,
        assumptions=assumptions or Assumptions(),
        episodes=episodes,
        seed=seed,
        fit=fit,
    )
    paths = given_paths(path, "stop events")
    file = EventFile(
        paths,
        columns or {},
        Path(trips) if trips else None,
        sheet,
        encoding,
        TimeFormat(date_order, timezone),
        None if date is None else str(date),
    )
    base = None if refine is None else draft_to_refine(refine, options, file.warnings)
    names = Names(printable(paths[0].stem) or "corridor", _stop_names(feed, encoding))
    rows = clean.clean_rows(file, read_rows(file))
    visits = make_visits(file, rows)
    lookalikes.doubt_repeats(file, rows, visits)
    del rows
    if feed is not None and names.stops.keys().isdisjoint(visits["stop"].unique()):
        file.warnings.add(
            f"{feed} has none of the file's stop ids, so it names no stop.", Kind.REMARK
        )
    draft, facts, *parts = model_visits(file, visits, base, options, names)
    return finish(draft, facts, _opening(file, facts), *parts)


def _stop_names(feed: PathLike | None, encoding: str | None) -> dict[str, str | None]:
    if feed is None:
        return {}
    with open_feed(feed, encoding) as opened:
        return dict(read_stops(opened)["stop", "stop_name"].rows())


def _opening(file: EventFile, facts: dict[str, Any]) -> list[str]:
    names = " and ".join(path.name for path in file.paths)
    opening = [
        f"From the stop events in {names}: {counted(file.row_count, 'row')}; {span_text(facts)}.",
        columns_text(file.headings),
    ]
    if len(file.paths) > 1:
        opening.append("Lines are numbered on from one file to the next.")
    trips = [f"{route}: {counts['trips']}" for route, counts in facts["full_routes"].items()]
    if len(trips) > 1:
        opening.append(f"Trips along the whole corridor, by route: {', '.join(trips)}.")
    return opening
