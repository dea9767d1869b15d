"""The bus service of one date: from a feed's tables to visits at stops."""

import datetime
from collections.abc import Collection

import polars as pl

from busgym.errors import InputError
from busgym.importers.corridor import End, touching
from busgym.importers.dates import parse_date
from busgym.importers.gtfs.calendar import Calendar
from busgym.importers.gtfs.feed import Feed
from busgym.importers.gtfs.stop_times import read_clocks_s, read_stop_times, timed_calls
from busgym.importers.names import find_stops, label
from busgym.importers.tables import refuse_rows
from busgym.importers.values import numbers, whole_numbers
from busgym.importers.window import Window
from busgym.scenario.keys import DAY_S

MAX_VISITS = 30_000_000
_BUS, _TROLLEYBUS, _EXTENDED_BUSES = 3, 11, (700, 800)
_DAYS_AROUND = (-2, -1, 0, 1)


class Timetable:
    """Times count from the date's midnight, and take in the days around it."""

    def __init__(self, feed: Feed, date: str | datetime.date | None, order: str | None) -> None:
        chosen = None if date is None else parse_date(date, order)
        self._feed = feed
        self._stops = _read_stops(feed)
        self.stop_names: dict[str, str | None] = dict(self._stops["stop", "stop_name"].rows())
        self.route_names = _read_bus_routes(feed)
        trips = _read_trips(feed, self.route_names)
        self._calendar = Calendar(feed, trips["service_id"], order)
        chosen = chosen or self._calendar.busiest_date()
        if chosen is None:
            raise InputError(f"{feed.path}: its calendar has no day with bus service")
        self.date = chosen
        self._services = {
            day: list(self._calendar.services_on(chosen + datetime.timedelta(day)))
            for day in _DAYS_AROUND
        }
        if not self._services[0] and not self._services[-1]:
            raise self._no_service()
        running = [service for services in self._services.values() for service in services]
        self._trips = trips.filter(pl.col("service_id").is_in(running)).with_row_index("trip")
        self._frequencies = _read_frequencies(feed, self._trips)
        self._stop_times = read_stop_times(feed, self._trips["trip_id"])
        self._served = set(self._stop_times["stop"].unique())
        for stop in sorted(self._served):  # stops.txt may have missed some
            self.stop_names.setdefault(stop, None)
        if self._stop_times.is_empty():
            example = self._trips["trip_id"][0]
            raise InputError(
                f"{feed.name('stop_times')}: has no stop of any bus trip around {chosen}, "
                f"such as trip_id {example!r:.60}"
            )

    def _no_service(self) -> ValueError:
        return InputError(f"{self._feed.path}: {self._calendar.no_service(self.date)}")

    def end(self, flag: str, wanted: str) -> End:
        """The stops that the user means. A station stands for its platforms."""
        codes = dict(self._stops["stop", "stop_code"].drop_nulls().rows())
        stops = find_stops(f"{self._feed.path}: {flag}", wanted, self.stop_names, codes)
        platforms = self._stops.filter(pl.col("parent_station").is_in(list(stops)))["stop"]
        stops |= set(platforms)
        # The station itself, its entrances and its rail platforms are no choice for a bus.
        return End(wanted, stops & self._served or stops)

    def stop_label(self, stop: str) -> str:
        return label(self.stop_names.get(stop), stop)

    def check_service(self, window: Window) -> None:
        """Refuse a date without service, unless the night before runs on into the window."""
        if (
            not self._services[0]
            and not self.visits(window).select(window.holds("departure_s").any()).item()
        ):
            raise self._no_service()

    def visits(self, window: Window, stops: Collection[str] | None = None) -> pl.DataFrame:
        """The whole of each trip that is under way in the window, and calls at any of `stops`."""
        rows = self._stop_times if stops is None else touching(self._stop_times, stops)
        starts = self._starts(rows, window)
        rows = rows.filter(pl.col("trip").is_in(starts["trip"].unique().implode()))
        shift_s = pl.col("day_s") + (pl.col("start_s") - pl.col("first_s")).fill_null(0)
        return (
            starts.with_row_index("instance")
            .join(timed_calls(rows, self._stops), on="trip", maintain_order="left_right")
            .select(
                "route",
                "stop",
                pl.col("arrival_s", "departure_s") + shift_s,
                trip="instance",
            )
        )

    def _starts(self, rows: pl.DataFrame, window: Window) -> pl.DataFrame:
        """A row for each time that a trip runs: its day, and its start if it is a template."""
        departure_s = pl.col("departure_s").cast(pl.Float64)
        spans = rows.group_by("trip").agg(
            calls=pl.len(),
            first_s=pl.col("arrival_s").min(),
            last_s=departure_s.max(),
        )
        # A trip that seems to last this long may have started again at 00:00 on its way.
        length_s = pl.col("last_s") - pl.col("first_s")
        spans = spans.with_columns(last_s=pl.col("last_s") + DAY_S * (length_s > DAY_S / 2))
        days = pl.concat(
            self._trips.filter(pl.col("service_id").is_in(services)).select(
                "trip", route="route_id", day_s=pl.lit(float(day * DAY_S))
            )
            for day, services in self._services.items()
        ).join(spans, on="trip")
        earliest_s, latest_s = window.start_s - pl.col("day_s"), window.end_s - pl.col("day_s")
        once = days.join(self._frequencies, on="trip", how="anti").filter(
            pl.col("last_s") >= earliest_s, pl.col("first_s") < latest_s
        )
        begin_s, every_s = pl.col("begin_s"), pl.col("every_s")
        repeated = (
            days.join(self._frequencies, on="trip")
            .with_columns(
                skipped=((earliest_s - length_s - begin_s) / every_s).floor().clip(0),
                count=((pl.min_horizontal("until_s", latest_s) - begin_s) / every_s).ceil(),
            )
            .filter(pl.col("count") > pl.col("skipped"), length_s.is_not_null())
        )
        visits = repeated.select(((pl.col("count") - pl.col("skipped")) * pl.col("calls")).sum())
        if visits.item() > MAX_VISITS:
            raise InputError(
                f"{self._feed.name('frequencies')}: gives {visits.item():,.0f} stop times; "
                f"the limit is {MAX_VISITS:,}"
            )
        repeated = (
            repeated.with_columns(index=pl.int_ranges("skipped", "count"))
            .explode("index")
            .with_columns(start_s=begin_s + every_s * pl.col("index"))
        )
        columns = ["trip", "day_s", "start_s", "route"]
        once = once.with_columns(start_s=pl.lit(None, pl.Float64))
        return pl.concat([once[columns], repeated[columns]]).unique().sort(columns)


def _read_stops(feed: Feed) -> pl.DataFrame:
    optional = ["stop_name", "stop_code", "stop_lat", "stop_lon", "parent_station"]
    rows = feed.read("stops", ["stop_id"], optional).drop_nulls("stop_id")
    if rows.is_empty():
        raise InputError(f"{feed.name('stops')}: has no stops")
    rows = rows.with_columns(lat=numbers(rows["stop_lat"]), lon=numbers(rows["stop_lon"]))
    lat, lon = pl.col("lat"), pl.col("lon")
    placed = (lat.abs() <= 90) & (lon.abs() <= 180) & ((lat != 0) | (lon != 0))
    return (
        rows.with_columns(lat=pl.when(placed).then(lat))
        .rename({"stop_id": "stop"})
        .unique("stop", keep="first", maintain_order=True)
    )


def _read_bus_routes(feed: Feed) -> dict[str, str | None]:
    names = ["route_short_name", "route_long_name"]  # a route need have only one of them
    rows = feed.read("routes", ["route_id", "route_type"], names).drop_nulls("route_id")
    kinds = numbers(rows["route_type"])
    refuse_rows(feed.name("routes"), rows, kinds.is_null(), "route_type", "a number, 3 for a bus")
    buses = rows.filter(
        (kinds == _BUS) | (kinds == _TROLLEYBUS) | kinds.is_between(*_EXTENDED_BUSES)
    )
    if buses.is_empty():
        raise InputError(f"{feed.name('routes')}: has no bus route (route_type 3, 11 or 700-800)")
    return dict(buses.select("route_id", pl.coalesce(names)).rows())


def _read_trips(feed: Feed, routes: Collection[str]) -> pl.DataFrame:
    fields = ["trip_id", "route_id", "service_id"]
    trips = feed.read("trips", fields).filter(pl.col("route_id").is_in(list(routes)))
    if trips.is_empty():
        raise InputError(f"{feed.name('trips')}: has no trip with the route_id of a bus route")
    for field in fields:
        refuse_rows(feed.name("trips"), trips, pl.col(field).is_null(), field, "given")
    trips = trips.unique(fields, keep="first", maintain_order=True)
    repeated = ~pl.col("trip_id").is_first_distinct()
    refuse_rows(feed.name("trips"), trips, repeated, "trip_id", "unlike that of any other trip")
    return trips.select(fields)


def _read_frequencies(feed: Feed, trips: pl.DataFrame) -> pl.DataFrame:
    name = feed.name("frequencies")
    rows = feed.read("frequencies", ["trip_id", "start_time", "end_time", "headway_secs"])
    rows = rows.join(trips, on="trip_id", maintain_order="left")
    every_s = whole_numbers(rows["headway_secs"])
    bad = ~every_s.is_between(1, 1e9).fill_null(False)
    refuse_rows(name, rows, bad, "headway_secs", "a plain whole number above 0")
    for field in ("start_time", "end_time"):
        refuse_rows(name, rows, pl.col(field).is_null(), field, "given")
    begin_s, until_s = (read_clocks_s(name, rows, field) for field in ("start_time", "end_time"))
    until_s += (until_s < begin_s).cast(pl.Float64) * DAY_S
    return rows.select("trip", begin_s=begin_s, until_s=until_s, every_s=every_s)
