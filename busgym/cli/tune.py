"""`busgym tune`."""

import json

import click

from busgym.cli import options
from busgym.cli.rerun import evaluate_command
from busgym.ids import DEFAULT_MEASURE


@click.command("tune")
@options.scenario
@click.option(
    "--rule", "names", multiple=True, metavar="NAME", help="Tune only this rule. Repeatable."
)
@click.option(
    "--perfect", is_flag=True, help="Also tune the rules with perfect forecasts, ranked apart."
)
@click.option(
    "--measure",
    help="What to minimise, such as patron_delay_s.  [default: the id's, or cumulative_delay_s]",
)
@click.option("--episodes", type=int, default=400, show_default=True, help="Test days.")
@click.option(
    "--selection-episodes",
    type=int,
    default=128,
    show_default=True,
    help="Days on which the options are chosen.",
)
@options.seed
@options.overrides
@options.as_json
@options.jobs
@options.scheduler
def command(
    scenario: str,
    names: tuple[str, ...],
    perfect: bool,
    measure: str | None,
    episodes: int,
    selection_episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    as_json: bool,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Find the best options of every rule.

    The options are chosen on one set of days and reported on another.
    """
    from baselines.tuning_report import tune

    report = tune(
        scenario,
        episodes,
        seed,
        selection_episodes=selection_episodes,
        names=names or None,
        perfect=perfect,
        measure=DEFAULT_MEASURE if measure is None else measure,
        overrides=overrides,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
    )
    rerun = evaluate_command(scenario, overrides, [report.best.name], episodes, seed)
    if as_json:
        click.echo(json.dumps(report.to_dict() | {"command": rerun}, allow_nan=False))
    else:
        click.echo(f"{report}\n\nTo play the best rule's test days again:\n  {rerun}")
