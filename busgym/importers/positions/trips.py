"""From tracks of pings to trips, each with a visit to every one of its stops.

Matching splits a track into *runs*, each of which moves forward along the path. Most trips have
one. Where several claim a trip, one of them is the bus that ran it.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from busgym.errors import InputError, argument, counted
from busgym.importers.draft import Warnings
from busgym.importers.events.columns import column_argument
from busgym.importers.events.headways import leeway
from busgym.importers.positions.matching import OFF_THE_PATH, OUT_OF_TURN
from busgym.importers.positions.passages import Placed, find_passages
from busgym.importers.positions.pings import Pings
from busgym.importers.positions.route import Path, Route
from busgym.importers.tables import Dropped
from busgym.scenario.keys import DAY_S

NO_LINE = 0
"""The `line` of a visit that no ping shows."""

_PINGS_AT_ONCE = 1_000_000
_LEAST_STOPS, _LEAST_SHARE_OF_A_LAP = 2, 1 / 4
_AS_LONG_STOPS = 2
_MOST_USUAL_LATENESS_S, _SAME_OFFSET_S = 45 * 60, 20 * 60
_BREAK_S, _AT_ONCE_S = 900, 120
_LEAST_SERVICE_SHARE = 0.1
_NOTABLE_SHARE = 0.2
_TRIP = ("day", "trip_id", "began_s", "own_vehicle", "lap")
_PASSAGE = pl.Schema(
    {
        "track": pl.UInt32,
        "line": pl.UInt32,
        "run": pl.Int64,
        "place": pl.Int32,
        "time_s": pl.Float64,
    }
)


def find_visits(route: Route, pings: Pings, dropped: Dropped, warnings: Warnings) -> pl.DataFrame:
    """A row for each stop of each trip, in order.

    The columns are the service `day`, the `trip_id` that it has on that day, the `path`, its
    `direction`, the `stop` and its `place`, the `block_id`, the `vehicle`, the timetable's `due_s`,
    the `time_s` and the `line` of the ping next to it, whether the trip `was_under_way` as the
    pings began, and `cut_s`, when they end with buses still under way. Times count from the day's
    midnight. `time_s` is null where no ping shows it.
    """
    tracks = _with_paths(route, pings, warnings)
    passages = pl.concat(
        [pl.DataFrame(schema=_PASSAGE), *_passages(route, pings, tracks, dropped, warnings)]
    )
    runs = _runs(route, passages, tracks)
    if runs.is_empty():
        raise InputError(
            f"no bus is seen to drive from one stop of route {route.name} to another; check that "
            "the latitude and the longitude are not swapped, and that the feed is of these days"
        )
    runs = _with_recording(_on_service_days(route, pings, runs, warnings), pings)
    runs = _one_bus_a_trip(_with_trips(runs), pings, dropped, warnings)
    trips = _trips(runs)
    trips = pl.concat([trips, _unseen_trips(route, trips, warnings)], how="diagonal_relaxed")
    trips = trips.sort("day", "start_s", "trip_id").with_columns(
        pl.col("cut_s").forward_fill().over("day"),
        # An unseen trip is taken to have had the vehicle of its block, so that it joins a round.
        pl.when(pl.col("block_id").is_not_null())
        .then(pl.col("usual_vehicle").forward_fill().backward_fill().over("day", "block_id"))
        .alias("usual_vehicle"),
    )
    return _visits(route, trips, runs, passages)


def _with_paths(route: Route, pings: Pings, warnings: Warnings) -> pl.DataFrame:
    """Each track with its trip in the feed. One that has none takes the path that it fits best."""
    tracks = pings.tracks.join(route.trips, on="trip_id", how="left", maintain_order="left")
    unnamed = tracks.filter("repeats", pl.all_horizontal(pl.col("vehicle", "began_s").is_null()))
    if 2 * len(unnamed) > len(tracks):
        raise InputError(
            f"by frequencies.txt, many buses share the trip {unnamed['trip_id'][0]!r:.60}; name a "
            f"column that tells them apart with {column_argument('vehicle_id')}"
        )
    strangers = tracks.filter(pl.col("path").is_null())
    if strangers.is_empty():
        return tracks
    warnings.add(
        f"The pings have {counted(strangers['trip_id'].n_unique(), 'trip')} of the route that the "
        f"feed lacks, such as {strangers['trip_id'][0]!r:.60}. Each is taken to serve the usual "
        "stops of the direction that it drives in, and has no timetable."
    )
    own = pings.rows.join(strangers, on="track", how="semi", maintain_order="left")
    progress = pl.concat(
        _matched(route.paths[path], part)
        .filter(pl.col("run") >= 0)
        .group_by("track", "run")
        .agg(driven_m=pl.max("along_m") - pl.min("along_m"), fitted=path)
        for path in route.usual_paths()
        for part in _in_parts(own)
    )
    best = progress.sort("driven_m", "fitted").unique("track", keep="last")["track", "fitted"]
    path = pl.coalesce("path", "fitted", route.usual_paths()[0]).cast(pl.UInt32)
    return tracks.join(best, on="track", how="left").with_columns(path=path).drop("fitted")


def _in_parts(pings: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Of about one size, and with whole tracks."""
    tracks = pings["track"].to_numpy()
    cuts = np.linspace(0, len(tracks), len(tracks) // _PINGS_AT_ONCE + 1, endpoint=False)
    starts = np.unique(tracks.searchsorted(tracks[cuts.astype(int)])).tolist()
    for start, end in zip(starts, [*starts[1:], len(tracks)], strict=True):
        yield pings[start:end]


def _matched(path: Path, pings: pl.DataFrame) -> pl.DataFrame:
    places, tracks = pings["lat", "lon"].to_numpy(), pings["track"].cast(pl.Int64).to_numpy()
    along_m, runs = path.line.match(places, pings["time_s"].to_numpy(), tracks)
    return pings.with_columns(along_m=along_m, run=runs)


def _passages(
    route: Route, pings: Pings, tracks: pl.DataFrame, dropped: Dropped, warnings: Warnings
) -> Iterator[pl.DataFrame]:
    """When each `run` passed each `place`."""
    paths = pings.rows["track"].replace_strict(tracks["track"], tracks["path"])
    runs = lost = 0
    for number in paths.unique().sort():
        path = route.paths[number]
        for part in _in_parts(pings.rows.filter(paths == number)):
            rows = _matched(path, part)
            rows = dropped.drop(rows, pl.col("run") == OFF_THE_PATH, "far from its trip's path")
            lost += len(part) - len(rows)
            reason = "on the path, but out of turn, as when stale or on the way to the start"
            rows = dropped.drop(rows, pl.col("run") == OUT_OF_TURN, reason)
            if rows.is_empty():
                continue
            placed = Placed(
                *(one.to_numpy() for one in rows["run", "along_m", "time_s", "until_s"])
            )
            found = find_passages(placed, path.stops_m, pings.step_s)
            yield rows["track", "line"][found.pings].with_columns(
                run=found.runs + runs, place=found.places.astype(np.int32), time_s=found.times_s
            )
            runs += int(placed.runs[-1]) + 1
    if (share := lost / len(pings.rows)) >= _NOTABLE_SHARE:
        warnings.add(
            f"Of the route's pings, {share:.0%} are far from their trip's path. Buses may be on a "
            "detour, or the feed may be of other days."
        )


def _runs(route: Route, passages: pl.DataFrame, tracks: pl.DataFrame) -> pl.DataFrame:
    """Each run with its track's columns, its `first` and `last` place, and its times there."""
    runs = passages.group_by("run").agg(
        pl.first("track", "line"),
        first=pl.min("place"),
        last=pl.max("place"),
        first_s=pl.min("time_s"),
        last_s=pl.max("time_s"),
        seen=pl.len(),
    )
    runs = runs.filter(pl.col("seen") >= _LEAST_STOPS).join(tracks, on="track")
    stops = pl.Series([len(path.stops) for path in route.paths]).gather(runs["path"])
    # A template's times are those of its first bus, and a later one says when it began.
    shift_s = pl.when("repeats").then(pl.col("began_s") - pl.col("start_s")).otherwise(0)
    return (
        runs.with_columns(stops=stops, shift_s=pl.when(pl.col("trip").is_not_null()).then(shift_s))
        .join(route.calls, left_on=["trip", "first"], right_on=["trip", "place"], how="left")
        .with_columns(pl.col("due_s", "start_s") + pl.col("shift_s"))
        .sort("first_s", "run")
    )


def _offsets_s(unix_s: pl.Expr, timezone: str) -> pl.Expr:
    """By how much the zone's clock is ahead of UTC."""
    moment = pl.from_epoch(unix_s.cast(pl.Int64))
    local = moment.dt.replace_time_zone("UTC").dt.convert_time_zone(timezone)
    return (local.dt.replace_time_zone(None) - moment).dt.total_seconds()


def _on_service_days(
    route: Route, pings: Pings, runs: pl.DataFrame, warnings: Warnings
) -> pl.DataFrame:
    """Add the `day` whose timetable a run keeps, its `midnight_s`, and how `late_s` the run is."""
    first_s = pl.col("first_s")
    since_due_s = first_s + _offsets_s(first_s, pings.timezone) - pl.col("due_s")
    runs = runs.with_columns(late_s=(since_due_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    if abs(late_s := runs.select(pl.median("late_s")).item() or 0) > _MOST_USUAL_LATENESS_S:
        finding = (
            f"buses seem to run {abs(late_s) / 3600:.1f} hours {'late' if late_s > 0 else 'early'}"
        )
        _refuse_another_zone(route, pings, runs, late_s, finding)
        warnings.add(f"By the feed, {finding}, so its timetable is not used. Check the hours.")
        runs = runs.with_columns(pl.col("due_s", "late_s", "start_s", "shift_s") * None)
    days = pl.coalesce(
        (since_due_s / DAY_S).round(), (first_s + _offsets_s(first_s, pings.timezone)) // DAY_S
    ).cast(pl.Int64)
    # GTFS counts a day's times by the clock that holds at noon.
    midnight_s = days * DAY_S - _offsets_s(days * DAY_S + DAY_S / 2, pings.timezone)
    return runs.with_columns(day=days.cast(pl.Date), midnight_s=midnight_s)


def _refuse_another_zone(
    route: Route, pings: Pings, runs: pl.DataFrame, late_s: float, finding: str
) -> None:
    zone = route.timezone or "UTC"
    offset_s = runs.select(_offsets_s(pl.col("first_s"), zone).median()).item()
    if pings.is_zoned:
        cause, zone = "The times seem to be local, though they are given as UTC", "UTC"
    else:
        cause, offset_s = "The times state no zone, and seem to be UTC", -offset_s
    if abs(late_s - offset_s) < _SAME_OFFSET_S:
        raise InputError(
            f"{finding}. {cause}: pass {argument(f'timezone={zone!r}', f'--timezone {zone}')}"
        )


def _with_recording(runs: pl.DataFrame, pings: Pings) -> pl.DataFrame:
    """Add whether a run `was_under_way` as a spell of recording began, or `is_cut_off` by its end.

    A spell that cuts off any run has that end as `cut_s`.
    """
    minutes_s = 60 * (pings.rows["time_s"] // 60).unique().sort().to_numpy()
    breaks = np.flatnonzero(np.diff(minutes_s) > _BREAK_S)
    begins_s, ends_s = minutes_s[np.append(0, breaks + 1)], minutes_s[np.append(breaks, -1)] + 60
    spells = np.maximum(begins_s.searchsorted(runs["last_s"].to_numpy(), "right") - 1, 0)
    near = runs["stops"].map_elements(leeway, pl.Int64)
    begin_s, end_s = pl.col("begin_s"), pl.col("end_s")
    runs = runs.with_columns(begin_s=begins_s[spells], end_s=ends_s[spells]).with_columns(
        was_under_way=(pl.col("first") > near) & (pl.col("first_s") < begin_s + _AT_ONCE_S),
        is_cut_off=(pl.col("last") < pl.col("stops") - 1 - near)
        & (pl.col("last_s") > end_s - _AT_ONCE_S),
    )
    cuts = pl.col("is_cut_off").any().over(end_s)
    return runs.with_columns(cut_s=pl.when(cuts).then(end_s - pl.col("midnight_s")))


def _with_trips(runs: pl.DataFrame) -> pl.DataFrame:
    """Number the trips. An id that no timetable ties to one time may serve for several laps."""
    is_loose = pl.col("shift_s").is_null()
    runs = runs.with_columns(
        own_vehicle=pl.when(pl.col("repeats") & is_loose).then("vehicle"), lap=0
    )
    again = (pl.col("first_s") > pl.col("last_s").cum_max().shift()) & (
        pl.col("first") < pl.col("last").shift() - _AS_LONG_STOPS
    )
    runs = runs.with_columns(lap=(is_loose & again).fill_null(False).cum_sum().over(_TRIP))
    span = (pl.max("last") - pl.min("first")).over(_TRIP)
    runs = runs.filter(~is_loose | (span >= _LEAST_SHARE_OF_A_LAP * pl.col("stops")))
    return runs.with_columns(number=pl.struct(_TRIP).rank("dense"))


def _one_bus_a_trip(
    runs: pl.DataFrame, pings: Pings, dropped: Dropped, warnings: Warnings
) -> pl.DataFrame:
    """Keep the run that goes furthest, or else the most punctual, and any that it takes turns with.

    Each keeps its places from `first` to `last`.
    """
    first, last = pl.col("first"), pl.col("last")
    is_long = last - first >= (last - first).max().over("number") - _AS_LONG_STOPS
    runs = runs.sort(~is_long, pl.col("late_s").abs(), first - last, "run", nulls_last=True)

    def of_main(name: str) -> pl.Expr:
        return pl.first(name).over("number")

    is_main, middle = pl.col("number").is_first_distinct(), (first + last) / 2
    goes_on = (middle > of_main("last")) & (pl.col("first_s") > of_main("last_s") - _AT_ONCE_S)
    leads_up = (middle < of_main("first")) & (pl.col("last_s") < of_main("first_s") + _AT_ONCE_S)
    runs = runs.with_columns(
        is_kept=is_main | goes_on | leads_up,
        is_extra=~is_main & (2 * (last - first) > pl.col("stops")),
        first=pl.when(goes_on).then(pl.max_horizontal(first, of_main("last") + 1)).otherwise(first),
        last=pl.when(leads_up).then(pl.min_horizontal(last, of_main("first") - 1)).otherwise(last),
    )
    if len(doubled := runs.filter("is_extra", ~pl.col("is_kept"))):
        warnings.add(
            f"A second vehicle, or the same one again, drives most of "
            f"{counted(doubled['number'].n_unique(), 'trip')}, and is left out. If it carried "
            "patrons too, service was more frequent than the scenario has it.",
            lines=runs.join(doubled, on="number", how="semi")["line"],
        )
    kept = runs.filter("is_kept")
    _count_unused(pings, runs, kept, dropped)
    return kept.sort("number", "first_s")


def _count_unused(pings: Pings, runs: pl.DataFrame, kept: pl.DataFrame, dropped: Dropped) -> None:
    seconds = runs.join(kept, on="track", how="anti")["track"].implode()
    dropped.count(
        pings.rows.select("track", "line").filter(pl.col("track").is_in(seconds)),
        "a second vehicle on the same trip",
    )


def _trips(runs: pl.DataFrame) -> pl.DataFrame:
    """Trips that share an id on a day get the time of their start after it."""
    trips = runs.group_by("number", maintain_order=True).agg(
        pl.first("day", "trip", "trip_id", "path", "block_id", "service_id", "shift_s", "start_s"),
        pl.first("was_under_way", "cut_s", "first_s", "midnight_s"),
        usual_vehicle=pl.first("vehicle"),
        end=pl.when(pl.last("is_cut_off")).then(pl.max("last")),
    )
    start_s = pl.coalesce("start_s", pl.col("first_s") - pl.col("midnight_s"))
    trips = trips.with_columns(start_s=start_s).sort("start_s", "number")
    clock = pl.from_epoch(pl.col("start_s").cast(pl.Int64)).dt.to_string("%H:%M:%S")
    is_shared = pl.len().over("day", "trip_id") > 1
    trips = trips.with_columns(
        trip_id=pl.when(is_shared).then(pl.format("{} {}", "trip_id", clock)).otherwise("trip_id")
    )
    return trips.unique(["day", "trip_id"], keep="first").drop("first_s", "midnight_s")


def _unseen_trips(route: Route, trips: pl.DataFrame, warnings: Warnings) -> pl.DataFrame:
    """The timetabled trips that have no pings, though those before and after them do.

    The pings tell which services ran on a day, even where the feed's calendar is out of date.
    """
    timed = trips.filter(pl.col("shift_s").is_not_null().all().over("day"))
    timed = timed.join(route.trips["trip", "direction"], on="trip")
    share = pl.col("len") / pl.sum("len").over("day")
    services = timed.group_by("day", "service_id").len().filter(share >= _LEAST_SERVICE_SHARE)
    whole = timed.filter(~pl.col("was_under_way"))
    spans = whole.group_by("day", "direction").agg(from_s=pl.min("start_s"), to_s=pl.max("start_s"))
    slot = ["day", "direction", "start_s"]
    unseen = (
        services.join(route.trips.filter(~pl.col("repeats")), on="service_id")
        .join(spans, on=["day", "direction"])
        .filter(pl.col("start_s").is_between("from_s", "to_s"))
        .join(timed, on=slot, how="anti")
        .sort("trip")
        .unique(slot, keep="first")
    )
    if len(unseen):
        warnings.add(
            f"The pings show {counted(len(trips), 'trip')}, and the timetable has {len(unseen):,} "
            "more in the same hours. Those are taken to have run untracked, so their gaps do not "
            "count as bunching. If they were cancelled, patrons wait longer than the model says.",
            lines=pl.Series([NO_LINE], dtype=pl.UInt32),
        )
    columns = ("day", "trip", "trip_id", "path", "block_id", "start_s")
    return unseen.select(*columns, shift_s=0.0, was_under_way=False)


def _visits(
    route: Route, trips: pl.DataFrame, runs: pl.DataFrame, passages: pl.DataFrame
) -> pl.DataFrame:
    times = (
        passages.join(runs["run", "number", "first", "last", "midnight_s", "vehicle"], on="run")
        .filter(pl.col("place").is_between("first", "last"))
        .select(
            *("number", "place", "line", "vehicle"),
            time_s=(pl.col("time_s") - pl.col("midnight_s")).round(),
        )
        .unique(["number", "place"], keep="first", maintain_order=True)
    )
    places = pl.DataFrame(
        [
            (number, place, stop, path.direction)
            for number, path in enumerate(route.paths)
            for place, stop in enumerate(path.stops)
        ],
        {"path": pl.UInt32, "place": pl.Int32, "stop": pl.String, "direction": pl.String},
        orient="row",
    )
    return (
        trips.with_row_index("order")
        .join(places, on="path", maintain_order="left_right")
        .filter(pl.col("place") <= pl.col("end").fill_null(pl.col("place")))
        .join(times, on=["number", "place"], how="left", maintain_order="left")
        .join(route.calls, on=["trip", "place"], how="left", maintain_order="left")
        .select(
            *("day", "trip_id", "path", "direction", "place", "stop", "block_id"),
            *("was_under_way", "cut_s"),
            vehicle=pl.coalesce(
                "vehicle", pl.when(pl.col("number").is_null()).then("usual_vehicle")
            ),
            due_s=(pl.col("due_s") + pl.col("shift_s")).round(),
            time_s=pl.col("time_s").cum_max().over("order"),
            line=pl.col("line").fill_null(NO_LINE),
        )
    )
