"""From typed rows to trips: their visits in order, with dwells and counts that can be trusted."""

import polars as pl

from busgym.importers.events import repeats
from busgym.importers.events.cells import TRIP_KEY
from busgym.importers.events.columns import DOOR_COUNTS, TIMES
from busgym.importers.events.ordering import in_order
from busgym.importers.tables import Dropped
from busgym.scenario.keys import DAY_S

MAX_DWELL_S = 120
"""A longer stay is a layover or a change of driver."""

_STOPS_TO_TELL, _PATRONS_TO_TELL = 4, 5
_SHORT_STAY_QUANTILE, _EVENER = 0.1, 0.97
_WRAP_S = 20 * 3600


def make_visits(rows: pl.DataFrame, dropped: Dropped, warnings: list[str]) -> pl.DataFrame:
    """Visits as the corridor needs them, and beside those columns:

    `day`, `line`, `direction`, `block`, `vehicle`, `scheduled_s`, `boardings`, `alightings` and
    `load`; whether the time of having `arrived` and `departed` was recorded, or is `muddled`;
    `opened_s` and `closed_s` of the doors; whether the stop is an `inner` one of its trip, with
    its `stops_before` and `stops_after`; and the trip's `lost_stops`, where it called but left
    no usable row, `untimed_stops`, which it passed at an unknown time, and `skipped_stops`. An
    `unseen` visit was made but not recorded, so its time only holds the bus's place in the line.
    """
    rows = rows.with_columns(trip=pl.struct(TRIP_KEY).rank("dense").cast(pl.Int64))
    visits = repeats.drop_second_vehicles(_renamed(_past_midnight(rows)), dropped, warnings)
    visits = repeats.drop_copies(visits, dropped)
    visits = repeats.drop_second_runs(visits, dropped, warnings)
    backward = pl.col("departure_s") < pl.col("arrival_s")
    visits = dropped.drop(visits, backward, "departure before arrival")
    backward = pl.col("closed_s") < pl.col("opened_s")
    visits = dropped.ignore(
        visits, backward, "doors close before they open", "opened_s", "closed_s"
    )
    visits = repeats.drop_copied_trips(_by_lap(in_order(visits, dropped)), dropped)
    visits = _with_usual_direction(visits).with_columns(pl.col("muddled") | pl.col("unseen"))
    inner = pl.col("trip").is_first_distinct().not_() & pl.col("trip").is_last_distinct().not_()
    visits = repeats.merge_repeats(visits.with_columns(inner=inner), dropped)
    return _without_layovers(_without_idle_counters(with_places(visits), dropped))


def with_places(visits: pl.DataFrame) -> pl.DataFrame:
    before = pl.int_range(pl.len()).over("trip")
    return visits.with_columns(stops_before=before, stops_after=pl.len().over("trip") - 1 - before)


def _past_midnight(rows: pl.DataFrame) -> pl.DataFrame:
    """Bare times of day start again at 00:00 in mid-trip."""
    if rows["dated"].any():
        return rows
    latest_s = pl.max_horizontal(TIMES).max().over("trip")
    return rows.with_columns(
        pl.col(field) + DAY_S * (latest_s - pl.col(field)).is_between(_WRAP_S, DAY_S)
        for field in TIMES
    )


def _by_lap(visits: pl.DataFrame) -> pl.DataFrame:
    """An id may stand for a bus's whole duty. Its next trip begins when it sets out as before."""
    stop, onward = pl.col("stop"), pl.col("stop").shift(-1)
    again = ((stop == stop.first()) & (onward == onward.first()) & (stop != onward)).over("trip")
    begins = pl.col("trip").is_first_distinct() | (again.fill_null(False) & ~pl.col("numbered"))
    return visits.with_columns(trip=begins.cum_sum().cast(pl.Int64))


def _with_usual_direction(visits: pl.DataFrame) -> pl.DataFrame:
    """A trip that states no direction has that of the trips that drive its links."""
    if not 0 < visits["direction"].null_count() < len(visits):
        return visits
    visits = visits.with_columns(onward=pl.col("stop").shift(-1).over("trip"))
    for column, among in (("direction", ("route", "stop", "onward")), ("usual", ("trip",))):
        visits = visits.with_columns(usual=pl.col(column).drop_nulls().mode().min().over(among))
    return visits.with_columns(direction=pl.coalesce("direction", "usual")).drop("onward", "usual")


def _renamed(rows: pl.DataFrame) -> pl.DataFrame:
    dwell_s = pl.col("dwell")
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
        "untimed_stops",
        "skipped_stops",
        "mark",
        "unseen",
        route="route_id",
        direction="direction_id",
        block="block_id",
        vehicle="vehicle_id",
        stop="stop_id",
        sequence="trip_stop_sequence",
        arrival_s=arrival_s.fill_null(departure_s),
        departure_s=departure_s.fill_null(arrival_s),
        arrived=arrival_s.is_not_null() & ~pl.col("unseen"),
        departed=departure_s.is_not_null(),
        opened_s="door_open",
        closed_s="door_close",
        scheduled_s=pl.when(
            (scheduled_s - arrival_s.fill_null(departure_s)).abs() < DAY_S / 4
        ).then(scheduled_s),
        boardings=_all_doors("boarding"),
        alightings=_all_doors("alighting"),
        load="departure_load",
    )


def _all_doors(flow: str) -> pl.Expr:
    doors = pl.col([field for field in DOOR_COUNTS if field.startswith(flow)])
    return pl.when(pl.any_horizontal(doors.is_not_null())).then(pl.sum_horizontal(doors))


def _without_idle_counters(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A bus without a counter reports zeros. Chance explains those only on a quiet trip."""
    patrons = pl.col("boardings").fill_null(0) + pl.col("alightings").fill_null(0)
    visits = visits.with_columns(usual=patrons.mean().over("route"))
    telling = (pl.len() >= _STOPS_TO_TELL) & (pl.col("usual").sum() >= _PATRONS_TO_TELL)
    idle = telling & (patrons.sum() == 0) & ~pl.col("unseen").all()
    reason = "no patron on the whole trip, so it is taken to have no counter"
    visits = dropped.ignore(visits, idle.over("trip"), reason, "boardings", "alightings", "load")
    # Zeros throughout are a placeholder too.
    return visits.with_columns(
        pl.when(pl.col(name).sum() > 0).then(name) for name in ("boardings", "alightings", "load")
    )


def _without_layovers(visits: pl.DataFrame) -> pl.DataFrame:
    """At a terminus where buses wait their turn, a trip begins just before the bus leaves.

    Patrons make departures less even than arrivals. If they are more even, buses were waiting.
    """
    stay_s, terminus = pl.col("departure_s") - pl.col("arrival_s"), ("route", "stop")
    starts = visits.with_row_index().filter(pl.col("trip").is_first_distinct())
    starts = starts.with_columns(
        pl.col(time).diff().over(*terminus, "day", order_by=time).alias(f"gap_{time}")
        for time in ("arrival_s", "departure_s")
    )
    evened = (pl.col("gap_departure_s").std() < _EVENER * pl.col("gap_arrival_s").std()).over(
        terminus
    )
    short_s = stay_s.quantile(_SHORT_STAY_QUANTILE).over(terminus)
    dwell_s = pl.when(short_s <= MAX_DWELL_S).then(pl.min_horizontal(short_s, stay_s)).otherwise(0)
    begun = starts.select(
        "index", waits=evened | (stay_s > MAX_DWELL_S), begun_s=pl.col("departure_s") - dwell_s
    ).filter("waits")
    arrivals_s = visits["arrival_s"].clone().scatter(begun["index"], begun["begun_s"])
    return visits.with_columns(arrivals_s)


def stays_s() -> pl.Expr:
    recorded = pl.col("arrived") & pl.col("departed")
    return pl.when(recorded).then(pl.col("departure_s") - pl.col("arrival_s"))


def has_stays(visits: pl.DataFrame) -> bool:
    """Whether arrival and departure are really two times, and not one time written twice."""
    stayed = (stays_s() > 0).fill_null(False)
    return bool(visits.select(stayed.filter(~pl.col("unseen")).mean() > 0.1).item())
