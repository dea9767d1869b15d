"""Reading `stop_times.txt` into little memory."""

import polars as pl

from busgym.importers.gtfs.faults import Faults
from busgym.importers.gtfs.feed import Feed
from busgym.importers.values import clocks_s, numbers, whole_numbers

_REQUIRED = ("trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence")
_FIGURES = ("shape_dist_traveled", "pickup_type", "drop_off_type", "timepoint")
# Demand-responsive rows name an area instead of a stop, or a window instead of a time.
_ON_DEMAND = ("start_pickup_drop_off_window", "location_id", "location_group_id")
_NOT_AVAILABLE = 1


def read_stop_times(
    feed: Feed, trip_ids: pl.Series, all_trip_ids: pl.Series, faults: Faults
) -> pl.DataFrame:
    """The rows of these trips, in the file's order. `trip` is an index into `trip_ids`."""
    trips = pl.Enum(pl.concat([trip_ids, all_trip_ids]).unique(maintain_order=True))
    trip = pl.col("trip_id").cast(trips, strict=False).to_physical().cast(pl.UInt32)
    batches = []
    for rows in feed.batches("stop_times", _REQUIRED, (*_FIGURES, *_ON_DEMAND)):
        rows = rows.with_columns(trip=trip)
        unknown = pl.col("trip").is_null()
        rows = feed.dropped.drop(rows, unknown, "stop_times.txt: its trip_id is not in trips.txt")
        rows = rows.filter(pl.col("trip") < len(trip_ids))
        on_demand = pl.any_horizontal(pl.col(_ON_DEMAND).is_not_null())
        rows = feed.dropped.drop(rows, on_demand, "stop_times.txt: demand-responsive")
        batches.append(_parsed(feed, rows, faults))
    return pl.concat(batches)


def _parsed(feed: Feed, rows: pl.DataFrame, faults: Faults) -> pl.DataFrame:
    sequence = whole_numbers(rows["stop_sequence"])
    arrival_s = read_clocks_s(faults, "stop_times", rows, "arrival_time")
    departure_s = read_clocks_s(faults, "stop_times", rows, "departure_time")
    faults.note("stop_times", rows.filter(sequence.is_null()), "stop_sequence", "a whole number")
    faults.note("stop_times", rows.filter(pl.col("stop_id").is_null()), "stop_id", "given")
    feed.dropped.ignore(rows, pl.col("too_long"), "stop_times.txt: more cells than headings")
    figures = {field: numbers(rows[field]) for field in _FIGURES}
    for field, values in figures.items():
        if values.null_count() > rows[field].null_count():
            bad = pl.lit(values.is_null()) & pl.col(field).is_not_null()
            feed.dropped.ignore(rows, bad, f"stop_times.txt: {field} is not a number")
    pickup, drop_off = figures["pickup_type"], figures["drop_off_type"]
    return rows.select(
        "trip",
        "line",
        stop=pl.col("stop_id").cast(pl.Categorical),
        sequence=sequence,
        arrival_s=arrival_s.fill_null(departure_s).cast(pl.Float32),
        departure_s=departure_s.fill_null(arrival_s).cast(pl.Float32),
        travelled=figures["shape_dist_traveled"].cast(pl.Float32),
        picks_up=pickup.ne_missing(_NOT_AVAILABLE),
        drops_off=drop_off.ne_missing(_NOT_AVAILABLE),
        timepoint=figures["timepoint"] == 1,
    ).drop_nulls("stop")


def read_clocks_s(faults: Faults, table: str, rows: pl.DataFrame, field: str) -> pl.Series:
    times_s = clocks_s(rows[field])
    bad = times_s.is_null() & rows[field].is_not_null()
    faults.note(table, rows.filter(bad), field, "a time such as 07:30:00")
    return times_s
