"""From a feed and two stops to a scenario."""

import collections
import datetime
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from busgym.errors import InputError
from busgym.files import PathLike
from busgym.importers import filling
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import End, corridor_calls, drop_opposed, find_corridor, link_times_s
from busgym.importers.counts import count_service, full_runs
from busgym.importers.draft import Draft
from busgym.importers.gtfs.calendar import day_name
from busgym.importers.gtfs.feed import open_feed
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.lines import add_line, check_corridor_size, suggest_groups
from busgym.importers.names import label, printable
from busgym.importers.summary import Imported, counted, finish
from busgym.importers.window import Window, clock
from busgym.scenario.keys import DAY_S

MORNING_RUSH = "07:00-09:00"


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

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    assumptions = assumptions or Assumptions()
    rush = Window.parse(MORNING_RUSH if window is None else window)
    with open_feed(feed, encoding) as files:
        timetable = Timetable(files, date, date_order)
    timetable.check_service(rush)
    named = (("--from", from_stop), ("--via", via), ("--to", to_stop))
    ends = [timetable.end(flag, stop) for flag, stop in named if stop is not None]
    day = Window(0, max(DAY_S, rush.end_s))
    visits = timetable.visits(day, {*ends[0].stops, *ends[-1].stops})
    try:
        corridor = find_corridor(visits, ends, rush, files.warnings)
        _warn_of_namesakes(timetable, ends, corridor, files.warnings)
        return _build(Path(feed), timetable, corridor, rush, assumptions, files.warnings)
    except InputError as error:
        raise InputError(f"{feed}: {day_name(timetable.date)}: {error}") from None


def _warn_of_namesakes(
    timetable: Timetable, ends: Sequence[End], corridor: Sequence[str], warnings: list[str]
) -> None:
    for end, stop in ((ends[0], corridor[0]), (ends[-1], corridor[-1])):
        if len(end.stops) > 1:
            warnings.append(
                f"{end.name!r} can mean {len(end.stops)} stops. The corridor uses "
                f"{timetable.stop_label(stop)}; give an id for another."
            )


def _build(
    feed: Path,
    timetable: Timetable,
    corridor: Sequence[str],
    rush: Window,
    assumptions: Assumptions,
    warnings: list[str],
) -> Imported:
    period = rush.with_warmup(assumptions.value("warmup_s"))
    calls = corridor_calls(timetable.visits(period, corridor), corridor)
    calls = drop_opposed(calls, rush, warnings)
    rush_calls = calls.filter(rush.holds("start_s"))
    stop_names = [timetable.stop_label(stop) for stop in corridor]
    draft = Draft.blank(
        printable(feed.resolve().stem) or "corridor", stop_names, rush.length_s, warnings
    )
    filling.assume_figure(draft, assumptions, "warmup_s")
    _add_lines(draft, timetable, calls, rush)
    suggest_groups(draft)
    filling.assume_the_rest(draft, assumptions)
    floored = filling.set_net_links(draft, assumptions, _net_links_s(draft, rush_calls))
    filling.assume_link_spread(draft, assumptions)

    facts = {
        "service_date": str(timetable.date),
        "window": str(rush),
        "stop_names": [timetable.stop_names.get(stop) for stop in corridor],
        **count_service(rush_calls, corridor, timetable.route_names),
        "floored_links": floored,
    }
    opening = [
        f"From the GTFS feed {feed.name}: {day_name(timetable.date)}, {rush}. "
        f"Time 0 of the scenario is {clock(period.start_s)}.",
    ]
    return finish(draft, facts, opening, {"in_feed_s": [None, *facts["mean_link_s"]]})


def _add_lines(draft: Draft, timetable: Timetable, calls: pl.DataFrame, rush: Window) -> None:
    """A line for each route and pattern of stops that runs in the window."""
    patterns = (
        calls.unique("run")
        .group_by("route", "pattern")
        .agg("start_s", trips=rush.holds("start_s").sum())
        .filter(pl.col("trips") > 0)
        .rows()
    )
    check_corridor_size(len(draft.stops), len(patterns))
    patterns.sort(key=lambda row: (-len(row[1]), row[0], -row[3], row[1]))
    variants: collections.Counter[str] = collections.Counter()
    for route, pattern, starts_s, _ in patterns:
        variants[printable(route)] += 1
        name = label(timetable.route_names[route], route, variants[printable(route)])
        add_line(draft, name, pattern, np.array(starts_s), rush)


def _net_links_s(draft: Draft, calls: pl.DataFrame) -> np.ndarray:
    """The timetable's time from departure to departure, less the dwell that the model adds."""
    full = full_runs(calls, len(draft.stops)).with_columns(
        link_s=link_times_s(), stay_s=(pl.col("departure_s") - pl.col("arrival_s")).clip(0)
    )
    if full.is_empty():
        raise InputError("no trip in the window calls at every stop of the corridor in turn")
    if backward := full.filter(pl.col("link_s") < 0)["run"].n_unique():
        draft.warnings.append(
            f"Times run backwards along the corridor on {counted(backward, 'trip')}."
        )
    means = full.filter("follows").group_by("position").agg(pl.col("link_s", "stay_s").mean())
    links_s, stays_s = means.sort("position")["link_s", "stay_s"].to_numpy(writable=True).T
    dwells_s = filling.modelled_dwells_s(draft)[1:]
    stays_s[-1] = min(stays_s[-1], dwells_s[-1])  # a layover at the end is not running time
    return links_s + stays_s - dwells_s
