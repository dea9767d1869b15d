"""The default observation, which has the same entries on every corridor.

Those that change come first, and then the fixed ones, which describe the line and the stops ahead.
In the entries' meanings, t is now, H the line's headway, and r the release of the line's bus ahead.
"""

import math
from collections.abc import Iterator

import numpy as np

from busgym.control.observations.entries import BIN_S, BINS, FAR, Entries, Entry, bin_of, near
from busgym.engine import holding
from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import records_in, signed
from busgym.engine.forecasts import forecast_s
from busgym.engine.state import REAL, Day, Record, cell, lane_of, record_type
from busgym.engine.template import Template
from busgym.scenario import demand, service

_FIFTHS, _FOLLOWERS = 5, 3
_SHORT_S, _LONG_S, _HORIZON_S = 200.0, 800.0, 3600.0

# Fading sums over the buses released, at a short and a long time scale.
TRACES = record_type(updated_s=REAL, flow=(REAL, 2), irregularity=(REAL, 2))

ENTRIES, FIXED_ENTRIES = Entries(), Entries()


@compiled
def observe_corridor(day: Day, settings: Record, traces: Record, entries: np.ndarray) -> None:
    live = records_in(entries, _RECORD)[0]
    _observe_bus(day, live)
    _observe_partners(day, live)
    _observe_point(day, settings, live)
    _observe_lines(day, live)
    _observe_history(day, settings, traces, live)
    _observe_stops(day, live)


@ENTRIES.declare(
    lateness="(t − slot) / H",
    since_release="(t − r) / H − 1 †",
    since_arrival="(t − the arrival of the bus ahead) / H − 1 †",
    gap_at_slot="`since_release` as it will be at the slot, or now if the bus is late †",
    leader_lateness="How late the bus ahead leaves: 2 (r − slot + H) / H, within ±3",
    follower_in=Entry("(when the k-th bus behind is expected − t) / H − k †", _FOLLOWERS),
)
@compiled
def _observe_bus(day: Day, live: Record) -> None:
    now_s, lane = day.corridor.now_s, holding.deciding_lane(day)
    own = signed(holding.deciding_bus(day).line)
    slot_s, per_headway = holding.slot_s(day, lane), day.lines[own].per_headway
    live.lateness = (now_s - slot_s) * per_headway
    live.since_release = near((now_s - lane.last_release_s) * per_headway - 1)
    live.since_arrival = near((now_s - lane.last_arrival_s) * per_headway - 1)
    live.gap_at_slot = near((max(now_s, slot_s) - lane.last_release_s) * per_headway - 1)
    live.leader_lateness = 2 * min(max((lane.last_release_s - slot_s) * per_headway + 1, -1.5), 1.5)
    for index in range(_FOLLOWERS):
        behind_s = forecast_s(day, own, index + 1) - now_s
        live.follower_in[index] = near(behind_s * per_headway - (index + 1))


@ENTRIES.declare(
    since_partner_release="Time since the last release on another line of its group, over H †",
    partner_in="Time until the next bus of such a line is expected, over H †",
)
@compiled
def _observe_partners(day: Day, live: Record) -> None:
    corridor, own = day.corridor, holding.deciding_bus(day).line
    first_lane = signed(cell(corridor.deciding_point, len(day.lines), 0))
    last_s, next_s = -math.inf, math.inf
    index = holding.deciding_lane(day).partner
    while index != first_lane + own:
        last_s = max(last_s, day.lanes[index].last_release_s)
        next_s = min(next_s, forecast_s(day, index - first_lane, 0))
        index = day.lanes[index].partner
    live.since_partner_release = near((corridor.now_s - last_s) / day.lines[own].headway_s)
    live.partner_in = near((next_s - corridor.now_s) / day.lines[own].headway_s)


@ENTRIES.declare(
    rush_elapsed="Hours since the rush began, up to 1",
    rush_left="Hours until it ends, up to 1",
    holding_places_full="The share of `holding_places` in use; about 0 without a limit",
)
@compiled
def _observe_point(day: Day, settings: Record, live: Record) -> None:
    corridor, point = day.corridor, day.points[day.corridor.deciding_point]
    live.rush_elapsed = min((corridor.now_s - settings.rush_start_s) / _HORIZON_S, 1.0)
    live.rush_left = min((settings.rush_end_s - corridor.now_s) / _HORIZON_S, 1.0)
    live.holding_places_full = point.holding / point.holding_places


@ENTRIES.declare(
    lines_due=Entry("Half the other held lines that have a bus due in each of the next 40 s", BINS),
    lines_lateness="Twice the mean `lateness` † of those lines' next buses",
    lines_open_gap="Twice their mean time since the last release, in their own headways †",
)
@compiled
def _observe_lines(day: Day, live: Record) -> None:
    corridor, own = day.corridor, holding.deciding_bus(day).line
    lateness = open_gap = others = 0.0
    for index in range(len(day.lines)):
        lane = lane_of(day, corridor.deciding_point, index)
        ahead_s = forecast_s(day, index, 0) - corridor.now_s
        if lane.is_held and ahead_s < math.inf:
            weight, per_headway = 1.0 * (index != own), day.lines[index].per_headway
            is_soon = ahead_s < BINS * BIN_S
            live.lines_due[bin_of(ahead_s)] += np.float32(0.5 * weight * is_soon)
            lateness += weight * near((corridor.now_s - holding.slot_s(day, lane)) * per_headway)
            open_gap += weight * near((corridor.now_s - lane.last_release_s) * per_headway)
            others += weight
    live.lines_lateness = 2 * lateness / max(others, 1.0)
    live.lines_open_gap = 2 * open_gap / max(others, 1.0)


@ENTRIES.declare(
    recent_flow=Entry(
        "2 (x − 1), where x sums the gaps ahead of earlier buses, in headways, fading over 200 s "
        "and 800 s, per bus scheduled in such a span",
        2,
    ),
    recent_irregularity=Entry("2 x, with (gap − 1)² in place of each gap", 2),
)
@compiled
def _observe_history(day: Day, settings: Record, traces: Record, live: Record) -> None:
    now_s = day.corridor.now_s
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


@ENTRIES.declare(
    next_stop_buses="Buses at or heading for the next stop, per berth",
    buses_in_fifth=Entry("The same per stop, over 4, in each fifth of the corridor", _FIFTHS),
    queued_in_fifth=Entry("Buses that queue for a berth there, per stop, over 2", _FIFTHS),
)
@compiled
def _observe_stops(day: Day, live: Record) -> None:
    stops = len(day.stops)
    next_stop = day.stops[min(day.points[day.corridor.deciding_point].place + 1, stops - 1)]
    live.next_stop_buses = next_stop.buses / next_stop.berths
    fifths_per_stop = _FIFTHS / stops
    for index in range(stops):
        stop, fifth = day.stops[index], np.uint64(int((index + 0.5) * fifths_per_stop))
        live.buses_in_fifth[fifth] += np.float32(stop.buses * fifths_per_stop * 0.25)
        live.queued_in_fifth[fifth] += np.float32(stop.queue.buses * fifths_per_stop * 0.5)


_RECORD = ENTRIES.record()


def describe_lanes(template: Template) -> list[dict[str, float]]:
    """The entries by control point and then by line."""
    rows = []
    for place in template.places:
        downstream = _describe_downstream(template, place)
        rows += [row | downstream for row in _describe_lines(template, place)]
    return rows


@FIXED_ENTRIES.declare(
    line_log_headway="log₂(H / 240 s)",
    line_spread="The line's `arrival_spread`; 2 for Poisson arrivals",
    line_door_share="5 × its dwell per second of headway, averaged over its stops ahead",
    line_share_of_stops="The share of the stops ahead that it serves",
    line_partners="Half the number of other lines in its group",
    line_pooled_share="`common_line_share`, or 0 if it is alone in its group",
)
def _describe_lines(template: Template, place: int) -> Iterator[dict[str, float]]:
    scenario, groups = template.scenario, template.groups.tolist()
    calls = template.is_served[:, place + 1 :].sum(axis=1).tolist()
    door_shares = template.door_shares[:, place + 1 :].sum(axis=1).tolist()
    for line, log_headway in enumerate(np.log2(template.headways_s / 240).tolist()):
        partners = groups.count(groups[line]) - 1
        yield {
            "line_log_headway": log_headway,
            "line_spread": _spread(template, line),
            "line_door_share": 5 * (door_shares[line] / max(calls[line], 1)),
            "line_share_of_stops": calls[line] / max(len(scenario.stops) - place - 1, 1),
            "line_partners": partners / 2,
            "line_pooled_share": scenario.common_line_share * (partners > 0),
        }


@FIXED_ENTRIES.declare(
    point_position="The share of the stops that lie behind the control point",
    log_stops_ahead="log₂(stops ahead / 10)",
    log_berths="log₂(their mean berths / 2)",
    overtaking_share="The share of them that allow overtaking",
    mean_berth_use="5 (mean u − 0.5), where a stop's u is its bus flow × dwell / √berths",
    peak_berth_use="5 (largest u − 0.65)",
    log_crowding="½ ln(Σ (u / 0.6)⁴ / 10)",
    log_bus_flow="log₂(mean buses an hour at a stop / 72)",
    held_share="The share of all buses that belong to held lines",
    mean_spread="The mean of `line_spread` over those buses",
)
def _describe_downstream(template: Template, place: int) -> dict[str, float]:
    scenario, stops = template.scenario, len(template.scenario.stops)
    ahead = slice(min(place + 1, stops - 1), None)
    flows_per_s = 1 / template.headways_s
    held_per_s = flows_per_s * template.is_held / max(flows_per_s @ template.is_held, 1e-9)
    berths = [stop.berths for stop in scenario.stops[ahead]]
    can_pass = [(stop.overtaking or scenario.overtaking) != "none" for stop in scenario.stops]
    # Without overtaking, a stop's capacity grows about as the root of its berths.
    use = (flows_per_s @ template.dwells_s)[ahead] / np.sqrt(berths)
    use *= demand.mean_demand(scenario)
    bus_flow_per_s = (flows_per_s @ template.is_served)[ahead].sum() / len(use)
    spreads = [_spread(template, line) for line in range(len(flows_per_s))]
    return {
        "point_position": (place + 1) / stops,
        "log_stops_ahead": np.log2(len(use) / 10),
        "log_berths": np.log2(sum(berths) / len(use) / 2),
        "overtaking_share": sum(can_pass[ahead]) / len(use),
        "mean_berth_use": 5 * (use.sum() / len(use) - 0.5),
        "peak_berth_use": 5 * (use.max() - 0.65),
        "log_crowding": np.log(max(((use / 0.6) ** 4).sum(), 1e-9) / 10) / 2,
        "log_bus_flow": np.log2(100 * bus_flow_per_s / 2 + 1e-9),
        "held_share": flows_per_s @ template.is_held / flows_per_s.sum(),
        "mean_spread": held_per_s @ spreads,
    }


def _spread(template: Template, index: int) -> float:
    line = template.scenario.lines[index]
    if line.arrival_samples_s is not None:
        return float(np.std(line.arrival_samples_s)) / service.headway_s(line)
    if (line.arrival_distribution or template.scenario.arrival_distribution) == "poisson":
        return 2.0  # as irregular as a line gets
    return line.arrival_spread or 0.0
