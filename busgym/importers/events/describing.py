"""The summary of an import of stop events, as facts and as text."""

from typing import Any

import polars as pl

from busgym.errors import counted
from busgym.importers import calibration
from busgym.importers.corridor import count_service
from busgym.importers.draft import Draft
from busgym.importers.events.cells import EventFile
from busgym.importers.events.dwell import describe_fit
from busgym.importers.events.measuring import Estimates, Survey
from busgym.importers.summary import Imported, finish


def summarise(
    file: EventFile, survey: Survey, estimates: Estimates, draft: Draft, checks: dict[str, Any]
) -> Imported:
    rush, dwell_fit = estimates.rush, estimates.dwell_fit
    facts = {
        "rows": file.row_count,
        "columns": file.headings,
        "days": [str(day) for day in rush["day"].unique().sort()],
        "window": str(survey.told.window),
        **count_service(_as_recorded(rush), survey.corridor, {}),
        "sampled_lines": [draft.lines[index]["name"] for index in sorted(estimates.sampled)],
        "dwell_fit": dwell_fit,
        **checks,
        "dropped_rows": file.dropped.rows,
        "ignored_figures": file.dropped.figures,
    }
    stop_columns, episodes = {"in_file_s": estimates.links_s}, 0
    if comparison := checks["arrival_headway_cv"]:
        stop_columns |= {f"{side}_cv": comparison[side] for side in ("observed", "simulated")}
        episodes = comparison["episodes"]
    key = calibration.describe(checks["fit"], episodes) if checks["fit"] else []
    findings = [one for one in draft.table["fit"] if one not in draft.warnings]
    sections = {
        "Dwell in seconds, as observed": describe_fit(dwell_fit) if dwell_fit else [],
        "How far to trust it": [*key, *findings],
        **file.dropped.sections(),
    }
    return finish(draft, facts, _opening(file, facts), stop_columns, sections)


def _as_recorded(rush: pl.DataFrame) -> pl.DataFrame:
    unseen = pl.col("unseen")
    rush = rush.with_columns(pl.col("follows") & ~unseen.shift(fill_value=False)).filter(~unseen)
    return rush.with_columns(pattern=pl.col("position").implode().over("run"))


def _opening(file: EventFile, facts: dict[str, Any]) -> list[str]:
    days, names = facts["days"], " and ".join(path.name for path in file.paths)
    columns = [
        name if name == field else f"{field}={name}" for field, name in file.headings.items()
    ]
    opening = [
        f"From the stop events in {names}: {counted(file.row_count, 'row')}; "
        f"{counted(len(days), 'day')} from {days[0]} to {days[-1]}, {facts['window']}.",
        f"Columns: {', '.join(columns)}.",
    ]
    if len(file.paths) > 1:
        opening.append("Lines are numbered on from one file to the next.")
    trips = [f"{route}: {counts['trips']}" for route, counts in facts["full_routes"].items()]
    if len(trips) > 1:
        opening.append(f"Trips along the whole corridor, by route: {', '.join(trips)}.")
    return opening
