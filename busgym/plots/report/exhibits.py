"""The report's charts and tables."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from busgym.evaluation.estimates import Estimate, estimate
from busgym.evaluation.results import Results
from busgym.evaluation.tables import with_error, with_interval
from busgym.plots.charts import plot_by_line, plot_by_stop, plot_trade_off
from busgym.plots.figures import add_legend, figure_bytes, new_figure
from busgym.plots.labels import turned_inches
from busgym.plots.pages import data_uri
from busgym.plots.report.answer import delay_so_far_s, saving_s
from busgym.scenario import service

# Small enough for a phone to show at nearly full size; a desktop shows two abreast.
_CHART_INCHES = (4.4, 3.0)
_LEGEND_ROW_INCHES = 0.2
_SUMMARY = {
    "holding_s": "Holding (s)",
    "headway_cv": "Headway CV",
    "patron_wait_s": "Patron wait (s)",
    "trip_time_s": "Trip (s)",
    "patron_time_s": "Patron time (s)",
    "patrons_denied": "Patrons left behind",
}
_BY_STOP = {
    "stop_delay_s": ("Delay at each stop", "Queued or blocked, per bus (s)"),
    "stop_headway_cv": ("Irregularity at each stop", "CV of departure headways"),
    "traffic_intensity": ("Load on each stop", "Traffic intensity (berths in use)"),
}
_BY_LINE = {
    "line_delay_s": ("Delay of each line", "Delay per bus, with holding (s)"),
    "line_headway_cv": ("Irregularity of each line", "CV of departure headways"),
}


class Table(NamedTuple):
    headings: Sequence[str]
    rows: list[list[str]]


class Exhibit(NamedTuple):
    """A chart as a data URI, and the figures behind it."""

    title: str
    measure: str
    image: str
    table: Table | None


def summary_table(results: Results) -> Table:
    delay = "cumulative_delay_s"
    measures = [measure for measure in _SUMMARY if measure in results.measures]
    rows = [
        [
            name,
            with_error(*results.estimate(index)[:2], delay),
            with_interval(saving_s(results, index), delay) if index else "-",
            *(with_error(*results.estimate(index, key)[:2], key) for key in measures),
        ]
        for index, name in enumerate(results.policies)
    ]
    return Table(["Policy", "Delay (s)", "Saving (s)", *map(_SUMMARY.__getitem__, measures)], rows)


def stop_exhibits(results: Results) -> list[Exhibit]:
    stops = service.stop_names(results.scenario)
    so_far = {
        name: estimate(delay_so_far_s(results, index))
        for index, name in enumerate(results.policies)
    }
    words = ("Delay up to each stop", "Per bus, with all holding (s)")
    return [
        _exhibit("Stop", stops, so_far, "cumulative_delay_s", words),
        *(_exhibit("Stop", stops, _series(results, key), key, _BY_STOP[key]) for key in _BY_STOP),
    ]


def line_exhibits(results: Results) -> list[Exhibit]:
    lines = [line.name for line in results.scenario.lines]
    return [_exhibit("Line", lines, _series(results, key), key, _BY_LINE[key]) for key in _BY_LINE]


def trade_off_exhibit(results: Results) -> Exhibit | None:
    """None where no held line has two rush buses, and so no headways."""
    delays, cvs = _series(results, "cumulative_delay_s"), _series(results, "headway_cv")
    points = {name: (delays[name], cvs[name]) for name in delays if cvs[name].mean >= 0}
    if not points:
        return None
    image = _chart(lambda axes: plot_trade_off(axes, points), 0.3 + 0.15 * len(points))
    return Exhibit("Delay against irregularity", "Lower left is better", image, None)


def _series(results: Results, measure: str) -> dict[str, Estimate]:
    return {name: results.estimate(index, measure) for index, name in enumerate(results.policies)}


def _exhibit(
    kind: str,
    names: Sequence[str],
    series: Mapping[str, Estimate],
    measure: str,
    words: tuple[str, str],
) -> Exhibit:
    plot, (title, label) = plot_by_stop if kind == "Stop" else plot_by_line, words
    extra_inches = _LEGEND_ROW_INCHES * len(series) + turned_inches(names)
    image = _chart(lambda axes: plot(axes, names, series, label), extra_inches)
    rows = [
        [name, *(with_error(own.mean[index], own.se[index], measure) for own in series.values())]
        for index, name in enumerate(names)
    ]
    return Exhibit(title, label, image, Table([kind, *series], rows))


def _chart(draw: Callable[[Axes], None], extra_inches: float) -> str:
    figure, (axes,) = new_figure(size=(_CHART_INCHES[0], _CHART_INCHES[1] + extra_inches))
    draw(axes)
    add_legend(figure)
    return data_uri("image/svg+xml", figure_bytes(figure, ".svg"))
