"""The slot observation: the few things that decide the local cost of a release on a corridor.

Times are counted from the bus's slot, as the action `"slot"` counts its release. In the entries'
meanings, t is now, H the line's headway, and r the release of the line's bus ahead.
"""

import math

import numpy as np

from busgym.control import local_cost
from busgym.control.observations.entries import FAR, Entries, near
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import records_in
from busgym.engine.holding import deciding_lane
from busgym.engine.state import Day, Record
from busgym.engine.template import Template

_MANY_DECISIONS = 100

ENTRIES, FIXED_ENTRIES = Entries(), Entries()


@ENTRIES.declare(
    lateness="(t − slot) / H †",
    leader_lateness="How late the bus ahead leaves: 2 (r − slot + H) / H, within ±3; 0 without one",
    group_release="(the last release on another held line of its group − slot) / H ‡",
    round_lateness="2 (when its group's [round](rewards.md#the-formula-for-buses) should end "
    "− slot) / H, within ±3; 0 until the group has had a round",
    partner_slot="2 (the slot of the next bus of such a line − slot) / H − 1, within ±2; 0 if none",
    decisions_left="The day's decisions that are still to come, over 100, up to 2",
)
@compiled_apart
def observe_slot(day: Day, decision: Record, entries: np.ndarray) -> None:
    live = records_in(entries, _RECORD)[0]
    lane = deciding_lane(day)
    slot_s, headway_s = decision.slot_s, decision.mean_headway_s
    live.lateness = near((decision.time_s - slot_s) / headway_s)
    live.leader_lateness = _lateness(lane.last_release_s + decision.headway_s - slot_s, headway_s)
    partners_s = _last_partner_release_s(day, lane)
    if partners_s > -math.inf:
        live.group_release = near((partners_s - slot_s) / headway_s)
    lines = local_cost.lines_in_group(day, lane)
    round_end_s = local_cost.last_release_s(day, lane, lines) + lines * lane.group_headway_s
    live.round_lateness = _lateness(round_end_s - slot_s, headway_s)
    if decision.partner_slot_s < math.inf:
        live.partner_slot = near(2 * (decision.partner_slot_s - slot_s) / headway_s - 1)
    live.decisions_left = min(day.corridor.decisions_left / _MANY_DECISIONS, FAR)


@compiled
def _lateness(late_s: float, headway_s: float) -> float:
    return 2 * min(max(late_s / headway_s, -1.5), 1.5) if late_s > -math.inf else 0.0


@compiled
def _last_partner_release_s(day: Day, lane: Record) -> float:
    last_s, index = -math.inf, lane.partner
    while day.lanes[index].partner != lane.partner:  # the ring ends at the lane itself
        last_s, index = max(last_s, day.lanes[index].last_release_s), day.lanes[index].partner
    return last_s


_RECORD = ENTRIES.record()


@FIXED_ENTRIES.declare(
    log_gap_price="½ log₂(H × [the price of a gap](rewards.md#the-formula-for-buses) / 4), "
    "at least −4",
    line_pooled_share="`common_line_share`, or 0 if no other line of its group is held",
)
def describe_lanes(template: Template) -> list[dict[str, float]]:
    """The entries that never change, by control point and then by line."""
    prices = local_cost.bus_prices(template) * template.headways_s / 4
    log_prices, shares = np.log2(np.maximum(prices, 2**-8)) / 2, local_cost.pooled_shares(template)
    return [
        {"log_gap_price": price, "line_pooled_share": share}
        for point in log_prices.tolist()
        for price, share in zip(point, shares.tolist(), strict=True)
    ]
