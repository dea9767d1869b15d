"""Which of a route's directions an import follows, and how its buses get from one to the next."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping

import polars as pl

from busgym.errors import InputError, counted
from busgym.importers.corridor import Path
from busgym.importers.draft import Remark
from busgym.importers.gtfs.directions import (
    SAME_WAY_SHARE,
    WHOLE_SHARE,
    Way,
    likeness,
    trips_of,
    with_directions,
)
from busgym.importers.gtfs.places import metres_from, same_places
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.gtfs.turns import Duties, Turn, likely_turn, read_duties
from busgym.importers.names import some_of
from busgym.importers.window import Window, clock

BOTH = "both"
_EMPTY_M_PER_S = 20 / 3.6  # as the crow flies
_LOOP_GAP_SHARE = 0.1
_MUCH_BUSIER = 1.25


@dataclasses.dataclass(frozen=True)
class Course:
    """`back` is the other direction, and is imported only if there is a `far` turn into it."""

    out: Way
    back: Way | None
    far: Turn | None
    duties: Duties

    @property
    def ways(self) -> list[Way]:
        return [self.out, self.back] if self.far and self.back else [self.out]


def drive_s(timetable: Timetable, stop: str, other: str) -> float:
    """An empty bus's time between two terminal stops; 0 if their places are not known."""
    return metres_from(timetable.stops, stop, [other])[0] / _EMPTY_M_PER_S


def find_course(
    timetable: Timetable,
    visits: pl.DataFrame,
    sharing: pl.DataFrame,
    direction: str,
    via: Collection[str],
    windows: tuple[Window, Window],
) -> Course:
    """`visits` are the route's, and `sharing` those of other routes in its blocks."""
    (rush, period), warnings = windows, timetable.feed.warnings
    listed = trips_of(visits)
    if lone := len(listed.filter(rush.holds("begins_s"), pl.col("stop").list.len() < 2)):
        warnings.append(f"Left out, with only one stop each: {counted(lone, 'trip')}.")
    trips = with_directions(listed)
    _check_one_route(timetable, trips)
    _note_directions(trips.filter(rush.holds("begins_s")), warnings)
    first = _first_direction(timetable, trips, direction, rush)
    out = Way.find(visits, trips.filter(direction=first), rush, via)
    if via and set(via).isdisjoint(out.stops) and direction != BOTH:
        raise InputError("no trip of this direction calls at the stop of --via in the window")
    later = Window(rush.start_s + out.times_s[-1], rush.end_s + out.times_s[-1])
    others = trips.filter(pl.col("direction") != first)
    back = None
    if len(seconds := others.filter(later.holds("begins_s"))["direction"].mode()):
        back = Way.find(visits, others.filter(direction=seconds.min()), later, via)
    strangers = trips_of(sharing).with_columns(trip=pl.lit(None, trips["trip"].dtype))
    named = pl.concat([trips.drop("direction"), strangers]).with_columns(
        name=pl.col("route").replace(timetable.route_names)
    )
    duties = read_duties(out, back, named, period)
    far = None
    if direction == BOTH and len(others):
        far = duties.far
        if back and not far and not _is_loop(timetable, out) and _leads_back(timetable, out, back):
            far = likely_turn(out, back, drive_s(timetable, out.stops[-1], back.stops[0]))
        if far is None:
            warnings.append(
                f"Only direction {first} is imported: it is a loop, or no trip back follows its "
                f"trips in the window. For the other, give --direction {others['direction'][0]}."
            )
    course = Course(out, back, far, duties)
    if via and all(set(via).isdisjoint(way.stops) for way in course.ways):
        raise InputError("no trip of the route calls at the stop of --via in the window")
    return course


def _check_one_route(timetable: Timetable, trips: pl.DataFrame) -> None:
    """Routes of one name must be versions of one route, or its two directions."""
    patterns = trips.group_by("route").agg("stop").sort("route")
    ways = {route: list(dict.fromkeys(map(tuple, own))) for route, own in patterns.rows()}
    joined, apart = list(ways)[:1], list(ways)[1:]
    for route in joined:  # it grows meanwhile
        joined += [other for other in apart if _is_same_route(timetable, ways, route, other)]
        apart = [other for other in apart if other not in joined]
    if apart:
        labels = [repr(f"{timetable.route_names[route]} [{route}]") for route in ways]
        raise InputError(f"several routes have this name; give one of {some_of(labels)}")


def _is_same_route(timetable: Timetable, ways: Mapping[str, list[Path]], *routes: str) -> bool:
    """To meet at a station is not enough. Those of two agencies must have much the same stops."""
    fewer, more = sorted((set().union(*ways[route]) for route in routes), key=len)
    agencies = timetable.routes.filter(pl.col("route").is_in(routes))["agency_id"]
    if fewer.isdisjoint(more):
        return False
    if agencies.drop_nulls().n_unique() > 1:
        return len(fewer & more) >= WHOLE_SHARE * len(more)
    near = same_places(timetable.stops, fewer, more)
    if len({stop for stop, _ in near}) > len(fewer) / 2:
        return True
    near |= {(other, stop) for stop, other in near}
    return any(
        likeness(one, other) >= SAME_WAY_SHARE
        or (one[0] != one[-1] and {(one[0], other[-1]), (one[-1], other[0])} <= near)
        for one, other in itertools.product(*(ways[route] for route in routes))
    )


def _leads_back(timetable: Timetable, out: Way, back: Way) -> bool:
    """Another branch from the same terminal does not, whatever its `direction_id`."""
    home_m, far_m = metres_from(timetable.stops, back.stops[0], [out.stops[0], out.stops[-1]])
    return back.stops[0] != out.stops[0] and not 0 < home_m < far_m


def _note_directions(trips: pl.DataFrame, warnings: list[str]) -> None:
    if changed := len(trips.filter(pl.col("direction").ne_missing(pl.col("direction_id")))):
        warnings.append(
            Remark(
                f"On {counted(changed, 'trip')}, direction_id is blank or at odds with the stops, "
                "and the stops decide the direction."
            )
        )


def _first_direction(timetable: Timetable, trips: pl.DataFrame, wanted: str, rush: Window) -> str:
    """A round trip begins with direction 0, unless another has many more trips to run."""
    if wanted != BOTH:
        if len(trips) and wanted not in trips["direction"]:
            ends = trips.group_by("direction").agg(pl.col("stop").list.last().mode().min()).rows()
            known = [f"{one} (to {timetable.stop_label(stop)})" for one, stop in sorted(ends)]
            raise InputError(f"--direction {wanted!r:.40}: the route has {some_of(known)}")
        trips = trips.filter(direction=wanted)
    counts = dict(trips.filter(rush.holds("begins_s")).group_by("direction").len().rows())
    if not counts:
        times_s = trips["begins_s"].sort()
        hint = "choose another --window or --date"
        if len(times_s):
            nearest_s = times_s[int((times_s - rush.start_s).abs().arg_min() or 0)]
            hint = f"the nearest begins at {clock(nearest_s)}"
        raise InputError(f"no trip of the route begins in the window {rush}; {hint}")
    first, busiest = min(counts), max(sorted(counts), key=counts.__getitem__)
    return (
        busiest if counts[busiest] > max(_MUCH_BUSIER * counts[first], counts[first] + 1) else first
    )


def _is_loop(timetable: Timetable, way: Way) -> bool:
    metres = metres_from(timetable.stops, way.stops[0], way.stops)
    return way.stops[0] == way.stops[-1] or 0 < metres[-1] < _LOOP_GAP_SHARE * max(metres)
