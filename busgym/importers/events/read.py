"""A file of stop events, and its cells as text."""

import dataclasses
import fnmatch
import functools
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import fastexcel
import polars as pl

from busgym.errors import InputError, unknown_name
from busgym.importers.draft import Warnings
from busgym.importers.events.times import Spelling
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
)

TRIP_IDS = ("route_id", "trip_id_performed", "direction_id")
TRIP_KEY = ("day", *TRIP_IDS)
NAMES = ("route_id", "trip_id_performed", "stop_id")
BLANKS = ["na", "nan", "n/a", "#n/a", "<na>", "nat", "null", "none", "\\n"]
"""How tools spell a missing value."""


@dataclasses.dataclass
class EventFile:
    """One file, or several that count as one, and how to read it. Reading fills in the rest."""

    paths: Sequence[Path]
    mappings: Mapping[str, str]
    trips: Path | None
    sheet: str | None
    encoding: str | None
    spelling: Spelling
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

    def suspect(self, warning: str) -> None:
        self.is_suspect = True
        self.warnings.add(warning)

    def open(self, path: Path, columns: Columns, sheet: str | None) -> tuple[TextFile, Header]:
        return open_table(path, columns, sheet, self.encoding, self.warnings)


def plain_id(text: pl.Expr) -> pl.Expr:
    """An id without the `.0` of a column of floats, or the apostrophe that guards a formula."""
    return text.str.replace(r"^(\d+)[.,]0+$", "${1}").str.replace(r"^'([=+@-])", "${1}")


def read_cells(source: TextFile, header: Header, fields: Collection[str]) -> pl.DataFrame:
    rows = pl.concat(read_batches(source, header, fields))
    # A stop, trip or route may be called NA; in any other column that is a blank.
    blanks = {field: [*BLANKS, "-"] for field in header.places if field not in NAMES}
    blanks["direction_id"] = BLANKS
    return rows.with_columns(
        pl.when(~pl.col(field).str.to_lowercase().is_in(spellings)).then(field)
        for field, spellings in blanks.items()
    ).with_columns(plain_id(pl.col(field)) for field in fields if "_id" in field)


LIMITS = Limits(size_bytes=2_000_000_000, rows=10_000_000)
_ZIP_MARK, _OLD_EXCEL_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PARQUET_MARK = b"PAR1"
_PARQUET_ROWS_AT_ONCE = 200_000
_CELL_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")
_FREE_CELLS, _MOST_CELLS_PER_USED = 20_000_000, 10
_PIECE_BYTES = 2**22


def open_table(
    path: Path, columns: Columns, sheet: str | None, encoding: str | None, warnings: Warnings
) -> tuple[TextFile, Header]:
    """The file's table and its header. Of a workbook's sheets, the one with the most fields."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    try:
        with path.open("rb") as file:
            mark = file.read(len(_ZIP_MARK))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if mark in (_ZIP_MARK, _OLD_EXCEL_MARK):
        _check_workbook(path, mark)
        sources = [
            TextFile(name, functools.partial(io.BytesIO, text), len(text), LIMITS, None, warnings)
            for name, text in _sheets_as_csv(path, sheet).items()
        ]
    elif sheet is not None:
        raise InputError(f"{path}: is not a workbook, so --sheet has no use")
    elif mark == _PARQUET_MARK:
        text = _parquet_as_csv(path)
        opened = functools.partial(io.BytesIO, text)
        sources = [TextFile(str(path), opened, len(text), LIMITS, None, warnings)]
    else:
        size_bytes = path.stat().st_size
        sources = [
            TextFile(str(path), lambda: path.open("rb"), size_bytes, LIMITS, encoding, warnings)
        ]
    tables = [(source, read_header(source, columns)) for source in sources]
    most = max(len(header.places) for _, header in tables)
    best = [table for table in tables if len(table[1].places) == most]
    if len(best) > 1:
        warnings.add(f"Several sheets look alike. Only {best[0][0].name} was read; see --sheet.")
    return best[0]


def _parquet_as_csv(path: Path) -> bytes:
    text = io.BytesIO()
    try:
        table = pl.scan_parquet(path, glob=False)
        if (rows := table.select(pl.len()).collect().item()) > LIMITS.rows:
            raise InputError(f"{path}: has more rows than the limit of {LIMITS.rows:,}")
        table = table.select(
            cell for name, kind in table.collect_schema().items() for cell in _cells(name, kind)
        )
        for start in range(0, max(rows, 1), _PARQUET_ROWS_AT_ONCE):
            piece = table.slice(start, _PARQUET_ROWS_AT_ONCE).collect()
            piece.write_csv(text, include_header=start == 0)
            check_size(str(path), text.tell(), LIMITS.size_bytes)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: is not a readable Parquet file ({cause:.200})") from None
    return text.getvalue()


def _cells(name: str, kind: Any, column: pl.Expr | None = None) -> Iterator[pl.Expr]:
    """A typed column as a CSV file would spell it. A struct gives a column for each field."""
    column = pl.selectors.by_name(name).as_expr() if column is None else column
    if isinstance(kind, pl.Struct):
        for field in kind.fields:
            yield from _cells(f"{name}.{field.name}", field.dtype, column.struct[field.name])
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


def _check_workbook(path: Path, mark: bytes) -> None:
    size_bytes = path.stat().st_size
    if mark == _ZIP_MARK:
        with open_archive(path) as archive:
            for member in archive.infolist():
                check_member(f"{path}: {member.filename}", member)
            size_bytes = sum(member.file_size for member in archive.infolist())
            check_size(str(path), size_bytes, LIMITS.size_bytes)
            try:
                for name in fnmatch.filter(archive.namelist(), "*sheets/*.xml"):
                    with archive.open(name) as sheet:
                        _check_extent(path, sheet)
            except DAMAGE as error:
                raise InputError(f"{path}: is a damaged workbook ({error})") from None
    check_size(str(path), size_bytes, LIMITS.size_bytes)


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
