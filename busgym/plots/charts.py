"""Charts of results: curves, stops, lines, the trade-off, and a sweep.

`plot_sweep` makes a whole figure. The others fill axes from `figures.new_figure`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from busgym.errors import counted
from busgym.evaluation.estimates import Estimate
from busgym.evaluation.sweep.grid import as_number, spell, with_options
from busgym.evaluation.sweep.results import SweepResults
from busgym.plots.figures import add_legend, label_points, label_stops, new_figure
from busgym.plots.style import GRID, PolicyStyle, line_color, policy_styles, shorten

_MOST_MARKERS = 20
_MOST_PANELS = 12
_MOST_CURVES = 12
_MARKERS = "os^Dv<>pPX*h"
_LOG_SCALE_FROM = 30  # the ratio of the largest mean to the smallest
_Curves = dict[str, Estimate]


class Estimated(Protocol):
    """An `Estimate`, or anything else with a mean and a 95% interval from `low` to `high`."""

    @property
    def mean(self) -> Any: ...
    @property
    def low(self) -> Any: ...
    @property
    def high(self) -> Any: ...


def plot_curves(
    axes: Axes,
    x: Any,
    series: Mapping[str, Estimated],
    xlabel: str,
    ylabel: str,
    styles: Mapping[str, PolicyStyle],
) -> None:
    """A line and its band for each series, in the style of its key."""
    every = 1 + (len(x) - 1) // _MOST_MARKERS
    for name, values in series.items():
        style = styles[name]
        axes.plot(x, values.mean, label=shorten(name, 48), markevery=every, **style.keywords())
        axes.fill_between(x, values.low, values.high, color=style.color, alpha=0.16, linewidth=0)
    axes.set(xlabel=xlabel, ylabel=ylabel)


def plot_by_stop(
    axes: Axes, stops: Sequence[str], series: Mapping[str, Estimated], ylabel: str
) -> None:
    """`plot_curves` along the corridor, with the named stops at x = 1, 2, ..."""
    plot_curves(axes, np.arange(1, len(stops) + 1), series, "Stop", ylabel, policy_styles(series))
    axes.set_xlim(0.5, len(stops) + 0.5)
    label_stops(axes, stops)


def plot_by_line(
    axes: Axes, lines: Sequence[str], series: Mapping[str, Estimated], ylabel: str
) -> None:
    """Each policy's value and interval for each bus line, set abreast."""
    styles = policy_styles(series)
    for index, (name, values) in enumerate(series.items()):
        x = np.arange(1, len(lines) + 1) + 0.6 * ((index + 0.5) / len(series) - 0.5)
        look = styles[name].keywords(linestyle="none")
        axes.plot(x, values.mean, label=shorten(name, 48), **look)
        axes.vlines(x, values.low, values.high, styles[name].color, linewidth=1)
    axes.set(xlabel="Line", ylabel=ylabel, xlim=(0.5, len(lines) + 0.5))
    axes.set_xticks(np.arange(1.5, len(lines)), minor=True)
    axes.tick_params(which="minor", length=0)
    axes.grid(axis="x", which="minor", color=GRID)
    label_stops(axes, lines)


def plot_trade_off(axes: Axes, points: Mapping[str, tuple[Estimated, Estimated]]) -> None:
    """Each policy's (cumulative delay in seconds, headway CV), named. Lower left is better."""
    styles = policy_styles(points)
    known = {
        name: pair for name, pair in points.items() if np.isfinite(pair[0].mean + pair[1].mean)
    }
    for name, (delay_s, cv) in known.items():
        look = styles[name].keywords(linestyle="none", markersize=8)
        axes.errorbar(
            cv.mean, delay_s.mean, _margin(delay_s), _margin(cv), elinewidth=1, zorder=3, **look
        )
    axes.margins(0.18)
    axes.set(xlabel="Headway irregularity (CV: sd ÷ mean)", ylabel="Cumulative delay per bus (s)")
    label_points(axes, list(known), [(cv.mean, delay_s.mean) for delay_s, cv in known.values()])


def _margin(values: Estimated) -> Any:
    return np.nan_to_num(values.high - values.mean)


def plot_sweep(results: SweepResults, measure: str = "cumulative_delay_s") -> Figure:
    """A sweep's first key along x, with a curve per policy and a panel per other setting.

    A policy that lacks the option along x is a level line.
    """
    key, values = next(iter(results.grid.items()))
    panels, by_policy = _arrange(results, measure)
    names = list(next(iter(panels.values())))
    shown = dict(list(panels.items())[:_MOST_PANELS])
    columns = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
    figure, all_axes = new_figure(math.ceil(len(shown) / columns), columns, sharey=True)
    styles = _curve_styles(names[:_MOST_CURVES], by_policy)
    for axes, (title, curves) in zip(all_axes, shown.items(), strict=False):
        _draw_panel(axes, key, values, {name: curves[name] for name in styles}, styles)
        axes.set_title(shorten(title, 56), fontsize=10)
    for axes in all_axes[::columns]:
        axes.set_ylabel(measure)
    for axes in all_axes[len(shown) :]:
        axes.remove()
    means = np.array([curves[name].mean for curves in shown.values() for name in styles])
    means = means[np.isfinite(means)]
    if len(means) and 0 < _LOG_SCALE_FROM * means.min() < means.max():
        all_axes[0].set_yscale("log")
    heading = f"{shorten(results.name, 30)}: mean of {counted(results.episodes, 'day')}"
    if results.episodes > 1:
        heading += ", 95% interval"
    if len(shown) < len(panels) or len(styles) < len(names):
        heading += (
            f"\n{len(shown)} of {len(panels)} panels and {len(styles)} of {len(names)} curves; "
            "the table has every case"
        )
    figure.suptitle(heading, fontsize=11)
    add_legend(figure)
    return figure


def _arrange(results: SweepResults, measure: str) -> tuple[dict[str, _Curves], bool]:
    """Each panel's curves, and whether they are policies. A lone policy leaves them to a key."""
    key, values = next(iter(results.grid.items()))
    names = [with_options(cell.policy, _without(cell.options, key)) for cell in results.cells]
    others = list(_without(results.cells[0].keys, key))
    by_policy = len(set(names)) > 1 or not others
    panels: dict[str, _Curves] = {}
    for case, (cell, name) in enumerate(zip(results.cells, names, strict=True)):
        title = spell(_without(cell.keys, key))
        if not by_policy:
            title = spell({"policy": name} | {other: cell.keys[other] for other in others[1:]})
            name = spell({others[0]: cell.keys[others[0]]})
        blank = Estimate(*np.full((len(Estimate._fields), len(values)), np.nan))
        curve = panels.setdefault(title, {}).setdefault(name, blank)
        place = values.index(cell.settings[key]) if key in cell.settings else slice(None)
        for column, value in zip(curve, results.estimate(case, measure), strict=True):
            column[place] = value
    return panels, by_policy


def _without(settings: dict[str, Any], key: str) -> dict[str, Any]:
    return {other: value for other, value in settings.items() if other != key}


def _curve_styles(names: list[str], by_policy: bool) -> dict[str, PolicyStyle]:
    """A rule keeps its usual colour, unless so many of its variants would be hard to tell apart."""
    rules = [name.partition(":")[0] for name in names]
    if by_policy and max(map(rules.count, rules)) <= 3:
        return policy_styles(names)
    return {
        name: PolicyStyle(line_color(index), _MARKERS[index], "solid", "full")
        for index, name in enumerate(names)
    }


def _draw_panel(
    axes: Axes, key: str, values: list[Any], curves: _Curves, styles: dict[str, PolicyStyle]
) -> None:
    numbers = np.array([as_number(key, value) for value in values], float)
    if len(values) > 1 and np.isfinite(numbers).all():
        order = numbers.argsort()
        rising = {name: Estimate(*np.array(curve)[:, order]) for name, curve in curves.items()}
        plot_curves(axes, numbers[order], rising, shorten(key, 50), "", styles)
        if (numbers % 1 == 0).all():
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        return
    places = np.arange(1, len(values) + 1)
    for index, (name, curve) in enumerate(curves.items()):
        aside = (index - (len(curves) - 1) / 2) * min(0.12, 0.7 / len(curves))
        look = styles[name].keywords(linestyle="none", label=shorten(name, 48))
        axes.errorbar(places + aside, curve.mean, _margin(curve), **look)
    axes.set(xlim=(0.5, len(values) + 0.5), xlabel=shorten(key, 50))
    label_stops(axes, ["unset" if value in ("", None) else str(value) for value in values])
