"""The commands that play many cases on the same days: `sweep`, `tune` and `reproduce`."""

import json
from pathlib import Path
from typing import Any

import click

from busgym.cli import options
from busgym.errors import InputError, check_choice
from busgym.ids import DEFAULT_MEASURE, measure_for

_PAPER_DAYS, _QUICK_DAYS = 512, 48


@click.command("sweep")
@options.scenario
@click.option(
    "--vary",
    "grid",
    multiple=True,
    required=True,
    metavar="KEY=VALUES",
    help="A scenario key or policy.OPTION, and its values: A,B,C or START:STOP:STEP. "
    "Repeatable; the first runs along the plot's x axis.",
)
@options.policies
@click.option(
    "--out", required=True, metavar="DIR", help="Gets the table, the plot and the days played."
)
@click.option(
    "--measure",
    help="What to print and plot. The table has every measure.  [default: the id's, or "
    "cumulative_delay_s, and on a route patron_delay_s too]",
)
@options.episodes(200)
@options.seed
@options.overrides
@options.workers
@options.force
def sweep_command(
    scenario: str,
    grid: tuple[str, ...],
    policies: tuple[str, ...],
    out: str,
    measure: str | None,
    episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    jobs: int,
    scheduler: str | None,
    force: bool,
) -> None:
    """Vary scenario keys and policy options over a grid.

    Every case plays the same days. Without --policy, it compares none, headway and schedule.
    After an interruption, run the same command again: it goes on where it stopped.

    policy.OPTION applies to each policy that leaves that option open. Brackets keep a list
    together, as in control_points=entry,[entry,TD], and an empty value unsets a key. A grid may
    have 10,000 cases and 20 million days.

    \b
    busgym sweep guangzhou --vary demand_scale=1:1.6:0.2 --out demand
    busgym sweep guangzhou --vary policy.eta=0.7,0.8,0.9,1 --out eta
    """
    from busgym.evaluation.sweep.job import SweepJob
    from busgym.evaluation.sweep.results import shown_measures
    from busgym.evaluation.workers import Workers
    from busgym.files import check_output_file, claimed_folder
    from busgym.plots.charts import plot_sweep
    from busgym.plots.figures import save_figure
    from busgym.policies.lookup import DEFAULT_POLICIES

    workers = Workers(jobs, scheduler)
    click.get_current_context().with_resource(claimed_folder(out, overwrite=True))
    chosen = policies or DEFAULT_POLICIES
    job = SweepJob(scenario, grid, chosen, episodes, seed, overrides, workers, progress=True)
    asked = DEFAULT_MEASURE if measure is None else measure
    measure, measures = measure_for(scenario, asked), job.measure_names()
    check_choice("measure", measure, measures)
    table, picture = Path(out) / "sweep.csv", Path(out) / f"{measure}.png"
    with workers:
        journal = job.open(out, force)
        if measure in job.lacking(journal):
            raise InputError(f"{out}: was stored without {measure}; choose another folder")
        for path in (table, picture):
            check_output_file(path, overwrite=True)
        if journal.days_played:
            click.echo(f"{journal.days_played:,} days are in {out} already.", err=True)
        journal.outdated = [table, *(picture.with_stem(name) for name in measures)]
        try:
            results = job.finish(journal)
        except KeyboardInterrupt:
            click.echo(f"\n{out} keeps the days played; the same command goes on.", err=True)
            raise
    if force or not table.exists():
        results.to_csv(table, overwrite=True)
    click.echo(f"{results.text(asked)}\n\nTable: {table}")
    for name in shown_measures(results, asked):
        picture = picture.with_stem(name)
        if force or not picture.exists():
            save_figure(plot_sweep(results, name), picture)
        click.echo(f"Plot: {picture}")


@click.command("tune")
@options.scenario
@click.option(
    "--rule",
    "names",
    multiple=True,
    metavar="NAME",
    help="Tune only this rule, or a join such as headway+cruise. Repeatable.",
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
@options.workers
def tune_command(
    scenario: str,
    names: tuple[str, ...],
    measure: str | None,
    episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    as_json: bool,
    **flags: Any,
) -> None:
    """Find the best options of every rule.

    The options are chosen on one set of days and reported on another.
    """
    from baselines.tuning_report import tune
    from busgym.cli.shell import evaluate_line

    report = tune(
        scenario,
        episodes,
        seed,
        names=names or None,
        measure=DEFAULT_MEASURE if measure is None else measure,
        overrides=overrides,
        progress=True,
        **flags,
    )
    rerun = evaluate_line(scenario, overrides, [report.best.name], episodes, seed)
    if as_json:
        click.echo(json.dumps(report.to_dict() | {"command": rerun}, allow_nan=False))
    else:
        click.echo(f"{report}\n\nTo play the best rule's test days again:\n  {rerun}")


@click.command("reproduce")
@click.option("--out", required=True, metavar="DIR", help="Where the page, figures and data go.")
@click.option("--quick", is_flag=True, help=f"Use {_QUICK_DAYS} days, for wider intervals sooner.")
@click.option("--episodes", type=int, help=f"Days for each case.  [default: {_PAPER_DAYS}]")
@options.seed
@options.workers
@options.force
def reproduce_command(
    out: str,
    quick: bool,
    episodes: int | None,
    seed: int,
    jobs: int,
    scheduler: str | None,
    force: bool,
) -> None:
    """Run the paper's experiments, and say which of its claims hold.

    Writes each figure, its data as CSV, and index.html, which sets every claim beside our
    figure and its interval.
    """
    from busgym.files import claimed_folder

    if quick and episodes is not None:
        raise InputError("--quick and --episodes both set the number of days; give one")
    if episodes is None:
        episodes = _QUICK_DAYS if quick else _PAPER_DAYS
    folder = click.get_current_context().with_resource(claimed_folder(out, force))

    from agents import shipped_agents
    from baselines.paper.report import PAGE, run_experiments, summary_text, write_report
    from busgym.evaluation.workers import Workers

    agents = [f"agent:{name}" for name in shipped_agents()]
    with Workers(jobs, scheduler) as workers:
        study = run_experiments(episodes, seed, workers, agents, progress=True)
    click.echo(summary_text(write_report(study, folder)))
    click.echo(f"\nEvery claim, with its figures: {folder / PAGE}")
