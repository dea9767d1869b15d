"""From a file of stop events to a scenario, new or refined."""

import datetime
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from busgym.errors import InputError, check_count
from busgym.files import PathLike
from busgym.importers.assumptions import Assumptions
from busgym.importers.events import lookalikes, selection
from busgym.importers.events.cells import EventFile
from busgym.importers.events.checking import Simulation, check
from busgym.importers.events.describing import summarise
from busgym.importers.events.measuring import measure
from busgym.importers.events.parked import without_parking
from busgym.importers.events.patchy import with_unlogged_visits
from busgym.importers.events.reading import read_events
from busgym.importers.events.refining import draft_from
from busgym.importers.events.surveying import Request, make_survey
from busgym.importers.events.times import Spelling
from busgym.importers.events.visits import make_visits
from busgym.importers.summary import Imported
from busgym.importers.tables import describe_rows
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
) -> Imported:
    """Build a scenario from observed arrivals, departures and counts, or refine one.

    Args:
        path: A CSV, Parquet or Excel file, with a row for each visit to a stop; or several.
        from_stop: The corridor's first stop; by default that of the commonest pattern.
        to_stop: Its last stop.
        refine: A scenario whose stops and timetables are kept, such as one from `import_gtfs`.
        columns: The file's heading for each TIDES field that it names otherwise.
        trips: TIDES `trips_performed`, for routes and cancellations; by default the one beside it.
        window: The rush, such as `"07:00-09:00"`; by default all hours of the file.
        date: One date, or a range written `FIRST..LAST`; by default every day. It is also the
            date of a file that states none.
        weekdays: Leave out Saturdays and Sundays.
        routes: Use only these routes.
        via: A stop on the way, where buses take several.
        headways_s: True headways by route, for a file with only a sample of the trips.
        complete: The file has every trip, even if it looks like a sample.
        assumptions: Figures that the file lacks, or that should replace the measured ones.
        episodes: Days to simulate against the observed headways; 0 for none, and no fit.
        seed: Fixes those days.
        sheet: The workbook's sheet; by default the one with the most known columns.
        date_order: `"dmy"` or `"mdy"`, for dates such as 03/04/2024.
        timezone: Convert times from UTC, or from the offset that they state, into this zone.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        direction: Use this direction, as the file names it; on a round trip, begin with it.
        round_trip: Join each trip to the trip back, with the fleet and its layovers.
        fit: Fit the figures that decide bunching, and keep the trip time, by simulation.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    request = Request(
        (("--from", from_stop), ("--via", via), ("--to", to_stop)),
        None if window is None else Window.parse(window),
        direction,
        round_trip,
        {selection.given_id(route): value for route, value in (headways_s or {}).items()},
        complete,
        assumptions or Assumptions(),
    )
    simulation = Simulation(check_count("--episodes", episodes, 0, 100_000), seed, fit)
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not paths:
        raise InputError("path: give at least one file of stop events")
    file = EventFile(
        paths,
        columns or {},
        Path(trips) if trips else None,
        sheet,
        encoding,
        Spelling(date_order, timezone),
        None if date is None else str(date),
    )
    base = None
    if refine is not None:
        request.check_refinable()
        base = draft_from(refine, file.warnings)
    rows = read_events(file)
    visits = make_visits(rows, file.dropped, file.warnings)
    lookalikes.doubt_repeats(file, rows, visits)
    del rows
    try:
        if visits.is_empty():
            raise InputError(f"no row is usable: {'; '.join(describe_rows(file.dropped.rows))}")
        visits = selection.select_ids(
            visits, "route", [routes] if isinstance(routes, str) else routes
        )
        visits = selection.select_days(visits, date, weekdays, date_order)
        lookalikes.doubt_forecasts(file, visits)
        lookalikes.doubt_timetable(file, visits)
        visits = with_unlogged_visits(visits, file.dropped, file.warnings)
        visits = without_parking(visits, file.dropped, file.warnings)
        survey = make_survey(file, visits, base, request)
        estimates = measure(survey, file.dropped)
        return summarise(
            file, survey, estimates, *check(survey, estimates, simulation, file.is_suspect)
        )
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
