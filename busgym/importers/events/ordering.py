"""The order of each trip's stops, where its times may be wrong."""

import collections
import itertools
from collections.abc import Sequence

import polars as pl

from busgym.importers.corridor import StopIds
from busgym.importers.tables import Dropped

_MOST_PATTERNS_TRIED = 8
_MOST_STEPS_BACK = 1 / 4


def in_order(visits: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    """By sequence where a trip has a sound one, and otherwise by time, or as its route runs.

    Adds whether a visit is `muddled`: its time and a neighbour's are the wrong way round.
    """
    sequence = pl.col("sequence")
    visits = visits.with_columns(
        numbered=(sequence.drop_nulls().n_unique() == pl.len()).over("trip")
    ).sort("trip", pl.when("numbered").then(sequence).otherwise("arrival_s"), "departure_s", "line")
    if not visits["numbered"].all():
        visits = visits.with_columns(rank=_usual_ranks(visits)).sort("trip", "rank")
    back = (pl.col("trip").diff() == 0) & (pl.col("arrival_s").diff() < 0)
    visits = visits.with_columns(muddled=(back | back.shift(-1)).fill_null(False))
    return dropped.ignore(visits, pl.col("muddled"), "times out of order along the trip")


def _usual_ranks(visits: pl.DataFrame) -> pl.Series:
    """Each visit's place in its trip. A few stops out of turn go where most trips have them."""
    trips = visits.group_by("trip", "route", "numbered", maintain_order=True).agg(
        "stop", as_written=(pl.col("line").cast(pl.Int64).diff() > 0).all()
    )
    votes: dict[str, collections.Counter[StopIds]] = collections.defaultdict(collections.Counter)
    for _, route, _, stops, as_written in trips.rows():
        votes[route][tuple(stops)] += 1 + 2 * as_written
    usual = {
        route: [stops for stops, _ in counter.most_common(_MOST_PATTERNS_TRIED)]
        for route, counter in votes.items()
    }
    ranks = {
        (route, stops): _ranks(stops, usual[route]) for route in votes for stops in votes[route]
    }
    return pl.Series(
        [
            rank
            for _, route, numbered, stops, _ in trips.rows()
            for rank in (range(len(stops)) if numbered else ranks[route, tuple(stops)])
        ],
        dtype=pl.Int64,
    )


def _ranks(stops: StopIds, patterns: list[StopIds]) -> Sequence[int]:
    for pattern in patterns:
        places = {stop: place for place, stop in enumerate(pattern)}
        if (
            len(set(stops)) == len(stops)
            and len(places) == len(pattern)
            and places.keys() >= set(stops)
        ):
            ranks = [places[stop] for stop in stops]
            steps = [after - before for before, after in itertools.pairwise(ranks)]
            # The other direction steps back all the time, and a loop begun elsewhere does so far.
            back = [step for step in steps if step < 0]
            is_local = all(2 * -step <= len(pattern) for step in back)
            if is_local and len(back) <= max(len(steps) > 1, _MOST_STEPS_BACK * len(steps)):
                return ranks
    return range(len(stops))
