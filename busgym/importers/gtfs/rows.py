"""A feed's stops, routes, trips and frequencies."""

import polars as pl

from busgym.errors import InputError
from busgym.importers.gtfs.faults import Faults
from busgym.importers.gtfs.feed import Feed, is_bus
from busgym.importers.gtfs.stop_times import read_clocks_s
from busgym.importers.values import numbers, whole_numbers
from busgym.scenario.keys import DAY_S


def _identified(feed: Feed, table: str, rows: pl.DataFrame, *same: str) -> pl.DataFrame:
    """Without the rows that lack the first of these fields, or repeat all of them."""
    rows = feed.dropped.drop(rows, pl.col(same[0]).is_null(), f"{table}.txt: no {same[0]}")
    repeated = ~pl.struct(same).is_first_distinct()
    return feed.dropped.drop(rows, repeated, f"{table}.txt: the {same[0]} of an earlier row")


def read_stops(feed: Feed) -> pl.DataFrame:
    optional = ["stop_name", "stop_code", "stop_lat", "stop_lon", "parent_station"]
    rows = _identified(feed, "stops", feed.read("stops", ["stop_id"], optional), "stop_id")
    if rows.is_empty():
        raise InputError(f"{feed.name('stops')}: has no stops")
    rows = rows.with_columns(lat=numbers(rows["stop_lat"]), lon=numbers(rows["stop_lon"]))
    lat, lon = pl.col("lat"), pl.col("lon")
    placed = (lat.abs() <= 90) & (lon.abs() <= 180) & ((lat != 0) | (lon != 0))
    given = pl.col("stop_lat").is_not_null() | pl.col("stop_lon").is_not_null()
    reason = "stops.txt: stop_lat and stop_lon are not a place"
    rows = feed.dropped.ignore(rows, given & ~placed.fill_null(False), reason, "lat", "lon")
    return rows.select("stop_name", "stop_code", "parent_station", lat, lon, stop="stop_id")


def read_routes(feed: Feed) -> pl.DataFrame:
    """Every route, with its `name` and whether it `is_bus`, which is null if that is not known."""
    names = ["route_short_name", "route_long_name"]  # a route need have only one of them
    rows = feed.read("routes", ["route_id", "route_type"], [*names, "agency_id"])
    rows = _identified(feed, "routes", rows, "route_id")
    rows = rows.with_columns(is_bus=is_bus(rows["route_type"]), name=pl.coalesce(names))
    feed.dropped.ignore(rows, pl.col("is_bus").is_null(), "routes.txt: route_type is not a number")
    return rows.select("name", "route_long_name", "is_bus", "agency_id", route="route_id")


def read_trips(feed: Feed, routes: pl.DataFrame, faults: Faults) -> tuple[pl.DataFrame, pl.Series]:
    """The trips that may be those of buses, and the id of every trip."""
    fields = ["trip_id", "route_id", "service_id"]
    rows = feed.read("trips", fields, ["direction_id", "block_id"])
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
        faults.note("trips", trips.filter(pl.col(field).is_null()), field, "given")
    first = pl.col("trip_id").is_first_distinct()
    faults.note("trips", trips.filter(~first), "trip_id", "unlike that of any other trip")
    trips = trips.filter(first).with_columns(name=pl.coalesce("name", "route"))
    return trips.drop("too_long", "route_id"), rows["trip_id"]


def read_frequencies(
    feed: Feed, trips: pl.DataFrame, all_trip_ids: pl.Series, faults: Faults
) -> pl.DataFrame:
    table, times = "frequencies", ("start_time", "end_time")
    rows = feed.read(table, ["trip_id", *times, "headway_secs"], ["exact_times"])
    known = pl.col("trip_id").is_in(all_trip_ids.implode()).fill_null(False)
    rows = feed.dropped.drop(rows, ~known, "frequencies.txt: its trip_id is not in trips.txt")
    rows = rows.join(trips["trip_id", "trip"], on="trip_id", maintain_order="left")
    every_s = whole_numbers(rows["headway_secs"])
    good = every_s.is_between(1, 1e9).fill_null(False)
    faults.note(table, rows.filter(~good), "headway_secs", "a whole number above 0")
    for field in times:
        faults.note(table, rows.filter(pl.col(field).is_null()), field, "given")
    begin_s, until_s = (read_clocks_s(faults, table, rows, field) for field in times)
    until_s += (until_s < begin_s).cast(pl.Float64) * DAY_S
    nominal = numbers(rows["exact_times"]).ne_missing(1)
    rows = rows.select(
        "trip", "line", begin_s=begin_s, until_s=until_s, every_s=every_s, nominal=nominal
    )
    empty = pl.col("begin_s") == pl.col("until_s")
    feed.dropped.count(rows.filter(empty), "frequencies.txt: it ends as it starts")
    return rows.filter(good).drop_nulls()
