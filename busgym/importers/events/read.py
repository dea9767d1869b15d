"""From a CSV file, a Parquet file or a workbook of stop events to typed rows.

Parquet and workbooks are first turned into CSV, so that all three are read by the same rules.
"""

import contextlib
import dataclasses
import fnmatch
import functools
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import fastexcel
import polars as pl

from busgym.errors import InputError, argument, unknown_name
from busgym.importers.draft import Warnings
from busgym.importers.events import columns
from busgym.importers.events.columns import ARRIVAL, COUNTS, DEPARTURE, OBSERVED_TIMES, TIMES
from busgym.importers.events.times import TimeFormat, read_times
from busgym.importers.tables import (
    DAMAGE,
    Columns,
    Dropped,
    Header,
    Limits,
    TextFile,
    check_member,
    check_size,
    open_archive,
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
_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PARQUET_MARK = b"PAR1"
_PARQUET_ROWS_AT_ONCE = 200_000
_CELL_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")
_FREE_CELLS, _MOST_CELLS_PER_USED = 20_000_000, 10
_PIECE_BYTES = 2**22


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
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    try:
        with path.open("rb") as opened:
            mark = opened.read(len(_ZIP_MARK))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None

    def converted(name: str, text: bytes) -> TextFile:
        return TextFile(name, lambda: io.BytesIO(text), len(text), _LIMITS, None, file.warnings)

    if mark in (_ZIP_MARK, _OLD_EXCEL_MARK):
        _check_workbook(path, mark)
        tables = [converted(name, text) for name, text in _sheets_as_csv(path, sheet).items()]
    elif sheet is not None:
        raise InputError(f"{path}: is not a workbook, so {argument('sheet')} has no use")
    elif mark == _PARQUET_MARK:
        tables = [converted(str(path), _parquet_as_csv(path))]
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


def _check_workbook(path: Path, mark: bytes) -> None:
    size_bytes = path.stat().st_size
    if mark == _ZIP_MARK:
        with open_archive(path) as archive:
            for member in archive.infolist():
                check_member(f"{path}: {member.filename}", member)
            size_bytes = sum(member.file_size for member in archive.infolist())
            check_size(str(path), size_bytes, _LIMITS.size_bytes)
            try:
                for name in fnmatch.filter(archive.namelist(), "*sheets/*.xml"):
                    with archive.open(name) as sheet:
                        _check_extent(path, sheet)
            except DAMAGE as error:
                raise InputError(f"{path}: is a damaged workbook ({error})") from None
    check_size(str(path), size_bytes, _LIMITS.size_bytes)


def _check_extent(path: Path, sheet: IO[bytes]) -> None:
    """The reader reserves memory for every cell up to the last row and column, even if empty."""
    last_row, last_column, used, rest = 0, b"A", 0, b""
    while piece := sheet.read(_PIECE_BYTES):
        places = _CELL_PLACE.findall(rest + piece)
        last_row = max([last_row, *(int(row) for column, row in places if column)])
        columns = {last_column, *(column.upper() for column, _ in places)}
        last_column = max(columns, key=lambda column: (len(column), column))
        used, rest = used + len(places), piece[-30:]
    width = functools.reduce(lambda left, letter: 26 * left + letter - ord("@"), last_column, 0)
    if width * last_row > max(_FREE_CELLS, _MOST_CELLS_PER_USED * used):
        raise InputError(
            f"{path}: a sheet has stray cells, as far as column {last_column.decode()} and row "
            f"{last_row:,}; delete them, or save the table as CSV"
        )


def _sheets_as_csv(path: Path, wanted: str | None) -> dict[str, bytes]:
    texts = {}
    try:
        workbook = fastexcel.read_excel(path.read_bytes())
        if wanted is not None and wanted not in workbook.sheet_names:
            raise InputError(f"{path}: {unknown_name('sheet', wanted, workbook.sheet_names)}")
        for name in workbook.sheet_names if wanted is None else [wanted]:
            sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            if sheet.height and sheet.width:
                text = sheet.to_polars().write_csv(include_header=False)
                if text.strip(',"\n '):
                    texts[f"{path}: sheet {name!r}"] = text.encode()
    except fastexcel.FastExcelError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path}: is neither CSV nor a readable workbook ({cause})") from None
    if not texts:
        raise InputError(f"{path}: is empty")
    return texts


def _parquet_as_csv(path: Path) -> bytes:
    text = io.BytesIO()
    try:
        table = pl.scan_parquet(path, glob=False)
        if (rows := table.select(pl.len()).collect().item()) > _LIMITS.rows:
            raise InputError(f"{path}: has more rows than the limit of {_LIMITS.rows:,}")
        table = table.select(
            cell
            for name, kind in table.collect_schema().items()
            for cell in _parquet_columns(name, kind)
        )
        for start in range(0, max(rows, 1), _PARQUET_ROWS_AT_ONCE):
            piece = table.slice(start, _PARQUET_ROWS_AT_ONCE).collect()
            piece.write_csv(text, include_header=start == 0)
            check_size(str(path), text.tell(), _LIMITS.size_bytes)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: is not a readable Parquet file ({cause:.200})") from None
    return text.getvalue()


def _parquet_columns(name: str, kind: Any, column: pl.Expr | None = None) -> Iterator[pl.Expr]:
    """A typed column as a CSV file would spell it. A struct gives a column for each field."""
    column = pl.selectors.by_name(name).as_expr() if column is None else column
    if isinstance(kind, pl.Struct):
        for field in kind.fields:
            yield from _parquet_columns(
                f"{name}.{field.name}", field.dtype, column.struct[field.name]
            )
        return
    if isinstance(kind, pl.Datetime):
        column = column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    elif kind == pl.Duration:
        seconds = column.dt.total_milliseconds() / 1000
        hours, minutes = ((seconds // unit_s).cast(pl.Int64) for unit_s in (3600, 60))
        column = pl.format("{}:{}:{}", hours, minutes % 60, (seconds % 60).round(3))
    elif kind.is_float():
        column = column.fill_nan(None)
    elif kind == pl.Binary:
        column = column.cast(pl.String, strict=False)
    elif kind.is_nested():
        return
    yield column.alias(name)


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
