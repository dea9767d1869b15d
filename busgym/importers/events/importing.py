"""From a file of stop events to a scenario, new or refined."""

import dataclasses
import datetime
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import polars as pl

from busgym.errors import InputError, check_count
from busgym.files import PathLike
from busgym.importers import filling
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import corridor_calls, drop_opposed
from busgym.importers.counts import count_service
from busgym.importers.draft import Draft
from busgym.importers.dropped import describe
from busgym.importers.events import headways, selection
from busgym.importers.events.comparison import compare_headways, describe_comparison
from busgym.importers.events.dwell import describe_fit, measure_dwell
from busgym.importers.events.flows import measure_flows, measure_loads
from busgym.importers.events.links import measure_links
from busgym.importers.events.reading import EventFile, read_events
from busgym.importers.events.refining import corridor_of, draft_from
from busgym.importers.events.times import Spelling
from busgym.importers.events.visits import make_visits
from busgym.importers.lines import check_corridor_size, suggest_groups
from busgym.importers.names import label, printable
from busgym.importers.summary import Imported, counted, finish
from busgym.importers.window import Window
from busgym.scenario import ScenarioLike

_STEADY_S = 6 * 3600
_ANY_TIME = Window(-float("inf"), float("inf"))


@dataclasses.dataclass(frozen=True)
class _Request:
    window: Window | None
    headways_s: Mapping[str, float]
    complete: bool
    assumptions: Assumptions
    episodes: int
    seed: int


def import_events(
    path: PathLike,
    from_stop: str | None = None,
    to_stop: str | None = None,
    *,
    refine: ScenarioLike | None = None,
    columns: Mapping[str, str] | None = None,
    trips: PathLike | None = None,
    window: str | None = None,
    date: str | datetime.date | None = None,
    weekdays: bool = False,
    routes: Collection[str] = (),
    via: str | None = None,
    headways_s: Mapping[str, float] | None = None,
    complete: bool = False,
    assumptions: Assumptions | None = None,
    episodes: int = 50,
    seed: int = 0,
    sheet: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> Imported:
    """Build a scenario from observed arrivals, departures and counts, or refine one.

    Args:
        path: A CSV file or a workbook, with a row for each visit of a trip to a stop.
        from_stop: The corridor's first stop; by default that of the commonest pattern.
        to_stop: Its last stop.
        refine: A scenario whose stops and timetables are kept, such as one from `import_gtfs`.
        columns: The file's heading for each TIDES field that it names otherwise.
        trips: TIDES `trips_performed`, for the routes; by default the one beside the file.
        window: The rush, such as `"07:00-09:00"`; by default all hours of the file.
        date: One date, or a range written `FIRST..LAST`; by default every day.
        weekdays: Leave out Saturdays and Sundays.
        routes: Use only these routes.
        via: A stop on the way, where buses take several.
        headways_s: True headways by route, for a file with only a sample of the trips.
        complete: The file has every trip, even if it looks like a sample.
        assumptions: Figures that the file lacks, or that should replace the measured ones.
        episodes: Days to simulate against the observed headways; 0 for none.
        seed: Fixes those days.
        sheet: The workbook's sheet; by default the one with the most known columns.
        date_order: `"dmy"` or `"mdy"`, for dates such as 03/04/2024.
        timezone: Convert times from UTC, or from the offset that they state, into this zone.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    request = _Request(
        None if window is None else Window.parse(window),
        {selection.given_id(route): value for route, value in (headways_s or {}).items()},
        complete,
        assumptions or Assumptions(),
        check_count("--episodes", episodes, 0, 100_000),
        seed,
    )
    named = (("--from", from_stop), ("--via", via), ("--to", to_stop))
    spelling = Spelling(date_order, timezone)
    file = EventFile(
        Path(path), columns or {}, Path(trips) if trips else None, sheet, encoding, spelling
    )
    base = None
    if refine is not None:
        _check_refinable(named, request)
        base = draft_from(refine, file.warnings)
    visits = make_visits(read_events(file), file.dropped)
    try:
        if visits.is_empty():
            raise InputError(f"no row is usable: {'; '.join(describe(file.dropped.rows))}")
        visits = selection.select_routes(visits, [routes] if isinstance(routes, str) else routes)
        visits = selection.select_days(visits, date, weekdays, date_order)
        corridor: Sequence[str | None]
        if base is None:
            corridor = selection.choose_corridor(
                visits, named, request.window or _ANY_TIME, file.warnings
            )
            check_corridor_size(len(corridor), 0)
        else:
            corridor = corridor_of(base, visits["stop"].unique().sort().to_list())
        return _measure(file, visits, corridor, base, request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_refinable(named: Sequence[tuple[str, str | None]], request: _Request) -> None:
    settings = (
        *named,
        ("--headway", request.headways_s or None),
        ("--warmup-s", request.assumptions.warmup_s),
    )
    for flag, value in settings:
        if value is not None:
            raise InputError(f"{flag}: has no use with --refine, which keeps stops and timetables")


def _measure(
    file: EventFile,
    visits: pl.DataFrame,
    corridor: Sequence[str | None],
    base: Draft | None,
    request: _Request,
) -> Imported:
    assumptions = request.assumptions
    calls = corridor_calls(visits, corridor)
    window = request.window or selection.whole_span(calls["start_s"])
    calls = drop_opposed(selection.on_window_days(calls, window), window, file.warnings)
    if not calls.select(window.holds("start_s").any()).item():
        raise InputError(f"no bus runs along the corridor in the window {window}")
    told = headways.Service(
        window, request.window is not None, request.headways_s, request.complete
    )
    if base is None:
        names = [label(None, str(stop)) for stop in corridor]
        draft = Draft.blank(
            printable(file.path.stem) or "corridor", names, window.length_s, file.warnings
        )
        filling.assume_figure(draft, assumptions, "warmup_s")
        calls, sampled = headways.build_lines(draft, calls, told)
        suggest_groups(draft)
    else:
        draft = base
        calls, sampled = headways.match_lines(draft, calls, told)
    rush = calls.filter(window.holds("start_s"))
    days = rush["day"].unique().sort()
    _warn_of_mixing(draft, days, told)

    headways.measure_arrival_spread(draft, rush, sampled)
    measure_flows(draft, rush)
    same_routes = pl.col("route").is_in(rush["route"].unique().implode())
    fit = measure_dwell(draft, visits.filter(same_routes), assumptions)
    filling.assume_the_rest(draft, assumptions)
    measure_loads(draft, rush)
    links_s = measure_links(draft, rush, assumptions, file.dropped)
    comparison = None
    if request.episodes:
        comparison = compare_headways(draft, rush, sampled, request.episodes, request.seed)

    facts = {
        "rows": file.row_count,
        "columns": file.headings,
        "days": [str(day) for day in days],
        "window": str(window),
        **count_service(rush, corridor, {}),
        "sampled_lines": [draft.lines[index]["name"] for index in sorted(sampled)],
        "dwell_fit": fit,
        "arrival_headway_cv": comparison,
        "dropped_rows": file.dropped.rows,
        "ignored_figures": file.dropped.figures,
    }
    return _summarise(file, draft, facts, links_s)


def _warn_of_mixing(draft: Draft, days: pl.Series, told: headways.Service) -> None:
    if selection.mixes_weekends(days):
        draft.warnings.append(
            "Weekdays and weekends are averaged together; see --weekdays and --date."
        )
    if not told.window_given and told.window.length_s > min(_STEADY_S, 1.5 * draft.table["rush_s"]):
        draft.warnings.append(
            f"The events of {told.window} are averaged together, though service changes through a "
            "day. Choose the rush with --window."
        )


def _summarise(file: EventFile, draft: Draft, facts: dict, links_s: list[float | None]) -> Imported:
    days, fit, comparison = facts["days"], facts["dwell_fit"], facts["arrival_headway_cv"]
    columns = [
        name if name == field else f"{field}={name}" for field, name in file.headings.items()
    ]
    opening = [
        f"From the stop events in {file.path.name}: {counted(file.row_count, 'row')}; "
        f"{counted(len(days), 'day')} from {days[0]} to {days[-1]}, {facts['window']}.",
        f"Columns: {', '.join(columns)}.",
    ]
    trips = [f"{route}: {counts['trips']}" for route, counts in facts["full_routes"].items()]
    if len(trips) > 1:
        opening.append(f"Trips along the whole corridor, by route: {', '.join(trips)}.")
    stop_columns = {"in_file_s": links_s}
    if comparison:
        stop_columns |= {f"{side}_cv": comparison[side] for side in ("observed", "simulated")}
    sections = {
        "Dwell in seconds": describe_fit(fit) if fit else [],
        "Against the observed headways": describe_comparison(comparison) if comparison else [],
        **file.dropped.sections(),
    }
    return finish(draft, facts, opening, stop_columns, sections)
