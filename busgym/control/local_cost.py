"""What one decision is expected to cost, by a formula that draws nothing.

There is a formula for the buses' delay and one for the patrons'. The rewards page of the manual
gives both. Each is in seconds of the day's measure.
"""

import math

import numpy as np

from busgym.control import sections
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.state import Day, Record
from busgym.engine.template import GAP_GROWTH, Template
from busgym.scenario import service

# Chosen by training stock learners. At the 0.03 that `python -m benchmarks.prices` fits with
# forks, they hold too little. The rewards page of the manual has both.
BUS_PRICE = 0.15


def bus_prices(template: Template) -> np.ndarray:
    """By point and line, the buses' delay per square second of a gap's error, in bus-seconds.

    The error lengthens the dwell at each stop of the section, and other buses wait for that in
    proportion to how busy the berths are. It also grows from stop to stop.
    """
    berth_use = (1 / template.headways_s) @ template.dwells_s / template["stops"]["berths"]
    crowding = sections.sums(template, (template.door_shares * np.minimum(berth_use, 1)) ** 2)
    return BUS_PRICE * len(berth_use) * crowding


def round_shares(template: Template) -> np.ndarray:
    """By line, the part of its price that is on its group's rounds.

    That is the share of patrons who would take another held line too, but at most half, since a
    learner can make rounds even while the gaps of each line are not.
    """
    held = np.bincount(template.groups, template.is_held)[template.groups]
    return min(template.scenario.common_line_share, 0.5) * (held > 1)


def set_prices(template: Template, is_for_patrons: bool) -> None:
    """Give the lanes of a template what the formulas read."""
    lanes = template["lanes"].reshape(template.is_held_at.shape)
    if is_for_patrons:  # the published objective, but for rings, where a gap goes round and round
        growth = [1 if service.goes_round(line) else GAP_GROWTH for line in template.scenario.lines]
        lanes["local_price"] = lanes["gap_price"] / growth
        lanes["priority_cost_s"] = sections.signal_effects(template)[1]
    else:
        prices = bus_prices(template) * template["corridor"]["holding_weight"]
        lanes["local_price"] = prices * (1 - round_shares(template))
        lanes["round_price"] = prices - lanes["local_price"]


@compiled_apart
def expected_cost_s(day: Day, settings: Record, decision: Record, asked_s: float) -> float:
    """For the bus being decided on, once it has its other orders but not yet its hold.

    Whether the driver obeys is luck, so both cases are weighed by their chances.
    """
    lane, compliance = holding.deciding_lane(day), day.corridor.compliance
    hold_s = holding.ordered_release_s(day, asked_s) - decision.time_s
    shift_s = sections.ordered_shift_s(day, lane, decision) if settings.pulls_levers else 0.0
    if settings.is_for_patrons:
        obeyed_s = _patrons_cost_s(day, lane, decision, hold_s, shift_s)
        obeyed_s += _others_cost_s(day, lane, decision, hold_s)
        ignored_s = _patrons_cost_s(day, lane, decision, 0.0, 0.0)
    else:
        obeyed_s = _buses_cost_s(day, lane, decision, hold_s, shift_s) + _slowing_s(day, decision)
        ignored_s = _buses_cost_s(day, lane, decision, 0.0, 0.0)
    lane.shift_s = compliance * shift_s
    return compliance * obeyed_s + (1 - compliance) * ignored_s


@compiled_apart
def _patrons_cost_s(
    day: Day, lane: Record, decision: Record, hold_s: float, shift_s: float
) -> float:
    cost_s = decision.load * (hold_s + shift_s) * day.corridor.patron_weight
    if _has_both_neighbours(day, lane, decision):
        ahead_s, behind_s = sections.gaps_s(day, decision, hold_s)
        ahead_s, behind_s = ahead_s + shift_s - lane.shift_s, behind_s - shift_s
        headway_s = decision.lane_headway_s
        cost_s += lane.local_price * ((ahead_s - headway_s) ** 2 + (behind_s - headway_s) ** 2)
    return cost_s


@compiled
def _has_both_neighbours(day: Day, lane: Record, decision: Record) -> bool:
    is_followed = lane.next_slot + 1 < day.lines[decision.line].end_slot
    is_followed |= day.corridor.has_group_lanes and decision.partner_s < math.inf
    return is_followed and decision.previous_release_s > -math.inf


@compiled
def _others_cost_s(day: Day, lane: Record, decision: Record, hold_s: float) -> float:
    """Of the patrons whom the bus is to pass, and of the people on the cross streets."""
    if len(day.drives) == 0:
        return 0.0
    drive, cost_s = day.drives[day.corridor.deciding_bus], 0.0
    if drive.told_drop_off:
        behind_s = sections.gaps_s(day, decision, hold_s)[1]
        cost_s = sections.skipped_cost_s(day, lane, decision, hold_s, behind_s)
    return cost_s + drive.told_priority * lane.priority_cost_s * day.corridor.patron_weight


@compiled_apart
def _buses_cost_s(day: Day, lane: Record, decision: Record, hold_s: float, shift_s: float) -> float:
    release_s, cost_s = decision.time_s + hold_s, hold_s * day.corridor.holding_weight
    if lane.last_release_s > -math.inf:
        gap_s = release_s + shift_s - lane.last_release_s - lane.shift_s
        cost_s += lane.local_price * (gap_s - decision.headway_s) ** 2
    if lane.round_price > 0:
        round_s, planned_s = _round_s(day, lane, release_s)
        cost_s += lane.round_price * (round_s - planned_s) ** 2 if round_s < math.inf else 0.0
    return cost_s


@compiled
def _slowing_s(day: Day, decision: Record) -> float:
    speed = day.drives[day.corridor.deciding_bus].told_speed if len(day.drives) else 1.0
    return max(decision.drive_s * (1 / speed - 1), 0.0) * day.corridor.holding_weight


@compiled
def _round_s(day: Day, lane: Record, release_s: float) -> tuple[float, float]:
    """The round that this release ends, and how long a round should be.

    With n held lines in the group, it runs from the n-th latest of the group's releases so far.
    """
    lines, index = 1, day.lanes[lane.partner].partner
    while index != lane.partner:
        lines, index = lines + 1, day.lanes[index].partner
    start_s, later = math.inf, 0
    while later < lines and start_s > -math.inf:
        start_s, ties = _last_release_before(day, lane, start_s)
        later += ties
    return release_s - start_s, lines * lane.group_headway_s


@compiled
def _last_release_before(day: Day, lane: Record, end_s: float) -> tuple[float, int]:
    """Among the last three of each of the group's lines; and how many fell at that time."""
    last_s, ties, index = -math.inf, 0, lane.partner
    while True:
        own = day.lanes[index]
        second_s = own.last_release_s - own.last_gap_s
        for release_s in (own.last_release_s, second_s, second_s - own.earlier_gap_s):
            if last_s <= release_s < end_s:
                last_s, ties = release_s, 1 + ties * (release_s == last_s)
        index = own.partner
        if index == lane.partner:
            return last_s, ties
