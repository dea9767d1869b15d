"""Visits and whole trips that a file has more than once."""

import polars as pl

from busgym.errors import counted
from busgym.importers.tables import Dropped, RowWarning

SAME_S = 5
_LATEST_COPY_S, _LATEST_TWIN_S = 300, 30
_LEAST_STOPS = 3
_SAME_TRIP_S, _AS_PUNCTUAL_S = 3600, 120
_COUNTS = ("boardings", "alightings")


def drop_second_vehicles(
    visits: pl.DataFrame, dropped: Dropped, warnings: list[str]
) -> pl.DataFrame:
    """Keep one vehicle of a trip that several have logged. One that takes over is no second."""
    if not visits.select((pl.col("vehicle").drop_nulls().n_unique() > 1).over("trip").any()).item():
        return visits
    return _drop_rivals(visits.with_columns(bus="vehicle"), dropped, warnings)


def drop_second_runs(visits: pl.DataFrame, dropped: Dropped, warnings: list[str]) -> pl.DataFrame:
    """Where no column names the vehicles, two show as a trip that is under way twice at once."""
    call = ("trip", "stop", "sequence")
    if not visits.select(pl.struct(call).is_duplicated().any()).item():
        return visits
    time_s, bus = pl.col("arrival_s"), pl.col("bus")
    visits = visits.with_columns(bus=time_s.rank("ordinal").over(call))
    first_s, second_s = time_s.filter(bus == 1).sort(), time_s.filter(bus == 2).sort()
    twice = (
        (bus.max() == 2) & (2 * second_s.len() > first_s.len()) & (second_s.len() >= _LEAST_STOPS)
    )
    # Doors that open twice do so before the next stop, and a second lap begins after the first.
    behind = (second_s.min() < first_s.max()) & (pl.col("lag_s").median() > first_s.diff().median())
    visits = visits.with_columns(lag_s=pl.when(bus == 2).then(time_s - time_s.min().over(call)))
    visits = visits.with_columns(bus=pl.when((twice & behind).over("trip")).then(bus))
    return _drop_rivals(visits.drop("lag_s"), dropped, warnings)


def _drop_rivals(visits: pl.DataFrame, dropped: Dropped, warnings: list[str]) -> pl.DataFrame:
    """Of each trip's buses, the one with most rows stays, or else the one nearest its timetable."""
    runs = (
        visits.drop_nulls("bus")
        .group_by("trip", "bus")
        .agg(
            stops=pl.col("stop").unique(),
            slots=pl.col("scheduled_s").drop_nulls(),
            start_s=pl.min("arrival_s"),
            off_s=(pl.col("arrival_s") - pl.col("scheduled_s")).abs().median() // _AS_PUNCTUAL_S,
            line=pl.min("line"),
        )
        .sort(-pl.col("stops").list.len().cast(pl.Int64), "off_s", "line")
    )
    main = runs.unique("trip", keep="first")
    others = runs.join(main, on="trip", suffix="_main").filter(pl.col("bus") != pl.col("bus_main"))

    def shared(name: str) -> pl.Expr:
        return pl.col(name).list.set_intersection(f"{name}_main").list.len()

    others = others.filter(2 * shared("stops") > pl.col("stops").list.len())
    # An id that many buses use, or that comes again hours later, names no single trip.
    is_near = (pl.col("start_s") - pl.col("start_s_main")).abs() < _SAME_TRIP_S
    is_rival = (shared("slots") > 0) | (is_near & (pl.len().over("trip") <= 2))
    others = others.select("trip", "bus", is_rival=is_rival)
    visits = visits.join(others, on=["trip", "bus"], how="left", maintain_order="left")
    if trips := others.filter("is_rival")["trip"].n_unique():
        warnings.append(
            RowWarning(
                f"A second vehicle is signed in to {counted(trips, 'trip')}, and its rows are left "
                "out. If it carried patrons too, give it a trip id of its own: service was then "
                "more frequent than the scenario has it."
            ).on(visits.filter(pl.col("is_rival").any().over("trip")))
        )
    visits = dropped.drop(visits, pl.col("is_rival"), "a second vehicle on the same trip")
    own = pl.when(pl.col("is_rival").is_not_null()).then("bus")
    trip = pl.struct("trip", own).rank("dense").cast(pl.Int64)
    return visits.with_columns(trip=trip).drop("bus", "is_rival")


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
            & (later_s.max() - later_s.min() <= SAME_S)
            & (later_s.abs().max() <= _LATEST_COPY_S)
        )
        near = pl.max_horizontal(pl.col("later_s", "longer_s").abs()) <= SAME_S
        copy = pl.col("is_again") & (near | whole_trip.over("trip"))
        visits = dropped.drop(visits, copy, "a repeat of an earlier row, moments apart")
    return visits


def drop_copied_trips(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """No two buses keep within seconds of each other at every stop, with the same counts.

    Of two such trips, the one with fewer rows is the copy, or else the later in the file.
    """
    rank = pl.struct(pl.len(), first=-pl.col("line").cast(pl.Int64).min()).over("trip")
    rows = visits.with_columns(calls=pl.len().over("trip"), rank=rank.rank("dense"))
    rows = rows.sort("day", "route", "stop", "arrival_s", "rank")
    trip, lag_s = pl.col("trip"), pl.col("lag_s")
    in_step = (lag_s.abs().max() <= SAME_S) | ((lag_s.n_unique() == 1) & (pl.len() >= _LEAST_STOPS))
    whole = pl.len() == pl.col("calls").first()
    telling = pl.len() >= pl.col("twin_calls").first().clip(2, _LEAST_STOPS)
    pairs = pl.concat(_beside_twin(rows, step) for step in (1, -1)).group_by("trip", "twin")
    copies = pairs.agg(is_copy=in_step & whole & telling).filter("is_copy")["trip"]
    return dropped.drop(
        visits, trip.is_in(copies.implode()), "a repeat of a trip, under another id"
    )


def _beside_twin(rows: pl.DataFrame, step: int) -> pl.DataFrame:
    """The visits that look like the one `step` rows before, which is of a trip of higher rank."""

    def other(name: str) -> pl.Expr:
        return pl.col(name).shift(step)

    lag_s = pl.col("arrival_s") - other("arrival_s")
    # Times to the minute can hide the gap between two bunched buses, but their slots differ.
    differ = pl.any_horizontal(
        *(pl.col(name) != other(name) for name in ("vehicle", *_COUNTS)),
        (pl.col("scheduled_s") - other("scheduled_s")).abs() > SAME_S,
    )
    alike = pl.all_horizontal(pl.col(name) == other(name) for name in ("day", "route", "stop"))
    return (
        rows.with_columns(twin=other("trip"), twin_calls=other("calls"), lag_s=lag_s)
        .filter(alike, ~differ.fill_null(False), pl.col("rank") < other("rank"))
        .filter(pl.col("lag_s").abs() <= _LATEST_TWIN_S)
    )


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
