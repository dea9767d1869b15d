"""The observation. To add an entry, name it in `_LIVE` and set it in one function below.

Entries are scaled to be of order 1. Times that concern one line are in its headways.
"""

import math

import numpy as np

from busgym.control.observations.descriptors import describe_lanes
from busgym.control.observations.full import full_names, observe_fully
from busgym.control.observations.scales import (
    BIN_S,
    BINS,
    FAR,
    bin_of,
    entry_names,
    entry_record,
    near,
)
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.day import Day, cell, lane_of
from busgym.engine.state import REAL, Record, record_type
from busgym.engine.template import Template

BOUND = 5.0
_FIFTHS, _FOLLOWERS = 5, 3
_SHORT_S, _LONG_S, _HORIZON_S = 200.0, 800.0, 3600.0

_LIVE = {
    "lateness": 1,
    "since_release": 1,
    "since_arrival": 1,
    "gap_at_slot": 1,
    "leader_lateness": 1,
    "follower_in": _FOLLOWERS,
    "since_partner_release": 1,
    "partner_in": 1,
    "rush_elapsed": 1,
    "rush_left": 1,
    "holding_places_full": 1,
    "lines_due": BINS,
    "lines_lateness": 1,
    "lines_open_gap": 1,
    "recent_flow": 2,
    "recent_irregularity": 2,
    "next_stop_buses": 1,
    "buses_in_fifth": _FIFTHS,
    "queued_in_fifth": _FIFTHS,
}
LIVE = entry_record(_LIVE)
_LIVE_SIZE = sum(_LIVE.values())

# Fading sums over the buses released, at a short and a long time scale.
TRACES = record_type(updated_s=REAL, flow=(REAL, 2), irregularity=(REAL, 2))


def lay_out_observation(template: Template, is_full: bool) -> tuple[tuple[str, ...], np.ndarray]:
    """The entries' names, and the values of the fixed ones by control point and line."""
    fixed_names, fixed = describe_lanes(template)
    names = entry_names(_LIVE) + fixed_names + (full_names(template.scenario) if is_full else [])
    return tuple(names), fixed


@compiled_apart
def observe(
    day: Day, settings: Record, traces: Record, fixed: np.ndarray, observation: np.ndarray
) -> None:
    """Describe the bus being decided on. A finished day is all zeros."""
    for index in range(len(observation)):
        observation[index] = 0
    corridor = day.corridor
    if not corridor.is_deciding:
        return
    live = observation[:_LIVE_SIZE].view(LIVE)[0]
    _observe_bus(day, live)
    _observe_partners(day, live)
    _observe_lines(day, live)
    _observe_stops(day, live)
    _observe_history(day, settings, traces, live)
    lane = cell(corridor.deciding_point, len(day.lines), day.buses[corridor.deciding_bus].line)
    for index in range(fixed.shape[1]):
        observation[_LIVE_SIZE + index] = fixed[lane, index]
    if len(observation) > _LIVE_SIZE + fixed.shape[1]:
        observe_fully(day, observation[_LIVE_SIZE + fixed.shape[1] :])
    for index in range(len(observation)):
        observation[index] = min(max(observation[index], np.float32(-BOUND)), np.float32(BOUND))


@compiled
def _observe_bus(day: Day, live: Record) -> None:
    now_s, lane = day.corridor.now_s, holding.deciding_lane(day)
    line = day.lines[day.buses[day.corridor.deciding_bus].line]
    slot_s, per_headway = holding.slot_s(day, lane), 1 / line.headway_s
    live.lateness = (now_s - slot_s) * per_headway
    live.since_release = near((now_s - lane.last_release_s) * per_headway - 1)
    live.since_arrival = near((now_s - lane.last_arrival_s) * per_headway - 1)
    live.gap_at_slot = near((max(now_s, slot_s) - lane.last_release_s) * per_headway - 1)
    live.leader_lateness = 2 * min(max((lane.last_release_s - slot_s) * per_headway + 1, -1.5), 1.5)
    for index in range(_FOLLOWERS):
        behind_s = holding.forecast_s(day, line, lane, index + 1) - now_s
        live.follower_in[index] = near(behind_s * per_headway - (index + 1))


@compiled
def _observe_partners(day: Day, live: Record) -> None:
    """The group's other lines, which compete for the same patrons."""
    corridor, own = day.corridor, day.buses[day.corridor.deciding_bus].line
    first_lane = cell(corridor.deciding_point, len(day.lines), 0)
    last_s, next_s = -math.inf, math.inf
    index = holding.deciding_lane(day).partner
    while index != first_lane + own:
        lane = day.lanes[index]
        last_s = max(last_s, lane.last_release_s)
        next_s = min(next_s, holding.forecast_s(day, day.lines[index - first_lane], lane, 0))
        index = lane.partner
    live.since_partner_release = near((corridor.now_s - last_s) / day.lines[own].headway_s)
    live.partner_in = near((next_s - corridor.now_s) / day.lines[own].headway_s)


@compiled
def _observe_lines(day: Day, live: Record) -> None:
    """When the other held lines' next buses are expected, and how their gaps are growing."""
    corridor, own = day.corridor, day.buses[day.corridor.deciding_bus].line
    lateness = open_gap = others = 0.0
    for index in range(len(day.lines)):
        lane, line = lane_of(day, corridor.deciding_point, index), day.lines[index]
        ahead_s = holding.forecast_s(day, line, lane, 0) - corridor.now_s
        if lane.is_held and ahead_s < math.inf:
            weight, per_headway = 1.0 * (index != own), 1 / line.headway_s
            is_soon = ahead_s < BINS * BIN_S
            live.lines_due[bin_of(ahead_s)] += np.float32(0.5 * weight * is_soon)
            lateness += weight * near((corridor.now_s - holding.slot_s(day, lane)) * per_headway)
            open_gap += weight * near((corridor.now_s - lane.last_release_s) * per_headway)
            others += weight
    live.lines_lateness = 2 * lateness / max(others, 1.0)
    live.lines_open_gap = 2 * open_gap / max(others, 1.0)


@compiled
def _observe_stops(day: Day, live: Record) -> None:
    stops = len(day.stops)
    fifths_per_stop = _FIFTHS / stops
    for index in range(stops):
        stop, fifth = day.stops[index], np.uint64(int((index + 0.5) * fifths_per_stop))
        live.buses_in_fifth[fifth] += np.float32(stop.buses * fifths_per_stop * 0.25)
        live.queued_in_fifth[fifth] += np.float32(stop.queue.buses * fifths_per_stop * 0.5)
    point = day.points[day.corridor.deciding_point]
    live.holding_places_full = point.holding / day.corridor.holding_places
    next_stop = day.stops[min(point.place + 1, stops - 1)]
    live.next_stop_buses = next_stop.buses / next_stop.berths


@compiled
def _observe_history(day: Day, settings: Record, traces: Record, live: Record) -> None:
    now_s = day.corridor.now_s
    live.rush_elapsed = min((now_s - settings.rush_start_s) / _HORIZON_S, 1.0)
    live.rush_left = min((settings.rush_end_s - now_s) / _HORIZON_S, 1.0)
    long_fade = math.exp((traces.updated_s - now_s) / _LONG_S)
    traces.updated_s = now_s
    for scale, (fade, span_s) in enumerate(((long_fade**4, _SHORT_S), (long_fade, _LONG_S))):
        traces.flow[scale] *= fade
        traces.irregularity[scale] *= fade
        buses = span_s * settings.decisions_per_s
        live.recent_flow[scale] = 2 * (traces.flow[scale] / buses - 1)
        live.recent_irregularity[scale] = 2 * traces.irregularity[scale] / buses


@compiled
def trace_release(traces: Record, gap_s: float, headway_s: float) -> None:
    """A long gap means a long dwell at every stop downstream, so gaps are worth remembering."""
    gap = 1.0 if gap_s == math.inf else min(max(gap_s / headway_s, 0.0), 1 + FAR)
    for scale in range(2):
        traces.flow[scale] += gap
        traces.irregularity[scale] += (gap - 1) ** 2
