"""The account of what an import left out of a file, and why."""

from typing import Any

import polars as pl

from busgym.errors import counted

_MOST_LINES_NAMED = 3


class Dropped:
    """Rows that were dropped whole, and rows of which one figure was ignored."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.figures: list[dict[str, Any]] = []

    def drop(self, rows: pl.DataFrame, bad: pl.Expr, reason: str) -> pl.DataFrame:
        bad = bad.fill_null(False)
        _record(self.rows, rows.filter(bad), reason)
        return rows.filter(~bad)

    def ignore(self, rows: pl.DataFrame, bad: pl.Expr, reason: str, *columns: str) -> pl.DataFrame:
        """Blank these columns in the bad rows."""
        bad = bad.fill_null(False)
        _record(self.figures, rows.filter(bad), reason)
        return rows.with_columns(pl.when(~bad).then(column) for column in columns)

    def sections(self) -> dict[str, list[str]]:
        return {
            "Rows dropped": describe(self.rows) or ["none"],
            "Rows kept, but with a figure ignored": describe(self.figures),
        }


def _record(entries: list[dict[str, Any]], rows: pl.DataFrame, reason: str) -> None:
    if len(rows):
        lines = rows["line"].sort().head(_MOST_LINES_NAMED).to_list()
        entries.append({"reason": reason, "rows": len(rows), "first_lines": lines})


def describe(entries: list[dict[str, Any]]) -> list[str]:
    return [
        f"{counted(entry['rows'], 'row')}: {entry['reason']} "
        f"(line {', '.join(map(str, entry['first_lines']))}"
        f"{', ...' if entry['rows'] > _MOST_LINES_NAMED else ''})"
        for entry in entries
    ]
