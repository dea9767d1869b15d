"""Reading `stop_times.txt` into little memory, and filling the times that it leaves blank."""

import polars as pl

from busgym.importers.gtfs.feed import Feed
from busgym.importers.tables import refuse_rows
from busgym.importers.values import clocks_s, numbers, whole_numbers
from busgym.scenario.keys import DAY_S

_REQUIRED = ("trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence")
_OPTIONAL = ("shape_dist_traveled", "pickup_type", "drop_off_type", "start_pickup_drop_off_window")
_NOT_AVAILABLE = 1


def read_stop_times(feed: Feed, trip_ids: pl.Series) -> pl.DataFrame:
    """The rows of these trips, in the file's order. `trip` is an index into `trip_ids`."""
    name, trips = feed.name("stop_times"), pl.Enum(trip_ids)
    batches = []
    for rows in feed.batches("stop_times", _REQUIRED, _OPTIONAL):
        rows = rows.with_columns(
            trip=pl.col("trip_id").cast(trips, strict=False).to_physical().cast(pl.UInt32)
        ).drop_nulls(["trip", "stop_id"])
        # Demand-responsive rows name an area instead of a stop, or a window instead of a time.
        rows = rows.filter(pl.col("start_pickup_drop_off_window").is_null())
        sequence = whole_numbers(rows["stop_sequence"])
        refuse_rows(name, rows, sequence.is_null(), "stop_sequence", "a plain whole number")
        arrival_s = read_clocks_s(name, rows, "arrival_time")
        departure_s = read_clocks_s(name, rows, "departure_time")
        pickup, drop_off = numbers(rows["pickup_type"]), numbers(rows["drop_off_type"])
        batches.append(
            rows.select(
                "trip",
                stop=pl.col("stop_id").cast(pl.Categorical),
                sequence=sequence,
                arrival_s=arrival_s.fill_null(departure_s).cast(pl.Float32),
                departure_s=departure_s.fill_null(arrival_s).cast(pl.Float32),
                travelled=numbers(rows["shape_dist_traveled"]).cast(pl.Float32),
                passes=((pickup == _NOT_AVAILABLE) & (drop_off == _NOT_AVAILABLE)).fill_null(False),
            )
        )
    return pl.concat(batches)


def read_clocks_s(name: str, rows: pl.DataFrame, field: str) -> pl.Series:
    times_s = clocks_s(rows[field])
    bad = times_s.is_null() & rows[field].is_not_null()
    refuse_rows(name, rows, bad, field, "a time such as 07:30:00")
    return times_s


def timed_calls(stop_times: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    """Each trip's calls in order, with blank times filled by distance between its timepoints.

    `first_s` is when the trip leaves its first stop. Calls with no timepoint on one side are
    dropped, as are stops that a bus passes with neither pickup nor drop-off.
    """
    rows = stop_times.sort("trip", "sequence", maintain_order=True).with_columns(
        pl.col("stop").cast(pl.String), pl.col("^.*_s$").cast(pl.Float64)
    )
    rows = _past_midnight(_one_row_a_call(rows))
    if rows["arrival_s"].has_nulls():
        rows = _interpolated(rows, stops)
    return (
        rows.drop_nulls("arrival_s")
        .with_columns(first_s=pl.col("departure_s").first().over("trip"))
        .filter(~pl.col("passes"))
        .select("trip", "stop", "arrival_s", "departure_s", "first_s")
    )


def _changes(column: str) -> pl.Expr:
    return pl.col(column).ne_missing(pl.col(column).shift())


def _one_row_a_call(rows: pl.DataFrame) -> pl.DataFrame:
    """Some feeds repeat a row, or write a wait as one row to arrive and one to leave."""
    new_call = _changes("trip") | _changes("stop")
    if rows.select(new_call.all()).item():
        return rows
    return (
        rows.with_columns(call=new_call.cum_sum())
        .with_columns(
            pl.col("arrival_s").first(ignore_nulls=True).over("call"),
            pl.col("departure_s").last(ignore_nulls=True).over("call"),
            pl.col("passes").all().over("call"),
        )
        .filter(new_call)
    )


def _past_midnight(rows: pl.DataFrame) -> pl.DataFrame:
    """Some feeds start again at 00:00 in mid-trip, where the reference asks for 24:00."""
    arrival_s, departure_s = pl.col("arrival_s"), pl.col("departure_s")
    wraps = (arrival_s.forward_fill().diff() < -DAY_S / 2).fill_null(False).cum_sum().over("trip")
    return rows.with_columns(
        arrival_s + DAY_S * wraps,
        departure_s + DAY_S * (wraps + (departure_s < arrival_s - DAY_S / 2)),
    )


def _interpolated(rows: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    timed = pl.col("arrival_s").is_not_null()
    rows = rows.join(
        stops.select("stop", "lat", "lon"), on="stop", how="left", maintain_order="left"
    )
    rows = rows.with_columns(
        # A stretch runs from just after one timepoint up to the next.
        stretch=(_changes("trip") | timed.shift(fill_value=True)).cum_sum(),
        left_s=pl.col("departure_s").forward_fill().over("trip"),
        reached_s=pl.col("arrival_s").backward_fill().over("trip"),
        along_shape=pl.col("travelled").cast(pl.Float64).diff(),
        direct=_great_circle_step(),
    )
    share = pl.coalesce(
        _share(pl.col("along_shape")), _share(pl.col("direct")), _share(pl.col("trip") * 0 + 1.0)
    )
    filled_s = pl.col("left_s") + share * (pl.col("reached_s") - pl.col("left_s"))
    return rows.with_columns(filled_s=filled_s).with_columns(
        pl.col("arrival_s", "departure_s").fill_null(pl.col("filled_s"))
    )


def _share(step: pl.Expr) -> pl.Expr:
    """How much of its stretch lies behind a stop; null unless every step of it is known."""
    usable = ((step >= 0).fill_null(False).all() & (step.sum() > 0)).over("stretch")
    return pl.when(usable).then(step.cum_sum().over("stretch") / step.sum().over("stretch"))


def _great_circle_step() -> pl.Expr:
    """Half the angle from the row before, by the haversine formula. Only ratios of it matter."""
    lat, lon = pl.col("lat").radians(), pl.col("lon").radians()
    across = lat.cos() * lat.shift().cos() * (lon.diff() / 2).sin() ** 2
    return ((lat.diff() / 2).sin() ** 2 + across).clip(0, 1).sqrt().arcsin()
