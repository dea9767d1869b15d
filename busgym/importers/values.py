"""Numbers, times, dates and the window, as exports, spreadsheets and users spell them.

What cannot be read in a column becomes null. Day and month are never swapped on a guess.
"""

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable

import polars as pl

from busgym.errors import InputError, argument, check_choice
from busgym.scenario.keys import DAY_S

GROUPED = r"^[1-9][0-9]?[.,][0-9]{3}$"
SERIAL_ZERO = datetime.date(1899, 12, 30)
"""Spreadsheets count days from here."""

SERIALS = (20_000, 80_000)
FIRST_DATE, LAST_DATE = datetime.date(1950, 1, 1), datetime.date(2200, 12, 31)

_MOMENT = (
    r"(?i)^(?:(?<date>.*?)[\sT_:]+)??"
    r"(?<hours>[0-9]{1,3}):(?<minutes>[0-5]?[0-9])(?::(?<seconds>[0-5]?[0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[ap])\.?m\.?)?\s*(?<zone>z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_COMPACT_MOMENT = r"^([0-9]{8})[T ]?([0-9]{2})([0-9]{2})([0-9]{2})([^0-9]|$)"
_DOTTED_CLOCK = r"(?i)(^|\s)([0-9]{1,2})\.([0-9]{2})\.([0-9]{2})((?:[.,][0-9]+)?\s*(?:[ap]m)?)$"
_DURATION = r"(?:^|\s)(?:(?<hours>[0-9]+):)?(?<minutes>[0-9]+):(?<seconds>[0-9]+(?:[.,][0-9]+)?)$"
_USUAL_CLOCK = r"^[0-9]{1,2}:[0-5][0-9]:[0-5][0-9]$"
_DATE_ORDERS = ("dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d{1,2})[-/.月] ?(\d{1,2})[日.]?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})")
_ANY_YEAR_LAST = r"[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?[0-9]{2,4}"
_TIME_OF_DAY = re.compile(r"[t\s]+\d{1,2}:\d\d.*")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?")
_MOST_DISTINCT = 100_000
_CLOCK = r"\s*(\d{1,2})(?:[:.h]([0-5]\d)(?::([0-5]\d))?)?\s*"


@dataclasses.dataclass(frozen=True)
class Window:
    """Seconds after the service day's midnight. The start belongs to it, and the end does not."""

    start_s: float
    end_s: float

    @classmethod
    def parse(cls, text: str) -> "Window":
        name = argument("window")
        match = re.fullmatch(f"{_CLOCK}(?:-|–|to){_CLOCK}", str(text))
        if not match:
            raise InputError(f"{name} {text!r:.60}: write it as 07:00-09:00")
        parts = [int(part or 0) for part in match.groups()]
        start_s, end_s = (3600 * h + 60 * m + s for h, m, s in (parts[:3], parts[3:]))
        if start_s - end_s >= DAY_S / 2:  # 23:00-01:00 crosses midnight; 09:00-07:00 is a slip
            end_s += DAY_S
        if end_s <= start_s:
            raise InputError(f"{name} {text}: its end must come after its start")
        if end_s - start_s > DAY_S or end_s > 2 * DAY_S:
            raise InputError(f"{name} {text}: may last 24 hours, and must end by 48:00")
        return cls(start_s, end_s)

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s

    def holds(self, column: str) -> pl.Expr:
        return pl.col(column).is_between(self.start_s, self.end_s, closed="left")

    def with_warmup(self, warmup_s: float) -> "Window":
        return Window(self.start_s - warmup_s, self.end_s)

    def __str__(self) -> str:
        return f"{clock(self.start_s)}-{clock(self.end_s)}"


def clock(time_s: float) -> str:
    """A time of day as timetables write it, with seconds only where there are any."""
    minutes, seconds = divmod(round(time_s if time_s >= 0 else time_s % DAY_S), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


def numbers(texts: pl.Series) -> pl.Series:
    """Finite numbers, with a decimal point or comma; null for anything else."""
    values = texts.cast(pl.Float64, strict=False)
    if values.null_count() > texts.null_count():
        values = _once_each(texts, _local_numbers)
    return values.set(~values.is_finite().fill_null(True), None)


def whole_numbers(texts: pl.Series) -> pl.Series:
    """Null for a fraction, and for what might be either 1 or 1000, such as `1,000`."""
    values = numbers(texts)
    return values.set(((values % 1 != 0) | texts.str.contains(GROUPED)).fill_null(True), None)


def _local_numbers(text: pl.Expr) -> pl.Expr:
    text = text.str.normalize("NFKC").str.replace_all(r"[\s'’]", "")
    return (
        pl.when(text.str.contains(r",.*[.,]") & ~text.str.contains(r"\..*,"))
        .then(text.str.replace_all(",", ""))
        .when(text.str.contains(r"\..*[.,]"))
        .then(text.str.replace_all(".", "", literal=True))
        .otherwise(text)
        .str.replace(",", ".")
        .cast(pl.Float64, strict=False)
    )


def is_place(lat: pl.Expr, lon: pl.Expr) -> pl.Expr:
    """Whether these are degrees on the globe, and not the zeros that stand for none."""
    return (lat.abs() <= 90) & (lon.abs() <= 180) & ((lat != 0) | (lon != 0))


def clocks_s(texts: pl.Series) -> pl.Series:
    """Seconds after midnight, which may pass 24 hours; null for anything but a time of day."""
    if texts.str.contains(_USUAL_CLOCK).all():  # far quicker than taking the text apart
        digits = texts.str.replace_all(":", "", literal=True).cast(pl.Int32)
        return hhmmss_s(digits).cast(pl.Float64)

    def parse(text: pl.Expr) -> pl.Expr:
        parts = moment_parts(text).struct
        return pl.when(parts.field("date").is_null()).then(parts.field("clock_s"))

    return _once_each(texts, parse)


def moment_parts(text: pl.Expr) -> pl.Expr:
    """A timestamp or a time of day as a struct: `date` (text), `clock_s` and `zone` (text)."""
    field = pl.field
    hours, half = field("hours").cast(pl.Float64), field("half").str.to_lowercase()
    hours = pl.when(half.is_null()).then(hours).otherwise(hours % 12 + 12 * (half == "p"))
    seconds = field("seconds").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    return (
        text.str.normalize("NFKC")
        .str.replace(_COMPACT_MOMENT, "${1} ${2}:${3}:${4}${5}")
        .str.replace(_DOTTED_CLOCK, "${1}${2}:${3}:${4}${5}")
        .str.extract_groups(_MOMENT)
        .struct.with_fields(clock_s=3600 * hours + 60 * field("minutes").cast(pl.Float64) + seconds)
    )


def durations_s(texts: pl.Series) -> pl.Series:
    """Seconds, M:SS or H:MM:SS, after any date that a workbook puts before it."""

    def parse(text: pl.Expr) -> pl.Expr:
        hours, minutes, seconds = (
            text.str.extract_groups(_DURATION).struct[name].str.replace(",", ".").cast(pl.Float64)
            for name in ("hours", "minutes", "seconds")
        )
        return 3600 * hours.fill_null(0) + 60 * minutes + seconds

    return numbers(texts).fill_null(_once_each(texts, parse))


def hhmmss_s(digits: pl.Series) -> pl.Series:
    return digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100


def _once_each(texts: pl.Series, parse: Callable[[pl.Expr], pl.Expr]) -> pl.Series:
    """Parse each distinct text once: a timetable repeats its times a great deal."""
    distinct = texts.drop_nulls().unique().rename("text")
    parsed = distinct.to_frame().select(parse(pl.col("text"))).to_series()
    return texts.replace_strict(distinct, parsed, default=None, return_dtype=pl.Float64)


def date_columns(place: str, texts: pl.DataFrame, order: str | None) -> pl.DataFrame:
    """Every column as dates; null for what is not one."""
    distinct = pl.concat(column.unique().rename("text") for column in texts).drop_nulls().unique()
    if len(distinct) > _MOST_DISTINCT:
        distinct = distinct.str.replace(f"(?i){_TIME_OF_DAY.pattern}", "").unique()
        texts = texts.select(pl.all().str.replace(f"(?i){_TIME_OF_DAY.pattern}", ""))
    dates = _parse_dates(place, distinct.sort().head(_MOST_DISTINCT), order)
    known = pl.Series(list(dates), dtype=pl.String)
    values = pl.Series(dates.values(), dtype=pl.Date)
    return texts.select(pl.all().replace_strict(known, values, default=None, return_dtype=pl.Date))


def date_order_in(place: str, columns: Iterable[pl.Series]) -> str:
    """Whether the day or the month comes first in these dates or timestamps."""
    dates = pl.concat(one.str.extract(f"(?:^|\\s)({_ANY_YEAR_LAST})").unique() for one in columns)
    return _evident_order(place, dates.drop_nulls().unique().sort().head(_MOST_DISTINCT))


def parse_date(value: str | datetime.date, order: str | None) -> datetime.date:
    """The date that the user gave."""
    name = argument("date")
    date = _parse_dates(name, [str(value)], order).get(str(value))
    if date is None or not FIRST_DATE <= date <= LAST_DATE:
        raise InputError(f"{name} {str(value)!r:.60}: not a date; write it as YYYY-MM-DD")
    return date


def _parse_dates(place: str, texts: Iterable[str], order: str | None) -> dict[str, datetime.date]:
    """The date of each text that is one. All of them together settle day against month."""
    cleaned = {text: _cleaned(text) for text in texts}
    if order is None:
        order = _evident_order(place, cleaned.values())
    check_choice(argument("date_order"), order, _DATE_ORDERS)
    dates = {text: _date(clean, order) for text, clean in cleaned.items()}
    return {text: date for text, date in dates.items() if date is not None}


def _cleaned(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:60]).strip().lower()
    return _WEEKDAY.sub("", _TIME_OF_DAY.sub("", text)).strip(" ,")


def _evident_order(place: str, texts: Iterable[str]) -> str:
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    fitting = [
        {match[0] for match in matches if _date(match[0], order) is not None}
        for order in _DATE_ORDERS
    ]
    day_first, month_first = fitting[0] - fitting[1], fitting[1] - fitting[0]
    dmy, mdy = (
        argument(f"date_order={order!r}", f"--date-order {order}") for order in _DATE_ORDERS
    )
    if day_first and month_first:
        raise InputError(
            f"{place}: {min(day_first)} has the day first, but {min(month_first)} the month; "
            f"pass {dmy} or {mdy}"
        )
    if month_first:
        return "mdy"
    # Nobody who writes dates with dots puts the month first.
    unsettled = [
        m[0] for m in matches if m[0] in fitting[0] and m[2] != "." and int(m[1]) != int(m[3])
    ]
    if unsettled and not day_first:
        raise InputError(
            f"{place}: the date {unsettled[0]} is ambiguous; pass {dmy} if the day "
            f"comes first, or {mdy} if the month does"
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
    return 2000 + int(text) if len(text) == 2 else int(text)


def _with_month_name(text: str) -> datetime.date | None:
    months = [word[:3] for word in re.findall("[a-z]+", text) if word[:3] in _MONTHS]
    digits = re.findall(r"\d+", text)
    if len(months) != 1 or len(digits) != 2:
        return None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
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
