"""What an experiment reports: claims, figures and tables, as data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from baselines.paper.claims import Claim
from baselines.paper.study import Draws, Interval, Run, Study, columns, interval, unheld

CUMULATIVE_DELAY = "Cumulative delay (s per bus)"
DELAY_SAVED = "Cumulative delay saved (s per bus)"
HOLDING = "Holding (s per bus)"
DEPARTURE_CV = "Departure headway CV (sd ÷ mean)"
PER_STOP = {
    "stop_delay_s": "Delay at the stop (s per bus)",
    "arrival_headway_cv": "Arrival headway CV (sd ÷ mean)",
    "traffic_intensity": "Traffic intensity (berths in use)",
}


class Series(NamedTuple):
    """A curve, or a rule's settings.

    Attributes:
        label: Its entry in the legend.
        x: Where its points lie.
        y: Their figures and intervals.
        policy: Gives it the colour that this policy has everywhere.
        notes: A word beside each point.
        x_interval: The intervals of `x`, where that is measured too.
    """

    label: str
    x: Sequence[float]
    y: Interval
    policy: str
    notes: Sequence[str] = ()
    x_interval: Interval | None = None


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]


class Chart(NamedTuple):
    """A figure. Its `name` is that of its picture and its CSV file."""

    name: str
    caption: str
    panels: Sequence[Panel]


class Table(NamedTuple):
    """Rows of text, numbers and intervals, by heading. Its `name` is that of its CSV file."""

    name: str
    caption: str
    rows: Sequence[Mapping[str, Any]]


class Section(NamedTuple):
    title: str
    setup: str
    charts: Sequence[Chart]
    claims: Sequence[Claim] = ()
    tables: Sequence[Table] = ()


def curve(
    label: str, x: Sequence[float], points: Iterable[Draws], policy: str = "headway"
) -> Series:
    return Series(label, x, interval(columns(points)), policy)


def stops_panel(study: Study, title: str, runs: Iterable[Run], measure: str) -> Panel:
    """One of `PER_STOP` along the corridor, under each run's policy."""
    means = {run.policy: study.mean(run, measure).T for run in runs}
    series = [curve(name, range(1, len(own) + 1), own, name) for name, own in means.items()]
    return Panel(title, "Stop", PER_STOP[measure], series)


def so_far_panel(title: str, y_label: str, curves: Mapping[str, Draws]) -> Panel:
    """Figures from the control point to the last stop. The curve named `none` is unheld."""
    series = [
        curve(label, range(draws.shape[1]), draws.T, "none" if label == "none" else "headway")
        for label, draws in curves.items()
    ]
    return Panel(title, "Stop (0 is the control point)", y_label, series)


def savings_panel(study: Study, title: str, runs: Mapping[str, Run]) -> Panel:
    """What holding has saved by each stop, in each of the labelled runs."""
    saved_s = {label: study.saving_so_far_s(run) for label, run in runs.items()}
    return so_far_panel(title, DELAY_SAVED, saved_s)


def payoff_cells(study: Study, run: Run) -> dict[str, Interval]:
    """The columns of a table that say whether holding pays."""
    return {
        "Delay unheld (s)": interval(study.mean(unheld(run))),
        "Holding (s)": interval(study.mean(run, "holding_s")),
        "Saved (%)": interval(study.saving_percent(run)),
        "Pays from stop": interval(study.break_even_stop(run)),
    }
