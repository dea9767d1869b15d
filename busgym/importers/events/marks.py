"""Marks that say that a trip was cancelled, a stop skipped, or a time not recorded."""

import dataclasses
import re
from collections.abc import Sequence

import polars as pl

from busgym.importers.tables import Header, plain

CANCELLED, SKIPPED, MISSING, FORECAST = "cancelled", "skipped", "missing", "forecast"
_ARRIVAL, _DEPARTURE = "actual_arrival_time", "actual_departure_time"

# A file may have several such columns, as for the trip and for the stop. First match wins.
_FLAG = "(is|was)?(trip|journey|stop)?(is|was)?({})(trip|stop)?(flag|ind|indicator|tf|yn)?"
_HEADINGS = {
    CANCELLED: _FLAG.format("cancell?(ed|ation)?|f(ae|ä|a)lltaus|ausfall|ausgefallen|annul[ée]e?"),
    SKIPPED: _FLAG.format("skip(ped)?|durchfahrt"),
    MISSING: _FLAG.format("missing|nodata"),
    "operated": _FLAG.format("operated|ran"),
    _ARRIVAL: "(an(prognose)?|arr(ival)?(time)?)status",
    _DEPARTURE: "(ab(prognose)?|dep(arture)?(time)?)status",
    "codes": ".*(relationship|schedrel).*",
    "words": "(trip|journey|stop|visit|call|service|schedule|run|realtime|rt)*(status|state)",
}
_WORDS = {
    CANCELLED: r"^(trip)?(cancel|deleted|removed|notrun|notoperated|ausfall|ausgefallen|annul)",
    SKIPPED: r"^(stop)?(skip|notstopp|durchfahrt)",
    MISSING: r"^(missing|nodata|unbekannt)",
    FORECAST: r"^(prognose|forecast|predict)",
}
_YES, _NO = "^(1|t|true|y|yes|x|j|ja|wahr|oui|vrai)$", "^(0|f|false|n|no|nein|falsch|non|faux)$"
# GTFS-Realtime numbers its marks one way for a trip, and another for a stop.
_TRIP_CODES, _STOP_CODES = {"3": CANCELLED, "7": CANCELLED}, {"1": SKIPPED, "2": MISSING}
_MOST_FORECASTS = 0.75


@dataclasses.dataclass(frozen=True)
class MarkColumn:
    """`field` is its name among the cells, and `kind` a key of `_HEADINGS`."""

    field: str
    heading: str
    kind: str


def find_marks(header: Header) -> tuple[Header, list[MarkColumn]]:
    """The columns of marks, and the header with a field for each."""
    named = {place: field for field, place in header.places.items()}
    found, places = [], dict(header.places)
    for place, heading in enumerate(header.headings):
        name = plain(heading[:200].rpartition(".")[2])
        kind = next((kind for kind, form in _HEADINGS.items() if re.fullmatch(form, name)), None)
        if place in named:
            kinds = {"schedule_relationship": "codes", CANCELLED: CANCELLED, SKIPPED: SKIPPED}
            kind = kinds.get(named[place])
        if kind is not None:
            found.append(MarkColumn(f"mark {place}", heading, kind))
            places[found[-1].field] = place
    return dataclasses.replace(header, places=places), found


def read_marks(
    rows: pl.DataFrame, columns: Sequence[MarkColumn], trip: Sequence[str], warnings: list[str]
) -> pl.DataFrame:
    """Replace the columns by a `mark`, and by whether a row has `no_arrival` or `no_departure`.

    `trip` names the fields that tell trips apart. It is empty where each row is a trip.
    """
    rows = rows.with_columns(
        pl.col(one.field)
        .str.to_lowercase()
        .str.replace(r"[.,]0+$", "")
        .str.replace_all(r"[\W_]", "")
        for one in columns
    )
    nothing = pl.lit(None, pl.String)
    marks, sides = [nothing], {_ARRIVAL: nothing, _DEPARTURE: nothing}
    for column in columns:
        mark = pl.col(column.field)
        rows = rows.with_columns(read=_mark(rows, column, trip, warnings))
        rows = rows.with_columns(_with_rare_forecasts_missing(column, pl.col("read"))).drop("read")
        if column.kind in sides:
            sides[column.kind] = mark
            marks.append(pl.when(mark != MISSING).then(mark))
        else:
            marks.append(mark)
    unrecorded = {field: (mark == MISSING).fill_null(False) for field, mark in sides.items()}
    lacks = [unrecorded[field] | pl.col(field).is_null() for field in sides if field in rows]
    if lacks:
        neither = pl.all_horizontal(lacks) & pl.any_horizontal(unrecorded.values())
        marks.append(pl.when(neither).then(pl.lit(MISSING)))
    gravest = (
        pl.when(pl.any_horizontal(mark == kind for mark in marks)).then(pl.lit(kind))
        for kind in _WORDS
    )
    return rows.with_columns(
        mark=pl.coalesce(gravest),
        no_arrival=unrecorded[_ARRIVAL],
        no_departure=unrecorded[_DEPARTURE],
    ).drop(one.field for one in columns)


def _mark(
    rows: pl.DataFrame, column: MarkColumn, trip: Sequence[str], warnings: list[str]
) -> pl.Expr:
    text = pl.col(column.field)
    meanings: list[pl.Expr] = [
        pl.when(text.str.contains(form)).then(pl.lit(one)) for one, form in _WORDS.items()
    ]
    if column.kind in (CANCELLED, SKIPPED, MISSING):
        meanings.append(pl.when(text.str.contains(_YES)).then(pl.lit(column.kind)))
    elif column.kind == "operated":
        meanings.append(pl.when(text.str.contains(_NO)).then(pl.lit(CANCELLED)))
    elif column.kind == "codes":
        meanings.append(_coded(rows, column, trip, warnings))
    if trip and (column.kind == "codes" or "trip" in plain(column.heading)):
        # A trip's mark may stand on its first row alone.
        is_cancelled = (pl.coalesce(meanings) == CANCELLED).any().over(trip)
        meanings.append(pl.when(is_cancelled & text.is_null()).then(pl.lit(CANCELLED)))
    return pl.coalesce(meanings)


def _coded(
    rows: pl.DataFrame, column: MarkColumn, trip: Sequence[str], warnings: list[str]
) -> pl.Expr:
    """A heading that names neither trip nor stop is a stop's if its numbers vary along a trip."""
    text, name = pl.col(column.field), plain(column.heading)
    of_trip, of_stop = (
        text.replace_strict(codes, default=None, return_dtype=pl.String)
        for codes in (_TRIP_CODES, _STOP_CODES)
    )
    if "stop" in name:
        return of_stop
    if "trip" in name or not trip:
        return of_trip
    varies = text.n_unique().over(trip) > 1
    if rows.select((of_stop.is_not_null() & varies).any()).item():
        return pl.coalesce(of_stop, of_trip)
    if rows.select(of_stop.count()).item():
        warnings.append(
            f"Whole trips have a {column.heading} of 1 or 2, which is taken to mean added or "
            "unscheduled, so they count as buses that ran. If it means skipped or no data, rename "
            "the column to stop_schedule_relationship."
        )
    return of_trip


def _with_rare_forecasts_missing(column: MarkColumn, mark: pl.Expr) -> pl.Expr:
    """A forecast stands in for a missing time, but some operators publish nothing else."""
    is_forecast = (mark == FORECAST).fill_null(False)
    stated = pl.col(column.field).count()
    is_usual = (is_forecast.sum() > _MOST_FORECASTS * stated).over("route_id")
    return (
        pl.when(is_forecast & ~is_usual).then(pl.lit(MISSING)).otherwise(mark).alias(column.field)
    )
