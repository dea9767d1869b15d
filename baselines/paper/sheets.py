"""Charts, tables and claims as CSV files."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from baselines.paper.claims import worst_verdict
from baselines.paper.sections import Chart, Section, Table
from baselines.paper.study import Interval
from busgym.files import write_csv

Row = Mapping[str, Any]


def write_sheets(sections: Sequence[Section], folder: Path) -> None:
    _write(folder / "claims.csv", (row for each in sections for row in _claim_rows(each)))
    for section in sections:
        for chart in section.charts:
            _write(folder / f"{chart.name}.csv", _chart_rows(chart))
        for table in section.tables:
            _write(folder / f"{table.name}.csv", _table_rows(table))


def _write(path: Path, rows: Iterable[Row]) -> None:
    listed = list(rows)
    write_csv(path, list(listed[0]), (list(row.values()) for row in listed))


def _spread_out(name: str, values: Iterable[Any]) -> dict[str, float]:
    return dict(zip((name, f"{name} low", f"{name} high"), map(float, values), strict=True))


def _claim_rows(section: Section) -> Iterator[Row]:
    """A row for each check. `claim` and `verdict` are those of its reading."""
    for claim in section.claims:
        for reading, checks in claim.readings.items():
            for check in checks:
                yield {
                    "experiment": section.title,
                    "claim": reading,
                    "source": claim.source,
                    "verdict": worst_verdict(checks).value,
                    "quantity": check.quantity,
                    **_spread_out("ours", check.ours),
                    "criterion": check.criterion,
                    "check": check.verdict.value,
                    "paper's claim": claim.text,
                    "outcome": claim.outcome.value,
                }


def _chart_rows(chart: Chart) -> Iterator[Row]:
    for panel in chart.panels:
        for series in panel.series:
            for index, x in enumerate(series.x):
                row: dict[str, Any] = {"panel": panel.title, "series": series.label}
                row |= {"x axis": panel.x_label, "x": x}
                if series.x_interval is not None:
                    row |= _spread_out("x", (values[index] for values in series.x_interval))
                    row["setting"] = series.notes[index] if series.notes else ""
                row["y axis"] = panel.y_label
                yield row | _spread_out("y", (values[index] for values in series.y))


def _table_rows(table: Table) -> Iterator[Row]:
    for cells in table.rows:
        row: dict[str, Any] = {}
        for heading, cell in cells.items():
            row |= _spread_out(heading, cell) if isinstance(cell, Interval) else {heading: cell}
        yield row
