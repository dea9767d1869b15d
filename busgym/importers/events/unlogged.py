"""Trips that logged only some of their stops, told from those that served only some."""

import collections
import graphlib
import itertools
from collections.abc import Iterator, Sequence

import polars as pl
from scipy.special import bdtrc

from busgym.errors import counted
from busgym.importers.corridor import StopIds
from busgym.importers.events.read import EventFile
from busgym.importers.events.visits import MOST_PATTERNS_TRIED, has_stays, stays_s, with_places

_Way = tuple[str, StopIds]
"""A route, and one pattern of its stops."""

_LEAST_SHARE_OF_WHOLE = 0.1
_LEAST_ALIKE = 3
_FEW, _JUMPING_SHARE, _CHANCES_TO_TELL = 0.1, 0.25, 8
_EMPTY_SHARE, _LEAST_RATE, _CHANCE = 0.01, 0.05, 0.001
_USUAL_STAY_S = 10
_MANY_ROWS, _MANY_TRIPS, _MANY_VISITS = 0.25, 0.15, 0.02
_NOTABLE_SHARE = 0.1
_UNKNOWN = ("boardings", "alightings", "load", "opened_s", "closed_s", "scheduled_s", "sequence")


def with_unlogged_visits(file: EventFile, visits: pl.DataFrame) -> pl.DataFrame:
    """Add an `unseen` visit wherever a bus seems to have called without leaving a row."""
    trips = visits.group_by("trip", maintain_order=True).agg("stop", pl.first("route", "direction"))
    placed = _ways(trips)
    numbers = {way: number for number, way in enumerate(dict.fromkeys(way for way, _ in placed))}
    rows = [(numbers[way], len(way[1]), list(places)) for way, places in placed]
    visits = visits.hstack(
        pl.DataFrame(rows, ["way", "size", "place"], orient="row").explode("place")
    )
    visits = visits.with_columns(whole=pl.len().over("trip") == pl.col("size"))
    added = visits.clear() if visits["whole"].all() else _unlogged(visits)
    if len(added):
        is_patchy = pl.col("trip").is_in(added["trip"].implode())
        reason = "its trip has no row for some stops, which the other trips stand in for"
        file.dropped.ignore(visits, is_patchy, reason)
        if (patchy := added["trip"].n_unique()) >= _NOTABLE_SHARE * len(trips):
            file.warnings.add(
                f"Of {counted(len(trips), 'trip')}, {patchy:,} seem to have logged only some "
                "of their stops. They are taken to have served the rest as the other trips "
                "did. If they passed them by, give each a row that is marked as Skipped.",
                lines=visits.filter(is_patchy)["line"],
            )
        visits = with_places(pl.concat([visits, added]).sort("trip", "place"))
    return visits.drop("way", "place", "size", "whole")


def _ways(trips: pl.DataFrame) -> list[tuple[_Way, Sequence[int]]]:
    """For each trip, the fullest usual pattern that holds it, and its places there."""
    patterns = [(route, tuple(stops)) for route, stops in trips["route", "stop"].rows()]
    counts = collections.Counter(patterns)
    for (route, _), own in trips.partition_by("route", "direction", as_dict=True).items():
        if way := _pieced_together(collections.Counter(map(tuple, own["stop"].to_list()))):
            counts[route, way] = len(own)
    usual: dict[str, list[StopIds]] = collections.defaultdict(list)
    for route, stops in sorted(counts, key=lambda one: -len(one[1]) * counts[one]):
        if counts[route, stops] > 1 and len(usual[route]) < MOST_PATTERNS_TRIED:
            usual[route].append(stops)
    found: dict[_Way, tuple[_Way, Sequence[int]]] = {}
    for (route, stops), count in sorted(counts.items(), key=lambda one: -len(one[0][1])):
        found[route, stops] = (route, stops), range(len(stops))
        for way in usual[route]:
            # A few trips with a stop or two more make a detour, and the rest have lost nothing.
            least = count * (_LEAST_SHARE_OF_WHOLE if 2 * len(stops) <= len(way) else 1 / 2)
            places = list(_places(stops, way))
            if len(way) > len(stops) == len(places) and counts[route, way] >= least:
                fullest, within = found[route, way]
                found[route, stops] = fullest, [within[place] for place in places]
                break
    return [found[one] for one in patterns]


def _pieced_together(counts: collections.Counter[StopIds]) -> StopIds:
    """Where hardly two trips have the same rows, all their stops, if these have just one order."""
    if max(counts.values()) > _FEW * counts.total():
        return ()
    before = collections.defaultdict(set)
    for stops in counts:
        for one, other in itertools.pairwise(stops):
            before[other].add(one)
    try:
        way = tuple(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError:
        return ()
    return way if all(one in before[other] for one, other in itertools.pairwise(way)) else ()


def _places(stops: StopIds, way: StopIds) -> Iterator[int]:
    remaining = enumerate(way)
    for stop in stops:
        for place, other in remaining:
            if other == stop:
                yield place
                break


def _unlogged(visits: pl.DataFrame) -> pl.DataFrame:
    since_s = pl.when(pl.col("place").diff() == 1).then(pl.col("arrival_s").diff()).over("trip")
    usual = (
        visits.with_columns(step_s=since_s)
        .group_by("way", "place")
        .agg(pl.first("stop"), pl.mean("step_s"), stay_s=stays_s().filter("inner").mean())
        .sort("way", "place")
        .with_columns(usual_s=pl.col("step_s").fill_null(0).cum_sum().over("way"))
    )
    if not has_stays(visits):
        usual = usual.with_columns(stay_s=pl.lit(_USUAL_STAY_S))
    short = visits.filter(~pl.col("whole"))
    trips = short.group_by("trip", "way").agg(
        pl.col("untimed_stops", "skipped_stops").first(),
        first=pl.min("place"),
        last=pl.max("place"),
    )
    stop = pl.col("stop")
    absent = (
        trips.join(usual, on="way")
        .join(short, on=["trip", "place"], how="anti")
        .filter(~stop.is_in(pl.col("untimed_stops")), ~stop.is_in(pl.col("skipped_stops")))
        .with_columns(between=pl.col("place").is_between("first", "last"))
    )
    timed = visits.join(
        usual["way", "place", "usual_s"], on=["way", "place"], maintain_order="left"
    )
    absent = absent.join(_lost_rows(_evidence(timed, absent)), on="trip")
    absent = _worth_adding(absent, visits)
    # Each new visit is a copy of its trip's nearest, moved by the usual time between the two.
    nearest = timed.drop("stop").sort("place").rename({"usual_s": "known_s"})
    added = (
        absent["trip", "place", "stop", "usual_s"]
        .sort("place")
        .join_asof(nearest, on="place", by="trip", strategy="nearest", check_sortedness=False)
    )
    time_s = pl.col("arrival_s") + pl.col("usual_s") - pl.col("known_s")
    return added.with_columns(
        *(pl.lit(None, pl.Float64).alias(name) for name in _UNKNOWN),
        *(pl.lit(False).alias(name) for name in ("arrived", "departed", "inner")),
        arrival_s=time_s,
        departure_s=time_s,
        unseen=True,
        muddled=True,
    ).select(visits.columns)


def _evidence(visits: pl.DataFrame, absent: pl.DataFrame) -> pl.DataFrame:
    """A row for each trip, with what happened across the stops for which it has no row."""
    place, load = pl.col("place"), pl.col("load")
    brought = load - pl.col("boardings") + pl.col("alightings")
    visits = visits.with_columns(
        across=place.diff().over("trip") > 1,
        unbalanced=brought != load.shift().over("trip"),
        saved_s=(pl.col("usual_s") - pl.col("arrival_s")).diff().over("trip"),
        is_empty=pl.col("boardings") + pl.col("alightings").fill_null(0) == 0,
    )
    unbalanced, across = pl.col("unbalanced"), pl.col("across")
    trips = visits.group_by("trip", "way", "whole", "size").agg(
        pattern=place.cast(pl.String).str.join(" "),
        rows=pl.len().cast(pl.Int64),
        jumps=unbalanced.filter(across).sum(),
        chances_to_jump=unbalanced.filter(across).count(),
        slips=unbalanced.filter(~across).mean(),
        saved_s=pl.col("saved_s").filter(across).sum(),
        empty=pl.col("is_empty").filter("inner").mean(),
        starts_full=pl.coalesce(brought, "alightings").first() > 0,
        ends_full=pl.coalesce(load, "boardings").last() > 0,
        has_start=place.first() == 0,
        has_end=place.last() == pl.col("size").first() - 1,
    )
    gaps = absent.filter("between").group_by("trip").agg(stays_s=pl.sum("stay_s"), gaps=pl.len())
    return trips.join(gaps, on="trip", how="left").with_columns(pl.col("gaps").fill_null(0))


def _lost_rows(trips: pl.DataFrame) -> pl.DataFrame:
    """By trip: whether it `is_patchy`, and whether it has a `lost_start` or a `lost_end`.

    A bus that passes stops by saves their dwell, and its load stays as it was. One trip tells
    little, so trips of one pattern are judged together, and so are all those of rare patterns.
    """
    # Some counters leave no row where nobody got on or off. Only a long silence is odd then.
    logs_all = (pl.col("empty").mean() > _EMPTY_SHARE) | (pl.col("empty").count() == 0)
    lacking = pl.col("size") - pl.col("rows")
    rate = (lacking / pl.col("size")).median().clip(_LEAST_RATE).over("way")
    chance = bdtrc(
        *(one.to_numpy() for one in trips.select((lacking - 1).alias("lacking"), "size", rate=rate))
    )
    trips = trips.with_columns(
        pl.when(pl.len().over("way", "pattern") >= _LEAST_ALIKE).then("pattern"),
        is_odd=logs_all.over("way") | pl.Series(chance < _CHANCE),
        loads_tell=(pl.mean("slips") < _FEW).over("way").fill_null(False),
    )
    alike, has_gaps = ("way", "pattern", "is_odd"), pl.col("gaps") > 0
    loads_tell, chances = pl.col("loads_tell"), pl.sum("chances_to_jump").over(alike)
    by_load = loads_tell & (pl.sum("jumps").over(alike) > _JUMPING_SHARE * chances)
    by_time = pl.col("is_odd") & (
        2 * pl.col("saved_s").filter(has_gaps).sum() < pl.sum("stays_s")
    ).over(alike)
    is_settled = loads_tell & (chances >= _CHANCES_TO_TELL)

    def lost(end: str) -> pl.Expr:
        """Patrons on board at this end of a trip's rows, where there are none at the route's."""
        full, reached = pl.col(f"{end}s_full"), pl.col(f"has_{end}")
        is_telling = (full.filter(reached).mean() < _FEW).over("way")
        is_often = (full.filter(~reached).mean() > 1 / 2).over("way", "pattern")
        return (is_telling & is_often).fill_null(False)

    return trips.select(
        "trip",
        is_patchy=has_gaps & (by_load | (by_time & ~is_settled)),
        lost_start=lost("start"),
        lost_end=lost("end"),
    )


def _worth_adding(absent: pl.DataFrame, visits: pl.DataFrame) -> pl.DataFrame:
    """Every file lacks a row here and there, which is no ground to add any."""
    place, first, last = map(pl.col, ("place", "first", "last"))
    # A trip that lacks one row may still end early. One that lacks many has lost its ends too.
    is_sparse = pl.sum("between").over("trip") > _MANY_ROWS * (last - first)
    lost = absent.filter(
        (pl.col("is_patchy") & (pl.col("between") | is_sparse))
        | (pl.col("lost_start") & (place < first))
        | (pl.col("lost_end") & (place > last))
    )
    ways = visits.group_by("way").agg(pl.first("size"), trips=pl.n_unique("trip"))
    size, trips = pl.col("size"), pl.col("trips")
    return lost.join(ways, on="way").filter(
        (pl.len().over("trip") >= (_MANY_ROWS * size).clip(2))
        | (pl.len().over("way", "place") >= (_MANY_TRIPS * trips).clip(2))
        | (pl.len().over("way") >= (_MANY_VISITS * size * trips).clip(2))
    )
