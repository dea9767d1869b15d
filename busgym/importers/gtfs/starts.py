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

    `runs` has a row for each trip and `day_s` on which it runs. A template gets a `start_s`.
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
    once = once.with_columns(start_s=pl.lit(None, pl.Float64))
    return pl.concat(part["trip", "day_s", "start_s"] for part in (once, repeated))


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
