"""Finding the stretches of street that the most buses share."""

import itertools
from typing import Any

import numpy as np
import polars as pl

from busgym.importers.corridor import End, Path, corridor_calls, find_corridor, touching
from busgym.importers.counts import count_service
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.names import printable
from busgym.importers.window import Window

_KEPT_SHARE = 2 / 3
_MOST_STOPS = 20
_WORTHWHILE_STOPS = 4
_SEEDS_PER_CORRIDOR = 20


def busiest_corridors(
    timetable: Timetable, visits: pl.DataFrame, rush: Window, top: int
) -> list[dict[str, Any]]:
    found = {}
    for path in _Network(visits, rush).corridors(top * _SEEDS_PER_CORRIDOR)[:top]:
        found[path[0], path[-1]] = _describe(timetable, touching(visits, path[:1]), path, rush)
    return sorted(
        found.values(),
        key=lambda one: _rank(len(one["routes"]), len(one["stop_names"]), one["trips"]),
    )


def _rank(routes: int, stops: int, trips: int) -> tuple[bool, bool, int, int]:
    return routes < 2, stops < _WORTHWHILE_STOPS, -trips, -stops


def _describe(
    timetable: Timetable, visits: pl.DataFrame, path: Path, rush: Window
) -> dict[str, Any]:
    """What an import between the path's ends will find."""
    corridor = find_corridor(visits, [End(stop, {stop}) for stop in (path[0], path[-1])], rush, [])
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

    def corridors(self, seeds: int) -> list[Path]:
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
