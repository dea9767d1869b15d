"""Which of a route's visits make the model: its days, hours, direction and stops."""

import dataclasses

import polars as pl

from busgym.errors import InputError, argument
from busgym.importers.calibration import LEAST_BUSES
from busgym.importers.corridor import StopIds
from busgym.importers.draft import Kind, Warnings
from busgym.importers.events import select
from busgym.importers.events.modelling import Options
from busgym.importers.positions.route import Route
from busgym.importers.values import Window
from busgym.scenario.keys import DAY_S

_TRIP = ("day", "trip_id")
_AROUND_WINDOW_S = 4 * 3600
_MOST_VISITS = 1_000_000
_SAME_S, _TURN_S = 60, 1200
_LEAST_SEEN_SHARE = 1 / 3  # of the trips, for a stop to be part of the model


def choose_visits(
    route: Route, visits: pl.DataFrame, options: Options, refines: bool, warnings: Warnings
) -> tuple[pl.DataFrame, Options, list[StopIds]]:
    """The visits to model, the options with their defaults, and the stops of each way."""
    visits = select.select_days(visits, options.date, options.weekdays, options.date_order)
    start_s = pl.coalesce("time_s", "due_s").drop_nulls().first().over(_TRIP)
    visits = visits.filter(~pl.col("was_under_way")).with_columns(start_s=start_s)
    if visits["time_s"].count() == 0:
        raise InputError("no trip is seen from its start; the pings must cover more hours")
    if (window := options.window) is not None:
        since_s = (pl.col("start_s") - window.start_s + _AROUND_WINDOW_S) % DAY_S
        near = visits.filter(since_s < window.length_s + 2 * _AROUND_WINDOW_S)
        visits = near if near["time_s"].count() else visits
    is_free = not (refines or any(options.ends))
    directions = _directions(visits, options, warnings) if is_free else []
    if directions:
        options = dataclasses.replace(options, direction=directions[0])
        visits = visits.filter(pl.col("direction").is_in(directions))
        visits = _whole_trips(visits, directions, options.window is None)
    visits = _latest_days(visits, warnings)
    ways = [_usual_way(route, visits.filter(direction=one), window) for one in directions]
    return visits, options, ways


def _whole_trips(
    visits: pl.DataFrame, directions: list[str], takes_all_hours: bool
) -> pl.DataFrame:
    """Without the trips back whose way out came before the pings.

    Where the user has chosen no hours, those that the pings cannot show to their end go too.
    """
    time_s, start_s = pl.col("time_s"), pl.col("start_s")
    trips = visits.group_by(*_TRIP, "direction").agg(
        pl.first("start_s", "cut_s"), end_s=time_s.max(), seen_s=time_s.max() - time_s.min()
    )
    is_out = pl.col("direction") == directions[0]
    is_kept = is_out | (start_s > pl.col("end_s").filter(is_out).min().over("day") - _SAME_S)
    if takes_all_hours:
        usual_s = trips.group_by("direction").agg(pl.col("seen_s").quantile(0.75))["seen_s"].sum()
        needed_s = usual_s + (len(directions) - 1) * _TURN_S
        is_whole = (start_s + needed_s <= pl.col("cut_s")).fill_null(True)
        if len(trips.filter(is_out, is_whole)) >= LEAST_BUSES:
            last_s = pl.col("end_s").filter(is_out & is_whole).max().over("day")
            comes_back = is_whole | (start_s < last_s + _TURN_S)
            is_kept &= pl.when(is_out).then(is_whole).otherwise(comes_back)
    return visits.join(trips.filter(is_kept), on=_TRIP, how="semi", maintain_order="left")


def _latest_days(visits: pl.DataFrame, warnings: Warnings) -> pl.DataFrame:
    """More visits would take gigabytes to model, and would not change a figure."""
    if len(visits) <= _MOST_VISITS:
        return visits
    days = visits["day"].value_counts().sort("day", descending=True)
    kept = days.head(max(1, int((days["count"].cum_sum() <= _MOST_VISITS).sum())))["day"]
    warnings.add(
        lambda: (
            f"The model is made from the last {len(kept):,} of the {len(days):,} days, which have "
            f"visits enough. Choose others with {argument('date')}."
        ),
        Kind.REMARK,
    )
    return visits.filter(pl.col("day") >= kept.min())


def _directions(visits: pl.DataFrame, options: Options, warnings: Warnings) -> list[str]:
    """The one to model, and on a round trip the other too."""
    seen = visits.drop_nulls("time_s")
    counts = dict(sorted(seen["direction"].value_counts().rows()))
    first = next(one for one in counts if 2 * counts[one] >= max(counts.values()))
    if options.direction is not None:
        first = select.select_ids(seen, "direction", [options.direction])["direction"][0]
    others = [one for one in counts if one != first][:1]
    if options.round_trip:
        return [first, *others] if others else []
    if others and options.direction is None:
        warnings.add(
            lambda: (
                f"This is direction {first} alone. For the other, pass "
                f"{argument(f'direction={others[0]!r}', f'--direction {others[0]}')}, and for "
                f"both, {argument('round_trip=True', '--round-trip')}."
            ),
            Kind.REMARK,
        )
    return [first]


def _usual_way(route: Route, visits: pl.DataFrame, window: Window | None) -> StopIds:
    """The stops of the path with the most visits, but for those that few buses are seen at."""
    seen = visits.drop_nulls("time_s")
    if window is not None and len(within := seen.filter(window.holds("start_s"))):
        seen = within
    path = seen["path"].mode().sort()[0]
    counts = seen.filter(path=path)["place"].value_counts().sort("place")
    often = counts.filter(pl.col("count") >= _LEAST_SEEN_SHARE * pl.max("count"))["place"]
    return tuple(route.paths[path].stops[place] for place in often)
