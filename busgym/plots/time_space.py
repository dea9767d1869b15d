"""The time-space diagram: each bus's path, above a count of the buses that are kept waiting."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from busgym.errors import check_choice
from busgym.plots.excerpt import Excerpt
from busgym.plots.figures import add_legend, new_figure
from busgym.plots.labels import label_stops
from busgym.plots.spans import DELAYS, Phase, buses_in, during
from busgym.plots.style import GRID, INK, line_color, shorten
from busgym.scenario import Scenario, service

_SHADES = {Phase.HELD: "#f2cf7e", Phase.QUEUED: INK, Phase.BLOCKED: "#9aa5b1"}
_MOST_LINES_NAMED = 30
_SAMPLES = 720


def time_space_figure(excerpt: Excerpt, lines: Sequence[str] = ()) -> Figure:
    """A column for each policy. If `lines` are named, the other lines fade to grey."""
    scenario, columns = excerpt.scenario, len(excerpt.records)
    names = [line.name for line in scenario.lines]
    for name in lines:
        check_choice("line", name, names)
    shown = [index for index, name in enumerate(names) if name in lines or not lines]
    size = (3.2 + 4.8 * columns, min(max(7.0, 2.5 + 0.3 * len(scenario.stops)), 13.5))
    figure, panels = new_figure(
        2, columns, size, sharex=True, sharey="row", height_ratios=(size[1] - 2, 1.2)
    )
    heights = _stop_heights(scenario)
    for index, policy in enumerate(excerpt.records):
        spans = during(excerpt.spans[index], excerpt.start_s, excerpt.end_s)
        _draw_paths(panels[index], spans, heights, shown)
        _draw_counts(panels[columns + index], spans, excerpt)
        panels[index].set_title(shorten(policy, 48), loc="left", fontweight="bold", fontsize=11)
    label_stops(panels[0], service.stop_names(scenario), heights, axis="y")
    panels[0].set_ylabel("Stop")
    panels[columns].set(ylabel="Buses kept\nwaiting", ylim=(0, None))
    figure.suptitle(shorten(scenario.name, 60), fontsize=12)
    handles = [
        Line2D([], [], color=line_color(index), label=f"line {shorten(names[index], 14)}")
        for index in shown[:_MOST_LINES_NAMED]
    ]
    add_legend(figure, [*handles, *(_phase_handle(phase) for phase in DELAYS)])
    return figure


def _phase_handle(phase: Phase) -> Patch:
    return Patch(color=_SHADES[phase], label=f"bus {phase.name.lower()}")


def _stop_heights(scenario: Scenario) -> np.ndarray:
    """Each stop's distance from the first, in mean links. Short links stretch to fit labels."""
    links = np.array([service.link_mean_s(stop) for stop in scenario.stops[1:]])
    mean = links.sum() / max(len(links), 1)
    least = np.clip(len(links) / 32, 0.55, 1)
    return np.append(0, np.maximum(links / (mean or 1), least).cumsum())


def _draw_paths(axes: Axes, spans: np.ndarray, heights: np.ndarray, shown: list[int]) -> None:
    phases, stops = spans["phase"], np.maximum(spans["stop"], 0)
    is_moving = np.isin(phases, (Phase.DRIVING, Phase.SKIPPING))
    ends = np.stack(
        [spans["start_s"] / 60, heights[stops - is_moving], spans["end_s"] / 60, heights[stops]], 1
    ).reshape(-1, 2, 2)
    is_shown = np.isin(spans["line"], shown)
    colors = [line_color(line) for line in spans["line"][is_shown].tolist()]
    axes.add_collection(LineCollection(list(ends[~is_shown]), colors=GRID, linewidths=0.6))
    axes.add_collection(LineCollection(list(ends[is_shown]), colors=colors, linewidths=1, zorder=3))
    # A wait is a bar beside the path: below it before the stop, above it after.
    lift = 0.008 * (heights[-1] + 1)
    sides = np.where((phases == Phase.QUEUED) | (spans["stop"] == service.ENTRY), -1, 1)
    ends[:, :, 1] += lift * (sides * np.where(phases == Phase.HELD, 2.2, 1))[:, None]
    for phase in DELAYS:
        bars = list(ends[is_shown & (phases == phase)])
        axes.add_collection(LineCollection(bars, colors=_SHADES[phase], linewidths=3.2, zorder=4))
    axes.set_ylim(-5 * lift, heights[-1] + 5 * lift)


def _draw_counts(axes: Axes, spans: np.ndarray, excerpt: Excerpt) -> None:
    times_s = np.linspace(excerpt.start_s, excerpt.end_s, _SAMPLES)
    counts = [buses_in(spans, phase, times_s) for phase in DELAYS]
    axes.stackplot(times_s / 60, counts, colors=[_SHADES[phase] for phase in DELAYS], linewidth=0)
    axes.locator_params("y", integer=True, nbins=4, min_n_ticks=1)
    axes.set(xlabel="Time from the start of the day (min)", xlim=times_s[[0, -1]] / 60)
