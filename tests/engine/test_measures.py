"""Every measure of one small day, worked out on paper.

Line A's first bus comes in the warm-up. Its second is held for 20 s. Line B is not held.

    bus   entry  hold  S1 arrival, departure  S2 arrival, departure
    A1      100            100, 110               160, 170
    A2      300    20      320, 330               380, 390
    A3      400            400, 415               465, 475
    A4      600            600, 610               660, 670
    B1      395            395, 405
"""

import numpy as np
import pytest
from corridors import Holds, corridor, line, measures, stop

STOPS = [stop("S1"), stop("S2", link_s=50), stop("S3", link_s=50)]
LINES = [
    line("A", [100, 300, 400, 600], last_stop="S2"),
    line("B", [395], headway_s=200, last_stop="S1", held=False),
]
DEPARTURE_CV = 55 / 140  # gaps of 85 and 195
EXPECTED = {
    "holding_s": 20 / 3,
    "stop_delay_s": [5 / 4, 0, np.nan],
    "cumulative_delay_s": 20 / 3 + 5 / 4,
    "headway_cv": DEPARTURE_CV,
    "stop_headway_cv": [DEPARTURE_CV, DEPARTURE_CV, np.nan],
    "arrival_headway_cv": [60 / 140, DEPARTURE_CV, np.nan],
    "traffic_intensity": [10 / 100 + 10 / 200, 10 / 100, np.nan],
    "patron_wait_s": np.nan,
    "trip_time_s": (90 + 75 + 70) / 3,
    "trip_time_p95_s": 75 + 0.9 * (90 - 75),
    "line_holding_s": [20 / 3, 0],
    "line_delay_s": [25 / 3, 0],
    "line_headway_cv": [DEPARTURE_CV, np.nan],
    "line_trip_time_s": [(90 + 75 + 70) / 3, 10],
}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_measure_has_its_value_on_paper(name):
    measured = measures(corridor(STOPS, LINES, warmup_s=200), Holds(20))
    assert measured[name] == pytest.approx(EXPECTED[name], nan_ok=True)


def test_departure_headways_are_taken_after_the_hold_at_that_stop():
    scenario = corridor([stop("S1")], [line("A", [100, 150, 300])], control_points=["S1"])
    measured = measures(scenario, Holds(0, 50))
    assert measured["stop_headway_cv"] == pytest.approx([0], abs=1e-6)
    assert measured["arrival_headway_cv"] == pytest.approx([50 / 100])


def test_headway_cv_is_the_mean_over_pairs_of_line_and_stop():
    lines = [line("A", [100, 150, 300]), line("B", [20, 120, 220], last_stop="S1")]
    measured = measures(corridor(STOPS[:2], lines))
    assert measured["headway_cv"] == pytest.approx((0.5 + 0.5 + 0) / 3)
    assert measured["stop_headway_cv"] == pytest.approx([0.25, 0.5])


def test_without_a_held_line_the_delay_is_that_of_the_stops():
    measured = measures(corridor([stop("S1")], [line("A", [100, 104], held=False)]), "headway")
    assert measured["cumulative_delay_s"] == 6 / 2
    assert np.isnan([measured[name] for name in ("holding_s", "headway_cv", "trip_time_s")]).all()
