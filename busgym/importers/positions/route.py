"""What a feed says of one route: its trips, their timetables, and the path that each drives."""

import dataclasses

import numpy as np
import polars as pl
from scipy.optimize import isotonic_regression

from busgym.errors import InputError, counted
from busgym.files import PathLike
from busgym.importers.corridor import StopIds, printable, some_of
from busgym.importers.draft import Warnings
from busgym.importers.events.times import TimeFormat
from busgym.importers.gtfs.calls import timed_calls, with_passes
from busgym.importers.gtfs.feed import (
    Feed,
    open_feed,
    read_frequencies,
    read_routes,
    read_stop_times,
    read_stops,
    read_trips,
)
from busgym.importers.gtfs.routes import with_directions
from busgym.importers.gtfs.timetable import find_route
from busgym.importers.positions.matching import Polyline
from busgym.importers.values import is_place, numbers

_REACH_M = 100
# Without a shape, the road may bend far from the straight line between two stops.
_ROUGH_REACH_M, _ROUGH_REACH_SHARE = 200, 0.6
_LEAST_POINTS_PER_STOP = 2
_LEAST_STOPS_ON_SHAPE = 0.9
_NO_HURRY_S = 1e6
_SHAPE_FIELDS = ("shape_id", "shape_pt_lat", "shape_pt_lon", "shape_pt_sequence")


@dataclasses.dataclass(frozen=True)
class Path:
    """One pattern of stops, the line that buses drive along, and where each stop lies on that."""

    stops: StopIds
    direction: str
    line: Polyline
    stops_m: np.ndarray
    has_shape: bool


class Route:
    """One route of a feed.

    Attributes:
        name: As patrons know it.
        spellings: Its ids and its name.
        timezone: The agency's, if the feed gives a sound one.
        trips: Each `trip_id` with its number `trip`, its `service_id`, `block_id` and `direction`,
            the number of its `path`, its `start_s`, and whether it is a template that `repeats`.
        calls: The timetable's time `due_s` of each `trip` at each `place` among its stops.
        all_trip_ids: Those of the whole feed.
    """

    def __init__(
        self, path: PathLike, route: str, encoding: str | None, warnings: Warnings
    ) -> None:
        with open_feed(path, encoding) as feed:
            self.feed_path = feed.path
            stops = read_stops(feed)
            self.stop_names: dict[str, str | None] = dict(stops["stop", "stop_name"].rows())
            trips, self.all_trip_ids = read_trips(feed, read_routes(feed))
            ids = find_route(feed, trips.drop_nulls("route").unique("route").sort("route"), route)
            trips = trips.filter(pl.col("route").is_in(ids)).with_row_index("trip")
            self.name = printable(trips["name"][0])
            self.spellings = [*ids, trips["name"][0]]
            self.timezone = _timezone(feed)
            repeating = read_frequencies(feed, trips, self.all_trip_ids)["trip"].implode()
            stop_times = read_stop_times(feed, trips["trip_id"], self.all_trip_ids)
            calls = _placed_calls(feed, with_passes(stop_times, trips, False), stops)
            if calls.is_empty():
                raise InputError(
                    f"{feed.path}: no trip of route {self.name} has two stops with times in "
                    "stop_times.txt and with stop_lat and stop_lon in stops.txt"
                )
            trips = trips.join(_patterns(calls), on="trip", maintain_order="left")
            trips, self.paths = _with_paths(feed, with_directions(trips), stops)
        warnings += feed.warnings
        self.trips = trips.select(
            *("trip", "trip_id", "service_id", "block_id", "direction", "path", "start_s"),
            repeats=pl.col("trip").is_in(repeating),
        )
        self.calls = calls["trip", "place", "due_s"]

    def usual_paths(self) -> list[int]:
        """In each direction, the path with the most visits."""
        sizes = pl.Series([len(path.stops) for path in self.paths])
        used = self.trips.group_by("direction", "path").len()
        used = used.with_columns(pl.col("len") * sizes.gather(used["path"])).sort("len", "path")
        return used.unique("direction", keep="last").sort("direction")["path"].to_list()


def _timezone(feed: Feed) -> str | None:
    for zone in feed.read("agency", [], ["agency_timezone"])["agency_timezone"].drop_nulls():
        try:
            return TimeFormat(timezone=zone).timezone
        except InputError:
            continue
    return None


def _placed_calls(feed: Feed, stop_times: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    """A trip is due to leave its first stop, and to reach the others."""
    calls = timed_calls(stop_times, stops, feed.dropped)
    is_placed = pl.col("stop").is_in(stops.drop_nulls(["lat", "lon"])["stop"].implode())
    if unplaced := calls.filter(~is_placed)["stop"].unique().sort().to_list():
        feed.warnings.add(f"Left out, as stops.txt gives them no place: {some_of(unplaced)}.")
    calls = calls.filter(is_placed).filter(pl.len().over("trip") > 1)
    place = pl.int_range(pl.len(), dtype=pl.Int32).over("trip")
    due_s = pl.when(place == 0).then("departure_s").otherwise("arrival_s")
    return calls.select("trip", "stop", place=place, due_s=due_s)


def _patterns(calls: pl.DataFrame) -> pl.DataFrame:
    return calls.group_by("trip").agg("stop", start_s=pl.first("due_s"))


def _with_paths(
    feed: Feed, trips: pl.DataFrame, stops: pl.DataFrame
) -> tuple[pl.DataFrame, list[Path]]:
    trips = trips.with_columns(
        path=pl.struct(pl.col("stop").list.join("\n"), "shape_id", "direction").rank("dense") - 1
    )
    shapes = _shapes(feed, trips["shape_id"].drop_nulls().unique())
    places = {stop: place for stop, *place in stops["stop", "lat", "lon"].rows()}
    paths, misfits = [], set()
    for row in trips.unique("path").sort("path").iter_rows(named=True):
        own, shape = np.array([places[stop] for stop in row["stop"]]), shapes.get(row["shape_id"])
        fitted = None if shape is None else _along_shape(shape, own)
        if shape is not None and fitted is None:
            misfits.add(row["shape_id"])
        line, stops_m = fitted or _along_stops(own)
        # Stops at one place are kept a metre apart, so that each has a time of its own.
        spaced_m = np.arange(len(own))
        stops_m = isotonic_regression(stops_m - spaced_m).x + spaced_m
        paths.append(Path(tuple(row["stop"]), row["direction"], line, stops_m, bool(fitted)))
    _warn_of_misfits(feed.warnings, sorted(misfits))
    return trips, paths


def _warn_of_misfits(warnings: Warnings, shapes: list[str]) -> None:
    if shapes:
        warnings.add(
            f"The feed has {counted(len(shapes), 'shape')} that the route's stops do not lie along "
            f"({some_of(shapes)}). Straight lines between the stops are used in their place."
        )


def _shapes(feed: Feed, wanted: pl.Series) -> dict[str, np.ndarray]:
    """The points of each wanted shape that the feed has, in order."""
    if wanted.is_empty() or not feed.has("shapes"):
        return {}
    rows = pl.concat(
        batch.filter(pl.col("shape_id").is_in(wanted.implode()))
        for batch in feed.batches("shapes", _SHAPE_FIELDS)
    )
    shape, lat, lon, sequence = _SHAPE_FIELDS
    rows = rows.with_columns(numbers(rows[field]) for field in (lat, lon, sequence))
    rows = rows.filter(is_place(pl.col(lat), pl.col(lon))).sort(sequence, "line")
    by_shape = rows.partition_by(shape, as_dict=True)
    return {str(name): own[lat, lon].to_numpy() for (name,), own in by_shape.items()}


def _along_shape(shape: np.ndarray, stops: np.ndarray) -> tuple[Polyline, np.ndarray] | None:
    """The shape, and each stop's distance along it. None if it does not pass the stops in turn."""
    is_rough = len(shape) < _LEAST_POINTS_PER_STOP * len(stops)
    line = Polyline(shape, _REACH_M, is_rough * _ROUGH_REACH_SHARE)
    order = np.arange(len(stops))
    stops_m, runs = line.match(stops, _NO_HURRY_S * order, np.zeros_like(order), absent_s=np.inf)
    found = runs == np.bincount(runs[runs >= 0], minlength=1).argmax()
    if found.mean() < _LEAST_STOPS_ON_SHAPE or not (found[0] and found[-1]):
        return None
    straight_m = _along_stops(stops)[1]
    return line, np.where(found, stops_m, np.interp(straight_m, straight_m[found], stops_m[found]))


def _along_stops(stops: np.ndarray) -> tuple[Polyline, np.ndarray]:
    line = Polyline(stops, _ROUGH_REACH_M, _ROUGH_REACH_SHARE)
    return line, line.corners_m
