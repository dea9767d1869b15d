"""A sweep as curves: its first key along x, a curve per policy, a panel per other setting."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from busgym.errors import counted
from busgym.evaluation.estimates import Estimate
from busgym.evaluation.sweep.grid import as_number, spell, with_options
from busgym.evaluation.sweep.results import SweepResults
from busgym.plots.charts import plot_curves
from busgym.plots.figures import add_legend, new_figure
from busgym.plots.labels import label_stops
from busgym.plots.style import PolicyStyle, line_color, policy_styles, shorten

_MOST_PANELS = 12
_MOST_CURVES = 12
_MARKERS = "os^Dv<>pPX*h"
_LOG_SCALE_FROM = 30  # the ratio of the largest mean to the smallest

Curves = dict[str, Estimate]


def plot_sweep(results: SweepResults, measure: str = "cumulative_delay_s") -> Figure:
    """Means with their 95% intervals. A policy that lacks the option along x is a level line."""
    key, values = next(iter(results.grid.items()))
    panels, by_policy = _arrange(results, measure)
    names = list(next(iter(panels.values())))
    shown = dict(list(panels.items())[:_MOST_PANELS])
    columns = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
    figure, all_axes = new_figure(math.ceil(len(shown) / columns), columns, sharey=True)
    styles = _styles(names[:_MOST_CURVES], by_policy)
    for axes, (title, curves) in zip(all_axes, shown.items(), strict=False):
        _draw(axes, key, values, {name: curves[name] for name in styles}, styles)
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
    heading += ", 95% interval" * (results.episodes > 1)
    if len(shown) < len(panels) or len(styles) < len(names):
        heading += (
            f"\n{len(shown)} of {len(panels)} panels and {len(styles)} of {len(names)} curves; "
            "the table has every case"
        )
    figure.suptitle(heading, fontsize=11)
    add_legend(figure)
    return figure


def _arrange(results: SweepResults, measure: str) -> tuple[dict[str, Curves], bool]:
    """Each panel's curves, and whether they are policies. A lone policy leaves them to a key."""
    key, values = next(iter(results.grid.items()))
    names = [with_options(cell.policy, _without(cell.options, key)) for cell in results.cells]
    others = list(_without(results.cells[0].keys, key))
    by_policy = len(set(names)) > 1 or not others
    panels: dict[str, Curves] = {}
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


def _styles(names: list[str], by_policy: bool) -> dict[str, PolicyStyle]:
    """A rule keeps its usual colour, unless so many of its variants would be hard to tell apart."""
    rules = [name.partition(":")[0] for name in names]
    if by_policy and max(map(rules.count, rules)) <= 3:
        return policy_styles(names)
    return {
        name: PolicyStyle(line_color(index), _MARKERS[index], "solid", "full")
        for index, name in enumerate(names)
    }


def _draw(
    axes: Axes, key: str, values: list[Any], curves: Curves, styles: dict[str, PolicyStyle]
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
        look: dict[str, Any] = styles[name].keywords() | {
            "linestyle": "none",
            "label": shorten(name, 48),
        }
        axes.errorbar(places + aside, curve.mean, np.nan_to_num(curve.high - curve.mean), **look)
    axes.set(xlim=(0.5, len(values) + 0.5), xlabel=shorten(key, 50))
    label_stops(axes, ["unset" if value in ("", None) else str(value) for value in values])
