"""Each trip's calls at stops, from the rows of `stop_times.txt`.

Every call gets a time, filled in where the feed's is blank or impossible, and a place: stops that
lie together can be bays of one.
"""

from collections.abc import Collection, Sequence

import polars as pl

from busgym.importers.tables import Dropped
from busgym.scenario.keys import DAY_S

LEAST_WAIT_S = 30
"""A shorter stay is the timetable's allowance for dwell."""

MOST_TIMEPOINT_SHARE = 2 / 3
"""A feed that marks more of the stops alike singles out none of them."""


_KEPT = ("trip", "stop", "line", "picks_up", "drops_off", "passes", "timed", "timepoint")
_CLOSED = ~(pl.col("picks_up") | pl.col("drops_off"))
_MOST_BACKWARD_S = 300
_MOST_ROUNDING_S = 60
_EARTH_RADIUS_M = 6_371_000
_BAYS_WITHIN_M, _NAMESAKES_WITHIN_M = 75, 300


def with_passes(stop_times: pl.DataFrame, trips: pl.DataFrame, timepoints: bool) -> pl.DataFrame:
    """Add whether a row is of a stop that the bus only `passes`.

    It passes one that is closed to patrons, unless its route waits there in mid-trip or, with
    `timepoints`, keeps time there. This is settled once, so that every window has the same stops.
    """
    trip, stop = pl.col("trip"), pl.col("stop")
    closing = stop_times.filter(_CLOSED)["trip"].unique()
    if closing.is_empty():
        return stop_times.with_columns(passes=False)
    routes = trips.select("trip", "route")
    rows = stop_times.filter(trip.is_in(closing.implode())).sort("trip", "sequence")
    timed, stated = pl.col("arrival_s").is_not_null(), pl.col("timepoint")
    opened, exact = (~_CLOSED).cum_sum(), is_exact(timed, stated)
    marks = rows.with_columns(call=(_changes("trip") | _changes("stop")).cum_sum()).with_columns(
        inner=((opened > 0) & (opened < opened.max())).over("trip"),
        waits=(pl.col("departure_s").max() - pl.col("arrival_s").min()).over("call")
        >= LEAST_WAIT_S,
        singled_out=(
            exact & ((timed & ~stated).any() | (exact.mean() <= MOST_TIMEPOINT_SHARE))
        ).over("trip"),
    )
    marks = marks.filter(_CLOSED, "inner").join(routes, on="trip")
    marks = marks.group_by("route", "stop").agg(pl.col("waits").any(), pl.col("singled_out").sum())
    rows = stop_times.filter(stop.is_in(marks["stop"].implode())).join(routes, on="trip")
    marks = marks.join(rows.group_by("route", "stop").len(), on=["route", "stop"])
    keeps_time = (2 * pl.col("singled_out") > pl.col("len")) & timepoints
    stands = rows.join(marks.filter(pl.col("waits") | keeps_time), on=["route", "stop"])["line"]
    return stop_times.with_columns(passes=_CLOSED & ~pl.col("line").is_in(stands.implode()))


def is_exact(timed: pl.Expr, stated: pl.Expr) -> pl.Expr:
    """A blank `timepoint` means exact, by the reference, but not where only ones are written."""
    return timed & stated.fill_null(~stated.any())


def timed_calls(stop_times: pl.DataFrame, stops: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Each trip's calls in order, with blank times filled by distance between the given ones.

    `first_s` is when the trip leaves its first stop, and `timed` whether the file gave the time.
    """
    rows = stop_times.sort("trip", "sequence", maintain_order=True).with_columns(
        pl.col("stop").cast(pl.String), pl.col("^.*_s$").cast(pl.Float64)
    )
    rows = _past_midnight(_one_row_a_call(rows, dropped))
    rows = rows.with_columns(timed=pl.col("arrival_s").is_not_null())
    if rows["arrival_s"].has_nulls():
        rows = _interpolated(rows, stops)
    rows = _mended(rows, dropped).select(*_KEPT, "arrival_s", "departure_s")
    untimed = pl.col("arrival_s").is_null()
    rows = dropped.drop(rows, untimed, "stop_times.txt: a blank time that nothing can fill")
    rows = rows.with_columns(first_s=pl.col("departure_s").first().over("trip"))
    rows = dropped.drop(rows, pl.col("passes"), "stop_times.txt: neither pickup nor drop-off")
    return rows.drop("line", "passes")


def _changes(column: str) -> pl.Expr:
    return pl.col(column).ne_missing(pl.col(column).shift())


def _one_row_a_call(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Some feeds repeat a row, or write a wait as one row to arrive and one to leave."""
    new_call = _changes("trip") | _changes("stop")
    if rows.select(new_call.all()).item():
        return rows
    dropped.count(rows.filter(~new_call), "stop_times.txt: merged with the row before, at its stop")
    return (
        rows.with_columns(call=new_call.cum_sum())
        .with_columns(
            pl.col("arrival_s").drop_nulls().first().over("call"),
            pl.col("departure_s").drop_nulls().last().over("call"),
            pl.col("picks_up", "drops_off").any().over("call"),
            pl.col("passes").all().over("call"),
            pl.col("timepoint").max().over("call"),
        )
        .filter(new_call)
    )


def _past_midnight(rows: pl.DataFrame) -> pl.DataFrame:
    """Some feeds start again at 00:00 in mid-trip, where the reference asks for 24:00."""
    arrival_s, departure_s = pl.col("arrival_s"), pl.col("departure_s")
    wraps = (arrival_s.forward_fill().diff() < -DAY_S / 2).fill_null(False).cum_sum().over("trip")
    return rows.with_columns(
        arrival_s + DAY_S * wraps,
        departure_s + DAY_S * (wraps + (departure_s < arrival_s - DAY_S / 2)),
    )


def _interpolated(rows: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    timed, lat, lon = pl.col("timed"), pl.col("lat"), pl.col("lon")
    places = stops.select("stop", "lat", "lon")
    rows = rows.join(places, on="stop", how="left", maintain_order="left")
    rows = rows.with_columns(
        # A stretch runs from just after one timepoint up to the next.
        stretch=(_changes("trip") | timed.shift(fill_value=True)).cum_sum(),
        left_s=pl.col("departure_s").forward_fill().over("trip"),
        reached_s=pl.col("arrival_s").backward_fill().over("trip"),
        along_shape=pl.col("travelled").cast(pl.Float64).diff(),
        direct=_distance_m(lat, lon, lat.shift(), lon.shift()),
    )
    share = pl.coalesce(
        _share(pl.col("along_shape")), _share(pl.col("direct")), _share(pl.col("trip") * 0 + 1.0)
    )
    filled_s = pl.col("left_s") + share * (pl.col("reached_s") - pl.col("left_s"))
    return rows.with_columns(filled_s=filled_s).select(
        *_KEPT, pl.col("arrival_s", "departure_s").fill_null(pl.col("filled_s"))
    )


def _share(step: pl.Expr) -> pl.Expr:
    """How much of its stretch lies behind a stop; null unless every step of it is known."""
    usable = ((step >= 0).fill_null(False).all() & (step.sum() > 0)).over("stretch")
    return pl.when(usable).then(step.cum_sum().over("stretch") / step.sum().over("stretch"))


def _mended(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """Give a trip the times that others take, where its own are missing or impossible."""
    arrival_s, departure_s, usual_s = pl.col("arrival_s"), pl.col("departure_s"), pl.col("usual_s")
    goes_on = ~_changes("trip")
    rows = rows.with_columns(
        before=pl.when(goes_on).then(pl.col("stop").shift()),
        link_s=pl.when(goes_on).then(arrival_s - departure_s.shift()),
    )
    link_s = pl.col("link_s")
    impossible = ((link_s.mean() <= 0) | (link_s.min() < -_MOST_BACKWARD_S)).over("trip")
    rows = rows.with_columns(impossible=impossible.fill_null(False))
    if not (rows["impossible"].any() or rows["arrival_s"].has_nulls()):
        return rows
    step_s = pl.when(~pl.col("impossible") & (link_s >= 0)).then(departure_s.diff())
    rows = rows.with_columns(usual_s=step_s).with_columns(
        usual_s=pl.when(goes_on).then(usual_s.mean().over("before", "stop")).otherwise(0)
    )
    rows = rows.with_columns(
        # Times can be carried only along links that some trip has timed.
        stretch=(~goes_on | usual_s.is_null()).cum_sum(),
        replaced=pl.col("impossible")
        & (usual_s.is_not_null().all() & (usual_s.sum() > _MOST_ROUNDING_S)).over("trip"),
    )
    rows = dropped.ignore(
        rows,
        pl.col("replaced") & pl.col("link_s").is_not_null(),
        "stop_times.txt: its trip takes no time or runs backwards, so it gets other trips' times",
        "arrival_s",
        "departure_s",
    )
    along_s = usual_s.fill_null(0).cum_sum()
    filled_s = along_s + pl.coalesce(
        (departure_s - along_s).forward_fill(), (arrival_s - along_s).backward_fill()
    )
    rows = rows.with_columns(filled_s=filled_s.over("stretch"))
    blank = arrival_s.is_null() & ~pl.col("replaced") & pl.col("filled_s").is_not_null()
    dropped.ignore(rows, blank, "stop_times.txt: a blank time at a trip's end, taken from others")
    return rows.with_columns(pl.col("arrival_s", "departure_s").fill_null(pl.col("filled_s")))


def with_stops_outside(visits: pl.DataFrame) -> pl.DataFrame:
    """Add how many calls its trip makes `before` and `after` each, and how many of those bar a use.

    That nobody may alight at a trip's first stop, or board at its last, is no bar.
    """
    before = pl.int_range(pl.len()).over("trip")
    visits = visits.with_columns(before=before, after=pl.len().over("trip") - 1 - before)
    for use, side in (("picks_up", "after"), ("drops_off", "before")):
        barred = (~pl.col(use) & (pl.col(side) > 0)).cast(pl.Int32)
        visits = visits.with_columns(
            (barred.cum_sum() - barred).over("trip").alias(f"no_{use}_before"),
            (barred.sum() - barred.cum_sum()).over("trip").alias(f"no_{use}_after"),
        )
    return visits


def runs_of(calls: pl.DataFrame) -> pl.DataFrame:
    """A row for each pass of a trip along the corridor."""
    firsts = pl.col("route", "pattern", "start_s", "before", "nominal").first()
    return calls.group_by("run").agg(firsts, pl.col("after").last())


def find_bays(
    visits: pl.DataFrame, stops: pl.DataFrame, preferred: Collection[str]
) -> pl.DataFrame:
    """For each `route` that uses several bays of one place in turn, the `bay` that a `stop` is.

    Such stops lie together, have the same stop before or after them, and are never on one trip.
    The `preferred` one stands for the others, or else the busiest.
    """
    patterns = visits.group_by("trip", "route").agg("stop").group_by("route", "stop").len("trips")
    patterns = patterns.filter(pl.len().over("route") > 1).with_row_index("pattern").explode("stop")
    patterns = patterns.join(stops, on="stop", how="left", maintain_order="left")
    station = pl.coalesce("parent_station", "stop")
    calls = patterns.with_columns(
        station=station,
        before=station.shift().over("pattern"),
        after=station.shift(-1).over("pattern"),
        patterns=pl.col("pattern").implode().over("route", "stop"),
        rank=pl.struct(
            pl.col("stop").is_in(list(preferred)).alias("preferred"),
            pl.col("trips").sum().over("stop"),
            "stop",
        ).rank("dense"),
    )
    pairs = pl.concat(
        (one := calls.unique(["route", "stop", side]).rename({side: "next_to"}))
        .join(one, on=["route", "next_to"])
        .filter(pl.col("rank") < pl.col("rank_right"))
        .drop("^(before|after).*$")
        for side in ("before", "after")
    )
    on_no_trip = pl.col("patterns").list.set_intersection("patterns_right").list.len() == 0
    pairs = pairs.filter(on_no_trip, _lie_together())
    best = pairs.sort("rank_right").unique(["route", "stop"], keep="last")
    return best.select("route", "stop", bay="stop_right").sort("route", "stop")


def same_places(
    stops: pl.DataFrame, some: Collection[str], others: Collection[str]
) -> set[tuple[str, str]]:
    """The pairs that are one stop, belong to one station, or face each other across a road."""
    stops = stops.with_columns(station=pl.coalesce("parent_station", "stop"))
    one, other = (stops.filter(pl.col("stop").is_in(list(own))) for own in (some, others))
    pairs = one.join(other, how="cross").filter(_lie_together())
    return {*pairs["stop", "stop_right"].rows(), *((stop, stop) for stop in some if stop in others)}


def _lie_together() -> pl.Expr:
    """Whether the two stops of a joined row are one place."""
    apart_m = _distance_m(pl.col("lat"), pl.col("lon"), pl.col("lat_right"), pl.col("lon_right"))
    is_namesake = pl.col("stop_name") == pl.col("stop_name_right")
    return (
        (pl.col("station") == pl.col("station_right"))
        | (apart_m <= _BAYS_WITHIN_M)
        | is_namesake & (apart_m.fill_null(0) <= _NAMESAKES_WITHIN_M)
    )


def metres_from(stops: pl.DataFrame, stop: str, others: Sequence[str]) -> list[float]:
    """0 where a stop's place is not known."""
    places = pl.DataFrame({"stop": [stop, *others]}).join(
        stops, on="stop", how="left", maintain_order="left"
    )
    lat, lon = pl.col("lat"), pl.col("lon")
    apart_m = _distance_m(lat, lon, lat.first(), lon.first()).fill_null(0)
    return places.select(apart_m).to_series().to_list()[1:]


def _distance_m(lat: pl.Expr, lon: pl.Expr, other_lat: pl.Expr, other_lon: pl.Expr) -> pl.Expr:
    """By the haversine formula."""
    north, east = (lat - other_lat).radians(), (lon - other_lon).radians()
    across = lat.radians().cos() * other_lat.radians().cos() * (east / 2).sin() ** 2
    return 2 * _EARTH_RADIUS_M * ((north / 2).sin() ** 2 + across).clip(0, 1).sqrt().arcsin()
