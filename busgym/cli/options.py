"""Arguments and flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click

scenario = click.argument("scenario")
overrides = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a scenario key, such as demand_scale=1 or stops.CB.berths=4. Repeatable.",
)
policies = click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="POLICY",
    help="NAME[:option=value,...], agent:NAME, agent:PATH or python:module.attribute. Repeatable.",
)
seed = click.option("--seed", type=int, default=0, show_default=True, help="Fixes the days.")
jobs = click.option(
    "--jobs", type=int, default=1, show_default=True, help="Cores to use; -1 for all of them."
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."
)
force = click.option("--force", is_flag=True, help="Overwrite existing output.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")


def episodes(default: int) -> Callable[[Any], Any]:
    return click.option(
        "--episodes", type=int, default=default, show_default=True, help="Days to simulate."
    )
