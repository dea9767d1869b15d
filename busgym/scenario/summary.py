"""A scenario at a glance."""

from tabulate import tabulate

from busgym.errors import counted
from busgym.scenario import demand, service
from busgym.scenario.schema import Scenario


def summary_text(scenario: Scenario) -> str:
    """A sentence, a table of the stops and a table of the lines."""
    boardings_per_h = demand.rush_counts_per_s(scenario)[0] * demand.HOUR_S
    stops, lines = scenario.stops, scenario.lines
    buses_per_h, line_rows = [0.0] * len(stops), []
    for line, is_held, flows in zip(
        lines, service.held_lines(scenario), boardings_per_h, strict=True
    ):
        served, headway_s = service.served_stops(scenario, line), service.headway_s(line)
        for index in served:
            buses_per_h[index] += demand.HOUR_S / headway_s
        rush_buses = service.in_rush(scenario, service.slots_s(scenario, line)).sum()
        ends = stops[served[0]].name, stops[served[-1]].name
        numbers = f"{headway_s:.0f}", rush_buses, f"{flows.sum():.0f}"
        line_rows.append([line.name, *ends, line.group or "", "yes" if is_held else "no", *numbers])
    stop_rows = [
        [stop.name, stop.berths, f"{service.link_mean_s(stop):.0f}", f"{buses:.0f}", f"{flow:.0f}"]
        for stop, buses, flow in zip(stops, buses_per_h, boardings_per_h.sum(axis=0), strict=True)
    ]
    line_headings = ["from", "to", "group", "held", "headway (s)", "rush buses", "boardings/h"]
    stop_headings = ["berths", "link in (s)", "buses/h", "boardings/h"]
    return "\n\n".join(
        [
            f"{scenario.name}: {counted(len(stops), 'stop')}, {counted(len(lines), 'line')}, "
            f"a warm-up of {scenario.warmup_s / 60:g} min "
            f"and a rush of {scenario.rush_s / 60:g} min.",
            tabulate(stop_rows, ["stop", *stop_headings], disable_numparse=True),
            tabulate(line_rows, ["line", *line_headings], disable_numparse=True),
        ]
    )
