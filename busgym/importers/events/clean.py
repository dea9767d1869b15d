"""From a file of stop events to typed rows."""

import contextlib
from pathlib import Path

import numpy as np
import polars as pl

from busgym.errors import InputError
from busgym.importers.draft import Warnings
from busgym.importers.events import columns, lookalikes
from busgym.importers.events.columns import DOOR_COUNTS, OBSERVED_TIMES, TIMES
from busgym.importers.events.read import BLANKS, TRIP_IDS, TRIP_KEY, EventFile, read_cells
from busgym.importers.events.times import read_times
from busgym.importers.events.visits import SAME_S
from busgym.importers.tables import Dropped, missing_column, refuse_rows
from busgym.importers.values import FIRST_DATE, LAST_DATE, durations_s, numbers, parse_date
from busgym.scenario.keys import DAY_S

_NOTABLE_SHARE = 0.05
_ARRIVAL, _DEPARTURE = OBSERVED_TIMES[:2]
_EVENT_TYPES = {_ARRIVAL: "(?i)^(a$|arr)", _DEPARTURE: "(?i)^(d$|dep|leav|left)"}
_LONGEST_GAP_S = 3600


def read_events(file: EventFile) -> pl.DataFrame:
    """The usable rows under their TIDES names, with a `day`, times in seconds and counts."""
    texts, no_date = _read_texts(file)
    rows = _typed(file, _by_event_type(file, texts), no_date)
    if "service_date" not in file.headings:
        rows = _on_starting_day(rows)
    rows = without_na_routes(without_na_trips(rows))
    rows = with_ids_of_trip(_respelled(rows, file.dropped))
    rows = lookalikes.last_predictions(file, without_na_stops(with_trips(file, rows)))
    rows = _without_unrecorded_times(_without_cancelled(file, rows), file.dropped)
    rows = in_service(file, _usable(file, rows))
    lookalikes.refuse_positions(file, rows)
    lookalikes.refuse_undated_predictions(file, rows)
    return _join_events(_by_turns(file, rows), file.dropped)


def _read_texts(file: EventFile) -> tuple[pl.DataFrame, str]:
    """The cells, with lines counted on through the files, and what to say if they have no date."""
    mapped = columns.resolve_mappings(file.mappings)
    parts: list[pl.DataFrame] = []
    for path in file.paths:
        source, header = file.open(path, columns.headings(mapped), file.sheet)
        if columns.is_ist_daten(header):
            source, header = file.open(path, columns.headings(mapped, ist_daten=True), file.sheet)
        columns.check_header(source, header, mapped)
        file.is_gtfs |= columns.is_stop_times(header)
        wider, marked = columns.find_marks(header)
        rows = read_cells(source, wider, [*columns.FIELDS, *(one.field for one in marked)])
        rows = columns.read_marks(rows, marked, ("service_date", *TRIP_IDS), file.warnings)
        if rows.is_empty():
            raise InputError(f"{source.name}: has no rows below its header")
        found = {field: header.headings[place] for field, place in header.places.items()}
        file.headings |= {field: name for field, name in found.items() if rows[field].count()}
        parts.append(rows.with_columns(pl.col("line") + (parts[-1]["line"][-1] if parts else 0)))
    file.row_count = sum(map(len, parts))
    return pl.concat(parts), columns.needs_columns(source, header, "service_date")


def _by_event_type(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """A lone time is an arrival, unless the row says that it is a departure."""
    timed = [field for field in OBSERVED_TIMES if field in file.headings]
    if (heading := file.headings.pop("event_time", None)) and not timed:
        rows, timed = rows.with_columns(pl.col("event_time").alias(_ARRIVAL)), [_ARRIVAL]
        file.headings[_ARRIVAL] = heading
    elif "prediction_time" not in file.headings:
        # A timestamp beside the times of a visit may say when they were issued.
        rows = rows.with_columns(prediction_time="event_time")
    kinds = {field: pl.col("event_type").str.contains(kind) for field, kind in _EVENT_TYPES.items()}
    if len(timed) != 1 or not rows.select(pl.any_horizontal(kinds.values()).any()).item():
        file.headings.pop("event_type", None)
        return rows.with_columns(is_event=False)
    file.headings |= dict.fromkeys(kinds, file.headings.pop(timed[0]))
    known = pl.any_horizontal(kinds.values()).fill_null(False)
    rows = file.dropped.drop(rows, ~known, "neither an arrival nor a departure")
    times = {field: pl.when(kind).then(timed[0]) for field, kind in kinds.items()}
    return rows.with_columns(**{timed[0]: pl.lit(None, pl.String)} | times, is_event=True)


def _typed(file: EventFile, texts: pl.DataFrame, no_date: str) -> pl.DataFrame:
    fields = [field for field in TIMES if field in file.headings]
    times = read_times(file.name, texts, fields, file.spelling, file.warnings)
    if file.date and ".." not in file.date and times["day"].count() == 0:
        times = times.with_columns(day=parse_date(file.date, file.spelling.date_order))
    file.is_gtfs &= not times["dated"].any()
    counts = pl.DataFrame([numbers(texts[field]) for field in COUNTS])
    if "service_date" in file.headings:
        _check_readable(file, texts, times.select(service_date="day"), "a date such as 2024-01-31")
    texts = _check_readable(file, texts, times[fields], "a time such as 2024-01-31T07:30:00")
    if "service_date" not in file.headings and times["day"].count() == 0 and fields:
        raise InputError(f"{no_date}, or give its one day to --date")
    texts = _check_readable(file, texts, counts, "a number")
    dwells = durations_s(texts["dwell"]).to_frame()
    return texts.with_columns(
        *times["day", "dated"],
        *(times[one] if one in fields else pl.lit(None, pl.Float64).alias(one) for one in TIMES),
        *counts,
        *dwells,
        issued_s=_issued_s(file, texts, times["day"]),
        bad_time=_unreadable(texts, times[fields]),
        bad_count=_unreadable(texts, counts),
        bad_dwell=_unreadable(texts, dwells),
        trip_stop_sequence=numbers(texts["trip_stop_sequence"]),
    )


def _issued_s(file: EventFile, texts: pl.DataFrame, days: pl.Series) -> pl.Series | pl.Expr:
    """When each row was issued. That is often spelt unlike the file's other times."""
    field = "prediction_time"
    if texts[field].count():
        with contextlib.suppress(InputError):
            dated = texts.select(field, service_date=days.cast(pl.String))
            return read_times(file.name, dated, [field], file.spelling, Warnings())[field]
    return pl.lit(None, pl.Float64)


def _unreadable(texts: pl.DataFrame, values: pl.DataFrame) -> pl.Expr:
    bad = [pl.lit(texts[column.name].is_not_null() & column.is_null()) for column in values]
    return pl.any_horizontal(pl.lit(False), *bad)


def _check_readable(
    file: EventFile, texts: pl.DataFrame, values: pl.DataFrame, wanted: str
) -> pl.DataFrame:
    """A few bad cells are dirt, but a column of mostly bad cells is the wrong column."""
    for column in values:
        field = column.name
        if 2 * column.count() >= texts[field].count():
            continue
        is_named = file.headings[field] in (field, *file.mappings.values())
        if is_named or column.count() or field in ("service_date", _ARRIVAL, _DEPARTURE):
            bad = texts[field].is_not_null() & column.is_null()
            refuse_rows(file.name, texts, bad, field, f"{wanted}, like most of its column")
        heading = file.headings.pop(field)
        file.warnings.add(f"The column {heading!r} is not used: no cell of it is {wanted}.")
        texts = texts.with_columns(pl.lit(None, pl.String).alias(field))
    return texts


def _on_starting_day(rows: pl.DataFrame) -> pl.DataFrame:
    """Where timestamps give the day, a trip that passes midnight keeps the day of its start."""
    day, trip = pl.col("day").cast(pl.Int64), pl.struct("route_id", "trip_id_performed")
    goes_on = (pl.col("moment_s").diff() < _LONGEST_GAP_S) & (trip.rle_id().diff() == 0)
    rows = (
        rows.with_columns(moment_s=day * DAY_S + pl.coalesce(OBSERVED_TIMES))
        .sort("route_id", "trip_id_performed", "moment_s")
        .with_columns(stretch=goes_on.fill_null(False).not_().cum_sum())
    )
    late = (day - day.first().over("stretch")) * (day.n_unique().over("stretch") == 2)
    return rows.with_columns(
        pl.col(*TIMES, "issued_s") + late * DAY_S, day=pl.col("day") - pl.duration(days=late)
    ).sort("line")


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


def _without_cancelled(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    cancelled = (pl.col("mark") == columns.CANCELLED).fill_null(False)
    skips_all = (pl.col("mark") == columns.SKIPPED).fill_null(False).all() & (pl.len() > 1)
    # A trip that is marked on only its first row, say, is known by its other rows having no time.
    timed = pl.any_horizontal(pl.col(OBSERVED_TIMES).is_not_null())
    whole = (skips_all | (cancelled.any() & (cancelled | ~timed).all())).over(TRIP_KEY)
    trips = rows.filter(whole).group_by(TRIP_KEY).agg(start_s=pl.coalesce(TIMES).min())
    file.cancelled = trips.select("day", "start_s", route="route_id")
    return file.dropped.drop(rows, whole, "the trip is marked as cancelled")


def _without_unrecorded_times(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """A trip that ran with no time recorded is kept as `unseen`, to hold its place in the line."""
    missing = (pl.col("mark") == columns.MISSING).fill_null(False)
    nominal_s = pl.coalesce(TIMES)
    unseen = (missing.all() & (nominal_s.count() > 1)).over(TRIP_KEY) & nominal_s.is_not_null()
    rows = rows.with_columns(unseen=unseen & ~missing.all(), nominal_s=nominal_s)
    reason = "marked as not recorded, so the trip counts only towards the headway"
    rows = dropped.ignore(rows, pl.col("unseen"), reason, *OBSERVED_TIMES, "dwell", *COUNTS)
    for field, lacks in ((_ARRIVAL, "no_arrival"), (_DEPARTURE, "no_departure")):
        bad = pl.col(lacks) & ~missing & pl.col(field).is_not_null()
        rows = dropped.ignore(rows, bad, "a time that is marked as not recorded", field)
    return rows.with_columns(
        pl.when("unseen").then("nominal_s").otherwise(_ARRIVAL).alias(_ARRIVAL),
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
        | (pl.col(_DEPARTURE) < pl.col(_ARRIVAL))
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
        (pl.col("trip_id_performed").is_null(), "no trip"),
        (untimed & pl.col("bad_time"), "unreadable time"),
        (untimed.all().over(TRIP_KEY), "no time on its whole trip, so it is taken not to have run"),
        (untimed, "no time"),
        (pl.col("day").is_null(), "missing or unreadable date"),
        (~pl.col("day").is_between(FIRST_DATE, LAST_DATE), "impossible date"),
        (far, "a time is days away from the service date"),
    ):
        rows = dropped.drop(rows, bad, reason)
    return without_sentinels(dropped.ignore(rows, pl.col("bad_time"), "unreadable time"), dropped)


def _doubt_lost_trips(file: EventFile, rows: pl.DataFrame, untimed: pl.Expr) -> None:
    unrecorded = (pl.col("mark") == columns.MISSING).fill_null(False).all().over(TRIP_KEY)
    nameless = (pl.col("trip_id_performed").is_null() | pl.col("day").is_null()) & ~untimed
    if (share := rows.select((unrecorded | nameless).mean()).item() or 0) >= _NOTABLE_SHARE:
        file.warnings.add(
            f"Of the rows, {share:.0%} are of buses that ran, but lack the trip, the date or every "
            "time. If whole trips are lost with them, headways are too long and buses seem to "
            "bunch."
        )


def _by_turns(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Where most visits have two rows with one time each, the later one is the departure."""
    timed = [field for field in OBSERVED_TIMES if field in file.headings]
    if len(timed) != 1:
        return rows
    time_s, visit = pl.col(timed[0]), pl.struct(*TRIP_KEY, "stop_id").rle_id()
    ordered = rows.sort(*TRIP_KEY, time_s, "line")
    stay_s = pl.when(visit.diff() == 0, time_s.diff() < _LONGEST_GAP_S).then(time_s.diff())
    stays_s = ordered.select(stay_s).to_series()
    # Rows that are only ever moments apart are copies.
    if 3 * stays_s.count() < len(ordered) or (stays_s > SAME_S).sum() < stays_s.count() / 4:
        return rows
    file.headings |= dict.fromkeys(_EVENT_TYPES, file.headings.pop(timed[0]))
    file.is_suspect |= not rows["event_type"].count()
    file.warnings.add(
        "Most visits have two rows. The earlier is taken for the arrival, and the later for the "
        "departure."
    )
    leaves = stay_s.is_not_null()
    stays_on = leaves.shift(-1, fill_value=False)
    times = {_ARRIVAL: pl.when(~leaves).then(time_s), _DEPARTURE: pl.when(~stays_on).then(time_s)}
    return ordered.with_columns(**{timed[0]: pl.lit(None, pl.Float64)} | times, is_event=True)


def _join_events(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Make one row of an arrival and the departure that follows it."""
    if not rows["is_event"].any():
        return rows
    rows = rows.sort(*TRIP_KEY, "stop_id", pl.coalesce(_ARRIVAL, _DEPARTURE), _DEPARTURE)
    same_stop = pl.struct(*TRIP_KEY, "stop_id").rle_id().diff() == 0
    follows = pl.col(_DEPARTURE) - pl.col(_ARRIVAL).shift() < _LONGEST_GAP_S
    rows = rows.with_columns(ends=(same_stop & follows).fill_null(False))
    ending = pl.when(pl.col("ends").shift(-1))
    later = [_DEPARTURE, "departure_load"]
    others = ["schedule_departure_time", "dwell"]
    rows = rows.with_columns(
        *(pl.coalesce(ending.then(pl.col(one).shift(-1)), one).alias(one) for one in later),
        *(pl.coalesce(one, ending.then(pl.col(one).shift(-1))) for one in others),
        # A count may stand on either row, or on both.
        *(pl.max_horizontal(one, ending.then(pl.col(one).shift(-1))) for one in DOOR_COUNTS),
    )
    return dropped.drop(rows, pl.col("ends"), "a departure, merged with its arrival").sort("line")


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


_ONLY_ROUTE = "bus"
_TRIPS_FILE = "trips_performed"
_NOT_IN_SERVICE = "(?i)deadhead|layover|pull.?(in|out)|not in service"
_TRIP = "trip_id_performed"
_FACTS = ("route_id", "direction_id", "block_id", "vehicle_id")


def with_trips(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Join the table of trips, if there is one, and give each row its route if it can."""
    rows = rows.with_columns(is_listed=True, is_idle=False)
    first = file.paths[0]
    besides = (first.with_name(_TRIPS_FILE + end) for end in (first.suffix, ".csv", ".parquet"))
    beside = next((path for path in besides if path.is_file() and path != first), None)
    if path := file.trips or (None if "route_id" in file.headings else beside):
        rows = _joined(file, rows, path)
    elif beside:
        # The events need no table, but only that can tell which of them did not happen.
        with contextlib.suppress(InputError):
            rows = rows.with_columns(_cancelled_too(_trips_of(rows, _read_trips(file, beside))))
    if rows["route_id"].count():
        return with_routes_of_stops(without_na_routes(rows), pl.col("is_listed"))
    file.warnings.add(
        "The file has no routes, so all its trips count as one line. Name them with "
        f"--column route_id=COLUMN, or pass TIDES's {_TRIPS_FILE} to --trips."
    )
    return rows.with_columns(route_id=pl.lit(_ONLY_ROUTE))


def in_service(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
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


def _joined(file: EventFile, rows: pl.DataFrame, path: Path) -> pl.DataFrame:
    trips = _trips_of(rows, _read_trips(file, path))
    if not trips[_TRIP].count():
        raise InputError(f"{path}: has none of the trips of {file.name}, by their ids and dates")
    facts = [field for field in _FACTS if trips[field].count()]
    file.headings |= {one: f"{one} of {path.name}" for one in facts if not rows[one].count()}
    values = {field: pl.coalesce(field, trips[field]) for field in facts}
    listed = trips[_TRIP].is_not_null()
    if "route_id" in facts:
        # The table decides the routes, so a trip that it does not list has none.
        stated, own = trips["route_id"], pl.col("route_id")
        values["route_id"] = pl.when(listed).then(
            pl.coalesce(pl.when(~is_na(pl.lit(stated))).then(stated), own, stated)
        )
        file.headings["route_id"] = f"route_id of {path.name}"
    idle = trips["trip_type"].str.contains(_NOT_IN_SERVICE)
    return rows.with_columns(_cancelled_too(trips), **values, is_listed=listed, is_idle=idle)


def _cancelled_too(trips: pl.DataFrame) -> pl.Expr:
    stated = pl.lit(trips["mark"])
    graver = pl.when(stated == columns.CANCELLED).then(stated)
    return pl.coalesce(graver, "mark", stated).alias("mark")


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


def _read_trips(file: EventFile, path: Path) -> pl.DataFrame:
    known = columns.headings({})
    headings = {field: known[field] for field in ("service_date", _TRIP, *_FACTS)}
    headings["trip_type"] = ["trip_type"]
    source, header = file.open(path, headings, sheet=None)
    if _TRIP not in header.places:
        raise InputError(missing_column(source, header, _TRIP))
    header, marked = columns.find_marks(header)
    rows = read_cells(source, header, {*headings, *header.places}).drop_nulls(_TRIP)
    rows = columns.read_marks(rows, marked, (), file.warnings)
    return rows.with_columns(read_times(source.name, rows, [], file.spelling, file.warnings))


COUNTS = (*DOOR_COUNTS, "departure_load")
_MOST_PATRONS = 500
_CODES = (99.0, 127.0, 128.0, 254.0, 255.0, 256.0, 999.0, 9999.0, 32767.0, 65535.0)
_NEAR, _LEAST_SPIKE, _SPIKE = 0.1, 3, 3
# A count is a crowd, however rare, up to the first of these. Past the second it fits in no bus.
_CROWD, _BUSFUL = 90, 200
_LEAP, _LEAP_PAST_A_BUSFUL = 2.5, 1.3


def without_sentinels(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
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
    """A usual code for a fault, if it comes far more often than all the figures near it."""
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
