"""From typed rows to trips: their visits in order, with dwells and counts that can be trusted."""

import polars as pl

from busgym.importers.dropped import Dropped
from busgym.importers.events.columns import OBSERVED_TIMES, TIMES
from busgym.importers.events.reading import MAX_COUNT, TRIP_KEY
from busgym.scenario.keys import DAY_S

MAX_DWELL_S = 120
"""A longer stay is a layover or a change of driver."""

_STOPS_TO_TELL, _PATRONS_TO_TELL = 4, 5
_WRAP_S = 20 * 3600


def make_visits(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Visits as the corridor needs them, and beside those columns:

    `day`, `line`, `scheduled_s`, `boardings`, `alightings` and `load`; whether the time of
    having `arrived` and `departed` was recorded; `opened_s` and `closed_s` of the doors;
    whether the stop is an `inner` one of its trip; and the trip's `lost_stops`, where it called
    but left no usable row.
    """
    far = pl.any_horizontal(~pl.col(OBSERVED_TIMES).is_between(-DAY_S, 3 * DAY_S))
    rows = dropped.drop(rows, far, "a time is days away from the service date")
    repeated = ~pl.struct(*TRIP_KEY, "stop_id", *OBSERVED_TIMES).is_first_distinct()
    rows = dropped.drop(rows, repeated, "a repeat of an earlier row")
    rows = rows.with_columns(trip=pl.struct(TRIP_KEY).rank("dense"))
    visits = _renamed(_past_midnight(rows))
    backward = pl.col("departure_s") < pl.col("arrival_s")
    visits = dropped.drop(visits, backward, "departure before arrival")
    backward = pl.col("closed_s") < pl.col("opened_s")
    visits = dropped.ignore(
        visits, backward, "doors close before they open", "opened_s", "closed_s"
    )
    inner = (pl.col("trip") == pl.col("trip").shift()) & (
        pl.col("trip") == pl.col("trip").shift(-1)
    )
    visits = _in_order(visits).with_columns(inner=inner.fill_null(False))
    visits = _merge_repeats(visits, dropped)
    return _without_layovers(_without_idle_counters(visits, dropped))


def _past_midnight(rows: pl.DataFrame) -> pl.DataFrame:
    """Bare times of day start again at 00:00 in mid-trip."""
    if rows["dated"].any():
        return rows
    latest_s = pl.max_horizontal(TIMES).max().over("trip")
    return rows.with_columns(
        pl.col(field) + DAY_S * (latest_s - pl.col(field)).is_between(_WRAP_S, DAY_S)
        for field in TIMES
    )


def _renamed(rows: pl.DataFrame) -> pl.DataFrame:
    dwell_s = pl.when(pl.col("dwell").is_between(0, DAY_S)).then("dwell")
    arrival_s = pl.coalesce("actual_arrival_time", "door_open")
    departure_s = pl.coalesce("actual_departure_time", "door_close")
    arrival_s, departure_s = (
        arrival_s.fill_null(departure_s - dwell_s),
        departure_s.fill_null(arrival_s + dwell_s),
    )
    scheduled_s = pl.coalesce("schedule_arrival_time", "schedule_departure_time")
    return rows.select(
        "line",
        "trip",
        "day",
        "lost_stops",
        route="route_id",
        stop="stop_id",
        sequence="trip_stop_sequence",
        arrival_s=arrival_s.fill_null(departure_s),
        departure_s=departure_s.fill_null(arrival_s),
        arrived=arrival_s.is_not_null(),
        departed=departure_s.is_not_null(),
        opened_s="door_open",
        closed_s="door_close",
        scheduled_s=pl.when(
            (scheduled_s - arrival_s.fill_null(departure_s)).abs() < DAY_S / 4
        ).then(scheduled_s),
        boardings=_both_doors("boarding"),
        alightings=_both_doors("alighting"),
        load=pl.when(pl.col("departure_load").is_between(0, MAX_COUNT)).then("departure_load"),
    )


def _both_doors(kind: str) -> pl.Expr:
    front, rear = pl.col(f"{kind}_1"), pl.col(f"{kind}_2")
    return pl.coalesce(front + rear, front, rear)


def _in_order(visits: pl.DataFrame) -> pl.DataFrame:
    """By sequence where a trip has a sound one, and otherwise by time."""
    sequence = pl.col("sequence")
    sound = (sequence.drop_nulls().n_unique() == pl.len()).over("trip")
    return visits.sort(
        "trip", pl.when(sound).then(sequence).otherwise("arrival_s"), "departure_s", "line"
    )


def _merge_repeats(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A bus that opens its doors twice at a stop can leave two rows for one visit."""
    visits = visits.with_columns(visit=pl.struct("trip", "stop").rle_id())
    layover = ~pl.col("inner") & pl.col("inner").any().over("visit")
    visits = dropped.drop(visits, layover, "a second row for the trip's first or last stop")
    if visits["visit"].n_unique() == len(visits):
        return visits
    ends, counts = ["departure_s", "departed", "closed_s", "load"], ["boardings", "alightings"]
    return visits.group_by("visit", maintain_order=True).agg(
        pl.exclude(*ends, *counts).first(),
        pl.col(ends).last(),
        *(pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in counts),
    )


def _without_idle_counters(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A bus without a counter reports zeros. Chance explains those only on a quiet trip."""
    patrons = pl.col("boardings").fill_null(0) + pl.col("alightings").fill_null(0)
    visits = visits.with_columns(usual=patrons.mean().over("route"))
    telling = (pl.len() >= _STOPS_TO_TELL) & (pl.col("usual").sum() >= _PATRONS_TO_TELL)
    idle = telling & (patrons.sum() == 0)
    reason = "no patron on the whole trip, so it is taken to have no counter"
    visits = dropped.ignore(visits, idle.over("trip"), reason, "boardings", "alightings", "load")
    # Zeros throughout are a placeholder too.
    return visits.with_columns(
        pl.when(pl.col(name).sum() > 0).then(name) for name in ("boardings", "alightings")
    )


def _without_layovers(visits: pl.DataFrame) -> pl.DataFrame:
    """At a terminus where buses wait their turn, a trip begins as the bus leaves."""
    visits = visits.with_columns(first=pl.col("trip").is_first_distinct())
    stay_s = (pl.col("departure_s") - pl.col("arrival_s")).median().over("route", "stop", "first")
    waits = pl.col("first") & (stay_s > MAX_DWELL_S)
    return visits.with_columns(arrival_s=pl.when(waits).then("departure_s").otherwise("arrival_s"))


def stays_s() -> pl.Expr:
    recorded = pl.col("arrived") & pl.col("departed")
    return pl.when(recorded).then(pl.col("departure_s") - pl.col("arrival_s"))


def has_stays(visits: pl.DataFrame) -> bool:
    """Whether arrival and departure are really two times, and not one time written twice."""
    return bool(visits.select((stays_s() > 0).fill_null(False).mean() > 0.1).item())
