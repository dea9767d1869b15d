"""From a file of stop events to typed rows."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from busgym.errors import InputError
from busgym.importers.dates import FIRST_DATE, LAST_DATE
from busgym.importers.dropped import Dropped
from busgym.importers.events import columns
from busgym.importers.events.sources import open_table
from busgym.importers.events.times import Spelling, read_times
from busgym.importers.tables import missing_column, read_batches, refuse_rows
from busgym.importers.values import durations_s, numbers
from busgym.scenario.keys import DAY_S

ONLY_ROUTE = "bus"
MAX_COUNT = 500
_BLANKS = ["na", "nan", "n/a", "null", "none", "-"]
_TRIP_IDS = ("route_id", "trip_id_performed", "direction_id")
_IDS = (*_TRIP_IDS, "stop_id")
TRIP_KEY = ("day", *_TRIP_IDS)
_COUNTS = ("boarding_1", "boarding_2", "alighting_1", "alighting_2", "departure_load")
_TRIPS_FILE = "trips_performed"
_NOT_IN_SERVICE = "(?i)deadhead|layover|pull.?(in|out)|not in service"
_LONGEST_GAP_S = 3600


@dataclasses.dataclass
class EventFile:
    """A file and how to read it. Reading fills in the last four fields."""

    path: Path
    mappings: Mapping[str, str]
    trips: Path | None
    sheet: str | None
    encoding: str | None
    spelling: Spelling
    row_count: int = 0
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped: Dropped = dataclasses.field(default_factory=Dropped)
    warnings: list[str] = dataclasses.field(default_factory=list)


def plain_id(text: pl.Expr) -> pl.Expr:
    """An id without the `.0` that it gains in a column of floats."""
    return text.str.replace(r"^(\d+)[.,]0+$", "${1}")


def read_events(file: EventFile) -> pl.DataFrame:
    """The usable rows under their TIDES names, with a `day`, times in seconds and counts."""
    mapped = columns.resolve_mappings(file.mappings)
    source, header = open_table(
        file.path, columns.headings(mapped), file.sheet, file.encoding, file.warnings
    )
    columns.check_header(source, header, mapped)
    rows = _tidied(pl.concat(read_batches(source, header, columns.FIELDS)))
    if rows.is_empty():
        raise InputError(f"{source.name}: has no rows below its header")
    file.row_count = len(rows)
    file.headings = {
        field: header.headings[place]
        for field, place in header.places.items()
        if rows[field].count()
    }
    fields = [field for field in columns.TIMES if field in file.headings]
    times = read_times(source.name, rows, fields, file.spelling, file.warnings)
    if "service_date" not in file.headings and times["day"].count() == 0 and fields:
        _check_readable(source.name, rows, times[fields], "a time such as 2024-01-31T07:30:00")
        raise InputError(columns.needs_column(source, header, "service_date"))
    if "service_date" in file.headings:
        days = times.select(service_date="day")
        _check_readable(source.name, rows, days, "a date such as 2024-01-31")
    _check_readable(source.name, rows, times[fields], "a time such as 2024-01-31T07:30:00")
    counts = pl.DataFrame([numbers(rows[field]) for field in _COUNTS])
    _check_readable(source.name, rows, counts, "a number")
    dwells = durations_s(rows["dwell"]).to_frame()

    rows = rows.with_columns(
        *times["day", "dated"],
        *(
            times[field] if field in fields else pl.lit(None, pl.Float64).alias(field)
            for field in columns.TIMES
        ),
        *counts,
        bad_time=_unreadable(rows, times[fields]),
        bad_count=_unreadable(rows, counts),
        trip_stop_sequence=numbers(rows["trip_stop_sequence"]),
        bad_dwell=_unreadable(rows, dwells),
        dwell=dwells["dwell"],
    )
    if "service_date" not in file.headings:
        rows = _on_starting_day(rows)
    return _with_routes(file, _usable(rows, file.dropped))


def _tidied(rows: pl.DataFrame) -> pl.DataFrame:
    # An id may be called NA; in any other column that is a blank.
    others = [field for field in rows.columns if field in columns.FIELDS and field not in _IDS]
    return rows.with_columns(
        *(plain_id(pl.col(field)) for field in _IDS if field in rows.columns),
        *(
            pl.when(~pl.col(field).str.to_lowercase().is_in(_BLANKS)).then(field)
            for field in others
        ),
    )


def _unreadable(texts: pl.DataFrame, values: pl.DataFrame) -> pl.Expr:
    bad = [pl.lit(texts[column.name].is_not_null() & column.is_null()) for column in values]
    return pl.any_horizontal(pl.lit(False), *bad)


def _check_readable(name: str, texts: pl.DataFrame, values: pl.DataFrame, wanted: str) -> None:
    """A few bad cells are dirt, but a column of mostly bad cells is the wrong column."""
    for column in values:
        if 2 * column.count() < texts[column.name].count():
            bad = texts[column.name].is_not_null() & column.is_null()
            refuse_rows(name, texts, bad, column.name, f"{wanted}, like most of its column")


def _on_starting_day(rows: pl.DataFrame) -> pl.DataFrame:
    """Where timestamps give the day, a trip that passes midnight keeps the day of its start."""
    day = pl.col("day").cast(pl.Int64)
    goes_on = (pl.col("moment_s").diff() < _LONGEST_GAP_S) & (
        pl.struct(_TRIP_IDS).rle_id().diff() == 0
    )
    rows = (
        rows.with_columns(moment_s=day * DAY_S + pl.coalesce(columns.OBSERVED_TIMES))
        .sort(*_TRIP_IDS, "moment_s")
        .with_columns(stretch=goes_on.fill_null(False).not_().cum_sum())
    )
    late = (day - day.first().over("stretch")) * (day.n_unique().over("stretch") == 2)
    return rows.with_columns(
        pl.col(columns.TIMES) + late * DAY_S, day=pl.col("day") - pl.duration(days=late)
    ).sort("line")


def _usable(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    untimed = pl.all_horizontal(pl.col(columns.OBSERVED_TIMES).is_null())
    status = pl.col("schedule_relationship").str.to_lowercase()
    unserved = status.is_in(["skipped", "missing"])
    # These buses did call, so dropping their rows must not count as serving nobody.
    lost = (
        (status == "missing")
        | pl.col("too_long")
        | (untimed & (pl.col("bad_time") | (pl.sum_horizontal(_COUNTS[:-1]) > 0)))
        | (pl.col("actual_departure_time") < pl.col("actual_arrival_time"))
    )
    rows = rows.with_columns(lost_stops=pl.col("stop_id").filter(lost).implode().over(TRIP_KEY))
    for bad, reason in (
        (pl.col("too_long"), "more cells than the header has"),
        (unserved, "the stop is marked as skipped or missing"),
        (pl.col("stop_id").is_null(), "no stop"),
        (pl.col("trip_id_performed").is_null(), "no trip"),
        (untimed & pl.col("bad_time"), "unreadable time"),
        (untimed, "no time"),
        (pl.col("day").is_null(), "missing or unreadable date"),
        (~pl.col("day").is_between(FIRST_DATE, LAST_DATE), "impossible date"),
    ):
        rows = dropped.drop(rows, bad, reason)
    rows = dropped.ignore(rows, pl.col("bad_time"), "unreadable time")
    rows = dropped.ignore(rows, pl.col("bad_dwell"), "unreadable dwell")
    impossible = pl.any_horizontal(~pl.col(_COUNTS[:-1]).is_between(0, MAX_COUNT))
    reason = f"a count that is unreadable, negative or above {MAX_COUNT}"
    return dropped.ignore(rows, pl.col("bad_count") | impossible, reason, *_COUNTS)


def _with_routes(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    trips = file.trips
    if trips is None and "route_id" not in file.headings:
        beside = file.path.with_name(f"{_TRIPS_FILE}{file.path.suffix}")
        trips = beside if beside.is_file() else None
    if trips is not None:
        routes = _read_routes(file, trips)
        keys = [key for key in ("day", "trip_id_performed") if routes[key].count()]
        routes = routes.select(*keys, "route_id", "trip_type").unique(keys, keep="first")
        rows = rows.drop("route_id").join(routes, on=keys, how="left", maintain_order="left")
        file.headings["route_id"] = f"route_id of {trips.name}"
        idle = pl.col("trip_type").str.contains(_NOT_IN_SERVICE)
        rows = file.dropped.drop(rows, idle, f"not in service, by {trips.name}")
        return file.dropped.drop(rows, pl.col("route_id").is_null(), f"no route in {trips.name}")
    if "route_id" in file.headings:
        return file.dropped.drop(rows, pl.col("route_id").is_null(), "no route")
    file.warnings.append(
        "The file has no routes, so all its trips count as one line. Name them with "
        f"--column route_id=COLUMN, or pass TIDES's {_TRIPS_FILE} to --trips."
    )
    return rows.with_columns(route_id=pl.lit(ONLY_ROUTE))


def _read_routes(file: EventFile, path: Path) -> pl.DataFrame:
    fields = ["service_date", "trip_id_performed", "route_id"]
    headings = {field: columns.headings({})[field] for field in fields}
    headings["trip_type"] = ["trip_type"]
    source, header = open_table(path, headings, None, file.encoding, file.warnings)
    for field in fields[1:]:
        if field not in header.places:
            raise InputError(missing_column(source, header, field))
    rows = _tidied(pl.concat(read_batches(source, header, headings))).drop_nulls(
        "trip_id_performed"
    )
    if rows["route_id"].count() == 0:
        raise InputError(f"{source.name}: gives no trip a route_id")
    return rows.with_columns(read_times(source.name, rows, [], file.spelling, file.warnings))
