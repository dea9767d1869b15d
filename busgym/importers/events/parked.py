"""A trip's first time that was logged while its bus was still parked."""

import polars as pl

from busgym.errors import counted
from busgym.importers.tables import Dropped, RowWarning

_BRIEF_S, _EARLY_S, _STOOD_S = 45, 120, 180
_LEAST_TRIPS, _NOTABLE_SHARE = 3, 0.1
_LONG_LINKS = 3


def without_parking(visits: pl.DataFrame, dropped: Dropped, warnings: list[str]) -> pl.DataFrame:
    """Move such a time to when the bus must have left, and mark its visit as `parked`."""
    first, link_s, start = (
        pl.col("stops_before") == 0,
        pl.col("link_s"),
        ("route", "stop", "onward"),
    )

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
    starts = starts.with_columns(
        parked=parked | (parked.any().over(start) & ~is_sound.fill_null(False)),
        driven_s=pl.coalesce(pl.when(is_sound).then(rest_s.over(start)), planned_s, "other_s").clip(
            0
        ),
    )
    _doubt_long_first_links(starts.filter(~parked.any().over(start)), warnings)
    moved = starts.filter(parked).with_columns(
        left_s=pl.col("departure_s") + link_s - pl.col("driven_s")
    )
    dropped.ignore(moved, parked, "a first time that was logged while the bus was parked")
    for stop, trips in sorted(moved["stop"].value_counts().rows()):
        warnings.append(
            RowWarning(
                f"On {counted(trips, 'trip')}, the time at {stop} seems to have been logged while "
                "the bus was parked. It is taken to have driven to the next stop as fast as other "
                "buses, or else as is usual. To leave the stop out, use --from and --to."
            ).on(moved.filter(stop=stop))
        )
    return visits.with_columns(
        *(
            visits[one].clone().scatter(moved["index"], moved["left_s"])
            for one in ("arrival_s", "departure_s")
        ),
        parked=pl.int_range(pl.len()).is_in(moved["index"].implode()),
    )


def _doubt_long_first_links(starts: pl.DataFrame, warnings: list[str]) -> None:
    """If every bus is parked about as long, and no timetable tells, the link may just be long."""
    usual_s = pl.col("usual_s")
    long = starts.filter(
        pl.col("planned_s").is_null(),
        pl.len().over("route", "stop") >= _LEAST_TRIPS,
        usual_s > _LONG_LINKS * pl.col("other_s"),
        usual_s > pl.col("longest_s") + _EARLY_S,
    )
    for stop, link_s, other_s in (
        long.unique("stop").sort("stop")["stop", "usual_s", "other_s"].rows()
    ):
        warnings.append(
            f"The first link, from {stop}, takes {link_s:.0f} s, and the others about "
            f"{other_s:.0f} s. If the first time is logged while the bus is parked, begin at the "
            "next stop with --from and --to."
        )
