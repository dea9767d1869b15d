"""`busgym reproduce`."""

import click

from busgym.cli import options
from busgym.errors import InputError
from busgym.files import claimed_folder

_DAYS, _QUICK_DAYS = 512, 48


@click.command("reproduce")
@click.option("--out", required=True, metavar="DIR", help="Where the page, figures and data go.")
@click.option("--quick", is_flag=True, help=f"Use {_QUICK_DAYS} days, for wider intervals sooner.")
@click.option("--episodes", type=int, help=f"Days for each case.  [default: {_DAYS}]")
@options.seed
@options.jobs
@options.scheduler
@options.force
def command(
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
    if quick and episodes is not None:
        raise InputError("--quick and --episodes both set the number of days; give one")
    if episodes is None:
        episodes = _QUICK_DAYS if quick else _DAYS
    folder = click.get_current_context().with_resource(claimed_folder(out, force))

    from agents import shipped_agents
    from baselines.paper.page import summary_text
    from baselines.paper.reproduce import PAGE, run_experiments, write_report
    from busgym.evaluation.parallel.workers import Workers

    agents = [f"agent:{name}" for name in shipped_agents()]
    with Workers(jobs, scheduler) as workers:
        study = run_experiments(episodes, seed, workers, agents, progress=True)
    click.echo(summary_text(write_report(study, folder)))
    click.echo(f"\nEvery claim, with its figures: {folder / PAGE}")
