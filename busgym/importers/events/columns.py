"""The fields of a stop-event file, by their TIDES names, and the columns that hold them."""

import functools
import itertools
import re
from collections.abc import Iterable, Mapping

from busgym.errors import InputError, unknown_name
from busgym.importers.tables import Header, TextFile, missing_column, plain

_ID = "id - number no nr num code key"
_ACTUAL = "actual act avl observed obs real recorded"
_PLANNED = "scheduled schedule sched schd sch planned plan aimed timetabled"
_ARRIVAL = "arrival arr arrive arrived"
_DEPARTURE = "departure dep depart departed leave"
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
_RECIPES: dict[str, list[tuple[str, ...]]] = {
    "service_date": [
        ("service - operating operation operational business transit trip calendar", "date"),
        ("operating service operation ofservice", "day"),
    ],
    "trip_id_performed": [("trip halftrip journey vehiclejourney", _ID)],
    "route_id": [("route line rte", f"{_ID} shortname name")],
    "direction_id": [("direction tripdirection routedirection dir", f"{_ID} name")],
    "stop_id": [("stop busstop stoppoint station location", _ID), ("stop timepoint", "id name")],
    "trip_stop_sequence": [("stop - timepoint", "sequence seq order"), ("progrnumber",)],
    "actual_arrival_time": [(f"{_ACTUAL} -", _ARRIVAL, _TIME)],
    "actual_departure_time": [(f"{_ACTUAL} -", _DEPARTURE, _TIME)],
    "schedule_arrival_time": [(_PLANNED, f"{_ARRIVAL} -", _TIME)],
    "schedule_departure_time": [(_PLANNED, _DEPARTURE, _TIME)],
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
            *[(words, _COUNT), (vague, _COUNT.removeprefix("- "))] * (number == 1),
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
FIELDS = tuple(_RECIPES)
OBSERVED_TIMES = ("actual_arrival_time", "actual_departure_time", "door_open", "door_close")
TIMES = (*OBSERVED_TIMES, "schedule_arrival_time", "schedule_departure_time")
DOOR_COUNTS = tuple(field for field in FIELDS if field.startswith(tuple(_FLOWS)))
NOT_POSITIONS = "The import needs stop events: the time at which a bus reached or left each stop."
_NEEDED = (("stop_id",), ("trip_id_performed",), (*OBSERVED_TIMES, "event_time"))


@functools.cache
def _spellings(field: str) -> list[str]:
    made = (
        "_".join(word for word in words if word != "-")
        for recipe in _RECIPES[field]
        for chosen in itertools.product(*map(str.split, recipe))
        for words in itertools.permutations(chosen)
    )
    return [name for name in dict.fromkeys([field, *made]) if name not in ("", "event")]


def resolve_mappings(mappings: Mapping[str, str]) -> dict[str, str]:
    """The user's `FIELD=COLUMN` pairs, with each field under its TIDES name."""
    fields = {plain(name): field for field in FIELDS for name in _spellings(field)}
    for name, column in mappings.items():
        if plain(name) not in fields:
            cause = unknown_name("field", name, FIELDS)
            if plain(column) in fields:
                cause = f"the field comes first, as in {column}={name}"
            raise InputError(f"--column {name}={column}: {cause}")
    return {fields[plain(name)]: column for name, column in mappings.items()}


def is_stop_times(header: Header) -> bool:
    names = {heading.casefold() for heading in header.headings if heading}
    return set(_STOP_TIMES[:5]) <= names <= set(_STOP_TIMES)


def is_ist_daten(header: Header) -> bool:
    return not _IST_DATEN_SIGNS.isdisjoint(map(plain, header.headings))


def headings(mapped: Mapping[str, str], ist_daten: bool = False) -> dict[str, list[str]]:
    """The headings to look for. A column that the user has mapped stands for nothing else."""
    taken, swiss = set(map(plain, mapped.values())), _IST_DATEN if ist_daten else {}
    return {
        field: [mapped[field]]
        if field in mapped
        else [
            name
            for name in (*_spellings(field), *swiss.get(field, "").split())
            if plain(name) not in taken
        ]
        for field in FIELDS
    }


def check_header(source: TextFile, header: Header, mapped: Mapping[str, str]) -> None:
    for field, column in mapped.items():
        if column and field not in header.places:
            raise InputError(missing_column(source, header, column))
    if missing := [fields[0] for fields in _NEEDED if header.places.keys().isdisjoint(fields)]:
        names = (heading.rpartition(".")[2] for heading in header.headings)
        if signs := [name for name in names if _POSITION.fullmatch(plain(name[:200]))]:
            raise InputError(
                f"{source.name}: seems to hold vehicle positions, as it has the column "
                f"{signs[0]!r:.60}. {NOT_POSITIONS} If it does hold stop events, name its columns "
                f"with {_flags(missing)}."
            )
        raise InputError(needs_columns(source, header, *missing))


def _flags(fields: Iterable[str]) -> str:
    return " ".join(f"--column {field}=COLUMN" for field in fields)


def needs_columns(source: TextFile, header: Header, first: str, *others: str) -> str:
    also = f"; also missing: {', '.join(map(repr, others))}" if others else ""
    flags = _flags((first, *others))
    them = "them" if others else "it"
    return f"{missing_column(source, header, first)}{also}; name {them} with {flags}"
