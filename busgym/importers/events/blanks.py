"""Ids that are missing: telling an NA from a name, and taking a blank one from its trip."""

import polars as pl

from busgym.importers.events.cells import BLANKS
from busgym.importers.events.columns import OBSERVED_TIMES

_RARE_RIVAL, _LEAST_TRIPS = 0.1, 5


def is_na(text: pl.Expr) -> pl.Expr:
    return text.str.to_lowercase().is_in(BLANKS).fill_null(False)


def _blanked(rows: pl.DataFrame, field: str, missing: pl.Expr) -> pl.DataFrame:
    return rows.with_columns(pl.when(~(is_na(pl.col(field)) & missing)).then(field))


def without_na_trips(rows: pl.DataFrame) -> pl.DataFrame:
    """A trip is called NA only among trips that have names without digits."""
    field = "trip_id_performed"
    return _blanked(rows, field, pl.col(field).str.contains(r"\d").any())


def without_na_routes(rows: pl.DataFrame) -> pl.DataFrame:
    """A route that is called NA has trips and stops of its own."""
    is_blank = is_na(pl.col("route_id"))
    if not rows.select(is_blank.any()).item():
        return rows
    named = ~is_blank & pl.col("route_id").is_not_null()
    elsewhere = pl.col("stop_id").is_in(pl.col("stop_id").filter(named).implode())
    is_shared = elsewhere.filter(is_blank).mean() > 1 - _RARE_RIVAL
    return _blanked(rows, "route_id", is_shared)


def without_na_stops(rows: pl.DataFrame) -> pl.DataFrame:
    """A stop that is called NA has a place of its own: no other lies between its neighbours."""
    is_blank, stop = is_na(pl.col("stop_id")), pl.col("stop_id")
    if not rows.select(is_blank.any()).item():
        return rows
    trip = ("day", "route_id", "trip_id_performed")
    order = pl.coalesce(*OBSERVED_TIMES, "schedule_arrival_time", "schedule_departure_time")
    named = pl.when(~is_blank).then(stop)
    rows = rows.sort(order, nulls_last=True).with_columns(
        pl.when(is_blank).then(nearest).otherwise(stop.shift(step)).over(trip).alias(side)
        for side, step, nearest in (
            ("before", 1, named.forward_fill()),
            ("after", -1, named.backward_fill()),
        )
    )
    place = ("route_id", "before", "after")
    rivals = (~is_blank).sum().over(place)
    is_sole = rivals <= _RARE_RIVAL * pl.len().over(place)
    is_sole &= pl.any_horizontal(pl.col(place[1:]).is_not_null())
    trips = pl.struct(trip).n_unique().over(place)
    is_steady = (trips >= _LEAST_TRIPS) & (pl.len().over(place) < 2 * trips)
    is_usual = pl.any_horizontal(
        (is_blank.mean().over("route_id", one) > 0.5) & pl.col(one).is_not_null()
        for one in place[1:]
    )
    is_name = (is_sole & is_steady) | (is_usual & (is_sole | (rivals < _LEAST_TRIPS)))
    rows = _blanked(rows, "stop_id", ~is_name)
    return rows.drop(place[1:]).sort("line")


def with_ids_of_trip(rows: pl.DataFrame) -> pl.DataFrame:
    """A blank route or direction is that of the trip's row that is nearest in time."""
    time_s = pl.coalesce(OBSERVED_TIMES)
    for field, trip in (
        ("route_id", ["day", "trip_id_performed"]),
        ("direction_id", ["day", "trip_id_performed", "route_id"]),
    ):
        if 0 < rows[field].null_count() < len(rows):
            value = pl.col(field)
            known_s = pl.when(value.is_not_null()).then(time_s)
            next_is_nearer = known_s.backward_fill() - time_s < time_s - known_s.forward_fill()
            nearer = pl.when(next_is_nearer).then(value.backward_fill())
            filled = pl.coalesce(value, nearer, value.forward_fill(), value.backward_fill())
            rows = rows.sort(time_s).with_columns(filled.over(trip)).sort("line")
    return rows


def with_routes_of_stops(rows: pl.DataFrame, may_fill: pl.Expr) -> pl.DataFrame:
    """A trip that states no route has that of the trips with its stops, if they all have one."""
    route, trip = pl.col("route_id"), ("day", "trip_id_performed", "route_id")
    if not 0 < rows["route_id"].null_count() < len(rows):
        return rows
    rows = rows.with_columns(way=pl.col("stop_id").unique().sort().str.join("\n").over(trip))
    sole = pl.when(route.drop_nulls().n_unique() == 1).then(route.drop_nulls().first())
    known = sole.over("way")
    return rows.with_columns(pl.coalesce(route, pl.when(may_fill).then(known))).drop("way")
