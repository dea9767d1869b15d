"""The account of what an import left out of a file, and why."""

from typing import Any

import polars as pl

from busgym.errors import counted

_MOST_LINES_NAMED = 3


class RowWarning(str):
    """A warning that bears on the scenario only if that is made from one of these `lines`."""

    lines: pl.Series

    def on(self, rows: pl.DataFrame) -> "RowWarning":
        self.lines = rows["line"]
        return self


class Dropped:
    """Rows that were dropped whole, and rows of which one figure was ignored."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.figures: list[dict[str, Any]] = []

    def drop(self, rows: pl.DataFrame, bad: pl.Expr, reason: str) -> pl.DataFrame:
        bad = bad.fill_null(False)
        self.count(rows.filter(bad), reason)
        return rows.filter(~bad)

    def count(self, rows: pl.DataFrame, reason: str) -> None:
        """Note rows that the caller leaves out or merges."""
        _record(self.rows, rows, reason)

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
    if rows.is_empty():
        return
    entry = next((entry for entry in entries if entry["reason"] == reason), None)
    if entry is None:
        entries.append(entry := {"reason": reason, "rows": 0, "first_lines": []})
    lines = {*entry["first_lines"], *rows["line"].unique().sort().head(_MOST_LINES_NAMED)}
    entry.update(rows=entry["rows"] + len(rows), first_lines=sorted(lines)[:_MOST_LINES_NAMED])


def describe(entries: list[dict[str, Any]]) -> list[str]:
    return [
        f"{counted(entry['rows'], 'row')}: {entry['reason']} "
        f"(line {', '.join(map(str, entry['first_lines']))}"
        f"{', ...' if entry['rows'] > _MOST_LINES_NAMED else ''})"
        for entry in entries
    ]
