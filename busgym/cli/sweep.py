"""`busgym sweep`."""

from pathlib import Path

import click

from busgym.cli import options
from busgym.errors import InputError, check_choice
from busgym.files import check_output_file, claimed_folder
from busgym.ids import DEFAULT_MEASURE, measure_for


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
@options.jobs
@options.scheduler
@options.force
def command(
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
    from busgym.evaluation.parallel.workers import Workers
    from busgym.evaluation.sweep.results import shown_measures
    from busgym.evaluation.sweep.running import SweepJob
    from busgym.plots.figures import save_figure
    from busgym.plots.sweep import plot_sweep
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
