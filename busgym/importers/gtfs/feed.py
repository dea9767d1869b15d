"""A feed's files, in a zip or a folder."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO

import polars as pl

from busgym.errors import InputError
from busgym.files import PathLike
from busgym.importers.archives import check_member, check_size, open_archive
from busgym.importers.tables import missing_column, read_batches, read_header
from busgym.importers.text import Limits, Source, pieces

STOP_TIMES_LIMITS = Limits(size_bytes=20_000_000_000, rows=250_000_000)
OTHER_LIMITS = Limits(size_bytes=2_000_000_000, rows=30_000_000)
_REQUIRED = ("stops", "routes", "trips", "stop_times")
_TABLES = (*_REQUIRED, "calendar", "calendar_dates", "frequencies")
_FOLDER_DEPTHS = ("*", "*/*", "*/*/*")


class Feed:
    """The tables that an import needs. No other file of the feed is opened."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._encoding = encoding
        self._sources: dict[str, Source] = {}

    def add(self, table: str, name: str, opener: Callable[[], IO[bytes]], size_bytes: int) -> None:
        limits = STOP_TIMES_LIMITS if table == "stop_times" else OTHER_LIMITS
        place = f"{self.path}: {name}"
        check_size(place, size_bytes, limits.size_bytes)
        self._sources[table] = Source(
            place, opener, size_bytes, limits, self._encoding, self.warnings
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
        return read_batches(source, header, fields)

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


@contextlib.contextmanager
def open_feed(path: PathLike, encoding: str | None) -> Iterator[Feed]:
    path = Path(path)
    feed = Feed(path, encoding)
    if path.is_dir():
        found = itertools.chain.from_iterable(map(path.glob, _FOLDER_DEPTHS))
        names = [file.relative_to(path).as_posix() for file in found if file.is_file()]
        for table, name in _locate(path, names).items():
            file = path / name
            feed.add(table, name, functools.partial(_open_bytes, file), file.stat().st_size)
        yield feed
    elif path.is_file():
        with open_archive(path) as archive:
            for table, name in _locate(path, archive.namelist()).items():
                member = archive.getinfo(name)
                feed.add(table, name, functools.partial(archive.open, member), member.file_size)
                check_member(feed.name(table), member)
            yield feed
    else:
        raise InputError(f"{path}: no such file or folder; give a GTFS zip, or its unpacked folder")


def _open_bytes(file: Path) -> IO[bytes]:
    return file.open("rb")


def _locate(path: Path, names: Sequence[str]) -> dict[str, str]:
    """The name of each table, in the topmost folder that holds a feed."""
    folders: dict[PurePosixPath, dict[str, str]] = {}
    for name in sorted(names):  # so that stops.txt replaces stops.csv
        file = PurePosixPath(name.replace("\\", "/").lower())
        if (
            file.stem in _TABLES
            and file.suffix in (".txt", ".csv")
            and "__macosx" not in file.parts
        ):
            folders.setdefault(file.parent, {})[file.stem] = name
    ranks = {one: ("stop_times" not in folders[one], len(one.parts)) for one in folders}
    best = [folder for folder, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        listed = ", ".join(repr(str(folder)) for folder in best[:5])
        raise InputError(f"{path}: holds several feeds ({listed}); unpack it and give one folder")
    tables = folders[best[0]] if best else {}
    missing = [f"{table}.txt" for table in _REQUIRED if table not in tables]
    if "calendar" not in tables and "calendar_dates" not in tables:
        missing.append("calendar.txt or calendar_dates.txt")
    if missing:
        inner = [name for name in names if name.lower().endswith(".zip")]
        hint = f"; if the feed is {inner[0]!r} inside it, give that" if inner and not best else ""
        raise InputError(f"{path}: not a whole GTFS feed; missing: {', '.join(missing)}{hint}")
    return tables
