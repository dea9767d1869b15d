"""From a GTFS feed and the name of a route to a scenario, with timepoints, layovers and a fleet.

Its summary tells the route's service, and where the model departs from it.
"""

import copy
import datetime
import itertools
import math
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import argument, counted
from busgym.files import PathLike
from busgym.importers import defaults
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import count_service, printable, some_of
from busgym.importers.draft import Draft, Note, rush_buses
from busgym.importers.gtfs import pipeline
from busgym.importers.gtfs.calls import LEAST_WAIT_S
from busgym.importers.gtfs.pipeline import Request
from busgym.importers.gtfs.routes import BOTH, WHOLE_SHARE, Course, Turn, Way, drive_s, find_course
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.summary import Imported
from busgym.importers.values import Window
from busgym.scenario import service
from busgym.scenario.sources import TIMED_ARRIVALS_S, Source, rare_buses
from busgym.scenario.timetable import planned_times, vehicles_needed

_AROUND_S = 6 * 3600  # takes in the trips back, and the trips after those
_MOST_REST_S = 180
_REST = Note.assumed("the part of the scheduled layover that a late bus still takes")
_DRIVE = Note.assumed("an empty run between the terminal's stops")
_TERMINAL = Note.assumed("as no bus leaves a terminal early")
_MOST_MISMATCH = 0.2
_MOST_MISSING_CALLS = 0.1
_SLACK_SHARES = (0, 0.02, 0.05, 0.1, 0.2)
_LESS_SLACK = Note.fitted("the timetable's less the modelled dwell and the fitted slack")


def import_gtfs_route(
    feed: PathLike,
    route: str,
    *,
    direction: str | int | None = None,
    date: str | datetime.date | None = None,
    window: str | None = None,
    via: str | None = None,
    assumptions: Assumptions | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    episodes: int = pipeline.EPISODES,
    seed: int = 0,
) -> Imported:
    """Build a scenario from one route's timetable, with its timepoints, layovers and fleet.

    The arguments that are not listed here are those of `import_gtfs`.

    Args:
        route: Its short name, id or long name.
        direction: A `direction_id`; by default both directions, as one round trip.
        window: When the rush's trips begin; by default `"07:00-09:00"`.
        via: A stop on the branch to follow, if the route has several.
        episodes: Days to simulate, to fit the slack and check the trip time; 0 for neither.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    request = Request.parse(window, assumptions, episodes, seed)
    rush, period = request.rush, request.period
    timetable = Timetable.read(feed, encoding, date, date_order, route)
    own = pl.col("route").is_in(timetable.route_ids)
    timetable.check_service(rush, own)
    timetable.check_rows(period, own)
    around = Window(period.start_s - _AROUND_S, period.end_s + _AROUND_S)
    visits = timetable.visits(around, own, accounted=True)
    in_its_blocks = pl.col("block_id").is_in(pl.col("block_id").filter(own).implode())
    sharing = timetable.visits(around, in_its_blocks & ~own)
    via_stops = () if via is None else timetable.end(argument("via"), via).stops
    wanted = BOTH if direction is None else str(direction).strip()
    with pipeline.naming_the_day(timetable):
        course = find_course(timetable, visits, sharing, wanted, via_stops, rush, period)
    timetable.check_rows(course.ways[-1].window, own)
    imported = Window(period.start_s, course.ways[-1].window.end_s)
    timetable.check_frequencies(imported, timetable.feed.warnings, own)
    with pipeline.naming_the_day(timetable):
        return _build(course, request)


def _build(course: Course, request: Request) -> Imported:
    timetable, spans = course.timetable, course.spans
    stops = [stop for way in course.ways for stop in way.stops]
    draft = pipeline.begin_draft(timetable, stops, request)
    draft.table["name"] += f" route {printable(timetable.route_names[course.route])}"
    _add_lines(draft, course)
    defaults.assume_the_rest(draft)

    dwells_s = _planned_dwells_s(draft)
    links_s = _set_waits(draft, course, dwells_s)
    if course.far:
        _set_far_turn(draft, course, dwells_s[spans[1][0]])
    # A turn that is shorter than the next trip's first dwell is paid for by the link before it.
    for span, turn, index in (
        (spans[0], course.far, spans[-1][0]),
        (spans[-1], course.duties.home, 0),
    ):
        if turn and turn.mean_s < dwells_s[index] + 1:
            links_s[span[-1]] -= dwells_s[index] + 1 - turn.mean_s
    floored = defaults.set_net_links(draft, links_s[1:])
    for span, way in zip(spans, course.ways, strict=True):
        pipeline.mark_untimed_links(draft, draft.stops[span.start : span.stop], way.rush_calls)
    defaults.assume_link_spread(draft)
    _set_fleet(draft, course, dwells_s[0])
    _fit_slack(draft, course, request.days)

    facts = _count_route(draft, course)
    facts["fit"] = pipeline.check_trip_time(draft, facts["mean_first_to_last_s"], request.days)
    _add_doubts(draft, course)
    sections = {"Route": _describe_route(facts, course)}
    facts["floored_links"] = floored
    return pipeline.conclude(draft, timetable, request, facts, sections)


def _add_lines(draft: Draft, course: Course) -> None:
    """One line of the whole trips, and one for each pattern of short ones."""
    pattern, whole = pl.col("pattern"), pl.col("whole")
    every_stop = pl.int_ranges(len(draft.stops), dtype=pl.Int32)
    runs = [
        course.out.runs.with_columns(pattern=pl.when(whole).then(every_stop).otherwise(pattern))
    ]
    runs += [
        back.runs.filter(~whole).with_columns(pattern + len(course.out.stops))
        for back in course.ways[1:]
    ]
    named = pl.concat(runs, how="vertical_relaxed").with_columns(route=pl.lit(course.route))
    calls = pl.concat(way.calls for way in course.ways)
    pipeline.add_lines(draft, course.timetable, named, calls, course.out.window)
    draft.legs[draft.lines[0]["name"]] = [
        pipeline.leg_of(way.whole_calls, 0, 0) for way in course.ways
    ]
    if len(draft.lines) == 1:
        return
    note = Note(None, "patrons may take any of the route's buses")
    for row in draft.lines:
        draft.set(row, "group", printable(course.route), note)
    if not draft.assumptions.given("common_line_share"):
        shares = pl.concat(way.rush_runs["calls"] / len(way.stops) for way in course.ways)
        share = round(float(shares.to_numpy().mean()), 2)
        draft.assume(draft.table, "common_line_share", share)


def _planned_dwells_s(draft: Draft) -> np.ndarray:
    """Those of the model's own timetable, which will then be the feed's."""
    scenario = draft.preview()
    times = planned_times(scenario)
    return times.standing_s[0] + times.door_share[0] * service.headway_s(scenario.lines[0])


def _set_waits(draft: Draft, course: Course, dwells_s: np.ndarray) -> np.ndarray:
    """Set timepoints and scheduled waits, and give what is left for the link into each stop."""
    net_s = np.full(len(draft.stops), np.nan)
    draft.set(draft.stops[0], "timepoint", True, _TERMINAL)
    for span, way in zip(course.spans, course.ways, strict=True):
        calls = way.rush_calls
        links_s, waits_s = pipeline.links_and_waits_s(calls, dwells_s[span], draft.warnings)
        net_s[span[1:]] = links_s[1:]
        timepoints = way.timepoints()
        for position, note in timepoints.items():
            draft.set(draft.stops[span[position]], "timepoint", True, note)
        for position in np.flatnonzero(waits_s).tolist():
            stop, wait_s = draft.stops[span[position]], float(waits_s[position])
            stays_s = pipeline.stays_at_s(way.full_calls, position)
            # The wait of a few trips, as for a change of driver, makes no timepoint.
            if position in timepoints or np.mean(stays_s >= LEAST_WAIT_S) >= 0.5:
                draft.set(stop, "timepoint", True, Note.measured())
                note = Note.measured(f"a scheduled wait at {stop['name']}")
                draft.set(stop, "slack_s", wait_s, note)
            else:
                pipeline.set_layover(draft, stop, wait_s, stays_s)
    return net_s


def _set_far_turn(draft: Draft, course: Course, dwell_s: float) -> None:
    """Buses rest after the last stop out, and leave by the timetable for the first stop back."""
    assert course.far and course.back
    driving_s = drive_s(course.timetable, course.out.stops[-1], course.back.stops[0])
    driving_s, rest_s, slack_s = _parts_s(course.far, dwell_s, driving_s)
    last, first = draft.stops[len(course.out.stops) - 1 :][:2]
    source = Source.MEASURED if course.far.from_blocks else Source.ASSUMED
    draft.set(last, "layover_s", rest_s, _REST)
    draft.set(last, "slack_s", slack_s, Note(source, f"the rest of the layover at {last['name']}"))
    draft.set(last, "timepoint", True, _TERMINAL)
    draft.set(first, "link_mean_s", driving_s, _DRIVE)


def _parts_s(turn: Turn, dwell_s: float, driving_s: float) -> tuple[float, float, float]:
    """A turn less the next trip's first dwell, as a drive, a least rest, and time to recover."""
    free_s = max(0.0, turn.mean_s - dwell_s)
    driving_s = min(driving_s, free_s / 2)
    standing_s = free_s - driving_s
    rest_s = max(0.0, min(_MOST_REST_S, standing_s / 2, turn.least_s - dwell_s - driving_s))
    return round(driving_s, 1), round(rest_s, 1), round(standing_s - rest_s, 1)


def _set_fleet(draft: Draft, course: Course, dwell_s: float) -> None:
    """Give the first line the vehicles of the blocks, and their way back to its first stop."""
    duties, row, out, back = course.duties, draft.lines[0], course.out, course.back
    if duties.home is None or duties.vehicles is None:
        return
    ending = back if back and duties.comes_back else out
    driving_s = drive_s(course.timetable, ending.stops[-1], out.stops[0])
    return_s, rest_s, _ = _parts_s(duties.home, dwell_s, driving_s)
    note, links = _DRIVE, 1
    if duties.far and ending is not course.ways[-1]:
        # The time to recover at the far end joins that at this end.
        driving_s = drive_s(course.timetable, out.stops[-1], ending.stops[0])
        return_s += sum(_parts_s(duties.far, 0, driving_s)[:2]) + ending.times_s[-1]
        note = Note.measured("the trip back and a least rest before it")
        links = len(ending.stops) - 1
    if return_s:
        draft.set(row, "return_s", round(return_s, 1), note)
        sd_s = round(draft.assumptions.value("link_cv") * return_s / math.sqrt(links), 1)
        draft.assume(row, "return_sd_s", sd_s, "link_cv")
    draft.set(row, "fleet", duties.vehicles, Note.measured("the most blocks in use at once"))
    # Real trips differ in length, and the model's do not, so its tightest turn may be tighter.
    for layover_s in (rest_s, round(rest_s / 2, 1), 0.0):
        draft.set(row, "layover_s", layover_s, _REST)
        scenario = draft.preview()
        if (needed := vehicles_needed(scenario, scenario.lines[0])) <= duties.vehicles:
            return
    draft.set(row, "fleet", needed, Note.fitted("the fewest that can run the model's timetable"))
    draft.counted_fleets[row["name"]] = duties.vehicles
    draft.warnings.add(
        f"The blocks have {counted(duties.vehicles, 'vehicle')} in use at once, but the model "
        f"needs {needed}: each of its trips takes the window's mean time, and each bus comes back. "
        f"It is run with {needed}, so it may recover from delays and holds better than the route."
    )


def _fit_slack(draft: Draft, course: Course, days: np.ndarray) -> None:
    """Make slack of as much running time as lets buses keep the timetable on average.

    Timepoints delay early buses and hasten none, so without slack every trip would run late.
    """
    trips_s = (way.times_s[-1] for way in course.ways)
    timetabled_s = dict(zip(course.spans, trips_s, strict=True))
    spans = [one for one in timetabled_s if any(draft.stops[i].get("timepoint") for i in one[1:-1])]
    if not spans or not len(days):
        return
    trials_s = []
    for share in _SLACK_SHARES:
        trial = copy.deepcopy(draft)
        for span in spans:
            _make_slack(trial, span, share)
        trials_s.append(pipeline.simulated_s(trial, spans, days))
    for span, times_s in zip(spans, np.minimum.accumulate(trials_s).T, strict=True):
        if times_s[0] > timetabled_s[span] + 1:
            _make_slack(draft, span, float(np.interp(-timetabled_s[span], -times_s, _SLACK_SHARES)))


def _make_slack(draft: Draft, span: range, share: float) -> None:
    """Move this share of each link into the slack of the next timepoint, or of the last stop."""
    note = Note.fitted("so that the mean trip is the timetable's")
    marks = [span[0], *(i for i in span[1:-1] if draft.stops[i].get("timepoint")), span[-1]]
    for after, upto in itertools.pairwise(marks):
        slack_s = draft.stops[upto].get("slack_s", 0)
        for stop in draft.stops[after + 1 : upto + 1]:
            slack_s += share * stop["link_mean_s"]
            for key in ("link_mean_s", "link_sd_s"):
                stop[key] = round((1 - share) * stop[key], 2)
            if draft.source(stop, "link_mean_s") is Source.MEASURED:
                draft.set(stop, "link_mean_s", stop["link_mean_s"], _LESS_SLACK)
        draft.set(draft.stops[upto], "slack_s", round(slack_s, 1), note)


def _count_route(draft: Draft, course: Course) -> dict[str, Any]:
    """The facts that a corridor has, here for the round trip, and those of a route."""
    timetable = course.timetable
    counts = [
        count_service(way.rush_calls, way.stops, timetable.route_names) for way in course.ways
    ]
    facts = dict(counts[0])
    if course.far:
        out, back = counts
        more_s = course.far.mean_s + back["mean_first_to_last_s"]
        facts |= {
            "stop_ids": out["stop_ids"] + back["stop_ids"],
            "mean_first_to_last_s": round(out["mean_first_to_last_s"] + more_s, 2),
            "mean_link_s": [*out["mean_link_s"], round(course.far.mean_s, 2), *back["mean_link_s"]],
            "full_routes": {
                key: one | {"mean_first_to_last_s": round(one["mean_first_to_last_s"] + more_s, 2)}
                for key, one in out["full_routes"].items()
            },
            "partial_routes": {
                key: out["partial_routes"].get(key, []) + back["partial_routes"].get(key, [])
                for key in out["partial_routes"] | back["partial_routes"]
            },
        }
    scenario, duties = draft.preview(), course.duties
    turns = {"far": course.far or duties.far, "home": duties.home}
    return facts | {
        "route": {"id": course.route, "name": timetable.route_names[course.route]},
        "round_trip": course.far is not None,
        "directions": [_count_way(timetable, way) for way in course.ways],
        "timepoints": [stop.name for stop in scenario.stops if stop.timepoint],
        "layovers_s": {end: turn and round(turn.mean_s, 1) for end, turn in turns.items()},
        "vehicles_in_blocks": duties.vehicles,
        "fleet": scenario.lines[0].fleet,
        "least_vehicles": vehicles_needed(scenario, scenario.lines[0]),
    }


def _count_way(timetable: Timetable, way: Way) -> dict[str, Any]:
    runs = way.rush_runs
    whole = runs.filter("whole")
    return {
        "direction": way.direction,
        "from_stop": timetable.stop_label(way.stops[0]),
        "to_stop": timetable.stop_label(way.stops[-1]),
        "stops": len(way.stops),
        "window": str(way.window),
        "whole_trips": len(whole),
        "nearly_whole_trips": len(whole.filter(pl.col("calls") < len(way.stops))),
        "short_trips": len(runs) - len(whole),
        "trip_time_s": round(way.times_s[-1], 1),
    }


def _add_doubts(draft: Draft, course: Course) -> None:
    for way in course.ways:
        _warn_of_branches(draft, course.timetable, way)
    if course.far and (back := course.back):
        listed, buses = len(back.rush_runs.filter("whole")), int(rush_buses(draft)[0][0])
        if abs(listed - buses) > max(1, _MOST_MISMATCH * listed):
            draft.warnings.add(
                lambda: (
                    f"The model runs {counted(buses, 'trip')} back, one for each trip out, "
                    f"but the timetable has {listed}. Import each way by itself, with "
                    f"{argument('direction')}."
                )
            )
    if (missing := _share_of_missing_calls(course)) > _MOST_MISSING_CALLS:
        draft.warnings.add(
            lambda: (
                "Short trips that begin after the window are not in the model, which so lacks "
                f"{missing:.0%} of the calls around its last buses, and overstates waits. Use a "
                f"longer {argument('window')}, or one {argument('direction')}."
            )
        )
    headway_s = course.out.window.length_s / len(course.out.rush_runs)
    if min(headway_s, draft.lines[0]["headway_s"]) > TIMED_ARRIVALS_S:
        for sentence in rare_buses(draft.preview()):
            draft.warnings.add(sentence)


def _warn_of_branches(draft: Draft, timetable: Timetable, way: Way) -> None:
    trips = way.trips.filter(way.window.holds("begins_s"))
    off = trips.select("trip", "stop").explode("stop").filter(~pl.col("stop").is_in(way.stops))
    apart = trips.filter(~pl.col("trip").is_in(way.runs["run"].implode()))
    if off.is_empty() and apart.is_empty():
        return
    finding = (
        f"Direction {way.direction} has other branches, and their calls are left out: "
        f"{counted(len(off), 'call')} of {counted(off['trip'].n_unique(), 'trip')}."
    )
    if len(apart):
        finding += f" So are {counted(len(apart), 'trip')} that share no link with it."
    stops = some_of([timetable.stop_label(one) for one in off["stop"].unique(maintain_order=True)])
    draft.warnings.add(
        lambda: f"{finding} To follow one, pass its stop to {argument('via')}: {stops}."
    )


def _share_of_missing_calls(course: Course) -> float:
    """A scenario has no slot after its rush, but its last buses meet trips that begin later."""
    rush, reached_s, missing, calls = course.out.window, 0.0, 0, 0
    for way in course.ways:
        joins_s = pl.col("pattern").list.first().replace_strict(range(len(way.stops)), way.times_s)
        alongside_s = pl.col("start_s") - joins_s - reached_s
        runs = way.runs.with_columns(alongside_s=alongside_s).filter(rush.holds("alongside_s"))
        missing += int(
            runs.filter(~pl.col("whole"), pl.col("start_s") >= rush.end_s)["calls"].sum()
        )
        calls += int(runs["calls"].sum())
        reached_s += way.times_s[-1] + (course.far.mean_s if course.far else 0)
    return missing / calls


def _describe_route(facts: dict[str, Any], course: Course) -> list[str]:
    lines = [_way_sentence(way) for way in facts["directions"]]
    far_s, home_s = facts["layovers_s"].values()
    if course.far:
        how = "by block_id" if course.far.from_blocks else "if it takes the next trip back"
        lines.append(
            f"Every whole trip out comes back, after {far_s:.0f} s at the far end ({how})."
        )
    lines.append(f"Early buses wait for the timetable at {some_of(facts['timepoints'])}.")
    if len(facts["timepoints"]) == len(course.ways):
        lines[-1] += " The feed singles out no timepoint on the way."
    if facts["fleet"]:
        fleet = counted(facts["vehicles_in_blocks"], "vehicle")
        if facts["fleet"] != facts["vehicles_in_blocks"]:
            fleet += f", and the model's is {facts['fleet']}"
        lines.append(
            f"The fleet is {fleet}. In the feed's blocks, a bus has "
            f"{home_s:.0f} s on average before its next trip out."
        )
    else:
        lines.append(f"No fleet is set, since {course.duties.why}. Each trip has its own vehicle.")
    return lines


def _way_sentence(way: dict[str, Any]) -> str:
    sentence = (
        f"Direction {way['direction']}, {way['from_stop']} to {way['to_stop']}: {way['stops']} "
        f"stops in {way['trip_time_s']:.0f} s. In {way['window']} the feed has "
        f"{counted(way['whole_trips'], 'whole trip')}"
    )
    if way["nearly_whole_trips"]:
        sentence += (
            f", counting {way['nearly_whole_trips']} with {WHOLE_SHARE:.0%} or more of the stops"
        )
    if way["short_trips"]:
        sentence += f", and {counted(way['short_trips'], 'short trip')}"
    return sentence + "."
