"""`busgym import gtfs`."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

import click

from busgym import importers
from busgym.cli import import_common, options, quoting
from busgym.errors import counted, require_extra
from busgym.files import check_output_file

_MOST_ROUTES_NAMED = 15


@click.command("gtfs")
@click.argument("feed")
@click.option("--list", "listing", is_flag=True, help="List frequent routes and shared corridors.")
@click.option("--top", type=int, default=10, show_default=True, help="How many of each to list.")
@click.option("--route", metavar="NAME", help="Import this route, by its name or id.")
@click.option("--direction", metavar="0|1", help="Only this way.  [default: both, as a round trip]")
@import_common.corridor_flags
@click.option("--date", metavar="YYYY-MM-DD", help="Service date.  [default: the busiest weekday]")
@click.option("--window", metavar="HH:MM-HH:MM", help="The rush.  [default: 07:00-09:00]")
@options.episodes(50)
@options.seed
@import_common.closing_flags
def command(
    feed: str,
    listing: bool,
    top: int,
    route: str | None,
    direction: str | None,
    from_stop: str | None,
    to_stop: str | None,
    out: str | None,
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Build a scenario from a GTFS zip or folder.

    Import a whole route with --route, or the corridor between two stops, with every bus on it.
    --list prints the commands for the busiest of both. Stops are given by id, code or name. A feed
    has no demand, berths or variability, so those are assumed.
    """
    assumptions = import_common.take_assumptions(settings)
    if listing:
        chosen = (route, direction, from_stop, to_stop, settings["via"], out)
        if any(chosen) or assumptions != importers.Assumptions():
            raise click.UsageError("--list only lists; run a command that it prints to import.")
        _print_lists(feed, top, as_json, settings)
        return
    if out is not None:
        check_output_file(out, force)
    settings["assumptions"] = assumptions
    if route is not None:
        if from_stop or to_stop:
            raise click.UsageError("--route imports the whole route; drop it, or --from and --to.")
        imported = importers.import_gtfs_route(feed, route, direction=direction, **settings)
    elif from_stop is None or to_stop is None:
        raise click.UsageError("Give --route, or --from and --to. --list shows what there is.")
    elif direction is not None:
        raise click.UsageError("--direction goes with --route; --from and --to give their own.")
    else:
        imported = importers.import_gtfs(feed, from_stop, to_stop, **settings)
    import_common.conclude(imported, out, force, as_json)


def _print_lists(feed: str, top: int, as_json: bool, settings: dict[str, Any]) -> None:
    require_extra("data", "Importing transit files")
    from busgym.importers.gtfs.listing import Listing

    order, encoding = settings["date_order"], settings["encoding"]
    listing = Listing.read(feed, settings["date"], settings["window"], top, order, encoding)
    lists = {"route": listing.routes(), "corridor": listing.corridors()}
    for kind, entries in lists.items():
        for number, entry in enumerate(entries, 1):
            flags = {
                "--route": entry.get("route"),
                "--from": entry.get("from_stop"),
                "--to": entry.get("to_stop"),
                "--date": entry["date"],
                "--window": entry["window"],
                "--date-order": order,
                "--encoding": encoding,
                "--out": f"{kind}-{number}.toml",
            }
            words = [word for pair in flags.items() if pair[1] is not None for word in pair]
            entry["command"] = quoting.command_line("import", "gtfs", feed, *words)
    if as_json:
        click.echo(json.dumps({"corridors": lists["corridor"], "routes": lists["route"]}))
        return
    when = f"on {listing.timetable.date}, {listing.rush}"
    _print_list(f"The busiest corridors {when}:", lists["corridor"], _corridor_lines)
    _print_list(f"\nThe most frequent routes {when}:", lists["route"], _route_lines)


def _print_list(title: str, entries: list[dict[str, Any]], lines_of: Any) -> None:
    click.echo(title if entries else f"{title} none.")
    for number, entry in enumerate(entries, 1):
        heading, *details = lines_of(entry)
        click.echo(f"\n{number}. {heading}")
        click.echo(textwrap.indent("\n".join([*details, entry["command"]]), "   "))


def _corridor_lines(corridor: dict[str, Any]) -> Iterator[str]:
    stops, routes = corridor["stop_names"], corridor["routes"]
    named = ", ".join(routes[:_MOST_ROUTES_NAMED]) + ", ..." * (len(routes) > _MOST_ROUTES_NAMED)
    yield f"{stops[0]} to {stops[-1]}, {len(stops)} stops"
    yield f"{corridor['buses_per_h']:g} buses an hour; routes: {len(routes)} ({named})"


def _route_lines(route: dict[str, Any]) -> Iterator[str]:
    yield f"Route {route['name']}, {route['buses_per_h']:g} buses an hour"
    for way in route["directions"]:
        flag = f" (--direction {way['direction']})" if way["direction"] else ""
        ends = f"{way['from_name']} to {way['to_name']}{flag}"
        yield f"{ends}: {way['stops']} stops, {counted(way['trips'], 'trip')}"
