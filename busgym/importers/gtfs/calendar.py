"""Which services run on a date."""

import datetime

import polars as pl

from busgym.importers.dates import date_columns
from busgym.importers.gtfs.feed import Feed
from busgym.importers.tables import refuse_rows
from busgym.importers.values import numbers

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ADDED, _REMOVED = 1, 2
_MOST_WEEKS_TRIED = 20
_MOST_ADDED_DATES_TRIED = 60


class Calendar:
    """`calendar.txt` and `calendar_dates.txt`, for the services that bus trips use."""

    def __init__(self, feed: Feed, services: pl.Series, date_order: str | None) -> None:
        weeks = feed.read("calendar", ["service_id", *WEEKDAYS, "start_date", "end_date"])
        changes = feed.read("calendar_dates", ["service_id", "date", "exception_type"])
        used = pl.col("service_id").is_in(services.unique().implode())
        weeks, changes = weeks.filter(used), changes.filter(used)
        if weeks.is_empty() and changes.is_empty():
            raise ValueError(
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
        self._trips = dict(services.value_counts().rows())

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
        starts = _commonest(self._weeks["start_date"], _MOST_WEEKS_TRIED)
        dates = {start + datetime.timedelta(day) for start in starts for day in range(14)}
        dates.update(_commonest(self._added["date"], _MOST_ADDED_DATES_TRIED))
        trips = {date: sum(map(self._trips.__getitem__, self.services_on(date))) for date in dates}
        running = [date for date in sorted(dates) if trips[date]]
        return max(running, key=lambda date: (date.weekday() < 5, trips[date]), default=None)

    def no_service(self, date: datetime.date) -> str:
        weeks = self._weeks.filter(pl.any_horizontal(pl.col(WEEKDAYS) == 1))
        dates = [*weeks["start_date"], *weeks["end_date"], *self._added["date"]]
        message = f"no bus service on {day_name(date)}"
        if (busiest := self.busiest_date()) is None:
            return f"{message}; its calendar has no day with service"
        return f"{message}; the feed runs from {min(dates)} to {max(dates)}; try --date {busiest}"


def day_name(date: datetime.date) -> str:
    return f"{WEEKDAYS[date.weekday()].capitalize()} {date}"


def _commonest(dates: pl.Series, count: int) -> list[datetime.date]:
    tally = dates.rename("date").value_counts().sort("count", "date", descending=[True, False])
    return [date for date in tally["date"].head(count) if 1900 < date.year < 9999]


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
