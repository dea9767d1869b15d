"""The steps that the import of a corridor and of a route have in common."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError, check_count, counted
from busgym.evaluation.seeds import day_keys
from busgym.importers import filling
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import link_times_s
from busgym.importers.counts import full_runs
from busgym.importers.draft import ASSUMED, FITTED, MEASURED, Draft, Leg, Row
from busgym.importers.gtfs import trip_time
from busgym.importers.gtfs.calendar import day_name
from busgym.importers.gtfs.calls import LEAST_WAIT_S, MOST_TIMEPOINT_SHARE
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.lines import add_line, check_corridor_size
from busgym.importers.names import label, printable, some_of
from busgym.importers.summary import Imported, finish
from busgym.importers.window import Window, clock
from busgym.scenario import service

EPISODES = 50
_MOST_EPISODES = 10_000
_UNEVEN_WAIT_S = 120
_LEAST_STOPS_FOR_A_HABIT = 3
_ODD_FACTOR, _ODD_S = 2.5, 100


def rush_window(text: str | None) -> Window:
    return Window.parse("07:00-09:00" if text is None else text)


@dataclasses.dataclass(frozen=True)
class Request:
    """`days` has the key of each day to simulate."""

    rush: Window
    assumptions: Assumptions
    days: np.ndarray

    @classmethod
    def parse(
        cls, window: str | None, assumptions: Assumptions | None, episodes: int, seed: int
    ) -> "Request":
        episodes = check_count("--episodes", episodes, 0, _MOST_EPISODES)
        days = day_keys(seed, max(episodes, 1))[:episodes]
        return cls(rush_window(window), assumptions or Assumptions(), days)

    @property
    def period(self) -> Window:
        return self.rush.with_warmup(self.assumptions.value("warmup_s"))


@contextlib.contextmanager
def naming_the_day(timetable: Timetable) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{timetable.feed.path}: {day_name(timetable.date)}: {error}") from None


def begin(timetable: Timetable, stops: Sequence[str], request: Request) -> Draft:
    name = printable(timetable.feed.path.resolve().stem) or "corridor"
    labels = [timetable.stop_label(stop) for stop in stops]
    draft = Draft.blank(name, labels, request.rush.length_s, timetable.feed.warnings)
    filling.assume_figure(draft, request.assumptions, "warmup_s")
    return draft


def with_stops_outside(visits: pl.DataFrame) -> pl.DataFrame:
    """Add how many calls its trip makes `before` and `after` each, and how many of those bar a use.

    That nobody may alight at a trip's first stop, or board at its last, is no bar.
    """
    before = pl.int_range(pl.len()).over("trip")
    visits = visits.with_columns(before=before, after=pl.len().over("trip") - 1 - before)
    for use, side in (("picks_up", "after"), ("drops_off", "before")):
        barred = (~pl.col(use) & (pl.col(side) > 0)).cast(pl.Int32)
        visits = visits.with_columns(
            (barred.cum_sum() - barred).over("trip").alias(f"no_{use}_before"),
            (barred.sum() - barred.cum_sum()).over("trip").alias(f"no_{use}_after"),
        )
    return visits


def runs_of(calls: pl.DataFrame) -> pl.DataFrame:
    firsts = pl.col("route", "pattern", "start_s", "before", "nominal").first()
    return calls.group_by("run").agg(firsts, pl.col("after").last())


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
        line = add_line(draft, name, pattern, np.array(starts_s), rush)
        if is_nominal:
            key = "timetable_s" if "timetable_s" in line else "offset_s"
            draft.set(line, key, line[key], f"{ASSUMED}, as frequencies.txt has no exact times")
        own_calls = calls.filter(pl.col("run").is_in(own))
        draft.legs[name] = [leg_of(own_calls, round(before), round(after))]


def describe_bars(draft: Draft) -> list[str]:
    """Where the feed lets nobody board or alight on a line, other than at a trip's ends."""
    scenario, sentences = draft.preview(), []
    for line in scenario.lines:
        names = (scenario.stops[index].name for index in service.served_stops(scenario, line))
        barred: dict[str, list[str]] = {"boards": [], "alights": []}
        for leg in draft.legs[line.name]:
            pickups, drop_offs = leg.shares()
            for place in range(len(pickups))[leg.inside]:
                name = next(names)
                if not pickups[place] and place < len(pickups) - 1:
                    barred["boards"].append(name)
                if not drop_offs[place] and place > 0:
                    barred["alights"].append(name)
        sentences += [
            f"On line {line.name}, nobody {verb} at {some_of(stops)}."
            for verb, stops in barred.items()
            if stops
        ]
    return sentences


def links_and_waits_s(
    calls: pl.DataFrame, dwells_s: np.ndarray, warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """By stop, the mean link into it less the model's dwell, and the scheduled wait at it."""
    full = full_runs(calls, len(dwells_s)).with_columns(
        link_s=link_times_s(), stay_s=(pl.col("departure_s") - pl.col("arrival_s")).clip(0)
    )
    if full.is_empty():
        raise InputError("no trip in the window calls at every stop of the corridor in turn")
    if backward := full.filter(pl.col("link_s") < 0)["run"].n_unique():
        warnings.append(f"Times run backwards along the corridor on {counted(backward, 'trip')}.")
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


def stays_at_s(calls: pl.DataFrame, position: int) -> np.ndarray:
    """The scheduled stay of each bus that goes on from this stop."""
    here = calls.filter(pl.col("follows").shift(-1), position=position)
    return (here["departure_s"] - here["arrival_s"]).to_numpy()


def set_layover(draft: Draft, stop: Row, wait_s: float, stays_s: np.ndarray) -> None:
    """Every bus rests for the mean of the scheduled waits."""
    draft.set(stop, "layover_s", wait_s, f"{MEASURED}, a scheduled wait at {stop['name']}")
    if np.ptp(stays_s) > _UNEVEN_WAIT_S:
        draft.warnings.append(
            f"The scheduled wait at {stop['name']} is from {stays_s.min():.0f} to "
            f"{stays_s.max():.0f} s. In the model, every bus waits the mean."
        )


def mark_untimed_links(draft: Draft, stops: Sequence[Row], calls: pl.DataFrame) -> None:
    """A link is not measured unless the feed gives most trips a time at both of its ends."""
    timed = pl.col("timed")
    links = full_runs(calls, len(stops)).with_columns(timed & timed.shift()).filter("follows")
    for position, share in links.group_by("position").agg(timed.mean()).rows():
        stop = stops[position]
        if share <= 0.5 and draft.source(stop, "link_mean_s") == MEASURED:
            note = f"{FITTED}, a share of the time between two stops that the feed times"
            draft.set(stop, "link_mean_s", stop["link_mean_s"], note)


def _doubt_odd_trips(full: pl.DataFrame, warnings: list[str]) -> None:
    """A slip in one trip's times would shift the mean of all."""
    time_s = pl.col("link_s")
    runs = full.group_by("run", "start_s").agg(time_s.sum()).with_columns(usual_s=time_s.median())
    usual_s = pl.col("usual_s")
    odd = runs.filter(
        ~time_s.is_between(usual_s / _ODD_FACTOR, usual_s * _ODD_FACTOR),
        (time_s - usual_s).abs() > _ODD_S,
    )
    for _, start_s, own_s, median_s in odd.sort("start_s").head(1).rows():
        warnings.append(
            f"The running time is far from the usual {median_s:.0f} s on "
            f"{counted(len(odd), 'trip')}, such as {own_s:.0f} s at {clock(start_s)}. The link "
            "times are means that include it."
        )


def conclude(
    draft: Draft,
    timetable: Timetable,
    request: Request,
    facts: Mapping[str, Any],
    sections: Mapping[str, Sequence[str]] | None = None,
) -> Imported:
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
    draft.table["fit"] = trip_time.describe(facts["fit"])
    sections = {
        **(sections or {}),
        "Closed to patrons": describe_bars(draft),
        "Fit": draft.table["fit"],
    }
    columns = {"in_feed_s": [None, *facts["mean_link_s"]]}
    return finish(draft, facts, [opening], columns, sections | feed.dropped.sections())
