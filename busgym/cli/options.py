"""Arguments and flags that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from busgym.ids import DEFAULT_PLAN_MEASURE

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


_SEARCH = (
    click.option(
        "--at",
        "places",
        multiple=True,
        callback=lambda _, __, places: places or None,
        metavar="PLACE",
        help="Allow control points only here: entry, or a stop to hold after. Repeatable.",
    ),
    click.option(
        "--measure",
        type=click.Choice(["bus_delay_s", "patron_delay_s", "patron_time_s"]),
        callback=lambda _, __, measure: measure or DEFAULT_PLAN_MEASURE,
        help="What to minimise.  [default: a route id's, or bus_delay_s, which answers for patrons "
        "too]",
    ),
    click.option("--line", metavar="NAME", help="Answer for this line's patrons."),
    click.option(
        "--min-gain",
        "min_gain_s",
        type=float,
        default=5.0,
        show_default=True,
        metavar="SECONDS",
        help="The least saving for which holding is advised.",
    ),
    click.option(
        "--selection-episodes",
        type=int,
        help="The most days spent on one plan.  [default: 192, fewer on a large corridor]",
    ),
    click.option(
        "--time-limit",
        "time_limit_s",
        type=float,
        default=300.0,
        show_default=True,
        metavar="SECONDS",
        help="For the whole command. The answer says what was left out to keep it.",
    ),
)


def search(command: Any) -> Any:
    """The flags of the search for a plan, which reach a command under `baselines.plan`'s names."""
    for option in reversed(_SEARCH):
        command = option(command)
    return command
