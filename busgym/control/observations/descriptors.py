"""The entries of the default observation that describe the line and the stops ahead."""

from collections.abc import Iterator

import numpy as np

from busgym.control.observations.entries import Entries
from busgym.engine.template import Template
from busgym.scenario import demand, service

ENTRIES = Entries()


def describe_lanes(template: Template) -> list[dict[str, float]]:
    """The entries by control point and then by line."""
    rows = []
    for place in template.places:
        downstream = _describe_downstream(template, place)
        rows += [row | downstream for row in _describe_lines(template, place)]
    return rows


@ENTRIES.declare(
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
