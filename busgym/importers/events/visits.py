"""From clean rows to trips: each visit once and in order, with times and counts to be trusted."""

import collections
import itertools
from collections.abc import Sequence

import polars as pl

from busgym.errors import counted
from busgym.importers.corridor import StopIds
from busgym.importers.events.columns import DOOR_COUNTS, TIMES
from busgym.importers.events.read import TRIP_KEY, EventFile
from busgym.importers.tables import Dropped
from busgym.scenario.keys import DAY_S

MAX_DWELL_S = 120
"""A longer stay is a layover or a change of driver."""
SAME_S = 5
"""Two times that differ by no more than this are one moment."""
MOST_PATTERNS_TRIED = 8

_STOPS_TO_TELL, _PATRONS_TO_TELL = 4, 5
_SHORT_STAY_QUANTILE, _EVENER = 0.1, 0.97
_WRAP_S = 20 * 3600
_LATEST_COPY_S, _LATEST_TWIN_S = 300, 30
_LEAST_STOPS = 3
_SAME_TRIP_S, _AS_PUNCTUAL_S = 3600, 120
_COUNTS = ("boardings", "alightings")
_MOST_STEPS_BACK = 1 / 4


def make_visits(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Visits as the corridor needs them, and beside those columns:

    `day`, `line`, `direction`, `block`, `vehicle`, `scheduled_s`, `boardings`, `alightings` and
    `load`; whether the time of having `arrived` and `departed` was recorded, or is `muddled`;
    `opened_s` and `closed_s` of the doors; whether the stop is an `inner` one of its trip, with
    its `stops_before` and `stops_after`; and the trip's `lost_stops`, where it called but left
    no usable row, `untimed_stops`, which it passed at an unknown time, and `skipped_stops`. An
    `unseen` visit was made but not recorded, so its time only holds the bus's place in the line.
    """
    rows = rows.with_columns(trip=pl.struct(TRIP_KEY).rank("dense").cast(pl.Int64))
    visits, dropped = _renamed(_past_midnight(rows)), file.dropped
    if visits.select((pl.col("vehicle").drop_nulls().n_unique() > 1).over("trip").any()).item():
        visits = _drop_second_buses(file, visits.with_columns(bus="vehicle"))
    visits = _drop_second_runs(file, _drop_copies(visits, dropped))
    backward = pl.col("departure_s") < pl.col("arrival_s")
    visits = dropped.drop(visits, backward, "departure before arrival")
    backward = pl.col("closed_s") < pl.col("opened_s")
    reason = "doors close before they open"
    visits = dropped.ignore(visits, backward, reason, "opened_s", "closed_s")
    visits = _drop_copied_trips(_by_lap(_in_order(visits, dropped)), dropped)
    visits = _with_usual_direction(visits).with_columns(pl.col("muddled") | pl.col("unseen"))
    inner = pl.col("trip").is_first_distinct().not_() & pl.col("trip").is_last_distinct().not_()
    visits = _merge_repeats(visits.with_columns(inner=inner), dropped)
    return _without_layovers(_without_idle_counters(with_places(visits), dropped))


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
    dwell_s = pl.col("dwell")
    arrival_s = pl.coalesce("actual_arrival_time", "door_open")
    departure_s = pl.coalesce("actual_departure_time", "door_close")
    arrival_s, departure_s = (
        arrival_s.fill_null(departure_s - dwell_s),
        departure_s.fill_null(arrival_s + dwell_s),
    )
    scheduled_s = pl.coalesce("schedule_arrival_time", "schedule_departure_time")
    kept = ("line", "trip", "day", "lost_stops", "untimed_stops", "skipped_stops", "mark", "unseen")
    is_near = (scheduled_s - arrival_s.fill_null(departure_s)).abs() < DAY_S / 4
    return rows.select(
        *kept,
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
        scheduled_s=pl.when(is_near).then(scheduled_s),
        boardings=_all_doors("boarding"),
        alightings=_all_doors("alighting"),
        load="departure_load",
    )


def _all_doors(flow: str) -> pl.Expr:
    doors = pl.col([field for field in DOOR_COUNTS if field.startswith(flow)])
    return pl.when(pl.any_horizontal(doors.is_not_null())).then(pl.sum_horizontal(doors))


def _drop_second_buses(file: EventFile, visits: pl.DataFrame) -> pl.DataFrame:
    """Keep one `bus` of a trip that several have logged. One that takes over is no second.

    The one with most rows stays, or else the one nearest its timetable.
    """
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
        file.warnings.add(
            f"A second vehicle is signed in to {counted(trips, 'trip')}, and its rows are left "
            "out. If it carried patrons too, give it a trip id of its own: service was then "
            "more frequent than the scenario has it.",
            lines=visits.filter(pl.col("is_rival").any().over("trip"))["line"],
        )
    visits = file.dropped.drop(visits, pl.col("is_rival"), "a second vehicle on the same trip")
    own = pl.when(pl.col("is_rival").is_not_null()).then("bus")
    trip = pl.struct("trip", own).rank("dense").cast(pl.Int64)
    return visits.with_columns(trip=trip).drop("bus", "is_rival")


def _drop_copies(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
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


def _drop_second_runs(file: EventFile, visits: pl.DataFrame) -> pl.DataFrame:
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
    return _drop_second_buses(file, visits.drop("lag_s"))


def _in_order(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """By sequence where a trip has a sound one, and otherwise by time, or as its route runs.

    Adds whether a visit is `muddled`: its time and a neighbour's are the wrong way round.
    """
    sequence = pl.col("sequence")
    visits = visits.with_columns(
        numbered=(sequence.drop_nulls().n_unique() == pl.len()).over("trip")
    ).sort("trip", pl.when("numbered").then(sequence).otherwise("arrival_s"), "departure_s", "line")
    if not visits["numbered"].all():
        visits = visits.with_columns(rank=_usual_ranks(visits)).sort("trip", "rank")
    back = (pl.col("trip").diff() == 0) & (pl.col("arrival_s").diff() < 0)
    visits = visits.with_columns(muddled=(back | back.shift(-1)).fill_null(False))
    return dropped.ignore(visits, pl.col("muddled"), "times out of order along the trip")


def _usual_ranks(visits: pl.DataFrame) -> pl.Series:
    """Each visit's place in its trip. A few stops out of turn go where most trips have them."""
    trips = visits.group_by("trip", "route", "numbered", maintain_order=True).agg(
        "stop", as_written=(pl.col("line").cast(pl.Int64).diff() > 0).all()
    )
    votes: dict[str, collections.Counter[StopIds]] = collections.defaultdict(collections.Counter)
    for _, route, _, stops, as_written in trips.rows():
        votes[route][tuple(stops)] += 1 + 2 * as_written
    usual = {
        route: [stops for stops, _ in counter.most_common(MOST_PATTERNS_TRIED)]
        for route, counter in votes.items()
    }
    ranks = {
        (route, stops): _ranks(stops, usual[route]) for route in votes for stops in votes[route]
    }
    return pl.Series(
        [
            rank
            for _, route, numbered, stops, _ in trips.rows()
            for rank in (range(len(stops)) if numbered else ranks[route, tuple(stops)])
        ],
        dtype=pl.Int64,
    )


def _ranks(stops: StopIds, patterns: list[StopIds]) -> Sequence[int]:
    for pattern in patterns:
        places = {stop: place for place, stop in enumerate(pattern)}
        if (
            len(set(stops)) == len(stops)
            and len(places) == len(pattern)
            and places.keys() >= set(stops)
        ):
            ranks = [places[stop] for stop in stops]
            steps = [after - before for before, after in itertools.pairwise(ranks)]
            # The other direction steps back all the time, and a loop begun elsewhere does so far.
            back = [step for step in steps if step < 0]
            is_local = all(2 * -step <= len(pattern) for step in back)
            if is_local and len(back) <= max(len(steps) > 1, _MOST_STEPS_BACK * len(steps)):
                return ranks
    return range(len(stops))


def _by_lap(visits: pl.DataFrame) -> pl.DataFrame:
    """An id may stand for a bus's whole duty. Its next trip begins when it sets out as before."""
    stop, onward = pl.col("stop"), pl.col("stop").shift(-1)
    again = ((stop == stop.first()) & (onward == onward.first()) & (stop != onward)).over("trip")
    begins = pl.col("trip").is_first_distinct() | (again.fill_null(False) & ~pl.col("numbered"))
    return visits.with_columns(trip=begins.cum_sum().cast(pl.Int64))


def _drop_copied_trips(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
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
    reason = "a repeat of a trip, under another id"
    return dropped.drop(visits, trip.is_in(copies.implode()), reason)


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


def _with_usual_direction(visits: pl.DataFrame) -> pl.DataFrame:
    """A trip that states no direction has that of the trips that drive its links."""
    if not 0 < visits["direction"].null_count() < len(visits):
        return visits
    visits = visits.with_columns(onward=pl.col("stop").shift(-1).over("trip"))
    for column, among in (("direction", ("route", "stop", "onward")), ("usual", ("trip",))):
        visits = visits.with_columns(usual=pl.col(column).drop_nulls().mode().min().over(among))
    return visits.with_columns(direction=pl.coalesce("direction", "usual")).drop("onward", "usual")


def _merge_repeats(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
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


def with_places(visits: pl.DataFrame) -> pl.DataFrame:
    before = pl.int_range(pl.len()).over("trip")
    return visits.with_columns(stops_before=before, stops_after=pl.len().over("trip") - 1 - before)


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
    is_evener = pl.col("gap_departure_s").std() < _EVENER * pl.col("gap_arrival_s").std()
    short_s = stay_s.quantile(_SHORT_STAY_QUANTILE).over(terminus)
    dwell_s = pl.when(short_s <= MAX_DWELL_S).then(pl.min_horizontal(short_s, stay_s)).otherwise(0)
    waits = is_evener.over(terminus) | (stay_s > MAX_DWELL_S)
    begun = starts.select("index", begun_s=pl.col("departure_s") - dwell_s, waits=waits)
    begun = begun.filter("waits")
    arrivals_s = visits["arrival_s"].clone().scatter(begun["index"], begun["begun_s"])
    return visits.with_columns(arrivals_s)


def stays_s() -> pl.Expr:
    recorded = pl.col("arrived") & pl.col("departed")
    return pl.when(recorded).then(pl.col("departure_s") - pl.col("arrival_s"))


def has_stays(visits: pl.DataFrame) -> bool:
    """Whether arrival and departure are really two times, and not one time written twice."""
    stayed = (stays_s() > 0).fill_null(False)
    return bool(visits.select(stayed.filter(~pl.col("unseen")).mean() > 0.1).item())
