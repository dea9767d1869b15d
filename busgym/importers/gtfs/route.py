"""From a feed and the name of a route to a scenario."""

import datetime
import itertools

import numpy as np
import polars as pl

from busgym.files import PathLike
from busgym.importers import filling
from busgym.importers.assumptions import Assumptions
from busgym.importers.draft import ASSUMED, MEASURED, Draft
from busgym.importers.gtfs import building, route_summary, terminals, trip_time
from busgym.importers.gtfs.building import Request
from busgym.importers.gtfs.calls import LEAST_WAIT_S
from busgym.importers.gtfs.course import BOTH, Course, find_course
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.names import printable
from busgym.importers.summary import Imported
from busgym.importers.window import Window
from busgym.scenario import service
from busgym.scenario.timetable import planned_times

_AROUND_S = 6 * 3600  # takes in the trips back, and the trips after those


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
    episodes: int = building.EPISODES,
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
    via_stops = () if via is None else timetable.end("--via", via).stops
    wanted = BOTH if direction is None else str(direction).strip()
    with building.naming_the_day(timetable):
        course = find_course(timetable, visits, sharing, wanted, via_stops, (rush, period))
    timetable.check_rows(course.ways[-1].window, own)
    imported = Window(period.start_s, course.ways[-1].window.end_s)
    timetable.feed.warnings += timetable.check_frequencies(imported, own)
    with building.naming_the_day(timetable):
        return _build(timetable, course, request)


def _build(timetable: Timetable, course: Course, request: Request) -> Imported:
    stops = [stop for way in course.ways for stop in way.stops]
    draft = building.begin(timetable, stops, request)
    route = course.out.runs.filter("whole")["route"].mode().sort()[0]
    draft.table["name"] += f" route {printable(timetable.route_names[route])}"
    _add_lines(draft, timetable, course, route, request)
    filling.assume_the_rest(draft, request.assumptions)

    ends = itertools.accumulate((len(way.stops) for way in course.ways), initial=0)
    spans = [range(first, end) for first, end in itertools.pairwise(ends)]
    dwells_s = _planned_dwells_s(draft)
    links_s = _set_waits(draft, course, spans, dwells_s)
    if course.far:
        terminals.set_far_turn(draft, timetable, course, dwells_s[spans[1][0]])
    # A turn that is shorter than the next trip's first dwell is paid for by the link before it.
    for span, turn, index in (
        (spans[0], course.far, spans[-1][0]),
        (spans[-1], course.duties.home, 0),
    ):
        if turn and turn.mean_s < dwells_s[index] + 1:
            links_s[span[-1]] -= dwells_s[index] + 1 - turn.mean_s
    floored = filling.set_net_links(draft, request.assumptions, links_s[1:])
    for span, way in zip(spans, course.ways, strict=True):
        building.mark_untimed_links(draft, draft.stops[span.start : span.stop], way.rush_calls)
    filling.assume_link_spread(draft, request.assumptions)
    terminals.set_fleet(draft, timetable, course, dwells_s[0], request.assumptions)
    times_s = {span: way.times_s[-1] for span, way in zip(spans, course.ways, strict=True)}
    trip_time.fit_slack(draft, times_s, request.days)

    facts = route_summary.count_route(draft, timetable, course, route)
    facts["fit"] = trip_time.check_trip_time(draft, facts["mean_first_to_last_s"], request.days)
    route_summary.add_doubts(draft, timetable, course)
    sections = {"Route": route_summary.describe(facts, course)}
    facts["floored_links"] = floored
    return building.conclude(draft, timetable, request, facts, sections)


def _add_lines(
    draft: Draft, timetable: Timetable, course: Course, route: str, request: Request
) -> None:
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
    named = pl.concat(runs, how="vertical_relaxed").with_columns(route=pl.lit(route))
    calls = pl.concat(way.calls for way in course.ways)
    building.add_lines(draft, timetable, named, calls, request.rush)
    draft.legs[draft.lines[0]["name"]] = [
        building.leg_of(way.whole_calls, 0, 0) for way in course.ways
    ]
    if len(draft.lines) == 1:
        return
    for row in draft.lines:
        draft.set(row, "group", printable(route), "patrons may take any of the route's buses")
    if not request.assumptions.given("common_line_share"):
        shares = pl.concat(
            way.runs.filter(way.window.holds("start_s"))["calls"] / len(way.stops)
            for way in course.ways
        )
        share = round(float(shares.to_numpy().mean()), 2)
        draft.assume(
            draft.table, "common_line_share", share, request.assumptions, "common_line_share"
        )


def _planned_dwells_s(draft: Draft) -> np.ndarray:
    """Those of the model's own timetable, which will then be the feed's."""
    scenario = draft.preview()
    times = planned_times(scenario)
    return times.standing_s[0] + times.door_share[0] * service.headway_s(scenario.lines[0])


def _set_waits(
    draft: Draft, course: Course, spans: list[range], dwells_s: np.ndarray
) -> np.ndarray:
    """Set timepoints and scheduled waits, and give what is left for the link into each stop."""
    net_s = np.full(len(draft.stops), np.nan)
    draft.set(draft.stops[0], "timepoint", True, f"{ASSUMED}, as no bus leaves a terminal early")
    for span, way in zip(spans, course.ways, strict=True):
        calls = way.rush_calls
        links_s, waits_s = building.links_and_waits_s(calls, dwells_s[span], draft.warnings)
        net_s[span[1:]] = links_s[1:]
        timepoints = way.timepoints()
        for position, note in timepoints.items():
            draft.set(draft.stops[span[position]], "timepoint", True, note)
        for position in np.flatnonzero(waits_s).tolist():
            stop, wait_s = draft.stops[span[position]], float(waits_s[position])
            stays_s = building.stays_at_s(way.full_calls, position)
            # The wait of a few trips, as for a change of driver, makes no timepoint.
            if position in timepoints or np.mean(stays_s >= LEAST_WAIT_S) >= 0.5:
                draft.set(stop, "timepoint", True, MEASURED)
                draft.set(
                    stop, "slack_s", wait_s, f"{MEASURED}, a scheduled wait at {stop['name']}"
                )
            else:
                building.set_layover(draft, stop, wait_s, stays_s)
    return net_s
