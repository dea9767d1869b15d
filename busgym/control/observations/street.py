"""The entries that `observation="street"` adds to those of a route.

They tell which orders would have an effect on this bus in its section, and how large.
"""

import numpy as np

from busgym.control import sections
from busgym.control.observations.entries import FAR, Entries, near
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import records_in, signed
from busgym.engine.state import AT_POINT, Day, Phase, Record, bus_of
from busgym.engine.template import Template
from busgym.scenario import demand

ENTRIES, FIXED_ENTRIES = Entries(), Entries()


@compiled
def observe_street(day: Day, decision: Record, entries: np.ndarray) -> None:
    live = records_in(entries, _RECORD)[0]
    _observe_hold(day, decision, live)
    _observe_orders(day, decision, live)
    _observe_neighbours(day, decision, live)


@ENTRIES.declare(
    can_hold="1 unless `hold_limit_s` is 0, or the lane's `holding_places` are all taken",
    buses_for_berth="Other buses at or heading for this stop, per berth, if the hold is in one",
)
@compiled
def _observe_hold(day: Day, decision: Record, live: Record) -> None:
    point = day.points[decision.point]
    if holding.deciding_bus(day).stage == AT_POINT:
        stop = day.stops[point.place]
        live.buses_for_berth = (stop.buses - 1) / stop.berths
    live.can_hold = day.corridor.hold_limit_s > 0 and point.holding < point.holding_places


@ENTRIES.declare(
    takes_orders="1 unless it is the lane's first bus, which can only be held",
    can_drop_off="1 if it can be ordered to drop off only; the line's last trip cannot",
    skipped_gap="The gaps, over H, of the buses just ahead that were ordered to drop off only †",
    patrons_to_point="4 × the patrons whom it is expected to find in its section, and would pass "
    "if it dropped off only, ÷ patrons who use a trip",
)
@compiled
def _observe_orders(day: Day, decision: Record, live: Record) -> None:
    lane = holding.deciding_lane(day)
    live.takes_orders = holding.takes_orders(day)
    live.can_drop_off = holding.may_drop_off(day)
    live.skipped_gap = near(lane.skipped_s / decision.headway_s)
    patrons = sections.boardings_per_s(day, decision) * sections.unserved_s(lane, decision)
    live.patrons_to_point = 4 * patrons * day.lines[decision.line].per_trip_patron


@ENTRIES.declare(
    occupancy_ahead="The `occupancy` of the line's bus ahead; 0 unless it is under way",
    occupancy_behind="The same of the bus behind",
)
@compiled
def _observe_neighbours(day: Day, decision: Record, live: Record) -> None:
    slot = signed(holding.deciding_lane(day).next_slot)
    live.occupancy_ahead = _occupancy(day, decision, slot, slot - 1)
    live.occupancy_behind = _occupancy(day, decision, slot, slot + 1)


@compiled
def _occupancy(day: Day, decision: Record, own_slot: int, slot: int) -> float:
    line = day.lines[decision.line]
    if not line.first_slot <= slot < line.end_slot:
        return 0.0
    has_changed_places = slot == line.first_slot + decision.trip
    bus = bus_of(day, own_slot if has_changed_places else slot)
    return bus.load / line.capacity if Phase.TO_COME < bus.phase < Phase.RETURNING else 0.0


_RECORD = ENTRIES.record()


@FIXED_ENTRIES.declare(
    hold_limit="`hold_limit_s` / H †; 2 without a limit",
    holds_in_berth="1 if the hold is spent in a berth, with open doors",
    berth_traffic="If it is, half the buses of all lines that call here in H, per berth",
    slowest_adds="2 × the time that `min_speed` adds to the section, over H",
    fastest_saves="2 × the time that `max_speed` saves there, over H",
    drop_off_saves="2 × the section's boarding time per second of gap; 0 without `drop_off_only`",
    priority_saves="5 × the mean time that priority saves there, over H",
    priority_costs="The `load` above which priority saves riders more than it costs cross streets",
    signal_noise="2 × the standard deviation of the waits at the section's signals, over H",
    forecast_error="4 × `forecast_sd`",
    peak_occupancy="The line's highest mean `occupancy` from here on",
    pooled_share="`common_line_share`, or 0 if the line is alone in its group",
)
def describe_lanes(template: Template) -> np.ndarray:
    """The entries that never change, with a row for each line at each control point in turn."""
    scenario, headways_s, lines = template.scenario, template.headways_s, template["lines"]
    here = np.maximum(template.places, 0)
    stops, drives_s = template["stops"][here], template["lanes"]["drive_s"].reshape(len(here), -1)
    has_berth_waits = stops["has_berth_waits"] & (here == template.places)
    in_berth = has_berth_waits[:, None] * template.is_served.T[here]
    buses_per_s = (1 / headways_s) @ template.is_served[:, here] / stops["berths"]
    boarding = template.boardings_per_s * demand.boarding_s(scenario)
    saved_s, cost_s, variance = sections.signal_effects(template)
    riders = cost_s / np.where(saved_s > 0, saved_s, np.inf)
    loads_per_s = template.plans["leaving_load_per_s"]
    peaks_per_s = np.maximum.accumulate(loads_per_s[:, ::-1], axis=1)[:, ::-1].T[here]
    has_partner = np.bincount(template.groups)[template.groups] > 1
    values = {
        "hold_limit": np.minimum(template["corridor"]["hold_limit_s"] / headways_s, FAR),
        "holds_in_berth": in_berth,
        "berth_traffic": in_berth * buses_per_s[:, None] * headways_s / 2,
        "slowest_adds": 2 * drives_s * (1 / scenario.min_speed - 1) / headways_s,
        "fastest_saves": 2 * drives_s * (1 - 1 / scenario.max_speed) / headways_s,
        "drop_off_saves": 2 * scenario.drop_off_only * sections.sums(template, boarding),
        "priority_saves": 5 * saved_s / headways_s,
        "priority_costs": 2 * riders * lines["per_trip_patron"],
        "signal_noise": 2 * np.sqrt(variance) / headways_s,
        "forecast_error": 4 * scenario.forecast_sd,
        "peak_occupancy": peaks_per_s * headways_s / lines["capacity"],
        "pooled_share": scenario.common_line_share * has_partner,
    }
    table = np.empty((*drives_s.shape, len(values)))
    for column, name in enumerate(FIXED_ENTRIES):
        table[..., column] = values[name]
    return table.reshape(-1, len(values))
