"""The fields of a stop-event file, by their TIDES names, and the columns that hold them."""

import functools
import itertools
from collections.abc import Mapping

from busgym.errors import InputError, unknown_name
from busgym.importers.tables import Header, missing_column, plain
from busgym.importers.text import Source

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
}
FIELDS = tuple(_RECIPES)
OBSERVED_TIMES = ("actual_arrival_time", "actual_departure_time", "door_open", "door_close")
TIMES = (*OBSERVED_TIMES, "schedule_arrival_time", "schedule_departure_time")
DOOR_COUNTS = tuple(field for field in FIELDS if field.startswith(tuple(_FLOWS)))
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


def headings(mapped: Mapping[str, str]) -> dict[str, list[str]]:
    """The headings to look for. A column that the user has mapped stands for nothing else."""
    taken = set(map(plain, mapped.values()))
    return {
        field: [mapped[field]]
        if field in mapped
        else [name for name in _spellings(field) if plain(name) not in taken]
        for field in FIELDS
    }


def check_header(source: Source, header: Header, mapped: Mapping[str, str]) -> None:
    for field, column in mapped.items():
        if column and field not in header.places:
            raise InputError(missing_column(source, header, column))
    if missing := [fields[0] for fields in _NEEDED if header.places.keys().isdisjoint(fields)]:
        raise InputError(needs_columns(source, header, *missing))


def needs_columns(source: Source, header: Header, first: str, *others: str) -> str:
    also = f"; also missing: {', '.join(map(repr, others))}" if others else ""
    flags = " ".join(f"--column {field}=COLUMN" for field in (first, *others))
    them = "them" if others else "it"
    return f"{missing_column(source, header, first)}{also}; name {them} with {flags}"
