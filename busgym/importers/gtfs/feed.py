"""A feed's files, in a zip or a folder."""

import contextlib
import functools
import io
import itertools
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

import polars as pl

from busgym.errors import InputError, check_choice
from busgym.files import PathLike
from busgym.importers.archives import DAMAGE, check_member, check_size, open_archive
from busgym.importers.dropped import Dropped
from busgym.importers.tables import missing_column, read_batches, read_header
from busgym.importers.text import Limits, Source, pieces
from busgym.importers.values import numbers

STOP_TIMES_LIMITS = Limits(size_bytes=20_000_000_000, rows=250_000_000)
OTHER_LIMITS = Limits(size_bytes=2_000_000_000, rows=30_000_000)
_REQUIRED = ("stops", "routes", "trips", "stop_times")
_TABLES = (*_REQUIRED, "calendar", "calendar_dates", "frequencies")
_FOLDER_DEPTHS = ("*", "*/*", "*/*/*")
_INNER_ZIP_BYTES = 500_000_000  # it is held in memory
_MOST_FEEDS = 30
_BUS, _TROLLEYBUS, _EXTENDED_BUSES = 3, 11, (700, 800)


class _File(NamedTuple):
    open: Callable[[], IO[bytes]]
    size_bytes: int
    member: zipfile.ZipInfo | None = None

    def check(self, place: str, limit_bytes: int) -> None:
        check_size(place, self.size_bytes, limit_bytes)
        if self.member is not None:
            check_member(place, self.member)


class Feed:
    """The tables that an import needs. No other file of the feed is opened."""

    def __init__(self, path: Path, files: Mapping[str, _File], encoding: str | None) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.dropped = Dropped()
        self._sources: dict[str, Source] = {}
        for table, name in _locate(path, list(files)).items():
            limits = STOP_TIMES_LIMITS if table == "stop_times" else OTHER_LIMITS
            file, place = files[name], f"{path}: {name}"
            file.check(place, limits.size_bytes)
            self._sources[table] = Source(
                place, file.open, file.size_bytes, limits, encoding, self.warnings
            )

    def name(self, table: str) -> str:
        source = self._sources.get(table)
        return f"{self.path}: {table}.txt" if source is None else source.name

    def batches(
        self, table: str, required: Sequence[str], optional: Sequence[str] = ()
    ) -> Iterator[pl.DataFrame]:
        source, fields = self._sources[table], [*required, *optional]
        header = read_header(source, {field: [field] for field in fields})
        for field in required:
            if field not in header.places:
                raise InputError(missing_column(source, header, field))
        return read_batches(source, header, fields, one_line_rows=table == "stop_times")

    def read(
        self, table: str, required: Sequence[str], optional: Sequence[str] = ()
    ) -> pl.DataFrame:
        """A whole table as text. An optional one that is absent or blank has no rows."""
        source = self._sources.get(table)
        if source is None or (table not in _REQUIRED and not next(pieces(source), "").strip()):
            return pl.DataFrame(
                schema={"line": pl.UInt32, **dict.fromkeys([*required, *optional], pl.String)}
            )
        return pl.concat(self.batches(table, required, optional))


def is_bus(route_types: pl.Series) -> pl.Series:
    """Null where the type is not a number."""
    kinds = numbers(route_types)
    return (kinds == _BUS) | (kinds == _TROLLEYBUS) | kinds.is_between(*_EXTENDED_BUSES)


@contextlib.contextmanager
def open_feed(path: PathLike, encoding: str | None) -> Iterator[Feed]:
    """A zip inside another is named as if that were a folder: `agency.zip/bus.zip`."""
    path = Path(path)
    outer = next((one for one in path.parents if one.is_file()), path)
    if outer.is_dir():
        found = itertools.chain.from_iterable(map(path.glob, _FOLDER_DEPTHS))
        files = {
            file.relative_to(path).as_posix(): _File(_opener(file), file.stat().st_size)
            for file in found
            if file.is_file()
        }
        yield _find_feed(path, files, encoding)
    elif outer.is_file():
        with open_archive(outer) as archive:
            files = _members(archive)
            if outer != path:
                name = path.relative_to(outer).as_posix()
                check_choice(f"file inside {outer}:", name, files)
                files = _inner_files(path, files[name])
            yield _find_feed(path, files, encoding)
    else:
        raise InputError(f"{path}: no such file or folder; give a GTFS zip, or its unpacked folder")


def _opener(file: Path) -> Callable[[], IO[bytes]]:
    return lambda: file.open("rb")


def _members(archive: zipfile.ZipFile) -> dict[str, _File]:
    return {
        member.filename: _File(functools.partial(archive.open, member), member.file_size, member)
        for member in archive.infolist()
    }


def _inner_files(path: Path, file: _File) -> dict[str, _File]:
    file.check(str(path), _INNER_ZIP_BYTES)
    try:
        with file.open() as stream:
            return _members(zipfile.ZipFile(io.BytesIO(stream.read())))
    except (*DAMAGE, ValueError) as error:
        raise InputError(f"{path}: not a readable zip archive ({error})") from None


def _find_feed(path: Path, files: Mapping[str, _File], encoding: str | None) -> Feed:
    """The feed of these files, or else the one with buses among the zips that they include."""
    zips = sorted(name for name in files if _plain_path(name).suffix == ".zip")
    if not zips or any(_is_table(_plain_path(name)) for name in files):
        return Feed(path, files, encoding)

    def inner(name: str) -> Feed:
        return Feed(path / name, _inner_files(path / name, files[name]), encoding)

    def may_have_buses(name: str) -> bool:
        try:
            kinds = inner(name).read("routes", ["route_type"])["route_type"]
        except InputError:
            return True
        return is_bus(kinds).fill_null(True).any()

    chosen = zips if len(zips) > _MOST_FEEDS else list(filter(may_have_buses, zips)) or zips
    if len(chosen) > 1:
        listed = ", ".join(map(repr, zips[:_MOST_FEEDS]))
        raise InputError(
            f"{path}: holds several zips ({listed}); choose one, as in {path / chosen[0]}"
        )
    return inner(chosen[0])


def _plain_path(name: str) -> PurePosixPath:
    file = PurePosixPath(name.replace("\\", "/").lower())
    return PurePosixPath() if "__macosx" in file.parts else file


def _is_table(file: PurePosixPath) -> bool:
    return file.stem in _TABLES and file.suffix in (".txt", ".csv")


def _locate(path: Path, names: Sequence[str]) -> dict[str, str]:
    """The name of each table, in the topmost folder that holds a feed."""
    folders: dict[PurePosixPath, dict[str, str]] = {}
    for name in sorted(names):  # so that stops.txt replaces stops.csv
        if _is_table(file := _plain_path(name)):
            folders.setdefault(file.parent, {})[file.stem] = name
    ranks = {one: ("stop_times" not in folders[one], len(one.parts)) for one in folders}
    best = [folder for folder, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        listed = ", ".join(repr(str(folder)) for folder in best[:_MOST_FEEDS])
        raise InputError(f"{path}: holds several feeds ({listed}); unpack it and give one folder")
    tables = folders[best[0]] if best else {}
    missing = [f"{table}.txt" for table in _REQUIRED if table not in tables]
    if "calendar" not in tables and "calendar_dates" not in tables:
        missing.append("calendar.txt or calendar_dates.txt")
    if missing:
        raise InputError(f"{path}: not a whole GTFS feed; missing: {', '.join(missing)}")
    return tables
