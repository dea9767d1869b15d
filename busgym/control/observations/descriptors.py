"""The entries of the default observation that describe the line and the stops ahead."""

import numpy as np

from busgym.control.observations.entries import Entries
from busgym.engine.template import Template
from busgym.scenario import demand, service

ENTRIES = Entries()


def describe_point(template: Template, place: int) -> list[dict[str, float]]:
    """The entries at one control point, by line."""
    downstream = _describe_downstream(template, place)
    lines = range(len(template.headways_s))
    return [_describe_line(template, place, line) | downstream for line in lines]


@ENTRIES.declare(
    line_log_headway="log₂(H / 240 s)",
    line_spread="The line's `arrival_spread`; 2 for Poisson arrivals",
    line_door_share="5 × its dwell per second of headway, averaged over its stops ahead",
    line_share_of_stops="The share of the stops ahead that it serves",
    line_partners="Half the number of other lines in its group",
    line_pooled_share="`common_line_share`, or 0 if it is alone in its group",
)
def _describe_line(template: Template, place: int, line: int) -> dict[str, float]:
    ahead = template.is_served[line, place + 1 :]
    partners = np.count_nonzero(template.groups == template.groups[line]) - 1
    door_share = template.door_shares[line, place + 1 :].sum() / max(ahead.sum(), 1)
    return {
        "line_log_headway": np.log2(template.headways_s[line] / 240),
        "line_spread": _spread(template, line),
        "line_door_share": 5 * door_share,
        "line_share_of_stops": ahead.sum() / max(len(ahead), 1),
        "line_partners": partners / 2,
        "line_pooled_share": template.scenario.common_line_share * (partners > 0),
    }


@ENTRIES.declare(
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
    berths = np.array([stop.berths for stop in scenario.stops])[ahead]
    can_pass = [(stop.overtaking or scenario.overtaking) != "none" for stop in scenario.stops]
    # Without overtaking, a stop's capacity grows about as the root of its berths.
    use = (flows_per_s @ template.dwells_s)[ahead] / np.sqrt(berths)
    use *= np.mean(demand.demand_periods(scenario)[1][1:])
    spreads = [_spread(template, line) for line in range(len(flows_per_s))]
    return {
        "point_position": (place + 1) / stops,
        "log_stops_ahead": np.log2(len(use) / 10),
        "log_berths": np.log2(berths.mean() / 2),
        "overtaking_share": float(np.mean(can_pass[ahead])),
        "mean_berth_use": 5 * (use.mean() - 0.5),
        "peak_berth_use": 5 * (use.max() - 0.65),
        "log_crowding": np.log(max(np.sum((use / 0.6) ** 4), 1e-9) / 10) / 2,
        "log_bus_flow": np.log2(100 * (flows_per_s @ template.is_served)[ahead].mean() / 2 + 1e-9),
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
