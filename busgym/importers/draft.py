"""A scenario in the making: its keys, a note on the source of each, and the import's warnings.

Both importers begin with its stops, and then add its lines: where each runs, its timetable,
whether it is held, and its group.
"""

import collections
import dataclasses
import enum
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from busgym.errors import InputError, argument, naming_flags
from busgym.importers.assumptions import Assumptions, flag
from busgym.importers.values import Window
from busgym.scenario import Line, Scenario, Stop, service
from busgym.scenario.keys import FORMAT, MAX_LINES, MAX_STOPS
from busgym.scenario.sources import AGAIN, POOR_FIT, Source, general_key

Row = dict[str, Any]
BEFORE_REFINING = "Before this scenario was refined: "
"""A stored warning of an earlier import begins with these."""


_MANY_STOPS = 100
# Keys that say the same thing in another way, and so may not stand beside this one.
_RIVALS = {
    "link_mean_s": ("link_samples_s",),
    "link_sd_s": ("link_samples_s",),
    "arrival_spread": ("arrival_samples_s",),
    "boardings_per_h": ("od_per_h",),
    "alightings_per_h": ("od_per_h",),
}
_TICK_S = 0.1
_REGULAR_WITHIN_S = 0.5


class Note(NamedTuple):
    """Where a key's value came from. As text, it is the key's comment in the scenario's file.

    A choice that is neither measured, fitted nor assumed, such as a line's group, has no `source`.
    """

    source: Source | None
    detail: str = ""

    @classmethod
    def measured(cls, detail: str = "") -> "Note":
        return cls(Source.MEASURED, detail)

    @classmethod
    def fitted(cls, detail: str) -> "Note":
        return cls(Source.FITTED, detail)

    @classmethod
    def assumed(cls, detail: str) -> "Note":
        return cls(Source.ASSUMED, detail)

    def __str__(self) -> str:
        return ", ".join(filter(None, self))


class Kind(enum.Enum):
    """What a warning bears on, which decides where it is written."""

    DOUBT = enum.auto()
    """The scenario's parameters. The scenario keeps it, and `plan` and `report` repeat it."""
    REMARK = enum.auto()
    """No parameter, as with how names are spelt. It stays in the import's summary."""
    CAVEAT = enum.auto()
    """Any file of this layout. It is in the summary, and the scenario keeps it with the fit."""
    ZONE_GUESS = enum.auto()
    """Which trips lie in the window. It is a doubt, or a remark if the window takes all."""
    INHERITED = enum.auto()
    """The scenario that is being refined. The new one keeps it, but the summary leaves it out."""


@dataclasses.dataclass(frozen=True, eq=False)
class Notice:
    """One warning, as a scenario has it `stored`, and as it is `shown` to this caller.

    One that has `lines` of the file is a doubt only if the scenario is made from any of them.
    """

    kind: Kind
    stored: str
    shown: str
    lines: pl.Series | None = None


class Warnings(list[Notice]):
    """An import's warnings, in the order in which they arose.

    A scenario stores the command line's flags whoever imports it, but a Python caller is shown
    Python's arguments. So give a warning that names an argument as a function, which `add` calls
    at once for each of the two wordings:

        warnings.add("Times run backwards.")
        warnings.add(lambda: f"If names look wrong, pass {argument('encoding')}.", Kind.REMARK)
    """

    def add(
        self,
        words: str | Callable[[], str],
        kind: Kind = Kind.DOUBT,
        lines: pl.Series | None = None,
    ) -> None:
        write = words if callable(words) else lambda: words
        with naming_flags():
            stored = write()
        self.append(Notice(kind, stored, write(), lines))

    def inherit(self, stored: Iterable[str]) -> None:
        """Take over a refined scenario's warnings, but for those on a fit that no longer holds.

        A scenario stores its warnings as bare sentences, so only their first words can tell.
        """
        for sentence in stored:
            if not sentence.startswith(POOR_FIT):
                self.add(sentence.removeprefix(BEFORE_REFINING), Kind.INHERITED)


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

    `legs` tells, by a line's name, where its buses start empty and where all must alight.
    `counted_fleets` has the vehicles that the data show for it, of which its model may need more.
    """

    table: Row
    warnings: Warnings
    assumptions: Assumptions
    notes: dict[str, Note] = dataclasses.field(default_factory=dict)
    legs: dict[str, list[Leg]] = dataclasses.field(default_factory=dict)
    counted_fleets: dict[str, int] = dataclasses.field(default_factory=dict)

    @property
    def stops(self) -> list[Row]:
        return self.table["stops"]

    @property
    def lines(self) -> list[Row]:
        return self.table["lines"]

    def set(self, row: Row, key: str, value: Any, note: Note) -> None:
        """Set a key of the table itself, of a stop or of a line."""
        for rival in _RIVALS.get(key, ()):
            row.pop(rival, None)
        if key == "arrival_spread" and _is_poisson(row):
            del row["arrival_distribution"]
        row[key] = value
        self.notes[self.place(row, key)] = note

    def assume(self, row: Row, key: str, value: Any, name: str | None = None) -> None:
        """Set a key that rests on the assumption `name`, by default that of the key's own name."""
        name = name or key
        how = "as set by" if self.assumptions.given(name) else "change with"
        self.set(row, key, value, Note.assumed(f"{how} {flag(name)}"))

    def source(self, row: Row, key: str) -> Source | None:
        """By the key's note, or else by the scenario that is being refined."""
        place = self.place(row, key)
        if place in self.notes:
            return self.notes[place].source
        known = dict(self.table.get("sources") or {})
        stored = known.get(place, known.get(general_key(place)))
        return None if stored is None else Source(stored)

    def has(self, row: Row, key: str) -> bool:
        """Whether the key is set, or another that says the same."""
        if key == "arrival_spread" and _is_poisson(row):
            return True
        return any(name in row for name in (key, *_RIVALS.get(key, ())))

    def place(self, row: Row, key: str) -> str:
        """The key as an override names it."""
        if row is self.table:
            return key
        section = "stops" if any(row is stop for stop in self.stops) else "lines"
        return f"{section}.{row['name']}.{key}"

    def preview(self) -> Scenario:
        """The scenario so far, unchecked, for working out what its keys imply."""
        stops = tuple(Stop.model_construct(**row) for row in self.stops)
        lines = tuple(Line.model_construct(**row) for row in self.lines)
        return Scenario.model_construct(**{**self.table, "stops": stops, "lines": lines})


def blank_table(name: str, stop_names: list[str], rush: Window) -> Row:
    """The keys of a scenario that has its stops, and no line yet."""
    # A loop calls at a stop twice, but a scenario's stops need names of their own.
    stops = [
        {"name": stop + AGAIN * stop_names[:index].count(stop)}
        for index, stop in enumerate(stop_names)
    ]
    times = {"rush_s": rush.length_s, "rush_start_s": rush.start_s}
    return {"format": FORMAT, "name": name, **times, "stops": stops, "lines": []}


def _is_poisson(line: Row) -> bool:
    return line.get("arrival_distribution") == "poisson"


def check_corridor_size(stops: int, lines: int) -> None:
    for noun, count, limit in (("stops", stops, MAX_STOPS), ("lines", lines, MAX_LINES)):
        if count > limit:
            raise InputError(
                f"the corridor has {count:,} {noun}, and a scenario may have {limit}; "
                f"choose a shorter one with {end_arguments()}"
            )


def end_arguments() -> str:
    """How this caller names the corridor's two ends."""
    return argument("from_stop and to_stop", "--from and --to")


def add_line(
    draft: Draft,
    name: str,
    pattern: Sequence[int],
    times_s: np.ndarray,
    window: Window,
    headway_s: float | None,
    note: Note,
) -> Row:
    """Add a line that calls at these positions and reaches the first at these times of day.

    Without a `headway_s`, it is the mean gap between those times.
    """
    stops = [stop["name"] for stop in draft.stops]
    line: Row = {"name": name}
    draft.lines.append(line)
    first, last = pattern[0], pattern[-1]
    if first > 0:
        line["first_stop"] = stops[first]
    if last < len(stops) - 1:
        line["last_stop"] = stops[last]
    line["skips"] = [stops[index] for index in range(first, last) if index not in pattern]

    warmup_s = draft.table["warmup_s"]
    slots_s = np.sort(times_s) - window.start_s + warmup_s
    early_s = slots_s[(slots_s >= 0) & (slots_s < warmup_s)]
    rush_s = slots_s[(slots_s >= warmup_s) & (slots_s < warmup_s + window.length_s)]
    headway_note = note
    if headway_s is None:
        spaced_s = rush_s if len(rush_s) > 1 else np.append(early_s[-1:], rush_s)
        headway_s = float(np.ptp(spaced_s)) / max(len(spaced_s) - 1, 1)
        if headway_s < 1:
            headway_s = window.length_s / len(rush_s)
            headway_note = Note.fitted("from the window's length, as no gap between trips is known")
    headway_s = max(1.0, round(headway_s, 1))
    draft.set(line, "headway_s", headway_s, headway_note)
    offset_s = _regular_offset_s(early_s, rush_s, headway_s, warmup_s, window)
    if offset_s is not None:
        draft.set(line, "offset_s", offset_s, note)
    else:
        # A slot on the very end of the warm-up would not count as a rush bus.
        end_s = warmup_s + window.length_s
        rush_s = rush_s.round(1).clip(round(warmup_s + _TICK_S, 6), end_s)
        early_s = early_s.round(1).clip(max=warmup_s)
        draft.set(line, "timetable_s", [*early_s.tolist(), *rush_s.tolist()], note)

    if 2 * (last - first) < len(stops) - 1:
        draft.set(line, "held", False, Note(None, "it only touches the corridor"))
    elif len(rush_s) < 2:
        draft.set(line, "held", False, Note(None, "one trip has no headway to keep"))
    return line


def _regular_offset_s(
    early_s: np.ndarray, rush_s: np.ndarray, headway_s: float, warmup_s: float, window: Window
) -> float | None:
    """The offset with which an even headway gives the same rush, if there is one."""
    offset_s = round(float(rush_s[0] % headway_s), 1)
    end_s = warmup_s + window.length_s
    even_s = np.arange(offset_s, end_s + headway_s, headway_s)
    expected_s = even_s[(even_s >= warmup_s) & (even_s < end_s)]
    simulated_s = even_s[1:]  # a scenario's first slot is one headway after the offset
    fits = (
        len(rush_s) == len(expected_s) == np.sum((simulated_s > warmup_s) & (simulated_s <= end_s))
        and np.abs(rush_s - expected_s).max() <= _REGULAR_WITHIN_S
        and (len(early_s) == 0 or simulated_s[0] <= warmup_s)
    )
    return offset_s if fits else None


def suggest_groups(draft: Draft) -> None:
    """Group the lines that call at the very same stops, since a patron could take any of them."""
    scenario = draft.preview()
    alike = collections.defaultdict(list)
    for row, line in zip(draft.lines, scenario.lines, strict=True):
        alike[tuple(service.served_stops(scenario, line)), _bars(draft, line.name)].append(row)
    groups = [rows for (stops, _), rows in alike.items() if len(stops) > 1 and len(rows) > 1]
    for number, rows in enumerate(sorted(groups, key=len, reverse=True), 1):
        for row in rows:
            draft.set(
                row, "group", f"G{number}", Note(None, "suggested, as they share their stops")
            )


def _bars(draft: Draft, name: str) -> tuple[tuple[int, ...], ...]:
    """Where a line takes up and sets down nobody, as far as that bears on rides along it."""
    for leg in draft.legs.get(name, ()):
        pickups, drop_offs = (shares[leg.inside] == 0 for shares in leg.shares())
        return tuple(np.flatnonzero(pickups[:-1])), tuple(np.flatnonzero(drop_offs[1:]))
    return (), ()


def rush_buses(draft: Draft) -> tuple[np.ndarray, np.ndarray]:
    """Each line's number of rush buses, and the mean time for which patrons gather before one."""
    scenario = draft.preview()
    counts, gaps_s = [], []
    for line in scenario.lines:
        slots_s = service.slots_s(scenario, line)
        in_rush = service.in_rush(scenario, slots_s)
        # Patrons of the day's first bus gather for one headway, however late it comes.
        opened_s = slots_s[0] - service.headway_s(line) if len(slots_s) else 0
        span_s = slots_s.max(initial=0) - slots_s[~in_rush].max(initial=opened_s)
        counts.append(int(in_rush.sum()))
        gaps_s.append(max(span_s / max(counts[-1], 1), service.headway_s(line) / 2))
    return np.array(counts), np.array(gaps_s)
