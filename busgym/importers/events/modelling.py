"""From visits to stops to a fitted draft, whether they were read or worked out from positions.

The visits along the chosen corridor are its *calls*, and the calls of runs that start in the window
are the *rush*. Parameters are measured from these, fitted by simulation, tried on days that were
left out, and summarised.
"""

import contextlib
import copy
import dataclasses
import datetime
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import tomlkit
from tomlkit.exceptions import TOMLKitError

from busgym.errors import InputError, argument, check_count, counted
from busgym.evaluation.seeds import day_keys
from busgym.files import PathLike, read_text
from busgym.importers import calibration, defaults
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import (
    StopIds,
    corridor_calls,
    count_service,
    drop_opposed,
    label,
)
from busgym.importers.draft import (
    Draft,
    Kind,
    Note,
    Warnings,
    blank_table,
    check_corridor_size,
    suggest_groups,
)
from busgym.importers.events import headways, links, lookalikes, select, stops, terminals
from busgym.importers.events.read import EventFile
from busgym.importers.events.unlogged import with_unlogged_visits
from busgym.importers.events.visits import has_stays
from busgym.importers.tables import Dropped, describe_rows
from busgym.importers.values import Window
from busgym.scenario import Scenario, ScenarioLike, load_scenario
from busgym.scenario.files import MAX_FILE_BYTES
from busgym.scenario.sources import Source

_KEPT = ", kept from the refined scenario"
_MOST_FOLDS, _FOLD_EFFORT = 3, 0.2
_ALIKE = 0.9


@dataclasses.dataclass(frozen=True)
class Options:
    """Which visits to model and how, as `import_events` takes it. `ends` are from, via and to."""

    ends: tuple[str | None, str | None, str | None]
    window: Window | None
    date: str | datetime.date | None
    date_order: str | None
    weekdays: bool
    direction: str | None
    round_trip: bool
    assumptions: Assumptions
    episodes: int
    seed: int
    fit: bool
    complete: bool
    routes: Collection[str] = ()
    headways_s: Mapping[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_count(argument("episodes"), self.episodes, 0, 100_000)

    @property
    def named_ends(self) -> list[tuple[str, str | None]]:
        """Each stop beside its argument's name."""
        names = (argument("from_stop", "--from"), argument("via"), argument("to_stop", "--to"))
        return list(zip(names, self.ends, strict=True))


class Names(NamedTuple):
    """What to call the scenario, and the stops that have a name beside their id."""

    scenario: str
    stops: Mapping[str, str | None]


class Modelled(NamedTuple):
    """The finished draft, and the parts of its summary."""

    draft: Draft
    facts: dict[str, Any]
    stop_columns: dict[str, Any]
    sections: dict[str, list[str]]


@dataclasses.dataclass(frozen=True)
class _CorridorEvents:
    """The events of one corridor.

    Attributes:
        base: A draft with the stops alone, or the scenario that is being refined.
        corridor: The file's id for each stop.
        turn: The position of the last stop out, on a round trip.
        visits: Those of the corridor's routes, at any stop and hour.
        calls: Those along the corridor.
    """

    base: Draft
    corridor: Sequence[str | None]
    turn: int | None
    visits: pl.DataFrame
    calls: pl.DataFrame
    stated: headways.StatedService


@dataclasses.dataclass(frozen=True)
class _Measurements:
    """What the events show without any simulation. `links_s` are as the file has them."""

    model: calibration.Model
    observed: calibration.Days
    sampled: set[int]
    dwell_fit: dict[str, Any] | None
    links_s: list[float | None]
    rush: pl.DataFrame


def given_paths(path: PathLike | Sequence[PathLike], contents: str) -> list[Path]:
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    if not paths:
        raise InputError(f"path: give at least one file of {contents}")
    return paths


def model_visits(
    file: EventFile,
    visits: pl.DataFrame,
    base: Draft | None,
    options: Options,
    names: Names,
    ways: Sequence[StopIds] = (),
) -> Modelled:
    """Choose the corridor among the visits, measure it, and fit its model.

    `ways` has the stops out and any back, where the caller knows them better than the visits show.
    """
    try:
        if visits.is_empty():
            raise InputError(f"no row is usable: {'; '.join(describe_rows(file.dropped.rows))}")
        visits = select.select_ids(visits, "route", options.routes)
        visits = select.select_days(visits, options.date, options.weekdays, options.date_order)
        lookalikes.doubt_forecasts(file, visits)
        lookalikes.doubt_timetable(file, visits)
        visits = terminals.without_parking(file, with_unlogged_visits(file, visits))
        events = _select_corridor(file, visits, base, options, names, ways)
        measured = _measure(events, file.dropped)
        return _summarise(file, events, measured, *_calibrate(file, events, measured, options))
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def draft_to_refine(base: ScenarioLike, options: Options, warnings: Warnings) -> Draft:
    """Keys that the events do not replace keep the comment that an earlier import gave them."""
    for name, value in (
        *options.named_ends,
        (argument("headways_s", "--headway"), options.headways_s or None),
        (argument("warmup_s"), options.assumptions.warmup_s),
    ):
        if value is not None:
            raise InputError(
                f"{name}: has no use with {argument('refine')}, which keeps stops and timetables"
            )
    keys = load_scenario(base).model_dump(mode="json", exclude_none=True)
    draft = Draft(keys, warnings, options.assumptions)
    # A fit and its doubts do not outlast the parameters that were fitted.
    draft.table.pop("fit", None)
    warnings.inherit(draft.table.get("warnings", ()))
    if isinstance(base, Scenario) or not Path(base).is_file():
        return draft
    try:
        document = tomlkit.parse(read_text(base, MAX_FILE_BYTES))
    except TOMLKitError:
        return draft
    written = [document, *document["stops"], *document["lines"]]
    for row, table in zip((draft.table, *draft.stops, *draft.lines), written, strict=True):
        for key, note in _stored_notes(table):
            draft.notes[draft.place(row, key)] = note
    return draft


def _stored_notes(table: Mapping[str, Any]) -> Iterator[tuple[str, Note]]:
    """An earlier import's notes, which its file has only as comments on the keys."""
    for key, item in table.items():
        comment = item.trivia.comment if hasattr(item, "trivia") else ""
        if match := re.match(f"# ({'|'.join(Source)})(, [^;]*|)(;|$)", comment):
            detail = match[2].removesuffix(_KEPT) + _KEPT
            yield key, Note(Source(match[1]), detail.removeprefix(", "))


def _select_corridor(
    file: EventFile,
    visits: pl.DataFrame,
    base: Draft | None,
    options: Options,
    names: Names,
    ways: Sequence[StopIds],
) -> _CorridorEvents:
    """From all the visits of the file to those of one corridor, and the window of its rush."""
    directions = [] if options.direction is None else [options.direction]
    one_way = select.select_ids(visits, "direction", directions)
    visits = visits if options.round_trip else one_way
    corridor: Sequence[str | None]
    if ways:
        corridor, turn = sum(ways, ()), len(ways[0]) - 1 if len(ways) > 1 else None
        check_corridor_size(len(corridor), 0)
        calls = corridor_calls(visits, corridor)
    elif base is None:
        ends = select.find_ends(one_way, options.named_ends, names.stops)
        corridor, turn = select.choose_corridor(
            visits, one_way, ends, options.window, options.round_trip, file.warnings
        )
        calls = corridor_calls(visits, corridor)
    else:
        corridor = select.corridor_of(base, visits["stop"].unique().sort().to_list())
        calls = corridor_calls(visits, corridor)
        turn = terminals.find_turn(calls, len(corridor))
    if calls.is_empty():
        raise InputError("no trip runs along the corridor")
    if turn is not None:
        calls = terminals.join_turns(calls, turn, file.warnings)

    window = options.window or select.whole_span(calls["start_s"])
    takes_all = calls.select(window.holds("start_s").all()).item()
    calls = drop_opposed(select.on_window_days(calls, window), window, file.warnings)
    calls = select.drop_glancing(calls, window, file.dropped)
    usual_s = headways.usual_times_s(calls, len(corridor))
    calls = calls.with_columns(usual_s=usual_s[calls["position"].to_numpy()])
    window = select.covered_window(calls, window, file.warnings)
    if base is None:
        labels = [label(names.stops.get(str(stop)), str(stop)) for stop in corridor]
        table = blank_table(names.scenario, labels, window)
        base = Draft(table, file.warnings, options.assumptions)

    rush = calls.filter(window.holds("start_s"))
    select.excuse_warnings(file.warnings, rush, takes_all)
    ran = select.shares_that_ran(file, visits, rush, window)
    select.warn_of_mixing(base, rush["day"].unique(), None if options.window else window)
    is_given = window == options.window
    stated = headways.StatedService(window, is_given, options.headways_s, options.complete, ran)
    visits = visits.filter(pl.col("route").is_in(rush["route"].unique().implode()))
    return _CorridorEvents(base, corridor, turn, visits, calls, stated)


def _measure(events: _CorridorEvents, dropped: Dropped) -> _Measurements:
    """Complete a copy of the draft. Each step rests on the keys that those before it have set."""
    draft, stated = copy.deepcopy(events.base), events.stated
    if draft.lines:
        calls, sampled = headways.match_lines(draft, events.calls, stated)
    else:
        defaults.assume_parameter(draft, "warmup_s")
        calls, sampled = headways.build_lines(draft, events.calls, stated)
        suggest_groups(draft)
    stops.find_legs(draft, calls, events.turn)
    rush, ran = calls.filter(stated.window.holds("start_s")), stated.shares_that_ran
    headways.measure_arrival_spread(draft, rush, sampled, ran)
    # A timetable that is kept or given still has the cancelled buses, which took no patrons.
    kept = {one: ran[one] for one in ran if events.base.lines or one in stated.headways_s}
    stops.measure_flows(draft, rush, kept)
    stays = stops.usable_stays(draft, events.visits)
    dwell_fit = stops.regress_dwell(draft, stays)
    stops.measure_berths(draft, calls)
    defaults.assume_the_rest(draft)
    if dwell_fit is None:
        stops.match_mean_dwell(draft, stays)
    stops.measure_loads(draft, rush)
    links_s = links.measure_links(draft, rush, dropped)
    links.measure_waits(draft, rush, events.turn, dropped)
    terminals.measure_fleet(draft, calls, stated.window, sampled, events.turn is not None)
    is_firm = dwell_fit is not None and dwell_fit["source"] == stops.DOOR_TIMES
    model = calibration.Model(draft, not has_stays(rush), is_firm)
    observed = headways.observed_days(draft, rush, sampled)
    return _Measurements(model, observed, sampled, dwell_fit, links_s, rush)


def _calibrate(
    file: EventFile, events: _CorridorEvents, measured: _Measurements, options: Options
) -> tuple[Draft, dict[str, Any], list[str]]:
    """The final draft with its doubts, and how well it fits, as facts and in sentences."""
    draft, observed, comparison = measured.model.draft, measured.observed, None
    # These go with the fit, since they are true of the method and no fault of this file.
    caveats = [one.stored for one in draft.warnings if one.kind is Kind.CAVEAT]
    if not options.episodes:
        draft.table["fit"] = caveats
        return draft, {"arrival_headway_cv": None, "fit": None}, []
    draft, simulated = _fit_and_simulate(measured, options, effort=1)
    trials = []
    if observed.cv:
        comparison = {
            "episodes": options.episodes,
            "observed": calibration.cv_by_stop(observed),
            "simulated": calibration.cv_by_stop(simulated),
        }
        trials = list(_cross_validate(events, observed, options))
    else:
        draft.warnings.add(
            "Simulated headways cannot be set against observed ones: that needs every trip of a "
            f"held line, and {calibration.LEAST_BUSES} of them in a day's window."
        )
    fit = calibration.assess(observed, simulated, trials)
    findings = calibration.findings(fit, not file.is_suspect and _varies(measured.rush))
    draft.table["fit"] = [*findings, *caveats]
    for sentence in calibration.doubts(fit):
        draft.warnings.add(sentence)
    facts = {"arrival_headway_cv": comparison, "fit": {"calibrated": options.fit, **fit}}
    return draft, facts, [*calibration.describe(fit, options.episodes), *findings]


def _fit_and_simulate(
    measured: _Measurements, options: Options, effort: float
) -> tuple[Draft, calibration.Days]:
    model, observed, seed = measured.model, measured.observed, options.seed
    draft = model.draft
    if options.fit:
        draft = calibration.calibrate(model, observed, seed, options.episodes, effort)
    return draft, calibration.simulate(draft, day_keys(seed, options.episodes), observed)


def _cross_validate(
    events: _CorridorEvents, observed: calibration.Days, options: Options
) -> Iterator[calibration.Trial]:
    """Make the whole import again without some days, so that nothing of them is in it."""
    days = events.calls.filter(events.stated.window.holds("start_s"))["day"].unique().sort()
    folds = min(_MOST_FOLDS, len(days)) if len(days) > 1 else 0
    for fold in range(folds):
        left_out = np.arange(len(days)) % folds == fold
        cv = {line: by_day[left_out] for line, by_day in observed.cv.items()}
        kept = ~pl.col("day").is_in(days.filter(left_out).implode())
        visits, calls = events.visits.filter(kept), events.calls.filter(kept)
        others = dataclasses.replace(events, visits=visits, calls=calls)
        with contextlib.suppress(InputError):  # the other days may lack a link or a route
            measured = _measure(others, Dropped())
            simulated = _fit_and_simulate(measured, options, _FOLD_EFFORT)[1]
            unseen = calibration.Days(cv, {}, from_departure=False)
            yield calibration.Trial(measured.observed, simulated, unseen)


def _varies(rush: pl.DataFrame) -> bool:
    """Whether times vary as those of real buses do, and not as a timetable's."""
    rush = rush.filter(~pl.col("unseen"))
    steps = rush.with_columns(step_s=pl.col("arrival_s").diff()).filter("follows")
    usual = pl.col("step_s") == pl.col("step_s").median().over("route", "position")
    again = pl.struct("route", "position", "arrival_s").is_duplicated()
    return not steps.select((usual.mean() > _ALIKE) | (again.mean() > _ALIKE)).item()


def _summarise(
    file: EventFile,
    events: _CorridorEvents,
    measured: _Measurements,
    draft: Draft,
    fit_facts: dict[str, Any],
    fit_sentences: list[str],
) -> Modelled:
    rush, dwell_fit = measured.rush, measured.dwell_fit
    facts = {
        "rows": file.row_count,
        "columns": file.headings,
        "days": [str(day) for day in rush["day"].unique().sort()],
        "window": str(events.stated.window),
        **count_service(_as_recorded(rush), events.corridor, {}),
        "sampled_lines": [draft.lines[index]["name"] for index in sorted(measured.sampled)],
        "dwell_fit": dwell_fit,
        **fit_facts,
        "dropped_rows": file.dropped.rows,
        "ignored_figures": file.dropped.figures,
    }
    stop_columns = {"in_file_s": measured.links_s}
    if comparison := facts["arrival_headway_cv"]:
        stop_columns |= {f"{side}_cv": comparison[side] for side in ("observed", "simulated")}
    sections = {
        "Dwell in seconds, as observed": stops.describe_dwell_fit(dwell_fit) if dwell_fit else [],
        "How far to trust it": fit_sentences,
        **file.dropped.sections(),
    }
    return Modelled(draft, facts, stop_columns, sections)


def _as_recorded(rush: pl.DataFrame) -> pl.DataFrame:
    unseen = pl.col("unseen")
    rush = rush.with_columns(pl.col("follows") & ~unseen.shift(fill_value=False)).filter(~unseen)
    return rush.with_columns(pattern=pl.col("position").implode().over("run"))


def span_text(facts: dict[str, Any]) -> str:
    """The days and the window of the model."""
    days = facts["days"]
    return f"{counted(len(days), 'day')} from {days[0]} to {days[-1]}, {facts['window']}"


def columns_text(headings: Mapping[str, str]) -> str:
    """Which of the file's headings was taken for each field."""
    named = (name if name == field else f"{field}={name}" for field, name in headings.items())
    return f"Columns: {', '.join(named)}."
