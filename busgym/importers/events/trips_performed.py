"""The route and the vehicle of each trip, which TIDES keeps in a table of their own."""

from pathlib import Path

import polars as pl

from busgym.errors import InputError
from busgym.importers.events import columns
from busgym.importers.events.cells import EventFile, read_cells
from busgym.importers.events.times import read_times
from busgym.importers.tables import missing_column

_ONLY_ROUTE = "bus"
_TRIPS_FILE = "trips_performed"
_NOT_IN_SERVICE = "(?i)deadhead|layover|pull.?(in|out)|not in service"
_KEYS = ("service_date", "trip_id_performed", "route_id")
_EXTRAS = ("direction_id", "block_id", "vehicle_id")


def with_routes(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    trips = file.trips
    if trips is None and "route_id" not in file.headings:
        beside = file.paths[0].with_name(f"{_TRIPS_FILE}{file.paths[0].suffix}")
        trips = beside if beside.is_file() else None
    if trips is not None:
        return _joined(file, rows, trips)
    if "route_id" in file.headings:
        return file.dropped.drop(rows, pl.col("route_id").is_null(), "no route")
    file.warnings.append(
        "The file has no routes, so all its trips count as one line. Name them with "
        f"--column route_id=COLUMN, or pass TIDES's {_TRIPS_FILE} to --trips."
    )
    return rows.with_columns(route_id=pl.lit(_ONLY_ROUTE))


def _joined(file: EventFile, rows: pl.DataFrame, path: Path) -> pl.DataFrame:
    trips = _read_trips(file, path)
    keys = [key for key in ("day", "trip_id_performed") if trips[key].count()]
    fields = ["route_id", *(one for one in _EXTRAS if trips[one].count() and not rows[one].count())]
    trips = trips.select(*keys, *fields, "trip_type").unique(keys, keep="first")
    rows = rows.drop(fields).join(trips, on=keys, how="left", maintain_order="left")
    file.headings |= {field: f"{field} of {path.name}" for field in fields}
    idle = pl.col("trip_type").str.contains(_NOT_IN_SERVICE)
    rows = file.dropped.drop(rows, idle, f"not in service, by {path.name}")
    return file.dropped.drop(rows, pl.col("route_id").is_null(), f"no route in {path.name}")


def _read_trips(file: EventFile, path: Path) -> pl.DataFrame:
    known = columns.headings({})
    headings = {field: known[field] for field in (*_KEYS, *_EXTRAS)} | {"trip_type": ["trip_type"]}
    source, header = file.open(path, headings, sheet=None)
    for field in _KEYS[1:]:
        if field not in header.places:
            raise InputError(missing_column(source, header, field))
    rows = read_cells(source, header, headings).drop_nulls("trip_id_performed")
    if rows["route_id"].count() == 0:
        raise InputError(f"{source.name}: gives no trip a route_id")
    return rows.with_columns(read_times(source.name, rows, [], file.spelling, file.warnings))
