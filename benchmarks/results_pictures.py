"""The pictures of the results page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from benchmarks.results_buses import Buses, delay_by_hour_s
from busgym import Results
from busgym.evaluation.estimates import Estimate, estimate
from busgym.plots.charts import plot_by_line, plot_by_stop, plot_curves, plot_trade_off
from busgym.plots.figures import add_legend, new_figure, save_figure
from busgym.plots.style import MUTED, policy_style

FOLDER = Path(__file__).parents[1] / "docs" / "images"
LATENESS = np.arange(-1.5, 1.6, 0.25)


def draw_trade_off(results: Results, policies: Sequence[str]) -> None:
    figure, (axes,) = new_figure(size=(8.5, 5.5))
    points = {
        name: (results.estimate(name), results.estimate(name, "headway_cv")) for name in policies
    }
    plot_trade_off(axes, points)
    save_figure(figure, FOLDER / "results-trade-off.png")


def draw_behaviour(results: Results, buses: Mapping[str, Buses]) -> None:
    """Whom each policy holds, and what that does along the corridor and through the rush."""
    scenario = results.scenario
    figure, (by_lateness, by_line, by_stop, by_hour) = new_figure(2, 2, (10, 7))
    holds = {name: _hold_by_lateness_s(results, own) for name, own in buses.items()}
    plot_curves(by_lateness, LATENESS, holds, "Lateness at the entry (headways)", "Mean hold (s)")
    lines = {name: results.estimate(name, "line_holding_s") for name in buses}
    plot_by_line(by_line, [line.name for line in scenario.lines], lines, "Mean hold (s)")
    stops = {name: results.estimate(name, "stop_delay_s") for name in buses}
    plot_by_stop(by_stop, [stop.name for stop in scenario.stops], stops, "Delay at the stop (s)")
    hours = {name: estimate(delay_by_hour_s(scenario, own)) for name, own in buses.items()}
    x = 1 + np.arange(len(next(iter(hours.values())).mean))
    plot_curves(by_hour, x, hours, "Hour of the rush", "Holding and stop delay per bus (s)")
    by_hour.set_xticks(x)
    add_legend(figure, by_hour.lines)
    save_figure(figure, FOLDER / "results-behaviour.png")


def _hold_by_lateness_s(results: Results, buses: Buses) -> Estimate:
    lines = results.scenario.lines
    headways_s = np.array([line.headway_s if line.held else np.nan for line in lines])
    lateness = (buses.arrival_s - buses.slot_s) / headways_s[buses.line]
    is_near = np.abs(lateness[..., None] - LATENESS) < (LATENESS[1] - LATENESS[0]) / 2
    counts = is_near.sum(axis=1)
    totals_s = (buses.hold_s[..., None] * is_near).sum(axis=1)
    return estimate(totals_s / np.where(counts > 0, counts, np.nan))


def draw_general(savings: np.ndarray, ratios: np.ndarray, tolerance: float) -> None:
    figure, (axes,) = new_figure()
    look = policy_style("agent").keywords() | {"linestyle": "none"}
    axes.plot(100 * savings, ratios, label="a corridor", alpha=0.7, **look)
    axes.axhline(tolerance, color=MUTED, linestyle="dashed", label=f"{tolerance} × the best rule")
    axes.set_xlabel("Delay that the best rule saves over no holding (%)")
    axes.set_ylabel("Delay of agent:general ÷ the best rule's")
    add_legend(figure)
    save_figure(figure, FOLDER / "results-general.png")
