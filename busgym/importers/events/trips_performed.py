"""The route, the vehicle and the fate of each trip, which TIDES keeps in a table of their own."""

import contextlib
from pathlib import Path

import polars as pl

from busgym.errors import InputError
from busgym.importers.events import blanks, columns, marks
from busgym.importers.events.cells import EventFile, read_cells
from busgym.importers.events.times import read_times
from busgym.importers.tables import missing_column

_ONLY_ROUTE = "bus"
_TRIPS_FILE = "trips_performed"
_NOT_IN_SERVICE = "(?i)deadhead|layover|pull.?(in|out)|not in service"
_TRIP = "trip_id_performed"
_FACTS = ("route_id", "direction_id", "block_id", "vehicle_id")
_NOTABLE_SHARE = 0.05


def with_trips(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Join the table of trips, if there is one, and give each row its route if it can."""
    rows = rows.with_columns(is_listed=True, is_idle=False)
    first = file.paths[0]
    besides = (first.with_name(_TRIPS_FILE + end) for end in (first.suffix, ".csv", ".parquet"))
    beside = next((path for path in besides if path.is_file() and path != first), None)
    if path := file.trips or (None if "route_id" in file.headings else beside):
        rows = _joined(file, rows, path)
    elif beside:
        # The events need no table, but only that can tell which of them did not happen.
        with contextlib.suppress(InputError):
            rows = rows.with_columns(_cancelled_too(_trips_of(rows, _read_trips(file, beside))))
    if rows["route_id"].count():
        return blanks.with_routes_of_stops(blanks.without_na_routes(rows), pl.col("is_listed"))
    file.warnings.append(
        "The file has no routes, so all its trips count as one line. Name them with "
        f"--column route_id=COLUMN, or pass TIDES's {_TRIPS_FILE} to --trips."
    )
    return rows.with_columns(route_id=pl.lit(_ONLY_ROUTE))


def in_service(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of the trips that carry the patrons of a known route."""
    rows = file.dropped.drop(rows, pl.col("is_idle"), "not in service, by the table of trips")
    routeless = pl.col("route_id").is_null()
    known = pl.col("stop_id").is_in(pl.col("stop_id").filter(~routeless).implode())
    if (share := rows.select((routeless & known).mean()).item() or 0) >= _NOTABLE_SHARE:
        file.warnings.append(
            f"Of the rows, {share:.0%} have no route and are left out, though they are at the "
            "stops of a route. If they are its trips, headways are too long."
        )
    rows = file.dropped.drop(rows, routeless & ~pl.col("is_listed"), "not in the table of trips")
    return file.dropped.drop(rows, routeless, "no route")


def _joined(file: EventFile, rows: pl.DataFrame, path: Path) -> pl.DataFrame:
    trips = _trips_of(rows, _read_trips(file, path))
    if not trips[_TRIP].count():
        raise InputError(f"{path}: has none of the trips of {file.name}, by their ids and dates")
    facts = [field for field in _FACTS if trips[field].count()]
    file.headings |= {one: f"{one} of {path.name}" for one in facts if not rows[one].count()}
    values = {field: pl.coalesce(field, trips[field]) for field in facts}
    listed = trips[_TRIP].is_not_null()
    if "route_id" in facts:
        # The table decides the routes, so a trip that it does not list has none.
        stated, own = trips["route_id"], pl.col("route_id")
        values["route_id"] = pl.when(listed).then(
            pl.coalesce(pl.when(~blanks.is_na(pl.lit(stated))).then(stated), own, stated)
        )
        file.headings["route_id"] = f"route_id of {path.name}"
    idle = trips["trip_type"].str.contains(_NOT_IN_SERVICE)
    return rows.with_columns(_cancelled_too(trips), **values, is_listed=listed, is_idle=idle)


def _cancelled_too(trips: pl.DataFrame) -> pl.Expr:
    stated = pl.lit(trips["mark"])
    graver = pl.when(stated == marks.CANCELLED).then(stated)
    return pl.coalesce(graver, "mark", stated).alias("mark")


def _trips_of(rows: pl.DataFrame, trips: pl.DataFrame) -> pl.DataFrame:
    """Each row's trip, or nulls. A trip without a date serves for any day."""
    # A trip that is listed as cancelled and again as run did run.
    trips = trips.sort(pl.col("mark").is_not_null(), "line").with_row_index()
    found = rows.select("day", _TRIP)
    for keys, part in ((["day", _TRIP], trips), ([_TRIP], trips.filter(pl.col("day").is_null()))):
        places = part.unique(keys, keep="first").select(
            *keys, pl.col("index").alias(f"by {keys[0]}")
        )
        found = found.join(places, on=keys, how="left", maintain_order="left")
    index = found.select(pl.coalesce("by day", f"by {_TRIP}").alias("index"))
    return index.join(trips, on="index", how="left", maintain_order="left")


def _read_trips(file: EventFile, path: Path) -> pl.DataFrame:
    known = columns.headings({})
    headings = {field: known[field] for field in ("service_date", _TRIP, *_FACTS)}
    headings["trip_type"] = ["trip_type"]
    source, header = file.open(path, headings, sheet=None)
    if _TRIP not in header.places:
        raise InputError(missing_column(source, header, _TRIP))
    header, marked = marks.find_marks(header)
    rows = read_cells(source, header, {*headings, *header.places}).drop_nulls(_TRIP)
    rows = marks.read_marks(rows, marked, (), file.warnings)
    return rows.with_columns(read_times(source.name, rows, [], file.spelling, file.warnings))
