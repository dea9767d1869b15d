"""Figures that stand for "no reading", or that come from a counter which has wrapped round."""

import numpy as np
import polars as pl

from busgym.importers.events.columns import DOOR_COUNTS
from busgym.importers.tables import Dropped
from busgym.scenario.keys import DAY_S

COUNTS = (*DOOR_COUNTS, "departure_load")
_MOST_PATRONS = 500
_CODES = (99.0, 127.0, 128.0, 254.0, 255.0, 256.0, 999.0, 9999.0, 32767.0, 65535.0)
_NEAR, _LEAST_SPIKE, _SPIKE = 0.1, 3, 3
# A count is a crowd, however rare, up to the first of these. Past the second it fits in no bus.
_CROWD, _BUSFUL = 90, 200
_LEAP, _LEAP_PAST_A_BUSFUL = 2.5, 1.3


def without_sentinels(rows: pl.DataFrame, dropped: Dropped) -> pl.DataFrame:
    dwell_s = pl.col("dwell")
    bad = pl.col("bad_dwell") | ~dwell_s.is_between(0, DAY_S) | _is_code(rows, "dwell")
    rows = dropped.ignore(rows, bad, "unreadable dwell", "dwell")
    for field in DOOR_COUNTS:
        # A door that no bus has may be given one code throughout.
        count = pl.col(field)
        is_filler = (count.min() == count.max()) & ~count.min().is_between(0, _CROWD)
        if rows.select(is_filler).item():
            reason = "a count that is the same impossible one throughout"
            rows = dropped.ignore(rows, count.is_not_null(), reason, field)
    impossible = pl.any_horizontal(~pl.col(DOOR_COUNTS).is_between(0, _MOST_PATRONS))
    reason = f"a count that is unreadable, negative or above {_MOST_PATRONS}"
    rows = dropped.ignore(rows, pl.col("bad_count") | impossible, reason, *COUNTS)
    impossible = ~pl.col("departure_load").is_between(0, _MOST_PATRONS)
    reason = f"a load that is negative or above {_MOST_PATRONS}"
    rows = dropped.ignore(rows, impossible, reason, "departure_load")
    for fields, blanked, noun in (
        (DOOR_COUNTS, COUNTS, "count"),
        (COUNTS[-1:], COUNTS[-1:], "load"),
    ):
        leap = _first_leap(rows, fields)
        rows = rows.with_columns(
            stray=pl.max_horizontal(
                pl.when(_is_code(rows, field) | _is_stray(field, leap)).then(field)
                for field in fields
            )
        )
        if rows["stray"].count():
            least, most = rows.select(least=pl.min("stray"), most=pl.max("stray")).row(0)
            span = f"{least:g}" if least == most else f"{least:g} to {most:g}"
            reason = f"a {noun} of {span}, so far beyond the others that it is taken for a fault"
            rows = dropped.ignore(rows, pl.col("stray").is_not_null(), reason, *blanked)
    return rows.drop("stray")


def _is_code(rows: pl.DataFrame, field: str) -> pl.Expr:
    """A usual code for a fault, if it comes far more often than all the figures near it."""
    values, codes = rows[field].drop_nulls(), []
    for code in _CODES:
        exact = int((values == code).sum())
        near = int(values.is_between(code * (1 - _NEAR), code * (1 + _NEAR)).sum()) - exact
        if exact >= max(_LEAST_SPIKE, _SPIKE * near):
            codes.append(code)
    return pl.col(field).is_in(pl.Series(codes, dtype=pl.Float64).implode())


def _first_leap(rows: pl.DataFrame, fields: tuple[str, ...]) -> float:
    """The least count with a wide gap below it. Real counts thin out, but do not leap."""
    counts = np.unique(np.concatenate([rows[one].drop_nulls().unique() for one in fields]))
    leap = np.where(counts[1:] > _BUSFUL, _LEAP_PAST_A_BUSFUL, _LEAP)
    beyond = counts[1:][(counts[1:] > _CROWD) & (counts[1:] > leap * counts[:-1])]
    return float(beyond.min(initial=np.inf))


def _is_stray(field: str, leap: float) -> pl.Expr:
    """Past the leap, unless the stop is always that busy or the load bears the count out."""
    count = pl.col(field)
    is_hub = ((3 * count.median() > count) & (count.n_unique() > _LEAST_SPIKE)).over("stop_id")
    is_real = is_hub
    if field in DOOR_COUNTS:
        load = pl.col("departure_load")
        is_real |= (pl.max_horizontal(load, load.shift()) >= count) & ~count.is_in(_CODES)
    return (count >= leap) & ~(is_real & (count <= _BUSFUL)).fill_null(False)
