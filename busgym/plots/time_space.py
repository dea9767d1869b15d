"""The time-space diagram: each bus's path, above a count of those who are kept waiting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from busgym.advice import plain
from busgym.control.record import DayRecord
from busgym.errors import check_choice
from busgym.plots.conditions import Conditions
from busgym.plots.figures import add_legend, label_stops, new_figure
from busgym.plots.spans import (
    DELAYS,
    MOVES,
    ON_LINK,
    RESTING,
    RESTS,
    Activity,
    Excerpt,
    Order,
    buses_in,
    during,
    has_fleet,
    is_whole_route,
    start_of_day_s,
)
from busgym.plots.street_marks import PACES, StreetMarks
from busgym.plots.style import GRID, INK, MUTED, line_color, shorten
from busgym.scenario import Scenario, service

_SHADES = {Activity.HELD: "#f2cf7e", Activity.QUEUED: INK, Activity.BLOCKED: "#9aa5b1"}
_REST_SHADE, _PATRONS_SHADE, _JOINT = "#8fd6b8", "#a9bfd6", (0, (1, 2.5))
_RIM = "#6b5200"
_IN_BERTH = {
    Activity.RESTING: "timepoint in a berth",
    Activity.HELD: "bus held in a berth",
}
_VEHICLE_COLORS = 10  # the next ones are too pale for a thin line
_MOST_LINES_NAMED = 30
_CLOCK_STEPS_MIN, _MOST_TICKS = (1, 2, 5, 10, 15, 30, 60, 120, 360, 720), 4
_SAMPLES = 720
_AROUND_PATHS_INCHES = 2.6  # titles, the strip of counts and the legend
_SIGNAL_ROOM = 0.25  # the share of a link at either end that is kept free of signals
_LONGEST_CLOSING_LINK = 3  # in mean links; a longer way back is no part of a ring


def time_space_figure(
    excerpt: Excerpt, lines: Sequence[str] = (), size: tuple[float, float] | None = None
) -> Figure:
    """A column for each policy. If `lines` are named, the other lines fade to grey.

    With a `size` in inches it is part of a page, which gives it its title, and its stops have
    no ids in their names.
    """
    scenario, columns = excerpt.scenario, len(excerpt.records)
    names = [line.name for line in scenario.lines]
    for name in lines:
        check_choice("line", name, names)
    shown = [index for index, name in enumerate(names) if name in lines or not lines]
    heights = _stop_heights(scenario)
    usual_in = np.clip(2.5 + 0.3 * len(heights), 7.0, 13.0)
    width_in, height_in = size or (3.2 + 4.8 * columns, float(usual_in))
    figure, panels = new_figure(
        2,
        columns,
        (width_in, height_in),
        sharex=True,
        sharey="row",
        height_ratios=(height_in - 2, 1.2),
    )
    window_s = excerpt.start_s, excerpt.end_s
    times_s, drawn, street_legend = np.linspace(*window_s, _SAMPLES), [], []
    for index, (policy, record) in enumerate(excerpt.records.items()):
        axes, spans = panels[index], during(excerpt.spans[index], *window_s)
        ends, is_shown = _ends(record, spans, heights), np.isin(spans["line"], shown)
        _draw_paths(axes, scenario, spans, ends, is_shown)
        _draw_waits(axes, scenario, spans[is_shown], ends[is_shown], heights[-1])
        _draw_counts(panels[columns + index], record, spans, times_s)
        marks, conditions = StreetMarks(axes, *window_s), Conditions(record)
        _draw_signals(marks, record, conditions, heights, shown)
        marks.draw_buses(spans[is_shown], ends[is_shown])
        marks.draw_incidents(conditions, heights)
        street_legend += marks.legend
        drawn.append(spans)
        axes.set_title(shorten(policy, 48), loc="left", fontweight="bold", fontsize=11)
    stops = service.stop_names(scenario)
    stops = stops if size is None else list(map(plain.bare_name, stops))
    _name_stops(panels[0], excerpt, stops, heights, height_in - _AROUND_PATHS_INCHES)
    counted = "Patrons" if is_whole_route(scenario) else "Buses kept"
    panels[columns].set(ylabel=f"{counted}\nwaiting", ylim=(0, None))
    if size is None:
        figure.suptitle(shorten(scenario.name, 60), fontsize=12)
    add_legend(figure, [*_legend(scenario, shown, np.concatenate(drawn)), *street_legend])
    return figure


def _stop_heights(scenario: Scenario) -> np.ndarray:
    """Each stop's distance from the first, in mean links. Short links stretch to fit labels.

    A ring has one height more, at which its first stop comes again.
    """
    links = service.links_s(scenario)[1:]
    mean = links.sum() / max(len(links), 1)
    fleets = [line for line in scenario.lines if line.fleet]
    is_whole = all(len(service.route(scenario, line)) == len(scenario.stops) for line in fleets)
    closing_s = max((line.return_s for line in fleets), default=np.inf)
    if is_whole and closing_s <= _LONGEST_CLOSING_LINK * mean:
        links = np.append(links, closing_s)
    least = np.clip(len(links) / 32, 0.55, 1)
    return np.append(0, np.maximum(links / (mean or 1), least).cumsum())


def _name_stops(
    axes: Axes, excerpt: Excerpt, names: list[str], heights: np.ndarray, inches: float
) -> None:
    waits = excerpt.bays | excerpt.berth_waits
    marked = sorted({max(stop, 0) for _, stop in waits if is_whole_route(excerpt.scenario)})
    label_stops(axes, [*names, names[0]][: len(heights)], heights, "y", marked, inches)
    axes.set_ylabel("Stop (bold where buses may wait)" if marked else "Stop")


def _signal_heights(record: DayRecord, heights: np.ndarray) -> np.ndarray:
    """Signals keep clear of the stops, so that a wait at one is not taken for a dwell."""
    stops, shares = record.signals["stop_index"], record.signals["at"]
    shares = _SIGNAL_ROOM + (1 - 2 * _SIGNAL_ROOM) * shares
    return heights[stops - 1] + shares * (heights[stops] - heights[stops - 1])


def _ends(record: DayRecord, spans: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Where each span starts and ends, as (minutes, height)."""
    scenario, activities, stops = record.scenario, spans["activity"], np.maximum(spans["stop"], 0)
    levels = np.sort(np.append(heights, _signal_heights(record, heights)))
    stop_levels = levels.searchsorted(heights)
    on_link = stop_levels[stops - 1] + spans["leg"] + (activities == Activity.AT_RED)
    starts = np.where(np.isin(activities, ON_LINK), on_link, stop_levels[stops])
    firsts = np.array([service.route(scenario, line)[0] for line in scenario.lines])
    homes = stop_levels[-1 if len(heights) > len(scenario.stops) else firsts[spans["line"]]]
    ends = np.where(activities == Activity.RETURNING, homes, starts + np.isin(activities, MOVES))
    corners = [spans["start_s"] / 60, levels[starts], spans["end_s"] / 60, levels[ends]]
    return np.stack(corners, axis=1).reshape(-1, 2, 2)


def _by_vehicle(scenario: Scenario) -> bool:
    return has_fleet(scenario) and len(scenario.lines) == 1


def _draw_paths(
    axes: Axes, scenario: Scenario, spans: np.ndarray, ends: np.ndarray, is_shown: np.ndarray
) -> None:
    """A dotted line joins a vehicle's trips: its way back, or on a ring the drop from the top."""
    is_joint = spans["activity"] == Activity.RETURNING
    is_drop = is_joint & (ends[:, 1, 1] > ends[:, 0, 1])
    owners = (spans["vehicle"] - 1) % _VEHICLE_COLORS if _by_vehicle(scenario) else spans["line"]
    colors = np.where(is_shown, list(map(line_color, owners.tolist())), GRID)
    is_solid = ~is_joint | is_drop
    dotted = {"linewidths": 0.7, "linestyles": [_JOINT]}
    is_paced = is_shown & np.isin(spans["activity"], MOVES)
    paces = np.where(is_paced, spans["orders"] & (Order.SLOWED | Order.SPED_UP), 0)
    kinds: tuple[tuple[np.ndarray, np.ndarray, dict[str, Any]], ...] = (
        (is_solid & ~is_shown, ends, {"linewidths": 0.6}),
        (is_solid & is_shown & (paces == 0), ends, {"linewidths": 1, "zorder": 3}),
        (is_joint & ~is_drop, ends, dotted),
        (is_drop, ends[:, [1, 1]] * [[1, 1], [1, 0]], dotted),
        *(
            (paces == order, ends, look | {"zorder": 3})
            for order, look in PACES.items()
            if order in paces
        ),
    )
    for chosen, segments, look in kinds:
        axes.add_collection(LineCollection(list(segments[chosen]), colors=colors[chosen], **look))


def _draw_signals(
    marks: StreetMarks,
    record: DayRecord,
    conditions: Conditions,
    heights: np.ndarray,
    shown: list[int],
) -> None:
    signal_heights, crossings = _signal_heights(record, heights), record.crossings
    marks.draw_signals(conditions, signal_heights)
    used = (crossings["green_taken_s"] > 0) & np.isin(crossings["line_index"], shown)
    marks.draw_priority(crossings["departure_s"][used], signal_heights[crossings["signal"][used]])


def _draw_waits(
    axes: Axes, scenario: Scenario, spans: np.ndarray, ends: np.ndarray, top: float
) -> None:
    """A wait is a bar: under the path on a route, and beside it among a corridor's many paths.

    A hold or a rest in the berth has a rim.
    """
    activities, lift, in_berth = spans["activity"], 0.008 * (top + 1), _waits_in_berth(spans)
    if is_whole_route(scenario):
        width, layer, margin = 5.0, 2, 2 * lift
    else:
        width, layer, margin = 3.2, 4, 5 * lift
        sides = np.where((activities == Activity.QUEUED) | (spans["stop"] == service.ENTRY), -1, 1)
        ends[:, :, 1] += lift * (sides * np.where(activities == Activity.HELD, 2.2, 1))[:, None]
    if in_berth.any():
        rims = list(ends[in_berth])
        axes.add_collection(LineCollection(rims, colors=_RIM, linewidths=width + 1.4, zorder=layer))
    for activity, shade in (dict.fromkeys(RESTS, _REST_SHADE) | _SHADES).items():
        bars = list(ends[activities == activity])
        axes.add_collection(LineCollection(bars, colors=shade, linewidths=width, zorder=layer))
    axes.set_ylim(-margin, top + margin)


def _waits_in_berth(spans: np.ndarray) -> np.ndarray:
    return np.isin(spans["activity"], (Activity.HELD, Activity.RESTING)) & (spans["berth"] > 0)


def _draw_counts(axes: Axes, record: DayRecord, spans: np.ndarray, times_s: np.ndarray) -> None:
    """Bunching harms the patrons of a route, and the buses of a corridor."""
    if is_whole_route(record.scenario):
        counts, colors = [record.waiting(times_s).sum(axis=1)], [_PATRONS_SHADE]
    else:
        counts = [buses_in(spans, activity, times_s) for activity in DELAYS]
        colors = [_SHADES[activity] for activity in DELAYS]
    axes.stackplot(times_s / 60, counts, colors=colors, linewidth=0)
    axes.locator_params("y", integer=True, nbins=4, min_n_ticks=1)
    axes.set(xlabel="Time from the start of the day (min)", xlim=times_s[[0, -1]] / 60)
    if (start_s := start_of_day_s(record.scenario)) is not None:
        _mark_clock_times(axes, start_s, times_s[0], times_s[-1])


def _mark_clock_times(axes: Axes, start_s: float, first_s: float, last_s: float) -> None:
    steps_s = (
        60 * step for step in _CLOCK_STEPS_MIN if last_s - first_s <= 60 * step * _MOST_TICKS
    )
    step_s = next(steps_s, 60 * _CLOCK_STEPS_MIN[-1])
    ticks_s = np.arange(first_s + -(start_s + first_s) % step_s, last_s + 1e-6, step_s)
    axes.set_xticks(ticks_s / 60, [plain.clock_time(start_s + tick_s) for tick_s in ticks_s])
    axes.set_xlabel("Time of day")


def _legend(scenario: Scenario, shown: list[int], spans: np.ndarray) -> list[Line2D | Patch]:
    in_berth = _waits_in_berth(spans)
    activities = set(spans["activity"][~in_berth].tolist())
    paths = [f"line {shorten(scenario.lines[index].name, 14)}" for index in shown]
    paths = ["a vehicle keeps its colour"] if _by_vehicle(scenario) else paths[:_MOST_LINES_NAMED]
    handles: list[Line2D | Patch] = [
        Line2D([], [], color=line_color(index), label=label)
        for index, label in zip(shown, paths, strict=False)
    ]
    if Activity.RETURNING in activities:
        handles.append(Line2D([], [], color=MUTED, linestyle=_JOINT, label="to its next trip"))
    if activities.intersection(RESTS):
        handles.append(Patch(color=_REST_SHADE, label=RESTING))
    for activity, label in _IN_BERTH.items():
        if activity in spans["activity"][in_berth]:
            color = _SHADES.get(activity, _REST_SHADE)
            handles.append(Patch(facecolor=color, edgecolor=_RIM, label=label))
    names = {each: f"bus {each.name.lower()}" for each in DELAYS if each in activities}
    if in_berth.any() and Activity.HELD in names:
        names[Activity.HELD] += " in a bay"
    return handles + [Patch(color=_SHADES[each], label=name) for each, name in names.items()]
