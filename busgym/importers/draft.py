"""A scenario in the making, which remembers where each figure came from."""

import dataclasses
from typing import Any

import numpy as np

from busgym.importers.assumptions import Assumptions, flag
from busgym.scenario import Line, Scenario, Stop
from busgym.scenario.keys import FORMAT

Row = dict[str, Any]
MEASURED = "measured"
FITTED = "fitted"
ASSUMED = "assumed"
SOURCES = (MEASURED, FITTED, ASSUMED)
"""A key's note begins with one of these, and may go on after a comma."""

_MANY_STOPS = 100

# Keys that say the same thing in another way, and so may not stand beside this one.
_RIVALS = {
    "link_mean_s": ("link_samples_s",),
    "link_sd_s": ("link_samples_s",),
    "arrival_spread": ("arrival_samples_s",),
    "boardings_per_h": ("od_per_h",),
    "alightings_per_h": ("od_per_h",),
}


def _is_poisson(line: Row) -> bool:
    return line.get("arrival_distribution") == "poisson"


class Remark(str):
    """A warning that bears on no figure, such as one on how names are spelt.

    It stays in the import's summary. Every other warning is written into the scenario too.
    """


@dataclasses.dataclass(frozen=True)
class Leg:
    """A line's stops in one direction, and how many more its trips have outside the scenario.

    `pickups` and `drop_offs` have, for each stop of the whole trip, the share of the buses that
    patrons may board or leave there. Without them, all stops are open.
    """

    stops: int
    before: int = _MANY_STOPS
    after: int = _MANY_STOPS
    pickups: tuple[float, ...] = ()
    drop_offs: tuple[float, ...] = ()

    @property
    def inside(self) -> slice:
        """Where its stops lie among those of the whole trip."""
        return slice(self.before, self.before + self.stops)

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """`pickups` and `drop_offs`, with ones for those that are not given."""
        every = [1.0] * (self.before + self.stops + self.after)
        return np.array(self.pickups or every, float), np.array(self.drop_offs or every, float)


@dataclasses.dataclass
class Draft:
    """`table` has the keys of a scenario file, and `notes` a comment for each, by its place.

    `warnings` go into the summary and the scenario, from which `plan` and `report` repeat them.
    `legs` tells, by a line's name, where its buses start empty and where all must alight.
    `counted_fleets` has the vehicles that the data show for it, of which its model may need more.
    """

    table: Row
    warnings: list[str]
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    legs: dict[str, list[Leg]] = dataclasses.field(default_factory=dict)
    counted_fleets: dict[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def blank(cls, name: str, stop_names: list[str], rush_s: float, warnings: list[str]) -> "Draft":
        # A loop calls at a stop twice, but a scenario's stops need names of their own.
        stops = [
            {"name": stop + " again" * stop_names[:index].count(stop)}
            for index, stop in enumerate(stop_names)
        ]
        table = {"format": FORMAT, "name": name, "rush_s": rush_s, "stops": stops, "lines": []}
        return cls(table, warnings)

    @property
    def stops(self) -> list[Row]:
        return self.table["stops"]

    @property
    def lines(self) -> list[Row]:
        return self.table["lines"]

    def set(self, row: Row, key: str, value: Any, note: str) -> None:
        """Set a key of the table itself, of a stop or of a line."""
        for rival in _RIVALS.get(key, ()):
            row.pop(rival, None)
        if key == "arrival_spread" and _is_poisson(row):
            del row["arrival_distribution"]
        row[key] = value
        self.notes[self.place(row, key)] = note

    def assume(self, row: Row, key: str, value: Any, assumptions: Assumptions, name: str) -> None:
        """Set a key that rests on the assumption `name`."""
        how = "as set by" if assumptions.given(name) else "change with"
        self.set(row, key, value, f"{ASSUMED}, {how} {flag(name)}")

    def source(self, row: Row, key: str) -> str | None:
        """One of `SOURCES`, by the key's note or else by the scenario that is being refined."""
        place = self.place(row, key)
        if place in self.notes:
            kind = self.notes[place].partition(", ")[0]
            return kind if kind in SOURCES else None
        known = dict(self.table.get("sources") or {})
        return known.get(place, known.get(f"{place.partition('.')[0]}.*.{key}"))

    def has(self, row: Row, key: str) -> bool:
        if key == "arrival_spread" and _is_poisson(row):
            return True
        return any(name in row for name in (key, *_RIVALS.get(key, ())))

    def place(self, row: Row, key: str) -> str:
        if row is self.table:
            return key
        kind = "stops" if any(row is stop for stop in self.stops) else "lines"
        return f"{kind}.{row['name']}.{key}"

    def preview(self) -> Scenario:
        """The scenario so far, unchecked, for working out what its keys imply."""
        stops = tuple(Stop.model_construct(**row) for row in self.stops)
        lines = tuple(Line.model_construct(**row) for row in self.lines)
        return Scenario.model_construct(**{**self.table, "stops": stops, "lines": lines})
