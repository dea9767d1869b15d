"""A chart as a picture."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from baselines.paper.sections import Chart, Panel, Series
from busgym.plots.charts import plot_curves
from busgym.plots.figures import label_points, new_figure
from busgym.plots.style import MUTED, PolicyStyle, policy_style, shade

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


def draw_chart(chart: Chart) -> Figure:
    """Curves go two panels to a row. Measured points need the whole width for their names."""
    count = len(chart.panels)
    if chart.panels[0].series[0].x_interval is None:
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
        assert series.x_interval is not None
        style, x, y = policy_style(series.policy), series.x_interval, series.y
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
