"""From a file of stop events to a scenario, new or refined."""

import contextlib
import copy
import dataclasses
import datetime
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError, check_count, counted
from busgym.evaluation.seeds import day_keys
from busgym.files import PathLike
from busgym.importers import calibration, defaults
from busgym.importers.assumptions import Assumptions
from busgym.importers.calibration import LEAST_BUSES, Days, Model, calibrate, simulate
from busgym.importers.corridor import (
    StopIds,
    corridor_calls,
    count_service,
    drop_opposed,
    label,
    printable,
)
from busgym.importers.draft import (
    Draft,
    Kind,
    Notice,
    Warnings,
    check_corridor_size,
    suggest_groups,
)
from busgym.importers.events import headways, lookalikes, select, stops, terminals
from busgym.importers.events.clean import read_events
from busgym.importers.events.headways import (
    Service,
    measure_arrival_spread,
    observed_days,
    with_usual_times,
)
from busgym.importers.events.links import measure_links, measure_waits
from busgym.importers.events.read import EventFile
from busgym.importers.events.select import corridor_of, draft_from, match_lines
from busgym.importers.events.stops import describe_fit, measure_berths
from busgym.importers.events.terminals import measure_fleet, without_parking
from busgym.importers.events.times import Spelling
from busgym.importers.events.unlogged import with_unlogged_visits
from busgym.importers.events.visits import has_stays, make_visits
from busgym.importers.summary import Imported, finish
from busgym.importers.tables import Dropped, describe_rows
from busgym.importers.values import Window
from busgym.scenario import ScenarioLike


def import_events(
    path: PathLike | Sequence[PathLike],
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
    direction: str | None = None,
    round_trip: bool = False,
    fit: bool = True,
) -> Imported:
    """Build a scenario from observed arrivals, departures and counts, or refine one.

    Args:
        path: A CSV, Parquet or Excel file, with a row for each visit to a stop; or several.
        from_stop: The corridor's first stop; by default that of the commonest pattern.
        to_stop: Its last stop.
        refine: A scenario whose stops and timetables are kept, such as one from `import_gtfs`.
        columns: The file's heading for each TIDES field that it names otherwise.
        trips: TIDES `trips_performed`, for routes and cancellations; by default the one in the same
            folder as `path`.
        window: The rush, such as `"07:00-09:00"`; by default all hours of the file.
        date: One date, or a range written `FIRST..LAST`; by default every day. It is also the
            date of a file that states none.
        weekdays: Leave out Saturdays and Sundays.
        routes: Use only these routes.
        via: A stop on the way, where buses take several.
        headways_s: True headways by route, for a file with only a sample of the trips.
        complete: The file has every trip, even if it looks like a sample.
        assumptions: Figures that the file lacks, or that should replace the measured ones.
        episodes: Days to simulate against the observed headways; 0 for none, and no fit.
        seed: Fixes those days.
        sheet: The workbook's sheet; by default the one with the most known columns.
        date_order: `"dmy"` or `"mdy"`, for dates such as 03/04/2024.
        timezone: Convert times from UTC, or from the offset that they state, into this zone.
        encoding: The code page of a file that is neither Unicode nor Windows-1252.
        direction: Use this direction, as the file names it; on a round trip, begin with it.
        round_trip: Join each trip to the trip back, with the fleet and its layovers.
        fit: Fit the figures that decide bunching, and keep the trip time, by simulation.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    request = Request(
        (("--from", from_stop), ("--via", via), ("--to", to_stop)),
        None if window is None else Window.parse(window),
        direction,
        round_trip,
        {select.given_id(route): value for route, value in (headways_s or {}).items()},
        complete,
        assumptions or Assumptions(),
    )
    simulation = Simulation(check_count("--episodes", episodes, 0, 100_000), seed, fit)
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not paths:
        raise InputError("path: give at least one file of stop events")
    file = EventFile(
        paths,
        columns or {},
        Path(trips) if trips else None,
        sheet,
        encoding,
        Spelling(date_order, timezone),
        None if date is None else str(date),
    )
    base = None
    if refine is not None:
        request.check_refinable()
        base = draft_from(refine, file.warnings)
    rows = read_events(file)
    visits = make_visits(rows, file.dropped, file.warnings)
    lookalikes.doubt_repeats(file, rows, visits)
    del rows
    try:
        if visits.is_empty():
            raise InputError(f"no row is usable: {'; '.join(describe_rows(file.dropped.rows))}")
        visits = select.select_ids(visits, "route", [routes] if isinstance(routes, str) else routes)
        visits = select.select_days(visits, date, weekdays, date_order)
        lookalikes.doubt_forecasts(file, visits)
        lookalikes.doubt_timetable(file, visits)
        visits = with_unlogged_visits(visits, file.dropped, file.warnings)
        visits = without_parking(visits, file.dropped, file.warnings)
        survey = make_survey(file, visits, base, request)
        estimates = measure(survey, file.dropped)
        return summarise(
            file, survey, estimates, *check(survey, estimates, simulation, file.is_suspect)
        )
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


@dataclasses.dataclass(frozen=True)
class Survey:
    """The events of one corridor.

    Attributes:
        start: A draft with the stops alone, or the scenario that is being refined.
        corridor: The file's id for each stop.
        turn: The position of the last stop out, on a round trip.
        visits: Those of the corridor's routes, at any stop and hour.
        calls: Those along the corridor.
    """

    start: Draft
    corridor: Sequence[str | None]
    turn: int | None
    visits: pl.DataFrame
    calls: pl.DataFrame
    told: headways.Service
    assumptions: Assumptions

    @property
    def rush(self) -> pl.DataFrame:
        return self.calls.filter(self.told.window.holds("start_s"))

    def without(self, days: pl.Series) -> "Survey":
        kept = ~pl.col("day").is_in(days.implode())
        return dataclasses.replace(
            self, visits=self.visits.filter(kept), calls=self.calls.filter(kept)
        )


@dataclasses.dataclass(frozen=True)
class Estimates:
    model: Model
    observed: Days
    sampled: set[int]
    dwell_fit: dict[str, Any] | None
    links_s: list[float | None]
    """As the file has them."""
    rush: pl.DataFrame


def measure(survey: Survey, dropped: Dropped) -> Estimates:
    draft, assumptions, window = copy.deepcopy(survey.start), survey.assumptions, survey.told.window
    if draft.lines:
        calls, sampled = match_lines(draft, survey.calls, survey.told)
    else:
        defaults.assume_parameter(draft, assumptions, "warmup_s")
        calls, sampled = headways.build_lines(draft, survey.calls, survey.told)
        suggest_groups(draft)
    stops.find_legs(draft, calls, survey.turn)
    rush = calls.filter(window.holds("start_s"))
    ran = survey.told.shares_that_ran
    measure_arrival_spread(draft, rush, sampled, ran)
    # A timetable that is kept or given still has the cancelled buses, which took no patrons.
    kept = {one: ran[one] for one in ran if survey.start.lines or one in survey.told.headways_s}
    stops.measure_flows(draft, rush, kept)
    stays = stops.usable_stays(draft, survey.visits)
    dwell_fit = stops.regress(draft, stays, assumptions)
    measure_berths(draft, calls)
    defaults.assume_the_rest(draft, assumptions)
    if dwell_fit is None:
        stops.match_mean(draft, stays, assumptions)
    stops.measure_loads(draft, rush)
    links_s = measure_links(draft, rush, assumptions, dropped)
    measure_waits(draft, rush, survey.turn, assumptions, dropped)
    measure_fleet(draft, calls, window, sampled, survey.turn is not None)
    is_firm = dwell_fit is not None and dwell_fit["source"] == stops.DOOR_TIMES
    model = Model(draft, assumptions, not has_stays(rush), is_firm)
    return Estimates(model, observed_days(draft, rush, sampled), sampled, dwell_fit, links_s, rush)


_STEADY_S = 6 * 3600
_MANY_CANCELLED = 0.05
_ANY_TIME = Window(-float("inf"), float("inf"))


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user has asked for. `ends` pairs each flag that names a stop with its value."""

    ends: Sequence[tuple[str, str | None]]
    window: Window | None
    direction: str | None
    round_trip: bool
    headways_s: Mapping[str, float]
    complete: bool
    assumptions: Assumptions

    def check_refinable(self) -> None:
        others = (("--headway", self.headways_s or None), ("--warmup-s", self.assumptions.warmup_s))
        for flag, value in (*self.ends, *others):
            if value is not None:
                raise InputError(
                    f"{flag}: has no use with --refine, which keeps stops and timetables"
                )


def make_survey(
    file: EventFile, visits: pl.DataFrame, base: Draft | None, request: Request
) -> Survey:
    directions = [] if request.direction is None else [request.direction]
    one_way = select.select_ids(visits, "direction", directions)
    visits = visits if request.round_trip else one_way
    corridor: Sequence[str | None]
    if base is None:
        corridor, turn = _choose_stops(one_way, visits, request, file.warnings)
        calls = corridor_calls(visits, corridor)
    else:
        corridor = corridor_of(base, visits["stop"].unique().sort().to_list())
        calls = corridor_calls(visits, corridor)
        turn = terminals.find_turn(calls, len(corridor))
    if calls.is_empty():
        raise InputError("no trip runs along the corridor")
    if turn is not None:
        calls = terminals.join_turns(calls, turn, file.warnings)
    window = request.window or select.whole_span(calls["start_s"])
    takes_all = calls.select(window.holds("start_s").all()).item()
    calls = drop_opposed(select.on_window_days(calls, window), window, file.warnings)
    calls = with_usual_times(select.drop_glancing(calls, window, file.dropped), len(corridor))
    window = select.covered_window(calls, window, file.warnings)
    if base is None:
        names = [label(None, str(stop)) for stop in corridor]
        name = printable(file.paths[0].stem) or "corridor"
        base = Draft.blank(name, names, window.length_s, file.warnings)
    rush = calls.filter(window.holds("start_s"))
    file.warnings[:] = [_weighed(one, rush, takes_all) for one in file.warnings]
    ran = _shares_that_ran(file, visits, rush, window)
    told = Service(window, window == request.window, request.headways_s, request.complete, ran)
    _warn_of_mixing(base, rush["day"].unique(), None if request.window else window)
    visits = visits.filter(pl.col("route").is_in(rush["route"].unique().implode()))
    return Survey(base, corridor, turn, visits, calls, told, request.assumptions)


def _weighed(warning: Notice, rush: pl.DataFrame, takes_all: bool) -> Notice:
    """A warning on the file is a mere remark if the choice of corridor and window gets round it."""
    if warning.lines is not None:
        is_moot = not rush["line"].is_in(warning.lines.implode()).any()
    else:
        is_moot = warning.kind is Kind.ZONE_GUESS and takes_all
    return dataclasses.replace(warning, kind=Kind.REMARK if is_moot else warning.kind, lines=None)


def _shares_that_ran(
    file: EventFile, visits: pl.DataFrame, rush: pl.DataFrame, window: Window
) -> dict[str, float]:
    """For each route with many cancellations in the window, the share of its trips that ran."""
    if file.cancelled is None:
        return {}
    days, shares = rush["day"].unique().implode(), {}
    due = pl.col("day").is_in(days) & window.holds("start_s").fill_null(True)
    run = visits.group_by("trip", "route", "day").agg(start_s=pl.first("departure_s")).filter(due)
    for route in rush["route"].unique().sort():
        cancelled = len(file.cancelled.filter(due, route=route))
        trips = cancelled + len(run.filter(route=route))
        if trips > cancelled >= _MANY_CANCELLED * trips and cancelled:
            shares[route] = 1 - cancelled / trips
            file.warnings.add(
                f"Of route {route}'s {counted(trips, 'trip')} in the window, {cancelled:,} are "
                "marked as cancelled. They are left out, and their gaps count as bunching, though "
                "holding cannot make up for a missing bus."
            )
    return shares


def _choose_stops(
    one_way: pl.DataFrame, visits: pl.DataFrame, request: Request, warnings: Warnings
) -> tuple[StopIds, int | None]:
    """The corridor, and on a round trip the position of its last stop out."""
    window = request.window or _ANY_TIME
    out, back = select.choose_corridor(one_way, request.ends, window, warnings), StopIds()
    if request.round_trip and len(set(out)) == len(out):
        back = terminals.way_back(visits, out, window)
        if not back and not terminals.come_straight_back(visits):
            raise InputError(
                f"--round-trip: no trip runs back from {out[-1]!r:.60}; give a file that has both "
                "directions, or one file for each"
            )
    check_corridor_size(len(out + back), 0)
    return out + back, len(out) - 1 if back else None


def _warn_of_mixing(draft: Draft, days: pl.Series, whole_span: Window | None) -> None:
    if select.mixes_weekends(days):
        draft.warnings.add(
            "Weekdays and weekends are averaged together; see --weekdays and --date."
        )
    if whole_span and whole_span.length_s > min(_STEADY_S, 1.5 * draft.table["rush_s"]):
        draft.warnings.add(
            f"The events of {whole_span} are averaged together, though service changes through a "
            "day. Choose the rush with --window."
        )


_MOST_FOLDS, _FOLD_EFFORT = 3, 0.2
_ALIKE = 0.9


@dataclasses.dataclass(frozen=True)
class Simulation:
    episodes: int
    seed: int
    fit: bool

    def run(self, estimates: Estimates, effort: float = 1) -> tuple[Draft, Days]:
        """The final draft, and its days."""
        draft, observed = estimates.model.draft, estimates.observed
        if self.fit:
            draft = calibrate(estimates.model, observed, self.seed, self.episodes, effort)
        return draft, simulate(draft, day_keys(self.seed, self.episodes), observed)


def check(
    survey: Survey, estimates: Estimates, simulation: Simulation, is_suspect: bool
) -> tuple[Draft, dict[str, Any]]:
    """The final draft, with its doubts, and the facts on how well it fits."""
    observed, comparison = estimates.observed, None
    # These go with the fit, since they are true of the method and no fault of this file.
    caveats = [one.stored for one in estimates.model.draft.warnings if one.kind is Kind.CAVEAT]
    if not simulation.episodes:
        estimates.model.draft.table["fit"] = caveats
        return estimates.model.draft, {"arrival_headway_cv": None, "fit": None}
    draft, simulated = simulation.run(estimates)
    if observed.cv:
        comparison = {
            "episodes": simulation.episodes,
            "observed": calibration.cv_by_stop(observed),
            "simulated": calibration.cv_by_stop(simulated),
        }
    else:
        draft.warnings.add(
            "Simulated headways cannot be set against observed ones: that needs every trip of a "
            f"held line, and {LEAST_BUSES} of them in a day's window."
        )
    trials = list(_trials(survey, estimates, simulation)) if observed.cv else []
    fit = calibration.assess(observed, simulated, trials)
    is_observed = not is_suspect and _varies(estimates.rush)
    draft.table["fit"] = [*calibration.findings(fit, is_observed), *caveats]
    for sentence in calibration.doubts(fit):
        draft.warnings.add(sentence)
    return draft, {"arrival_headway_cv": comparison, "fit": {"calibrated": simulation.fit, **fit}}


def _varies(rush: pl.DataFrame) -> bool:
    """Whether times vary as those of real buses do, and not as a timetable's."""
    rush = rush.filter(~pl.col("unseen"))
    steps = rush.with_columns(step_s=pl.col("arrival_s").diff()).filter("follows")
    usual = pl.col("step_s") == pl.col("step_s").median().over("route", "position")
    again = pl.struct("route", "position", "arrival_s").is_duplicated()
    return not steps.select((usual.mean() > _ALIKE) | (again.mean() > _ALIKE)).item()


def _trials(
    survey: Survey, whole: Estimates, simulation: Simulation
) -> Iterator[calibration.Trial]:
    """Make the whole import again without some days, so that nothing of them is in it."""
    days = survey.rush["day"].unique().sort()
    folds = min(_MOST_FOLDS, len(days)) if len(days) > 1 else 0
    for fold in range(folds):
        left_out = np.arange(len(days)) % folds == fold
        cv = {line: by_day[left_out] for line, by_day in whole.observed.cv.items()}
        with contextlib.suppress(InputError):  # the other days may lack a link or a route
            estimates = measure(survey.without(days.filter(left_out)), Dropped())
            simulated = simulation.run(estimates, _FOLD_EFFORT)[1]
            yield calibration.Trial(
                estimates.observed, simulated, Days(cv, {}, from_departure=False)
            )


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
    caveats = {one.stored for one in draft.warnings if one.kind is Kind.CAVEAT}
    findings = [one for one in draft.table["fit"] if one not in caveats]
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
