"""Malformed rows. One stops an import only if its trip could be part of it."""

from typing import NamedTuple

import polars as pl

from busgym.errors import InputError
from busgym.importers.gtfs.feed import Feed
from busgym.importers.tables import bad_cell


class _Fault(NamedTuple):
    table: str
    field: str
    want: str
    key: str
    rows: pl.DataFrame
    """The first bad row of each trip or service: its `key`, `line` and `value`."""


class Faults:
    """The trips and services that have a malformed row, and what is wrong with each."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._found: list[_Fault] = []

    def note(self, table: str, rows: pl.DataFrame, field: str, want: str) -> None:
        """Set aside the trips of these rows, whose `field` is not what it must be."""
        if rows.is_empty():
            return
        reason = f"{table}.txt: {field} is not {want}, on a trip that is not imported"
        self._feed.dropped.count(rows, reason)
        key = "service_id" if table.startswith("calendar") else "trip_id"
        firsts = rows.unique(key, keep="first", maintain_order=True)
        self._found.append(_Fault(table, field, want, key, firsts.select(key, "line", value=field)))

    def spoil(self, *tables: str) -> pl.Expr:
        """Whether a row of trips has a fault in one of these tables; in any, if none is named."""
        return pl.any_horizontal(
            pl.lit(False),
            *(
                pl.col(one.key).is_in(one.rows[one.key].implode()).fill_null(False)
                for one in self._found
                if one.table in tables or not tables
            ),
        )

    def refuse(self, trips: pl.DataFrame) -> None:
        """Raise for the first fault of any of these trips."""
        for table, field, want, key, rows in self._found:
            for _, line, value in rows.filter(pl.col(key).is_in(trips[key].implode())).iter_rows():
                raise InputError(bad_cell(self._feed.name(table), line, field, value, want))
