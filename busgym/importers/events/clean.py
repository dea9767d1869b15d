"""From typed rows to those of buses that ran, with ids, times and counts that can be used.

Missing ids are told from names and filled in, cancelled trips and unusable rows are dropped, and
faulty counts are blanked. `file.dropped` keeps the account of it.
"""

import contextlib
import dataclasses
from pathlib import Path

import numpy as np
import polars as pl

from busgym.errors import InputError, argument
from busgym.importers.events import columns, lookalikes
from busgym.importers.events.columns import (
    ARRIVAL,
    COUNTS,
    DEPARTURE,
    DOOR_COUNTS,
    OBSERVED_TIMES,
    TIMES,
)
from busgym.importers.events.read import (
    BLANKS,
    LONGEST_GAP_S,
    TRIP_IDS,
    TRIP_KEY,
    EventFile,
    open_table,
    read_cells,
)
from busgym.importers.events.times import read_times
from busgym.importers.events.visits import SAME_S
from busgym.importers.tables import Dropped, missing_column
from busgym.importers.values import FIRST_DATE, LAST_DATE
from busgym.scenario.keys import DAY_S

_NOTABLE_SHARE = 0.05
_RARE_RIVAL, _LEAST_TRIPS = 0.1, 5
_ONLY_ROUTE = "bus"
_TRIPS_FILE = "trips_performed"
_NOT_IN_SERVICE = "(?i)deadhead|layover|pull.?(in|out)|not in service"
_TRIP = "trip_id_performed"
_TRIP_FIELDS = ("route_id", "direction_id", "block_id", "vehicle_id")
_MOST_PATRONS = 500
_CODES = (99.0, 127.0, 128.0, 254.0, 255.0, 256.0, 999.0, 9999.0, 32767.0, 65535.0)
_NEAR, _LEAST_SPIKE, _SPIKE = 0.1, 3, 3
# A count is a crowd, however rare, up to the first of these. Past the second it fits in no bus.
_CROWD, _BUSFUL = 90, 200
_LEAP, _LEAP_PAST_A_BUSFUL = 2.5, 1.3


def clean_rows(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """The usable rows, with an arrival and its departure in one."""
    # A trip is called NA only among trips that have names without digits.
    rows = _blanked(rows, _TRIP, pl.col(_TRIP).str.contains(r"\d").any())
    rows = _with_ids_of_trip(_respelled(_without_na_routes(rows), file.dropped))
    rows = lookalikes.last_predictions(file, _without_na_stops(_with_trips(file, rows)))
    rows = _without_unrecorded_times(_without_cancelled(file, rows), file.dropped)
    rows = _in_service(file, _without_sentinels(_usable(file, rows), file.dropped))
    lookalikes.refuse_positions(file, rows)
    lookalikes.refuse_undated_predictions(file, rows)
    return _join_events(_as_arrivals_and_departures(file, rows), file.dropped)


def worked_out_rows(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """As `clean_rows`, for rows that were not read but worked out, whose ids are all sound."""
    blanks = dict.fromkeys((*TIMES, *COUNTS, "dwell"), pl.Float64())
    flags = ("no_arrival", "no_departure", "too_long", "bad_time")
    rows = rows.with_columns(
        *(pl.lit(None, kind).alias(name) for name, kind in blanks.items() if name not in rows),
        *(pl.lit(False).alias(name) for name in flags),
        dated=True,
    )
    # A visit without a time is the caller's to account for, since it was never a row of a file.
    unaccounted = dataclasses.replace(file, dropped=Dropped())
    return _usable(unaccounted, _without_unrecorded_times(rows, unaccounted.dropped))


def _blanked(rows: pl.DataFrame, field: str, missing: pl.Expr) -> pl.DataFrame:
    return rows.with_columns(pl.when(~(_is_na(pl.col(field)) & missing)).then(field))


def _is_na(text: pl.Expr) -> pl.Expr:
    return text.str.to_lowercase().is_in(BLANKS).fill_null(False)


def _without_na_routes(rows: pl.DataFrame) -> pl.DataFrame:
    """A route that is called NA has trips and stops of its own."""
    is_blank = _is_na(pl.col("route_id"))
    if not rows.select(is_blank.any()).item():
        return rows
    named = ~is_blank & pl.col("route_id").is_not_null()
    elsewhere = pl.col("stop_id").is_in(pl.col("stop_id").filter(named).implode())
    is_shared = elsewhere.filter(is_blank).mean() > 1 - _RARE_RIVAL
    return _blanked(rows, "route_id", is_shared)


def _respelled(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A rare "ASH" is the usual "Ash". Spellings that are about as common may be two ids."""
    for field in (*TRIP_IDS, "stop_id"):
        spellings = rows[field].drop_nulls().value_counts(sort=True)
        folded = pl.col(field).str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        rare = spellings.with_columns(usual=pl.col(field).first().over(folded)).filter(
            2 * pl.col("count") <= pl.col("count").first().over(folded)
        )
        is_rare = pl.col(field).is_in(rare[field].implode())
        rows = dropped.ignore(rows, is_rare, f"a rare spelling of a {field}; the usual is taken")
        rows = rows.with_columns(pl.col(field).replace(rare[field], rare["usual"]))
    return rows


def _with_ids_of_trip(rows: pl.DataFrame) -> pl.DataFrame:
    """A blank route or direction is that of the trip's row that is nearest in time."""
    time_s = pl.coalesce(OBSERVED_TIMES)
    for field, trip in (
        ("route_id", ["day", _TRIP]),
        ("direction_id", ["day", _TRIP, "route_id"]),
    ):
        if 0 < rows[field].null_count() < len(rows):
            value = pl.col(field)
            known_s = pl.when(value.is_not_null()).then(time_s)
            next_is_nearer = known_s.backward_fill() - time_s < time_s - known_s.forward_fill()
            nearer = pl.when(next_is_nearer).then(value.backward_fill())
            filled = pl.coalesce(value, nearer, value.forward_fill(), value.backward_fill())
            rows = rows.sort(time_s).with_columns(filled.over(trip)).sort("line")
    return rows


def _with_trips(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Join the table in which TIDES keeps each trip's route, vehicle and fate, if there is one."""
    rows = rows.with_columns(is_listed=True, is_idle=False)
    first = file.paths[0]
    besides = (first.with_name(_TRIPS_FILE + end) for end in (first.suffix, ".csv", ".parquet"))
    beside = next((path for path in besides if path.is_file() and path != first), None)
    if path := file.trips or (None if "route_id" in file.headings else beside):
        rows = _join_trips(file, rows, path)
    elif beside:
        # The events need no table, but only that can tell which of them did not happen.
        with contextlib.suppress(InputError):
            rows = rows.with_columns(_cancelled_too(_trips_of(rows, _read_trips(file, beside))))
    if rows["route_id"].count():
        return _with_routes_of_stops(_without_na_routes(rows), pl.col("is_listed"))
    file.warnings.add(
        lambda: (
            "The file has no routes, so all its trips count as one line. Name them with "
            f"{columns.column_argument('route_id')}, or pass TIDES's {_TRIPS_FILE} to "
            f"{argument('trips')}."
        )
    )
    return rows.with_columns(route_id=pl.lit(_ONLY_ROUTE))


def _join_trips(file: EventFile, rows: pl.DataFrame, path: Path) -> pl.DataFrame:
    trips = _trips_of(rows, _read_trips(file, path))
    if not trips[_TRIP].count():
        raise InputError(f"{path}: has none of the trips of {file.name}, by their ids and dates")
    facts = [field for field in _TRIP_FIELDS if trips[field].count()]
    file.headings |= {one: f"{one} of {path.name}" for one in facts if not rows[one].count()}
    values = {field: pl.coalesce(field, trips[field]) for field in facts}
    listed = trips[_TRIP].is_not_null()
    if "route_id" in facts:
        # The table decides the routes, so a trip that it does not list has none.
        stated, own = trips["route_id"], pl.col("route_id")
        values["route_id"] = pl.when(listed).then(
            pl.coalesce(pl.when(~_is_na(pl.lit(stated))).then(stated), own, stated)
        )
        file.headings["route_id"] = f"route_id of {path.name}"
    idle = trips["trip_type"].str.contains(_NOT_IN_SERVICE)
    return rows.with_columns(_cancelled_too(trips), **values, is_listed=listed, is_idle=idle)


def _read_trips(file: EventFile, path: Path) -> pl.DataFrame:
    known = columns.headings({})
    headings = {field: known[field] for field in ("service_date", _TRIP, *_TRIP_FIELDS)}
    headings["trip_type"] = ["trip_type"]
    table, header = open_table(file, path, headings, sheet=None)
    if _TRIP not in header.places:
        raise InputError(missing_column(table, header, _TRIP))
    header, marked = columns.find_marks(header)
    rows = read_cells(table, header, {*headings, *header.places}).drop_nulls(_TRIP)
    rows = columns.read_marks(rows, marked, (), file.warnings)
    return rows.with_columns(read_times(table.name, rows, [], file.time_format, file.warnings))


def _trips_of(rows: pl.DataFrame, trips: pl.DataFrame) -> pl.DataFrame:
    """Each row's trip, or nulls. A trip without a date serves for any day."""
    # A trip that is listed as cancelled and again as run did run.
    trips = trips.sort(pl.col("mark").is_not_null(), "line").with_row_index()
    found = rows.select("day", _TRIP)
    for keys, part in ((["day", _TRIP], trips), ([_TRIP], trips.filter(pl.col("day").is_null()))):
        places = part.unique(keys, keep="first").select(
            *keys, pl.col("index").alias(f"by {keys[0]}")
        )
        found = found.join(places, on=keys, how="left", maintain_order="left")
    index = found.select(pl.coalesce("by day", f"by {_TRIP}").alias("index"))
    return index.join(trips, on="index", how="left", maintain_order="left")


def _cancelled_too(trips: pl.DataFrame) -> pl.Expr:
    stated = pl.lit(trips["mark"])
    graver = pl.when(stated == columns.CANCELLED).then(stated)
    return pl.coalesce(graver, "mark", stated).alias("mark")


def _with_routes_of_stops(rows: pl.DataFrame, may_fill: pl.Expr) -> pl.DataFrame:
    """A trip that states no route has that of the trips with its stops, if they all have one."""
    route, trip = pl.col("route_id"), ("day", _TRIP, "route_id")
    if not 0 < rows["route_id"].null_count() < len(rows):
        return rows
    rows = rows.with_columns(way=pl.col("stop_id").unique().sort().str.join("\n").over(trip))
    sole = pl.when(route.drop_nulls().n_unique() == 1).then(route.drop_nulls().first())
    known = sole.over("way")
    return rows.with_columns(pl.coalesce(route, pl.when(may_fill).then(known))).drop("way")


def _without_na_stops(rows: pl.DataFrame) -> pl.DataFrame:
    """A stop that is called NA has a place of its own: no other lies between its neighbours."""
    is_blank, stop = _is_na(pl.col("stop_id")), pl.col("stop_id")
    if not rows.select(is_blank.any()).item():
        return rows
    trip = ("day", "route_id", _TRIP)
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


def _is_marked(mark: str) -> pl.Expr:
    return (pl.col("mark") == mark).fill_null(False)


def _without_cancelled(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    cancelled = _is_marked(columns.CANCELLED)
    skips_all = _is_marked(columns.SKIPPED).all() & (pl.len() > 1)
    # A trip that is marked on only its first row, say, is known by its other rows having no time.
    timed = pl.any_horizontal(pl.col(OBSERVED_TIMES).is_not_null())
    whole = (skips_all | (cancelled.any() & (cancelled | ~timed).all())).over(TRIP_KEY)
    trips = rows.filter(whole).group_by(TRIP_KEY).agg(start_s=pl.coalesce(TIMES).min())
    file.cancelled = trips.select("day", "start_s", route="route_id")
    return file.dropped.drop(rows, whole, "the trip is marked as cancelled")


def _without_unrecorded_times(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A trip that ran with no time recorded is kept as `unseen`, to hold its place in the line."""
    missing = _is_marked(columns.MISSING)
    nominal_s = pl.coalesce(TIMES)
    unseen = (missing.all() & (nominal_s.count() > 1)).over(TRIP_KEY) & nominal_s.is_not_null()
    rows = rows.with_columns(unseen=unseen & ~missing.all(), nominal_s=nominal_s)
    reason = "marked as not recorded, so the trip counts only towards the headway"
    rows = dropped.ignore(rows, pl.col("unseen"), reason, *OBSERVED_TIMES, "dwell", *COUNTS)
    for field, lacks in ((ARRIVAL, "no_arrival"), (DEPARTURE, "no_departure")):
        bad = pl.col(lacks) & ~missing & pl.col(field).is_not_null()
        rows = dropped.ignore(rows, bad, "a time that is marked as not recorded", field)
    return rows.with_columns(
        pl.when("unseen").then("nominal_s").otherwise(ARRIVAL).alias(ARRIVAL),
        mark=pl.when(~pl.col("unseen")).then("mark"),
    )


def _usable(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    dropped, mark = file.dropped, pl.col("mark")
    untimed = pl.all_horizontal(pl.col(OBSERVED_TIMES).is_null())
    skipped = mark.is_in([columns.SKIPPED, columns.CANCELLED]).fill_null(False)
    # These buses did call, so dropping their rows must not count as serving nobody.
    lost = ~skipped & (
        (mark == columns.MISSING)
        | pl.col("too_long")
        | (untimed & (pl.col("bad_time") | (pl.sum_horizontal(DOOR_COUNTS) > 0)))
        | (pl.col(DEPARTURE) < pl.col(ARRIVAL))
    )
    passed = lost | (untimed & ~skipped)
    lists = {"lost_stops": lost, "untimed_stops": passed, "skipped_stops": skipped}
    rows = rows.with_columns(
        pl.col("stop_id").filter(which).implode().over(TRIP_KEY).alias(name)
        for name, which in lists.items()
    )
    _doubt_lost_trips(file, rows, untimed)
    far = pl.any_horizontal(~pl.col(OBSERVED_TIMES).is_between(-DAY_S, 3 * DAY_S))
    for bad, reason in (
        (pl.col("too_long"), "more cells than the header has"),
        (mark == columns.CANCELLED, "the stop is marked as cancelled"),
        (
            mark.is_in([columns.SKIPPED, columns.MISSING]),
            "the stop is marked as skipped or missing",
        ),
        (pl.col("stop_id").is_null(), "no stop"),
        (pl.col(_TRIP).is_null(), "no trip"),
        (untimed & pl.col("bad_time"), "unreadable time"),
        (untimed.all().over(TRIP_KEY), "no time on its whole trip, so it is taken not to have run"),
        (untimed, "no time"),
        (pl.col("day").is_null(), "missing or unreadable date"),
        (~pl.col("day").is_between(FIRST_DATE, LAST_DATE), "impossible date"),
        (far, "a time is days away from the service date"),
    ):
        rows = dropped.drop(rows, bad, reason)
    return dropped.ignore(rows, pl.col("bad_time"), "unreadable time")


def _doubt_lost_trips(file: EventFile, rows: pl.DataFrame, untimed: pl.Expr) -> None:
    unrecorded = _is_marked(columns.MISSING).all().over(TRIP_KEY)
    nameless = (pl.col(_TRIP).is_null() | pl.col("day").is_null()) & ~untimed
    if (share := rows.select((unrecorded | nameless).mean()).item() or 0) >= _NOTABLE_SHARE:
        file.warnings.add(
            f"Of the rows, {share:.0%} are of buses that ran, but lack the trip, the date or every "
            "time. If whole trips are lost with them, headways are too long and buses seem to "
            "bunch."
        )


def _without_sentinels(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Blank the values that stand for "no reading", or come from a counter that wrapped round."""
    dwell_s = pl.col("dwell")
    bad = pl.col("bad_dwell") | ~dwell_s.is_between(0, DAY_S) | _is_code(rows, "dwell")
    rows = dropped.ignore(rows, bad, "unreadable dwell", "dwell")
    for field in DOOR_COUNTS:
        # A door that no bus has may be given one code throughout.
        count = pl.col(field)
        is_filler = (count.min() == count.max()) & ~count.min().is_between(0, _CROWD)
        if rows.select(is_filler).item():
            reason = "a count that is the same impossible one throughout"
            rows = dropped.ignore(rows, count.is_not_null(), reason, field)
    impossible = pl.any_horizontal(~pl.col(DOOR_COUNTS).is_between(0, _MOST_PATRONS))
    reason = f"a count that is unreadable, negative or above {_MOST_PATRONS}"
    rows = dropped.ignore(rows, pl.col("bad_count") | impossible, reason, *COUNTS)
    impossible = ~pl.col("departure_load").is_between(0, _MOST_PATRONS)
    reason = f"a load that is negative or above {_MOST_PATRONS}"
    rows = dropped.ignore(rows, impossible, reason, "departure_load")
    for fields, blanked, noun in (
        (DOOR_COUNTS, COUNTS, "count"),
        (COUNTS[-1:], COUNTS[-1:], "load"),
    ):
        leap = _first_leap(rows, fields)
        rows = rows.with_columns(
            stray=pl.max_horizontal(
                pl.when(_is_code(rows, field) | _is_stray(field, leap)).then(field)
                for field in fields
            )
        )
        if rows["stray"].count():
            least, most = rows.select(least=pl.min("stray"), most=pl.max("stray")).row(0)
            span = f"{least:g}" if least == most else f"{least:g} to {most:g}"
            reason = f"a {noun} of {span}, so far beyond the others that it is taken for a fault"
            rows = dropped.ignore(rows, pl.col("stray").is_not_null(), reason, *blanked)
    return rows.drop("stray")


def _is_code(rows: pl.DataFrame, field: str) -> pl.Expr:
    """A usual code for a fault, if it comes far more often than all the values near it."""
    values, codes = rows[field].drop_nulls(), []
    for code in _CODES:
        exact = int((values == code).sum())
        near = int(values.is_between(code * (1 - _NEAR), code * (1 + _NEAR)).sum()) - exact
        if exact >= max(_LEAST_SPIKE, _SPIKE * near):
            codes.append(code)
    return pl.col(field).is_in(pl.Series(codes, dtype=pl.Float64).implode())


def _first_leap(rows: pl.DataFrame, fields: tuple[str, ...]) -> float:
    """The least count with a wide gap below it. Real counts thin out, but do not leap."""
    counts = np.unique(np.concatenate([rows[one].drop_nulls().unique() for one in fields]))
    leap = np.where(counts[1:] > _BUSFUL, _LEAP_PAST_A_BUSFUL, _LEAP)
    beyond = counts[1:][(counts[1:] > _CROWD) & (counts[1:] > leap * counts[:-1])]
    return float(beyond.min(initial=np.inf))


def _is_stray(field: str, leap: float) -> pl.Expr:
    """Past the leap, unless the stop is always that busy or the load bears the count out."""
    count = pl.col(field)
    is_hub = ((3 * count.median() > count) & (count.n_unique() > _LEAST_SPIKE)).over("stop_id")
    is_real = is_hub
    if field in DOOR_COUNTS:
        load = pl.col("departure_load")
        is_real |= (pl.max_horizontal(load, load.shift()) >= count) & ~count.is_in(_CODES)
    return (count >= leap) & ~(is_real & (count <= _BUSFUL)).fill_null(False)


def _in_service(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """The rows of the trips that carry the patrons of a known route."""
    rows = file.dropped.drop(rows, pl.col("is_idle"), "not in service, by the table of trips")
    routeless = pl.col("route_id").is_null()
    known = pl.col("stop_id").is_in(pl.col("stop_id").filter(~routeless).implode())
    if (share := rows.select((routeless & known).mean()).item() or 0) >= _NOTABLE_SHARE:
        file.warnings.add(
            f"Of the rows, {share:.0%} have no route and are left out, though they are at the "
            "stops of a route. If they are its trips, headways are too long."
        )
    rows = file.dropped.drop(rows, routeless & ~pl.col("is_listed"), "not in the table of trips")
    return file.dropped.drop(rows, routeless, "no route")


def _as_arrivals_and_departures(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Where most visits have two rows with one time each, the later one is the departure."""
    timed = [field for field in OBSERVED_TIMES if field in file.headings]
    if len(timed) != 1:
        return rows
    time_s, visit = pl.col(timed[0]), pl.struct(*TRIP_KEY, "stop_id").rle_id()
    ordered = rows.sort(*TRIP_KEY, time_s, "line")
    stay_s = pl.when(visit.diff() == 0, time_s.diff() < LONGEST_GAP_S).then(time_s.diff())
    stays_s = ordered.select(stay_s).to_series()
    # Rows that are only ever moments apart are copies.
    if 3 * stays_s.count() < len(ordered) or (stays_s > SAME_S).sum() < stays_s.count() / 4:
        return rows
    file.headings |= dict.fromkeys((ARRIVAL, DEPARTURE), file.headings.pop(timed[0]))
    file.is_suspect |= not rows["event_type"].count()
    file.warnings.add(
        "Most visits have two rows. The earlier is taken for the arrival, and the later for the "
        "departure."
    )
    leaves = stay_s.is_not_null()
    stays_on = leaves.shift(-1, fill_value=False)
    times = {ARRIVAL: pl.when(~leaves).then(time_s), DEPARTURE: pl.when(~stays_on).then(time_s)}
    return ordered.with_columns(**{timed[0]: pl.lit(None, pl.Float64)} | times, is_event=True)


def _join_events(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Make one row of an arrival and the departure that follows it."""
    if not rows["is_event"].any():
        return rows
    rows = rows.sort(*TRIP_KEY, "stop_id", pl.coalesce(ARRIVAL, DEPARTURE), DEPARTURE)
    same_stop = pl.struct(*TRIP_KEY, "stop_id").rle_id().diff() == 0
    follows = pl.col(DEPARTURE) - pl.col(ARRIVAL).shift() < LONGEST_GAP_S
    rows = rows.with_columns(ends=(same_stop & follows).fill_null(False))
    ending = pl.when(pl.col("ends").shift(-1))
    later = [DEPARTURE, "departure_load"]
    others = ["schedule_departure_time", "dwell"]
    rows = rows.with_columns(
        *(pl.coalesce(ending.then(pl.col(one).shift(-1)), one).alias(one) for one in later),
        *(pl.coalesce(one, ending.then(pl.col(one).shift(-1))) for one in others),
        # A count may stand on either row, or on both.
        *(pl.max_horizontal(one, ending.then(pl.col(one).shift(-1))) for one in DOOR_COUNTS),
    )
    return dropped.drop(rows, pl.col("ends"), "a departure, merged with its arrival").sort("line")
