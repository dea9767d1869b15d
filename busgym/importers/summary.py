"""What an import gives back: the scenario, and an account of where its parameters came from."""

import collections
import dataclasses
import statistics
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from busgym.errors import counted
from busgym.files import PathLike, check_output_file, write_text
from busgym.ids import USUAL_STREET
from busgym.importers.draft import BEFORE_REFINING, Draft, Kind, rush_buses
from busgym.scenario import Line, Scenario, service
from busgym.scenario.files import scenario_text, validate_table
from busgym.scenario.keys import MAX_SENTENCE_CHARS, composed, on_one_line
from busgym.scenario.sources import Source, counted_fleets, rare_buses

_WIDTH = 98
_GAP = " [... the import's summary has the rest ...] "


@dataclasses.dataclass(frozen=True)
class Imported:
    """The result of an import. Printing it gives the summary.

    Attributes:
        scenario: Ready for `busgym.evaluate` and the environments.
        facts: The summary as plain data, with counts and times before dwell is subtracted.
        summary: The summary as text.
        notes: For each key of the scenario, whether it was measured, fitted or assumed.
    """

    scenario: Scenario
    facts: dict[str, Any]
    summary: str
    notes: dict[str, str]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the scenario, with the summary and the notes as comments."""
        text = scenario_text(self.scenario, self.summary.split("\n"), self.notes)
        write_text(check_output_file(path, overwrite), text)

    def __str__(self) -> str:
        return self.summary


def finish(
    draft: Draft,
    facts: dict[str, Any],
    opening: Sequence[str],
    stop_columns: Mapping[str, Sequence[float | None]],
    sections: Mapping[str, Sequence[str]] | None = None,
) -> Imported:
    """Check the draft and write its summary, with extra columns by stop and extra sections."""
    table = {**draft.table, "sources": _source_keys(draft), "warnings": _kept_warnings(draft)}
    own = (one.shown for one in draft.warnings if one.kind is not Kind.INHERITED)
    warnings = list(dict.fromkeys(own))
    scenario = validate_table(table, "the imported scenario")
    sources = _sources(draft)
    listed: dict[str, Sequence[str]] = {
        title.capitalize(): items for title, items in sources.items()
    }
    listed |= {**(sections or {}), "Warnings": warnings}
    blocks = [
        "\n".join(_wrapped(line, "") for line in (*opening, _service_sentence(facts))),
        _stop_table(scenario, stop_columns),
        _line_table(scenario, rush_buses(draft)[0].tolist()),
        *(
            "\n".join([f"{title}:", *(_wrapped(item, "  - ") for item in items)])
            for title, items in listed.items()
            if items
        ),
    ]
    facts = {"scenario": scenario.name, **facts, **sources, "warnings": warnings}
    notes = {place: str(note) for place, note in draft.notes.items()}
    return Imported(scenario, facts, "\n\n".join(blocks), notes)


def _source_keys(draft: Draft) -> dict[str, str]:
    """The scenario's `sources`. A `*` stands for most stops or lines, and the others are named."""
    keys = (*draft.table, *USUAL_STREET)  # a refined scenario may have those at their defaults
    found = {key: source for key in keys if (source := draft.source(draft.table, key))}
    for title, rows in (("stops", draft.stops), ("lines", draft.lines)):
        by_key: dict[str, dict[str, Source]] = collections.defaultdict(dict)
        for row in rows:
            for key in row:
                if source := draft.source(row, key):
                    by_key[key][row["name"]] = source
        for key, sources in by_key.items():
            found[f"{title}.*.{key}"] = usual = statistics.mode(sources.values())
            found |= {f"{title}.{name}.{key}": one for name, one in sources.items() if one != usual}
    fleets = counted_fleets(draft.table.get("sources") or {}) | draft.counted_fleets
    for row in draft.lines:
        if row["name"] in fleets and draft.source(row, "fleet") is Source.FITTED:
            found[f"lines.{row['name']}.fleet={fleets[row['name']]}"] = Source.MEASURED
    return {key: source.value for key, source in found.items()}


def _kept_warnings(draft: Draft) -> list[str]:
    """The import's own, and then those of a refined scenario, whose cause may be gone."""
    kept = (Kind.DOUBT, Kind.ZONE_GUESS)
    own = [_sentence(one.stored) for one in draft.warnings if one.kind in kept]
    still_true = {*own, *rare_buses(draft.preview())}
    earlier = (one.stored for one in draft.warnings if one.kind is Kind.INHERITED)
    inherited = [one if one in still_true else _sentence(BEFORE_REFINING + one) for one in earlier]
    return list(dict.fromkeys(own + inherited))


def _sentence(text: str) -> str:
    """As a scenario may hold it. A long one loses its middle, since the advice is at its end."""
    text = composed(on_one_line(text))
    if len(text) <= MAX_SENTENCE_CHARS:
        return text
    half = (MAX_SENTENCE_CHARS - len(_GAP)) // 2
    return text[:half] + _GAP + text[-half:]


def _sources(draft: Draft) -> dict[str, list[str]]:
    """By source, a line for each key and note, with the range of its values."""
    values = collections.defaultdict(list)
    for row in (draft.table, *draft.stops, *draft.lines):
        for key, value in row.items():
            note = draft.notes.get(draft.place(row, key))
            if note and note.source and not isinstance(value, bool):
                values[key, note.source, note.detail].append(value)
    sources: dict[str, list[str]] = {source.value: [] for source in Source}
    for (key, source, detail), found in values.items():
        span = _span(found)
        sources[source].append(f"{key}: {span} ({detail})" if detail else f"{key}: {span}")
    return sources


def _span(values: Sequence[Any]) -> str:
    if isinstance(values[0], str | None):
        return values[0] or "none"
    least, most = (f"{pick(np.hstack(values)):g}" for pick in (np.min, np.max))
    return least if least == most else f"{least} to {most}"


def _service_sentence(facts: Mapping[str, Any]) -> str:
    whole = f"{counted(facts['n_full_routes'], 'route')}, {counted(facts['n_full_trips'], 'trip')}"
    if facts["n_full_trips"]:
        whole += f", {facts['mean_first_to_last_s']:.1f} s from first stop to last"
    parts = facts["partial_routes"]
    trips = sum(pattern["trips"] for patterns in parts.values() for pattern in patterns)
    part = f" Part of it: {counted(len(parts), 'route')}, {counted(trips, 'trip')}."
    return f"The whole corridor: {whole}.{part if parts else ''}"


def _stop_table(scenario: Scenario, columns: Mapping[str, Sequence[float | None]]) -> str:
    columns = {
        "link_mean_s": [None, *map(service.link_mean_s, scenario.stops[1:])],
        "link_sd_s": [stop.link_sd_s for stop in scenario.stops],
        **columns,
    }
    rows = [
        [str(index + 1), stop.name]
        + [
            "" if values[index] is None else f"{values[index]:.{1 if title.endswith('_s') else 2}f}"
            for title, values in columns.items()
        ]
        for index, stop in enumerate(scenario.stops)
    ]
    return _table(rows, ["", "stop", *columns], left=[1])


def _line_table(scenario: Scenario, buses: Sequence[int]) -> str:
    rows = [
        [
            line.name,
            str(count),
            f"{service.headway_s(line):.0f}",
            "own times" if line.timetable_s else f"offset {line.offset_s:.0f} s",
            _calls(scenario, line),
            "yes" if held else "no",
            line.group or "",
        ]
        for line, count, held in zip(
            scenario.lines, buses, service.held_lines(scenario), strict=True
        )
    ]
    headers = ["line", "buses", "headway_s", "timetable", "stops", "held", "suggested group"]
    return _table(rows, headers, left=[0, 3, 4, 5, 6])


def _calls(scenario: Scenario, line: Line) -> str:
    """The stops that a line calls at, such as `1-2, 5-8`."""
    served = np.array(service.served_stops(scenario, line)) + 1
    stretches = np.split(served, np.flatnonzero(np.diff(served) > 1) + 1)
    return ", ".join(f"{one[0]}-{one[-1]}" if len(one) > 1 else str(one[0]) for one in stretches)


def _table(rows: Sequence[Sequence[str]], headers: Sequence[str], left: Sequence[int]) -> str:
    align = ["left" if index in left else "right" for index in range(len(headers))]
    return tabulate(rows, headers, disable_numparse=True, colalign=align)


def _wrapped(text: str, bullet: str) -> str:
    return textwrap.fill(
        on_one_line(text),
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )
