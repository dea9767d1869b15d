"""The commands that show a scenario: `scenario` in tables, and `render` as one day's picture."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from busgym.cli import options
from busgym.errors import counted, joined_names

if TYPE_CHECKING:
    from busgym.scenario import Scenario


@click.command("scenario")
@options.scenario
@options.overrides
@click.option("--out", metavar="FILE.toml", help="Write a commented copy to edit.")
@options.force
def scenario_command(
    scenario: str, overrides: tuple[str, ...], out: str | None, force: bool
) -> None:
    """Check a scenario, summarise it, and write a copy to edit.

    SCENARIO is a built-in name such as guangzhou or avenue, an id such as busgym/Chicago-v0, or
    a TOML file.
    """
    from busgym.files import check_output_file, write_text
    from busgym.scenario.files import load_scenario, read_credit, scenario_text

    corridor = load_scenario(scenario, overrides)
    if out is not None:
        write_text(check_output_file(out, force), scenario_text(corridor, read_credit(scenario)))
    click.echo(_summary(corridor))
    if out:
        click.echo(f"\nWrote {out}. Edit it, then pass it to busgym evaluate.")


def _summary(scenario: "Scenario") -> str:
    """A sentence, a table of the stops, a table of the lines, and what a street adds."""
    from tabulate import tabulate

    from busgym.scenario import demand, service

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
            *(_street_parts(scenario) if service.is_street(scenario) else ()),
        ]
    )


def _street_parts(scenario: "Scenario") -> Iterator[str]:
    """A table of the signals, a table of the incidents, and what buses can be told."""
    from tabulate import tabulate

    signals = [
        [stop.name, number, *_cells(each, "at", "cycle_s", "green_s", "offset_s", "cross_per_h")]
        for stop in scenario.stops
        for number, each in enumerate(stop.signals, 1)
    ]
    if signals:
        headings = [
            "link into",
            "signal",
            "at",
            "cycle (s)",
            "green (s)",
            "offset (s)",
            "crossing/h",
        ]
        yield tabulate(signals, headings, disable_numparse=True)
    incidents = [
        [number, *_cells(each, "kind", "stop", "start_s", "duration_s", "factor", "chance")]
        for number, each in enumerate(scenario.incidents, 1)
    ]
    if incidents:
        headings = ["incident", "kind", "stop", "start (s)", "duration (s)", "factor", "chance"]
        yield tabulate(incidents, headings, disable_numparse=True)
    yield tabulate(_orders(scenario), tablefmt="plain", disable_numparse=True)


def _cells(row: object, *keys: str) -> Iterator[str]:
    for key in keys:
        value = getattr(row, key)
        if value is None:
            yield "" if key == "factor" else "random"
        else:
            yield value if isinstance(value, str) else f"{value:g}"


def _orders(scenario: "Scenario") -> list[tuple[str, str]]:
    from busgym.control.levers import LEVERS

    points = joined_names(scenario.control_points or ()) or "each policy's usual place"
    place = "in a lane beside the road"
    if scenario.hold_at == "stop":
        place = "at the stop, with open doors (in a lane at the entry and at a layover)"
    limit_s = scenario.hold_limit_s
    allowed = {
        "speed": f"{scenario.min_speed:g} to {scenario.max_speed:g} times the usual",
        "priority": f"up to {scenario.priority_s:g} s of green at a signal",
    }
    return [
        ("Control points:", points),
        ("Buses are held:", place),
        ("Longest hold:", "no limit" if limit_s is None else f"{limit_s:g} s"),
        ("Drivers who obey:", f"{100 * scenario.compliance:g}%"),
        ("Forecast error:", f"an sd of {100 * scenario.forecast_sd:g}% of the time to go"),
        *(
            (
                f"{name.capitalize().replace('_', '-')} orders:",
                allowed.get(name, "allowed")
                if lever.is_allowed(scenario)
                else f"none; they need {lever.needs}",
            )
            for name, lever in LEVERS.items()
        ),
    ]


@click.command("render")
@options.scenario
@options.policies
@click.option("--out", required=True, metavar="FILE", help="Its ending tells what to write.")
@options.seed
@click.option("--day", type=int, default=0, show_default=True, help="Which of the seed's days.")
@options.overrides
@click.option(
    "--start",
    type=float,
    metavar="MINUTES",
    help="Start this long into the day. By default the picture ends with the rush.",
)
@click.option("--minutes", type=float, help="Time to show: 60, or more on a long corridor.")
@click.option("--step", type=float, metavar="SECONDS", help="Time between an animation's frames.")
@click.option(
    "--line", "lines", multiple=True, metavar="NAME", help="Pick out a diagram's line. Repeatable."
)
@options.force
def render_command(
    scenario: str,
    policies: tuple[str, ...],
    out: str,
    seed: int,
    day: int,
    overrides: tuple[str, ...],
    start: float | None,
    minutes: float | None,
    step: float | None,
    lines: tuple[str, ...],
    force: bool,
) -> None:
    """Draw the same day under several policies.

    \b
    FILE.png, .svg or .pdf  a time-space diagram
    FILE.gif or .mp4        an animation of the corridor
    FILE.csv                the record: every bus at every stop

    Without --policy, it sets none beside headway, or on a route beside even-headway.
    """
    from busgym.evaluation.rollout import record_day
    from busgym.plots.export import check_render_path, render
    from busgym.scenario import load_scenario, service

    check_render_path(out, force)
    corridor = load_scenario(scenario, overrides)
    usual = ("none", "even-headway" if service.is_route(corridor) else "headway")
    names = policies or usual
    render(
        {name: record_day(scenario, name, seed, day, overrides=overrides) for name in names},
        out,
        start_s=None if start is None else 60 * start,
        length_s=None if minutes is None else 60 * minutes,
        step_s=step,
        lines=lines,
        overwrite=force,
        progress=True,
    )
    click.echo(f"Wrote {out}")
