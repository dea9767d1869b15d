"""`busgym plan`."""

import json
from typing import Any

import click

from busgym.cli import options
from busgym.cli.rerun import evaluate_command
from busgym.files import check_output_file, write_text


@click.command("plan")
@options.scenario
@options.search
@click.option("--episodes", type=int, help="Test days.  [default: 400, fewer on a large corridor]")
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
    episodes: int | None,
    seed: int,
    overrides: tuple[str, ...],
    as_json: bool,
    out: str | None,
    jobs: int,
    scheduler: str | None,
    force: bool,
    **search: Any,
) -> None:
    """Find out whether holding pays, where, for which lines and by which rule.

    It answers first for patrons and then for buses. It searches control points, held lines,
    groupings and rules, confirms the best on fresh days, and varies the assumed figures to see
    where the advice flips.
    """
    from baselines.planning import Advice, Option, plan
    from busgym.scenario.files import load_scenario, read_credit, scenario_text

    if out is not None:
        check_output_file(out, force)
        credit = read_credit(scenario)
    advice = plan(
        scenario,
        episodes,
        seed,
        **search,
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
