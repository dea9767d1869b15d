"""What the summary says of a route: its service, and where the model departs from it."""

from typing import Any

import polars as pl

from busgym.errors import counted
from busgym.importers.counts import count_service
from busgym.importers.draft import Draft
from busgym.importers.gtfs.course import Course
from busgym.importers.gtfs.directions import WHOLE_SHARE, Way
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.lines import rush_buses
from busgym.importers.names import some_of
from busgym.scenario.sources import TIMED_ARRIVALS_S, rare_buses
from busgym.scenario.timetable import vehicles_needed

_MOST_MISMATCH = 0.2
_MOST_MISSING_CALLS = 0.1


def count_route(draft: Draft, timetable: Timetable, course: Course, route: str) -> dict[str, Any]:
    """The facts that a corridor has, here for the round trip, and those of a route."""
    counts = [
        count_service(way.rush_calls, way.stops, timetable.route_names) for way in course.ways
    ]
    facts = dict(counts[0])
    if course.far:
        out, back = counts
        more_s = course.far.mean_s + back["mean_first_to_last_s"]
        facts |= {
            "stop_ids": out["stop_ids"] + back["stop_ids"],
            "mean_first_to_last_s": round(out["mean_first_to_last_s"] + more_s, 2),
            "mean_link_s": [*out["mean_link_s"], round(course.far.mean_s, 2), *back["mean_link_s"]],
            "full_routes": {
                key: one | {"mean_first_to_last_s": round(one["mean_first_to_last_s"] + more_s, 2)}
                for key, one in out["full_routes"].items()
            },
            "partial_routes": {
                key: out["partial_routes"].get(key, []) + back["partial_routes"].get(key, [])
                for key in out["partial_routes"] | back["partial_routes"]
            },
        }
    scenario, duties = draft.preview(), course.duties
    turns = {"far": course.far or duties.far, "home": duties.home}
    return facts | {
        "route": {"id": route, "name": timetable.route_names[route]},
        "round_trip": course.far is not None,
        "directions": [_count_way(timetable, way) for way in course.ways],
        "timepoints": [stop.name for stop in scenario.stops if stop.timepoint],
        "layovers_s": {end: turn and round(turn.mean_s, 1) for end, turn in turns.items()},
        "vehicles_in_blocks": duties.vehicles,
        "fleet": scenario.lines[0].fleet,
        "least_vehicles": vehicles_needed(scenario, scenario.lines[0]),
    }


def _count_way(timetable: Timetable, way: Way) -> dict[str, Any]:
    runs = way.runs.filter(way.window.holds("start_s"))
    whole = runs.filter("whole")
    return {
        "direction": way.direction,
        "from_stop": timetable.stop_label(way.stops[0]),
        "to_stop": timetable.stop_label(way.stops[-1]),
        "stops": len(way.stops),
        "window": str(way.window),
        "whole_trips": len(whole),
        "nearly_whole_trips": len(whole.filter(pl.col("calls") < len(way.stops))),
        "short_trips": len(runs) - len(whole),
        "trip_time_s": round(way.times_s[-1], 1),
    }


def describe(facts: dict[str, Any], course: Course) -> list[str]:
    lines = [_way_sentence(way) for way in facts["directions"]]
    far_s, home_s = facts["layovers_s"].values()
    if course.far:
        how = "by block_id" if course.far.from_blocks else "if it takes the next trip back"
        lines.append(
            f"Every whole trip out comes back, after {far_s:.0f} s at the far end ({how})."
        )
    lines.append(f"Early buses wait for the timetable at {some_of(facts['timepoints'])}.")
    if len(facts["timepoints"]) == len(course.ways):
        lines[-1] += " The feed singles out no timepoint on the way."
    if facts["fleet"]:
        fleet = counted(facts["vehicles_in_blocks"], "vehicle")
        if facts["fleet"] != facts["vehicles_in_blocks"]:
            fleet += f", and the model's is {facts['fleet']}"
        lines.append(
            f"The fleet is {fleet}. In the feed's blocks, a bus has "
            f"{home_s:.0f} s on average before its next trip out."
        )
    else:
        lines.append(f"No fleet is set, since {course.duties.why}. Each trip has its own vehicle.")
    return lines


def _way_sentence(way: dict[str, Any]) -> str:
    sentence = (
        f"Direction {way['direction']}, {way['from_stop']} to {way['to_stop']}: {way['stops']} "
        f"stops in {way['trip_time_s']:.0f} s. In {way['window']} the feed has "
        f"{counted(way['whole_trips'], 'whole trip')}"
    )
    if way["nearly_whole_trips"]:
        sentence += (
            f", counting {way['nearly_whole_trips']} with {WHOLE_SHARE:.0%} or more of the stops"
        )
    if way["short_trips"]:
        sentence += f", and {counted(way['short_trips'], 'short trip')}"
    return sentence + "."


def add_doubts(draft: Draft, timetable: Timetable, course: Course) -> None:
    for way in course.ways:
        _warn_of_branches(draft, timetable, way)
    rush, buses = course.out.window, rush_buses(draft)[0]
    for back in course.ways[1:]:
        listed = len(back.runs.filter("whole", back.window.holds("start_s")))
        if abs(listed - buses[0]) > max(1, _MOST_MISMATCH * listed):
            draft.warnings.append(
                f"The model runs {counted(int(buses[0]), 'trip')} back, one for each trip out, but "
                f"the timetable has {listed}. Import each way by itself, with --direction."
            )
    if (missing := _share_of_missing_calls(course)) > _MOST_MISSING_CALLS:
        draft.warnings.append(
            f"Short trips that begin after the window are not in the model, which so lacks "
            f"{missing:.0%} of the calls around its last buses, and overstates waits. Use a longer "
            "--window, or one --direction."
        )
    headway_s = rush.length_s / len(course.out.runs.filter(rush.holds("start_s")))
    if min(headway_s, draft.lines[0]["headway_s"]) > TIMED_ARRIVALS_S:
        draft.warnings += rare_buses(draft.preview())


def _warn_of_branches(draft: Draft, timetable: Timetable, way: Way) -> None:
    trips = way.trips.filter(way.window.holds("begins_s"))
    off = trips.select("trip", "stop").explode("stop").filter(~pl.col("stop").is_in(way.stops))
    apart = trips.filter(~pl.col("trip").is_in(way.runs["run"].implode()))
    if len(off) or len(apart):
        stops = [timetable.stop_label(stop) for stop in off["stop"].unique(maintain_order=True)]
        draft.warnings.append(
            f"Direction {way.direction} has other branches, and their calls are left out: "
            f"{counted(len(off), 'call')} of {counted(off['trip'].n_unique(), 'trip')}. "
            + f"So are {counted(len(apart), 'trip')} that share no link with it. "
            * bool(len(apart))
            + f"To follow one, pass its stop to --via: {some_of(stops)}."
        )


def _share_of_missing_calls(course: Course) -> float:
    """A scenario has no slot after its rush, but its last buses meet trips that begin later."""
    rush, reached_s, missing, calls = course.out.window, 0.0, 0, 0
    for way in course.ways:
        joins_s = pl.col("pattern").list.first().replace_strict(range(len(way.stops)), way.times_s)
        alongside_s = pl.col("start_s") - joins_s - reached_s
        runs = way.runs.with_columns(alongside_s=alongside_s).filter(rush.holds("alongside_s"))
        missing += int(
            runs.filter(~pl.col("whole"), pl.col("start_s") >= rush.end_s)["calls"].sum()
        )
        calls += int(runs["calls"].sum())
        reached_s += way.times_s[-1] + (course.far.mean_s if course.far else 0)
    return missing / calls
