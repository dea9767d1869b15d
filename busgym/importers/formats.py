"""Workbooks and Parquet files as text, so that every table is read by the rules for CSV."""

import contextlib
import fnmatch
import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import fastexcel
import polars as pl

from busgym.errors import InputError, unknown_name
from busgym.importers.tables import DAMAGE, Limits, check_member, check_size, open_archive

ZIP_MARK, OLD_EXCEL_MARK, PARQUET_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
MARK_BYTES = 4

_PARQUET_ROWS_AT_ONCE = 200_000
_CELL_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")
_FREE_CELLS, _MOST_CELLS_PER_USED = 20_000_000, 10
_PIECE_BYTES = 2**22


def first_bytes(path: Path) -> bytes:
    """Those that tell a file's format."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    try:
        with path.open("rb") as opened:
            return opened.read(MARK_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def sheets_as_csv(path: Path, wanted: str | None, limit_bytes: int) -> dict[str, bytes]:
    """The wanted sheet, or else all that are not empty, by the names that messages give them."""
    _check_workbook(path, first_bytes(path), limit_bytes)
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


def _check_workbook(path: Path, mark: bytes, limit_bytes: int) -> None:
    size_bytes = path.stat().st_size
    if mark.startswith(ZIP_MARK):
        with open_archive(path) as archive:
            for member in archive.infolist():
                check_member(f"{path}: {member.filename}", member)
            size_bytes = sum(member.file_size for member in archive.infolist())
            check_size(str(path), size_bytes, limit_bytes)
            try:
                for name in fnmatch.filter(archive.namelist(), "*sheets/*.xml"):
                    with archive.open(name) as sheet:
                        _check_extent(path, sheet)
            except DAMAGE as error:
                raise InputError(f"{path}: is a damaged workbook ({error})") from None
    check_size(str(path), size_bytes, limit_bytes)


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


def parquet_as_csv(path: Path, limits: Limits) -> bytes:
    text = io.BytesIO()
    with reading_parquet(str(path)):
        table, rows = open_parquet(str(path), path, limits.rows)
        for index, piece in enumerate(parquet_pieces(table, rows)):
            piece.write_csv(text, include_header=index == 0)
            check_size(str(path), text.tell(), limits.size_bytes)
    return text.getvalue()


@contextlib.contextmanager
def reading_parquet(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, *DAMAGE) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name}: is not a readable Parquet file ({cause:.200})") from None


def open_parquet(name: str, source: Path | bytes, most_rows: int) -> tuple[pl.LazyFrame, int]:
    """The table with flat columns, and how many rows it has."""
    table = pl.scan_parquet(io.BytesIO(source) if isinstance(source, bytes) else source, glob=False)
    if (rows := table.select(pl.len()).collect().item()) > most_rows:
        raise InputError(f"{name}: has more rows than the limit of {most_rows:,}")
    schema = table.collect_schema()
    return table.select(one for item in schema.items() for one in _parquet_columns(*item)), rows


def parquet_pieces(table: pl.LazyFrame, rows: int) -> Iterator[pl.DataFrame]:
    for start in range(0, max(rows, 1), _PARQUET_ROWS_AT_ONCE):
        yield table.slice(start, _PARQUET_ROWS_AT_ONCE).collect()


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
