"""Charts that several commands draw. Each fills axes from `figures.new_figure`.

A series is an `Estimate`, or anything else with a `mean` and a 95% interval from `low` to `high`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes

from busgym.plots.labels import label_points, label_stops
from busgym.plots.style import GRID, PolicyStyle, policy_styles, shorten

_MOST_MARKERS = 20


class Interval(Protocol):
    @property
    def mean(self) -> Any: ...
    @property
    def low(self) -> Any: ...
    @property
    def high(self) -> Any: ...


def plot_curves(
    axes: Axes,
    x: Any,
    series: Mapping[str, Interval],
    xlabel: str,
    ylabel: str,
    styles: Mapping[str, PolicyStyle] | None = None,
) -> None:
    """A line and its band for each series. Its key is a policy's name, unless `styles` has it."""
    styles = styles or policy_styles(series)
    for name, values in series.items():
        style = styles[name]
        every = 1 + (len(x) - 1) // _MOST_MARKERS
        axes.plot(x, values.mean, label=shorten(name, 48), markevery=every, **style.keywords())
        axes.fill_between(x, values.low, values.high, color=style.color, alpha=0.16, linewidth=0)
    axes.set(xlabel=xlabel, ylabel=ylabel)


def plot_by_stop(
    axes: Axes,
    stops: Sequence[str],
    series: Mapping[str, Interval],
    ylabel: str,
    styles: Mapping[str, PolicyStyle] | None = None,
) -> None:
    """`plot_curves` along the corridor, with the named stops at x = 1, 2, ..."""
    plot_curves(axes, np.arange(1, len(stops) + 1), series, "Stop", ylabel, styles)
    axes.set_xlim(0.5, len(stops) + 0.5)
    label_stops(axes, stops)


def plot_by_line(
    axes: Axes, lines: Sequence[str], series: Mapping[str, Interval], ylabel: str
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


def plot_trade_off(
    axes: Axes,
    points: Mapping[str, tuple[Interval, Interval]],
    styles: Mapping[str, PolicyStyle] | None = None,
) -> None:
    """Each policy's (cumulative delay in seconds, headway CV), named. Lower left is better."""
    styles = styles or policy_styles(points)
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


def _margin(values: Interval) -> float:
    return float(np.nan_to_num(values.high - values.mean))
