"""Arguments and flags that several commands share."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from busgym.errors import InputError


def together(*flags: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One decorator for several flags, which the help lists in this order."""

    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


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
workers = together(
    click.option(
        "--jobs", type=int, default=1, show_default=True, help="Cores to use; -1 for all of them."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
force = click.option("--force", is_flag=True, help="Overwrite existing output.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")


def episodes(default: int) -> Callable[[Any], Any]:
    return click.option(
        "--episodes", type=int, default=default, show_default=True, help="Days to simulate."
    )


def pairs(flag: str, form: str, texts: Iterable[str]) -> dict[str, str]:
    """The values of a repeatable flag whose `form` is such as KEY=VALUE."""
    values = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} {text}: write it as {form}")
        values[key.strip()] = value.strip()
    return values


def value_of(text: str) -> Any:
    """What the text means in TOML, or else the text itself."""
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
