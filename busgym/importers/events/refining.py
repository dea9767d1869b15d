"""A draft that starts from an existing scenario."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from busgym.errors import InputError
from busgym.files import read_text
from busgym.importers.draft import ASSUMED, MEASURED, Draft
from busgym.importers.names import identify
from busgym.scenario import Scenario, ScenarioLike, load_scenario
from busgym.scenario.reading import MAX_FILE_BYTES

_KEPT = ", kept from the refined scenario"


def draft_from(base: ScenarioLike, warnings: list[str]) -> Draft:
    """Figures that the events do not replace keep the comment that an earlier import gave them."""
    draft = Draft(load_scenario(base).model_dump(mode="json", exclude_none=True), warnings)
    if isinstance(base, Scenario) or not Path(base).is_file():
        return draft
    try:
        document = tomlkit.parse(read_text(base, MAX_FILE_BYTES))
    except TOMLKitError:
        return draft
    written = [document, *document["stops"], *document["lines"]]
    for row, table in zip((draft.table, *draft.stops, *draft.lines), written, strict=True):
        for key, note in _notes(table):
            draft.notes[draft.place(row, key)] = note.removesuffix(_KEPT) + _KEPT
    return draft


def _notes(table: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, item in table.items():
        comment = item.trivia.comment if hasattr(item, "trivia") else ""
        if match := re.match(f"# ((?:{MEASURED}|{ASSUMED})(?:, [^;]*)?)(;|$)", comment):
            yield key, match[1]


def corridor_of(draft: Draft, stops: list[str]) -> list[str | None]:
    """The file's id for each stop of the scenario; None where the file has no such stop."""
    names = [stop["name"] for stop in draft.stops]
    corridor = [
        identify(name, stops) or identify(re.sub("( again)+$", "", name), stops) for name in names
    ]
    absent = [name for name, stop in zip(names, corridor, strict=True) if stop is None]
    if len(absent) == len(names):
        raise InputError(
            f"no stop of the scenario, such as {names[0]!r}, is among the file's, such as "
            f"{stops[0]!r:.60}; a stop's name must be its id, or end in [id]"
        )
    if absent:
        draft.warnings.append(f"The file has no events at {', '.join(absent)}.")
    return corridor
