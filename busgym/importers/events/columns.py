"""What each column of a stop-event file holds, going by its heading.

Most columns are fields, which go by their TIDES names. The others are marks, which say that a trip
was cancelled, a stop skipped, or a time forecast or not recorded.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping, Sequence

import polars as pl

from busgym.errors import InputError, argument, unknown_name
from busgym.importers.draft import Warnings
from busgym.importers.tables import Columns, Header, TextFile, missing_column, plain

_ID = "id - number no nr num code key"
_ACTUAL = "actual act avl observed obs real recorded"
_PLANNED = "scheduled schedule sched schd sch planned plan aimed timetabled"
_ARRIVAL_WORDS = "arrival arr arrive arrived"
_DEPARTURE_WORDS = "departure dep depart departed leave"
_TIME = "time - datetime timestamp ts at seconds sec s"
_COUNT = "- count passenger passengers pax psngr apc total num"
_FLOWS = {
    "boarding": ("boardings boarding boarded boards board ons on", "in ins"),
    "alighting": (
        "alightings alighting alighted alights alight exiting exits offs off",
        "out outs",
    ),
}
_DOORS = ("1 door1 front frontdoor f", "2 door2 rear reardoor back r", "3 door3 middle", "4 door4")

# A heading takes one word from each part of a recipe, in any order; "-" is no word.
# Earlier recipes and earlier words win.
RECIPES: dict[str, list[tuple[str, ...]]] = {
    "service_date": [
        ("service - operating operation operational business transit trip calendar", "date"),
        ("operating service operation ofservice", "day"),
    ],
    "trip_id_performed": [("trip halftrip journey vehiclejourney", _ID)],
    "route_id": [("route line rte", f"{_ID} shortname name")],
    "direction_id": [("direction tripdirection routedirection dir", f"{_ID} name")],
    "stop_id": [("stop busstop stoppoint station location", _ID), ("stop timepoint", "id name")],
    "trip_stop_sequence": [("stop - timepoint", "sequence seq order"), ("progrnumber",)],
    "actual_arrival_time": [(f"{_ACTUAL} -", _ARRIVAL_WORDS, _TIME)],
    "actual_departure_time": [(f"{_ACTUAL} -", _DEPARTURE_WORDS, _TIME)],
    "schedule_arrival_time": [(_PLANNED, f"{_ARRIVAL_WORDS} -", _TIME)],
    "schedule_departure_time": [(_PLANNED, _DEPARTURE_WORDS, _TIME)],
    "event_time": [
        (f"{_ACTUAL} event passing -", "time - datetime timestamp"),
        ("event", "time", "s sec"),
    ],
    "event_type": [("event", "type kind"), ("type",)],
    "door_open": [("door doors", "open opened", _TIME)],
    "door_close": [("door doors", "close closed", _TIME)],
    "dwell": [("dwell", "s time seconds sec secs")],
    # A total stands for the first door only where the doors are not counted apart.
    **{
        f"{flow}_{number}": [
            (door, f"{words} {vague}"),
            *([(words, _COUNT), (vague, _COUNT.removeprefix("- "))] if number == 1 else []),
        ]
        for flow, (words, vague) in _FLOWS.items()
        for number, door in enumerate(_DOORS, 1)
    },
    "departure_load": [("load onboard", "- departing passenger passengers pax current estimated")],
    "block_id": [("block", _ID)],
    "vehicle_id": [("vehicle veh bus device", _ID)],
    "schedule_relationship": [],
    "cancelled": [],
    "skipped": [],
    "prediction_time": [
        (
            "feed header prediction snapshot poll polled fetch fetched retrieved update updated",
            "timestamp time at ts",
        )
    ],
}
# The Swiss national archive. Its ANKUNFTSZEIT is the timetable's, so these go only together.
_IST_DATEN = {
    "service_date": "BETRIEBSTAG",
    "trip_id_performed": "FAHRT_BEZEICHNER",
    "route_id": "LINIEN_TEXT LINIEN_ID",
    "stop_id": "BPUIC HALTESTELLEN_NAME",
    "actual_arrival_time": "AN_PROGNOSE",
    "actual_departure_time": "AB_PROGNOSE",
    "schedule_arrival_time": "ANKUNFTSZEIT",
    "schedule_departure_time": "ABFAHRTSZEIT",
    "block_id": "UMLAUF_ID",
}
_IST_DATEN_SIGNS = {"anprognose", "abprognose"}
_STOP_TIMES = (
    *("trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence", "stop_headsign"),
    *("pickup_type", "drop_off_type", "continuous_pickup", "continuous_drop_off"),
    *("shape_dist_traveled", "timepoint"),
)
_POSITION = re.compile(r"(gps|vehicle|position)*(lat|latitude)|.*current(status|stopsequence)")

FIELDS = tuple(RECIPES)
ARRIVAL, DEPARTURE = "actual_arrival_time", "actual_departure_time"
OBSERVED_TIMES = (ARRIVAL, DEPARTURE, "door_open", "door_close")
TIMES = (*OBSERVED_TIMES, "schedule_arrival_time", "schedule_departure_time")
DOOR_COUNTS = tuple(field for field in FIELDS if field.startswith(tuple(_FLOWS)))
COUNTS = (*DOOR_COUNTS, "departure_load")
_NEEDED = (("stop_id",), ("trip_id_performed",), (*OBSERVED_TIMES, "event_time"))

CANCELLED, SKIPPED, MISSING, FORECAST = "cancelled", "skipped", "missing", "forecast"

# A file may have several such columns, as for the trip and for the stop. First match wins.
_FLAG = "(is|was)?(trip|journey|stop)?(is|was)?({})(trip|stop)?(flag|ind|indicator|tf|yn)?"
_MARK_HEADINGS = {
    CANCELLED: _FLAG.format("cancell?(ed|ation)?|f(ae|ä|a)lltaus|ausfall|ausgefallen|annul[ée]e?"),
    SKIPPED: _FLAG.format("skip(ped)?|durchfahrt"),
    MISSING: _FLAG.format("missing|nodata"),
    "operated": _FLAG.format("operated|ran"),
    ARRIVAL: "(an(prognose)?|arr(ival)?(time)?)status",
    DEPARTURE: "(ab(prognose)?|dep(arture)?(time)?)status",
    "codes": ".*(relationship|schedrel).*",
    "words": "(trip|journey|stop|visit|call|service|schedule|run|realtime|rt)*(status|state)",
}
_MARK_WORDS = {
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
    """`field` is its name among the cells, and `kind` a key of `_MARK_HEADINGS`."""

    field: str
    heading: str
    kind: str


def resolve_mappings(mappings: Mapping[str, str], known: Columns | None = None) -> dict[str, str]:
    """The columns that the user has named, with each field under its TIDES name.

    `known` has each field's headings, if the table is not one of stop events.
    """
    known = known or _event_headings()
    fields = {plain(name): field for field in known for name in known[field]}
    for name, column in mappings.items():
        if plain(name) not in fields:
            cause = unknown_name("field", name, known)
            if plain(column) in fields:
                swapped = argument(str({column: name}), f"{column}={name}")
                cause = f"the field comes first, as in {swapped}"
            given = argument(f"columns={ {name: column} }", f"--column {name}={column}")
            raise InputError(f"{given}: {cause}")
    return {fields[plain(name)]: column for name, column in mappings.items()}


def headings(mapped: Mapping[str, str], ist_daten: bool = False) -> dict[str, list[str]]:
    """The headings to look for in a table of stop events."""
    swiss = _IST_DATEN if ist_daten else {}
    known = _event_headings()
    return with_mapped({one: known[one] + swiss.get(one, "").split() for one in known}, mapped)


def with_mapped(known: Columns, mapped: Mapping[str, str]) -> dict[str, list[str]]:
    """A column that the user has mapped stands for its field, and for nothing else."""
    taken = set(map(plain, mapped.values()))
    return {
        field: [mapped[field]]
        if field in mapped
        else [name for name in names if plain(name) not in taken]
        for field, names in known.items()
    }


@functools.cache
def _event_headings() -> dict[str, list[str]]:
    return {field: spellings(field, recipes) for field, recipes in RECIPES.items()}


def spellings(field: str, recipes: Sequence[Sequence[str]]) -> list[str]:
    made = (
        "_".join(word for word in words if word != "-")
        for recipe in recipes
        for chosen in itertools.product(*map(str.split, recipe))
        for words in itertools.permutations(chosen)
    )
    return [name for name in dict.fromkeys([field, *made]) if name not in ("", "event")]


def is_ist_daten(header: Header) -> bool:
    return not _IST_DATEN_SIGNS.isdisjoint(map(plain, header.headings))


def is_stop_times(header: Header) -> bool:
    names = {heading.casefold() for heading in header.headings if heading}
    return set(_STOP_TIMES[:5]) <= names <= set(_STOP_TIMES)


def check_header(table: TextFile, header: Header, mapped: Mapping[str, str]) -> None:
    for field, column in mapped.items():
        if column and field not in header.places:
            raise InputError(missing_column(table, header, column))
    if missing := [fields[0] for fields in _NEEDED if header.places.keys().isdisjoint(fields)]:
        names = (heading.rpartition(".")[2] for heading in header.headings)
        if signs := [name for name in names if _POSITION.fullmatch(plain(name[:200]))]:
            raise InputError(
                f"{table.name}: seems to hold vehicle positions, as it has the column "
                f"{signs[0]!r:.60}. {for_positions()} If it does hold stop events, name its "
                f"columns with {column_argument(*missing)}."
            )
        raise InputError(needs_columns(table, header, *missing))


def for_positions() -> str:
    """Where to take a file of vehicle positions."""
    importer = argument("import_positions", "busgym import positions")
    return f"Give it to `{importer}` with its GTFS feed, which works out the stop events."


def needs_columns(table: TextFile, header: Header, first: str, *others: str) -> str:
    """The refusal of a file that lacks these fields."""
    also = f"; also missing: {', '.join(map(repr, others))}" if others else ""
    advice = f"name {'them' if others else 'it'} with {column_argument(first, *others)}"
    return f"{missing_column(table, header, first)}{also}; {advice}"


def column_argument(*fields: str) -> str:
    """How this caller names the file's columns for these fields."""
    pairs = ", ".join(f"{field!r}: COLUMN" for field in fields)
    return argument(f"columns={{{pairs}}}", " ".join(f"--column {one}=COLUMN" for one in fields))


def find_marks(header: Header) -> tuple[Header, list[MarkColumn]]:
    """The columns of marks, and the header with a field for each."""
    named = {place: field for field, place in header.places.items()}
    found, places = [], dict(header.places)
    for place, heading in enumerate(header.headings):
        name = plain(heading[:200].rpartition(".")[2])
        kind = next(
            (kind for kind, form in _MARK_HEADINGS.items() if re.fullmatch(form, name)), None
        )
        if place in named:
            kinds = {"schedule_relationship": "codes", CANCELLED: CANCELLED, SKIPPED: SKIPPED}
            kind = kinds.get(named[place])
        if kind is not None:
            found.append(MarkColumn(f"mark {place}", heading, kind))
            places[found[-1].field] = place
    return dataclasses.replace(header, places=places), found


def read_marks(
    rows: pl.DataFrame, columns: Sequence[MarkColumn], trip: Sequence[str], warnings: Warnings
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
    marks, sides = [nothing], {ARRIVAL: nothing, DEPARTURE: nothing}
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
        for kind in _MARK_WORDS
    )
    return rows.with_columns(
        mark=pl.coalesce(gravest),
        no_arrival=unrecorded[ARRIVAL],
        no_departure=unrecorded[DEPARTURE],
    ).drop(one.field for one in columns)


def _mark(
    rows: pl.DataFrame, column: MarkColumn, trip: Sequence[str], warnings: Warnings
) -> pl.Expr:
    text = pl.col(column.field)
    meanings: list[pl.Expr] = [
        pl.when(text.str.contains(form)).then(pl.lit(one)) for one, form in _MARK_WORDS.items()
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
    rows: pl.DataFrame, column: MarkColumn, trip: Sequence[str], warnings: Warnings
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
        warnings.add(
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
