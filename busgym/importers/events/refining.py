"""A draft that starts from an existing scenario."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl
import tomlkit
from tomlkit.exceptions import TOMLKitError

from busgym.errors import InputError
from busgym.files import read_text
from busgym.importers.corridor import identify
from busgym.importers.draft import SOURCES, Draft, rush_buses
from busgym.importers.events.headways import COMPLETE_SHARE, Service
from busgym.scenario import Scenario, ScenarioLike, load_scenario, service
from busgym.scenario.files import MAX_FILE_BYTES

_KEPT = ", kept from the refined scenario"


def draft_from(base: ScenarioLike, warnings: list[str]) -> Draft:
    """Figures that the events do not replace keep the comment that an earlier import gave them."""
    draft = Draft(load_scenario(base).model_dump(mode="json", exclude_none=True), warnings)
    # A fit and its doubts do not outlast the figures that it was of.
    draft.table.pop("fit", None)
    draft.table["warnings"] = [
        one for one in draft.table.get("warnings", ()) if not one.startswith("Poor fit")
    ]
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
        if match := re.match(f"# ((?:{'|'.join(SOURCES)})(?:, [^;]*)?)(;|$)", comment):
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


def match_lines(draft: Draft, calls: pl.DataFrame, told: Service) -> tuple[pl.DataFrame, set[int]]:
    """Give each run the scenario's line of its route whose stops are most like its own."""
    scenario, routes = draft.preview(), calls["route"].unique().sort().to_list()
    served = [set(service.served_stops(scenario, line)) for line in scenario.lines]
    route_of = [identify(line.name, routes) for line in scenario.lines]
    if len(routes) == len(route_of) == 1:
        route_of = list(routes)
    matches = []
    for route, pattern in calls.select("route", "pattern").unique().rows():
        own = [index for index, name in enumerate(route_of) if name == route]
        nearest = min(own, key=lambda index: len(served[index] ^ set(pattern)), default=None)
        matches.append((route, pattern, nearest))
    schema = pl.Schema({**calls.select("route", "pattern").schema, "line_index": pl.Int64()})
    table = pl.DataFrame(matches, schema, orient="row")
    calls = calls.join(table, on=["route", "pattern"], how="left", maintain_order="left")
    runs = calls.filter(told.window.holds("start_s"), pl.col("run").is_first_distinct())
    if strangers := sorted(set(runs["route"]) - set(route_of)):
        draft.warnings.append(
            f"The scenario has no line for these routes, so they inform only links and dwell: "
            f"{', '.join(strangers)}."
        )
    seen = dict(runs["line_index"].drop_nulls().value_counts().rows())
    due = (
        rush_buses(draft)[0] / draft.table["rush_s"] * told.window.length_s * runs["day"].n_unique()
    )
    due = due * [told.shares_that_ran.get(route or "", 1) for route in route_of]
    sampled = {
        index for index in seen if not told.complete and seen[index] < COMPLETE_SHARE * due[index]
    }
    if sampled:
        names = ", ".join(draft.lines[index]["name"] for index in sorted(sampled))
        draft.warnings.append(
            f"The file has only a sample of the trips of {names}, so their gaps are not used."
        )
    return calls, sampled
