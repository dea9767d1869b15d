"""`busgym import events`."""

from collections.abc import Sequence
from typing import Any

import click

from busgym import importers
from busgym.cli import import_common, options
from busgym.errors import InputError
from busgym.files import check_output_file


@click.command("events")
@click.argument("file", nargs=-1, required=True)
@import_common.corridor_flags
@click.option("--refine", metavar="SCENARIO", help="Keep this scenario's stops and timetables.")
@click.option("--window", metavar="HH:MM-HH:MM", help="The rush.  [default: all hours]")
@click.option("--date", metavar="DATE[..DATE]", help="Use only this date, or this range.")
@click.option("--weekdays", is_flag=True, help="Leave out Saturdays and Sundays.")
@click.option("--route", "routes", multiple=True, metavar="ID", help="Use only it. Repeatable.")
@click.option("--direction", metavar="ID", help="Use only it, or begin a round trip with it.")
@click.option("--round-trip", is_flag=True, help="Out and back, with the fleet and its layovers.")
@click.option(
    "--fit/--no-fit", default=True, help="Fit bunching and trip time by simulation.  [default: fit]"
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="FIELD=COLUMN",
    help="The file's column for a TIDES field, such as stop_id=Haltestelle. Repeatable.",
)
@click.option("--trips", metavar="FILE", help="TIDES trips_performed: routes and cancellations.")
@click.option(
    "--headway",
    "headways",
    multiple=True,
    metavar="ROUTE=SECONDS",
    help="A route's true headway, if the file has only a sample of its trips. Repeatable.",
)
@click.option("--complete", is_flag=True, help="The file has every trip, whatever it looks like.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--timezone", metavar="ZONE", help="Convert UTC times, such as to Europe/Zurich.")
@options.episodes(50)
@options.seed
@import_common.closing_flags
def command(
    file: Sequence[str],
    out: str | None,
    columns: Sequence[str],
    headways: Sequence[str],
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Build or refine a scenario from observed stop events.

    FILE is CSV, Parquet or Excel, with a row for each visit of a trip to a stop: TIDES stop_visits,
    or an agency's own layout. Several files count as one. What the file lacks is assumed.
    """
    assumptions = import_common.take_assumptions(settings)
    if out is not None:
        check_output_file(out, force)
    headways_s = {}
    for route, seconds in _pairs("--headway", "ROUTE=SECONDS", headways).items():
        try:
            headways_s[route] = float(seconds)
        except ValueError:
            raise InputError(f"--headway {route}: {seconds!r} is not a number of seconds") from None
    imported = importers.import_events(
        file,
        columns=_pairs("--column", "FIELD=COLUMN", columns),
        headways_s=headways_s,
        assumptions=assumptions,
        **settings,
    )
    import_common.conclude(imported, out, force, as_json)


def _pairs(flag: str, form: str, texts: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} {text}: write it as {form}")
        pairs[key.strip()] = value.strip()
    return pairs
