"""`busgym report`."""

import click

from busgym.cli import options


@click.command("report")
@options.scenario
@options.policies
@click.option(
    "--out", default="report.html", show_default=True, metavar="FILE.html", help="The page."
)
@options.episodes(200)
@options.seed
@options.overrides
@options.jobs
@options.scheduler
@options.force
def command(
    scenario: str,
    policies: tuple[str, ...],
    out: str,
    episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    jobs: int,
    scheduler: str | None,
    force: bool,
) -> None:
    """Write one offline page on whether holding pays.

    Every policy is compared with none on identical days. Without --policy, those are headway
    and schedule.
    """
    from busgym.plots.report import write_report
    from busgym.policies.lookup import DEFAULT_POLICIES

    answer = write_report(
        scenario,
        policies or DEFAULT_POLICIES,
        out,
        episodes,
        seed,
        overrides=overrides,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=force,
        progress=True,
    )
    click.echo(f"{answer}\nWrote {out}")
