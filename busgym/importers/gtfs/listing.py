"""What a feed has to offer: its frequent routes, and its busy corridors."""

import dataclasses
import datetime
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError, check_count
from busgym.files import PathLike
from busgym.importers.dropped import describe
from busgym.importers.gtfs.building import rush_window
from busgym.importers.gtfs.busiest import busiest_corridors
from busgym.importers.gtfs.calendar import day_name
from busgym.importers.gtfs.directions import trips_of, usual_stops, with_directions
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.names import printable
from busgym.importers.window import Window
from busgym.scenario.notes import log_once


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
        top, rush = check_count("--top", top, 1, 100), rush_window(window)
        timetable = Timetable.read(feed, encoding, date, date_order)
        timetable.check_service(rush)
        visits = timetable.visits(rush, accounted=True)
        if not visits.select((rush.holds("departure_s") & _goes_on()).any()).item():
            timetable.check_rows(rush)
            raise InputError(
                f"{feed}: no bus runs in the window {rush} on {day_name(timetable.date)}; "
                "choose another --window or --date"
            )
        for sentence in describe(timetable.feed.dropped.rows):
            log_once(f"Note: {feed}: dropped {sentence}")
        for sentence in timetable.check_frequencies(rush):
            log_once(f"Note: {feed}: {sentence}")
        return cls(timetable, visits, rush, top)

    def corridors(self) -> list[dict[str, Any]]:
        return busiest_corridors(self.timetable, self.visits, self.rush, self.top)

    def routes(self) -> list[dict[str, Any]]:
        trips = trips_of(self.visits).filter(self.rush.holds("begins_s"))
        by_route = [
            with_directions(one) for one in trips.sort("route", "trip").partition_by("route")
        ]
        by_route = [one for one in by_route if len(one)]
        by_route.sort(key=lambda one: (-_busier_way(one), -len(one)))
        return [self._describe(one) for one in by_route[: self.top]]

    def _describe(self, trips: pl.DataFrame) -> dict[str, Any]:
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


def _goes_on() -> pl.Expr:
    return (pl.col("trip") == pl.col("trip").shift(-1)) & (
        pl.col("stop") != pl.col("stop").shift(-1)
    )


def _busier_way(trips: pl.DataFrame) -> int:
    return int(np.max(trips["direction"].unique_counts().to_numpy()))
