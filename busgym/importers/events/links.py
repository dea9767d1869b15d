"""Link times, and the waits that must be told from driving: layovers and timepoints.

A wait is set only where the visits show it beyond chance.
"""

import dataclasses

import numpy as np
import polars as pl
from scipy.special import bdtrc
from scipy.stats import kendalltau

from busgym.errors import InputError
from busgym.importers import defaults
from busgym.importers.corridor import link_times_s
from busgym.importers.draft import Draft, Kind, Note, Row
from busgym.importers.events.visits import MAX_DWELL_S, has_stays, stays_s
from busgym.importers.tables import Dropped

_LONGEST_MEDIANS, _LONGEST_EXTRA_S = 5, 600
_LEAST_FOR_SPREAD = 3

_LONG_MEDIAN_S, _LONG_QUARTILE_S = 60, 100
_LEAST_SD_S, _MINUTE_SD_S, _HIDDEN_S = 10, 35, 5
_LONG_SHARES, _STRAY_QUARTILES, _SURE_SDS = (0.05, 0.2), 5, 3
# For a timepoint: the least visits, and the largest share of their variance left unexplained.
_TO_FIND, _TO_KEEP = (15, 0.4), (5, 0.8)
_CHANCE, _CONFIRMING_CHANCE = 0.01, 0.2
"""The first is that of finding any wait on a route that has none, shared out among the tests."""

_WAITING = (0.2, 1)
_KNEES = np.linspace(0, 1, 101)


@dataclasses.dataclass(frozen=True)
class _Wait:
    """A span of `least_s`, and more for a bus that is less than `due_s` later than the mean."""

    least_s: float
    due_s: float
    mean_wait_s: float
    unexplained_sd_s: float


def measure_links(draft: Draft, rush: pl.DataFrame, dropped: Dropped) -> list[float | None]:
    """Set each link that buses were seen on, and return the means as the file has them."""
    two_times = has_stays(rush)
    recorded = pl.col("arrived") & pl.col("departed").shift() | pl.lit(not two_times)
    recorded &= ~(pl.col("unseen") | pl.col("unseen").shift(fill_value=False))
    links = rush.with_columns(link_s=pl.when(recorded).then(link_times_s()))
    link_s = pl.col("link_s")
    links = dropped.ignore(links, link_s < 0, "negative link time", "link_s")
    links = links.with_columns(guessed=pl.col("parked").shift(fill_value=False))
    sound = ~(pl.col("muddled") | pl.col("muddled").shift(fill_value=False) | pl.col("guessed"))
    sound &= link_s.is_not_null()
    links = links.with_columns(pl.when(sound | ~sound.any().over("position")).then(link_s))
    longest_s = _LONGEST_MEDIANS * link_s.median().over("position") + _LONGEST_EXTRA_S
    links = dropped.ignore(links, link_s > longest_s, "link time far beyond the usual", "link_s")
    seen = (
        links.drop_nulls("link_s")
        .group_by("position")
        .agg(mean_s=link_s.mean(), sd_s=link_s.std(), count=(~pl.col("guessed")).sum())
    )
    means_s = np.full(len(draft.stops), np.nan)
    note = Note.measured() if two_times else Note.measured("with the spread of dwell in it")
    for position, mean_s, sd_s, count in seen.rows():
        stop, means_s[position] = draft.stops[position], mean_s
        draft.set(stop, "link_mean_s", round(mean_s, 2), Note.measured())
        if count >= _LEAST_FOR_SPREAD:
            draft.set(stop, "link_sd_s", round(sd_s, 2), note)
    if not two_times:
        # Between arrivals lies the dwell at the stop before; between departures, at the next.
        dwells_s = defaults.modelled_dwells_s(draft)
        dwells_s = dwells_s[:-1] if rush["arrived"].any() else dwells_s[1:]
        defaults.set_net_links(draft, means_s[1:] - dwells_s)
    for position in seen.filter(count=0)["position"]:
        stop, note = draft.stops[position], Note.assumed("as buses were logged while parked")
        draft.set(stop, "link_mean_s", stop["link_mean_s"], note)
    for before, stop in zip(draft.stops, draft.stops[1:], strict=False):
        if not draft.has(stop, "link_mean_s"):
            raise InputError(f"no usable link time from {before['name']} to {stop['name']}")
    defaults.assume_link_spread(draft)
    return [None if np.isnan(mean_s) else round(mean_s, 2) for mean_s in means_s.tolist()]


def measure_waits(draft: Draft, rush: pl.DataFrame, turn: int | None, dropped: Dropped) -> None:
    """Set layovers and timepoints, and take those that lie in a link's time out of it."""
    dwells_s, two_times = defaults.modelled_dwells_s(draft), has_stays(rush)
    rush = _with_spans(rush, dwells_s)
    behind_s, standing, unheeded, long_share = 0.0, [], [], _long_share(rush)
    expected = [
        index == turn or bool(stop.get("timepoint") or stop.get("layover_s"))
        for index, stop in enumerate(draft.stops)
    ]
    evened, before, by_departures = False, rush.clear(), not rush["arrived"].any()
    for (position,), calls in sorted(rush.partition_by("position", as_dict=True).items()):
        if position == len(draft.stops) - 1:
            continue
        stop, following = draft.stops[position : position + 2]
        # The few stops at which a wait is expected have half of the chance to themselves.
        chance = _CHANCE / 2 / expected.count(expected[position]) / (2 if two_times else 1)
        own = calls.with_columns(before_s=None) if evened else calls
        stays = own.drop_nulls("idle_s") if two_times and position != turn else own.clear()
        links = own.drop_nulls("link_s")
        # The model's timetable allows nothing for queueing, so its slack must.
        queued_s = calls.select((pl.col("opened_s") - pl.col("arrival_s")).mean()).item() or 0
        behind_s += max(0, queued_s - draft.table.get("pull_in_s", 0))
        if wait := _wait_in_stays(stop, draft, stays, chance, long_share):
            standing.append(position)
        elif (position == turn or stop.get("layover_s")) and len(links):
            dwell_s = dwells_s[position] if two_times and position == turn else 0.0
            wait = _wait_in_turn(stop, following, draft, links, dwell_s, chance)
        else:
            # With departures alone, a wait lies in the link that leads to the stop.
            spanned = before if by_departures else links
            end = stop if by_departures else following
            if wait := _timepoint_wait(stop, spanned, "link_s", "departure_s", chance):
                _shorten_link(draft, end, end["link_mean_s"] - wait.mean_wait_s, wait)
        before = links.clear() if position == turn or stop.get("layover_s") else links
        evened = wait is not None and wait.mean_wait_s >= 1
        if wait and evened:
            slack_s = max(0.0, wait.due_s + behind_s)
            behind_s += wait.mean_wait_s - slack_s
            draft.set(stop, "timepoint", True, Note.measured("as early buses wait here"))
            draft.set(stop, "slack_s", round(slack_s, 1), Note.measured())
        elif stop.get("timepoint") or stop.get("slack_s"):
            # The measured times have the timetable's spare time in them already.
            if stop["timepoint"] and position == 0:
                draft.warnings.add(
                    f"Any wait at {stop['name']} is part of how unevenly trips are seen to start, "
                    "so the timepoint there is dropped.",
                    Kind.REMARK,
                )
            elif stop["timepoint"]:
                unheeded.append(stop["name"])
            note = Note.measured("as no bus is seen to wait here")
            if len(links) < _TO_FIND[0]:
                note = Note.assumed("as too few buses were seen to show a wait")
            draft.set(stop, "timepoint", False, note)
            draft.set(stop, "slack_s", 0.0, note)
    if unheeded:
        draft.warnings.add(
            f"Early buses are not seen to wait at {', '.join(unheeded)}, so the timepoints there "
            "are dropped."
        )
    long = pl.col("inner") & (stays_s() > MAX_DWELL_S) & ~pl.col("position").is_in(standing)
    dropped.ignore(rush, long, f"a stay of over {MAX_DWELL_S} s, too rare there to be a layover")


def _with_spans(rush: pl.DataFrame, dwells_s: np.ndarray) -> pl.DataFrame:
    """Add when a bus was `ready_s` to leave, how long it then stood, and its next link's time.

    `dwelt_s` and `overstay_s` are like the first two, but go by the model's dwell, not the doors.
    """
    door_s = pl.col("closed_s") - pl.col("opened_s")
    modelled_s = pl.col("arrival_s") + pl.lit(dwells_s[rush["position"].to_numpy()])
    ready_s = pl.when(door_s <= MAX_DWELL_S).then("closed_s").otherwise(modelled_s)
    link_s = pl.col("arrival_s").shift(-1) - pl.col("departure_s")
    sound = pl.col("follows").shift(-1) & ~pl.col("muddled") & ~pl.col("muddled").shift(-1)
    sound &= ~pl.col("parked")
    stayed = pl.when(stays_s().is_not_null(), ~pl.col("muddled"))
    return rush.with_columns(
        slot_s=pl.coalesce("scheduled_s", "arrival_s").first().over("run"),
        joined=pl.col("position").first().over("run"),
        ready_s=ready_s,
        before_s=pl.when("follows").then(pl.col("departure_s").shift()),
        idle_s=stayed.then(pl.col("departure_s") - ready_s),
        dwelt_s=modelled_s,
        overstay_s=stayed.then(pl.col("departure_s") - modelled_s),
        link_s=pl.when(sound & (link_s >= 0)).then(link_s),
    )


def _long_share(rush: pl.DataFrame) -> float:
    by_stop = rush.group_by("position").agg(long=(pl.col("idle_s") >= _LONG_MEDIAN_S).mean())
    return float(np.clip(by_stop.select(pl.median("long")).item() or 0, *_LONG_SHARES))


def _wait_in_stays(
    stop: Row, draft: Draft, calls: pl.DataFrame, chance: float, long_share: float
) -> _Wait | None:
    """`long_share` is the share of stays that are long at an ordinary stop."""
    if calls.is_empty():
        return None
    wait = _wait_for_timetable(stop, calls, chance)
    idle_s = calls["idle_s"].to_numpy()
    median_s, quartile_s = np.quantile(idle_s, [0.5, 0.75])
    if wait is None and (median_s >= _LONG_MEDIAN_S or quartile_s >= _LONG_QUARTILE_S):
        # A bus that comes after a long gap stays long too, but its patrons account for that.
        patrons_s = sum(
            draft.table.get(f"{flow}_s", 0) * calls[f"{flow}s"].fill_null(0).to_numpy()
            for flow in ("boarding", "alighting")
        )
        spare_s = calls.select(stays_s()).to_series().to_numpy() - patrons_s
        long = int(np.sum(np.minimum(idle_s, spare_s) >= _LONG_MEDIAN_S))
        if bdtrc(long - 1, len(idle_s), long_share) <= chance:
            usual_s = idle_s[idle_s <= _STRAY_QUARTILES * quartile_s]
            wait = _Wait(float(usual_s.mean()), 0, 0, float(usual_s.std()))
    if wait and wait.least_s > max(1, _SURE_SDS * wait.unexplained_sd_s / len(idle_s) ** 0.5):
        note = Note.measured(f"from the long stays at {stop['name']}")
        draft.set(stop, "layover_s", round(wait.least_s, 1), note)
    elif wait and stop.get("layover_s"):
        draft.set(stop, "layover_s", 0.0, Note.measured("as late buses leave at once"))
    return wait


def _wait_for_timetable(stop: Row, calls: pl.DataFrame, chance: float) -> _Wait | None:
    """A bus may wait after its doors have closed, or with them open."""
    if calls["ready_s"].equals(calls["dwelt_s"]):
        return _timepoint_wait(stop, calls, "idle_s", "ready_s", chance)
    closed = _timepoint_wait(stop, calls, "idle_s", "ready_s", chance / 2)
    opened = _timepoint_wait(stop, calls, "overstay_s", "dwelt_s", chance / 2)
    if closed and opened:  # the doors are the finer measure, unless they hide a part of the wait
        return opened if opened.mean_wait_s > closed.mean_wait_s + _HIDDEN_S else closed
    return closed or opened


def _wait_in_turn(
    stop: Row, following: Row, draft: Draft, calls: pl.DataFrame, dwell_s: float, chance: float
) -> _Wait:
    """At a terminal, buses rest, and the early ones may also wait for the timetable."""
    spans_s = calls["link_s"].to_numpy()
    wait = _Wait(float(spans_s.mean()), 0, 0, float(spans_s.std()))
    if len(calls) >= _TO_KEEP[0] and _is_beyond_chance(calls, "link_s", "departure_s", chance):
        wait = _best_wait(spans_s, _lateness_s(calls, "departure_s"))
    rest_s = max(0.0, following["link_mean_s"] - wait.mean_wait_s - dwell_s)
    wait = dataclasses.replace(wait, unexplained_sd_s=min(wait.unexplained_sd_s, rest_s / 2))
    # A layover cannot vary, so the link keeps as much of it as makes buses leave unevenly.
    _shorten_link(draft, following, 2 * wait.unexplained_sd_s, wait)
    layover_s = round(max(0.0, rest_s - following["link_mean_s"]), 1)
    note = Note.measured("the turn less the wait for the timetable")
    draft.set(stop, "layover_s", layover_s, note)
    return wait


def _shorten_link(draft: Draft, stop: Row, link_s: float, wait: _Wait) -> None:
    link_s = max(link_s, draft.assumptions.value("min_link_s"))
    note = Note.measured("less the wait before it")
    draft.set(stop, "link_mean_s", round(link_s, 2), note)
    if not draft.assumptions.given("link_cv"):
        draft.set(stop, "link_sd_s", round(min(wait.unexplained_sd_s, link_s), 2), note)


def _timepoint_wait(
    stop: Row, calls: pl.DataFrame, span: str, ready: str, chance: float
) -> _Wait | None:
    """The wait for a timetable, if that explains how these spans vary, and chance does not.

    It need explain less where the refined scenario has a timepoint.
    """
    visits, unexplained = _TO_KEEP if stop.get("timepoint") else _TO_FIND
    spans_s = calls[span].to_numpy()
    # Times to the minute make a bus seem early at one stop, and so slow to the next.
    least_sd_s = _MINUTE_SD_S if (calls["arrival_s"] % 60 == 0).all() else _LEAST_SD_S
    if len(spans_s) < visits or spans_s.std() < least_sd_s:
        return None
    wait = _best_wait(spans_s, _lateness_s(calls, ready))
    explains = wait.unexplained_sd_s**2 <= unexplained * spans_s.var()
    return wait if explains and _is_beyond_chance(calls, span, ready, chance) else None


def _lateness_s(calls: pl.DataFrame, column: str) -> np.ndarray:
    """Two rows: against each bus's own slot, and with the slots taken in the order of coming."""
    line, slot_s = ("route", "joined"), pl.col("slot_s")
    in_turn_s = slot_s.sort().gather(pl.col(column).rank("ordinal") - 1).over(*line, "day")
    since_s = calls.with_columns(own=pl.col(column) - slot_s, in_turn=pl.col(column) - in_turn_s)
    both = pl.col("own", "in_turn")
    return since_s.select(both - both.mean().over(line)).to_numpy().T


def _is_beyond_chance(calls: pl.DataFrame, span: str, ready: str, chance: float) -> bool:
    """Whether earlier buses take longer, by a test on ranks, which one odd bus cannot sway."""
    if _p_value(calls[span].to_numpy(), _lateness_s(calls, ready)) > chance:
        return False
    # A time that is logged too soon makes its bus seem to be early and then to wait. A bus that
    # truly is early mostly was so at the stop before, unless that stop evens buses out.
    calls = calls.drop_nulls("before_s")
    if len(calls) < _TO_FIND[0] or (before_s := _lateness_s(calls, "before_s"))[0].std() < 1:
        return True
    return _p_value(calls[span].to_numpy(), before_s) <= _CONFIRMING_CHANCE


def _p_value(spans_s: np.ndarray, late_s: np.ndarray) -> float:
    """Kendall's test for each way to be late and each share of buses that wait, by Bonferroni."""
    tries = [np.minimum(one, np.quantile(one, share)) for one in late_s for share in _WAITING]
    found = [kendalltau(one, spans_s, alternative="less").pvalue for one in tries]
    return len(tries) * float(np.nan_to_num(found, nan=1).min())


def _best_wait(spans_s: np.ndarray, late_s: np.ndarray) -> _Wait:
    """By least squares over every way to be late, among the waits that the spans have room for."""
    dues_s = np.quantile(late_s, _KNEES, axis=1)
    waits_s = np.maximum(dues_s[..., None] - late_s, 0).reshape(dues_s.size, -1)
    rests_s = spans_s - waits_s
    best = np.where(rests_s.mean(1) >= -_LEAST_SD_S, rests_s.var(1), np.inf).argmin()
    rest_s, wait_s = rests_s[best], waits_s[best]
    return _Wait(*map(float, (rest_s.mean(), dues_s.flat[best], wait_s.mean(), rest_s.std())))
