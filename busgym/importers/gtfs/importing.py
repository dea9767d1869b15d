"""From a feed and two stops to a scenario."""

import datetime
from collections.abc import Sequence

import polars as pl

from busgym.files import PathLike
from busgym.importers import filling
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import End, corridor_calls, drop_opposed, find_corridor
from busgym.importers.counts import count_service
from busgym.importers.gtfs import building
from busgym.importers.gtfs.building import Request
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.gtfs.trip_time import check_trip_time
from busgym.importers.lines import suggest_groups
from busgym.importers.summary import Imported
from busgym.importers.window import Window
from busgym.scenario.keys import DAY_S


def import_gtfs(
    feed: PathLike,
    from_stop: str,
    to_stop: str,
    *,
    date: str | datetime.date | None = None,
    window: str | None = None,
    via: str | None = None,
    assumptions: Assumptions | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    episodes: int = building.EPISODES,
    seed: int = 0,
) -> Imported:
    """Build a scenario from the timetable between two stops.

    Args:
        feed: A GTFS zip, or its unpacked folder.
        from_stop: The corridor's first stop, by id, code or name.
        to_stop: Its last stop.
        date: The service date; by default the busiest weekday.
        window: The rush; by default `"07:00-09:00"`.
        via: A stop on the way, where buses take several.
        assumptions: Demand, berths and variability, which a feed does not have.
        date_order: `"dmy"` or `"mdy"`, for dates such as 03/04/2024.
        encoding: The code page of files that are neither Unicode nor Windows-1252.
        episodes: Days to simulate against the timetable's trip time; 0 for none.
        seed: Fixes those days.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    request = Request.parse(window, assumptions, episodes, seed)
    timetable = Timetable.read(feed, encoding, date, date_order)
    named = (("--from", from_stop), ("--via", via), ("--to", to_stop))
    ends = [timetable.end(flag, stop) for flag, stop in named if stop is not None]
    at_ends = timetable.calling_at({*ends[0].stops, *ends[-1].stops})
    timetable.check_service(request.rush, at_ends)
    timetable.check_rows(request.period, at_ends)
    day = Window(0, max(DAY_S, request.rush.end_s))
    visits = timetable.visits(day, at_ends, bays={stop for end in ends for stop in end.stops})
    with building.naming_the_day(timetable):
        corridor = find_corridor(visits, ends, request.rush, timetable.feed.warnings)
    _warn_of_namesakes(timetable, ends, corridor, set(visits["stop"]))
    along = timetable.calling_at(corridor)
    timetable.check_rows(request.period, along)
    timetable.feed.warnings += timetable.check_frequencies(request.period, along)
    visits = timetable.visits(request.period, along, corridor, accounted=True)
    with building.naming_the_day(timetable):
        return _build(timetable, visits, corridor, request)


def _warn_of_namesakes(
    timetable: Timetable, ends: Sequence[End], corridor: Sequence[str], in_use: set[str]
) -> None:
    for end, stop in ((ends[0], corridor[0]), (ends[-1], corridor[-1])):
        if (choices := len(in_use.intersection(end.stops))) > 1:
            timetable.feed.warnings.append(
                f"{end.name!r} can mean {choices} stops. The corridor uses "
                f"{timetable.stop_label(stop)}; give an id for another."
            )


def _build(
    timetable: Timetable, visits: pl.DataFrame, corridor: Sequence[str], request: Request
) -> Imported:
    rush, assumptions = request.rush, request.assumptions
    draft = building.begin(timetable, corridor, request)
    calls = corridor_calls(building.with_stops_outside(visits), corridor)
    calls = drop_opposed(calls, rush, draft.warnings)
    rush_calls = calls.filter(rush.holds("start_s"))
    building.add_lines(draft, timetable, building.runs_of(calls), calls, rush)
    suggest_groups(draft)
    filling.assume_the_rest(draft, assumptions)

    dwells_s = filling.modelled_dwells_s(draft)
    links_s, waits_s = building.links_and_waits_s(rush_calls, dwells_s, draft.warnings)
    for position, wait_s in enumerate(waits_s.tolist()):
        if wait_s:
            stays_s = building.stays_at_s(rush_calls, position)
            building.set_layover(draft, draft.stops[position], wait_s, stays_s)
    floored = filling.set_net_links(draft, assumptions, links_s[1:])
    building.mark_untimed_links(draft, draft.stops, rush_calls)
    filling.assume_link_spread(draft, assumptions)

    facts = count_service(rush_calls, corridor, timetable.route_names)
    facts["fit"] = check_trip_time(draft, facts["mean_first_to_last_s"], request.days)
    return building.conclude(draft, timetable, request, {**facts, "floored_links": floored})
