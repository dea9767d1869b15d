"""`busgym import`: from an agency's own files to a scenario."""

import click

from busgym.cli import import_events, import_gtfs


@click.group("import")
def command() -> None:
    """Build a scenario from a GTFS feed or from stop events."""


command.add_command(import_gtfs.command)
command.add_command(import_events.command)
