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
from busgym.importers.draft import Draft, Leg
from busgym.importers.gtfs import trip_time
from busgym.importers.gtfs.calendar import day_name
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.lines import add_line, check_corridor_size
from busgym.importers.names import label, printable
from busgym.importers.summary import Imported, finish
from busgym.importers.window import Window, clock

EPISODES = 50
_MOST_EPISODES = 10_000
_LEAST_WAIT_S = 30  # a shorter stay is the timetable's allowance for dwell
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
    """Add how many calls its trip makes `before` and `after` each."""
    before = pl.int_range(pl.len()).over("trip")
    return visits.with_columns(before=before, after=pl.len().over("trip") - 1 - before)


def runs_of(calls: pl.DataFrame) -> pl.DataFrame:
    firsts = pl.col("route", "pattern", "start_s", "before").first()
    return calls.group_by("run").agg(firsts, pl.col("after").last())


def add_lines(draft: Draft, timetable: Timetable, runs: pl.DataFrame, rush: Window) -> None:
    """A line for each route and pattern of stops that runs in the window, the longest first."""
    patterns = (
        runs.group_by("route", "pattern")
        .agg("start_s", pl.col("before", "after").median(), trips=rush.holds("start_s").sum())
        .filter(pl.col("trips") > 0)
        .rows()
    )
    check_corridor_size(len(draft.stops), len(patterns))
    patterns.sort(key=lambda row: (-len(row[1]), row[0], -row[-1], row[1]))
    variants: collections.Counter[str] = collections.Counter()
    for route, pattern, starts_s, before, after, _ in patterns:
        variants[printable(route)] += 1
        name = label(timetable.route_names[route], route, variants[printable(route)])
        add_line(draft, name, pattern, np.array(starts_s), rush)
        draft.legs[name] = [Leg(len(pattern), round(before), round(after))]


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
    waits_s[waits_s < _LEAST_WAIT_S] = 0
    return links_s + stays_s - waits_s - dwells_s, waits_s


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
    sections = {**(sections or {}), "Fit": draft.table["fit"]}
    columns = {"in_feed_s": [None, *facts["mean_link_s"]]}
    return finish(draft, facts, [opening], columns, sections | feed.dropped.sections())
