"""What the two import commands share: flags, and the way they end."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from busgym.cli import options
from busgym.cli.quoting import command_line
from busgym.importers.assumptions import Assumptions, flag

if TYPE_CHECKING:
    from busgym.importers import Imported

_ASSUMPTIONS = dataclasses.fields(Assumptions)


def corridor_flags(function: Callable[..., Any]) -> Callable[..., Any]:
    return _with(
        function,
        click.option("--from", "from_stop", metavar="STOP", help="The corridor's first stop."),
        click.option("--to", "to_stop", metavar="STOP", help="Its last stop."),
        click.option("--via", metavar="STOP", help="A stop on the way, if buses take several."),
        click.option("--out", metavar="FILE", help="Write the scenario here."),
    )


def closing_flags(function: Callable[..., Any]) -> Callable[..., Any]:
    return _with(
        function,
        *(
            click.option(
                flag(field.name),
                type=int if field.name == "berths" else float,
                help=f"{field.metadata['meaning']}.  [assumed: {field.metadata['shown']}]",
            )
            for field in _ASSUMPTIONS
        ),
        click.option(
            "--date-order",
            type=click.Choice(["dmy", "mdy"], case_sensitive=False),
            help="Whether 03/04/2024 has the day or the month first.",
        ),
        click.option("--encoding", metavar="NAME", help="Code page, if not Unicode or cp1252."),
        options.force,
        options.as_json,
    )


def _with(function: Callable[..., Any], *flags: Callable[[Any], Any]) -> Callable[..., Any]:
    for decorate in reversed(flags):
        function = decorate(function)
    return function


def take_assumptions(settings: dict[str, Any]) -> Assumptions:
    """Remove the assumptions from a command's settings."""
    return Assumptions(**{field.name: settings.pop(field.name) for field in _ASSUMPTIONS})


def conclude(imported: Imported, out: str | None, force: bool, as_json: bool) -> None:
    """Write the scenario, and print its summary and the next command."""
    following = None
    if out is not None:
        imported.save(out, overwrite=force)
        policies = ["--policy", "none", "--policy", "schedule", "--policy", "headway"]
        # A bare word could be taken for a built-in scenario or for a flag.
        bare = out.startswith("-") or not re.search(r"[./\\]", out)
        following = command_line("evaluate", f"./{out}" if bare else out, *policies)
    if as_json:
        click.echo(json.dumps({**imported.facts, "out": out, "next_command": following}))
    elif following is None:
        click.echo(f"{imported}\n\nNothing was written. Add --out FILE to keep the scenario.")
    else:
        click.echo(f"{imported}\n\nWrote {out}. Next:\n  {following}")
