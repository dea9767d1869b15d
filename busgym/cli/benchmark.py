"""`busgym benchmark`."""

import contextlib
import json
import sys

import click

from busgym.cli import options


@click.command("benchmark")
@click.argument("suite")
@options.policies
@options.as_json
@options.jobs
@options.scheduler
def command(
    suite: str, policies: tuple[str, ...], as_json: bool, jobs: int, scheduler: str | None
) -> None:
    """Score one method on a fixed suite of tasks.

    SUITE is corridors or routes. Repeat --policy for several agents of one method, such as runs
    with different seeds: they are pooled into one score.
    """
    from busgym.evaluation.benchmark.running import benchmark

    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        results = benchmark(suite, policies, jobs=jobs, scheduler=scheduler, progress=True)
    click.echo(json.dumps(results.to_dict(), allow_nan=False) if as_json else results)
