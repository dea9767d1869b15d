"""Visits and whole trips that a file has more than once."""

import polars as pl

from busgym.importers.dropped import Dropped

_SAME_S = 5
_LATEST_COPY_S = 300
_LEAST_STOPS = 3
_COUNTS = ("boardings", "alightings")


def drop_copies(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Drop rows that come again, at the same times or nearly so."""
    times = ("arrival_s", "departure_s", "opened_s", "closed_s")
    again = ~pl.struct("trip", "stop", *times).is_first_distinct()
    visits = dropped.drop(visits, again, "a repeat of an earlier row")
    alike = ("trip", "stop", *_COUNTS)
    if visits.select(pl.struct(alike).is_duplicated().any()).item():
        visits = visits.with_columns(
            is_again=~pl.struct(alike).is_first_distinct(),
            later_s=pl.col("arrival_s") - pl.col("arrival_s").first().over(alike),
            longer_s=pl.col("departure_s") - pl.col("departure_s").first().over(alike),
        )
        later_s = pl.col("later_s").filter("is_again")
        whole_trip = (
            (later_s.len() >= pl.max_horizontal(2, pl.len() / 3))
            & (later_s.max() - later_s.min() <= _SAME_S)
            & (later_s.abs().max() <= _LATEST_COPY_S)
        )
        near = pl.max_horizontal(pl.col("later_s", "longer_s").abs()) <= _SAME_S
        copy = pl.col("is_again") & (near | whole_trip.over("trip"))
        visits = dropped.drop(visits, copy, "a repeat of an earlier row, moments apart")
    return visits


def drop_copied_trips(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """No two buses keep within seconds of each other at every stop, with the same counts."""
    trips = (
        visits.group_by("trip", "day", "route")
        .agg(
            "arrival_s",
            pl.col("vehicle").first(),
            pl.col("scheduled_s").first(),
            start_s=pl.col("arrival_s").first(),
            line=pl.col("line").min(),
            calls=pl.struct("stop", *_COUNTS).hash(),
        )
        .filter(pl.col("calls").list.len() >= _LEAST_STOPS)
        .sort("day", "route", "calls", "start_s", "line")
    )
    alike = pl.all_horizontal(
        pl.col(key) == pl.col(key).shift() for key in ("day", "route", "calls")
    )
    # Times to the minute can hide the gap between two bunched buses, but their slots differ.
    differ = pl.any_horizontal(
        pl.col("vehicle") != pl.col("vehicle").shift(),
        pl.col("scheduled_s").diff().abs() > _SAME_S,
    )
    pairs = trips.with_columns(before_s=pl.col("arrival_s").shift()).filter(
        alike & ~differ.fill_null(False)
    )
    apart_s = (pl.col("arrival_s") - pl.col("before_s")).list.eval(pl.element().abs()).list.max()
    copies = pl.col("trip").is_in(pairs.filter(apart_s <= _SAME_S)["trip"].implode())
    return dropped.drop(visits, copies, "a repeat of a trip, under another id")


def merge_repeats(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A bus that opens its doors twice at a stop can leave two rows for one visit."""
    visits = visits.with_columns(visit=pl.struct("trip", "stop").rle_id())
    layover = ~pl.col("inner") & pl.col("inner").any().over("visit")
    visits = dropped.drop(visits, layover, "a second row for the trip's first or last stop")
    if visits["visit"].n_unique() == len(visits):
        return visits
    reason = "merged with the row before, as one visit to the stop"
    dropped.drop(visits, ~pl.col("visit").is_first_distinct(), reason)
    ends = ["departure_s", "departed", "closed_s", "load"]
    return visits.group_by("visit", maintain_order=True).agg(
        pl.exclude(*ends, *_COUNTS).first(),
        pl.col(ends).last(),
        *(pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in _COUNTS),
    )
