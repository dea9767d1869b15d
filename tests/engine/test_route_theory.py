"""Results that the theory of bus routes gives."""

import math

import numpy as np
import pytest
from corridors import Holds, column, corridor, day, flow, fluid, line, stop

import busgym


@pytest.mark.parametrize("door_share", [0.05, 0.15])
def test_lateness_grows_at_each_stop_as_newell_and_potts_found(door_share):
    stops = [stop("S1"), *(stop(f"S{number}", link_s=60) for number in range(2, 6))]
    lines = [line("A", headway_s=600, boardings_per_h=[flow(door_share)] * 5)]
    scenario = fluid(stops, lines, rush_s=1800, patrons_start="first_bus")
    on_time_s, late_s = (
        column(day(scenario, Holds(0, 0, hold_s)), "departure_s", bus=3) for hold_s in (0, 20)
    )
    expected_s = 20 / (1 - door_share) ** np.arange(1, 6)
    assert np.subtract(late_s, on_time_s) == pytest.approx(expected_s, rel=0.003)


def osuna_newell_wait(least_gap):
    """E[h²] ÷ 2E[h], where h is the larger of the least gap and a round trip of mean 1."""
    longer = math.exp(-least_gap)
    return (least_gap**2 + 2 * (least_gap + 1) * longer) / (2 * (least_gap + longer))


def test_one_vehicle_with_exponential_round_trips_has_the_waits_of_osuna_and_newell():
    stops = [stop("S1"), stop("S2", link_mean_s=100, link_sd_s=100, link_distribution="gamma")]
    lines = [line("A", fleet=1, dispatch="when_ready", boardings_per_h=[180, 0])]
    scenario = corridor(stops, lines, rush_s=170_000, lost_time_s=0, boarding_s=0)
    gaps = [0.9012, 0, 0.6, 1.2]
    results = busgym.evaluate(scenario, [f"headway:eta={gap}" for gap in gaps], 40)
    assert (osuna_newell_wait(0.9012), osuna_newell_wait(0)) == pytest.approx((0.9012, 1), 1e-4)
    for case, gap in enumerate(gaps):
        wait_s = results.estimate(case, "patron_wait_s")
        assert wait_s.se < 0.7
        assert wait_s.mean == pytest.approx(100 * osuna_newell_wait(gap), abs=3.5 * wait_s.se)
        assert case == 0 or results.difference(case, "patron_wait_s").low > 0


class ShareOfTheGapBehind:
    forecast, observation = "live", None

    def __init__(self, share):
        self.share = share

    def holds_s(self, decisions):
        return np.nan_to_num(
            self.share * (decisions.forecasts_s[:, 0] - decisions.time_s), posinf=0
        )


@pytest.mark.parametrize(("vehicles", "share"), [(4, 0.5), (3, 0.3), (6, 0.6)])
def test_headways_on_a_ring_equalise_as_bartholdi_and_eisenstein_proved(vehicles, share):
    lines = [line("A", fleet=vehicles, return_s=400, dispatch="when_ready")]
    scenario = corridor([stop("S1"), stop("S2", link_s=600)], lines, rush_s=40_000, lost_time_s=0)
    gaps_s = np.diff(column(day(scenario, ShareOfTheGapBehind(share)), "departure_s", stop="S1"))
    assert np.ptp(gaps_s[:vehicles]) > 100
    assert gaps_s[-20:-2] == pytest.approx(1000 / (vehicles - share), rel=1e-3)
