"""The reward: minus the cost incurred since the last step, or a decision's expected cost."""

import math

from busgym.control import sections
from busgym.engine import accounts, holding
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.ledger import patron_delay_so_far_s
from busgym.engine.state import REAL, Day, Phase, Record, bus_of, record_type

MINUTE_S = 60.0
NOTHING, DELAY, PATRON_TIME, PATRON_DELAY, PERSON_DELAY = range(5)  # the last two have an advance
COSTS = {
    "delay": DELAY,
    "patron_time": PATRON_TIME,
    "patron_delay": PATRON_DELAY,
    "person_delay": PERSON_DELAY,
    "dense_delay": DELAY,
    "local": NOTHING,
}

REWARD = record_type(
    delay=REAL,
    regularity=REAL,
    charged_s=REAL,  # what earlier steps were charged
    charged_irregularity=REAL,
    advance_s=REAL,  # the part of that which patrons have yet to lose
    local_s=REAL,  # what the latest decision was expected to cost
)


@compiled
def charge(day: Day, settings: Record, delay_s: float, reward: Record) -> None:
    corridor = day.corridor
    if settings.is_local or settings.is_dense:
        cost_s = reward.charged_s + reward.local_s
        if settings.is_dense:  # what is over or short is shared evenly among the steps left
            cost_s += (delay_s - cost_s) / (corridor.decisions_left + 1)
    elif settings.cost >= PATRON_DELAY:  # an excess, which can fall
        _settle_ended_trips(day, reward)
        cost_s = patron_delay_so_far_s(day) + reward.advance_s * corridor.is_deciding
        if settings.cost == PERSON_DELAY:
            cost_s += corridor.cross_delay_s * corridor.patron_weight
    else:
        cost_s = (
            delay_s if settings.cost == DELAY else corridor.patron_time_s * corridor.patron_weight
        )
        cost_s = max(cost_s, reward.charged_s)  # rounding must not make a reward positive
    irregularity = corridor.squared_gap_errors * corridor.gap_weight
    reward.delay = (reward.charged_s - cost_s) / MINUTE_S
    reward.regularity = settings.regularity_weight * (reward.charged_irregularity - irregularity)
    reward.charged_s, reward.charged_irregularity = cost_s, irregularity


@compiled_apart
def take_rewards(day: Day, settings: Record, account: Record) -> tuple[float, float]:
    """Empty a trip's account, and return the two parts of the reward that it held."""
    totals, corridor, cost_s = account.totals, day.corridor, 0.0
    if settings.cost == DELAY:
        cost_s = totals[accounts.DELAY]
    elif settings.cost == PATRON_TIME:
        cost_s = totals[accounts.PATRON_TIME] * corridor.patron_weight
    elif settings.cost >= PATRON_DELAY:
        cross_s = totals[accounts.CROSS_DELAY] * (settings.cost == PERSON_DELAY)
        cost_s = (totals[accounts.PATRON_DELAY] + cross_s) * corridor.patron_weight
    irregularity = totals[accounts.GAP_ERRORS] * corridor.gap_weight
    for total in range(len(totals)):
        totals[total] = 0
    return -cost_s / MINUTE_S, -settings.regularity_weight * irregularity


@compiled
def advance_gaps(
    day: Day, settings: Record, lane: Record, decision: Record, hold_s: float, reward: Record
) -> None:
    """Charge now for the gaps on either side of a bus that has just been given its orders.

    Patrons feel them dozens of steps later, which is too late for a learner. The advance is paid
    back by the day's end, so it changes no return and no best policy.
    """
    if decision.previous_release_s == -math.inf:
        return
    line, headway_s = day.lines[decision.line], decision.lane_headway_s
    ahead_s, behind_s = sections.gaps_s(day, decision, hold_s)
    if rarely(settings.pulls_levers):
        _advance_skipped(day, lane, decision, hold_s, behind_s, reward)
        leaders_s, lane.shift_s = lane.shift_s, sections.shift_s(day, lane, decision)
        ahead_s, behind_s = ahead_s + lane.shift_s - leaders_s, behind_s - lane.shift_s
    behind_s = max(behind_s, 0.0)
    _advance(day, line, lane.next_slot - 1, lane.gap_price * (ahead_s - headway_s) ** 2, reward)
    _advance(day, line, lane.next_slot, lane.gap_price * (behind_s - headway_s) ** 2, reward)


@compiled_apart
def _advance_skipped(
    day: Day, lane: Record, decision: Record, hold_s: float, behind_s: float, reward: Record
) -> None:
    """Charge for the waits of those whom this bus passes, until the line's next is decided on.

    A wait counts only as the patron boards. Without this, passing patrons would put their cost
    off, and a learner that discounts would take that for a gain.
    """
    advance_s = 0.0
    if holding.deciding_bus(day).drops_off:
        advance_s = sections.skipped_cost_s(day, lane, decision, hold_s, behind_s)
    reward.advance_s += advance_s - lane.skipped_advance_s
    lane.skipped_advance_s = advance_s


@compiled
def _advance(day: Day, line: Record, slot: int, advance_s: float, reward: Record) -> None:
    """Replace what was charged for this slot's gap, unless its trip is over or does not exist."""
    if line.unsettled_slot <= slot < line.end_slot:
        reward.advance_s += advance_s - day.advances_s[slot]
        day.advances_s[slot] = advance_s


@compiled
def _settle_ended_trips(day: Day, reward: Record) -> None:
    for index in range(len(day.lines)):
        line = day.lines[index]
        while line.unsettled_slot < line.end_slot:
            if bus_of(day, line.unsettled_slot).phase < Phase.RETURNING:
                break
            reward.advance_s -= day.advances_s[line.unsettled_slot]
            line.unsettled_slot += 1
