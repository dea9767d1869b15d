"""What a feed has to offer: its most frequent routes, and the corridors that most buses share."""

import dataclasses
import datetime
import itertools
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError, argument, check_count
from busgym.files import PathLike
from busgym.importers.corridor import (
    End,
    StopIds,
    corridor_calls,
    count_service,
    find_corridor,
    printable,
    touching,
)
from busgym.importers.draft import Warnings
from busgym.importers.gtfs.calendar import day_name
from busgym.importers.gtfs.routes import trips_of, usual_stops, with_directions
from busgym.importers.gtfs.timetable import Timetable, rush_window
from busgym.importers.tables import describe_rows
from busgym.importers.values import Window
from busgym.scenario.notes import log_once

_KEPT_SHARE = 2 / 3
_MOST_STOPS = 20
_WORTHWHILE_STOPS = 4
_SEEDS_PER_CORRIDOR = 20


def list_corridors(
    feed: PathLike,
    *,
    date: str | datetime.date | None = None,
    window: str | None = None,
    top: int = 10,
    date_order: str | None = None,
    encoding: str | None = None,
) -> list[dict[str, Any]]:
    """The `top` busiest corridors of a feed. The other arguments are those of `import_gtfs`.

    Corridors of several routes come first, and among them those of four stops or more. Each has
    the `from_stop`, `to_stop`, `date` and `window` that import it, its `stop_names`, and the
    `routes` and `trips` that run the whole of it.
    """
    return Listing.read(feed, date, window, top, date_order, encoding).corridors()


def list_routes(
    feed: PathLike,
    *,
    date: str | datetime.date | None = None,
    window: str | None = None,
    top: int = 10,
    date_order: str | None = None,
    encoding: str | None = None,
) -> list[dict[str, Any]]:
    """The `top` most frequent routes of a feed. The arguments are those of `list_corridors`.

    Each has the `route`, `date` and `window` that `import_gtfs_route` takes, its `name`, and the
    `buses_per_h` of its busier direction. Each of its `directions` has the `from_name`, `to_name`
    and `stops` of its usual trip, its `trips` in the window, and any `direction` id.
    """
    return Listing.read(feed, date, window, top, date_order, encoding).routes()


@dataclasses.dataclass(frozen=True)
class Listing:
    """One reading of a feed, for both lists."""

    timetable: Timetable
    visits: pl.DataFrame
    rush: Window
    top: int

    @classmethod
    def read(
        cls,
        feed: PathLike,
        date: str | datetime.date | None,
        window: str | None,
        top: int,
        date_order: str | None,
        encoding: str | None,
    ) -> "Listing":
        top, rush = check_count(argument("top"), top, 1, 100), rush_window(window)
        timetable = Timetable.read(feed, encoding, date, date_order)
        timetable.check_service(rush)
        visits = timetable.visits(rush, accounted=True)
        trip, stop = pl.col("trip"), pl.col("stop")
        goes_on = (trip == trip.shift(-1)) & (stop != stop.shift(-1))
        if not visits.select((rush.holds("departure_s") & goes_on).any()).item():
            timetable.check_rows(rush)
            raise InputError(
                f"{feed}: no bus runs in the window {rush} on {day_name(timetable.date)}; "
                f"choose another {argument('window')} or {argument('date')}"
            )
        for sentence in describe_rows(timetable.feed.dropped.rows):
            log_once(f"Note: {feed}: dropped {sentence}")
        timetable.check_frequencies(rush, overlaps := Warnings())
        for warning in overlaps:
            log_once(f"Note: {feed}: {warning.shown}")
        return cls(timetable, visits, rush, top)

    def corridors(self) -> list[dict[str, Any]]:
        paths = _Network(self.visits, self.rush).corridors(self.top * _SEEDS_PER_CORRIDOR)
        ends = dict.fromkeys((path[0], path[-1]) for path in paths[: self.top])
        return sorted(
            itertools.starmap(self._describe_corridor, ends),
            key=lambda one: _rank(len(one["routes"]), len(one["stop_names"]), one["trips"]),
        )

    def _describe_corridor(self, first: str, last: str) -> dict[str, Any]:
        """What an import between these two stops will find."""
        timetable, rush, visits = self.timetable, self.rush, touching(self.visits, [first])
        corridor = find_corridor(visits, [End(first, {first}), End(last, {last})], rush, Warnings())
        calls = corridor_calls(visits, corridor).filter(rush.holds("start_s"))
        counts = count_service(calls, corridor, timetable.route_names)
        return {
            "from_stop": corridor[0],
            "to_stop": corridor[-1],
            "date": str(timetable.date),
            "window": str(rush),
            "stop_names": [printable(timetable.stop_names.get(stop) or stop) for stop in corridor],
            "routes": [printable(route["short_name"]) for route in counts["full_routes"].values()],
            "trips": counts["n_full_trips"],
            "buses_per_h": round(counts["n_full_trips"] * 3600 / rush.length_s, 1),
        }

    def routes(self) -> list[dict[str, Any]]:
        trips = trips_of(self.visits).filter(self.rush.holds("begins_s"))
        by_route = [
            with_directions(one) for one in trips.sort("route", "trip").partition_by("route")
        ]
        by_route = [one for one in by_route if len(one)]
        by_route.sort(key=lambda one: (-_busier_way(one), -len(one)))
        return [self._describe_route(one) for one in by_route[: self.top]]

    def _describe_route(self, trips: pl.DataFrame) -> dict[str, Any]:
        route, names = trips["route"][0], self.timetable.route_names
        is_plain = sum(name == names[route] for name in names.values()) == 1
        directions = []
        for way in trips.sort("direction").partition_by("direction"):
            stops = usual_stops(way)
            first, last = (
                printable(self.timetable.stop_names[stops[at]] or stops[at]) for at in (0, -1)
            )
            is_stated = way["direction"][0] in way["direction_id"]
            directions.append(
                {
                    "direction": way["direction"][0] if is_stated else None,
                    "from_name": first,
                    "to_name": last,
                    "stops": len(stops),
                    "trips": len(way),
                }
            )
        return {
            "route": names[route] if is_plain else f"{names[route]} [{route}]",
            "name": printable(names[route]),
            "date": str(self.timetable.date),
            "window": str(self.rush),
            "buses_per_h": round(_busier_way(trips) * 3600 / self.rush.length_s, 1),
            "directions": directions,
        }


def _busier_way(trips: pl.DataFrame) -> int:
    return int(np.max(trips["direction"].unique_counts().to_numpy()))


def _rank(routes: int, stops: int, trips: int) -> tuple[bool, bool, int, int]:
    return routes < 2, stops < _WORTHWHILE_STOPS, -trips, -stops


class _Network:
    """Grows corridors from the busiest links. A set of trips is an array of rows of the visits."""

    def __init__(self, visits: pl.DataFrame, window: Window) -> None:
        self._ids = visits["stop"].unique().sort()
        rows = visits.select(
            "trip",
            pl.col("route", "stop").rank("dense").cast(pl.Int64) - 1,
            in_window=window.holds("departure_s"),
        )
        self._stop, self._route = rows["stop"].to_numpy(), rows["route"].to_numpy()
        self._in_window = rows["in_window"].to_numpy()
        # Padded, so that the rows before the first and after the last belong to no trip.
        self._trip = np.append(rows["trip"].cast(pl.Int64).to_numpy(), -1)
        self._links = (
            rows.with_row_index("row")
            .with_columns(next_stop=pl.col("stop").shift(-1))
            .filter("in_window", pl.col("trip") == pl.col("trip").shift(-1))
            .filter(pl.col("stop") != pl.col("next_stop"))
            .group_by("stop", "next_stop")
            .agg("row", shared=pl.col("route").n_unique() > 1, trips=pl.len())
            .sort("shared", "trips", "stop", "next_stop", descending=[True, True, False, False])
        )
        self._used: set[tuple[int, int]] = set()

    def corridors(self, seeds: int) -> list[StopIds]:
        """Corridors that share no link, best first."""
        ranks = {}
        for stop, next_stop, rows, *_ in self._links.iter_rows():
            if (stop, next_stop) not in self._used:
                path, starts = self._grow([stop, next_stop], np.array(rows))
                self._used.update(itertools.pairwise(path))
                rank = _rank(self._routes(starts), len(path), len(starts))
                ranks[tuple(self._ids.gather(path))] = rank
                if len(ranks) == seeds:
                    break
        return sorted(ranks, key=ranks.__getitem__)

    def _routes(self, rows: np.ndarray) -> int:
        return len(np.unique(self._route[rows]))

    def _grow(self, path: list[int], starts: np.ndarray) -> tuple[list[int], np.ndarray]:
        """Add stops at either end, for as long as most of the first link's trips run through."""
        least_trips, least_routes = _KEPT_SHARE * len(starts), min(2, self._routes(starts))
        while len(path) < _MOST_STOPS:
            options = [
                (longer, rows)
                for longer, rows in (
                    self._extend(path, starts, -1),
                    self._extend(path, starts, len(path)),
                )
                if len(rows) >= least_trips
                and self._routes(rows) >= least_routes
                and self._in_window[rows].any()
                and len(set(longer)) == len(longer)
                and self._used.isdisjoint(itertools.pairwise(longer))
            ]
            if not options:
                break
            path, starts = max(options, key=lambda option: len(option[1]))
        return path, starts

    def _extend(
        self, path: list[int], starts: np.ndarray, step: int
    ) -> tuple[list[int], np.ndarray]:
        """The path with the commonest stop `step` rows from its start, and the trips that call."""
        starts = starts[self._trip[starts + step] == self._trip[starts]]
        if len(starts) == 0:
            return path, starts
        stops, counts = np.unique(self._stop[starts + step], return_counts=True)
        stop = int(stops[counts.argmax()])
        starts = starts[self._stop[starts + step] == stop]
        return ([stop, *path], starts - 1) if step < 0 else ([*path, stop], starts)
