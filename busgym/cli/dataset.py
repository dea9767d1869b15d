"""`busgym dataset`."""

import tomllib
from typing import Any

import click

from busgym.cli import options
from busgym.errors import InputError, counted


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
@options.force
def command(
    env_id: str,
    policy: str,
    name: str,
    episodes: int,
    seed: int,
    overrides: tuple[str, ...],
    settings: tuple[str, ...],
    force: bool,
) -> None:
    """Record a policy's days as a Minari dataset, for offline learning.

    ID is an environment, such as busgym/Chicago-v0. The dataset has its observations, actions,
    rewards and flat infos, on days that evaluate does not play. It goes where Minari looks:
    into $MINARI_DATASETS_PATH, or else ~/.minari/datasets.
    """
    from busgym.evaluation.datasets import write_dataset

    arguments = dict(map(_argument, settings))
    if "overrides" in arguments:
        raise InputError("--env overrides: change the scenario's keys with --set")
    if overrides:
        arguments["overrides"] = list(overrides)
    written = write_dataset(env_id, policy, name, episodes, seed, arguments, force)
    days, steps = counted(episodes, "day"), counted(written.steps, "step")
    click.echo(f"Wrote {days} and {steps} to {written.folder}")
    if written.altered_holds:
        click.echo(
            f"Note: at {counted(written.altered_holds, 'step')} no action gives the policy's hold, "
            "so the nearest was played. For its own, add --env action=hold --env max_hold_s=4096.",
            err=True,
        )


def _argument(setting: str) -> tuple[str, Any]:
    key, equals, value = map(str.strip, setting.partition("="))
    if not equals:
        raise InputError(f"--env {setting}: write it as ARGUMENT=VALUE")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
