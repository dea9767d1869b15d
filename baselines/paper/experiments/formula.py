"""The closed form for holding delay, against the simulator."""

import math

import numpy as np

from baselines.paper import sections
from baselines.paper.claims import Check, Claim, above, near
from baselines.paper.closed_form import expected_hold_s, mean_hold_s
from baselines.paper.sections import Chart, Panel, Section, curve
from baselines.paper.study import Draws, Run, Study, columns, headway_run, least_rise, unheld
from busgym.scenario import uniform_corridor

_HEADWAY_S = 200
_SMALL_SPREADS, _LARGE_SPREAD = (0.1, 0.2), 0.8
_SPREADS = (*_SMALL_SPREADS, 0.4, _LARGE_SPREAD)
_BUSES = (2, 5, 10, 20, 40, 60, 90)
_RUSH_BUSES = _BUSES[-1]
_PAPER_COEFFICIENTS = {2: 0.60, 300: 2.87}


def lone_line(buses: int, arrival_spread: float) -> Run:
    """A line's first buses, held a full headway apart before one stop with no patrons."""
    scenario = uniform_corridor(
        stops=1,
        lines=1,
        headway_s=_HEADWAY_S,
        arrival_spread=arrival_spread,
        boardings_per_h=0,
        warmup_s=0,
        rush_s=buses * _HEADWAY_S,
    )
    return headway_run(scenario, eta=1)


_RUNS = {(buses, spread): lone_line(buses, spread) for spread in _SPREADS for buses in _BUSES}
RUNS = list(_RUNS.values())


def section(study: Study) -> Section:
    return Section(
        "The closed form for holding delay",
        f"One line with a headway of {_HEADWAY_S} s, no warm-up and η = 1. The closed form takes "
        "buses to arrive in timetable order, which they do less as the arrival spread C_H grows. "
        f"Claims are judged over {_RUSH_BUSES} buses, a five-hour rush.",
        [
            Chart(
                "closed-form",
                "The mean hold of a line's first buses: equation 3 and the simulator.",
                [_panel(study, spread) for spread in _SPREADS],
            )
        ],
        [_accuracy_claim(study), _growth_claim(study)],
    )


def _holds_s(study: Study, spread: float) -> Draws:
    return columns(study.mean(_RUNS[buses, spread], "holding_s") for buses in _BUSES)


def _panel(study: Study, spread: float) -> Panel:
    exact_s = (np.full(2, mean_hold_s(buses, _HEADWAY_S, spread)) for buses in _BUSES)
    series = [
        curve("simulated", _BUSES, _holds_s(study, spread).T),
        curve("equation 3", _BUSES, exact_s),
    ]
    return Panel(f"C_H = {spread:g}", "Buses so far", sections.HOLDING, series)


def _accuracy(study: Study, spread: float) -> Check:
    ratio = mean_hold_s(_RUSH_BUSES, _HEADWAY_S, spread) / _holds_s(study, spread)[:, -1]
    return near(f"Equation 3 ÷ simulated, C_H = {spread:g}", ratio, 1)


def _accuracy_claim(study: Study) -> Claim:
    readings = {
        "The closed form is very accurate, where buses rarely swap places.": [
            _accuracy(study, spread) for spread in _SMALL_SPREADS
        ],
        "The closed form is very accurate, at an arrival spread like Guangzhou's.": [
            _accuracy(study, _LARGE_SPREAD)
        ],
    }
    return Claim("The closed form predicts holding delay very accurately.", "Appendix B", readings)


def _growth_claim(study: Study) -> Claim:
    narrow, wide = _SMALL_SPREADS
    narrow_s, wide_s = _holds_s(study, narrow), _holds_s(study, wide)
    ratio = wide_s[:, -1] / narrow_s[:, -1]
    spread = study.mean(unheld(_RUNS[_RUSH_BUSES, wide]), "arrival_headway_cv")[:, 0]
    readings = {
        "Holding delay is proportional to the spread of arrivals.": [
            near(f"Hold at C_H = {wide:g} ÷ hold at {narrow:g}", ratio, wide / narrow)
        ],
        "The mean hold keeps growing with the number of buses.": [
            above(f"Smallest rise along the curve, C_H = {wide:g} (s)", least_rise(wide_s))
        ],
        "The coefficient of equation 2 grows from 0.60 at bus 2 to 2.87 at bus 300.": [
            near(f"At bus {bus}", np.full(2, expected_hold_s(bus, 1, 1)), expected, 0.01)
            for bus, expected in _PAPER_COEFFICIENTS.items()
        ],
        "Headways at the entry have a CV of √2 C_H.": [
            near(f"CV at C_H = {wide:g}", spread, math.sqrt(2) * wide)
        ],
    }
    text = "Holds for a full headway grow with the spread of arrivals, and through the rush."
    return Claim(text, "§3.1", readings)
