"""Link times and their spread, from observed visits."""

import numpy as np
import polars as pl

from busgym.errors import InputError
from busgym.importers import defaults
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import link_times_s
from busgym.importers.draft import ASSUMED, MEASURED, Draft
from busgym.importers.events.visits import has_stays
from busgym.importers.tables import Dropped

_LONGEST_MEDIANS, _LONGEST_EXTRA_S = 5, 600
_LEAST_FOR_SPREAD = 3


def measure_links(
    draft: Draft, rush: pl.DataFrame, assumptions: Assumptions, dropped: Dropped
) -> list[float | None]:
    """Set each link that buses were seen on, and return the means as the file has them."""
    two_times = has_stays(rush)
    recorded = pl.col("arrived") & pl.col("departed").shift() | pl.lit(not two_times)
    recorded &= ~(pl.col("unseen") | pl.col("unseen").shift(fill_value=False))
    links = rush.with_columns(link_s=pl.when(recorded).then(link_times_s()))
    link_s = pl.col("link_s")
    links = dropped.ignore(links, link_s < 0, "negative link time", "link_s")
    links = links.with_columns(guessed=pl.col("parked").shift(fill_value=False))
    sound = ~(pl.col("muddled") | pl.col("muddled").shift(fill_value=False) | pl.col("guessed"))
    sound &= link_s.is_not_null()
    links = links.with_columns(pl.when(sound | ~sound.any().over("position")).then(link_s))
    longest_s = _LONGEST_MEDIANS * link_s.median().over("position") + _LONGEST_EXTRA_S
    links = dropped.ignore(links, link_s > longest_s, "link time far beyond the usual", "link_s")
    seen = (
        links.drop_nulls("link_s")
        .group_by("position")
        .agg(mean_s=link_s.mean(), sd_s=link_s.std(), count=(~pl.col("guessed")).sum())
    )
    means_s = np.full(len(draft.stops), np.nan)
    note = MEASURED if two_times else f"{MEASURED}, with the spread of dwell in it"
    for position, mean_s, sd_s, count in seen.rows():
        stop, means_s[position] = draft.stops[position], mean_s
        draft.set(stop, "link_mean_s", round(mean_s, 2), MEASURED)
        if count >= _LEAST_FOR_SPREAD:
            draft.set(stop, "link_sd_s", round(sd_s, 2), note)
    if not two_times:
        # Between arrivals lies the dwell at the stop before; between departures, at the next.
        dwells_s = defaults.modelled_dwells_s(draft)
        dwells_s = dwells_s[:-1] if rush["arrived"].any() else dwells_s[1:]
        defaults.set_net_links(draft, assumptions, means_s[1:] - dwells_s)
    for position in seen.filter(count=0)["position"]:
        stop, note = draft.stops[position], f"{ASSUMED}, as buses were logged while parked"
        draft.set(stop, "link_mean_s", stop["link_mean_s"], note)
    for before, stop in zip(draft.stops, draft.stops[1:], strict=False):
        if not draft.has(stop, "link_mean_s"):
            raise InputError(f"no usable link time from {before['name']} to {stop['name']}")
    defaults.assume_link_spread(draft, assumptions)
    return [None if np.isnan(mean_s) else round(mean_s, 2) for mean_s in means_s.tolist()]
