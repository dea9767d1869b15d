"""`busgym import gtfs`."""

import json
import textwrap
from typing import Any

import click

from busgym import importers
from busgym.cli import import_common, quoting
from busgym.files import check_output_file

_MOST_ROUTES_NAMED = 15


@click.command("gtfs")
@click.argument("feed")
@click.option("--list", "listing", is_flag=True, help="List the busiest shared corridors.")
@click.option("--top", type=int, default=10, show_default=True, help="How many to list.")
@import_common.corridor_flags
@click.option("--date", metavar="YYYY-MM-DD", help="Service date.  [default: the busiest weekday]")
@click.option("--window", metavar="HH:MM-HH:MM", help="The rush.  [default: 07:00-09:00]")
@import_common.closing_flags
def command(
    feed: str,
    listing: bool,
    top: int,
    from_stop: str | None,
    to_stop: str | None,
    via: str | None,
    out: str | None,
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Build a scenario from a GTFS zip or folder.

    Start with --list, which prints the command for each busy corridor. Stops are given by id, code
    or name. A feed has no demand, berths or variability, so those are assumed.
    """
    assumptions = import_common.take_assumptions(settings)
    if listing:
        if from_stop or to_stop or via or out or assumptions != importers.Assumptions():
            raise click.UsageError("--list only lists; run a command that it prints to import.")
        _print_corridors(feed, top, as_json, settings)
        return
    if from_stop is None or to_stop is None:
        raise click.UsageError("Give --from and --to, or find a corridor with --list.")
    if out is not None:
        check_output_file(out, force)
    imported = importers.import_gtfs(
        feed, from_stop, to_stop, via=via, assumptions=assumptions, **settings
    )
    import_common.conclude(imported, out, force, as_json)


def _print_corridors(feed: str, top: int, as_json: bool, settings: dict[str, Any]) -> None:
    corridors = importers.list_corridors(feed, top=top, **settings)
    for number, corridor in enumerate(corridors, 1):
        flags = {
            "--from": corridor["from_stop"],
            "--to": corridor["to_stop"],
            "--date": corridor["date"],
            "--window": corridor["window"],
            "--date-order": settings["date_order"],
            "--encoding": settings["encoding"],
            "--out": f"corridor-{number}.toml",
        }
        words = [word for pair in flags.items() if pair[1] is not None for word in pair]
        corridor["command"] = quoting.command_line("import", "gtfs", feed, *words)
    if as_json:
        click.echo(json.dumps({"corridors": corridors}))
        return
    click.echo(f"The busiest corridors on {corridors[0]['date']}, {corridors[0]['window']}:")
    for number, corridor in enumerate(corridors, 1):
        stops, routes = corridor["stop_names"], corridor["routes"]
        named = ", ".join(routes[:_MOST_ROUTES_NAMED]) + ", ..." * (
            len(routes) > _MOST_ROUTES_NAMED
        )
        service = f"{corridor['buses_per_h']:g} buses an hour; routes: {len(routes)} ({named})"
        click.echo(f"\n{number}. {stops[0]} to {stops[-1]}, {len(stops)} stops")
        click.echo(textwrap.indent(f"{service}\n{corridor['command']}", "   "))
