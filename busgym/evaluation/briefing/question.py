"""What holding is asked to improve, and for whom."""

from typing import NamedTuple

import numpy as np

from busgym.engine.measures import Measures
from busgym.evaluation.estimates import bus_delay_s
from busgym.evaluation.verdict import MIN_GAIN_S
from busgym.scenario import Scenario, service

FOR_PATRONS, FOR_BUSES = "patron_delay_s", "bus_delay_s"
UNITS = {
    FOR_BUSES: "s of delay per bus",
    FOR_PATRONS: "s of delay per patron",
    "patron_time_s": "s per patron",
}
_AS_PLAYED = ("cumulative_delay_s", "patron_wait_s", "patron_time_s", FOR_PATRONS)


class Question(NamedTuple):
    """A measure of `UNITS`, the least saving that counts, and the one line asked about, if any."""

    measure: str
    min_gain_s: float = MIN_GAIN_S
    line: str | None = None

    @property
    def party(self) -> str:
        if self.measure == FOR_BUSES:
            return "buses"
        return "patrons" if self.line is None else f"patrons of line {self.line}"

    def lines(self, scenario: Scenario) -> list[int]:
        """The indices of the lines asked about."""
        return [index for index, own in enumerate(scenario.lines) if self.line in (None, own.name)]

    def figures(self, scenario: Scenario, days: Measures) -> Measures:
        """The measures that stay comparable when a plan holds other lines, a number a day each.

        Where one line is asked about, the patrons' wait and delay are that line's.
        """
        cvs = days["line_headway_cv"]
        stops = np.array([len(service.served_stops(scenario, line)) for line in scenario.lines])
        pairs = ~np.isnan(cvs) @ stops
        figures = {
            FOR_BUSES: bus_delay_s(scenario, days),
            "all_lines_headway_cv": np.nan_to_num(cvs) @ stops / np.where(pairs > 0, pairs, np.nan),
            **{name: days[name] for name in _AS_PLAYED if name in days},
        }
        if self.line is not None:
            [line] = self.lines(scenario)
            figures["all_lines_patron_delay_s"] = days[FOR_PATRONS]
            for name in ("patron_wait_s", FOR_PATRONS):
                figures[name] = days[f"line_{name}"][:, line]
        return figures

    def cost(self, scenario: Scenario, days: Measures) -> np.ndarray:
        return self.figures(scenario, days)[self.measure]
