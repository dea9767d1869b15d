"""Sections, and what orders are expected to do in them.

A bus's section is the road up to its next control point or its trip's end, where its orders lapse.
Everything here follows from the plan and the orders, so a control room could work it out.
"""

import math
from typing import Any

import numpy as np

from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely, signed
from busgym.engine.state import Day, Record, lane_of
from busgym.engine.template import Template
from busgym.scenario.service import mean_red_wait_s


def sums(template: Template, by_stop: np.ndarray) -> np.ndarray:
    """By point and line, the sum over the section's stops. The values may be by line too."""
    lines, stops = template.is_served.shape
    totals = np.zeros((lines, stops + 1))
    totals[:, 1:] = by_stop
    ends = np.minimum(np.array([*template.places, stops])[:, None], template.last_stops) + 1
    return np.diff(totals.cumsum(axis=1)[np.arange(lines), ends], axis=0)


def signal_effects(template: Template) -> list[np.ndarray]:
    """By point and line, for a bus that meets each signal at a random moment.

    Returns the time that priority saves, what it costs the cross streets, and the variance of the
    waits without it.
    """
    signals, stops = template["signals"], len(template.scenario.stops)
    cycle_s, priority_s = signals["cycle_s"], template.scenario.priority_s
    red_s = cycle_s - signals["green_s"]
    late_s = np.minimum(priority_s, red_s)  # the part of red in which green is stretched
    early_s = np.minimum(priority_s, red_s - late_s)
    taken_s = (late_s**2 / 2 + early_s * (red_s - late_s - early_s / 2)) / cycle_s
    effects = (
        _saving_s(red_s, cycle_s, priority_s),
        signals["cross_price"] * taken_s,
        red_s**3 / (3 * cycle_s) - mean_red_wait_s(cycle_s, signals["green_s"]) ** 2,
    )
    return [sums(template, np.bincount(template.signal_stops, each, stops)) for each in effects]


def _saving_s(red_s: Any, cycle_s: Any, priority_s: float) -> Any:
    """Plain arithmetic, so that it serves arrays in Python and numbers in the kernel."""
    return (red_s**2 - np.maximum(red_s - 2 * priority_s, 0.0) ** 2) / (2 * cycle_s)


_one_saving_s = compiled(_saving_s)


@compiled
def boardings_per_s(day: Day, decision: Record) -> float:
    """The line's, in the section of the bus being decided on."""
    ahead_per_s = decision.demand_ahead_per_s
    if decision.point + 1 == len(day.points):
        return ahead_per_s
    return ahead_per_s - lane_of(day, decision.point + 1, decision.line).demand_ahead_per_s


@compiled
def unserved_s(lane: Record, decision: Record) -> float:
    """Since the line's last release here of a bus that was to take patrons on."""
    if lane.last_release_s == -math.inf:
        return decision.headway_s
    return lane.skipped_s + max(decision.time_s - lane.last_release_s, 0.0)


@compiled
def gaps_s(day: Day, decision: Record, hold_s: float) -> tuple[float, float]:
    """The gaps ahead of the bus being decided on and behind it, if it has this hold."""
    ahead_s = decision.time_s + hold_s - decision.previous_release_s
    behind_s = 2 * (decision.midpoint_s - decision.previous_release_s) - ahead_s
    if rarely(day.corridor.forecast_factor != 1) and day.corridor.has_live_forecast:
        # The forecast's error would only be noise to a learner.
        behind_s = (behind_s + hold_s) / day.corridor.forecast_factor - hold_s
    return ahead_s, behind_s


@compiled
def skipped_cost_s(
    day: Day, lane: Record, decision: Record, hold_s: float, behind_s: float
) -> float:
    """The excess wait of those whom that bus would pass, per patron of the rush."""
    gap_s = lane.skipped_s + hold_s
    patrons = boardings_per_s(day, decision) * gap_s
    excess_wait_s = (gap_s - decision.headway_s) / 2 + max(behind_s, 0.0)
    return patrons * excess_wait_s * decision.wait_weight * day.corridor.patron_weight


@compiled
def shift_s(day: Day, lane: Record, decision: Record) -> float:
    """How much later the orders just given, but for the hold, are expected to end the section."""
    obeys = day.buses[day.corridor.deciding_bus].obeys
    return ordered_shift_s(day, lane, decision) if obeys else 0.0


@compiled_apart
def ordered_shift_s(day: Day, lane: Record, decision: Record) -> float:
    """The same, if the driver obeys."""
    if len(day.drives) == 0:
        return 0.0
    drive, last = day.drives[day.corridor.deciding_bus], signed(day.lines[decision.line].last_stop)
    if decision.point + 1 < len(day.points):
        last = min(last, signed(day.points[decision.point + 1].place))
    later_s = 0.0
    if drive.told_drop_off:
        later_s -= day.stops[last].boarding_s * boardings_per_s(day, decision) * lane.skipped_s
    later_s += decision.drive_s * (1 / drive.told_speed - 1)
    if drive.told_priority:
        first = day.stops[max(day.points[decision.point].place, 0)].end_signal
        for index in range(first, day.stops[last].end_signal):
            cycle_s, green_s = day.signals[index].cycle_s, day.signals[index].green_s
            later_s -= _one_saving_s(cycle_s - green_s, cycle_s, day.corridor.priority_s)
    return later_s
