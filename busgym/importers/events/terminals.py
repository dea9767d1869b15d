"""What buses do at a route's ends: park before a trip, turn for the way back, and set out again.

Following each bus from trip to trip gives the round trips, the layovers and the fleet.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import polars as pl

from busgym.errors import counted
from busgym.importers.corridor import LONGEST_TURN_S, USUAL_TURN_S, StopIds, most_in_use
from busgym.importers.defaults import modelled_dwells_s
from busgym.importers.draft import Draft, Note, Warnings, end_arguments
from busgym.importers.events.columns import column_argument
from busgym.importers.events.headways import leeway
from busgym.importers.events.read import EventFile
from busgym.importers.values import Window
from busgym.scenario import service

_MOST_SHARED = 0.5
_LEAST_RETURNS = 3
_QUICK_TURN_QUANTILE = 0.02
_LONGEST_REST_TRIPS = 0.5
_LEAST_HURRIED, _ALIKE_SHARE = 5, 0.1
_BRIEF_S, _EARLY_S, _STOOD_S = 45, 120, 180
_LEAST_TRIPS, _NOTABLE_SHARE = 3, 0.1
_LONG_LINKS = 3


def without_parking(file: EventFile, visits: pl.DataFrame) -> pl.DataFrame:
    """Move a first time that was logged while the bus was `parked` to when it must have left."""
    first, link_s = pl.col("stops_before") == 0, pl.col("link_s")
    start = ("route", "stop", "onward")

    def onward(name: str) -> pl.Expr:
        return pl.when(pl.col("stops_after") > 0).then(pl.col(name).shift(-1))

    sound = ~pl.col("muddled") & ~onward("muddled")
    links = visits.with_row_index().with_columns(
        onward=onward("stop"),
        link_s=pl.when(sound).then(onward("arrival_s") - pl.col("departure_s")),
        planned_s=onward("scheduled_s") - pl.col("scheduled_s"),
        early_s=pl.col("scheduled_s") - pl.col("departure_s"),
    )
    links = links.drop_nulls("link_s").with_columns(
        stood=link_s > 2 * link_s.quantile(0.1).over(start) + _STOOD_S,
        usual_s=link_s.median().over(start),
    )
    later = (
        links.filter(~first)
        .group_by("route")
        .agg(
            stood_later=pl.mean("stood"),
            other_s=link_s.median(),
            longest_s=pl.max("usual_s"),
            stay_s=(pl.col("departure_s") - pl.col("arrival_s")).mean(),
        )
    )
    starts = links.filter(first).join(later, on="route")
    # With a timetable, the bus seems to leave far too early. Without one, only this link has
    # many buses that take far longer than the quick ones.
    ahead_s = pl.when(pl.col("planned_s").is_not_null()).then(
        pl.min_horizontal("early_s", link_s - pl.col("planned_s"))
    )
    by_others = pl.col("stood") & (pl.mean("stood").over(start) > 5 * pl.col("stood_later"))
    parked = pl.col("parked")
    is_habit = (parked.sum() >= _LEAST_TRIPS) & (parked.mean() >= _NOTABLE_SHARE)
    starts = starts.with_columns(parked=pl.coalesce(ahead_s > _EARLY_S, by_others)).with_columns(
        parked=is_habit.over(start) & (parked | (ahead_s > _BRIEF_S).fill_null(False))
    )
    # The other buses tell how long the drive takes, unless they too seem to have stood.
    enough = (~parked).sum() >= (pl.len() / 4).clip(_LEAST_TRIPS)
    rest_s = pl.when(enough).then(link_s.filter(~parked).median())
    planned_s = pl.col("planned_s") - pl.col("stay_s")
    is_sound = rest_s.over(start) <= pl.col("longest_s") + _EARLY_S
    is_sound |= rest_s.over(start).is_not_null() & planned_s.is_not_null()
    driven_s = pl.coalesce(pl.when(is_sound).then(rest_s.over(start)), planned_s, "other_s")
    starts = starts.with_columns(
        parked=parked | (parked.any().over(start) & ~is_sound.fill_null(False)),
        left_s=pl.col("departure_s") + link_s - driven_s.clip(0),
    )
    _doubt_long_first_links(starts.filter(~parked.any().over(start)), file.warnings)
    moved = starts.filter(parked)
    file.dropped.ignore(moved, parked, "a first time that was logged while the bus was parked")
    for stop, trips in sorted(moved["stop"].value_counts().rows()):
        words = (
            f"On {counted(trips, 'trip')}, the time at {stop} seems to have been logged while "
            "the bus was parked. It is taken to have driven to the next stop as fast as other "
            "buses, or else as is usual. To leave the stop out, use"
        )
        file.warnings.add(_naming_ends(words), lines=moved.filter(stop=stop)["line"])
    times = visits["arrival_s", "departure_s"]
    return visits.with_columns(
        *(one.clone().scatter(moved["index"], moved["left_s"]) for one in times),
        parked=pl.int_range(pl.len()).is_in(moved["index"].implode()),
    )


def _doubt_long_first_links(starts: pl.DataFrame, warnings: Warnings) -> None:
    """If every bus is parked about as long, and no timetable tells, the link may just be long."""
    usual_s = pl.col("usual_s")
    long = starts.filter(
        pl.col("planned_s").is_null(),
        pl.len().over("route", "stop") >= _LEAST_TRIPS,
        usual_s > _LONG_LINKS * pl.col("other_s"),
        usual_s > pl.col("longest_s") + _EARLY_S,
    )
    long = long.unique("stop").sort("stop")
    for stop, link_s, other_s in long["stop", "usual_s", "other_s"].rows():
        words = (
            f"The first link, from {stop}, takes {link_s:.0f} s, and the others about "
            f"{other_s:.0f} s. If the first time is logged while the bus is parked, begin at the "
            "next stop with"
        )
        warnings.add(_naming_ends(words))


def _naming_ends(words: str) -> Callable[[], str]:
    return lambda: f"{words} {end_arguments()}."


def common_patterns(visits: pl.DataFrame, window: Window) -> list[StopIds]:
    """The patterns of two stops or more that start in the window, from that with most visits."""
    trips = visits.group_by("trip").agg("stop", start_s=pl.col("departure_s").first())
    trips = trips.filter(window.holds("start_s"), pl.col("stop").list.len() > 1)
    patterns = trips.group_by("stop").len().rows()
    patterns.sort(key=lambda row: (-len(row[0]) * row[1], row[0]))
    return [tuple(stops) for stops, _ in patterns]


def way_back(visits: pl.DataFrame, out: StopIds, window: Window) -> StopIds:
    """The commonest pattern of the same routes that runs the other way; empty if none does."""
    steps = set(itertools.pairwise(out))
    routes = visits.filter(pl.col("stop").is_in(out))["route"].unique()
    visits = visits.filter(pl.col("route").is_in(routes.implode()))
    later = Window(window.start_s, window.end_s + LONGEST_TURN_S)
    for stops in common_patterns(visits, later):
        shared = len(steps.intersection(itertools.pairwise(stops)))
        if shared < _MOST_SHARED * min(len(steps), len(stops) - 1):
            # Where it calls at the way out's ends, those are the ends of the way back too.
            first = stops.index(out[-1]) if out[-1] in stops[:-1] else 0
            end = stops.index(out[0], first + 1) + 1 if out[0] in stops[first + 1 :] else None
            return stops[first:end]
    return ()


def come_straight_back(visits: pl.DataFrame) -> bool:
    """Whether buses begin their next trip too soon to have driven back: a trip is the round."""
    if (bus := _bus_column(visits)) is None:
        return False
    trips = visits.group_by("trip", "day").agg(
        bus=bus.first(), begins_s=pl.first("arrival_s"), ends_s=pl.last("arrival_s")
    )
    rest_s = (pl.col("begins_s").shift(-1) - pl.col("ends_s")).over("day", "bus")
    trip_s = pl.col("ends_s") - pl.col("begins_s")
    return bool(trips.sort("begins_s").select(2 * rest_s.median() < trip_s.median()).item())


def _bus_column(calls: pl.DataFrame) -> pl.Expr | None:
    """The column that follows a bus from trip to trip, if the file has one."""
    for name in ("vehicle", "block"):
        known = calls.drop_nulls(name)
        trips, buses = (known.n_unique(["day", column]) for column in ("trip", name))
        if 2 * len(known) > len(calls) and buses < trips:
            return pl.col(name)
    return None


def find_turn(calls: pl.DataFrame, stops: int) -> int | None:
    """The stop at which the runs out end, where those back begin at it or at the next."""
    spans = calls.group_by("run").agg(first=pl.min("position"), last=pl.max("position"))
    if len(spans.filter(first=0, last=stops - 1)) or spans.filter(first=0).is_empty():
        return None
    turn = spans.filter(first=0)["last"].mode().max()
    assert isinstance(turn, int)
    begin_there = spans.filter(pl.col("first").is_in([turn, turn + 1]), pl.col("last") > turn + 1)
    return turn if len(begin_there) else None


def join_turns(calls: pl.DataFrame, turn: int, warnings: Warnings) -> pl.DataFrame:
    """Make one run of each trip out, which ends at the position `turn`, and its trip back."""
    bus, position = _bus_column(calls), pl.col("position")
    if bus is None:
        warnings.add(
            lambda: (
                "The file has no blocks or vehicles, so each trip back is taken to be run by the "
                "last bus to have come in, and no fleet is set. Name them with "
                f"{column_argument('block_id')}."
            )
        )
    runs = calls.group_by("run", "day", "route").agg(
        bus=pl.lit("") if bus is None else bus.drop_nulls().first(),
        first=position.first(),
        last=position.last(),
        begins_s=pl.col("departure_s").first(),
        ends_s=pl.col("arrival_s").last(),
    )
    near = leeway(turn + 1)
    out = runs.filter(pl.col("last").is_between(turn - near, turn), pl.col("first") < turn)
    back = runs.filter(pl.col("first").is_between(turn, turn + 1 + near), pl.col("last") > turn)
    events = pl.concat(
        part.select("day", "route", "bus", "run", time_s=time, is_back=part is back)
        for part, time in ((out, "ends_s"), (back, "begins_s"))
    )
    pairs = dict(_pair_runs(events.drop_nulls("bus").sort("time_s", "is_back", "run").rows()))
    calls = calls.with_columns(pl.col("run").replace(pairs)).sort("run", "position", "arrival_s")
    calls = calls.filter(pl.struct("run", "position").is_first_distinct())
    turning = (position == turn + 1) & (position.diff().over("run") == 1)
    return calls.with_columns(
        follows=pl.col("follows") | turning.fill_null(False),
        start_s=pl.col("start_s").first().over("run"),
        pattern=position.implode().over("run"),
        # The whole turn counts as the link, whichever of its two stops the bus stood at.
        departure_s=pl.when(position == turn).then("arrival_s").otherwise("departure_s"),
        departed=pl.col("departed") | (position == turn),
        arrived=pl.col("arrived") | (position == turn + 1) & pl.col("arrived").any(),
    )


def _pair_runs(events: Sequence[tuple]) -> Iterator[tuple[int, int]]:
    """Each run back, with the run out that its bus last came in on."""
    waiting: dict[tuple, list[tuple[float, int]]] = collections.defaultdict(list)
    for day, route, bus, run, time_s, is_back in events:
        queue = waiting[day, route, bus]
        queue[:] = [came for came in queue if time_s - came[0] <= LONGEST_TURN_S]
        if not is_back:
            queue.append((time_s, run))
        elif queue:
            rested = [came for came in queue if not bus and time_s - came[0] >= USUAL_TURN_S]
            queue.remove(came := (rested or queue)[-1])
            yield run, came[1]


def measure_fleet(
    draft: Draft, calls: pl.DataFrame, window: Window, sampled: set[int], is_round_trip: bool
) -> None:
    """Set `fleet` and `layover_s`. A bus that is away for long runs other trips meanwhile."""
    if (bus := _bus_column(calls)) is None:
        return
    scenario, dwells_s = draft.preview(), modelled_dwells_s(draft)
    for index, (row, line) in enumerate(zip(draft.lines, scenario.lines, strict=True)):
        stops = service.route(scenario, line)
        runs = _cycles(calls.filter(line_index=index), bus, stops)
        returns = runs.filter(window.holds("start_s")).drop_nulls("rest_s")
        if index in sampled or len(returns) < _LEAST_RETURNS:
            continue
        rests_s = returns["rest_s"].to_numpy()
        trip_s = float((returns["ends_s"] - returns["begins_s"]).to_numpy().mean())
        longest_s = LONGEST_TURN_S if is_round_trip else _LONGEST_REST_TRIPS * trip_s
        if np.median(rests_s) > longest_s:
            continue
        least_s = float(np.quantile(rests_s, _QUICK_TURN_QUANTILE))
        layover_s = round(max(0.0, least_s - float(dwells_s[stops[-1]])), 1)
        # Only buses in a hurry show the least layover, by all taking just that long.
        hurried = rests_s <= least_s * (1 + _ALIKE_SHARE)
        note = Note.assumed("as the quickest turn seen, though buses may be able to turn sooner")
        if hurried.sum() >= _LEAST_HURRIED and not hurried.all():
            note = Note.measured("from the quickest turns")
        draft.set(row, "layover_s", layover_s, note)
        row.pop("return_s", None)
        row.pop("return_sd_s", None)
        seen = _most_in_use(runs, window)
        needed = math.ceil((trip_s + least_s) / service.headway_s(line))
        note = Note.measured("the most in use at once")
        if needed > seen:
            note = Note.fitted(f"as {seen} were seen, too few to keep up the window's service")
            draft.warnings.add(
                f"Line {line.name} has {counted(seen, 'vehicle')} in use at once, but the model "
                f"needs {needed} to keep up the window's service. It is run with {needed}, so it "
                "may recover from delays and holds better than the route."
            )
        draft.counted_fleets[line.name] = seen
        draft.set(row, "fleet", max(seen, needed), note)


def _cycles(calls: pl.DataFrame, bus: pl.Expr, stops: range) -> pl.DataFrame:
    """Each run, and its `rest_s` until the same bus begins the next, where both are whole."""
    near = leeway(len(stops))
    runs = calls.group_by("run", "day", "start_s").agg(
        bus=bus.drop_nulls().first(),
        begins_s=pl.col("arrival_s").first(),
        ends_s=pl.col("arrival_s").last(),
        begins=pl.col("position").first() <= stops[0] + near,
        ends=pl.col("position").last() >= stops[-1] - near,
    )
    rest_s = pl.col("begins_s").shift(-1) - pl.col("ends_s")
    whole = pl.col("begins") & pl.col("ends") & pl.col("begins").shift(-1) & (rest_s >= 0)
    runs = runs.drop_nulls("bus").sort("begins_s")
    return runs.with_columns(rest_s=pl.when(whole).then(rest_s).over("day", "bus"))


def _most_in_use(runs: pl.DataFrame, window: Window) -> int:
    """On the median day. A bus is in use from the start of a run to the start of its next."""
    rest_s = pl.when(pl.col("rest_s") <= LONGEST_TURN_S).then("rest_s").otherwise(0)
    most = []
    for day in runs.with_columns(free_s=pl.col("ends_s") + rest_s).partition_by("day"):
        times_s = day.filter(window.holds("start_s"))["begins_s"].to_numpy()
        most += [most_in_use(day, times_s)] if len(times_s) else []
    return round(float(np.median(most)))
