"""Which services run on a date."""

import datetime

import numpy as np
import polars as pl

from busgym.errors import InputError
from busgym.importers.dates import FIRST_DATE, LAST_DATE, date_columns
from busgym.importers.gtfs.feed import Feed
from busgym.importers.tables import refuse_rows
from busgym.importers.values import numbers

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ADDED, _REMOVED = 1, 2


class Calendar:
    """`calendar.txt` and `calendar_dates.txt`, for the services that bus trips use."""

    def __init__(self, feed: Feed, services: pl.Series, date_order: str | None) -> None:
        weeks = feed.read("calendar", ["service_id", *WEEKDAYS, "start_date", "end_date"])
        changes = feed.read("calendar_dates", ["service_id", "date", "exception_type"])
        used = pl.col("service_id").is_in(services.unique().implode())
        weeks, changes = weeks.filter(used), changes.filter(used)
        if weeks.is_empty() and changes.is_empty():
            raise InputError(
                f"{feed.path}: no service_id of a bus trip, such as {services[0]!r:.60}, "
                "is in calendar.txt or calendar_dates.txt"
            )
        name = feed.name("calendar")
        weeks = _with_dates(name, weeks, ["start_date", "end_date"], date_order)
        self._weeks = weeks.with_columns(_code(name, weeks, day, (0, 1)) for day in WEEKDAYS)
        name = feed.name("calendar_dates")
        changes = _with_dates(name, changes, ["date"], date_order)
        kinds = _code(name, changes, "exception_type", (_ADDED, _REMOVED))
        self._added = changes.filter(kinds == _ADDED)
        self._removed = changes.filter(kinds == _REMOVED)
        self._trips = services.value_counts(name="trips").cast({"trips": pl.Int64})

    def services_on(self, date: datetime.date) -> set[str]:
        usual = self._weeks.filter(
            pl.col(WEEKDAYS[date.weekday()]) == 1,
            pl.col("start_date") <= date,
            pl.col("end_date") >= date,
        )
        added, removed = (rows.filter(date=date) for rows in (self._added, self._removed))
        return set(usual["service_id"]) - set(removed["service_id"]) | set(added["service_id"])

    def busiest_date(self) -> datetime.date | None:
        """The earliest of the dates with the most trips, a weekday if one has any."""
        days = np.arange(np.datetime64(FIRST_DATE), np.datetime64(LAST_DATE))
        trips = self._trips_by_day(days)
        for allowed in (trips * np.is_busday(days), trips):
            if allowed.max() > 0:
                return days[allowed.argmax()].item()
        return None

    def _trips_by_day(self, days: np.ndarray) -> np.ndarray:
        """What `services_on` gives, in trips, for all of these consecutive days at once."""
        weeks = self._weeks.join(self._trips, on="service_id")
        weeks = weeks.filter(pl.col("start_date") <= pl.col("end_date"))
        trips = np.zeros(len(days), np.int64)
        for weekday, name in enumerate(WEEKDAYS):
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
            for number, name in enumerate(WEEKDAYS, 1)
        )
        keys = ["service_id", "date"]
        added = self._added[keys].unique().join(self._trips, on="service_id")
        changed = pl.concat([added[keys], self._removed[keys]]).unique()
        replaced = changed.join(weeks, on="service_id").filter(
            on_its_weekday, date.is_between("start_date", "end_date")
        )
        for rows, sign in ((added, 1), (replaced, -1)):
            rows = rows.filter(date.is_between(days[0].item(), days[-1].item()))
            np.add.at(trips, np.searchsorted(days, rows["date"]), sign * rows["trips"].to_numpy())
        return trips

    def no_service(self, date: datetime.date) -> str:
        weeks = self._weeks.filter(pl.any_horizontal(pl.col(WEEKDAYS) == 1))
        dates = [*weeks["start_date"], *weeks["end_date"], *self._added["date"]]
        message = f"no bus service on {day_name(date)}"
        if (busiest := self.busiest_date()) is None:
            return f"{message}; its calendar has no day with service"
        return f"{message}; the feed runs from {min(dates)} to {max(dates)}; try --date {busiest}"


def day_name(date: datetime.date) -> str:
    return f"{WEEKDAYS[date.weekday()].capitalize()} {date}"


def _with_dates(
    name: str, rows: pl.DataFrame, fields: list[str], order: str | None
) -> pl.DataFrame:
    dates = date_columns(name, rows.select(fields), order)
    for field in fields:
        refuse_rows(name, rows, dates[field].is_null(), field, "a date such as 20240131")
    return rows.with_columns(dates)


def _code(name: str, rows: pl.DataFrame, field: str, allowed: tuple[int, int]) -> pl.Series:
    codes = numbers(rows[field])
    bad = ~codes.is_in(list(map(float, allowed))).fill_null(False)
    refuse_rows(name, rows, bad, field, f"{allowed[0]} or {allowed[1]}")
    return codes
