"""Dates in their usual spellings. Day and month are never swapped on a guess."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

import polars as pl

from busgym.errors import InputError, check_choice

DATE_ORDERS = ("dmy", "mdy")
SERIAL_ZERO = datetime.date(1899, 12, 30)
"""Spreadsheets count days from here."""

SERIALS = (20_000, 80_000)
FIRST_DATE, LAST_DATE = datetime.date(1950, 1, 1), datetime.date(2200, 12, 31)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,2})[日.]?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})")
_TIME_OF_DAY = re.compile(r"[t\s]+\d{1,2}:\d\d.*")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?")
_MOST_DISTINCT = 100_000


def parse_dates(place: str, texts: Iterable[str], order: str | None) -> dict[str, datetime.date]:
    """The date of each text that is one. All of them together settle day against month."""
    cleaned = {text: _cleaned(text) for text in texts}
    if order is None:
        order = _evident_order(place, cleaned.values())
    check_choice("--date-order", order, DATE_ORDERS)
    dates = {text: _date(clean, order) for text, clean in cleaned.items()}
    return {text: date for text, date in dates.items() if date is not None}


def date_columns(place: str, texts: pl.DataFrame, order: str | None) -> pl.DataFrame:
    """Every column as dates; null for what is not one."""
    distinct = pl.concat(column.unique().rename("text") for column in texts).drop_nulls().unique()
    if len(distinct) > _MOST_DISTINCT:
        distinct = distinct.str.replace(f"(?i){_TIME_OF_DAY.pattern}", "").unique()
        texts = texts.select(pl.all().str.replace(f"(?i){_TIME_OF_DAY.pattern}", ""))
    dates = parse_dates(place, distinct.sort().head(_MOST_DISTINCT), order)
    known, values = (
        pl.Series(list(dates), dtype=pl.String),
        pl.Series(dates.values(), dtype=pl.Date),
    )
    return texts.select(pl.all().replace_strict(known, values, default=None, return_dtype=pl.Date))


def parse_date(value: str | datetime.date, order: str | None) -> datetime.date:
    """The value of `--date`."""
    date = parse_dates("--date", [str(value)], order).get(str(value))
    if date is None or not FIRST_DATE <= date <= LAST_DATE:
        raise InputError(f"--date {str(value)!r:.60}: not a date; write it as YYYY-MM-DD")
    return date


def _cleaned(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:60]).strip().lower()
    return _WEEKDAY.sub("", _TIME_OF_DAY.sub("", text)).strip(" ,")


def _evident_order(place: str, texts: Iterable[str]) -> str:
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    fitting = [
        {match[0] for match in matches if _date(match[0], order) is not None}
        for order in DATE_ORDERS
    ]
    day_first, month_first = fitting[0] - fitting[1], fitting[1] - fitting[0]
    if day_first and month_first:
        raise InputError(
            f"{place}: {min(day_first)} has the day first, but {min(month_first)} the month; "
            "pass --date-order dmy or --date-order mdy"
        )
    if month_first:
        return "mdy"
    # Nobody who writes dates with dots puts the month first.
    unsettled = [
        m[0] for m in matches if m[0] in fitting[0] and m[2] != "." and int(m[1]) != int(m[3])
    ]
    if unsettled and not day_first:
        raise InputError(
            f"{place}: the date {unsettled[0]} is ambiguous; pass --date-order dmy if the day "
            "comes first, or --date-order mdy if the month does"
        )
    return "dmy"


def _date(text: str, order: str) -> datetime.date | None:
    try:
        if match := _YEAR_FIRST.fullmatch(text):
            return datetime.date(*map(int, match.groups()))
        if match := _YEAR_LAST.fullmatch(text):
            day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
            return datetime.date(_year(match[4]), int(month), int(day))
        return _with_month_name(text) or _from_number(text)
    except (ValueError, OverflowError):
        return None


def _year(text: str) -> int:
    return int(text) + 2000 * (len(text) == 2)


def _with_month_name(text: str) -> datetime.date | None:
    months = [word[:3] for word in re.findall("[a-z]+", text) if word[:3] in _MONTHS]
    figures = re.findall(r"\d+", text)
    if len(months) != 1 or len(figures) != 2:
        return None
    day, year = reversed(figures) if len(figures[0]) == 4 else figures
    return datetime.date(_year(year), _MONTHS.index(months[0]) + 1, int(day))


def _from_number(text: str) -> datetime.date | None:
    """YYYYMMDD, even if a spreadsheet has grouped its digits, or a spreadsheet's serial day."""
    if re.fullmatch(r"\d{2}([,. ]\d{3}){2}", text):
        text = re.sub(r"\D", "", text)
    number = int(float(text.replace(",", ".")))
    if SERIALS[0] <= number <= SERIALS[1]:
        return SERIAL_ZERO + datetime.timedelta(number)
    if number < 10_000_000:
        return None
    return datetime.date(number // 10_000, number // 100 % 100, number % 100)
