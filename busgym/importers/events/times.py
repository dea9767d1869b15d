"""Timestamps, times of day and plain numbers, all as seconds after the service date's midnight."""

import dataclasses
import datetime
import math
import re
from collections.abc import Sequence

import polars as pl

from busgym.errors import InputError, argument
from busgym.importers.draft import Kind, Warnings
from busgym.importers.values import (
    GROUPED,
    SERIAL_ZERO,
    SERIALS,
    date_columns,
    hhmmss_s,
    moment_parts,
    numbers,
)
from busgym.scenario.keys import DAY_S

_Moments = dict[str, pl.DataFrame]
"""For each field, the `date`, `clock_s` and `zone` of its rows."""

_ISO = "%Y-%m-%dT%H:%M:%S%.f"
_UNIX_ZERO = datetime.date(1970, 1, 1)
_MAY_BE_A_CLOCK = r"[^0-9.]|\..*\.|^[0-9]{14}$"
_LEAST_UNIX_S = 1e8
_MOST_DAYS = 3
_ENOUGH_TO_TELL = 30
# Workbooks and databases keep a bare time as a moment of one of these days.
_ZERO_DAYS = (
    SERIAL_ZERO,
    datetime.date(1899, 12, 31),
    datetime.date(1900, 1, 1),
    datetime.date(1904, 1, 1),
    _UNIX_ZERO,
)


@dataclasses.dataclass(frozen=True)
class TimeFormat:
    """What the user has said of the file's dates and times."""

    date_order: str | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        if self.timezone is None:
            return
        try:  # polars has its own zones, and on Windows Python has none
            pl.Series(dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(self.timezone or "?")
        except pl.exceptions.PolarsError:
            given = f"{argument('timezone')} {self.timezone!r:.60}"
            raise InputError(f"{given}: unknown; write it as Europe/Zurich") from None


def read_times(
    name: str,
    rows: pl.DataFrame,
    fields: Sequence[str],
    time_format: TimeFormat,
    warnings: Warnings,
) -> pl.DataFrame:
    """The `day` of each row, and each field in seconds; null for what cannot be read.

    Without a service date, a row's day is that of its first timestamp. `dated` tells whether the
    times carry dates of their own.
    """
    moments, day = read_moments(name, rows, fields, time_format.date_order)
    moments = _in_zone(moments, day, time_format, warnings)
    dated = any(moment["date"].count() for moment in moments.values())
    if rows["service_date"].count() == 0:
        for moment in moments.values():
            day = day.fill_null(moment["date"])
    elif dated and day.null_count():
        # A blank date is the timestamp's, unless the file has days that run past midnight.
        stamped = pl.select(pl.coalesce(one["date"] for one in moments.values())).to_series()
        if (stamped == day).all():
            day = day.zip_with(rows["service_date"].is_not_null(), stamped)
    moments = _on_one_clock(moments, day, warnings)
    return pl.DataFrame(
        {
            "day": day,
            "dated": dated,
            **{
                field: moment["clock_s"]
                + DAY_S * (moment["date"] - day).dt.total_days().fill_null(0)
                for field, moment in moments.items()
            },
        }
    )


def read_moments(
    name: str, rows: pl.DataFrame, fields: Sequence[str], date_order: str | None
) -> tuple[_Moments, pl.Series]:
    """Each field's moments as the file states them, and each row's `service_date`."""
    parts = {field: _parts(rows[field]) for field in fields}
    texts = rows.select("service_date", **{field: parts[field]["date"] for field in fields})
    dates = date_columns(name, texts, date_order)
    moments = {}
    for field in fields:
        moment = parts[field].select("clock_s", "zone", date=dates[field])
        unreadable = parts[field]["date"].is_not_null() & dates[field].is_null()
        moment = moment.with_columns(pl.when(~unreadable).then("clock_s"))
        if 2 * moment["clock_s"].count() < rows[field].count():
            values = numbers(rows[field])
            if rows[field].str.contains(GROUPED).all():  # seconds, written as 25,320
                values = (values * 1000).round()
            if values.count() > moment["clock_s"].count():
                moment = _from_numbers(values, dates["service_date"])
        moments[field] = moment
    return _without_zero_day(moments), dates["service_date"]


def _parts(texts: pl.Series) -> pl.DataFrame:
    if not texts.str.contains(_MAY_BE_A_CLOCK).any():  # plain numbers, such as Unix time
        texts = texts.clear(len(texts))
    stamps = texts.str.to_datetime(_ISO, strict=False, time_unit="us")
    if stamps.count() == texts.count():  # the usual spelling, which is far quicker to read
        clock_s = (stamps - stamps.dt.truncate("1d")).dt.total_microseconds() / 1e6
        rows = pl.DataFrame({"date": stamps.dt.date().cast(pl.String), "clock_s": clock_s})
        return rows.with_columns(zone=pl.lit(None, pl.String))
    parts = texts.to_frame().select(moment_parts(pl.col(texts.name))).to_series()
    return parts.struct.unnest().select("date", "clock_s", "zone")


def _from_numbers(values: pl.Series, service_dates: pl.Series) -> pl.DataFrame:
    """Unix time, a spreadsheet's days, HHMMSS, or else seconds after midnight."""
    frame = pl.DataFrame({"value": values, "day": service_dates})
    value, serial = pl.col("value"), (pl.col("day") - SERIAL_ZERO).dt.total_days()
    typical, is_serial, is_hhmmss = frame.select(
        typical=value.median(),
        is_serial=pl.coalesce(
            ((value - serial).abs() < _MOST_DAYS).mean() > 0.5,
            value.median().is_between(*SERIALS) & (value % 1 != 0).any(),
        ),
        is_hhmmss=((value % 100 < 60) & (value % 10_000 < 6000) & (value % 1 == 0)).all()
        & (value.filter(value % 60 != 0).n_unique() >= _ENOUGH_TO_TELL),
    ).row(0)
    zero, zone, seconds = None, None, value
    if typical >= _LEAST_UNIX_S:
        zero, zone = _UNIX_ZERO, "Z"
        seconds = value / 1000 ** int(math.log10(typical / _LEAST_UNIX_S) / 3)  # or ms, µs or ns
    elif is_serial or typical < _MOST_DAYS:
        zero, seconds = SERIAL_ZERO if is_serial else None, (value * DAY_S).round(3)
    elif is_hhmmss:
        seconds = pl.lit(hhmmss_s(values))
    seconds = pl.when(seconds.is_between(0, SERIALS[1] * DAY_S)).then(seconds)
    days = (seconds // DAY_S).cast(pl.Int64) if zero else pl.lit(0)
    return frame.select(
        clock_s=seconds - days * DAY_S,
        zone=pl.lit(zone, pl.String),
        date=pl.lit(zero, pl.Date) + pl.duration(days=days),
    )


def _without_zero_day(moments: _Moments) -> _Moments:
    """Bare times, of which those past 24:00 lie on the day after the zero day."""
    bare = {
        field: moment
        for field, moment in moments.items()
        if moment.select((pl.col("date").dt.year() <= _UNIX_ZERO.year).mean() > 0.5).item()
    }
    seen = [day for day in _ZERO_DAYS if any(day in moment["date"] for moment in bare.values())]
    if not seen:
        return moments
    days = (pl.col("date") - seen[0]).dt.total_days().fill_null(0)
    return moments | {
        field: moment.with_columns(
            clock_s=pl.col("clock_s") + days * DAY_S, date=pl.lit(None, pl.Date)
        )
        for field, moment in bare.items()
    }


def _in_zone(
    moments: _Moments, service_dates: pl.Series, time_format: TimeFormat, warnings: Warnings
) -> _Moments:
    zones = {zone for moment in moments.values() for zone in moment["zone"].drop_nulls().unique()}
    if time_format.timezone is None:
        if zones and all(re.fullmatch(r"(?i)z|utc|gmt|[-+0:]+", zone) for zone in zones):
            warnings.add(
                lambda: (
                    "The times are marked as UTC, and were taken as local all the same, since "
                    "exports often mark them so. If they are truly UTC, pass "
                    f"{argument('timezone')}."
                ),
                Kind.ZONE_GUESS,
            )
        return {
            field: one.with_columns(offset_s=stated_offset_s()) for field, one in moments.items()
        }
    if moments and not zones:
        warnings.add(
            lambda: (
                f"The times state no zone, so {argument('timezone')} took them for UTC. Leave it "
                "out if they are local."
            ),
            Kind.ZONE_GUESS,
        )
        moments = {field: one.with_columns(zone=pl.lit("Z")) for field, one in moments.items()}
    return {
        field: _local(one, service_dates, time_format.timezone) for field, one in moments.items()
    }


def stated_offset_s() -> pl.Expr:
    zone = pl.col("zone")
    hours, minutes = (
        zone.str.extract(pattern).cast(pl.Int64).fill_null(0)
        for pattern in (r"([+-]\d\d)", r"[+-]\d\d:?(\d\d)")
    )
    return 3600 * hours + 60 * minutes * (1 - 2 * zone.str.starts_with("-").cast(pl.Int64))


def _local(moment: pl.DataFrame, service_dates: pl.Series, timezone: str) -> pl.DataFrame:
    """Move the times that state a zone into the agency's own."""
    zone, offset_s = pl.col("zone"), stated_offset_s()
    since_midnight = pl.duration(seconds=pl.col("clock_s").cast(pl.Int64) - offset_s)
    date = pl.col("date").fill_null(pl.lit(service_dates))
    utc = (date.cast(pl.Datetime) + since_midnight).dt.replace_time_zone("UTC")
    local = utc.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    ahead_s = (local - utc.dt.replace_time_zone(None)).dt.total_seconds() - offset_s
    clock_s = pl.col("clock_s") + ahead_s.fill_null(0)
    days = pl.when(zone.is_not_null()).then(clock_s // DAY_S).fill_null(0).cast(pl.Int64)
    return moment.with_columns(
        clock_s=clock_s - days * DAY_S,
        date=pl.col("date") + pl.duration(days=days),
        offset_s=offset_s + ahead_s,
    )


def _on_one_clock(moments: _Moments, day: pl.Series, warnings: Warnings) -> _Moments:
    """On a day when the clocks change, read every time by the clock that holds nearest to noon."""
    stated = [one.select("clock_s", "offset_s", "date", day=day) for one in moments.values()]
    if not any(one["offset_s"].count() for one in stated):
        return moments
    since_s = pl.col("clock_s") + DAY_S * (pl.col("date") - pl.col("day")).dt.total_days()
    from_noon_s = (since_s.fill_null(pl.col("clock_s")) - DAY_S / 2).abs()
    changes = (
        pl.concat(stated)
        .drop_nulls(["offset_s", "clock_s", "day"])
        .group_by("day")
        .agg(noon_s=pl.col("offset_s").sort_by(from_noon_s).first(), n=pl.n_unique("offset_s"))
        .filter(pl.col("n") > 1)
    )
    if changes.is_empty():
        return moments
    warnings.add(
        f"The clocks change on {', '.join(map(str, changes['day'].sort()))}. That day's times are "
        "all read by the clock that holds nearest to noon."
    )
    noon_s = day.replace_strict(changes["day"], changes["noon_s"], default=None)
    clock_s = pl.col("clock_s") + (pl.lit(noon_s) - pl.col("offset_s")).fill_null(0)
    return {field: one.with_columns(clock_s=clock_s) for field, one in moments.items()}
