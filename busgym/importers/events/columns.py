"""The fields of a stop-event file, by their TIDES names, and the columns that hold them."""

from collections.abc import Mapping

from busgym.errors import InputError, unknown_name
from busgym.importers.tables import Header, missing_column, plain
from busgym.importers.text import Source

# After each field come other headings that plainly mean the same. Two words may be in either order.
_FIELDS = {
    "service_date": ("date", "operating date", "operating day", "service day"),
    "trip_id_performed": ("trip id", "trip"),
    "route_id": ("route", "line id", "line"),
    "direction_id": ("direction", "trip direction"),
    "stop_id": ("stop", "bus stop"),
    "trip_stop_sequence": ("stop sequence", "sequence"),
    "actual_arrival_time": ("actual arrival", "arrival time", "arrival"),
    "actual_departure_time": ("actual departure", "departure time", "departure"),
    "schedule_arrival_time": ("scheduled arrival time", "scheduled arrival", "scheduled time"),
    "schedule_departure_time": ("scheduled departure time", "scheduled departure"),
    "door_open": ("door open time",),
    "door_close": ("door close time",),
    "dwell": ("dwell s", "dwell time"),
    "boarding_1": ("boardings", "boarding", "boarding count", "ons"),
    "boarding_2": (),
    "alighting_1": ("alightings", "alighting", "alighting count", "exiting count", "offs"),
    "alighting_2": (),
    "departure_load": ("load",),
    "schedule_relationship": (),
}
FIELDS = tuple(_FIELDS)
OBSERVED_TIMES = ("actual_arrival_time", "actual_departure_time", "door_open", "door_close")
TIMES = (*OBSERVED_TIMES, "schedule_arrival_time", "schedule_departure_time")


def _spellings(field: str) -> list[str]:
    swapped = [" ".join(name.split()[::-1]) for name in _FIELDS[field] if name.count(" ") == 1]
    own = [field, *([" ".join(field.split("_")[::-1])] if field.endswith("_id") else [])]
    return [*own, *_FIELDS[field], *swapped]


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
    for choices in (("stop_id",), ("trip_id_performed",), OBSERVED_TIMES):
        if not any(field in header.places for field in choices):
            raise InputError(needs_column(source, header, choices[0]))


def needs_column(source: Source, header: Header, field: str) -> str:
    return f"{missing_column(source, header, field)}; name it with --column {field}=COLUMN"
