"""One route's pings: picked from an archive, put on one clock, and sorted into tracks.

A *track* is what one vehicle sent under one trip's id, without a long break.
"""

from typing import NamedTuple

import polars as pl

from busgym.errors import InputError, argument, counted
from busgym.importers.events.columns import column_argument
from busgym.importers.events.read import BLANKS, LONGEST_GAP_S, plain_id
from busgym.importers.events.times import TimeFormat, read_moments, stated_offset_s
from busgym.importers.positions.archive import FIELDS, TIME, TRIP, Archive
from busgym.importers.positions.route import Route
from busgym.importers.tables import Dropped, describe_rows, plain, refuse_rows
from busgym.importers.values import (
    FIRST_DATE,
    LAST_DATE,
    clocks_s,
    date_order_in,
    is_place,
    numbers,
)
from busgym.scenario.keys import DAY_S

_ROWS_AT_ONCE = 500_000
_THINNED_STEP_S = 10  # matching looks back over a number of pings, which must span some time
_TRACK = ("trip_id", "vehicle", "began_s")
_PLACE = ("lat", "lon")


class Pings(NamedTuple):
    """The pings of one route.

    Attributes:
        rows: Each ping's `line`, `track`, `lat`, `lon`, its Unix time `time_s`, and the time
            `until_s` up to which the same position came again.
        tracks: Each `track` with its `trip_id`, `vehicle`, and the trip's stated start `began_s`.
        timezone: That of the timetable.
        step_s: The usual time from one ping to the next.
        is_zoned: Whether the times stated their zone, or were taken to be UTC.
    """

    rows: pl.DataFrame
    tracks: pl.DataFrame
    timezone: str
    step_s: float
    is_zoned: bool


def read_pings(archive: Archive, route: Route, time_format: TimeFormat, dropped: Dropped) -> Pings:
    """`dropped` keeps the account of those that are left out."""
    picker = _Picker(archive, route, dropped)
    rows = pl.concat(map(picker.pick, archive.batches()))
    if rows.is_empty():
        raise InputError(picker.why_none())
    rows, is_zoned = _with_times(archive, route, rows, time_format)
    zone = time_format.timezone or route.timezone or "UTC"
    rows = dropped.drop(rows, pl.col("time_s").is_null(), "no readable time")
    if rows.is_empty():
        raise InputError(f"{archive.name}: no ping of route {route.name} has a readable time")
    rows = _in_tracks(rows, dropped)
    tracks = rows.filter(pl.col("track").is_first_distinct()).select(
        "track", pl.col("trip_id", "vehicle").cast(pl.String), "began_s"
    )
    rows, step_s = _thinned(rows.drop(_TRACK), dropped)
    return Pings(_with_standing(rows), tracks, zone, step_s, is_zoned)


class _Picker:
    """Takes the route's pings from each batch, so that no others stay in memory."""

    def __init__(self, archive: Archive, route: Route, dropped: Dropped) -> None:
        self._archive, self._route, self._dropped = archive, route, dropped
        ids = route.all_trip_ids.unique().rename("id").to_frame()
        loose = ids.select(spelt=_loosely(pl.col("id")), id="id").unique("spelt", keep="none")
        self._exact, self._loose = set(ids["id"]), dict(loose.rows())
        self._own = set(route.trips["trip_id"])
        self._once = route.trips.filter(~pl.col("repeats"))["trip_id"].implode()
        self._names = pl.Series(route.spellings).to_frame().select(_loosely(pl.first())).to_series()
        self._stranger: str | None = None

    def pick(self, rows: pl.DataFrame) -> pl.DataFrame:
        dropped, blanks = self._dropped, [*BLANKS, "-"]
        rows = dropped.drop(rows, pl.col("too_long"), "more cells than the header has")
        rows = self._of_the_route(rows)
        rows = rows.with_columns(
            pl.when(~pl.col(field).str.to_lowercase().is_in(blanks)).then(field)
            for field in FIELDS
            if field not in (TRIP, "route_id")
        )
        rows = rows.with_columns(
            lat=numbers(rows["latitude"]),
            lon=numbers(rows["longitude"]),
            began_s=clocks_s(rows["start_time"]).cast(pl.Float32),
        )
        has_place = is_place(*map(pl.col, _PLACE)).fill_null(False)
        return dropped.drop(rows, ~has_place, "no position in degrees").select(
            *("line", TIME, *_PLACE),
            pl.col("trip_id", "service_date").cast(pl.Categorical),
            vehicle=plain_id(pl.col("vehicle_id")).cast(pl.Categorical),
            began_s=pl.when(~pl.col("trip_id").is_in(self._once)).then("began_s"),
        )

    def _of_the_route(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Those of its trips, and those that name it beside a trip that the feed lacks."""
        given = pl.col(TRIP)
        ids = rows.select(given.drop_nulls().unique()).with_columns(
            loose=_loosely(given), plain=plain_id(given)
        )
        in_feed = {
            name: name if name in self._exact else self._loose.get(loose)
            for name, loose, _ in ids.rows()
        }
        known = pl.Series(in_feed.values(), dtype=pl.String)
        ids = ids.select(
            given,
            trip_id=pl.coalesce(known, pl.when(~pl.col("loose").is_in(BLANKS)).then("plain")),
            is_known=known.is_not_null(),
            is_own=pl.Series([one in self._own for one in in_feed.values()], dtype=pl.Boolean),
        )
        rows = rows.join(ids, on=TRIP, how="left", maintain_order="left")
        routes = rows["route_id"].drop_nulls().unique().to_frame()
        named = routes.filter(_loosely(pl.first()).is_in(self._names.implode())).to_series()
        is_named, is_known = pl.col("route_id").is_in(named.implode()), pl.col("is_known")
        is_other = pl.when(is_known).then(~pl.col("is_own")).otherwise(~is_named)
        rows = self._dropped.drop(rows, is_other, "of another route")
        rows = self._dropped.drop(rows, pl.col("trip_id").is_null(), "no trip")
        is_stranger = ~is_known & pl.col("route_id").is_null()
        self._stranger = self._stranger or next(iter(rows.filter(is_stranger)["trip_id"]), None)
        return self._dropped.drop(rows, is_stranger, "its trip is not in the feed")

    def why_none(self) -> str:
        route, found = self._route, "; ".join(describe_rows(self._dropped.rows, "ping"))
        hint = ""
        if self._stranger is not None:
            hint = (
                f". The pings have trips such as {self._stranger!r:.60}, and the feed such as "
                f"{route.trips['trip_id'][0]!r:.60}. Give the feed that held on those days, or "
                f"name the column of the route with {column_argument('route_id')}."
            )
        return f"{self._archive.name}: has no usable ping of route {route.name}: {found}{hint}"


def _loosely(ids: pl.Expr) -> pl.Expr:
    """Without what a spreadsheet may change: the letter case, and zeros before a number."""
    return plain_id(ids).str.to_lowercase().str.replace(r"^0+(\d+)$", "${1}")


def _with_times(
    archive: Archive, route: Route, rows: pl.DataFrame, time_format: TimeFormat
) -> tuple[pl.DataFrame, bool]:
    """With Unix time in place of the text, and whether the file stated its zone."""
    dates = rows["service_date"].unique().cast(pl.String)
    order = time_format.date_order or date_order_in(archive.name, [dates, rows[TIME]])
    clocks = pl.concat(
        _clocks(archive, route, part, order) for part in rows.iter_slices(_ROWS_AT_ONCE)
    )
    is_zoned = bool(clocks["offset_s"].count() or time_format.timezone)
    if is_zoned and not (time_format.timezone or route.timezone):
        raise InputError(
            f"{route.feed_path}: agency.txt has no agency_timezone, which is needed to read the "
            f"times of {archive.name}; give it with {argument('timezone')}"
        )
    clock_s = pl.col("clock_s")
    offset_s = pl.col("offset_s")
    if not time_format.timezone and route.timezone:
        hour = pl.from_epoch((clock_s // 900 * 900).cast(pl.Int64))
        local = hour.dt.replace_time_zone(route.timezone, ambiguous="earliest", non_existent="null")
        offset_s = offset_s.fill_null(hour.dt.epoch("s") - local.dt.epoch("s"))
    else:
        offset_s = offset_s.fill_null(0)
    times_s = clocks.select(time_s=clock_s - offset_s).to_series()
    return rows.drop(TIME, "service_date").with_columns(times_s), is_zoned


def _clocks(archive: Archive, route: Route, rows: pl.DataFrame, order: str) -> pl.DataFrame:
    """Seconds since 1970 on the file's own clock, and that clock's offset where it states one."""
    rows = rows.with_columns(pl.col("service_date", "trip_id").cast(pl.String))
    moments, service_dates = read_moments(archive.name, rows, [TIME], order)
    moment = moments[TIME].with_columns(day=service_dates)
    is_unread = moment["clock_s"].is_null() & rows[TIME].is_not_null()
    if 2 * is_unread.sum() > len(rows):
        refuse_rows(archive.name, rows, is_unread, TIME, "a time such as 2024-01-31T07:30:00")
    if not moment["date"].count() and not service_dates.count() and moment["clock_s"].count():
        raise InputError(
            f"{archive.name}: its times, such as {rows[TIME].drop_nulls()[0]!r:.60}, have no date; "
            f"name the column that has it with {column_argument('service_date')}"
        )
    clock_s, date = pl.col("clock_s"), pl.coalesce("date", "day")
    if plain(archive.headings.get("service_date", "")) not in ("date", "calendardate"):
        # A bare time starts again at midnight, while the service date stays.
        trips = route.trips
        start_s = rows["trip_id"].replace_strict(trips["trip_id"], trips["start_s"], default=None)
        is_next_day = pl.col("date").is_null() & (clock_s < pl.lit(start_s) - DAY_S / 2)
        clock_s += DAY_S * is_next_day.fill_null(False)
    days = pl.when(date.is_between(FIRST_DATE, LAST_DATE)).then(date.cast(pl.Int64))
    return moment.select(clock_s=clock_s + DAY_S * days, offset_s=stated_offset_s().cast(pl.Int32))


def _in_tracks(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    codes = [pl.col("trip_id").to_physical(), pl.col("vehicle").to_physical(), pl.col("began_s")]
    rows = rows.sort(*codes, "time_s", "line")
    is_other = pl.any_horizontal(code.ne_missing(code.shift()) for code in codes)
    begins = (is_other | (pl.col("time_s").diff() > LONGEST_GAP_S)).fill_null(True)
    rows = rows.with_columns(track=begins.cum_sum())
    return dropped.drop(rows, _repeats("time_s", *_PLACE), "a repeat of the ping before")


def _repeats(*names: str) -> pl.Expr:
    """Whether a ping has the same of these as the one before it in its track."""
    return pl.all_horizontal(
        pl.col(one).eq_missing(pl.col(one).shift()) for one in ("track", *names)
    )


def _thinned(rows: pl.DataFrame, dropped: Dropped) -> tuple[pl.DataFrame, float]:
    """With no more pings than are of use, and the usual time between them before that."""
    steps_s = pl.col("time_s").diff()
    step_s = rows.select(steps_s.filter(_repeats() & (steps_s > 0)).median()).item()
    if step_s is not None and step_s < _THINNED_STEP_S / 2:
        rows = rows.with_columns(beat=pl.col("time_s") // _THINNED_STEP_S)
        reason = f"not needed, as another came in the same {counted(_THINNED_STEP_S, 'second')}"
        rows = dropped.drop(rows, _repeats("beat"), reason).drop("beat")
    return rows, float(step_s or 0)


def _with_standing(rows: pl.DataFrame) -> pl.DataFrame:
    """One row for each position that came again and again. The bus stood, or its fix was stale."""
    is_again = _repeats(*_PLACE)
    until_s = pl.when(~is_again.shift(-1, fill_value=False)).then("time_s").backward_fill()
    return rows.with_columns(until_s=until_s).filter(~is_again)
