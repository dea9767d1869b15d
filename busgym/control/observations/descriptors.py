"""The entries of the observation that describe the line and the corridor, and never change."""

import numpy as np

from busgym.engine.template import Template
from busgym.scenario import demand, service


def describe_lanes(template: Template) -> tuple[list[str], np.ndarray]:
    """The entries' names, and their values by control point and line."""
    rows = [
        {**_describe_line(template, place, line), **corridor}
        for place in template.places
        for corridor in [_describe_downstream(template, place)]
        for line in range(len(template.headways_s))
    ]
    return list(rows[0]), np.array([list(row.values()) for row in rows], np.float32)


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
