"""Files that look like stop events, but hold vehicle positions, predictions or a timetable."""

import polars as pl

from busgym.errors import InputError, argument
from busgym.importers.corridor import some_of
from busgym.importers.events.columns import FORECAST, OBSERVED_TIMES, column_argument, for_positions
from busgym.importers.events.read import TRIP_KEY, EventFile
from busgym.importers.events.visits import SAME_S

_TIME_S = pl.coalesce(OBSERVED_TIMES)
_VISIT = (*TRIP_KEY, "stop_id", "trip_stop_sequence")
_ON_THE_BEAT, _BEAT_TOLERANCE = 0.7, 0.2
_LEAST_ODD_STEPS, _LEAST_ODD_SHARE = 3, 0.02
_LONG_DWELL_S = 45
_STALE_S, _NEXT_LAP_S = 120, 900
_LEAST_STOPS_ON_TIME = 5
_MOST_ROWS_A_VISIT = 1.5


def last_predictions(file: EventFile, rows: pl.DataFrame) -> pl.DataFrame:
    """Of an archive of predictions, the row that was issued last for each visit."""
    if not rows["issued_s"].count():
        return rows
    time_s, issued_s = pl.col("time_s"), pl.col("issued_s")
    rows = rows.with_columns(time_s=_TIME_S).sort(*_VISIT, "time_s")
    # On a loop without sequence numbers, only their times tell two visits to a stop apart.
    lap_s = ((time_s.max() - time_s.min()).over(TRIP_KEY) / 2).clip(_NEXT_LAP_S)
    laps = (time_s.diff() > lap_s) & pl.col("trip_stop_sequence").is_null()
    event = pl.col("actual_arrival_time").is_null() & pl.col("is_event")
    rows = rows.with_columns(visit=pl.struct(*_VISIT, event, lap=laps.fill_null(False).cum_sum()))
    rows = rows.sort("issued_s", "line").with_columns(pl.col("visit").rank("dense"))
    outdated = ~pl.col("visit").is_last_distinct()
    reissued = issued_s < issued_s.max().over("visit")
    foretold = reissued & (time_s > issued_s + SAME_S)
    # Times of issue may be on another clock, such as UTC, and then seem to come after the event.
    least = 1 / 4 if "prediction_time" in file.headings else 0.55
    shares = [one.fill_null(False).mean() for one in (foretold, reissued)]
    if is_archive := rows.select((shares[0] > 0.05) | (shares[1] > least)).item():
        rows = file.dropped.drop(rows, outdated, "a prediction that a later one replaces")
    lead_s = rows.select((time_s - issued_s).median()).item() or 0
    if lead_s > _STALE_S and (is_archive or "prediction_time" in file.headings):
        file.suspect(
            f"The file holds predictions, and the last for a visit was made some {lead_s:.0f} s "
            "ahead of it. They count as what happened, but predictions vary less than buses do."
        )
    elif is_archive:
        file.suspect(
            "The file is an archive of predictions. The last for each visit counts as what "
            "happened, though it is no record of it."
        )
    return rows.drop("time_s", "visit").sort("line")


def refuse_positions(file: EventFile, rows: pl.DataFrame) -> None:
    """A stop event comes when a bus reaches a stop. A position comes when the clock says so."""
    two_times = pl.max_horizontal(OBSERVED_TIMES) > pl.min_horizontal(OBSERVED_TIMES)
    if rows.is_empty() or rows["is_event"].any() or rows.select(two_times.mean() > 0.1).item():
        return
    visit = pl.col("visit")
    stop, trip = pl.col("stop_id"), pl.struct(*TRIP_KEY, "vehicle_id").rle_id()
    rows = (
        rows.select(*TRIP_KEY, "vehicle_id", stop, time_s=_TIME_S)
        .unique()
        .sort(*TRIP_KEY, "vehicle_id", "time_s", stop)
        .select("route_id", stop, trip=trip, step_s=pl.col("time_s").diff(), before=stop.shift())
        .with_columns(visit=pl.struct("trip", "stop_id").rle_id())
        .with_columns(inner=((visit > visit.min()) & (visit < visit.max())).over("trip"))
    )
    steps = rows.filter(pl.col("trip").diff() == 0)
    stays, moves = steps.filter(stop == pl.col("before")), steps.filter(stop != pl.col("before"))
    if len(moves) and (_keeps_a_beat(rows, stays, moves) or _lingers(rows, stays, moves)):
        raise InputError(
            f"{file.name}: holds vehicle positions, not stop events: a trip has a row about every "
            f"{_usual_s(steps):.0f} s, wherever the bus is. {for_positions()}"
        )


def _usual_s(steps: pl.DataFrame) -> float:
    return float(steps.select(pl.median("step_s")).item())


def _keeps_a_beat(rows: pl.DataFrame, stays: pl.DataFrame, moves: pl.DataFrame) -> bool:
    """Whether a step takes as long as ever when the bus stays at a stop, or passes over one."""
    start = ["route_id", "before"]
    usual = moves.group_by(*start, other="stop_id").len().sort("len", "other", descending=True)
    skips = (
        moves.join(usual.group_by(start).head(2), on=start)
        .join(rows, left_on=["trip", "other"], right_on=["trip", "stop_id"], how="anti")
        .unique("visit")
    )
    odd, beat_s = pl.concat([stays, skips.select(stays.columns)]), _usual_s(moves)
    is_often = len(odd) >= max(_LEAST_ODD_STEPS, _LEAST_ODD_SHARE * len(moves))
    # A route may branch at a stop or two. Times to the minute put two stops at one time.
    is_widespread = odd["before"].n_unique() >= max(3, moves["before"].n_unique() / 4)
    if not (is_often and is_widespread) or (moves["step_s"] == 0).sum() > len(moves) / 100:
        return False
    on_beat = ((pl.col("step_s") - beat_s).abs() <= _BEAT_TOLERANCE * beat_s).mean()
    return all(part.select(on_beat).item() >= _ON_THE_BEAT for part in (odd, moves))


def _lingers(rows: pl.DataFrame, stays: pl.DataFrame, moves: pl.DataFrame) -> bool:
    """Whether rows at one stop are as far apart as those at two, and are no arrival and departure.

    A trip's ends do not count, since a bus may stand there for long.
    """
    rows, stays = rows.filter("inner"), stays.filter("inner")
    if (
        len(stays) < _LEAST_ODD_STEPS
        or 2 * stays["stop_id"].n_unique() < rows["stop_id"].n_unique()
    ):
        return False
    stay_s, move_s, sizes = _usual_s(stays), _usual_s(moves), rows["visit"].unique_counts()
    crowded, paired = (sizes > 2).sum() / len(sizes), (sizes == 2).sum() / len(sizes)
    is_repeated = crowded > 0.1 or (0.05 < paired < 0.8 and stay_s >= _LONG_DWELL_S)
    return is_repeated and move_s / 2 <= stay_s <= 2 * move_s


def refuse_undated_predictions(file: EventFile, rows: pl.DataFrame) -> None:
    """Two rows can be one visit, but not where most trips seem to go back and forth."""
    if rows.is_empty() or rows["is_event"].any():
        return
    time_s, visit = pl.col("time_s"), (*_VISIT, "vehicle_id")
    left_s = pl.max_horizontal(OBSERVED_TIMES)
    rows = rows.select(*visit, "event_type", time_s=_TIME_S, left_s=left_s)
    rows = rows.unique([*visit, "time_s"]).sort(*TRIP_KEY, "vehicle_id", "time_s")
    trip_s = (time_s.max() - time_s.min()).over(*TRIP_KEY, "vehicle_id")
    rows = rows.with_row_index().with_columns(trip_s=trip_s)
    visits = rows.group_by(visit).agg(
        rows=pl.len(),
        kinds=pl.col("event_type").n_unique(),
        later_s=time_s.max() - time_s.min(),
        trip_s=pl.first("trip_s"),
        is_split=pl.max("index") - pl.min("index") >= pl.len(),
        overlaps=(time_s < pl.col("left_s").shift()).any(),
    )
    later_s = pl.col("later_s")
    # A copy of a whole trip is later by the same time at every stop.
    is_copy = (later_s.max() - later_s.min() <= SAME_S).over(TRIP_KEY)
    is_near = (
        ((later_s > SAME_S) | pl.col("overlaps"))
        & (later_s < pl.col("trip_s") / 3)
        & (pl.col("kinds") == 1)
    )
    clashes = (pl.col("rows") > 2) | pl.col("is_split") | pl.col("overlaps")
    if (share := visits.select((is_near & clashes & ~is_copy).mean()).item()) > 1 / 4:
        raise InputError(
            f"{file.name}: {share:.0%} of the visits have several rows with different times, as "
            "in an archive of predictions or of vehicle positions. For predictions, name the time "
            f"at which each was made with {column_argument('prediction_time')}, and the last will "
            "count."
        )


def doubt_repeats(file: EventFile, rows: pl.DataFrame, visits: pl.DataFrame) -> None:
    """Whatever else has several rows for most visits, such as one for each fare, is no record."""
    distinct = rows.n_unique([*_VISIT, *OBSERVED_TIMES])
    if distinct > _MOST_ROWS_A_VISIT * len(visits):
        file.suspect(
            lambda: (
                f"The file's {distinct:,} different rows make only {len(visits):,} visits, so it "
                "may hold something other than stop events, such as fares or predictions. If "
                "predictions, name the time at which each was made with "
                f"{column_argument('prediction_time')}."
            )
        )


def doubt_forecasts(file: EventFile, visits: pl.DataFrame) -> None:
    if routes := visits.filter(mark=FORECAST)["route"].unique().sort().to_list():
        file.suspect(
            f"The times of {some_of(routes)} are marked as forecasts, and few or none as recorded. "
            "They count as what happened, but forecasts vary less than buses do."
        )


def doubt_timetable(file: EventFile, visits: pl.DataFrame) -> None:
    """No bus keeps its timetable to the second at every stop."""
    if file.is_gtfs:
        file.suspect(
            lambda: (
                "The file has the columns of GTFS's stop_times.txt and no dates, so it seems to be "
                "a timetable. Nothing in it is then measured: give the feed to "
                f"`{argument('import_gtfs', 'busgym import gtfs')}`."
            )
        )
        return
    planned_s = pl.col("scheduled_s")
    on_time = (pl.col("arrival_s") == planned_s) | (pl.col("departure_s") == planned_s)
    trips = visits.filter(~pl.col("unseen")).drop_nulls("scheduled_s")
    trips = trips.group_by("trip").agg(stops=pl.len(), on_time=on_time.sum(), line=pl.min("line"))
    trips = trips.filter(pl.col("stops") >= _LEAST_STOPS_ON_TIME)
    is_exact = pl.col("on_time") == pl.col("stops")
    exact, others = trips.filter(is_exact), trips.filter(~is_exact)
    # Times to the minute are often on time by chance.
    chance = others.select(pl.sum("on_time") / pl.sum("stops").clip(1)).item()
    if len(exact) >= max(1, len(trips) / 20) and chance < 0.2:
        file.suspect(
            lambda: (
                f"Of the trips, {len(exact) / len(trips):.0%} keep the timetable to the second at "
                f"every stop, such as that on line {exact['line'].min()!s}. They count as "
                "observed, but may be cancelled or unrecorded trips that carry their timetabled "
                f"times. If a column marks them, name it with {column_argument('cancelled')}."
            )
        )
