"""What a time-space diagram shows of the street: signals, incidents and the buses' orders.

Each mark has a shape of its own, and not only a colour.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from busgym.plots.conditions import ALERT, ALERT_INK, WORDS, Conditions
from busgym.plots.figures import label_points
from busgym.plots.spans import MOVES, ORDER_WORDS, Activity, Order
from busgym.plots.style import INK, shade

_Look = dict[str, Any]
PACES: dict[Order, _Look] = {
    Order.SLOWED: {"linewidth": 1.3, "linestyle": (0, (1, 0.9))},
    Order.SPED_UP: {"linewidth": 2.2},
}
"""How a path is drawn where its bus does not keep its usual speed."""

_RED, _PURPLE, _GREEN = "#d7301f", "#7b3294", "#00875a"
_RED_PHASE: _Look = {"color": shade(_RED, 0.55), "linewidth": 1.1, "zorder": 1}
_AT_RED: _Look = {"color": _RED, "linewidth": 2.4, "zorder": 3.5}
_PRIORITY: _Look = {"color": _GREEN, "marker": "^", "markersize": 4.2, "linestyle": "none"}
_STALL: _Look = {"color": ALERT, "linewidth": 3, "marker": "X", "markeredgecolor": INK}
_DROP_OFF: _Look = {"color": shade(_PURPLE, 0.7), "linewidth": 5, "zorder": 1.5}
_RING: _Look = {"marker": "o", "markersize": 4, "markerfacecolor": "w", "markeredgecolor": _PURPLE}
_BOX: _Look = {"facecolor": shade(ALERT, 0.9), "edgecolor": shade(ALERT, 0.45), "linewidth": 0.6}
_HATCHES = {"slow_link": "//////", "crowd": "....."}
_MOST_CYCLES = 400  # more would run together
_MOST_NAMED = 12  # the legend explains the others


class StreetMarks:
    """Draws on one panel, which shows the time from `start_s` to `end_s`.

    Attributes:
        legend: An entry for each kind of mark that has been drawn.
    """

    def __init__(self, axes: Axes, start_s: float, end_s: float) -> None:
        self._axes, self._window_s = axes, (start_s, end_s)
        self._names: list[tuple[str, tuple[float, float]]] = []
        self.legend: list[Artist] = []

    def draw_signals(self, conditions: Conditions, heights: np.ndarray) -> None:
        """The red phases, at each signal's height."""
        window_s, reds, blurred = self._window_s, [], []
        for signal, height in enumerate(heights):
            if np.ptp(window_s) > _MOST_CYCLES * conditions.signals["cycle_s"][signal]:
                blurred.append([(time_s / 60, height) for time_s in window_s])
            else:
                reds_min = conditions.planned_reds_s(signal, *window_s) / 60
                reds += [[(start, height), (end, height)] for start, end in reds_min]
        self._draw_bars(reds, "red light", _RED_PHASE)
        self._draw_bars(blurred, "signal", _RED_PHASE)

    def draw_priority(self, times_s: np.ndarray, heights: np.ndarray) -> None:
        """Where buses pass a signal on a green that they took."""
        shown = (self._window_s[0] <= times_s) & (times_s <= self._window_s[1])
        if shown.any():
            points = times_s[shown] / 60, heights[shown]
            self.legend += self._axes.plot(*points, label="priority used", zorder=4.5, **_PRIORITY)

    def draw_buses(self, spans: np.ndarray, ends: np.ndarray) -> None:
        """Where buses stand on a link, and where they drop off only."""
        activities = spans["activity"]
        self._draw_bars(list(ends[activities == Activity.AT_RED]), "bus at a red light", _AT_RED)
        speeds = spans["orders"][np.isin(activities, MOVES)]
        self.legend += [
            Line2D([], [], color=INK, label=f"bus {ORDER_WORDS[order]}", **look)
            for order, look in PACES.items()
            if (speeds & order).any()
        ]
        drops_off = spans["orders"] & Order.DROP_OFF > 0
        if drops_off.any():
            band = LineCollection(list(ends[drops_off]), capstyle="round", **_DROP_OFF)
            self._axes.add_collection(band)
            in_berth = drops_off & (spans["berth"] > 0)
            enters = in_berth & ~np.isin(spans["start_s"], spans["end_s"][in_berth])
            self._axes.plot(*ends[enters, 0].T, linestyle="none", zorder=5, **_RING)
            self.legend.append(Line2D([], [], label="bus drops off only", **_DROP_OFF, **_RING))
        for own in ends[activities == Activity.STALLED]:
            self.legend += self._axes.plot(*own.T, label="bus stalled", zorder=5, **_STALL)
            self._name("stall", *own[0])

    def draw_incidents(self, conditions: Conditions, stop_heights: np.ndarray) -> None:
        """A hatched box for each slow link and crowd, and a word beside these and the stalls."""
        reach = 0.9 * (stop_heights[0] - self._axes.get_ylim()[0])
        for kind, stop, start_s, end_s in conditions.during(*self._window_s):
            low, high = stop_heights[stop - 1], stop_heights[stop]
            if kind == "crowd":
                low, high = high - reach, high + reach
            look: _Look = _BOX | {"hatch": _HATCHES[kind], "label": WORDS[kind]}
            corner, length = (start_s / 60, low), (end_s - start_s) / 60
            self._axes.add_patch(Rectangle(corner, length, high - low, zorder=0.8, **look))
            self.legend.append(Patch(**look))
            self._name(kind, start_s / 60, high)
        if 0 < len(self._names) <= _MOST_NAMED:
            paper = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none"}
            words, points = zip(*self._names, strict=True)
            look = {"color": ALERT_INK, "fontweight": "bold", "bbox": paper, "zorder": 6}
            label_points(self._axes, words, points, **look)

    def _name(self, kind: str, start_min: float, height: float) -> None:
        self._names.append((WORDS[kind], (max(start_min, self._window_s[0] / 60), height)))

    def _draw_bars(self, ends: list[Any], label: str, look: _Look) -> None:
        if ends:
            self._axes.add_collection(LineCollection(ends, **look))
            self.legend.append(Line2D([], [], label=label, **look))
