"""From a GTFS feed and two stops to a scenario.

The import of a whole route, in `route_pipeline`, takes the public steps from here.
"""

import collections
import contextlib
import dataclasses
import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError, argument, check_count, counted
from busgym.evaluation.seeds import day_keys
from busgym.files import PathLike
from busgym.importers import defaults
from busgym.importers.assumptions import Assumptions
from busgym.importers.calibration import record, trip_doubts
from busgym.importers.corridor import (
    End,
    corridor_calls,
    count_service,
    drop_opposed,
    find_corridor,
    full_runs,
    label,
    link_times_s,
    printable,
    some_of,
)
from busgym.importers.draft import (
    Draft,
    Leg,
    Note,
    Row,
    Warnings,
    add_line,
    blank_table,
    check_corridor_size,
    suggest_groups,
)
from busgym.importers.gtfs.calendar import day_name
from busgym.importers.gtfs.calls import (
    LEAST_WAIT_S,
    MOST_TIMEPOINT_SHARE,
    runs_of,
    with_stops_outside,
)
from busgym.importers.gtfs.timetable import Timetable, rush_window
from busgym.importers.summary import Imported, finish
from busgym.importers.values import Window, clock
from busgym.scenario import service
from busgym.scenario.keys import DAY_S
from busgym.scenario.sources import Source

EPISODES = 50

_MOST_EPISODES = 10_000
_UNEVEN_WAIT_S = 120
_LEAST_STOPS_FOR_A_HABIT = 3
_ODD_FACTOR, _ODD_S = 2.5, 100


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for. `days` has the key of each day to simulate."""

    rush: Window
    assumptions: Assumptions
    days: np.ndarray

    @classmethod
    def parse(
        cls, window: str | None, assumptions: Assumptions | None, episodes: int, seed: int
    ) -> "Request":
        episodes = check_count(argument("episodes"), episodes, 0, _MOST_EPISODES)
        days = day_keys(seed, max(episodes, 1))[:episodes]
        return cls(rush_window(window), assumptions or Assumptions(), days)

    @property
    def period(self) -> Window:
        """The rush with its warm-up."""
        return self.rush.with_warmup(self.assumptions.value("warmup_s"))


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
    episodes: int = EPISODES,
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
    names = (argument("from_stop", "--from"), argument("via"), argument("to_stop", "--to"))
    named = zip(names, (from_stop, via, to_stop), strict=True)
    ends = [timetable.end(name, stop) for name, stop in named if stop is not None]
    at_ends = timetable.calling_at({*ends[0].stops, *ends[-1].stops})
    timetable.check_service(request.rush, at_ends)
    timetable.check_rows(request.period, at_ends)
    day = Window(0, max(DAY_S, request.rush.end_s))
    visits = timetable.visits(day, at_ends, bays={stop for end in ends for stop in end.stops})
    with naming_the_day(timetable):
        corridor = find_corridor(visits, ends, request.rush, timetable.feed.warnings)
    _warn_of_namesakes(timetable, ends, corridor, set(visits["stop"]))
    along = timetable.calling_at(corridor)
    timetable.check_rows(request.period, along)
    timetable.check_frequencies(request.period, timetable.feed.warnings, along)
    visits = timetable.visits(request.period, along, corridor, accounted=True)
    with naming_the_day(timetable):
        return _build(timetable, visits, corridor, request)


@contextlib.contextmanager
def naming_the_day(timetable: Timetable) -> Iterator[None]:
    """Put the feed and the date before the message of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{timetable.feed.path}: {day_name(timetable.date)}: {error}") from None


def _warn_of_namesakes(
    timetable: Timetable, ends: Sequence[End], corridor: Sequence[str], in_use: set[str]
) -> None:
    for end, stop in ((ends[0], corridor[0]), (ends[-1], corridor[-1])):
        if (choices := len(in_use.intersection(end.stops))) > 1:
            timetable.feed.warnings.add(
                f"{end.name!r} can mean {choices} stops. The corridor uses "
                f"{timetable.stop_label(stop)}; give an id for another."
            )


def _build(
    timetable: Timetable, visits: pl.DataFrame, corridor: Sequence[str], request: Request
) -> Imported:
    rush = request.rush
    draft = begin_draft(timetable, corridor, request)
    calls = corridor_calls(with_stops_outside(visits), corridor)
    calls = drop_opposed(calls, rush, draft.warnings)
    rush_calls = calls.filter(rush.holds("start_s"))
    add_lines(draft, timetable, runs_of(calls), calls, rush)
    suggest_groups(draft)
    defaults.assume_the_rest(draft)

    dwells_s = defaults.modelled_dwells_s(draft)
    links_s, waits_s = links_and_waits_s(rush_calls, dwells_s, draft.warnings)
    for position, wait_s in enumerate(waits_s.tolist()):
        if wait_s:
            stays_s = stays_at_s(rush_calls, position)
            set_layover(draft, draft.stops[position], wait_s, stays_s)
    floored = defaults.set_net_links(draft, links_s[1:])
    mark_untimed_links(draft, draft.stops, rush_calls)
    defaults.assume_link_spread(draft)

    facts = count_service(rush_calls, corridor, timetable.route_names)
    facts["fit"] = check_trip_time(draft, facts["mean_first_to_last_s"], request.days)
    return conclude(draft, timetable, request, {**facts, "floored_links": floored})


def begin_draft(timetable: Timetable, stops: Sequence[str], request: Request) -> Draft:
    name = printable(timetable.feed.path.resolve().stem) or "corridor"
    labels = [timetable.stop_label(stop) for stop in stops]
    table = blank_table(name, labels, request.rush)
    draft = Draft(table, timetable.feed.warnings, request.assumptions)
    defaults.assume_parameter(draft, "warmup_s")
    return draft


def add_lines(
    draft: Draft, timetable: Timetable, runs: pl.DataFrame, calls: pl.DataFrame, rush: Window
) -> None:
    """A line for each route and pattern of stops that runs in the window, the longest first."""
    in_rush = rush.holds("start_s")
    patterns = (
        runs.group_by("route", "pattern")
        .agg(
            "start_s",
            pl.col("before", "after").median(),
            pl.col("nominal").filter(in_rush).any(),
            pl.col("run").filter(in_rush),
        )
        .filter(pl.col("run").list.len() > 0)
        .rows()
    )
    check_corridor_size(len(draft.stops), len(patterns))
    patterns.sort(key=lambda row: (-len(row[1]), row[0], -len(row[-1]), row[1]))
    variants: collections.Counter[str] = collections.Counter()
    for route, pattern, starts_s, before, after, is_nominal, own in patterns:
        variants[printable(route)] += 1
        name = label(timetable.route_names[route], route, variants[printable(route)])
        line = add_line(draft, name, pattern, np.array(starts_s), rush, None, Note.measured())
        if is_nominal:
            key = "timetable_s" if "timetable_s" in line else "offset_s"
            draft.set(line, key, line[key], Note.assumed("as frequencies.txt has no exact times"))
        own_calls = calls.filter(pl.col("run").is_in(own))
        draft.legs[name] = [leg_of(own_calls, round(before), round(after))]


def leg_of(calls: pl.DataFrame, before: int, after: int) -> Leg:
    """The leg that these runs share, with the share of them that picks up or drops off, by stop."""
    shares, by_stop = [], calls.group_by("position").agg(pl.col("picks_up", "drops_off").mean())
    by_run = calls.group_by("run").agg(pl.col("^.*before$").first(), pl.col("^.*after$").last())
    for use in ("picks_up", "drops_off"):
        earlier, later = (
            1 - int(by_run[f"no_{use}_{side}"].sum()) / max(int(by_run[side].sum()), 1)
            for side in ("before", "after")
        )
        shares.append((*[earlier] * before, *by_stop.sort("position")[use], *[later] * after))
    return Leg(len(by_stop), before, after, *shares)


def links_and_waits_s(
    calls: pl.DataFrame, dwells_s: np.ndarray, warnings: Warnings
) -> tuple[np.ndarray, np.ndarray]:
    """By stop, the mean link into it less the model's dwell, and the scheduled wait at it."""
    full = full_runs(calls, len(dwells_s)).with_columns(
        link_s=link_times_s(), stay_s=(pl.col("departure_s") - pl.col("arrival_s")).clip(0)
    )
    if full.is_empty():
        raise InputError("no trip in the window calls at every stop of the corridor in turn")
    if backward := full.filter(pl.col("link_s") < 0)["run"].n_unique():
        warnings.add(f"Times run backwards along the corridor on {counted(backward, 'trip')}.")
    _doubt_odd_trips(full, warnings)
    means = full.group_by("position").agg(pl.col("link_s", "stay_s").mean()).sort("position")
    links_s, stays_s = means["link_s", "stay_s"].fill_null(0).to_numpy(writable=True).T
    stays_s[[0, -1]] = 0  # a stay at either end is not running time
    waits_s = (stays_s - dwells_s).round(1)
    waits_s[waits_s < LEAST_WAIT_S] = 0
    inner_s = stays_s[1:-1]
    is_habit = np.sum(inner_s >= LEAST_WAIT_S) > MOST_TIMEPOINT_SHARE * len(inner_s)
    if is_habit and len(inner_s) >= _LEAST_STOPS_FOR_A_HABIT:
        # A stay that nearly every stop is given is an allowance for dwell, however long.
        waits_s[stays_s < np.median(inner_s) + LEAST_WAIT_S] = 0
    return links_s + stays_s - waits_s - dwells_s, waits_s


def _doubt_odd_trips(full: pl.DataFrame, warnings: Warnings) -> None:
    """A slip in one trip's times would shift the mean of all."""
    time_s = pl.col("link_s")
    runs = full.group_by("run", "start_s").agg(time_s.sum()).with_columns(usual_s=time_s.median())
    usual_s = pl.col("usual_s")
    odd = runs.filter(
        ~time_s.is_between(usual_s / _ODD_FACTOR, usual_s * _ODD_FACTOR),
        (time_s - usual_s).abs() > _ODD_S,
    )
    for _, start_s, own_s, median_s in odd.sort("start_s").head(1).rows():
        warnings.add(
            f"The running time is far from the usual {median_s:.0f} s on "
            f"{counted(len(odd), 'trip')}, such as {own_s:.0f} s at {clock(start_s)}. The link "
            "times are means that include it."
        )


def stays_at_s(calls: pl.DataFrame, position: int) -> np.ndarray:
    """The scheduled stay of each bus that goes on from this stop."""
    here = calls.filter(pl.col("follows").shift(-1), position=position)
    return (here["departure_s"] - here["arrival_s"]).to_numpy()


def set_layover(draft: Draft, stop: Row, wait_s: float, stays_s: np.ndarray) -> None:
    """Every bus rests for the mean of the scheduled waits."""
    draft.set(stop, "layover_s", wait_s, Note.measured(f"a scheduled wait at {stop['name']}"))
    if np.ptp(stays_s) > _UNEVEN_WAIT_S:
        draft.warnings.add(
            f"The scheduled wait at {stop['name']} is from {stays_s.min():.0f} to "
            f"{stays_s.max():.0f} s. In the model, every bus waits the mean."
        )


def mark_untimed_links(draft: Draft, stops: Sequence[Row], calls: pl.DataFrame) -> None:
    """A link is not measured unless the feed gives most trips a time at both of its ends."""
    timed = pl.col("timed")
    links = full_runs(calls, len(stops)).with_columns(timed & timed.shift()).filter("follows")
    for position, share in links.group_by("position").agg(timed.mean()).rows():
        stop = stops[position]
        if share <= 0.5 and draft.source(stop, "link_mean_s") is Source.MEASURED:
            note = Note.fitted("a share of the time between two stops that the feed times")
            draft.set(stop, "link_mean_s", stop["link_mean_s"], note)


def check_trip_time(draft: Draft, timetabled_s: float, days: np.ndarray) -> dict[str, Any] | None:
    """The facts of the fit. A poor one is written into the scenario."""
    if not len(days):
        return None
    (trip_s,) = simulated_s(draft, [range(len(draft.stops))], days)
    for sentence in trip_doubts(trip_s, timetabled_s, "in the timetable"):
        draft.warnings.add(sentence)
    times_s = {"timetabled": round(timetabled_s, 1), "simulated": round(trip_s, 1)}
    return {"episodes": len(days), "trip_time_s": times_s}


def simulated_s(draft: Draft, spans: Sequence[range], days: np.ndarray) -> list[float]:
    """For each span of stops, the mean time from going on from its first to leaving its last.

    It is that of the rush buses which call at every stop, without holding.
    """
    template, times_s = record(draft, days, "departure_s", "rest_after_s")
    scenario, stops = template.scenario, len(draft.stops)
    whole = np.array([len(service.served_stops(scenario, one)) == stops for one in scenario.lines])
    own = template.is_rush & whole[template.bus_lines]
    left_s, rested_s = np.nan_to_num(times_s[:, :, own]).mean((1, 2))
    # A wait in the berth is over when the bus departs.
    rested_s *= [not service.waits_in_berth(scenario, stop) for stop in scenario.stops]
    return [float(left_s[one[-1]] - left_s[one[0]] - rested_s[one[0]]) for one in spans]


def conclude(
    draft: Draft,
    timetable: Timetable,
    request: Request,
    facts: Mapping[str, Any],
    sections: Mapping[str, Sequence[str]] | None = None,
) -> Imported:
    """Add what every import of a feed reports, and write the summary."""
    feed, day = timetable.feed, day_name(timetable.date)
    facts = {
        "service_date": str(timetable.date),
        "window": str(request.rush),
        "stop_names": [timetable.stop_names.get(stop) for stop in facts["stop_ids"]],
        **facts,
        "dropped_rows": feed.dropped.rows,
        "ignored_figures": feed.dropped.figures,
    }
    opening = (
        f"From the GTFS feed {feed.path.name}: {day}, {request.rush}. "
        f"Time 0 of the scenario is {clock(request.period.start_s)}."
    )
    draft.table["fit"] = _describe_trip_time(facts["fit"])
    sections = {
        **(sections or {}),
        "Closed to patrons": _describe_closed_stops(draft),
        "Fit": draft.table["fit"],
    }
    columns = {"in_feed_s": [None, *facts["mean_link_s"]]}
    return finish(draft, facts, [opening], columns, sections | feed.dropped.sections())


def _describe_trip_time(fit: dict[str, Any] | None) -> list[str]:
    if fit is None:
        return []
    timetabled_s, trip_s = fit["trip_time_s"].values()
    change = f" ({trip_s / timetabled_s - 1:+.1%})" if timetabled_s > 0 else ""
    return [
        f"A trip takes {trip_s:.0f} s in the model and {timetabled_s:.0f} s in the timetable"
        f"{change}, over {counted(fit['episodes'], 'day')} without holding.",
        "A timetable cannot show how much buses bunch. Stop events can: see import events.",
    ]


def _describe_closed_stops(draft: Draft) -> list[str]:
    """Where the feed lets nobody board or alight on a line, other than at a trip's ends."""
    scenario, sentences = draft.preview(), []
    for line in scenario.lines:
        names = (scenario.stops[index].name for index in service.served_stops(scenario, line))
        closed: dict[str, list[str]] = {"boards": [], "alights": []}
        for leg in draft.legs[line.name]:
            pickups, drop_offs = leg.shares()
            for place in range(len(pickups))[leg.inside]:
                name = next(names)
                if not pickups[place] and place < len(pickups) - 1:
                    closed["boards"].append(name)
                if not drop_offs[place] and place > 0:
                    closed["alights"].append(name)
        sentences += [
            f"On line {line.name}, nobody {verb} at {some_of(stops)}."
            for verb, stops in closed.items()
            if stops
        ]
    return sentences
