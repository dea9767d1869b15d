"""What an experiment reports, as data: a section of claims, charts and tables.

A claim is what the paper says, counted once. A reading is one way of testing it, since the text
may leave a setting open or have several parts. A check is one quantity of a reading.
"""

import enum
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from baselines.paper.study import BootstrapEstimate, Case, Draws, Study, columns, summarise

TOLERANCE = 0.1
"""How far, as a share, our value may lie from a number that the paper gives."""
CUMULATIVE_DELAY = "Cumulative delay (s per bus)"
DELAY_SAVED = "Cumulative delay saved (s per bus)"
HOLDING = "Holding (s per bus)"
DEPARTURE_CV = "Departure headway CV (sd ÷ mean)"
PER_STOP = {
    "stop_delay_s": "Delay at the stop (s per bus)",
    "arrival_headway_cv": "Arrival headway CV (sd ÷ mean)",
    "traffic_intensity": "Traffic intensity (berths in use)",
}


class Agreement(enum.StrEnum):
    AGREES = "agrees"
    UNDECIDED = "too close to call"
    DISAGREES = "does not agree"


class Status(enum.StrEnum):
    HOLDS = "holds"
    PARTLY = "holds in part"
    FAILS = "does not hold"
    OPEN = "needs more days"


class Check(NamedTuple):
    """One of our quantities, and the open range in which a claim needs it to lie."""

    quantity: str
    ours: BootstrapEstimate
    least: float
    most: float

    @property
    def agreement(self) -> Agreement:
        low, high = self.ours.low, self.ours.high
        if self.least < low and high < self.most:
            return Agreement.AGREES
        if high <= self.least or low >= self.most:
            return Agreement.DISAGREES
        return Agreement.UNDECIDED

    @property
    def criterion(self) -> str:
        least, most = (f"{bound:.4g}".replace("-", "−") for bound in (self.least, self.most))
        if self.most == math.inf:
            return f"above {least}"
        return f"below {most}" if self.least == -math.inf else f"{least} to {most}"


Readings = dict[str, list[Check]]
"""The checks of each reading, by its wording."""


def worst_agreement(checks: Sequence[Check]) -> Agreement:
    """How far a reading agrees with the paper."""
    return max((check.agreement for check in checks), key=list(Agreement).index)


class Claim(NamedTuple):
    """What the paper says, where it says so, and how we test it."""

    text: str
    source: str
    readings: Readings

    @property
    def status(self) -> Status:
        agreements = set(map(worst_agreement, self.readings.values()))
        if {Agreement.AGREES, Agreement.DISAGREES} <= agreements:
            return Status.PARTLY
        if Agreement.UNDECIDED in agreements:
            return Status.OPEN
        return Status.HOLDS if Agreement.AGREES in agreements else Status.FAILS


class Series(NamedTuple):
    """A curve, or a rule's settings.

    Attributes:
        label: Its name in the legend.
        x: Where its points lie.
        y: Their values and intervals.
        policy: Gives it the colour that this policy has everywhere.
        notes: A word beside each point.
        measured_x: The intervals of `x`, where that is measured too.
    """

    label: str
    x: Sequence[float]
    y: BootstrapEstimate
    policy: str
    notes: Sequence[str] = ()
    measured_x: BootstrapEstimate | None = None


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]


class Chart(NamedTuple):
    """Panels that make one picture. Its `name` is that of its PNG and its CSV file."""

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


def above(quantity: str, draws: Draws, least: float = 0) -> Check:
    return Check(quantity, summarise(draws), least, math.inf)


def below(quantity: str, draws: Draws, most: float = 0) -> Check:
    return Check(quantity, summarise(draws), -math.inf, most)


def near(quantity: str, draws: Draws, expected: float, tolerance: float = TOLERANCE) -> Check:
    return Check(quantity, summarise(draws), expected * (1 - tolerance), expected * (1 + tolerance))


def curve(
    label: str, x: Sequence[float], points: Iterable[Draws], policy: str = "headway"
) -> Series:
    return Series(label, x, summarise(columns(points)), policy)


def stops_panel(study: Study, title: str, cases: Iterable[Case], measure: str) -> Panel:
    """One of `PER_STOP` along the corridor, under each case's policy."""
    means = {case.policy: study.mean(case, measure).T for case in cases}
    series = [curve(name, range(1, len(own) + 1), own, name) for name, own in means.items()]
    return Panel(title, "Stop", PER_STOP[measure], series)


def so_far_panel(title: str, y_label: str, curves: Mapping[str, Draws]) -> Panel:
    """Quantities from the control point to the last stop. The curve named `none` is unheld."""
    series = [
        curve(label, range(draws.shape[1]), draws.T, "none" if label == "none" else "headway")
        for label, draws in curves.items()
    ]
    return Panel(title, "Stop (0 is the control point)", y_label, series)


def savings_panel(study: Study, title: str, cases: Mapping[str, Case]) -> Panel:
    """What holding has saved by each stop, in each of the labelled cases."""
    saved_s = {label: study.saving_so_far_s(case) for label, case in cases.items()}
    return so_far_panel(title, DELAY_SAVED, saved_s)


def payoff_cells(study: Study, case: Case) -> dict[str, BootstrapEstimate]:
    """The columns of a table that say whether holding pays."""
    return {
        "Delay unheld (s)": study.estimate(case.unheld),
        "Holding (s)": study.estimate(case, "holding_s"),
        "Saved (%)": summarise(study.saving_percent(case)),
        "Pays from stop": summarise(study.break_even_stop(case)),
    }
