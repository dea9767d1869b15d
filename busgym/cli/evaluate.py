"""`busgym evaluate`."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Literal

import click

from busgym.cli import options
from busgym.errors import InputError
from busgym.files import check_output_file


@click.command("evaluate")
@options.scenario
@options.policies
@options.episodes(200)
@options.seed
@options.overrides
@click.option(
    "--precision",
    type=float,
    metavar="SECONDS",
    help="Add days until every delay's standard error is at most this. The paper used 1.34.",
)
@click.option(
    "--by",
    type=click.Choice(["line", "stop"]),
    multiple=True,
    help="Also print the figures of each line or stop. JSON always has them.",
)
@options.as_json
@click.option("--per-episode", metavar="FILE.csv", help="Write every day's measures.")
@click.option("--out", metavar="FILE.json", help="Store the results for busgym.load_results.")
@options.jobs
@options.scheduler
@options.force
def command(
    scenario: str,
    policies: tuple[str, ...],
    episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    precision: float | None,
    by: tuple[Literal["line", "stop"], ...],
    as_json: bool,
    per_episode: str | None,
    out: str | None,
    jobs: int,
    scheduler: str | None,
    force: bool,
) -> None:
    """Compare policies on identical days.

    SCENARIO is a built-in name such as guangzhou, an id such as busgym/Chicago-v0, or a TOML
    file. Without --policy, it compares none, headway and schedule.
    """
    from busgym.evaluation.evaluating import evaluate
    from busgym.evaluation.results import breakdown_text
    from busgym.policies.lookup import DEFAULT_POLICIES

    outputs = [path for path in (per_episode, out) if path is not None]
    paths = [check_output_file(path, force).resolve() for path in outputs]
    if len(paths) == 2 and any(map(Path.is_relative_to, paths, paths[::-1])):
        raise InputError(f"{out}: --per-episode and --out name the same file or folder")
    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        results = evaluate(
            scenario,
            policies or DEFAULT_POLICIES,
            episodes,
            seed,
            overrides=overrides,
            precision_s=precision,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    try:
        if per_episode:
            results.to_csv(per_episode, overwrite=force)
        if out:
            results.save(out, overwrite=force)
    finally:  # a full disk must not cost the answer too
        if as_json:
            click.echo(json.dumps(results.to_dict(), allow_nan=False))
        else:
            click.echo("\n\n".join([str(results), *(breakdown_text(results, own) for own in by)]))
