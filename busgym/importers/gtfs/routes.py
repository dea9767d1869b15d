"""A route as its feed runs it: its directions, the usual stops of each, and what its blocks tell.

A block is the trips of one vehicle. The blocks give the layovers at the terminals and the size of
the fleet, if buses keep to the route.
"""

import collections
import dataclasses
import difflib
import functools
import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import polars as pl

from busgym.errors import InputError, argument, counted
from busgym.importers.corridor import (
    LONGEST_TURN_S,
    USUAL_TURN_S,
    StopIds,
    full_runs,
    most_in_use,
    some_of,
)
from busgym.importers.draft import Kind, Note, Warnings
from busgym.importers.gtfs.calls import (
    MOST_TIMEPOINT_SHARE,
    is_exact,
    metres_from,
    runs_of,
    same_places,
    with_stops_outside,
)
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.values import Window, clock

WHOLE_SHARE = 0.85
"""A trip that makes this share of a direction's calls is run as if it made all."""

BOTH = "both"

_SAME_WAY_SHARE = 0.25
"""Two patterns of stops run the same way if they have this `_likeness`."""

_COMMON_SHARE = 0.25
_OVERLAP_S, _MOST_OVERLAPPING = 60, 0.1
_MOST_STRAYING = 0.25
_OUT, _BACK = "out", "back"
_EMPTY_M_PER_S = 20 / 3.6  # as the crow flies
_LOOP_GAP_SHARE = 0.1
_MUCH_BUSIER = 1.25


@dataclasses.dataclass(frozen=True)
class Way:
    """One direction of a route.

    Attributes:
        window: When the trips begin that give its stops and times.
        trips: All of its trips, as `trips_of` gives them.
        calls: Their calls at its stops, as `corridor_calls` gives them. A run is a trip.
    """

    direction: str
    stops: StopIds
    window: Window
    trips: pl.DataFrame
    calls: pl.DataFrame

    @classmethod
    def find(
        cls, visits: pl.DataFrame, trips: pl.DataFrame, window: Window, via: Collection[str]
    ) -> "Way":
        """`trips` are those of one direction, and some must begin in the window."""
        stops = usual_stops(trips.filter(window.holds("begins_s")), via)
        place = functools.cache(lambda own: _positions(own, stops))
        positions = [at for own in trips["stop"].to_list() for at in place(tuple(own))]
        position, trip = pl.col("position"), pl.col("trip")
        calls = (
            with_stops_outside(visits.filter(trip.is_in(trips["trip"].implode())))
            .with_columns(position=pl.Series(positions, dtype=pl.Int32), run=trip)
            .with_columns(follows=(position.diff().over("trip") == 1).fill_null(False))
            .drop_nulls("position")
            .filter(pl.len().over("run") > 1)
            .with_columns(
                start_s=pl.col("departure_s").first().over("run"),
                pattern=position.implode().over("run"),
            )
        )
        return cls(trips["direction"][0], stops, window, trips, calls)

    @functools.cached_property
    def rush_calls(self) -> pl.DataFrame:
        return self.calls.filter(self.window.holds("start_s"))

    @functools.cached_property
    def full_calls(self) -> pl.DataFrame:
        return full_runs(self.rush_calls, len(self.stops))

    @functools.cached_property
    def times_s(self) -> list[float]:
        """From leaving the first stop to reaching each."""
        since_s = (pl.col("arrival_s") - pl.col("start_s")).mean().clip(0)
        return (
            self.full_calls.group_by("position")
            .agg(since_s)
            .sort("position")["arrival_s"]
            .to_list()
        )

    @functools.cached_property
    def runs(self) -> pl.DataFrame:
        """A row for each trip along it. One that is `whole` gets all stops, and a start to suit."""
        size, pattern, whole = len(self.stops), pl.col("pattern"), pl.col("whole")
        runs = runs_of(self.calls).with_columns(
            calls=pattern.list.len(), whole=pattern.list.len() >= WHOLE_SHARE * size
        )
        joins_s = pattern.list.first().replace_strict(range(size), self.times_s)
        runs = runs.with_columns(
            pl.col("start_s") - joins_s * whole,
            pattern=pl.when(whole).then(pl.int_ranges(size, dtype=pl.Int32)).otherwise(pattern),
        )
        return runs.join(
            self.trips["trip", "block", "begins_s", "ends_s"].rename({"trip": "run"}), on="run"
        )

    @property
    def rush_runs(self) -> pl.DataFrame:
        return self.runs.filter(self.window.holds("start_s"))

    @property
    def whole_calls(self) -> pl.DataFrame:
        """The calls of the whole trips in the window."""
        return self.rush_calls.join(self.runs.filter("whole"), on="run", how="semi")

    def timepoints(self) -> dict[int, Note]:
        """The inner stops that the feed singles out, by `timepoint` or by giving them a time.

        Each has the note on its source. What only a few trips say of a stop does not count.
        """
        inner = self.full_calls.filter(pl.col("position").is_between(1, len(self.stops) - 2))
        stated, timed = pl.col("timepoint"), pl.col("timed")
        inner = inner.with_columns(
            exact=is_exact(timed, stated),
            stated=stated.fill_null(False),
            denied=(timed & ~stated).fill_null(False),
        )
        stops = inner.group_by("position").agg(pl.col("exact", "stated", "denied").mean() > 0.5)
        found = stops.filter("exact").sort("position")
        is_few = len(found) <= MOST_TIMEPOINT_SHARE * len(stops)
        if not (is_few or stops["denied"].any()):
            return {}
        by_default = Note.assumed("as a blank timepoint means an exact time")
        return {
            position: Note.measured() if is_stated or is_few else by_default
            for position, is_stated in found["position", "stated"].rows()
        }


@dataclasses.dataclass(frozen=True)
class Turn:
    """The scheduled time from reaching a terminal to leaving on the next trip."""

    mean_s: float
    least_s: float
    from_blocks: bool = True

    @classmethod
    def of(cls, times_s: pl.Series, from_blocks: bool = True) -> "Turn | None":
        values = times_s.clip(0).to_numpy()
        return cls(float(values.mean()), float(values.min()), from_blocks) if len(values) else None


@dataclasses.dataclass(frozen=True)
class Duties:
    """What the blocks tell. With no `home`, buses do not keep to the route, and `why` says so.

    Attributes:
        far: The turn from the trip out to the trip back.
        home: The turn before the next trip out.
        comes_back: Whether a trip back lies between two trips out.
        vehicles: The most that are in use at once in the window.
    """

    far: Turn | None = None
    home: Turn | None = None
    comes_back: bool = False
    vehicles: int | None = None
    why: str = ""


@dataclasses.dataclass(frozen=True)
class Course:
    """`back` is the other direction, and is imported only if there is a `far` turn into it."""

    timetable: Timetable
    out: Way
    back: Way | None
    far: Turn | None
    duties: Duties

    @property
    def ways(self) -> list[Way]:
        return [self.out, self.back] if self.far and self.back else [self.out]

    @property
    def spans(self) -> list[range]:
        """Where the stops of each way lie among those of the scenario."""
        ends = itertools.accumulate((len(way.stops) for way in self.ways), initial=0)
        return [range(first, end) for first, end in itertools.pairwise(ends)]

    @property
    def route(self) -> str:
        """The id of most whole trips out, where several routes have one name."""
        return self.out.runs.filter("whole")["route"].mode().sort()[0]


def find_course(
    timetable: Timetable,
    visits: pl.DataFrame,
    sharing: pl.DataFrame,
    direction: str,
    via: Collection[str],
    rush: Window,
    period: Window,
) -> Course:
    """The directions to import, and how buses get from one to the next.

    `visits` are the route's, and `sharing` those of other routes in its blocks. `period` is the
    rush with its warm-up.
    """
    warnings = timetable.feed.warnings
    listed = trips_of(visits)
    if lone := len(listed.filter(rush.holds("begins_s"), pl.col("stop").list.len() < 2)):
        warnings.add(f"Left out, with only one stop each: {counted(lone, 'trip')}.")
    trips = with_directions(listed)
    _check_one_route(timetable, trips)
    _note_directions(trips.filter(rush.holds("begins_s")), warnings)
    first = _first_direction(timetable, trips, direction, rush)
    out = Way.find(visits, trips.filter(direction=first), rush, via)
    misses_via = f"calls at the stop of {argument('via')} in the window"
    if via and set(via).isdisjoint(out.stops) and direction != BOTH:
        raise InputError(f"no trip of this direction {misses_via}")
    later = Window(rush.start_s + out.times_s[-1], rush.end_s + out.times_s[-1])
    others = trips.filter(pl.col("direction") != first)
    back = None
    if len(seconds := others.filter(later.holds("begins_s"))["direction"].mode()):
        back = Way.find(visits, others.filter(direction=seconds.min()), later, via)
    strangers = trips_of(sharing).with_columns(trip=pl.lit(None, trips["trip"].dtype))
    named = pl.concat([trips.drop("direction"), strangers]).with_columns(
        name=pl.col("route").replace(timetable.route_names)
    )
    duties = _read_duties(out, back, named, period)
    far = None
    if direction == BOTH and len(others):
        far = duties.far
        if back and not far and not _is_loop(timetable, out) and _leads_back(timetable, out, back):
            far = _likely_turn(out, back, drive_s(timetable, out.stops[-1], back.stops[0]))
        if far is None:
            other = others["direction"][0]
            warnings.add(
                lambda: (
                    f"Only direction {first} is imported: it is a loop, or no trip back follows "
                    "its trips in the window. For the other, give "
                    f"{argument(f'direction={other!r}', f'--direction {other}')}."
                )
            )
    course = Course(timetable, out, back, far, duties)
    if via and all(set(via).isdisjoint(way.stops) for way in course.ways):
        raise InputError(f"no trip of the route {misses_via}")
    return course


def trips_of(visits: pl.DataFrame) -> pl.DataFrame:
    """A row for each trip, with its `stop`s, and when it `begins_s` and `ends_s`."""
    return visits.group_by("trip", maintain_order=True).agg(
        pl.col("route", "direction_id", "block").first(),
        "stop",
        begins_s=pl.col("departure_s").first(),
        ends_s=pl.col("arrival_s").last(),
    )


def with_directions(trips: pl.DataFrame) -> pl.DataFrame:
    """Add each trip's `direction`: the usual `direction_id` of its stops, or of the most alike."""
    trips = trips.filter(pl.col("stop").list.len() > 1).with_columns(
        pl.col("direction_id").str.replace(r"[.,]0+$", "")
    )
    ids: dict[StopIds, list[str | None]] = collections.defaultdict(list)
    for stops, stated in trips["stop", "direction_id"].iter_rows():
        ids[tuple(stops)].append(stated)
    found = _directions(ids)
    column = [found[tuple(stops)] for stops in trips["stop"].to_list()]
    return trips.with_columns(direction=pl.Series(column, dtype=pl.String))


def _directions(ids: Mapping[StopIds, Sequence[str | None]]) -> dict[StopIds, str]:
    patterns = sorted(ids, key=lambda stops: -len(stops) * len(ids[stops]))
    votes = {stops: collections.Counter(filter(None, ids[stops])) for stops in patterns}
    found = {stops: vote.most_common(1)[0][0] for stops, vote in votes.items() if vote}
    is_stated = bool(found)
    if len(set(found.values())) < 2:  # some feeds give every trip the same direction
        found = dict(list(found.items())[:1]) or dict.fromkeys(patterns[:1], "0")
    for stops in patterns:
        if stops not in found:
            nearest = max(found, key=functools.partial(_likeness, stops))
            is_new = _likeness(stops, nearest) < _SAME_WAY_SHARE and len({*found.values()}) < 2
            found[stops] = _other(found[nearest]) if is_new else found[nearest]
    if not is_stated and ids and found[next(iter(ids))] != "0":
        return {stops: _other(direction) for stops, direction in found.items()}
    return found


def _other(direction: str) -> str:
    return "0" if direction == "1" else "1"


def _likeness(one: StopIds, other: StopIds) -> float:
    """The share of the shorter one's links that both have."""
    shared = set(itertools.pairwise(one)).intersection(itertools.pairwise(other))
    return len(shared) / (min(len(one), len(other)) - 1)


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


def _is_same_route(timetable: Timetable, ways: Mapping[str, list[StopIds]], *routes: str) -> bool:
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
        _likeness(one, other) >= _SAME_WAY_SHARE
        or (one[0] != one[-1] and {(one[0], other[-1]), (one[-1], other[0])} <= near)
        for one, other in itertools.product(*(ways[route] for route in routes))
    )


def _note_directions(trips: pl.DataFrame, warnings: Warnings) -> None:
    if changed := len(trips.filter(pl.col("direction").ne_missing(pl.col("direction_id")))):
        warnings.add(
            f"On {counted(changed, 'trip')}, direction_id is blank or at odds with the stops, "
            "and the stops decide the direction.",
            Kind.REMARK,
        )


def _first_direction(timetable: Timetable, trips: pl.DataFrame, wanted: str, rush: Window) -> str:
    """A round trip begins with direction 0, unless another has many more trips to run."""
    if wanted != BOTH:
        if len(trips) and wanted not in trips["direction"]:
            ends = trips.group_by("direction").agg(pl.col("stop").list.last().mode().min()).rows()
            known = [f"{one} (to {timetable.stop_label(stop)})" for one, stop in sorted(ends)]
            raise InputError(
                f"{argument('direction')} {wanted!r:.40}: the route has {some_of(known)}"
            )
        trips = trips.filter(direction=wanted)
    counts = dict(trips.filter(rush.holds("begins_s")).group_by("direction").len().rows())
    if not counts:
        times_s = trips["begins_s"].sort()
        hint = f"choose another {argument('window')} or {argument('date')}"
        if len(times_s):
            nearest_s = times_s[int((times_s - rush.start_s).abs().arg_min() or 0)]
            hint = f"the nearest begins at {clock(nearest_s)}"
        raise InputError(f"no trip of the route begins in the window {rush}; {hint}")
    first, busiest = min(counts), max(sorted(counts), key=counts.__getitem__)
    return (
        busiest if counts[busiest] > max(_MUCH_BUSIER * counts[first], counts[first] + 1) else first
    )


def usual_stops(trips: pl.DataFrame, via: Collection[str] = ()) -> StopIds:
    """The common pattern that takes in the most calls: the long one, if some trips turn short."""
    counts = collections.Counter(map(tuple, trips["stop"].to_list()))
    allowed = [stops for stops in sorted(counts) if not set(stops).isdisjoint(via)] or sorted(
        counts
    )
    most = max(counts[stops] for stops in allowed)
    widest = max(
        (stops for stops in allowed if counts[stops] >= _COMMON_SHARE * most),
        key=lambda one: (sum(n * _shared(stops, one) for stops, n in counts.items()), counts[one]),
    )
    alike = (stops for stops in allowed if _shared(stops, widest) >= WHOLE_SHARE * len(widest))
    return max(alike, key=lambda stops: (counts[stops], stops == widest))


def _positions(stops: StopIds, usual: StopIds) -> list[int | None]:
    """Where each of a trip's stops lies along the usual ones, never going back."""
    positions: list[int | None] = [None] * len(stops)
    for at, there, size in difflib.SequenceMatcher(None, stops, usual, False).get_matching_blocks():
        positions[at : at + size] = range(there, there + size)
    return positions


def _shared(stops: StopIds, usual: StopIds) -> int:
    return len(stops) - _positions(stops, usual).count(None)


def _read_duties(out: Way, back: Way | None, trips: pl.DataFrame, period: Window) -> Duties:
    """`trips` has every trip of the route's blocks, with its route's `name`."""
    chain = _chain(out, back, trips)
    outs = chain.filter(period.holds("begins_s"), kind=_OUT)
    if 2 * len(outs) < len(out.runs.filter("whole", period.holds("begins_s"))) or not len(outs):
        return Duties(why="the feed has no block_id for these trips, or runs them by frequency")
    if (outs["gap_1"] < -_OVERLAP_S).sum() > _MOST_OVERLAPPING * len(outs):
        return Duties(why="trips with one block_id overlap, so a block is not a vehicle")
    kind_1, kind_2 = pl.col("kind_1"), pl.col("kind_2")
    outs = outs.with_columns(turns=(kind_1 == _BACK).fill_null(False))
    goes_on = outs.drop_nulls("gap_1")
    far = None
    if 2 * goes_on["turns"].sum() >= len(goes_on):
        far = Turn.of(_in_rush(goes_on.filter("turns"), out.window)["gap_1"])
    last = {
        name: pl.when(kind_1 == _BACK).then(f"{name}_2").otherwise(f"{name}_1")
        for name in ("gap", "name")
    }
    cycles = outs.with_columns(**last, then=pl.when("turns").then(kind_2).otherwise(kind_1))
    cycles = cycles.drop_nulls("gap")
    strays = cycles.filter(pl.col("then").is_null())
    if len(strays) > _MOST_STRAYING * len(cycles):
        name = strays["name"].mode().min()
        trips_of = "its short trips" if name == outs["name"][0] else f"those of route {name!s}"
        return Duties(far, why=f"its buses go on to other trips, such as {trips_of}")
    cycles = cycles.filter(then=_OUT, turns=far is not None)
    if cycles.is_empty():
        return Duties(far, why="no block has two of its trips out in a row")
    home = Turn.of(_in_rush(cycles, out.window)["gap"])
    return Duties(far, home, far is not None, _vehicles_in_use(chain, out.window))


def _chain(out: Way, back: Way | None, trips: pl.DataFrame) -> pl.DataFrame:
    """Each block's trips, with the `kind`, `name` and `gap` of the next two that follow soon."""
    kinds = {
        run: kind
        for kind, way in ((_OUT, out), (_BACK, back))
        if way is not None
        for run in way.runs.filter("whole")["run"]
    }
    kind = pl.col("trip").replace_strict(kinds, default=None, return_dtype=pl.String)
    chain = trips.drop_nulls("block").with_columns(kind=kind).sort("block", "begins_s")
    gap_s = (pl.col("begins_s").shift(-1) - pl.col("ends_s")).over("block")
    soon = gap_s <= LONGEST_TURN_S
    chain = chain.with_columns(
        pl.when(soon).then(pl.col("kind", "name").shift(-1)).name.suffix("_1"),
        gap_1=pl.when(soon).then(gap_s),
    )
    return chain.with_columns(
        pl.col(f"{name}_1").shift(-1).alias(f"{name}_2") for name in ("kind", "name", "gap")
    )


def _in_rush(rows: pl.DataFrame, rush: Window) -> pl.DataFrame:
    inside = rows.filter(rush.holds("begins_s"))
    return inside if len(inside) else rows


def _vehicles_in_use(chain: pl.DataFrame, rush: Window) -> int:
    """A bus is in use on a trip of the route, and while it waits for another."""
    waits_s = pl.when(pl.col("kind_1").is_not_null()).then("gap_1").otherwise(0)
    own = chain.drop_nulls("kind").with_columns(free_s=pl.col("ends_s") + waits_s)
    return most_in_use(own, np.append(own.filter(rush.holds("begins_s"))["begins_s"], rush.start_s))


def _is_loop(timetable: Timetable, way: Way) -> bool:
    metres = metres_from(timetable.stops, way.stops[0], way.stops)
    return way.stops[0] == way.stops[-1] or 0 < metres[-1] < _LOOP_GAP_SHARE * max(metres)


def _leads_back(timetable: Timetable, out: Way, back: Way) -> bool:
    """Another branch from the same terminal does not, whatever its `direction_id`."""
    home_m, far_m = metres_from(timetable.stops, back.stops[0], [out.stops[0], out.stops[-1]])
    return back.stops[0] != out.stops[0] and not 0 < home_m < far_m


def _likely_turn(out: Way, back: Way, drive_s: float) -> Turn | None:
    """Without blocks, each bus is taken to run the first trip back that leaves it a short rest."""
    outs = out.rush_runs.filter("whole")
    outs = outs.select("ends_s", ready_s=pl.col("ends_s") + drive_s + USUAL_TURN_S)
    backs = back.runs.filter("whole").select("start_s").sort("start_s")
    pairs = outs.sort("ready_s").join_asof(
        backs, left_on="ready_s", right_on="start_s", strategy="forward", tolerance=LONGEST_TURN_S
    )
    return Turn.of((pairs["start_s"] - pairs["ends_s"]).drop_nulls(), from_blocks=False)


def drive_s(timetable: Timetable, stop: str, other: str) -> float:
    """An empty bus's time between two terminal stops; 0 if their places are not known."""
    return metres_from(timetable.stops, stop, [other])[0] / _EMPTY_M_PER_S
