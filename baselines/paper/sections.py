"""What an experiment reports: claims, figures and tables, as data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from baselines.paper.claims import Claim
from baselines.paper.study import Draws, Interval, Run, Study, interval, unheld

STOP = "Stop"
STOP_OR_ENTRY = "Stop (0 is the control point)"
STOP_DELAY = "Delay at the stop (s per bus)"
CUMULATIVE_DELAY = "Cumulative delay (s per bus)"
DELAY_SAVED = "Cumulative delay saved (s per bus)"
HOLDING = "Holding (s per bus)"
ARRIVAL_CV = "Arrival headway CV (sd ÷ mean)"
DEPARTURE_CV = "Departure headway CV (sd ÷ mean)"


class Series(NamedTuple):
    """A curve, or a rule's settings.

    Attributes:
        label: Its entry in the legend.
        x: Where its points lie.
        y: Their figures and intervals.
        policy: Gives it the colour that this policy has everywhere.
        variant: Tells apart series of one policy, from 0 to 4.
        notes: A word beside each point.
        x_interval: The intervals of `x`, where that is measured too.
    """

    label: str
    x: Sequence[float]
    y: Interval
    policy: str
    variant: int = 0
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


def by_stop(label: str, draws: Draws, policy: str, variant: int = 0, first: int = 1) -> Series:
    """A curve along the corridor."""
    return Series(label, range(first, first + draws.shape[1]), interval(draws), policy, variant)


def with_and_without(study: Study, run: Run, measure: str) -> list[Series]:
    """A per-stop measure without holding, and under the run's policy."""
    return [
        by_stop(each.policy, study.mean(each, measure), each.policy) for each in (unheld(run), run)
    ]


def payoff_cells(study: Study, run: Run) -> dict[str, Interval]:
    """The columns of a table that say whether holding pays."""
    return {
        "Delay unheld (s)": interval(study.mean(unheld(run))),
        "Holding (s)": interval(study.mean(run, "holding_s")),
        "Saved (%)": interval(study.saving_percent(run)),
        "Pays from stop": interval(study.break_even_stop(run)),
    }
