"""`busgym plan`."""

import json

import click

from busgym.cli import options
from busgym.cli.rerun import evaluate_command
from busgym.files import check_output_file, write_text


@click.command("plan")
@options.scenario
@click.option(
    "--at",
    "places",
    multiple=True,
    metavar="PLACE",
    help="Allow control points only here: entry, or a stop to hold after. Repeatable.",
)
@click.option(
    "--measure",
    type=click.Choice(["bus_delay_s", "patron_time_s"]),
    default="bus_delay_s",
    show_default=True,
    help="What to minimise. Patrons' time needs alighting=explicit.",
)
@click.option(
    "--min-gain",
    type=float,
    default=5.0,
    show_default=True,
    metavar="SECONDS",
    help="The least saving for which holding is advised.",
)
@click.option("--episodes", type=int, help="Test days.  [default: 400, fewer on a large corridor]")
@click.option(
    "--selection-episodes",
    type=int,
    help="The most days spent on one plan.  [default: 192, fewer on a large corridor]",
)
@click.option(
    "--time-limit",
    type=float,
    default=300.0,
    show_default=True,
    metavar="SECONDS",
    help="End the search after this long, and confirm the best plans so far.",
)
@options.seed
@options.overrides
@options.as_json
@click.option("--out", metavar="FILE.toml", help="Write the scenario with the winner in place.")
@options.jobs
@options.scheduler
@options.force
def command(
    scenario: str,
    places: tuple[str, ...],
    measure: str,
    min_gain: float,
    episodes: int | None,
    selection_episodes: int | None,
    time_limit: float,
    seed: int,
    overrides: tuple[str, ...],
    as_json: bool,
    out: str | None,
    jobs: int,
    scheduler: str | None,
    force: bool,
) -> None:
    """Find out whether holding pays, where, for which lines and by which rule.

    It searches control points, held lines, groupings and rules, confirms the best on fresh
    days, and compares it with an extra berth at the worst stop and with allowing overtaking.
    """
    from baselines.planning import Option, plan
    from busgym.scenario.reading import load_scenario, read_credit
    from busgym.scenario.writing import scenario_text

    if out is not None:
        check_output_file(out, force)
        credit = read_credit(scenario)
    advice = plan(
        scenario,
        episodes,
        seed,
        selection_episodes=selection_episodes,
        places=places or None,
        measure=measure,
        min_gain_s=min_gain,
        time_limit_s=time_limit,
        overrides=overrides,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
    )

    def rerun(option: Option) -> str:
        own = [f"{key}={value}" for key, value in option.overrides.items()]
        changes = [*overrides, *own]
        return evaluate_command(scenario, changes, [option.policy], advice.episodes, seed)

    if out is not None:
        planned = load_scenario(advice.scenario, advice.winner.overrides)
        header = [f"Planned for --policy {advice.winner.policy}", *credit]
        write_text(out, scenario_text(planned, header))
    if as_json:
        summary = advice.to_dict()
        summary["command"] = rerun(advice.winner)
        for entry, option in zip(summary["options"], advice.options, strict=True):
            entry["command"] = rerun(option)
        click.echo(json.dumps(summary, allow_nan=False))
    else:
        click.echo(f"{advice}\n\nTo play the best plan's test days again:")
        click.echo(f"  {rerun(advice.best or advice.winner)}")
