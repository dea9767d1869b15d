"""Which services of a feed run on which dates."""

import datetime

import numpy as np
import polars as pl

from busgym.errors import InputError, argument
from busgym.importers.gtfs.feed import Feed
from busgym.importers.values import FIRST_DATE, LAST_DATE, date_columns, numbers

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ADDED, _REMOVED = 1, 2


def day_name(date: datetime.date) -> str:
    return f"{_WEEKDAYS[date.weekday()].capitalize()} {date}"


class Calendar:
    """`calendar.txt` and `calendar_dates.txt`, for the services that bus trips use."""

    def __init__(self, feed: Feed, services: pl.Series, date_order: str | None) -> None:
        weeks = feed.read("calendar", ["service_id", *_WEEKDAYS, "start_date", "end_date"])
        changes = feed.read("calendar_dates", ["service_id", "date", "exception_type"])
        for table, rows in (("calendar", weeks), ("calendar_dates", changes)):
            feed.dropped.drop(rows, pl.col("service_id").is_null(), f"{table}.txt: no service_id")
        used = pl.col("service_id").is_in(services.unique().implode())
        weeks, changes = weeks.filter(used), changes.filter(used)
        if weeks.is_empty() and changes.is_empty():
            raise InputError(
                f"{feed.path}: no service_id of a bus trip, such as {services[0]!r:.60}, "
                "is in calendar.txt or calendar_dates.txt"
            )
        self.known = {*weeks["service_id"], *changes["service_id"]}
        weeks = _with_dates(feed, "calendar", weeks, date_order)
        for day in _WEEKDAYS:
            weeks = _with_code(feed, "calendar", weeks, day, (0, 1))
        changes = _with_dates(feed, "calendar_dates", changes, date_order)
        changes = _with_code(feed, "calendar_dates", changes, "exception_type", (_ADDED, _REMOVED))
        self._weeks = weeks
        self._added = changes.filter(exception_type=_ADDED)
        self._removed = changes.filter(exception_type=_REMOVED)

    def services_on(self, date: datetime.date) -> set[str]:
        usual = self._weeks.filter(
            pl.col(_WEEKDAYS[date.weekday()]) == 1,
            pl.col("start_date") <= date,
            pl.col("end_date") >= date,
        )
        added, removed = (rows.filter(date=date) for rows in (self._added, self._removed))
        return set(usual["service_id"]) - set(removed["service_id"]) | set(added["service_id"])

    def busiest_date(self, services: pl.Series) -> datetime.date | None:
        """The earliest date with most of these services' trips, a weekday if one has any."""
        days = np.arange(np.datetime64(FIRST_DATE), np.datetime64(LAST_DATE))
        trips = self._trips_by_day(days, services.value_counts(name="trips"))
        for allowed in (trips * np.is_busday(days), trips):
            if allowed.max() > 0:
                return days[allowed.argmax()].item()
        return None

    def _trips_by_day(self, days: np.ndarray, counts: pl.DataFrame) -> np.ndarray:
        """What `services_on` gives, in trips, for all of these consecutive days at once."""
        counts = counts.cast({"trips": pl.Int64})
        weeks = self._weeks.join(counts, on="service_id")
        weeks = weeks.filter(pl.col("start_date") <= pl.col("end_date"))
        trips = np.zeros(len(days), np.int64)
        for weekday, name in enumerate(_WEEKDAYS):
            places = slice((weekday - days[0].item().weekday()) % 7, None, 7)
            rows = weeks.filter(pl.col(name) == 1)
            steps = np.zeros(len(days[places]) + 1, np.int64)
            starts = np.searchsorted(days[places], rows["start_date"])
            ends = np.searchsorted(days[places], rows["end_date"], side="right")
            np.add.at(steps, starts, rows["trips"].to_numpy())
            np.subtract.at(steps, ends, rows["trips"].to_numpy())
            trips[places] = steps.cumsum()[:-1]
        date = pl.col("date")
        on_its_weekday = pl.any_horizontal(
            (pl.col(name) == 1) & (date.dt.weekday() == number)
            for number, name in enumerate(_WEEKDAYS, 1)
        )
        keys = ["service_id", "date"]
        added = self._added[keys].unique().join(counts, on="service_id")
        changed = pl.concat([added[keys], self._removed[keys]]).unique()
        replaced = changed.join(weeks, on="service_id").filter(
            on_its_weekday, date.is_between("start_date", "end_date")
        )
        for rows, sign in ((added, 1), (replaced, -1)):
            rows = rows.filter(date.is_between(days[0].item(), days[-1].item()))
            np.add.at(trips, np.searchsorted(days, rows["date"]), sign * rows["trips"].to_numpy())
        return trips

    def no_service(self, date: datetime.date, services: pl.Series) -> str:
        weeks = self._weeks.filter(pl.any_horizontal(pl.col(_WEEKDAYS) == 1))
        dates = [*weeks["start_date"], *weeks["end_date"], *self._added["date"]]
        message = f"no bus service on {day_name(date)}"
        if (busiest := self.busiest_date(services)) is None:
            return f"{message}; its calendar has no day with service"
        other = argument(f"date='{busiest}'", f"--date {busiest}")
        return f"{message}; the feed runs from {min(dates)} to {max(dates)}; try {other}"


def _with_dates(feed: Feed, table: str, rows: pl.DataFrame, order: str | None) -> pl.DataFrame:
    dates = date_columns(feed.name(table), rows.select("^.*date$"), order)
    for field in dates.columns:
        feed.note_fault(
            table, rows.filter(dates[field].is_null()), field, "a date such as 20240131"
        )
    return rows.with_columns(dates).drop_nulls(dates.columns)


def _with_code(
    feed: Feed, table: str, rows: pl.DataFrame, field: str, allowed: tuple[int, int]
) -> pl.DataFrame:
    codes = numbers(rows[field])
    good = codes.is_in(list(map(float, allowed))).fill_null(False)
    feed.note_fault(table, rows.filter(~good), field, f"{allowed[0]} or {allowed[1]}")
    return rows.with_columns(codes.alias(field)).filter(good)
