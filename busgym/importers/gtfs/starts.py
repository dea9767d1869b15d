"""When trips run: once at their own times, or again and again by `frequencies.txt`."""

import polars as pl

from busgym.errors import InputError
from busgym.importers.window import Window
from busgym.scenario.keys import DAY_S

MAX_VISITS = 30_000_000
_UNTIMED_END_S = 7200  # how far a trip may run before its first given time, or after its last


def trip_starts(
    runs: pl.DataFrame, times: pl.DataFrame, frequencies: pl.DataFrame, window: Window, place: str
) -> pl.DataFrame:
    """A row for each time that a `trip` is under way in the window.

    `runs` has a row for each trip and `day_s` on which it runs. A template gets a `start_s`,
    which is only `nominal` unless the feed says that its times are exact.
    """
    days = runs.join(_spans(times), on="trip")
    earliest_s, latest_s = window.start_s - pl.col("day_s"), window.end_s - pl.col("day_s")
    once = days.join(frequencies, on="trip", how="anti").filter(
        pl.col("last_s") >= earliest_s, pl.col("first_s") < latest_s
    )
    begin_s, every_s = pl.col("begin_s"), pl.col("every_s")
    length_s = pl.col("last_s") - pl.col("first_s")
    repeated = (
        days.join(frequencies, on="trip")
        .with_columns(
            skipped=((earliest_s - length_s - begin_s) / every_s).floor().clip(0),
            count=((pl.min_horizontal("until_s", latest_s) - begin_s) / every_s).ceil(),
        )
        .filter(pl.col("count") > pl.col("skipped"), length_s.is_not_null())
    )
    visits = repeated.select(((pl.col("count") - pl.col("skipped")) * pl.col("calls")).sum()).item()
    if visits > MAX_VISITS:
        raise InputError(f"{place}: gives {visits:,.0f} stop times; the limit is {MAX_VISITS:,}")
    repeated = (
        repeated.with_columns(index=pl.int_ranges("skipped", "count"))
        .explode("index")
        .with_columns(start_s=begin_s + every_s * pl.col("index"))
    )
    once = once.with_columns(start_s=pl.lit(None, pl.Float64), nominal=False)
    return pl.concat(part["trip", "day_s", "start_s", "nominal"] for part in (once, repeated))


def overlaps(frequencies: pl.DataFrame, starts: pl.DataFrame) -> pl.DataFrame:
    """Each `line` of frequencies that begins before an `earlier` one of its trip has ended.

    Only overlaps that reach in among the `starts` count. A row that is written twice is no overlap,
    since its trips are dropped as duplicates.
    """
    begin_s, until_s = pl.col("begin_s"), pl.col("until_s")
    rows = frequencies.filter(pl.struct("trip", begin_s, until_s, "every_s").is_first_distinct())
    rows = rows.filter(until_s > begin_s).sort("trip", "begin_s", "line")
    longest = pl.when(until_s == until_s.cum_max()).then("line").forward_fill()
    rows = rows.with_columns(
        earlier=longest.shift().over("trip"),
        ended_s=until_s.cum_max().shift().over("trip"),
    )
    rows = rows.filter(pl.col("ended_s") > begin_s).with_columns(
        until_s=pl.min_horizontal(until_s, "ended_s")
    )
    spans = starts.group_by("trip", "day_s").agg(
        first_s=pl.col("start_s").min(), last_s=pl.col("start_s").max()
    )
    met = rows.join(spans, on="trip").filter(
        begin_s <= pl.col("last_s"), until_s > pl.col("first_s")
    )
    return met.select("trip", "earlier", "line", "begin_s", "until_s").unique().sort("line")


def _spans(times: pl.DataFrame) -> pl.DataFrame:
    arrival_s, sequence = pl.col("arrival_s").cast(pl.Float64), pl.col("sequence")
    timed = pl.when(arrival_s.is_not_null()).then(sequence)
    spans = times.group_by("trip").agg(
        calls=pl.len(),
        first_s=arrival_s.min() - _UNTIMED_END_S * (timed.min() > sequence.min()),
        last_s=pl.col("departure_s").cast(pl.Float64).max(),
        ends_untimed=timed.max() < sequence.max(),
    )
    length_s = pl.col("last_s") - pl.col("first_s")
    # A trip that seems to last this long may have started again at 00:00 on its way.
    wraps = length_s > DAY_S / 2
    open_ended = pl.col("ends_untimed") | (length_s <= 0)
    return spans.with_columns(pl.col("last_s") + DAY_S * wraps + _UNTIMED_END_S * open_ended)
