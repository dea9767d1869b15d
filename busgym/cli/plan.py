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
    type=click.Choice(["bus_delay_s", "patron_delay_s", "patron_time_s"]),
    default="bus_delay_s",
    show_default=True,
    help="What to minimise. The default answers for patrons too; patron_delay_s, for them alone.",
)
@click.option("--line", metavar="NAME", help="Answer for this line's patrons.")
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
@click.option(
    "--out", metavar="FILE.toml", help="Write the scenario with --measure's winner in place."
)
@options.jobs
@options.scheduler
@options.force
def command(
    scenario: str,
    places: tuple[str, ...],
    measure: str,
    line: str | None,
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

    It answers first for patrons and then for buses. It searches control points, held lines,
    groupings and rules, confirms the best on fresh days, and varies the assumed figures to see
    where the advice flips.
    """
    from baselines.planning import Advice, Option, plan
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
        line=line,
        min_gain_s=min_gain,
        time_limit_s=time_limit,
        overrides=overrides,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
    )

    def rerun(option: Option) -> str:
        own = [f"{key}={value}" for key, value in option.overrides.items()]
        return evaluate_command(
            scenario, [*overrides, *own], [option.policy], advice.episodes, seed
        )

    def add_commands(summary: dict, found: Advice) -> None:
        summary["command"] = rerun(found.winner)
        for entry, option in zip(summary["options"], found.options, strict=True):
            entry["command"] = rerun(option)
        if found.patrons is not None:
            add_commands(summary["patrons"], found.patrons)

    if out is not None:
        planned = load_scenario(advice.scenario, advice.winner.overrides)
        header = [f"Planned for --policy {advice.winner.policy}", *credit]
        write_text(out, scenario_text(planned, header))
    if as_json:
        summary = advice.to_dict()
        add_commands(summary, advice)
        click.echo(json.dumps(summary, allow_nan=False))
        return
    click.echo(advice)
    for found in filter(None, (advice.patrons, advice)):
        click.echo(f"\nTo play the test days of the best plan for the {found.answer.party} again:")
        best = found.best or found.winner
        click.echo(f"  {rerun(best)}")
        if best.plan is not None and best.plan.drops_timepoints:
            click.echo(
                f"Its none has no timepoints. Today's practice:\n  {rerun(found.options[0])}"
            )
    if out is not None and advice.patrons is not None:
        click.echo(f"\n{out} has the buses' winner. --measure patron_delay_s writes the patrons'.")
