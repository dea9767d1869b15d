"""The report's charts and tables. The first policy of the results is today's practice."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from busgym.control.record import DayRecord
from busgym.evaluation.briefing.question import FOR_BUSES, FOR_PATRONS
from busgym.evaluation.estimates import (
    Estimate,
    bus_delay_s,
    estimate,
    heading,
    with_error,
    with_interval,
)
from busgym.evaluation.results import Results
from busgym.evaluation.verdict import judge
from busgym.plots.charts import plot_by_line, plot_by_stop, plot_trade_off
from busgym.plots.figures import add_legend, figure_bytes, new_figure, turned_inches
from busgym.plots.pages import data_uri
from busgym.plots.spans import Excerpt, is_whole_route
from busgym.plots.time_space import time_space_figure
from busgym.scenario import service

# Small enough for a phone to show at nearly full size; a desktop shows two abreast.
_CHART_INCHES, _DIAGRAM_INCHES = (4.4, 3.0), (4.4, 7.2)
_LEGEND_ROW_INCHES = 0.2
_JUDGED = {FOR_PATRONS: "patrons' delay (s)", FOR_BUSES: "bus delay (s)"}
_SUMMARY = (
    *("cumulative_delay_s", "holding_s", "headway_cv", "patron_wait_s", "trip_time_s"),
    *("patron_time_s", "patrons_denied"),
)
_SO_FAR = "cumulative_delay_s"
_BY_STOP = {
    "stop_headway_cv": ("Irregularity at each stop", "CV of departure headways"),
    _SO_FAR: ("Delay up to each stop", "Per bus, with all holding (s)"),
    "stop_delay_s": ("Delay at each stop", "Queued or blocked, per bus (s)"),
    "traffic_intensity": ("Load on each stop", "Traffic intensity (berths in use)"),
}
_BY_LINE = {
    "line_patron_delay_s": ("Patrons' delay on each line", "Delay per patron (s)"),
    "line_delay_s": ("Delay of each line's buses", "Delay per bus, with holding (s)"),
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
    table: Table | None = None


def summary_table(results: Results) -> Table:
    measures = [measure for measure in _SUMMARY if measure in results.measures]
    if len(results.scenario.lines) == 1:  # it is then the buses' delay again
        measures.remove("cumulative_delay_s")
    rows = []
    for index, name in enumerate(results.policies):
        row = [name]
        for key in _JUDGED:
            today_s, own_s = _days(results, 0, key), _days(results, index, key)
            saving = with_interval(judge(today_s, own_s).saving_s, key) if index else "-"
            row += [with_error(*estimate(own_s)[:2], key), saving]
        rows.append(row + [with_error(*results.estimate(index, key)[:2], key) for key in measures])
    judged = [words for own in _JUDGED.values() for words in (own, "saving (s)")]
    return Table(["policy", *judged, *map(heading, measures)], rows)


def stop_exhibits(results: Results) -> list[Exhibit]:
    stops = service.stop_names(results.scenario)
    return [_exhibit(results, "stop", stops, key, *words) for key, words in _BY_STOP.items()]


def line_exhibits(results: Results) -> list[Exhibit]:
    """None for a lone line, whose figures are those of the summary."""
    lines = [line.name for line in results.scenario.lines]
    charts = _BY_LINE.items() if len(lines) > 1 else ()
    return [_exhibit(results, "line", lines, key, *words) for key, words in charts]


def trade_off_exhibits(results: Results) -> list[Exhibit]:
    """None where no held line has two rush buses, and so no headways."""
    points = {
        name: (results.estimate(index), cv)
        for index, name in enumerate(results.policies)
        if (cv := results.estimate(index, "headway_cv")).mean >= 0
    }
    if not points:
        return []
    image = _chart(lambda axes: plot_trade_off(axes, points), 0.3 + 0.15 * len(points))
    return [Exhibit("Delay against irregularity", "Lower left is better", image)]


def diagram_exhibits(records: Mapping[str, DayRecord]) -> list[Exhibit]:
    """A route's day under each policy. A corridor's many lines would be a tangle at this size."""
    return [
        Exhibit(f"Each bus's path under {name}", "Stops against time", _image(figure))
        for name, figure in diagrams(records).items()
    ]


def diagrams(records: Mapping[str, DayRecord]) -> dict[str, Figure]:
    """They stand side by side, so all count the waiting patrons on one scale."""
    figures = {
        name: time_space_figure(Excerpt({"": record}), size=_DIAGRAM_INCHES)
        for name, record in records.items()
        if is_whole_route(record.scenario)
    }
    strips = [figure.axes[-1] for figure in figures.values()]
    for strip in strips:
        strip.set_ylim(0, max(other.get_ylim()[1] for other in strips))
    return figures


def break_even_text(results: Results, policy: int) -> str:
    """From which stop the policy has repaid its holds to the buses, if it clearly does."""
    saved_s = estimate(_days(results, 0, _SO_FAR) - _days(results, policy, _SO_FAR))
    name, stops = results.policies[policy], results.scenario.stops
    if not saved_s.low[-1] > 0:
        return ""

    def from_then_on(is_ahead: np.ndarray) -> str:
        index = np.flatnonzero(~is_ahead).max(initial=-1) + 1
        return f"stop {index + 1} ({stops[index].name})"

    on_average, clearly = from_then_on(saved_s.mean > 0), from_then_on(saved_s.low > 0)
    doubt = "" if clearly == on_average else f", and beyond the margin of error from {clearly}"
    return f"Under {name}, they have from {on_average} of {len(stops)} on{doubt}."


def _days(results: Results, policy: int, measure: str) -> np.ndarray:
    """As `Results.days`, but with the delay of all lines' buses, and that up to each stop."""
    if measure == FOR_BUSES:
        return bus_delay_s(results.scenario, {"line_delay_s": results.days(policy, "line_delay_s")})
    if measure != _SO_FAR:
        return results.days(policy, measure)
    holding_s = np.nan_to_num(results.days(policy, "holding_s"))
    return holding_s[:, None] + np.nan_to_num(results.days(policy, "stop_delay_s")).cumsum(axis=1)


def _exhibit(
    results: Results, kind: str, names: Sequence[str], measure: str, title: str, label: str
) -> Exhibit:
    series: dict[str, Estimate] = {
        name: estimate(_days(results, index, measure))
        for index, name in enumerate(results.policies)
    }
    plot = plot_by_stop if kind == "stop" else plot_by_line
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
    return _image(figure)


def _image(figure: Figure) -> str:
    return data_uri("image/svg+xml", figure_bytes(figure, ".svg"))
