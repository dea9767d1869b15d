"""The bus service of one date: from a feed's tables to visits at stops.

The calendar tells which trips run. Each runs once at its own times, or again and again by
`frequencies.txt`.
"""

import datetime
import itertools
from collections.abc import Callable, Collection

import polars as pl

from busgym.errors import InputError, argument, counted, unknown_name
from busgym.files import PathLike
from busgym.importers.corridor import End, find_stops, folded_name, label, printable, some_of
from busgym.importers.draft import Warnings
from busgym.importers.gtfs.calendar import Calendar
from busgym.importers.gtfs.calls import find_bays, timed_calls, with_passes
from busgym.importers.gtfs.feed import (
    Feed,
    open_feed,
    read_frequencies,
    read_routes,
    read_stop_times,
    read_stops,
    read_trips,
)
from busgym.importers.tables import Dropped
from busgym.importers.values import (
    Window,
    clock,
    parse_date,
)
from busgym.scenario.keys import DAY_S

_MAX_VISITS = 30_000_000
_UNTIMED_END_S = 7200  # how far a trip may run before its first given time, or after its last
_DAYS_AROUND = (-2, -1, 0, 1)
_DOUBT_S = 3600  # how far a malformed time may lie from its trip's other times
_TWIN_GAP_S = 20
# Not a literal: Polars fails to filter a long table by several of those.
_EVERY_TRIP = pl.col("trip").is_not_null()


def rush_window(text: str | None) -> Window:
    """The window that the user gave, or else the morning rush."""
    return Window.parse("07:00-09:00" if text is None else text)


def find_route(feed: Feed, routes: pl.DataFrame, wanted: str) -> list[str]:
    """The ids that `wanted` can mean. The name that patrons know goes before an id."""
    wanted, names = str(wanted).strip(), dict(routes["route", "name"].rows())
    long_names = dict(routes["route", "route_long_name"].rows())
    labels = {route: f"{name} [{route}]" for route, name in names.items()}
    spellings = (names, {route: route for route in names}, long_names, labels)
    readings: list[Callable[[str], str]] = [str, folded_name]
    for spelling, same in itertools.product(spellings, readings):
        found = [one for one, name in spelling.items() if same(name or "") == same(wanted)]
        if not found:
            continue
        if wanted in names and wanted not in found:
            feed.warnings.add(
                lambda: (
                    f"{wanted!r} is taken for a route's name. It is also another route's id: "
                    f"for that one, give {argument('route=', '--route ')}{labels[wanted]!r}."
                )
            )
        return found
    unknown = unknown_name("bus route", wanted, dict.fromkeys(map(printable, names.values())))
    lister = argument("list_routes", "import gtfs --list")
    raise InputError(f"{feed.path}: {argument('route')}: {unknown} (see {lister})")


class Timetable:
    """Times count from the date's midnight, and take in the days around it.

    Trips are chosen by an expression over `route`, `block_id` and the like, or by `calling_at`.
    """

    @classmethod
    def read(
        cls,
        path: PathLike,
        encoding: str | None,
        date: str | datetime.date | None,
        order: str | None,
        route: str | None = None,
    ) -> "Timetable":
        with open_feed(path, encoding) as feed:
            return cls(feed, None if date is None else parse_date(date, order), order, route)

    def __init__(
        self, feed: Feed, date: datetime.date | None, order: str | None, route: str | None
    ) -> None:
        self.feed = feed
        self.stops = read_stops(feed)
        self.stop_names: dict[str, str | None] = dict(self.stops["stop", "stop_name"].rows())
        trips, trip_ids = read_trips(feed, read_routes(feed))
        self.routes = trips.drop_nulls("route").unique("route").sort("route")
        self.route_names: dict[str, str] = dict(self.routes["route", "name"].rows())

        self._all_services = trips["service_id"].drop_nulls()
        if self._all_services.is_empty():
            self.feed.refuse_faults(trips)
        self._calendar = Calendar(feed, self._all_services, order)
        undated = ~pl.col("service_id").is_in(list(self._calendar.known))
        feed.dropped.count(trips.filter(undated), "trips.txt: its service_id is in no calendar")
        self.route_ids = [] if route is None else find_route(feed, self.routes, route)
        wanted = trips.filter(pl.col("route").is_in(self.route_ids) | (route is None))
        self._wanted_services = wanted["service_id"].drop_nulls()
        self.date = date or self._usual_date(wanted)
        self._services = {
            day: list(self._calendar.services_on(self.date + datetime.timedelta(day)))
            for day in _DAYS_AROUND
        }
        if not self._services[0] and not self._services[-1]:
            self.feed.refuse_faults(wanted)
            raise self._no_service()

        running = [service for services in self._services.values() for service in services]
        may_run = pl.col("service_id").is_in(running) | self.feed.has_fault()
        self._trips = trips.filter(may_run).with_row_index("trip")
        self._frequencies = read_frequencies(feed, self._trips, trip_ids)
        stop_times = read_stop_times(feed, self._trips["trip_id"], trip_ids)
        self._stop_times = with_passes(stop_times, self._trips, timepoints=route is not None)
        empty = self._trips.join(self._stop_times.select("trip").unique(), on="trip", how="anti")
        feed.dropped.count(empty, "trips.txt: it has no stop times")
        self._served = set(self._stop_times["stop"].unique())
        for stop in sorted(self._served):  # stops.txt may have missed some
            self.stop_names.setdefault(stop, None)
        if self._stop_times.is_empty() or self._trips.filter(~self.feed.has_fault()).is_empty():
            self.feed.refuse_faults(self._trips)
            raise InputError(
                f"{feed.name('stop_times')}: has no stop of any bus trip around {self.date}, "
                f"such as trip_id {self._trips['trip_id'][0]!r:.60}"
            )

    def _usual_date(self, wanted: pl.DataFrame) -> datetime.date:
        """The feed's busiest weekday, or the wanted trips' own if none of them runs then."""
        date = self._calendar.busiest_date(self._all_services)
        if date and self._calendar.services_on(date).isdisjoint(self._wanted_services):
            date = self._calendar.busiest_date(self._wanted_services)
        if date is None:
            self.feed.refuse_faults(wanted)
            what = "this route" if self.route_ids else "bus service"
            raise InputError(f"{self.feed.path}: its calendar has no day with {what}")
        return date

    def _no_service(self) -> InputError:
        cause = self._calendar.no_service(self.date, self._wanted_services)
        route = f"route {self.route_names[self.route_ids[0]]!r}: " if self.route_ids else ""
        return InputError(f"{self.feed.path}: {route}{cause}")

    def end(self, argument_name: str, wanted: str) -> End:
        """The stops that the user means. A station stands for its platforms."""
        codes = dict(self.stops["stop", "stop_code"].drop_nulls().rows())
        stops = find_stops(f"{self.feed.path}: {argument_name}", wanted, self.stop_names, codes)
        platforms = self.stops.filter(pl.col("parent_station").is_in(list(stops)))["stop"]
        stops |= set(platforms)
        # The station itself, its entrances and its rail platforms are no choice for a bus.
        return End(wanted, stops & self._served or stops)

    def stop_label(self, stop: str) -> str:
        return label(self.stop_names.get(stop), stop)

    def calling_at(self, stops: Collection[str]) -> pl.Expr:
        calls = self._stop_times.filter(pl.col("stop").is_in(list(stops)))
        return pl.col("trip").is_in(calls["trip"].unique().implode())

    def check_service(self, window: Window, chosen: pl.Expr = _EVERY_TRIP) -> None:
        """Refuse a date without service, unless the night before runs on into the window."""
        if set(self._services[0]).isdisjoint(self._wanted_services):
            self.feed.refuse_faults(self._trips.filter(chosen))
            if not self.visits(window, chosen).select(window.holds("departure_s").any()).item():
                raise self._no_service()

    def check_rows(self, window: Window, chosen: pl.Expr = _EVERY_TRIP) -> None:
        """Refuse a malformed row of any of these trips that may be under way in the window."""
        faulty = self._trips.filter(chosen, self.feed.has_fault())
        if faulty.is_empty():
            return
        times = self._stop_times.join(faulty, on="trip", how="semi").drop_nulls("arrival_s")
        wider = Window(window.start_s - _DOUBT_S, window.end_s + _DOUBT_S)
        any_day = faulty.with_columns(service_id=pl.lit(""))
        undated = self.feed.has_fault("trips", "calendar", "calendar_dates")
        starts = pl.concat(
            [
                self._starts(faulty, times, wider, self._services),
                self._starts(any_day, times, wider, {day: [""] for day in _DAYS_AROUND}).join(
                    faulty.filter(undated), on="trip", how="semi"
                ),
            ]
        )
        trip = pl.col("trip")
        is_untimed = ~trip.is_in(times["trip"].implode()) | self.feed.has_fault("frequencies")
        self.feed.refuse_faults(faulty.filter(trip.is_in(starts["trip"].implode()) | is_untimed))

    def check_frequencies(
        self, window: Window, warnings: Warnings, chosen: pl.Expr = _EVERY_TRIP
    ) -> None:
        """Warn if rows of `frequencies.txt` overlap for these trips in the window."""
        trips = self._trips.filter(chosen, ~self.feed.has_fault())
        trips = trips.join(self._frequencies, on="trip", how="semi")
        times = self._stop_times.join(trips, on="trip", how="semi")
        found = _overlaps(self._frequencies, self._starts(trips, times, window, self._services))
        found = found.join(trips["trip", "trip_id"], on="trip", maintain_order="left")
        pairs = [
            f"lines {min(lines)} and {max(lines)} (trip_id {trip_id!r:.60}, "
            f"{clock(begin_s)} to {clock(until_s)})"
            for _, *lines, begin_s, until_s, trip_id in found.rows()
        ]
        if pairs:
            warnings.add(
                f"Rows of frequencies.txt overlap, which GTFS forbids: {some_of(pairs)}. The buses "
                "of both rows are counted. If one row is meant to replace the other, the model has "
                "too many buses, at uneven gaps: correct the rows."
            )

    def _starts(
        self, trips: pl.DataFrame, times: pl.DataFrame, window: Window, days: dict[int, list[str]]
    ) -> pl.DataFrame:
        runs = pl.concat(
            trips.filter(pl.col("service_id").is_in(services)).select(
                "trip", day_s=pl.lit(float(day * DAY_S))
            )
            for day, services in days.items()
        )
        return _trip_starts(runs, times, self._frequencies, window, self.feed.name("frequencies"))

    def visits(
        self,
        window: Window,
        chosen: pl.Expr = _EVERY_TRIP,
        bays: Collection[str] = (),
        accounted: bool = False,
    ) -> pl.DataFrame:
        """The whole of each chosen trip that is under way in the window.

        Args:
            window: The time of day.
            chosen: Which trips.
            bays: The stops to keep, where a route uses them in turn with others of one station.
            accounted: Whether these are the trips of the import, whose repairs it must report.
        """
        dropped, warnings = (
            (self.feed.dropped, self.feed.warnings) if accounted else (Dropped(), Warnings())
        )
        trips = self._trips.filter(chosen, ~self.feed.has_fault())
        times = self._stop_times.filter(pl.col("trip").is_in(trips["trip"].implode()))
        starts = self._starts(trips, times, window, self._services)
        untimed = pl.col("arrival_s").is_null().all().over("trip")
        times = times.filter(pl.col("trip").is_in(starts["trip"].unique().implode()) | untimed)
        calls = timed_calls(times, self.stops, dropped)
        starts = _without_twins(starts.join(trips, on="trip"), calls, dropped, warnings)
        _warn_of_unknown_routes(starts, warnings)
        shift_s = pl.col("leaves_s") - pl.col("first_s")
        visits = (
            starts.with_row_index("instance")
            .select("instance", "trip", "route", "direction_id", "block", "leaves_s", "nominal")
            .join(calls, on="trip", maintain_order="left_right")
            .with_columns(pl.col("arrival_s", "departure_s") + shift_s, trip="instance")
            .drop("instance", "first_s", "leaves_s")
        )
        return self._at_one_bay(visits, bays, warnings)

    def _at_one_bay(
        self, visits: pl.DataFrame, preferred: Collection[str], warnings: Warnings
    ) -> pl.DataFrame:
        bays = find_bays(visits, self.stops, preferred)
        if bays.is_empty():
            return visits
        visits = visits.join(bays, on=["route", "stop"], how="left", maintain_order="left")
        told = pl.col("bay").is_in(list(preferred or bays["bay"]))
        moved = visits.filter(told).group_by("stop", "bay").len()
        for stop, bay, calls in sorted(moved.rows()):
            warnings.add(
                f"A route uses {self.stop_label(stop)} and {self.stop_label(bay)} in turn. They "
                f"are merged into one stop, which moves {counted(calls, 'call')}."
            )
        return visits.with_columns(stop=pl.coalesce("bay", "stop")).drop("bay")


def _without_twins(
    starts: pl.DataFrame, calls: pl.DataFrame, dropped: Dropped, warnings: Warnings
) -> pl.DataFrame:
    """Drop a trip that repeats another, unless their blocks say that they are two buses."""
    since_s = (pl.col("arrival_s", "departure_s") - pl.col("first_s")).round(1)
    by_trip = calls.with_columns(since_s).group_by("trip")
    shapes = by_trip.agg(
        pl.col("first_s").first(),
        shape=pl.struct("stop", "arrival_s", "departure_s").hash().sum(),
        way=pl.struct("stop", place=pl.int_range(pl.len())).hash().sum(),
    )
    starts = starts.join(shapes, on="trip").with_columns(
        leaves_s=pl.col("day_s") + pl.coalesce("start_s", "first_s"),
        # The block of a template says nothing of the many buses that run it.
        block=pl.when(pl.col("start_s").is_null()).then(pl.format("{} {}", "day_s", "block_id")),
    )
    starts = starts.sort("block", "trip", "leaves_s", nulls_last=True)
    alike = ("name", "shape", "leaves_s")
    again = ~pl.struct(alike).is_first_distinct()
    same_bus = pl.col("block").is_null() | ~pl.struct(*alike, "block").is_first_distinct()
    reason = "trips.txt: a duplicate of another trip of its route, at the same stops and times"
    starts = dropped.drop(starts, again & same_bus, reason)
    _warn_of_near_twins(starts, warnings)
    return starts.sort("trip", "leaves_s")


def _warn_of_near_twins(starts: pl.DataFrame, warnings: Warnings) -> None:
    gap_s = pl.col("leaves_s").diff().over("name", "way")
    if len(twins := starts.sort("leaves_s", maintain_order=True).filter(gap_s < _TWIN_GAP_S)):
        warnings.add(
            f"{counted(len(twins), 'trip')}, such as {twins['trip_id'][0]!r:.60}, may be "
            f"duplicates: another has the same stops, and leaves within {_TWIN_GAP_S} s. Their "
            "blocks or times differ, so all count."
        )


def _warn_of_unknown_routes(starts: pl.DataFrame, warnings: Warnings) -> None:
    if routes := starts.filter(pl.col("is_bus").is_null())["route"].unique().sort().to_list():
        warnings.add(
            "These routes are missing from routes.txt or have no route_type there, and are taken "
            f"to be buses: {some_of([f'route {route}' for route in routes])}."
        )


def _trip_starts(
    runs: pl.DataFrame, times: pl.DataFrame, frequencies: pl.DataFrame, window: Window, place: str
) -> pl.DataFrame:
    """A row for each time that a `trip` is under way in the window.

    `runs` has a row for each trip and `day_s` on which it runs. A template gets a `start_s`,
    which is only `nominal` unless the feed says that its times are exact.
    """
    days = runs.join(_spans(times), on="trip")
    earliest_s, latest_s = window.start_s - pl.col("day_s"), window.end_s - pl.col("day_s")
    once = days.join(frequencies, on="trip", how="anti").filter(
        pl.col("last_s") >= earliest_s, pl.col("first_s") < latest_s
    )
    begin_s, every_s = pl.col("begin_s"), pl.col("every_s")
    length_s = pl.col("last_s") - pl.col("first_s")
    repeated = (
        days.join(frequencies, on="trip")
        .with_columns(
            skipped=((earliest_s - length_s - begin_s) / every_s).floor().clip(0),
            count=((pl.min_horizontal("until_s", latest_s) - begin_s) / every_s).ceil(),
        )
        .filter(pl.col("count") > pl.col("skipped"), length_s.is_not_null())
    )
    visits = repeated.select(((pl.col("count") - pl.col("skipped")) * pl.col("calls")).sum()).item()
    if visits > _MAX_VISITS:
        raise InputError(f"{place}: gives {visits:,.0f} stop times; the limit is {_MAX_VISITS:,}")
    repeated = (
        repeated.with_columns(index=pl.int_ranges("skipped", "count"))
        .explode("index")
        .with_columns(start_s=begin_s + every_s * pl.col("index"))
    )
    once = once.with_columns(start_s=pl.lit(None, pl.Float64), nominal=False)
    return pl.concat(part["trip", "day_s", "start_s", "nominal"] for part in (once, repeated))


def _spans(times: pl.DataFrame) -> pl.DataFrame:
    arrival_s, sequence = pl.col("arrival_s").cast(pl.Float64), pl.col("sequence")
    timed = pl.when(arrival_s.is_not_null()).then(sequence)
    spans = times.group_by("trip").agg(
        calls=pl.len(),
        first_s=arrival_s.min() - _UNTIMED_END_S * (timed.min() > sequence.min()),
        last_s=pl.col("departure_s").cast(pl.Float64).max(),
        ends_untimed=timed.max() < sequence.max(),
    )
    length_s = pl.col("last_s") - pl.col("first_s")
    # A trip that seems to last this long may have started again at 00:00 on its way.
    wraps = length_s > DAY_S / 2
    open_ended = pl.col("ends_untimed") | (length_s <= 0)
    return spans.with_columns(pl.col("last_s") + DAY_S * wraps + _UNTIMED_END_S * open_ended)


def _overlaps(frequencies: pl.DataFrame, starts: pl.DataFrame) -> pl.DataFrame:
    """Each `line` of frequencies that begins before an `earlier` one of its trip has ended.

    Only overlaps that reach in among the `starts` count. A row that is written twice is no overlap,
    since its trips are dropped as duplicates.
    """
    begin_s, until_s = pl.col("begin_s"), pl.col("until_s")
    rows = frequencies.filter(pl.struct("trip", begin_s, until_s, "every_s").is_first_distinct())
    rows = rows.filter(until_s > begin_s).sort("trip", "begin_s", "line")
    longest = pl.when(until_s == until_s.cum_max()).then("line").forward_fill()
    rows = rows.with_columns(
        earlier=longest.shift().over("trip"),
        ended_s=until_s.cum_max().shift().over("trip"),
    )
    rows = rows.filter(pl.col("ended_s") > begin_s).with_columns(
        until_s=pl.min_horizontal(until_s, "ended_s")
    )
    spans = starts.group_by("trip", "day_s").agg(
        first_s=pl.col("start_s").min(), last_s=pl.col("start_s").max()
    )
    met = rows.join(spans, on="trip").filter(
        begin_s <= pl.col("last_s"), until_s > pl.col("first_s")
    )
    return met.select("trip", "earlier", "line", "begin_s", "until_s").unique().sort("line")
