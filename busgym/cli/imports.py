"""`busgym import`: from an agency's own files to a scenario."""

import dataclasses
import json
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from busgym import importers
from busgym.cli import options
from busgym.cli.shell import command_line
from busgym.errors import InputError, counted, require_extra
from busgym.files import check_output_file
from busgym.importers.assumptions import HOLD_PLACES, Assumptions, flag

_ASSUMPTIONS = dataclasses.fields(Assumptions)
_TYPES: dict[str, Any] = {"berths": int, "hold_at": click.Choice(HOLD_PLACES, case_sensitive=False)}
_MOST_ROUTES_NAMED = 15


_corridor_flags = options.together(
    click.option("--from", "from_stop", metavar="STOP", help="The corridor's first stop."),
    click.option("--to", "to_stop", metavar="STOP", help="Its last stop."),
    click.option("--via", metavar="STOP", help="A stop on the way, if buses take several."),
    click.option("--out", metavar="FILE", help="Write the scenario here."),
)

_observed_flags = options.together(
    click.option("--refine", metavar="SCENARIO", help="Keep this scenario's stops and timetables."),
    click.option("--window", metavar="HH:MM-HH:MM", help="The rush.  [default: all hours]"),
    click.option("--date", metavar="DATE[..DATE]", help="Use only this date, or this range."),
    click.option("--weekdays", is_flag=True, help="Leave out Saturdays and Sundays."),
    click.option("--direction", metavar="ID", help="Use only it, or begin a round trip with it."),
    click.option(
        "--round-trip", is_flag=True, help="Out and back, with the fleet and its layovers."
    ),
    click.option(
        "--fit/--no-fit",
        default=True,
        help="Fit bunching and trip time by simulation.  [default: fit]",
    ),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="FIELD=COLUMN",
        help="The file's column for a TIDES field, such as vehicle_id=Wagen. Repeatable.",
    ),
    click.option(
        "--complete", is_flag=True, help="The file has every trip, whatever it looks like."
    ),
    click.option("--timezone", metavar="ZONE", help="Convert UTC times, such as to Europe/Zurich."),
)

_closing_flags = options.together(
    *(
        click.option(
            flag(field.name),
            type=_TYPES.get(field.name, float),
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


@click.group("import")
def import_command() -> None:
    """Build a scenario from a GTFS feed, from stop events or from vehicle positions."""


@import_command.command("gtfs")
@click.argument("feed")
@click.option("--list", "listing", is_flag=True, help="List frequent routes and shared corridors.")
@click.option("--top", type=int, default=10, show_default=True, help="How many of each to list.")
@click.option("--route", metavar="NAME", help="Import this route, by its name or id.")
@click.option("--direction", metavar="0|1", help="Only this way.  [default: both, as a round trip]")
@_corridor_flags
@click.option("--date", metavar="YYYY-MM-DD", help="Service date.  [default: the busiest weekday]")
@click.option("--window", metavar="HH:MM-HH:MM", help="The rush.  [default: 07:00-09:00]")
@options.episodes(50)
@options.seed
@_closing_flags
def gtfs_command(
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
    assumptions = _take_assumptions(settings)
    if listing:
        chosen = (route, direction, from_stop, to_stop, settings["via"], out)
        if any(chosen) or assumptions != Assumptions():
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
    _conclude(imported, out, force, as_json)


@import_command.command("events")
@click.argument("file", nargs=-1, required=True)
@_corridor_flags
@_observed_flags
@click.option("--route", "routes", multiple=True, metavar="ID", help="Use only it. Repeatable.")
@click.option("--feed", metavar="FEED", help="A GTFS feed that gives the stops their names.")
@click.option("--trips", metavar="FILE", help="TIDES trips_performed: routes and cancellations.")
@click.option(
    "--headway",
    "headways",
    multiple=True,
    metavar="ROUTE=SECONDS",
    help="A route's true headway, if the file has only a sample of its trips. Repeatable.",
)
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@options.episodes(50)
@options.seed
@_closing_flags
def events_command(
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
    assumptions = _take_assumptions(settings)
    if out is not None:
        check_output_file(out, force)
    headways_s = {}
    for route, seconds in options.pairs("--headway", "ROUTE=SECONDS", headways).items():
        try:
            headways_s[route] = float(seconds)
        except ValueError:
            raise InputError(f"--headway {route}: {seconds!r} is not a number of seconds") from None
    imported = importers.import_events(
        file,
        columns=options.pairs("--column", "FIELD=COLUMN", columns),
        headways_s=headways_s,
        assumptions=assumptions,
        **settings,
    )
    _conclude(imported, out, force, as_json)


@import_command.command("positions")
@click.argument("file", nargs=-1, required=True)
@click.option("--feed", required=True, metavar="FEED", help="The GTFS feed of the same days.")
@click.option("--route", required=True, metavar="NAME", help="The route, by its name or id.")
@_corridor_flags
@click.option("--events", metavar="FILE.csv", help="Also write the stop events, in TIDES names.")
@_observed_flags
@options.episodes(50)
@options.seed
@_closing_flags
def positions_command(
    file: Sequence[str],
    out: str | None,
    columns: Sequence[str],
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Build or refine a scenario from vehicle positions.

    FILE is CSV or Parquet with a time, a trip, a latitude and a longitude, or a GTFS-Realtime
    snapshot, or a folder or zip of these. The import works out when each bus passed each stop,
    and goes on as import events does.
    """
    assumptions, events = _take_assumptions(settings), settings["events"]
    if out is not None:
        check_output_file(out, force)
        if events is not None and Path(out).resolve() == Path(events).resolve():
            raise click.UsageError("--out and --events name the same file.")
    imported = importers.import_positions(
        file,
        columns=options.pairs("--column", "FIELD=COLUMN", columns),
        assumptions=assumptions,
        overwrite=force,
        **settings,
    )
    _conclude(imported, out, force, as_json, then_report=True)


def _take_assumptions(settings: dict[str, Any]) -> Assumptions:
    """Remove the assumptions from a command's settings."""
    return Assumptions(**{field.name: settings.pop(field.name) for field in _ASSUMPTIONS})


def _conclude(
    imported: "importers.Imported",
    out: str | None,
    force: bool,
    as_json: bool,
    then_report: bool = False,
) -> None:
    """Write the scenario, and print its summary and the next command."""
    following = None
    if out is not None:
        imported.save(out, overwrite=force)
        policies = ["--policy", "none", "--policy", "schedule", "--policy", "headway"]
        # A bare word could be taken for a built-in scenario or for a flag.
        bare = out.startswith("-") or not re.search(r"[./\\]", out)
        path = f"./{out}" if bare else out
        following = command_line(
            *(["report", path] if then_report else ["evaluate", path, *policies])
        )
    if as_json:
        click.echo(json.dumps({**imported.facts, "out": out, "next_command": following}))
    elif following is None:
        click.echo(f"{imported}\n\nNothing was written. Add --out FILE to keep the scenario.")
    else:
        click.echo(f"{imported}\n\nWrote {out}. Next:\n  {following}")


def _print_lists(feed: str, top: int, as_json: bool, settings: dict[str, Any]) -> None:
    require_extra("data", "Importing transit files")
    from busgym.importers.gtfs.listing import Listing

    order, encoding = settings["date_order"], settings["encoding"]
    listing = Listing.read(feed, settings["date"], settings["window"], top, order, encoding)
    lists = {"route": listing.routes(), "corridor": listing.corridors()}
    for kind, items in lists.items():
        for number, item in enumerate(items, 1):
            flags = {
                "--route": item.get("route"),
                "--from": item.get("from_stop"),
                "--to": item.get("to_stop"),
                "--date": item["date"],
                "--window": item["window"],
                "--date-order": order,
                "--encoding": encoding,
                "--out": f"{kind}-{number}.toml",
            }
            words = [word for pair in flags.items() if pair[1] is not None for word in pair]
            item["command"] = command_line("import", "gtfs", feed, *words)
    if as_json:
        click.echo(json.dumps({"corridors": lists["corridor"], "routes": lists["route"]}))
        return
    when = f"on {listing.timetable.date}, {listing.rush}"
    _print_list(f"The busiest corridors {when}:", lists["corridor"], _corridor_lines)
    _print_list(f"\nThe most frequent routes {when}:", lists["route"], _route_lines)


def _print_list(
    title: str, items: list[dict[str, Any]], lines_of: Callable[..., Iterator[str]]
) -> None:
    click.echo(title if items else f"{title} none.")
    for number, item in enumerate(items, 1):
        heading, *details = lines_of(item)
        click.echo(f"\n{number}. {heading}")
        click.echo(textwrap.indent("\n".join([*details, item["command"]]), "   "))


def _corridor_lines(corridor: dict[str, Any]) -> Iterator[str]:
    stops, routes = corridor["stop_names"], corridor["routes"]
    more = ", ..." if len(routes) > _MOST_ROUTES_NAMED else ""
    named = ", ".join(routes[:_MOST_ROUTES_NAMED]) + more
    yield f"{stops[0]} to {stops[-1]}, {len(stops)} stops"
    yield f"{corridor['buses_per_h']:g} buses an hour; routes: {len(routes)} ({named})"


def _route_lines(route: dict[str, Any]) -> Iterator[str]:
    yield f"Route {route['name']}, {route['buses_per_h']:g} buses an hour"
    for way in route["directions"]:
        choice = f" (--direction {way['direction']})" if way["direction"] else ""
        ends = f"{way['from_name']} to {way['to_name']}{choice}"
        yield f"{ends}: {way['stops']} stops, {counted(way['trips'], 'trip')}"
