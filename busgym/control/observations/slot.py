"""The slot observation: the few things that decide the local cost of a release on a corridor.

Times are counted from the bus's slot, as the action `"slot"` counts its release. In the entries'
meanings, t is now, H the line's headway, and r the release of the line's bus ahead. Each entry
is its meaning's value times `_SCALE`.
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

# On small inputs a new network is nearly linear, and its updates move it less. On inputs near 1,
# PPO with stock settings wanders away from the best policy that it has found.
_SCALE = 0.05
_MANY_DECISIONS = 100

ENTRIES, FIXED_ENTRIES = Entries(), Entries()


@ENTRIES.declare(
    lateness="(t − slot) / H †",
    leader_lateness="How late the bus ahead leaves: 2 (r − slot + H) / H, within ±3; 0 without one",
    partner_release="(the last release of any partner − slot) / H ‡",
    partner_earlier="(that partner's release before its last − slot) / H + 1 ‡",
    partner_slot="2 (the slot of a partner's next bus − slot) / H − 1, within ±2; 0 if none",
    decisions_left="The day's decisions that are still to come, over 100, up to 2",
    end_is_near="3 × 0.9ⁿ, where n decisions are still to come",
)
@compiled_apart
def observe_slot(day: Day, decision: Record, entries: np.ndarray) -> None:
    live = records_in(entries, _RECORD)[0]
    lane = deciding_lane(day)
    slot_s, headway_s = decision.slot_s, decision.mean_headway_s
    live.lateness = near((decision.time_s - slot_s) / headway_s)
    if lane.last_release_s > -math.inf:
        late_s = lane.last_release_s + decision.headway_s - slot_s
        live.leader_lateness = 2 * min(max(late_s / headway_s, -1.5), 1.5)
    last_s, earlier_s = _partners_releases_s(day, lane)
    if last_s > -math.inf:
        live.partner_release = near((last_s - slot_s) / headway_s)
    if earlier_s > -math.inf:
        live.partner_earlier = near((earlier_s - slot_s) / headway_s + 1)
    if decision.partner_slot_s < math.inf:
        live.partner_slot = near(2 * (decision.partner_slot_s - slot_s) / headway_s - 1)
    live.decisions_left = min(day.corridor.decisions_left / _MANY_DECISIONS, FAR)
    live.end_is_near = 3 * math.exp(math.log(0.9) * day.corridor.decisions_left)
    for index in range(len(entries)):
        entries[index] *= _SCALE


@compiled
def _partners_releases_s(day: Day, lane: Record) -> tuple[float, float]:
    """The last two releases of whichever other line of the group was released last."""
    last_s, gap_s, index = -math.inf, math.inf, lane.partner
    while day.lanes[index].partner != lane.partner:  # the ring ends at the lane itself
        other = day.lanes[index]
        if other.last_release_s > last_s:
            last_s, gap_s = other.last_release_s, other.last_gap_s
        index = other.partner
    return last_s, last_s - gap_s


_RECORD = ENTRIES.record()


@FIXED_ENTRIES.declare(
    log_gap_price="½ log₂(H × [the price of a gap](rewards.md#the-formula-for-buses) / 4), "
    "at least −4",
    round_share="The part s of that price which is on its group's rounds",
)
def describe_lanes(template: Template) -> list[dict[str, float]]:
    """The entries that never change, by control point and then by line."""
    prices = local_cost.bus_prices(template) * template.headways_s / 4
    log_prices, shares = np.log2(np.maximum(prices, 2**-8)) / 2, local_cost.round_shares(template)
    return [
        {"log_gap_price": _SCALE * price, "round_share": _SCALE * share}
        for point in log_prices.tolist()
        for price, share in zip(point, shares.tolist(), strict=True)
    ]
