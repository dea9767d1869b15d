"""From a CSV file, a Parquet file or a workbook of stop events to typed rows.

Parquet and workbooks are first turned into CSV, so that all three are read by the same rules.
"""

import contextlib
import dataclasses
import io
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

import polars as pl

from busgym.errors import InputError, argument
from busgym.importers import formats
from busgym.importers.draft import Warnings
from busgym.importers.events import columns
from busgym.importers.events.columns import ARRIVAL, COUNTS, DEPARTURE, OBSERVED_TIMES, TIMES
from busgym.importers.events.times import TimeFormat, read_times
from busgym.importers.tables import (
    Columns,
    Dropped,
    Header,
    Limits,
    TextFile,
    read_batches,
    read_header,
    refuse_rows,
)
from busgym.importers.values import durations_s, numbers, parse_date
from busgym.scenario.keys import DAY_S

TRIP_IDS = ("route_id", "trip_id_performed", "direction_id")
TRIP_KEY = ("day", *TRIP_IDS)
BLANKS = ["na", "nan", "n/a", "#n/a", "<na>", "nat", "null", "none", "\\n"]
"""How tools spell a missing value."""
LONGEST_GAP_S = 3600
"""Two rows that are further apart are not of one visit, nor of one trip."""

_NAMED = ("route_id", "trip_id_performed", "stop_id")
_EVENT_TYPES = {ARRIVAL: "(?i)^(a$|arr)", DEPARTURE: "(?i)^(d$|dep|leav|left)"}
_LIMITS = Limits(size_bytes=2_000_000_000, rows=10_000_000)


@dataclasses.dataclass
class EventFile:
    """One file, or several that count as one, and how to read it. Reading fills in the rest."""

    paths: Sequence[Path]
    mappings: Mapping[str, str]
    trips: Path | None
    sheet: str | None
    encoding: str | None
    time_format: TimeFormat
    date: str | None
    row_count: int = 0
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped: Dropped = dataclasses.field(default_factory=Dropped)
    warnings: Warnings = dataclasses.field(default_factory=Warnings)
    cancelled: pl.DataFrame | None = None
    """The `route`, `day` and `start_s` of each cancelled trip."""
    is_gtfs: bool = False
    """It has no dates, and only columns that GTFS's stop_times.txt has."""
    is_suspect: bool = False
    """Its times may not be observed ones, so that a model which matches them proves nothing."""

    @property
    def name(self) -> str:
        return " and ".join(map(str, self.paths))

    def suspect(self, warning: str | Callable[[], str]) -> None:
        self.is_suspect = True
        self.warnings.add(warning)


def read_rows(file: EventFile) -> pl.DataFrame:
    """Every row under its TIDES names, with a `day`, times in seconds and counts as numbers."""
    texts, no_date = _read_texts(file)
    rows = _typed(file, _by_event_type(file, texts), no_date)
    return rows if "service_date" in file.headings else _on_starting_day(rows)


def _read_texts(file: EventFile) -> tuple[pl.DataFrame, str]:
    """The cells, with lines counted on through the files, and what to say if they have no date."""
    mapped = columns.resolve_mappings(file.mappings)
    parts: list[pl.DataFrame] = []
    for path in file.paths:
        table, header = open_table(file, path, columns.headings(mapped), file.sheet)
        if columns.is_ist_daten(header):
            swiss = columns.headings(mapped, ist_daten=True)
            table, header = open_table(file, path, swiss, file.sheet)
        columns.check_header(table, header, mapped)
        file.is_gtfs |= columns.is_stop_times(header)
        wider, marked = columns.find_marks(header)
        rows = read_cells(table, wider, [*columns.FIELDS, *(one.field for one in marked)])
        rows = columns.read_marks(rows, marked, ("service_date", *TRIP_IDS), file.warnings)
        if rows.is_empty():
            raise InputError(f"{table.name}: has no rows below its header")
        found = {field: header.headings[place] for field, place in header.places.items()}
        file.headings |= {field: name for field, name in found.items() if rows[field].count()}
        parts.append(rows.with_columns(pl.col("line") + (parts[-1]["line"][-1] if parts else 0)))
    file.row_count = sum(map(len, parts))
    return pl.concat(parts), columns.needs_columns(table, header, "service_date")


def open_table(
    file: EventFile, path: Path, headings: Columns, sheet: str | None
) -> tuple[TextFile, Header]:
    """A table as CSV, and its header. Of a workbook's sheets, the one with the most fields."""
    mark = formats.first_bytes(path)

    def converted(name: str, text: bytes) -> TextFile:
        return TextFile(name, lambda: io.BytesIO(text), len(text), _LIMITS, None, file.warnings)

    if mark in (formats.ZIP_MARK, formats.OLD_EXCEL_MARK):
        sheets = formats.sheets_as_csv(path, sheet, _LIMITS.size_bytes)
        tables = [converted(name, text) for name, text in sheets.items()]
    elif sheet is not None:
        raise InputError(f"{path}: is not a workbook, so {argument('sheet')} has no use")
    elif mark == formats.PARQUET_MARK:
        tables = [converted(str(path), formats.parquet_as_csv(path, _LIMITS))]
    else:
        size_bytes, reopen = path.stat().st_size, lambda: path.open("rb")
        tables = [TextFile(str(path), reopen, size_bytes, _LIMITS, file.encoding, file.warnings)]
    headers = [read_header(table, headings) for table in tables]
    fields = [len(header.places) for header in headers]
    best = fields.index(max(fields))
    if fields.count(fields[best]) > 1:
        finding = f"Several sheets look alike. Only {tables[best].name} was read"
        file.warnings.add(lambda: f"{finding}; see {argument('sheet')}.")
    return tables[best], headers[best]


def read_cells(table: TextFile, header: Header, fields: Collection[str]) -> pl.DataFrame:
    rows = pl.concat(read_batches(table, header, fields))
    # A stop, trip or route may be called NA; in any other column that is a blank.
    blanks = {field: [*BLANKS, "-"] for field in header.places if field not in _NAMED}
    blanks["direction_id"] = BLANKS
    return rows.with_columns(
        pl.when(~pl.col(field).str.to_lowercase().is_in(spellings)).then(field)
        for field, spellings in blanks.items()
    ).with_columns(plain_id(pl.col(field)) for field in fields if "_id" in field)


def plain_id(text: pl.Expr) -> pl.Expr:
    """An id without the `.0` of a column of floats, or the apostrophe that guards a formula."""
    return text.str.replace(r"^(\d+)[.,]0+$", "${1}").str.replace(r"^'([=+@-])", "${1}")


def _by_event_type(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """A lone time is an arrival, unless the row says that it is a departure."""
    timed = [field for field in OBSERVED_TIMES if field in file.headings]
    if (heading := file.headings.pop("event_time", None)) and not timed:
        rows, timed = rows.with_columns(pl.col("event_time").alias(ARRIVAL)), [ARRIVAL]
        file.headings[ARRIVAL] = heading
    elif "prediction_time" not in file.headings:
        # A timestamp beside the times of a visit may say when they were issued.
        rows = rows.with_columns(prediction_time="event_time")
    kinds = {field: pl.col("event_type").str.contains(kind) for field, kind in _EVENT_TYPES.items()}
    if len(timed) != 1 or not rows.select(pl.any_horizontal(kinds.values()).any()).item():
        file.headings.pop("event_type", None)
        return rows.with_columns(is_event=False)
    file.headings |= dict.fromkeys(kinds, file.headings.pop(timed[0]))
    known = pl.any_horizontal(kinds.values()).fill_null(False)
    rows = file.dropped.drop(rows, ~known, "neither an arrival nor a departure")
    times = {field: pl.when(kind).then(timed[0]) for field, kind in kinds.items()}
    return rows.with_columns(**{timed[0]: pl.lit(None, pl.String)} | times, is_event=True)


def _typed(file: EventFile, texts: pl.DataFrame, no_date: str) -> pl.DataFrame:
    fields = [field for field in TIMES if field in file.headings]
    times = read_times(file.name, texts, fields, file.time_format, file.warnings)
    if file.date and ".." not in file.date and times["day"].count() == 0:
        times = times.with_columns(day=parse_date(file.date, file.time_format.date_order))
    file.is_gtfs &= not times["dated"].any()
    counts = pl.DataFrame([numbers(texts[field]) for field in COUNTS])
    if "service_date" in file.headings:
        _check_readable(file, texts, times.select(service_date="day"), "a date such as 2024-01-31")
    texts = _check_readable(file, texts, times[fields], "a time such as 2024-01-31T07:30:00")
    if "service_date" not in file.headings and times["day"].count() == 0 and fields:
        raise InputError(f"{no_date}, or give its one day to {argument('date')}")
    texts = _check_readable(file, texts, counts, "a number")
    dwells = durations_s(texts["dwell"]).to_frame()
    return texts.with_columns(
        *times["day", "dated"],
        *(times[one] if one in fields else pl.lit(None, pl.Float64).alias(one) for one in TIMES),
        *counts,
        *dwells,
        issued_s=_issued_s(file, texts, times["day"]),
        bad_time=_unreadable(texts, times[fields]),
        bad_count=_unreadable(texts, counts),
        bad_dwell=_unreadable(texts, dwells),
        trip_stop_sequence=numbers(texts["trip_stop_sequence"]),
    )


def _check_readable(
    file: EventFile, texts: pl.DataFrame, values: pl.DataFrame, wanted: str
) -> pl.DataFrame:
    """A few bad cells are dirt, but a column of mostly bad cells is the wrong column."""
    for column in values:
        field = column.name
        if 2 * column.count() >= texts[field].count():
            continue
        is_named = file.headings[field] in (field, *file.mappings.values())
        if is_named or column.count() or field in ("service_date", ARRIVAL, DEPARTURE):
            bad = texts[field].is_not_null() & column.is_null()
            refuse_rows(file.name, texts, bad, field, f"{wanted}, like most of its column")
        heading = file.headings.pop(field)
        file.warnings.add(f"The column {heading!r} is not used: no cell of it is {wanted}.")
        texts = texts.with_columns(pl.lit(None, pl.String).alias(field))
    return texts


def _issued_s(file: EventFile, texts: pl.DataFrame, days: pl.Series) -> pl.Series | pl.Expr:
    """When each row was issued. That is often spelt unlike the file's other times."""
    field = "prediction_time"
    if texts[field].count():
        with contextlib.suppress(InputError):
            dated = texts.select(field, service_date=days.cast(pl.String))
            return read_times(file.name, dated, [field], file.time_format, Warnings())[field]
    return pl.lit(None, pl.Float64)


def _unreadable(texts: pl.DataFrame, values: pl.DataFrame) -> pl.Expr:
    bad = [pl.lit(texts[column.name].is_not_null() & column.is_null()) for column in values]
    return pl.any_horizontal(pl.lit(False), *bad)


def _on_starting_day(rows: pl.DataFrame) -> pl.DataFrame:
    """Where timestamps give the day, a trip that passes midnight keeps the day of its start."""
    day, trip = pl.col("day").cast(pl.Int64), pl.struct("route_id", "trip_id_performed")
    goes_on = (pl.col("moment_s").diff() < LONGEST_GAP_S) & (trip.rle_id().diff() == 0)
    rows = (
        rows.with_columns(moment_s=day * DAY_S + pl.coalesce(OBSERVED_TIMES))
        .sort("route_id", "trip_id_performed", "moment_s")
        .with_columns(stretch=goes_on.fill_null(False).not_().cum_sum())
    )
    late = (day - day.first().over("stretch")) * (day.n_unique().over("stretch") == 2)
    return rows.with_columns(
        pl.col(*TIMES, "issued_s") + late * DAY_S, day=pl.col("day") - pl.duration(days=late)
    ).sort("line")
