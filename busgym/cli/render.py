"""`busgym render`."""

import click

from busgym.cli import options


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
def command(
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
    from busgym.evaluation.runs import record_day
    from busgym.plots.rendering import check_render_path, render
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
