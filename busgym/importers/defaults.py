"""The parameters that no file gives, which complete a draft.

These are dwell times, berths and spreads; how buses would be held; patrons where nobody counted
them: who boards, how far they ride, and so the load; and link times that leave room for the dwell.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from busgym.errors import argument
from busgym.ids import USUAL_STREET
from busgym.importers.assumptions import LATENESS_SD_S, LEAST_BERTHS, Assumptions
from busgym.importers.corridor import some_of
from busgym.importers.draft import Draft, Leg, Note, Row, rush_buses
from busgym.scenario import Line, Scenario, demand, service
from busgym.scenario.keys import MAX_BERTHS
from busgym.scenario.sources import Source

FLOWS = ("boardings", "alightings")

_BUSY_BERTH_SHARE = 0.5
# The largest share of its time that a door may spend boarding; at 1, a bus would never leave.
_MOST_DOOR_SHARE = {Source.ASSUMED: 0.5, Source.MEASURED: 0.9}
_MOST_BOARDINGS_PER_BUS = 5
_CRUSH_LOAD = 60


def assume_the_rest(draft: Draft) -> None:
    """Fill in everything but the links, and keep the demand within what the doors can serve."""
    assumptions = draft.assumptions
    for key in ("lost_time_s", "boarding_s", "common_line_share"):
        assume_parameter(draft, key)
    _assume_the_street(draft)
    draft.table |= {"patrons_start": "first_bus", "alighting": "explicit"}
    for row, line in zip(draft.lines, draft.preview().lines, strict=True):
        spread = assumptions.arrival_spread
        if spread is None:
            spread = round(min(1.0, LATENESS_SD_S / service.headway_s(line)), 3)
        _assume(draft, row, "arrival_spread", float(spread))
    _assume_patrons(draft)
    _assume_alighting_time(draft)
    _limit_demand(draft)
    buses, dwells_s = _stop_use(draft)
    for stop, busy in zip(draft.stops, buses * dwells_s / draft.table["rush_s"], strict=True):
        needed = min(MAX_BERTHS, max(LEAST_BERTHS, math.ceil(busy / _BUSY_BERTH_SHARE)))
        _assume(draft, stop, "berths", int(assumptions.berths or needed))


def _assume_the_street(draft: Draft) -> None:
    """A refined scenario does not store a key at its default, but may still give its source."""
    for key, usual in USUAL_STREET.items():
        given = getattr(draft.assumptions, key)
        if given is not None or not (key in draft.table or draft.source(draft.table, key)):
            value = usual if given is None else given
            draft.assume(draft.table, key, None if value == math.inf else value)


def assume_parameter(draft: Draft, key: str) -> None:
    """Set a key of the whole scenario from the assumption of that name."""
    _assume(draft, draft.table, key, draft.assumptions.value(key))


def _assume(draft: Draft, row: Row, key: str, value: Any, name: str | None = None) -> None:
    """As `Draft.assume`, but a key that is already set gives way only to what the user gave."""
    if draft.assumptions.given(name or key) or not draft.has(row, key):
        draft.assume(row, key, value, name)


def _assume_patrons(draft: Draft) -> None:
    """Give each line the boardings, alightings and load at the entry that it lacks."""
    scenario, gaps_s = draft.preview(), rush_buses(draft)[1]
    _open_stops_if_all_closed(draft)
    lacking, is_given = [], draft.assumptions.given("boardings_per_bus")
    for row, line, gap_s in zip(draft.lines, scenario.lines, gaps_s.tolist(), strict=True):
        stops = len(service.served_stops(scenario, line))
        # A refined line that enters empty was imported from terminal to terminal.
        whole = Leg(stops, 0, 0) if line.initial_load == 0 else Leg(stops)
        legs = _with_earlier_closures(draft, row, draft.legs.get(line.name, [whole]))
        buses_per_h, unbarred_per_h = demand.HOUR_S / gap_s, row.get("boardings_per_h")
        if is_given or not draft.has(row, "boardings_per_h"):
            per_bus = _boardings_per_bus(draft, row, legs)
            unbarred_per_h = (per_bus * buses_per_h).round(2)
            per_bus = per_bus * np.concatenate([_boarding_shares(leg)[leg.inside] for leg in legs])
            per_h = (per_bus * buses_per_h).round(2).tolist()
            draft.assume(row, "boardings_per_h", per_h, "boardings_per_bus")
        if _needs_alightings(draft, row):
            lacking.append((row, legs, buses_per_h, np.array(unbarred_per_h)))
    # A scenario's loads can be worked out only once every line has its boardings.
    for row, legs, buses_per_h, unbarred in lacking:
        _assume_alightings(draft, row, legs, buses_per_h, unbarred / buses_per_h)


def _open_stops_if_all_closed(draft: Draft) -> None:
    legs = [leg for own in draft.legs.values() for leg in own]
    is_barred = any(leg.pickups for leg in legs)
    if is_barred and not any(_boarding_shares(leg)[:-1].any() for leg in legs):
        draft.warnings.add(
            "By pickup_type and drop_off_type, nobody could ride any of these buses. Both are "
            "taken to be wrong, and patrons board and alight at every stop."
        )
        for name, own in draft.legs.items():
            draft.legs[name] = [Leg(leg.stops, leg.before, leg.after) for leg in own]


def _with_earlier_closures(draft: Draft, row: Row, legs: list[Leg]) -> list[Leg]:
    """On a refined line, a stop stays closed where the earlier import assumed nobody."""
    for key, field, end in (
        ("boardings_per_h", "pickups", -1),
        ("alightings_per_h", "drop_offs", 0),
    ):
        if key not in row or draft.source(row, key) is not Source.ASSUMED or not any(row[key]):
            continue
        changed = []
        for leg, is_open in zip(legs, _by_leg(np.array(row[key]) > 0, legs), strict=True):
            is_open[end] |= is_open.sum() == leg.stops - 1
            shares = np.pad(is_open.astype(float), (leg.before, leg.after), constant_values=1)
            closures: dict[str, Any] = {field: tuple(shares)}
            changed.append(dataclasses.replace(leg, **closures))
        legs = changed
    return legs


def _by_leg(values: np.ndarray, legs: list[Leg]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([leg.stops for leg in legs])[:-1])


def _boardings_per_bus(draft: Draft, row: Row, legs: list[Leg]) -> np.ndarray:
    assumptions = draft.assumptions
    usual, ride_stops = assumptions.value("boardings_per_bus"), assumptions.value("ride_stops")
    is_given = assumptions.given("boardings_per_bus") or assumptions.given("alightings_per_bus")
    if is_given or draft.has(row, "alightings_per_h"):
        return np.full(sum(leg.stops for leg in legs), usual)
    by_leg = []
    for leg in legs:
        # Service is planned so that buses fill. A short trip has fewer stops at which to do so.
        trip_stops = leg.before + leg.stops + leg.after
        peak = _loads(np.ones(trip_stops), np.ones(trip_stops), max(ride_stops, 1))[0].max()
        filling = usual * ride_stops / max(peak, 1)
        boardings = np.full(leg.stops, round(min(max(filling, usual), _MOST_BOARDINGS_PER_BUS), 1))
        if leg.after == 0:
            boardings[-1] = 0
        by_leg.append(boardings)
    return np.concatenate(by_leg)


def _boarding_shares(leg: Leg) -> np.ndarray:
    """Along the whole trip. Nobody boards who could alight nowhere further on."""
    pickups, drop_offs = leg.shares()
    pickups[:-1] *= drop_offs[:0:-1].cumsum()[::-1] > 0
    return pickups


def _needs_alightings(draft: Draft, row: Row) -> bool:
    given = draft.assumptions.given
    if given("alightings_per_bus"):
        return "boardings_per_h" in row
    if not draft.has(row, "alightings_per_h"):
        return not (row.get("capacity") or draft.table.get("capacity"))
    # Assumed alightings follow from the boardings, which a refinement may have replaced.
    return draft.source(row, "alightings_per_h") is Source.ASSUMED and (
        draft.source(row, "boardings_per_h") is not Source.ASSUMED
        or given("boardings_per_bus")
        or given("ride_stops")
    )


def _assume_alightings(
    draft: Draft, row: Row, legs: list[Leg], buses_per_h: float, unbarred: np.ndarray
) -> None:
    """`unbarred` are the boardings per bus that the stops would have if all were open."""
    assumptions, boardings = draft.assumptions, np.array(row["boardings_per_h"]) / buses_per_h
    if assumptions.given("alightings_per_bus"):
        name, each = "alightings_per_bus", assumptions.value("alightings_per_bus")
        alightings = each * np.concatenate([leg.shares()[1][leg.inside] for leg in legs])
        load = each * _ride_stops(each, assumptions)
    else:
        parts = zip(legs, _by_leg(boardings, legs), _by_leg(unbarred, legs), strict=True)
        rides = [_ride(leg, own, float(usual.mean()), assumptions) for leg, own, usual in parts]
        name, load = "ride_stops", rides[0][0]
        alightings = np.concatenate([leaving for _, leaving in rides])
    # Rounded down, so that no more patrons leave a bus than it carries.
    per_h = np.floor(100 * alightings * buses_per_h + 1e-6) / 100
    draft.assume(row, "alightings_per_h", per_h.tolist(), name)
    if "initial_load" not in row or draft.source(row, "initial_load") is Source.ASSUMED:
        scenario = draft.preview()
        line = scenario.lines[draft.lines.index(row)]
        load = _initial_load(scenario, line, load * buses_per_h)
        draft.assume(row, "initial_load", load, "ride_stops")


def _ride(
    leg: Leg, boardings: np.ndarray, usual: float, assumptions: Assumptions
) -> tuple[float, np.ndarray]:
    """The load that a bus brings to the leg, and its alightings there.

    The trip's other stops are taken to have the `usual` boardings of these, where they are open.
    """
    trip = usual * _boarding_shares(leg)
    trip[leg.inside] = boardings
    loads, alightings = _loads(trip, leg.shares()[1], _ride_stops(usual, assumptions))
    return float(loads[leg.before]), alightings[leg.inside]


def _ride_stops(per_stop: float, assumptions: Assumptions) -> float:
    """The mean ride. Where so many board that the bus would overflow, rides must be shorter."""
    stops = assumptions.value("ride_stops")
    if not assumptions.given("ride_stops") and per_stop * stops > _CRUSH_LOAD:
        stops = _CRUSH_LOAD / per_stop
    return max(stops, 1)


def _loads(
    boardings: np.ndarray, drop_offs: np.ndarray, ride_stops: float
) -> tuple[np.ndarray, np.ndarray]:
    """The load on reaching each stop of a whole trip, and the alightings there.

    One in `ride_stops` alights at an open stop. Near the end, riders spread over those that are
    left.
    """
    loads, alightings = np.zeros((2, len(boardings)))
    load, stops_left = 0.0, drop_offs[::-1].cumsum()[::-1]
    for stop, boarding in enumerate(boardings):
        loads[stop] = load
        if drop_offs[stop]:
            alightings[stop] = load * drop_offs[stop] / min(ride_stops, stops_left[stop])
        load += boarding - alightings[stop]
    return loads, alightings


def _initial_load(scenario: Scenario, line: Line, load_per_h: float) -> float:
    least = math.ceil(100 * demand.least_initial_load(scenario, line) - 0.4) / 100
    return max(round(load_per_h * service.headway_s(line) / demand.HOUR_S, 1), least)


def _assume_alighting_time(draft: Draft) -> None:
    table, given = draft.table, draft.assumptions.given
    is_counted = any(
        draft.source(row, "alightings_per_h") is not Source.ASSUMED for row in draft.lines
    )
    is_chosen = given("alighting_s") or given("alightings_per_bus")
    if draft.source(table, "boarding_s") in (Source.MEASURED, Source.FITTED) and not (
        is_counted or is_chosen
    ):
        # A dwell that was fitted to the boardings alone has the time for alighting in it.
        draft.set(table, "alighting_s", 0.0, Note.assumed("as the measured dwell includes it"))
    elif is_chosen or any(any(row.get("alightings_per_h", ())) for row in draft.lines):
        assume_parameter(draft, "alighting_s")


def _limit_demand(draft: Draft) -> None:
    scenario = draft.preview()
    own, pooled = demand.queue_flows_per_s(scenario)
    shares = (own + pooled[service.groups(scenario)]) * demand.boarding_s(scenario)
    line, stop = np.unravel_index(shares.argmax(), shares.shape)
    is_assumed = draft.source(draft.lines[line], "boardings_per_h") is Source.ASSUMED
    limit = _MOST_DOOR_SHARE[Source.ASSUMED if is_assumed else Source.MEASURED]
    peak = float(shares.max()) * max(scenario.demand_profile)
    if peak > limit:
        scale = float(f"{scenario.demand_scale * limit / peak:.3g}")
        draft.set(draft.table, "demand_scale", scale, Note.assumed("so that boarding ends"))
        draft.warnings.add(
            lambda: (
                f"Line {draft.lines[line]['name']} would spend {peak:.0%} of its time boarding at "
                f"{draft.stops[stop]['name']}, so demand_scale is {scale:g}. Check "
                f"{argument('boarding_s')} and the demand."
            )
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
    """The mean dwell of the rush buses at each stop."""
    return _stop_use(draft)[1]


def set_net_links(draft: Draft, links_s: np.ndarray) -> list[str]:
    """Set link means from which dwell was subtracted, and return the stops whose link was floored.

    What the floor adds is taken from the other links, so that the running time stays as it was.
    A link that is NaN is left alone.
    """
    floor_s = draft.assumptions.value("min_link_s")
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
            note = Note.assumed("the floor of --min-link-s")
            draft.set(stop, "link_mean_s", floor_s, note)
        elif not np.isnan(link_s):
            note = Note.measured("less the modelled dwell")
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
        draft.warnings.add(warning + ".")
    return floored


def assume_link_spread(draft: Draft) -> None:
    for stop in draft.stops[1:]:
        if "link_mean_s" in stop:
            sd_s = round(draft.assumptions.value("link_cv") * stop["link_mean_s"], 2)
            _assume(draft, stop, "link_sd_s", sd_s, "link_cv")
            stop["link_sd_s"] = min(stop["link_sd_s"], 100 * stop["link_mean_s"])
