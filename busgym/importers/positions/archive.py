"""An archive of vehicle positions: its files, in whatever format, as batches of text cells."""

import collections
import dataclasses
import functools
import gzip
import io
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import polars as pl

from busgym.errors import InputError, counted
from busgym.importers import formats
from busgym.importers.corridor import some_of
from busgym.importers.draft import Kind, Warnings
from busgym.importers.events import columns
from busgym.importers.positions import snapshots
from busgym.importers.tables import (
    DAMAGE,
    Header,
    Limits,
    TextFile,
    check_member,
    check_size,
    missing_column,
    open_archive,
    read_batches,
    read_header,
)

TIME, TRIP = "event_timestamp", "trip_id_performed"
LIMITS = Limits(size_bytes=8_000_000_000, rows=30_000_000)
"""For all the files together."""

_NEEDED = (TIME, TRIP, "latitude", "longitude")
_MOST_FILES = 2_000_000
_MOST_HELD_BYTES = 500_000_000  # of a snapshot, or of a packed Parquet file
_PINGS_AT_ONCE = 200_000
_GZIP_MARK = b"\x1f\x8b"
_TABLE_SUFFIXES = {".csv", ".tsv", ".parquet"}
_MEASURED = "vehicle position gps location event recorded measurement ping report avl device -"
_RECIPES: dict[str, list[tuple[str, ...]]] = {
    TIME: [
        (_MEASURED, "timestamp datetime time ts epoch", "- local utc"),
        ("recordedattime recordedat tmstmp lastupdated updatedat",),
        *columns.RECIPES["prediction_time"],
    ],
    TRIP: [
        ("tripidscheduled gtfstripid",),
        *columns.RECIPES[TRIP],
        ("datedvehiclejourneyref tatripid",),
    ],
    **{
        field: [(names, "- position gps vehicle", "- deg degrees")]
        for field, names in (("latitude", "latitude lat"), ("longitude", "longitude lon lng long"))
    },
    "vehicle_id": [*columns.RECIPES["vehicle_id"], ("vehicleref vehiclelabel vid",)],
    "route_id": [*columns.RECIPES["route_id"], ("lineref rt",)],
    "start_time": [("trip", "starttime")],
    "service_date": [("startdate tripstartdate",), *columns.RECIPES["service_date"]],
}
# A flattened GTFS-Realtime feed has the whole path to each field in its headings.
_REALTIME_PATHS = {
    TIME: "timestamp",
    TRIP: "trip.trip_id",
    "latitude": "position.latitude",
    "longitude": "position.longitude",
    "vehicle_id": "vehicle.id",
    "route_id": "trip.route_id",
    "start_time": "trip.start_time",
    "service_date": "trip.start_date",
}
FIELDS = tuple(_RECIPES)


class _File(NamedTuple):
    """`is_named` if the user gave this very file, and not a folder or a zip that has it."""

    name: str
    open: Callable[[], IO[bytes]]
    size_bytes: int
    is_named: bool
    path: Path | None = None


@functools.cache
def _known_headings() -> dict[str, list[str]]:
    return {
        field: [
            *(f"{root}.{path}" for root in ("entity.vehicle", "vehicle")),
            *([path] if "." in path else []),
            *columns.spellings(field, _RECIPES[field]),
        ]
        for field, path in _REALTIME_PATHS.items()
    }


@dataclasses.dataclass
class Archive:
    """The files that the user gave, and how to read them. Reading fills in the rest."""

    paths: Sequence[Path]
    mappings: Mapping[str, str]
    encoding: str | None
    warnings: Warnings
    pings: int = 0
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    files: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """How many were read of each kind: `table` and `snapshot`."""

    def __post_init__(self) -> None:
        self._mapped = columns.resolve_mappings(self.mappings, _known_headings())
        self._columns = columns.with_mapped(_known_headings(), self._mapped)
        self._skipped: list[str] = []
        self._last_line = self._unpacked_bytes = 0
        self._files = [file for path in self.paths for file in _files_in(path)]
        check_size(self.name, sum(file.size_bytes for file in self._files), LIMITS.size_bytes)
        if len(self._files) > _MOST_FILES:
            raise InputError(f"{self.name}: has more files than the limit of {_MOST_FILES:,}")

    @property
    def name(self) -> str:
        return some_of(list(map(str, self.paths)))

    def batches(self) -> Iterator[pl.DataFrame]:
        """The `FIELDS` as text, with `too_long`, and a `line` that runs on through the files."""
        waiting: list[snapshots.Row] = []
        for file in map(self._unpacked, self._files):
            mark = self._read(file, formats.MARK_BYTES)
            if snapshots.is_snapshot(mark):
                waiting += self._snapshot(file)
            elif file.is_named or (mark and _is_table(file.name, mark)):
                self.files["table"] += 1
                first_line = self._last_line
                yield from (self._counted(rows, first_line) for rows in self._table(file, mark))
            else:
                self._skipped.append(file.name)
            if len(waiting) >= _PINGS_AT_ONCE:
                yield self._counted(_as_cells(waiting), self._last_line)
                waiting = []
        if waiting:
            yield self._counted(_as_cells(waiting), self._last_line)
        self._account_for_files()

    def _counted(self, rows: pl.DataFrame, first_line: int) -> pl.DataFrame:
        self.pings += len(rows)
        if self.pings > LIMITS.rows:
            raise InputError(f"{self.name}: has more pings than the limit of {LIMITS.rows:,}")
        rows = rows.with_columns(pl.col("line") + first_line)
        self._last_line = rows["line"][-1] if len(rows) else self._last_line
        return rows

    def _account_for_files(self) -> None:
        if not self.pings:
            found = f"{counted(len(self._files), 'file')}, but " if len(self._files) > 1 else ""
            raise InputError(
                f"{self.name}: has {found}no vehicle positions. Give tables as CSV or Parquet, or "
                "GTFS-Realtime snapshots of vehicle positions, and not of trip updates or alerts."
            )
        if self._skipped:
            self.warnings.add(
                f"Skipped {counted(len(self._skipped), 'file')}, as damaged or as neither a table "
                f"nor a GTFS-Realtime snapshot: {some_of(self._skipped)}.",
                Kind.REMARK,
            )

    def _read(self, file: _File, size_bytes: int) -> bytes:
        """A file that the user did not name reads as empty if it is damaged."""
        try:
            with file.open() as stream:
                return stream.read(size_bytes)
        except DAMAGE as error:
            if file.is_named:
                raise InputError(f"{file.name}: cannot be read: {error}") from None
            return b""

    def _whole(self, file: _File) -> bytes:
        check_size(file.name, file.size_bytes, _MOST_HELD_BYTES)
        return self._read(file, file.size_bytes)

    def _unpacked(self, file: _File) -> _File:
        """A gzip file does not state its size, so it is unpacked once to learn that."""
        if self._read(file, len(_GZIP_MARK)) != _GZIP_MARK:
            return file
        unpacked = file._replace(open=functools.partial(_gunzipped, file), path=None)
        size_bytes = 0
        try:
            with unpacked.open() as stream:
                while piece := stream.read(2**22):
                    size_bytes += len(piece)
                    check_size(self.name, self._unpacked_bytes + size_bytes, LIMITS.size_bytes)
        except DAMAGE as error:
            if file.is_named:
                raise InputError(f"{file.name}: is a damaged gzip file ({error})") from None
            return file._replace(open=io.BytesIO)
        self._unpacked_bytes += size_bytes
        return unpacked._replace(size_bytes=size_bytes)

    def _snapshot(self, file: _File) -> list[snapshots.Row]:
        rows = snapshots.read_snapshot(self._whole(file))
        if rows is not None:
            self.files["snapshot"] += 1
        elif len(self._files) == 1:
            raise InputError(f"{file.name}: is a damaged GTFS-Realtime snapshot")
        else:
            self._skipped.append(file.name)
        return rows or []

    def _table(self, file: _File, mark: bytes) -> Iterator[pl.DataFrame]:
        if mark == formats.PARQUET_MARK:
            yield from self._parquet(file)
            return
        tables = [self._text(file.name, file.open, file.size_bytes, self.encoding)]
        if file.path and mark in (formats.ZIP_MARK, formats.OLD_EXCEL_MARK):
            sheets = formats.sheets_as_csv(file.path, None, _MOST_HELD_BYTES)
            tables = [self._in_memory(name, text) for name, text in sheets.items()]
        headers = [read_header(table, self._columns) for table in tables]
        most = max(len(header.places) for header in headers)
        for table, header in zip(tables, headers, strict=True):
            if len(header.places) == most:
                yield from read_batches(table, self._checked(table, header), FIELDS, True)

    def _parquet(self, file: _File) -> Iterator[pl.DataFrame]:
        with formats.reading_parquet(file.name):
            source = file.path or self._whole(file)
            table, rows = formats.open_parquet(file.name, source, LIMITS.rows)
            names = table.collect_schema().names()
            text = self._in_memory(file.name, pl.DataFrame(schema=names).write_csv().encode())
            places = self._checked(text, read_header(text, self._columns)).places
            table = table.select(pl.nth(place).alias(field) for field, place in places.items())
            line = 1
            for piece in formats.parquet_pieces(table, rows):
                yield _with_all_fields(piece, line)
                line += len(piece)

    def _text(
        self, name: str, opener: Callable[[], IO[bytes]], size_bytes: int, encoding: str | None
    ) -> TextFile:
        return TextFile(name, opener, size_bytes, LIMITS, encoding, self.warnings)

    def _in_memory(self, name: str, text: bytes) -> TextFile:
        return self._text(name, functools.partial(io.BytesIO, text), len(text), None)

    def _checked(self, table: TextFile, header: Header) -> Header:
        for field, column in self._mapped.items():
            if column and field not in header.places:
                raise InputError(missing_column(table, header, column))
        if missing := [field for field in _NEEDED if field not in header.places]:
            raise InputError(columns.needs_columns(table, header, *missing))
        self.headings |= {field: header.headings[place] for field, place in header.places.items()}
        return header


def _gunzipped(file: _File) -> Any:
    stream: Any = file.open()
    unpacked = gzip.GzipFile(fileobj=stream, mode="rb")
    unpacked.myfileobj = stream  # it closes only a file that it takes to be its own
    return unpacked


def _files_in(path: Path) -> Iterator[_File]:
    """The file itself, or all those in a folder or a zip, in the order of their names."""
    found = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    for one in found:
        if one != path and _is_hidden(one.relative_to(path).as_posix()):
            continue
        if (one == path or one.suffix.lower() == ".zip") and _is_zip(one):
            yield from _members(one)
        else:
            opener: Any = functools.partial(one.open, "rb")
            yield _File(str(one), opener, one.stat().st_size, one == path, one)


def _is_zip(path: Path) -> bool:
    """A workbook is a zip too, but counts as one table."""
    if formats.first_bytes(path) != formats.ZIP_MARK:
        return False
    with open_archive(path) as archive:
        return {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())


def _members(path: Path) -> Iterator[_File]:
    archive: zipfile.ZipFile = open_archive(path)  # it closes once its members are gone
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        if not (member.is_dir() or _is_hidden(member.filename)):
            check_member(name := f"{path}: {member.filename}", member)
            yield _File(name, functools.partial(archive.open, member), member.file_size, False)


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)


def _is_table(name: str, mark: bytes) -> bool:
    suffix = PurePosixPath(name.lower().removesuffix(".gz")).suffix
    return mark == formats.PARQUET_MARK or suffix in _TABLE_SUFFIXES


def _as_cells(rows: list[snapshots.Row]) -> pl.DataFrame:
    kinds = (pl.UInt64, *[pl.String] * 4, pl.Float64, pl.Float64)
    cells = zip(snapshots.FIELDS, zip(*rows, strict=True), kinds, strict=True)
    return _with_all_fields(pl.DataFrame(pl.Series(*own, strict=False) for own in cells), 1)


def _with_all_fields(rows: pl.DataFrame, first_line: int) -> pl.DataFrame:
    """Typed columns, as `read_batches` would give them."""
    cells = (
        (pl.col(field) if field in rows else pl.lit(None)).cast(pl.String).alias(field)
        for field in FIELDS
    )
    rows = rows.select(cells).with_columns(pl.all().str.strip_chars().replace("", None))
    return rows.with_row_index("line", first_line).with_columns(too_long=False)
