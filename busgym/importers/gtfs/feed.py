"""A GTFS feed, in a zip or a folder: finding its tables, and reading their rows."""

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
from busgym.importers.draft import Warnings
from busgym.importers.tables import (
    DAMAGE,
    Dropped,
    Limits,
    TextFile,
    bad_cell,
    check_member,
    check_size,
    missing_column,
    open_archive,
    pieces,
    read_batches,
    read_header,
)
from busgym.importers.values import clocks_s, is_place, numbers, whole_numbers
from busgym.scenario.keys import DAY_S

STOP_TIMES_LIMITS = Limits(size_bytes=20_000_000_000, rows=250_000_000)

_OTHER_LIMITS = Limits(size_bytes=2_000_000_000, rows=30_000_000)
_REQUIRED = ("stops", "routes", "trips", "stop_times")
_TABLES = (*_REQUIRED, "calendar", "calendar_dates", "frequencies")
_FOR_POSITIONS = ("agency", "shapes")
"""No other import reads these, so they are checked only when they are read."""
_FOLDER_DEPTHS = ("*", "*/*", "*/*/*")
_INNER_ZIP_BYTES = 500_000_000  # it is held in memory
_MOST_FEEDS = 30
_BUS, _TROLLEYBUS, _EXTENDED_BUSES = 3, 11, (700, 800)
_STOP_TIME_FIELDS = ("trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence")
_NUMBER_FIELDS = ("shape_dist_traveled", "pickup_type", "drop_off_type", "timepoint")
# Demand-responsive rows name an area instead of a stop, or a window instead of a time.
_ON_DEMAND = ("start_pickup_drop_off_window", "location_id", "location_group_id")
_NOT_AVAILABLE = 1


class _File(NamedTuple):
    open: Callable[[], IO[bytes]]
    size_bytes: int
    member: zipfile.ZipInfo | None = None

    def check(self, place: str, limit_bytes: int) -> None:
        check_size(place, self.size_bytes, limit_bytes)
        if self.member is not None:
            check_member(place, self.member)


class _Fault(NamedTuple):
    table: str
    field: str
    want: str
    key: str
    rows: pl.DataFrame
    """The first bad row of each trip or service: its `key`, `line` and `value`."""


class Feed:
    """The tables that an import needs. No other file of the feed is opened.

    A malformed row is a *fault* of its trip or service. It stops an import only if that could be
    part of it.
    """

    def __init__(self, path: Path, files: Mapping[str, _File], encoding: str | None) -> None:
        self.path = path
        self.warnings = Warnings()
        self.dropped = Dropped()
        self._faults: list[_Fault] = []
        self._tables: dict[str, TextFile] = {}
        self._unchecked: dict[str, _File] = {}
        for table, name in _locate(path, list(files)).items():
            limits = STOP_TIMES_LIMITS if table == "stop_times" else _OTHER_LIMITS
            file, place = files[name], f"{path}: {name}"
            if table in _FOR_POSITIONS:
                self._unchecked[table] = file
            else:
                file.check(place, limits.size_bytes)
            self._tables[table] = TextFile(
                place, file.open, file.size_bytes, limits, encoding, self.warnings
            )

    def name(self, table: str) -> str:
        file = self._tables.get(table)
        return f"{self.path}: {table}.txt" if file is None else file.name

    def has(self, table: str) -> bool:
        """Whether the table is there, and is not blank."""
        if (file := self._tables.get(table)) is None:
            return False
        if table in self._unchecked:
            self._unchecked.pop(table).check(file.name, file.limits.size_bytes)
        return bool(next(pieces(file), "").strip())

    def batches(
        self, table: str, required: Sequence[str], optional: Sequence[str] = ()
    ) -> Iterator[pl.DataFrame]:
        file, fields = self._tables[table], [*required, *optional]
        header = read_header(file, {field: [field] for field in fields})
        for field in required:
            if field not in header.places:
                raise InputError(missing_column(file, header, field))
        return read_batches(file, header, fields, one_line_rows=table == "stop_times")

    def read(
        self, table: str, required: Sequence[str], optional: Sequence[str] = ()
    ) -> pl.DataFrame:
        """A whole table as text. An optional one that is absent or blank has no rows."""
        if table not in _REQUIRED and not self.has(table):
            return pl.DataFrame(
                schema={"line": pl.UInt32, **dict.fromkeys([*required, *optional], pl.String)}
            )
        return pl.concat(self.batches(table, required, optional))

    def note_fault(self, table: str, rows: pl.DataFrame, field: str, want: str) -> None:
        """Set aside the trips of these rows, whose `field` is not what it must be."""
        if rows.is_empty():
            return
        reason = f"{table}.txt: {field} is not {want}, on a trip that is not imported"
        self.dropped.count(rows, reason)
        key = "service_id" if table.startswith("calendar") else "trip_id"
        firsts = rows.unique(key, keep="first", maintain_order=True)
        firsts = firsts.select(key, "line", value=field)
        self._faults.append(_Fault(table, field, want, key, firsts))

    def has_fault(self, *tables: str) -> pl.Expr:
        """Whether a row of trips has a fault in one of these tables; in any, if none is named."""
        return pl.any_horizontal(
            pl.lit(False),
            *(
                pl.col(one.key).is_in(one.rows[one.key].implode()).fill_null(False)
                for one in self._faults
                if one.table in tables or not tables
            ),
        )

    def refuse_faults(self, trips: pl.DataFrame) -> None:
        """Raise for the first fault of any of these trips."""
        for table, field, want, key, rows in self._faults:
            for _, line, value in rows.filter(pl.col(key).is_in(trips[key].implode())).iter_rows():
                raise InputError(bad_cell(self.name(table), line, field, value, want))


@contextlib.contextmanager
def open_feed(path: PathLike, encoding: str | None) -> Iterator[Feed]:
    """A zip inside another is named as if that were a folder: `agency.zip/bus.zip`."""
    path = Path(path)
    outer = next((one for one in path.parents if one.is_file()), path)
    if outer.is_dir():
        found = itertools.chain.from_iterable(map(path.glob, _FOLDER_DEPTHS))
        files = {
            file.relative_to(path).as_posix(): _on_disk(file) for file in found if file.is_file()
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


def _on_disk(file: Path) -> _File:
    return _File(lambda: file.open("rb"), file.stat().st_size)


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
        return _is_bus(kinds).fill_null(True).any()

    chosen = zips if len(zips) > _MOST_FEEDS else list(filter(may_have_buses, zips)) or zips
    if len(chosen) > 1:
        listed = ", ".join(map(repr, zips[:_MOST_FEEDS]))
        raise InputError(
            f"{path}: holds several zips ({listed}); choose one, as in {path / chosen[0]}"
        )
    return inner(chosen[0])


def _locate(path: Path, names: Sequence[str]) -> dict[str, str]:
    """The name of each table, in the topmost folder that holds a feed."""
    folders: dict[PurePosixPath, dict[str, str]] = {}
    for name in sorted(names):  # so that stops.txt replaces stops.csv
        if _is_table(file := _plain_path(name), _TABLES + _FOR_POSITIONS):
            folders.setdefault(file.parent, {})[file.stem] = name
    folders = {one: own for one, own in folders.items() if own.keys() - _FOR_POSITIONS}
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


def _plain_path(name: str) -> PurePosixPath:
    file = PurePosixPath(name.replace("\\", "/").lower())
    return PurePosixPath() if "__macosx" in file.parts else file


def _is_table(file: PurePosixPath, tables: Sequence[str] = _TABLES) -> bool:
    return file.stem in tables and file.suffix in (".txt", ".csv")


def read_stops(feed: Feed) -> pl.DataFrame:
    optional = ["stop_name", "stop_code", "stop_lat", "stop_lon", "parent_station"]
    rows = _identified(feed, "stops", feed.read("stops", ["stop_id"], optional), "stop_id")
    if rows.is_empty():
        raise InputError(f"{feed.name('stops')}: has no stops")
    rows = rows.with_columns(lat=numbers(rows["stop_lat"]), lon=numbers(rows["stop_lon"]))
    lat, lon = pl.col("lat"), pl.col("lon")
    placed = is_place(lat, lon)
    given = pl.col("stop_lat").is_not_null() | pl.col("stop_lon").is_not_null()
    reason = "stops.txt: stop_lat and stop_lon are not a place"
    rows = feed.dropped.ignore(rows, given & ~placed.fill_null(False), reason, "lat", "lon")
    return rows.select("stop_name", "stop_code", "parent_station", lat, lon, stop="stop_id")


def read_routes(feed: Feed) -> pl.DataFrame:
    """Every route, with its `name` and whether it `is_bus`, which is null if that is not known."""
    names = ["route_short_name", "route_long_name"]  # a route need have only one of them
    rows = feed.read("routes", ["route_id", "route_type"], [*names, "agency_id"])
    rows = _identified(feed, "routes", rows, "route_id")
    rows = rows.with_columns(is_bus=_is_bus(rows["route_type"]), name=pl.coalesce(names))
    feed.dropped.ignore(rows, pl.col("is_bus").is_null(), "routes.txt: route_type is not a number")
    return rows.select("name", "route_long_name", "is_bus", "agency_id", route="route_id")


def _is_bus(route_types: pl.Series) -> pl.Series:
    """Null where the type is not a number."""
    kinds = numbers(route_types)
    return (kinds == _BUS) | (kinds == _TROLLEYBUS) | kinds.is_between(*_EXTENDED_BUSES)


def read_trips(feed: Feed, routes: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """The trips that may be those of buses, and the id of every trip."""
    fields = ["trip_id", "route_id", "service_id"]
    rows = feed.read("trips", fields, ["direction_id", "block_id", "shape_id"])
    rows = _identified(feed, "trips", rows, *fields)
    trips = rows.with_columns(route="route_id").join(
        routes, on="route", how="left", maintain_order="left"
    )
    trips = trips.filter(pl.col("is_bus").fill_null(True))
    if trips.is_empty() and not routes["is_bus"].any():
        raise InputError(f"{feed.name('routes')}: has no bus route (route_type 3, 11 or 700-800)")
    if trips.is_empty():
        raise InputError(f"{feed.name('trips')}: has no trip with the route_id of a bus route")
    for field in fields[1:]:
        feed.note_fault("trips", trips.filter(pl.col(field).is_null()), field, "given")
    first = pl.col("trip_id").is_first_distinct()
    feed.note_fault("trips", trips.filter(~first), "trip_id", "unlike that of any other trip")
    trips = trips.filter(first).with_columns(name=pl.coalesce("name", "route"))
    return trips.drop("too_long", "route_id"), rows["trip_id"]


def read_frequencies(feed: Feed, trips: pl.DataFrame, all_trip_ids: pl.Series) -> pl.DataFrame:
    table, times = "frequencies", ("start_time", "end_time")
    rows = feed.read(table, ["trip_id", *times, "headway_secs"], ["exact_times"])
    known = pl.col("trip_id").is_in(all_trip_ids.implode()).fill_null(False)
    rows = feed.dropped.drop(rows, ~known, "frequencies.txt: its trip_id is not in trips.txt")
    rows = rows.join(trips["trip_id", "trip"], on="trip_id", maintain_order="left")
    every_s = whole_numbers(rows["headway_secs"])
    good = every_s.is_between(1, 1e9).fill_null(False)
    feed.note_fault(table, rows.filter(~good), "headway_secs", "a whole number above 0")
    for field in times:
        feed.note_fault(table, rows.filter(pl.col(field).is_null()), field, "given")
    begin_s, until_s = (_read_clocks_s(feed, table, rows, field) for field in times)
    until_s += (until_s < begin_s).cast(pl.Float64) * DAY_S
    nominal = numbers(rows["exact_times"]).ne_missing(1)
    rows = rows.select(
        "trip", "line", begin_s=begin_s, until_s=until_s, every_s=every_s, nominal=nominal
    )
    empty = pl.col("begin_s") == pl.col("until_s")
    feed.dropped.count(rows.filter(empty), "frequencies.txt: it ends as it starts")
    return rows.filter(good).drop_nulls()


def read_stop_times(feed: Feed, trip_ids: pl.Series, all_trip_ids: pl.Series) -> pl.DataFrame:
    """The rows of these trips, in the file's order. `trip` is an index into `trip_ids`.

    Each batch is parsed as it is read, so that the table takes little memory.
    """
    trips = pl.Enum(pl.concat([trip_ids, all_trip_ids]).unique(maintain_order=True))
    trip = pl.col("trip_id").cast(trips, strict=False).to_physical().cast(pl.UInt32)
    batches = []
    for rows in feed.batches("stop_times", _STOP_TIME_FIELDS, (*_NUMBER_FIELDS, *_ON_DEMAND)):
        rows = rows.with_columns(trip=trip)
        unknown = pl.col("trip").is_null()
        rows = feed.dropped.drop(rows, unknown, "stop_times.txt: its trip_id is not in trips.txt")
        rows = rows.filter(pl.col("trip") < len(trip_ids))
        on_demand = pl.any_horizontal(pl.col(_ON_DEMAND).is_not_null())
        rows = feed.dropped.drop(rows, on_demand, "stop_times.txt: demand-responsive")
        batches.append(_parse_stop_times(feed, rows))
    return pl.concat(batches)


def _parse_stop_times(feed: Feed, rows: pl.DataFrame) -> pl.DataFrame:
    sequence = whole_numbers(rows["stop_sequence"])
    arrival_s = _read_clocks_s(feed, "stop_times", rows, "arrival_time")
    departure_s = _read_clocks_s(feed, "stop_times", rows, "departure_time")
    feed.note_fault(
        "stop_times", rows.filter(sequence.is_null()), "stop_sequence", "a whole number"
    )
    feed.note_fault("stop_times", rows.filter(pl.col("stop_id").is_null()), "stop_id", "given")
    feed.dropped.ignore(rows, pl.col("too_long"), "stop_times.txt: more cells than headings")
    parsed = {field: numbers(rows[field]) for field in _NUMBER_FIELDS}
    for field, values in parsed.items():
        if values.null_count() > rows[field].null_count():
            bad = pl.lit(values.is_null()) & pl.col(field).is_not_null()
            feed.dropped.ignore(rows, bad, f"stop_times.txt: {field} is not a number")
    pickup, drop_off = parsed["pickup_type"], parsed["drop_off_type"]
    return rows.select(
        "trip",
        "line",
        stop=pl.col("stop_id").cast(pl.Categorical),
        sequence=sequence,
        arrival_s=arrival_s.fill_null(departure_s).cast(pl.Float32),
        departure_s=departure_s.fill_null(arrival_s).cast(pl.Float32),
        travelled=parsed["shape_dist_traveled"].cast(pl.Float32),
        picks_up=pickup.ne_missing(_NOT_AVAILABLE),
        drops_off=drop_off.ne_missing(_NOT_AVAILABLE),
        timepoint=parsed["timepoint"] == 1,
    ).drop_nulls("stop")


def _identified(feed: Feed, table: str, rows: pl.DataFrame, *same: str) -> pl.DataFrame:
    """Without the rows that lack the first of these fields, or repeat all of them."""
    rows = feed.dropped.drop(rows, pl.col(same[0]).is_null(), f"{table}.txt: no {same[0]}")
    repeated = ~pl.struct(same).is_first_distinct()
    return feed.dropped.drop(rows, repeated, f"{table}.txt: the {same[0]} of an earlier row")


def _read_clocks_s(feed: Feed, table: str, rows: pl.DataFrame, field: str) -> pl.Series:
    times_s = clocks_s(rows[field])
    bad = times_s.is_null() & rows[field].is_not_null()
    feed.note_fault(table, rows.filter(bad), field, "a time such as 07:30:00")
    return times_s
