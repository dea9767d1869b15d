"""From an archive of vehicle positions to a scenario, by way of stop events.

The archive's *pings* are placed along their trips' *paths*, which tells when each bus passed each
stop. The importer of stop events makes the model from those *visits*.
"""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from busgym.errors import InputError, argument, counted
from busgym.files import PathLike, check_output_file, guarded_text, replacing
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import some_of
from busgym.importers.draft import Kind
from busgym.importers.events import clean
from busgym.importers.events.columns import ARRIVAL, DEPARTURE, MISSING
from busgym.importers.events.modelling import (
    Names,
    Options,
    columns_text,
    draft_to_refine,
    given_paths,
    model_visits,
    span_text,
)
from busgym.importers.events.read import EventFile
from busgym.importers.events.times import TimeFormat
from busgym.importers.events.visits import make_visits
from busgym.importers.positions.archive import Archive
from busgym.importers.positions.choice import choose_visits
from busgym.importers.positions.pings import read_pings
from busgym.importers.positions.route import Route
from busgym.importers.positions.trips import find_visits
from busgym.importers.summary import Imported, finish
from busgym.importers.tables import Dropped, describe_rows
from busgym.importers.values import Window
from busgym.scenario import ScenarioLike

_DUE = "schedule_arrival_time"
_SPARSE_STEP_S = 65


def import_positions(
    path: PathLike | Sequence[PathLike],
    feed: PathLike,
    route: str,
    *,
    direction: str | None = None,
    round_trip: bool = False,
    from_stop: str | None = None,
    to_stop: str | None = None,
    via: str | None = None,
    window: str | None = None,
    date: str | datetime.date | None = None,
    weekdays: bool = False,
    refine: ScenarioLike | None = None,
    events: PathLike | None = None,
    overwrite: bool = False,
    columns: Mapping[str, str] | None = None,
    complete: bool = False,
    assumptions: Assumptions | None = None,
    episodes: int = 50,
    seed: int = 0,
    fit: bool = True,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> Imported:
    """Build a scenario from where buses reported to be, or refine one.

    The arguments that are not listed here are those of `import_events`.

    Args:
        path: A CSV or Parquet file of positions, a GTFS-Realtime snapshot, or a folder or a zip
            of these; or several.
        feed: The GTFS feed that held on those days.
        route: The route, by its name or id.
        direction: As the feed's `direction_id`; by default the first.
        window: The rush, such as `"07:00-09:00"`; by default the hours with whole trips.
        events: A CSV file to write all the route's stop events to, in TIDES names.
        overwrite: Whether that file may exist.
        timezone: Convert the times from UTC into this zone. By default, those that state their
            zone are converted into the feed's, and the others are taken to be local.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    options = Options(
        ends=(from_stop, via, to_stop),
        window=None if window is None else Window.parse(window),
        date=date,
        date_order=date_order,
        weekdays=weekdays,
        direction=direction,
        round_trip=round_trip,
        assumptions=assumptions or Assumptions(),
        episodes=episodes,
        seed=seed,
        fit=fit,
        complete=complete,
    )
    paths = given_paths(path, "vehicle positions")
    target = None if events is None else _checked_target(events, overwrite, paths)
    file = EventFile(paths, {}, None, None, encoding, TimeFormat(date_order, timezone), None)
    base = None if refine is None else draft_to_refine(refine, options, file.warnings)
    archive = Archive(paths, columns or {}, encoding, file.warnings)
    line = Route(feed, route, encoding, file.warnings)
    visits, own_facts = _work_out_visits(archive, line, file.time_format)
    try:
        chosen, options, ways = choose_visits(
            line, visits, options, base is not None, file.warnings
        )
    except InputError as error:
        raise InputError(f"{archive.name}: {error}") from None
    if target is None:
        visits = visits.clear()
    file.row_count = len(chosen)
    modelled = make_visits(file, clean.worked_out_rows(file, _as_events(chosen, line.name)))
    del chosen
    names = Names(f"route {line.name}", line.stop_names)
    draft, facts, columns_by_stop, sections = model_visits(
        file, modelled, base, options, names, ways
    )
    facts |= own_facts | {"direction": options.direction, "events": target and str(target)}
    opening = _opening(archive, line, facts)
    dropped = {"Pings dropped": describe_rows(facts["dropped_pings"], "ping") or ["none"]}
    sections = {
        title.replace("Rows", "Visits"): own for title, own in sections.items() if own != ["none"]
    } | dropped
    imported = finish(draft, facts, opening, columns_by_stop, sections)
    if target is not None:
        _write_events(check_output_file(target, overwrite), visits, line.spellings[0])
    return imported


def _checked_target(events: PathLike, overwrite: bool, sources: Sequence[Path]) -> Path:
    if Path(events).suffix.lower() != ".csv":
        raise InputError(f"{events}: the stop events are written as CSV, so it must end in .csv")
    if Path(events).resolve() in map(Path.resolve, sources):
        raise InputError(f"{events}: holds the positions; give {argument('events')} another file")
    return check_output_file(events, overwrite)


def _work_out_visits(
    archive: Archive, route: Route, time_format: TimeFormat
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The route's visits, and the facts of how they were found."""
    dropped, warnings = Dropped(), archive.warnings
    pings = read_pings(archive, route, time_format, dropped)
    try:
        visits = find_visits(route, pings, dropped, warnings)
    except InputError as error:
        raise InputError(f"{archive.name}: {error}") from None
    warnings.add(
        f"Pings come every {pings.step_s:.0f} s, and cannot show dwells or patrons. Both are "
        "assumed, and the dwell is subtracted from the times between stops.",
        Kind.CAVEAT,
    )
    if pings.step_s > _SPARSE_STEP_S:
        warnings.add(
            f"With pings {pings.step_s:.0f} s apart, buses may pass several stops between two. The "
            "time of each link then varies less in the scenario than on the street."
        )
    with_shape = [route.paths[path].has_shape for path in visits["path"].unique()]
    return visits, {
        "pings": archive.pings,
        "columns": archive.headings,
        "ping_interval_s": pings.step_s,
        "timezone": pings.timezone,
        "along_shapes": all(with_shape),
        "visits": visits["time_s"].count(),
        "untimed_visits": visits["time_s"].null_count(),
        "dropped_pings": dropped.rows,
    }


def _tides_columns(route: str) -> dict[str, pl.Expr]:
    is_first = pl.col("place") == 0
    return {
        "trip_id_performed": pl.col("trip_id"),
        "trip_stop_sequence": pl.col("place") + 1,
        "route_id": pl.lit(route),
        "direction_id": pl.col("direction"),
        "block_id": pl.col("block_id"),
        "vehicle_id": pl.col("vehicle"),
        "stop_id": pl.col("stop"),
        _DUE: pl.col("due_s"),
        ARRIVAL: pl.when(~is_first).then("time_s"),
        DEPARTURE: pl.when(is_first).then("time_s"),
    }


def _as_events(visits: pl.DataFrame, route: str) -> pl.DataFrame:
    mark = pl.when(pl.col("time_s").is_null()).then(pl.lit(MISSING))
    rows = visits.select("day", "line", mark=mark, **_tides_columns(route))
    return rows.cast({"trip_stop_sequence": pl.Float64})


def _write_events(path: Path, visits: pl.DataFrame, route: str) -> None:
    fate = (
        pl.when(pl.col("time_s").is_null()).then(pl.lit("Missing")).otherwise(pl.lit("Scheduled"))
    )
    rows = visits.select(service_date="day", **_tides_columns(route), schedule_relationship=fate)
    midnight = pl.col("service_date").cast(pl.Datetime)
    rows = rows.with_columns(
        pl.col(pl.String).map_batches(_guarded, pl.String),
        **{
            field: midnight + pl.duration(seconds=pl.col(field).cast(pl.Int64))
            for field in (_DUE, ARRIVAL, DEPARTURE)
        },
    )
    with replacing(path) as scratch:
        rows.write_csv(scratch, datetime_format="%Y-%m-%dT%H:%M:%S")


def _guarded(texts: pl.Series) -> pl.Series:
    distinct = texts.drop_nulls().unique()
    return texts.replace(distinct, pl.Series(map(guarded_text, distinct), dtype=pl.String))


def _opening(archive: Archive, route: Route, facts: dict[str, Any]) -> list[str]:
    names = some_of([path.name for path in archive.paths])
    along = "their trips' shapes" if facts["along_shapes"] else "straight lines between stops"
    opening = [
        f"From the vehicle positions in {names}: {counted(archive.pings, 'ping')}. Those of route "
        f"{route.name} were placed along {along}, and give the times of "
        f"{counted(facts['visits'], 'visit')} to stops. No ping is near enough to time "
        f"{facts['untimed_visits']:,} more.",
        f"The model is of {span_text(facts)}.",
    ]
    if archive.headings:
        opening.append(columns_text(archive.headings))
    if archive.files["snapshot"]:
        snapshots = counted(archive.files["snapshot"], "snapshot")
        opening.append(f"The pings of the {snapshots} count as lines, in the order of their names.")
    elif archive.files["table"] > 1:
        opening.append("Lines are numbered on from one file to the next.")
    if facts["events"]:
        opening.append(f"The route's stop events are in {facts['events']}.")
    return opening
