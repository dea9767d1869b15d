"""Where stops are, and which of them are bays of one place."""

from collections.abc import Collection, Sequence

import polars as pl

_EARTH_RADIUS_M = 6_371_000
_BAYS_WITHIN_M, _NAMESAKES_WITHIN_M = 75, 300


def distance_m(lat: pl.Expr, lon: pl.Expr, other_lat: pl.Expr, other_lon: pl.Expr) -> pl.Expr:
    """By the haversine formula."""
    north, east = (lat - other_lat).radians(), (lon - other_lon).radians()
    across = lat.radians().cos() * other_lat.radians().cos() * (east / 2).sin() ** 2
    return 2 * _EARTH_RADIUS_M * ((north / 2).sin() ** 2 + across).clip(0, 1).sqrt().arcsin()


def metres_from(stops: pl.DataFrame, stop: str, others: Sequence[str]) -> list[float]:
    """0 where a stop's place is not known."""
    places = pl.DataFrame({"stop": [stop, *others]}).join(
        stops, on="stop", how="left", maintain_order="left"
    )
    lat, lon = pl.col("lat"), pl.col("lon")
    apart_m = distance_m(lat, lon, lat.first(), lon.first()).fill_null(0)
    return places.select(apart_m).to_series().to_list()[1:]


def same_places(
    stops: pl.DataFrame, some: Collection[str], others: Collection[str]
) -> set[tuple[str, str]]:
    """The pairs that are one stop, belong to one station, or face each other across a road."""
    stops = stops.with_columns(station=pl.coalesce("parent_station", "stop"))
    one, other = (stops.filter(pl.col("stop").is_in(list(own))) for own in (some, others))
    pairs = one.join(other, how="cross").filter(_lie_together())
    return {*pairs["stop", "stop_right"].rows(), *((stop, stop) for stop in some if stop in others)}


def find_bays(
    visits: pl.DataFrame, stops: pl.DataFrame, preferred: Collection[str]
) -> pl.DataFrame:
    """For each `route` that uses several bays of one place in turn, the `bay` that a `stop` is.

    Such stops lie together, have the same stop before or after them, and are never on one trip.
    The `preferred` one stands for the others, or else the busiest.
    """
    patterns = visits.group_by("trip", "route").agg("stop").group_by("route", "stop").len("trips")
    patterns = patterns.filter(pl.len().over("route") > 1).with_row_index("pattern").explode("stop")
    patterns = patterns.join(stops, on="stop", how="left", maintain_order="left")
    station = pl.coalesce("parent_station", "stop")
    calls = patterns.with_columns(
        station=station,
        before=station.shift().over("pattern"),
        after=station.shift(-1).over("pattern"),
        patterns=pl.col("pattern").implode().over("route", "stop"),
        rank=pl.struct(
            pl.col("stop").is_in(list(preferred)).alias("preferred"),
            pl.col("trips").sum().over("stop"),
            "stop",
        ).rank("dense"),
    )
    pairs = pl.concat(
        (one := calls.unique(["route", "stop", side]).rename({side: "next_to"}))
        .join(one, on=["route", "next_to"])
        .filter(pl.col("rank") < pl.col("rank_right"))
        .drop("^(before|after).*$")
        for side in ("before", "after")
    )
    on_no_trip = pl.col("patterns").list.set_intersection("patterns_right").list.len() == 0
    pairs = pairs.filter(on_no_trip, _lie_together())
    best = pairs.sort("rank_right").unique(["route", "stop"], keep="last")
    return best.select("route", "stop", bay="stop_right").sort("route", "stop")


def _lie_together() -> pl.Expr:
    """Whether the two stops of a joined row are one place."""
    apart_m = distance_m(pl.col("lat"), pl.col("lon"), pl.col("lat_right"), pl.col("lon_right"))
    is_namesake = pl.col("stop_name") == pl.col("stop_name_right")
    return (
        (pl.col("station") == pl.col("station_right"))
        | (apart_m <= _BAYS_WITHIN_M)
        | is_namesake & (apart_m.fill_null(0) <= _NAMESAKES_WITHIN_M)
    )
