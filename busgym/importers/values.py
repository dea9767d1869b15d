"""Numbers and times of day, in the spellings that exports and spreadsheets give them."""

from collections.abc import Callable

import polars as pl

_MOMENT = (
    r"(?i)^(?:(?<date>.*?)[\sT_:]+)??"
    r"(?<hours>[0-9]{1,3}):(?<minutes>[0-5]?[0-9])(?::(?<seconds>[0-5]?[0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[ap])\.?m\.?)?\s*(?<zone>z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_COMPACT_MOMENT = r"^([0-9]{8})[T ]?([0-9]{2})([0-9]{2})([0-9]{2})([^0-9]|$)"
_DOTTED_CLOCK = r"(?i)(^|\s)([0-9]{1,2})\.([0-9]{2})\.([0-9]{2})((?:[.,][0-9]+)?\s*(?:[ap]m)?)$"
_DURATION = r"(?:^|\s)(?:(?<hours>[0-9]+):)?(?<minutes>[0-9]+):(?<seconds>[0-9]+(?:[.,][0-9]+)?)$"
GROUPED = r"^[1-9][0-9]?[.,][0-9]{3}$"
_USUAL_CLOCK = r"^[0-9]{1,2}:[0-5][0-9]:[0-5][0-9]$"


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


def clocks_s(texts: pl.Series) -> pl.Series:
    """Seconds after midnight, which may pass 24 hours; null for anything but a time of day."""
    if texts.str.contains(_USUAL_CLOCK).all():  # far quicker than taking the text apart
        digits = texts.str.replace_all(":", "", literal=True).cast(pl.Int32)
        return hhmmss_s(digits).cast(pl.Float64)

    def parse(text: pl.Expr) -> pl.Expr:
        parts = moment_parts(text).struct
        return pl.when(parts.field("date").is_null()).then(parts.field("clock_s"))

    return _once_each(texts, parse)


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
