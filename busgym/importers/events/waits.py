"""Where buses stand beside the road: layovers, and timepoints that early buses wait at."""

import dataclasses

import numpy as np
import polars as pl

from busgym.importers.assumptions import Assumptions
from busgym.importers.draft import MEASURED, Draft, Row
from busgym.importers.dropped import Dropped
from busgym.importers.events.visits import MAX_DWELL_S, has_stays, stays_s
from busgym.importers.filling import modelled_dwells_s

_LONG_MEDIAN_S, _LONG_QUARTILE_S = 60, 100
_LEAST_SD_S = 10
# For a timepoint: the least visits, and the largest share of their variance left unexplained.
_TO_FIND, _TO_KEEP = (15, 0.4), (5, 0.8)
_KNEES = np.linspace(0, 1, 101)


@dataclasses.dataclass(frozen=True)
class _Wait:
    """A span of `least_s`, and more for a bus that is less than `due_s` later than the mean."""

    least_s: float
    due_s: float
    mean_wait_s: float
    unexplained_sd_s: float


def measure_waits(
    draft: Draft, rush: pl.DataFrame, turn: int | None, assumptions: Assumptions, dropped: Dropped
) -> None:
    """Set layovers and timepoints, and take those that lie in a link's time out of it."""
    dwells_s, two_times = modelled_dwells_s(draft), has_stays(rush)
    rush = _with_spans(rush, dwells_s)
    behind_s, standing, unheeded = 0.0, [], []
    for (position,), calls in sorted(rush.partition_by("position", as_dict=True).items()):
        if position == len(draft.stops) - 1:
            continue
        stop, following = draft.stops[position : position + 2]
        stays = calls.drop_nulls("idle_s") if two_times and position != turn else calls.clear()
        links = calls.drop_nulls("link_s")
        # The model's timetable allows nothing for queueing, so its slack must.
        queued_s = calls.select((pl.col("opened_s") - pl.col("arrival_s")).mean()).item() or 0
        behind_s += max(0, queued_s - draft.table.get("pull_in_s", 0))
        if wait := _in_stays(stop, draft, stays):
            standing.append(position)
        elif (position == turn or stop.get("layover_s")) and len(links):
            dwell_s = dwells_s[position] * (two_times and position == turn)
            wait = _in_turn(stop, following, draft, links, dwell_s, assumptions)
        elif wait := _timepoint(
            stop, links["link_s"].to_numpy(), _lateness_s(links, "departure_s")
        ):
            _shorten(
                draft, following, following["link_mean_s"] - wait.mean_wait_s, wait, assumptions
            )
        if wait and wait.mean_wait_s >= 1:
            slack_s = max(0.0, wait.due_s + behind_s)
            behind_s += wait.mean_wait_s - slack_s
            draft.set(stop, "timepoint", True, f"{MEASURED}, as early buses wait here")
            draft.set(stop, "slack_s", round(slack_s, 1), MEASURED)
        elif stop.get("timepoint") or stop.get("slack_s"):
            # The measured times have the timetable's spare time in them already.
            unheeded += [stop["name"]] * stop["timepoint"]
            draft.set(stop, "timepoint", False, f"{MEASURED}, as no bus is seen to wait here")
            draft.set(stop, "slack_s", 0.0, MEASURED)
    if unheeded:
        draft.warnings.append(
            f"Early buses are not seen to wait at {', '.join(unheeded)}, so the timepoints there "
            "are dropped."
        )
    long = pl.col("inner") & (stays_s() > MAX_DWELL_S) & ~pl.col("position").is_in(standing)
    dropped.ignore(rush, long, f"a stay of over {MAX_DWELL_S} s, too rare there to be a layover")


def _with_spans(rush: pl.DataFrame, dwells_s: np.ndarray) -> pl.DataFrame:
    """Add when a bus was `ready_s` to leave, how long it then stood, and its next link's time."""
    door_s = pl.col("closed_s") - pl.col("opened_s")
    modelled_s = pl.col("arrival_s") + pl.lit(dwells_s[rush["position"].to_numpy()])
    ready_s = pl.when(door_s <= MAX_DWELL_S).then("closed_s").otherwise(modelled_s)
    link_s = pl.col("arrival_s").shift(-1) - pl.col("departure_s")
    sound = pl.col("follows").shift(-1) & ~pl.col("muddled") & ~pl.col("muddled").shift(-1)
    return rush.with_columns(
        slot_s=pl.coalesce("scheduled_s", "arrival_s").first().over("run"),
        joined=pl.col("position").first().over("run"),
        ready_s=ready_s,
        idle_s=pl.when(stays_s().is_not_null(), ~pl.col("muddled")).then(
            pl.col("departure_s") - ready_s
        ),
        link_s=pl.when(sound & (link_s >= 0)).then(link_s),
    )


def _lateness_s(calls: pl.DataFrame, column: str) -> np.ndarray:
    """Two rows: against each bus's own slot, and with the slots taken in the order of coming."""
    line, slot_s = ("route", "joined"), pl.col("slot_s")
    in_turn_s = slot_s.sort().gather(pl.col(column).rank("ordinal") - 1).over(*line, "day")
    since_s = calls.with_columns(own=pl.col(column) - slot_s, in_turn=pl.col(column) - in_turn_s)
    both = pl.col("own", "in_turn")
    return since_s.select(both - both.mean().over(line)).to_numpy().T


def _in_stays(stop: Row, draft: Draft, calls: pl.DataFrame) -> _Wait | None:
    if calls.is_empty():
        return None
    idle_s = calls["idle_s"].to_numpy()
    median_s, quartile_s = np.quantile(idle_s, [0.5, 0.75])
    wait = _timepoint(stop, idle_s, _lateness_s(calls, "ready_s"))
    if wait is None and (median_s >= _LONG_MEDIAN_S or quartile_s >= _LONG_QUARTILE_S):
        wait = _Wait(float(idle_s.mean()), 0, 0, float(idle_s.std()))
    if wait:
        note = f"{MEASURED}, from the long stays at {stop['name']}"
        draft.set(stop, "layover_s", round(max(0.0, wait.least_s), 1), note)
    return wait


def _in_turn(
    stop: Row,
    following: Row,
    draft: Draft,
    calls: pl.DataFrame,
    dwell_s: float,
    assumptions: Assumptions,
) -> _Wait:
    """At a terminal, buses rest, and the early ones also wait for the timetable."""
    wait = _best_wait(calls["link_s"].to_numpy(), _lateness_s(calls, "departure_s"))
    rest_s = max(0.0, following["link_mean_s"] - wait.mean_wait_s - dwell_s)
    wait = dataclasses.replace(wait, unexplained_sd_s=min(wait.unexplained_sd_s, rest_s / 2))
    # A layover cannot vary, so the link keeps as much of it as makes buses leave unevenly.
    _shorten(draft, following, 2 * wait.unexplained_sd_s, wait, assumptions)
    layover_s = round(max(0.0, rest_s - following["link_mean_s"]), 1)
    draft.set(stop, "layover_s", layover_s, f"{MEASURED}, the turn less the wait for the timetable")
    return wait


def _shorten(draft: Draft, stop: Row, link_s: float, wait: _Wait, assumptions: Assumptions) -> None:
    link_s = max(link_s, assumptions.value("min_link_s"))
    note = f"{MEASURED}, less the wait before it"
    draft.set(stop, "link_mean_s", round(link_s, 2), note)
    if not assumptions.given("link_cv"):
        draft.set(stop, "link_sd_s", round(min(wait.unexplained_sd_s, link_s), 2), note)


def _timepoint(stop: Row, spans_s: np.ndarray, late_s: np.ndarray) -> _Wait | None:
    """The wait for a timetable, if that explains how these spans vary.

    Less evidence will do where the refined scenario has a timepoint.
    """
    visits, unexplained = _TO_KEEP if stop.get("timepoint") else _TO_FIND
    if len(spans_s) < visits or spans_s.std() < _LEAST_SD_S:
        return None
    wait = _best_wait(spans_s, late_s)
    return wait if wait.unexplained_sd_s**2 <= unexplained * spans_s.var() else None


def _best_wait(spans_s: np.ndarray, late_s: np.ndarray) -> _Wait:
    """By least squares over every way to be late, among the waits that the spans have room for."""
    dues_s = np.quantile(late_s, _KNEES, axis=1)
    waits_s = np.maximum(dues_s[..., None] - late_s, 0).reshape(dues_s.size, -1)
    rests_s = spans_s - waits_s
    best = np.where(rests_s.mean(1) >= -_LEAST_SD_S, rests_s.var(1), np.inf).argmin()
    rest_s, wait_s = rests_s[best], waits_s[best]
    return _Wait(*map(float, (rest_s.mean(), dues_s.flat[best], wait_s.mean(), rest_s.std())))
