"""The commands that show a scenario: `scenario` in tables, and `render` as one day's picture."""

import click

from busgym.cli import options


@click.command("scenario")
@options.scenario
@options.overrides
@click.option("--out", metavar="FILE.toml", help="Write a commented copy to edit.")
@options.force
def scenario_command(
    scenario: str, overrides: tuple[str, ...], out: str | None, force: bool
) -> None:
    """Check a scenario, summarise it, and write a copy to edit.

    SCENARIO is a built-in name such as guangzhou, an id such as busgym/Chicago-v0, or a TOML
    file.
    """
    from busgym.files import check_output_file, write_text
    from busgym.scenario.files import load_scenario, read_credit, scenario_text
    from busgym.scenario.summary import summary_text

    corridor = load_scenario(scenario, overrides)
    if out is not None:
        write_text(check_output_file(out, force), scenario_text(corridor, read_credit(scenario)))
    click.echo(summary_text(corridor))
    if out:
        click.echo(f"\nWrote {out}. Edit it, then pass it to busgym evaluate.")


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
