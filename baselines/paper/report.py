"""What `busgym reproduce` does: it plays the experiments, and writes their report.

The report is a page that sets each claim beside our numbers, with its charts and their data as
files of their own, and a summary for a terminal.
"""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baselines.paper import comparison, holding, robustness
from baselines.paper.sections import (
    TOLERANCE,
    Agreement,
    Chart,
    Claim,
    Panel,
    Section,
    Series,
    Status,
    Table,
    worst_agreement,
)
from baselines.paper.study import RESAMPLES, BootstrapEstimate, Study, play_study
from busgym.evaluation.estimates import estimate
from busgym.evaluation.workers import Workers
from busgym.files import replacing_together, write_csv, write_text
from busgym.plots.charts import plot_curves
from busgym.plots.figures import label_points, new_figure, save_figure
from busgym.plots.pages import data_uri, fill_template
from busgym.plots.style import MUTED, PolicyStyle, policy_style, shade

_Row = Mapping[str, Any]
PAGE = "index.html"
_EXPERIMENTS = (holding, comparison, robustness)
# The paper's stopping rule: a stop's mean delay has a variance of at most 0.0005 min².
_PAPER_PRECISION_S = 60 * math.sqrt(5e-4)
_CAVEAT = (
    "The paper gives no dwell times. These findings assume a lost time of 8 s at each stop, and "
    "whether holding pays depends on it: see the section on the dwell parameters."
)
_HEADINGS = {
    Status.HOLDS: "The paper's claims that hold",
    Status.PARTLY: "Claims that hold in part, or on one reading of the text",
    Status.FAILS: "Claims that do not hold",
    Status.OPEN: "Claims that these days cannot settle",
}
_WIDTH_IN, _LONE_WIDTH_IN = 11.2, 8.0
_CURVES_HEIGHT_IN, _POINTS_HEIGHT_IN = 3.8, 6.0
_MOST_TICKS = 12
# Up to five curves of one policy share a panel, so they differ more than its usual variants do.
_VARIANTS = (  # shade, marker, dashes, marker fill
    (-0.45, "v", (0, (4, 1.5)), "none"),
    (0.45, "D", "solid", "full"),
    (-0.1, "o", (0, (1, 1.2)), "none"),
    (0.2, "*", (0, (5, 1.2, 1, 1.2)), "full"),
)


def run_experiments(
    episodes: int, seed: int, workers: Workers, agents: Sequence[str] = (), progress: bool = False
) -> Study:
    """Play what the experiments need. `agents` are policy names that join the comparison."""
    cases = comparison.agent_cases(agents) + [case for each in _EXPERIMENTS for case in each.CASES]
    return play_study(cases + robustness.chengdu_cases(), episodes, seed, workers, agents, progress)


def write_report(study: Study, folder: Path) -> list[Section]:
    """Write each chart, the data of charts, tables and claims, and the page."""
    sections = [section for each in _EXPERIMENTS for section in each.report_on(study)]
    with replacing_together(folder) as scratch:
        _write_rows(scratch / "claims.csv", (row for each in sections for row in _claim_rows(each)))
        pictures = {}
        for section in sections:
            for table in section.tables:
                _write_rows(scratch / f"{table.name}.csv", _table_rows(table))
            for chart in section.charts:
                _write_rows(scratch / f"{chart.name}.csv", _chart_rows(chart))
                save_figure(_draw_chart(chart), path := scratch / f"{chart.name}.png")
                pictures[chart.name] = data_uri("image/png", path.read_bytes())
        write_text(scratch / PAGE, _render_page(study, sections, pictures))
    return sections


def _write_rows(path: Path, rows: Iterable[_Row]) -> None:
    listed = list(rows)
    write_csv(path, list(listed[0]), (list(row.values()) for row in listed))


def _estimate_columns(name: str, values: Iterable[Any]) -> dict[str, float]:
    return dict(zip((name, f"{name} low", f"{name} high"), map(float, values), strict=True))


def _claim_rows(section: Section) -> Iterator[_Row]:
    """A row for each check. The columns `claim` and `verdict` are those of its reading."""
    for claim in section.claims:
        for reading, checks in claim.readings.items():
            for check in checks:
                yield {
                    "experiment": section.title,
                    "claim": reading,
                    "source": claim.source,
                    "verdict": worst_agreement(checks).value,
                    "quantity": check.quantity,
                    **_estimate_columns("ours", check.ours),
                    "criterion": check.criterion,
                    "check": check.agreement.value,
                    "paper's claim": claim.text,
                    "outcome": claim.status.value,
                }


def _chart_rows(chart: Chart) -> Iterator[_Row]:
    for panel in chart.panels:
        for series in panel.series:
            for index, x in enumerate(series.x):
                row: dict[str, Any] = {"panel": panel.title, "series": series.label}
                row |= {"x axis": panel.x_label, "x": x}
                if series.measured_x is not None:
                    row |= _estimate_columns("x", (values[index] for values in series.measured_x))
                    row["setting"] = series.notes[index] if series.notes else ""
                row["y axis"] = panel.y_label
                yield row | _estimate_columns("y", (values[index] for values in series.y))


def _table_rows(table: Table) -> Iterator[_Row]:
    for cells in table.rows:
        row: dict[str, Any] = {}
        for heading, cell in cells.items():
            if isinstance(cell, BootstrapEstimate):
                row |= _estimate_columns(heading, cell)
            else:
                row[heading] = cell
        yield row


def _draw_chart(chart: Chart) -> Figure:
    """Curves go two panels to a row. Measured points need the whole width for their names."""
    count = len(chart.panels)
    if chart.panels[0].series[0].measured_x is None:
        columns, draw = min(count, 2), _draw_curves
        rows = math.ceil(count / columns)
        width_in = _WIDTH_IN if columns > 1 else _LONE_WIDTH_IN
        figure, all_axes = new_figure(rows, columns, (width_in, rows * _CURVES_HEIGHT_IN))
    else:
        size, draw = (_WIDTH_IN, count * _POINTS_HEIGHT_IN), _draw_points
        figure, all_axes = new_figure(count, 1, size)
    for axes, panel in zip(all_axes, chart.panels, strict=True):
        draw(axes, panel)
        axes.set_title(panel.title, loc="left", fontsize=11)
    return figure


def _style(series: Series, earlier: Sequence[Series]) -> PolicyStyle:
    usual = policy_style(series.policy)
    variant = [other.policy for other in earlier].count(series.policy)
    if not variant:
        return usual
    amount, *look = _VARIANTS[variant - 1]
    return PolicyStyle._make([shade(usual.color, amount), *look])


def _draw_curves(axes: Axes, panel: Panel) -> None:
    curves = {series.label: series.y for series in panel.series}
    styles = {each.label: _style(each, panel.series[:at]) for at, each in enumerate(panel.series)}
    x = panel.series[0].x
    plot_curves(axes, x, curves, panel.x_label, panel.y_label, styles)
    axes.axhline(0, color=MUTED, linewidth=0.8, zorder=1)
    axes.legend(frameon=False, fontsize=9, handlelength=3.2)
    if isinstance(x, range):
        axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10]))
    else:
        axes.set_xticks(x)


def _draw_points(axes: Axes, panel: Panel) -> None:
    notes: list[str] = []
    points: list[tuple[float, float]] = []
    colors = []
    for series in panel.series:
        assert series.measured_x is not None
        style, x, y = policy_style(series.policy), series.measured_x, series.y
        axes.plot(x.mean, y.mean, color=style.color, linewidth=0.8, alpha=0.3)
        axes.hlines(y.mean, x.low, x.high, style.color, linewidth=0.8)
        axes.vlines(x.mean, y.low, y.high, style.color, linewidth=0.8)
        (dots,) = axes.plot(x.mean, y.mean, label=series.label, **style.keywords())
        dots.set(linestyle="none", markersize=7)
        notes += series.notes or [series.label]
        points += zip(x.mean, y.mean, strict=True)
        colors += [shade(style.color, -0.3)] * len(x.mean)
    label_points(axes, notes, points)
    for text, color in zip(axes.texts, colors, strict=True):
        text.set_color(color)
    axes.margins(0.08)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    axes.legend(loc="upper right", fontsize=9)


def _render_page(study: Study, sections: Sequence[Section], pictures: Mapping[str, str]) -> str:
    """The whole page, with these pictures inside it."""
    errors_s = (estimate(days["stop_delay_s"]).se for days in study.days.values())
    return fill_template(
        "baselines.paper",
        "page.html",
        study=study,
        sections=sections,
        statuses=_by_status(sections),
        caveat=_CAVEAT,
        doubts=_doubts,
        worst_agreement=worst_agreement,
        pictures=pictures,
        precise_cases=sum(np.max(error_s) <= _PAPER_PRECISION_S for error_s in errors_s),
        precision_s=_PAPER_PRECISION_S,
        resamples=RESAMPLES,
        tolerance=TOLERANCE,
        digits=interval_digits,
        Agreement=Agreement,
    )


def interval_digits(values: BootstrapEstimate) -> list[str]:
    """A quantity and its bounds as text, with the decimals that tell the bounds apart."""
    if all(value == np.round(value) for value in values):
        decimals = 0
    else:
        width = (values.high - values.low) or abs(values.mean) / 10
        decimals = min(4, max(0, -math.floor(math.log10(width / 5))))
    return [
        "never" if value == math.inf else f"{value:z,.{decimals}f}".replace("-", "−")
        for value in values
    ]


def _by_status(sections: Sequence[Section]) -> dict[str, list[Claim]]:
    """The claims under each heading that has any."""
    claims = [claim for section in sections for claim in section.claims]
    groups = {
        heading: [claim for claim in claims if claim.status is status]
        for status, heading in _HEADINGS.items()
    }
    return {heading: own for heading, own in groups.items() if own}


def _doubts(claim: Claim) -> Iterator[str]:
    """Each reading that does not clearly agree, with the first check that says so."""
    for reading, checks in claim.readings.items():
        agreement = worst_agreement(checks)
        if agreement is not Agreement.AGREES:
            check = next(check for check in checks if check.agreement is agreement)
            ours = "{} ({} to {})".format(*interval_digits(check.ours))
            evidence = f"{check.quantity}: {ours}; needs {check.criterion}."
            yield f"{agreement.capitalize()}: {reading} {evidence}"


def summary_text(sections: Sequence[Section]) -> str:
    """The claims by their status, each with the readings that speak against it."""
    parts = []
    for heading, claims in _by_status(sections).items():
        lines = [f"{heading}:"]
        for claim in claims:
            lines.append(f"- {claim.text} ({claim.source})")
            lines += [textwrap.indent(textwrap.fill(doubt, 92), "    ") for doubt in _doubts(claim)]
        parts.append("\n".join(lines))
    return "\n\n".join([*parts, textwrap.fill(_CAVEAT, 96)])
