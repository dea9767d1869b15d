"""The commands that play a policy's days: `evaluate`, `benchmark` and `dataset`."""

import contextlib
import json
import sys
from pathlib import Path
from typing import Any, Literal

import click

from busgym.cli import options
from busgym.errors import InputError, counted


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
@options.workers
@options.force
def evaluate_command(
    scenario: str,
    policies: tuple[str, ...],
    precision: float | None,
    by: tuple[Literal["line", "stop"], ...],
    as_json: bool,
    per_episode: str | None,
    out: str | None,
    force: bool,
    **flags: Any,
) -> None:
    """Compare policies on identical days.

    SCENARIO is a built-in name such as guangzhou, an id such as busgym/Chicago-v0, or a TOML
    file. Without --policy, it compares none, headway and schedule.
    """
    from busgym.evaluation.evaluate import evaluate
    from busgym.evaluation.results import breakdown_text
    from busgym.files import check_output_file
    from busgym.policies.lookup import DEFAULT_POLICIES

    outputs = [path for path in (per_episode, out) if path is not None]
    paths = [check_output_file(path, force).resolve() for path in outputs]
    if len(paths) == 2 and any(map(Path.is_relative_to, paths, paths[::-1])):
        raise InputError(f"{out}: --per-episode and --out name the same file or folder")
    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        results = evaluate(
            scenario, policies or DEFAULT_POLICIES, precision_s=precision, progress=True, **flags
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


@click.command("benchmark")
@click.argument("suite")
@options.policies
@options.as_json
@options.workers
def benchmark_command(suite: str, policies: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Score one method on a fixed suite of tasks.

    SUITE is corridors-v1, routes-v1, routes-v2 or streets-v1. Repeat --policy for several agents
    of one method, such as runs with different seeds: they are pooled into one score. With
    --policy TASK=POLICY, a task has its own agent.
    """
    from busgym.evaluation.benchmark import benchmark

    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        results = benchmark(suite, policies, progress=True, **flags)
    click.echo(json.dumps(results.to_dict(), allow_nan=False) if as_json else results)


@click.command("dataset")
@click.argument("env_id", metavar="ID")
@click.option("--policy", required=True, help="A rule, agent:NAME or python:module.attribute.")
@click.option("--name", required=True, help="Minari's id for it, such as chicago/headway-v0.")
@options.episodes(100)
@options.seed
@options.overrides
@click.option(
    "--env",
    "settings",
    multiple=True,
    metavar="ARGUMENT=VALUE",
    help="An argument of gym.make, such as action=hold or scenario=my.toml. Repeatable.",
)
@click.option(
    "--noise",
    type=float,
    default=0.0,
    metavar="SD",
    help="Add normal noise of this size to each entry of an action, which runs from -1 to 1.",
)
@click.option(
    "--epsilon",
    type=float,
    default=0.0,
    metavar="CHANCE",
    help="Take a random action in place of the policy's with this chance.",
)
@options.force
def dataset_command(
    env_id: str,
    policy: str,
    name: str,
    episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    settings: tuple[str, ...],
    noise: float,
    epsilon: float,
    force: bool,
) -> None:
    """Record a policy's days as a Minari dataset, for offline learning.

    ID is an environment, such as busgym/Chicago-v0. The dataset has its observations, actions,
    rewards and flat infos, on days that evaluate does not play. It goes where Minari looks:
    into $MINARI_DATASETS_PATH, or else ~/.minari/datasets.
    """
    from busgym.evaluation.datasets import Exploration, write_dataset

    texts = options.pairs("--env", "ARGUMENT=VALUE", settings)
    arguments = {key: options.value_of(text) for key, text in texts.items()}
    if "overrides" in arguments:
        raise InputError("--env overrides: change the scenario's keys with --set")
    if overrides:
        arguments["overrides"] = list(overrides)
    exploration = Exploration(noise, epsilon)
    written = write_dataset(env_id, policy, name, episodes, seed, arguments, force, exploration)
    days, steps = counted(episodes, "day"), counted(written.steps, "step")
    click.echo(f"Wrote {days} and {steps} to {written.folder}")
    if written.altered_holds:
        click.echo(
            f"Note: at {counted(written.altered_holds, 'step')} no action gives the policy's hold, "
            "so the nearest was played. For its own, add --env action=hold --env max_hold_s=4096.",
            err=True,
        )
