"""Completing a draft: assumptions for the unmeasured, and links that leave room for dwell."""

import math
from typing import Any

import numpy as np

from busgym.importers.assumptions import LATENESS_SD_S, LEAST_BERTHS, Assumptions
from busgym.importers.draft import ASSUMED, FITTED, MEASURED, Draft, Row
from busgym.importers.lines import rush_buses
from busgym.importers.names import some_of
from busgym.importers.patrons import assume_patrons
from busgym.scenario import demand, service
from busgym.scenario.keys import MAX_BERTHS

FLOWS = ("boardings", "alightings")
_BUSY_BERTH_SHARE = 0.5
# The largest share of its time that a door may spend boarding; at 1, a bus would never leave.
_MOST_DOOR_SHARE = {ASSUMED: 0.5, MEASURED: 0.9}


def assume(
    draft: Draft, assumptions: Assumptions, name: str, row: Row, key: str, value: Any
) -> None:
    """Use the assumption `name` if the user gave it, or if nothing else has set the key."""
    if assumptions.given(name) or not draft.has(row, key):
        draft.assume(row, key, value, assumptions, name)


def assume_figure(draft: Draft, assumptions: Assumptions, key: str) -> None:
    assume(draft, assumptions, key, draft.table, key, assumptions.value(key))


def assume_the_rest(
    draft: Draft, assumptions: Assumptions, lateness_sd_s: float = LATENESS_SD_S
) -> None:
    """Fill in everything but the links, and keep the demand within what the doors can serve."""
    for key in ("lost_time_s", "boarding_s", "common_line_share"):
        assume_figure(draft, assumptions, key)
    draft.table |= {"patrons_start": "first_bus", "alighting": "explicit"}
    for row, line in zip(draft.lines, draft.preview().lines, strict=True):
        spread = assumptions.arrival_spread
        if spread is None:
            spread = round(min(1.0, lateness_sd_s / service.headway_s(line)), 3)
        assume(draft, assumptions, "arrival_spread", row, "arrival_spread", float(spread))
    assume_patrons(draft, assumptions)
    _assume_alighting_time(draft, assumptions)
    _limit_demand(draft)
    buses, dwells_s = _stop_use(draft)
    for stop, busy in zip(draft.stops, buses * dwells_s / draft.table["rush_s"], strict=True):
        needed = min(MAX_BERTHS, max(LEAST_BERTHS, math.ceil(busy / _BUSY_BERTH_SHARE)))
        assume(draft, assumptions, "berths", stop, "berths", int(assumptions.berths or needed))


def _assume_alighting_time(draft: Draft, assumptions: Assumptions) -> None:
    table = draft.table
    is_counted = any(draft.source(row, "alightings_per_h") != ASSUMED for row in draft.lines)
    is_chosen = assumptions.given("alighting_s") or assumptions.given("alightings_per_bus")
    if draft.source(table, "boarding_s") in (MEASURED, FITTED) and not (is_counted or is_chosen):
        # A dwell that was fitted to the boardings alone has the time for alighting in it.
        draft.set(table, "alighting_s", 0.0, f"{ASSUMED}, as the measured dwell includes it")
    elif is_chosen or any(any(row.get("alightings_per_h", ())) for row in draft.lines):
        assume_figure(draft, assumptions, "alighting_s")


def _limit_demand(draft: Draft) -> None:
    scenario = draft.preview()
    own, pooled = demand.queue_flows_per_s(scenario)
    shares = (own + pooled[service.groups(scenario)]) * demand.boarding_s(scenario)
    line, stop = np.unravel_index(shares.argmax(), shares.shape)
    is_assumed = draft.source(draft.lines[line], "boardings_per_h") == ASSUMED
    limit = _MOST_DOOR_SHARE[ASSUMED if is_assumed else MEASURED]
    peak = float(shares.max()) * max(scenario.demand_profile)
    if peak > limit:
        scale = float(f"{scenario.demand_scale * limit / peak:.3g}")
        draft.set(draft.table, "demand_scale", scale, f"{ASSUMED}, so that boarding ends")
        draft.warnings.append(
            f"Line {draft.lines[line]['name']} would spend {peak:.0%} of its time boarding at "
            f"{draft.stops[stop]['name']}, so demand_scale is {scale:g}. Check --boarding-s "
            "and the demand."
        )


def _stop_use(draft: Draft) -> tuple[np.ndarray, np.ndarray]:
    """For each stop, the rush buses that call, and their mean dwell in the model."""
    scenario = draft.preview()
    counts, gaps_s = rush_buses(draft)
    calls = np.zeros((len(scenario.lines), len(scenario.stops)))
    for index, line in enumerate(scenario.lines):
        calls[index, service.served_stops(scenario, line)] = counts[index]
    dwells_s = scenario.lost_time_s + demand.door_shares(scenario) * gaps_s[:, None]
    buses = calls.sum(axis=0)
    return buses, (calls * dwells_s).sum(axis=0) / np.fmax(buses, 1)


def modelled_dwells_s(draft: Draft) -> np.ndarray:
    return _stop_use(draft)[1]


def set_net_links(draft: Draft, assumptions: Assumptions, links_s: np.ndarray) -> list[str]:
    """Set link means from which dwell was subtracted, and return the stops whose link was floored.

    What the floor adds is taken from the other links, so that the running time stays as it was.
    A link that is NaN is left alone.
    """
    floor_s = assumptions.value("min_link_s")
    short = links_s < floor_s
    added_s = float((floor_s - links_s[short]).sum())
    slack_s = np.where(short, 0.0, links_s - floor_s)
    taken_s = min(added_s, float(np.nansum(slack_s)))
    if taken_s > 0:
        slack_s *= 1 - taken_s / np.nansum(slack_s)
    floored = []
    for stop, link_s, is_short in zip(draft.stops[1:], floor_s + slack_s, short, strict=True):
        if is_short:
            floored.append(stop["name"])
            note = f"{ASSUMED}, the floor of --min-link-s"
            draft.set(stop, "link_mean_s", floor_s, note)
        elif not np.isnan(link_s):
            note = f"{MEASURED}, less the modelled dwell"
            draft.set(stop, "link_mean_s", round(float(link_s), 2), note)
    if floored:
        warning = (
            f"Less the dwell, these links would be too short, and have a floor of {floor_s:g} s: "
            f"into {some_of(floored)}. The other links give back {taken_s:.0f} s"
        )
        if added_s - taken_s >= 0.5:
            warning += (
                f", and buses still take {added_s - taken_s:.0f} s longer than in the file: "
                "the dwell may be too long"
            )
        draft.warnings.append(warning + ".")
    return floored


def assume_link_spread(draft: Draft, assumptions: Assumptions) -> None:
    for stop in draft.stops[1:]:
        if "link_mean_s" in stop:
            sd_s = round(assumptions.value("link_cv") * stop["link_mean_s"], 2)
            assume(draft, assumptions, "link_cv", stop, "link_sd_s", sd_s)
            stop["link_sd_s"] = min(stop["link_sd_s"], 100 * stop["link_mean_s"])
