"""Vehicles that come back, worked out on paper. A trip takes 10 + 50 + 10 s."""

import numpy as np
import pytest
from corridors import Holds, column, corridor, day, line, stop
from scipy import stats

import busgym

TWO_STOPS = [stop("S1"), stop("S2", link_s=50)]


def route(rush_s=500, warmup_s=0, **line_keys):
    return corridor(TWO_STOPS, [line("A", **line_keys)], warmup_s=warmup_s, rush_s=rush_s)


def starts_s(table, **where):
    return column(table, "corridor_arrival_s", stop="S1", **where)


def test_a_trip_waits_for_its_vehicle_to_return_and_rest():
    table = day(route(fleet=2, return_s=100, layover_s=60))
    assert starts_s(table) == [100, 200, 330, 430, 560]
    assert column(table, "vehicle", stop="S1") == [1, 2, 1, 2, 1]


def test_a_vehicle_that_is_ready_early_waits_for_its_trip():
    table = day(route(fleet=2, return_s=20))
    assert starts_s(table) == [100, 200, 300, 400, 500]
    assert column(table, "ready_s", stop="S1")[2:] == [190, 290, 390]


def test_a_hold_delays_the_vehicles_next_trips():
    table = day(route(fleet=2, return_s=100, layover_s=60), Holds(40))
    assert starts_s(table) == [100, 200, 370, 430, 600]


def test_when_ready_a_rush_trip_ignores_its_slot_and_a_warm_up_trip_does_not():
    table = day(route(300, 200, fleet=1, return_s=5, dispatch="when_ready"))
    assert starts_s(table) == [100, 200, 275, 350, 425]


def test_a_trip_never_starts_before_the_one_before_it():
    """Vehicle 1 is ready at 180, but trip 2 is due at 200. Trip 3 then queues behind it."""
    table = day(route(fleet=2, return_s=10, dispatch="when_ready"))
    assert starts_s(table) == [100, 200, 200, 280, 290]


def test_each_line_has_its_own_fleet():
    lines = [line("A", fleet=1, layover_s=80), line("B", offset_s=20, fleet=1, layover_s=50)]
    table = day(corridor(TWO_STOPS, lines, rush_s=320))
    assert starts_s(table, line="A") == [100, 250, 400]
    assert starts_s(table, line="B") == [120, 240, 360]


def test_a_vehicle_comes_back_empty():
    through = line("A", fleet=1, od_per_h=[[0, 0, 3600], [0, 0, 0]])
    keys = {"alighting": "explicit", "patron_arrivals": "even", "boarding_s": 0, "lost_time_s": 0}
    table = day(corridor(TWO_STOPS, [through], rush_s=300, **keys))
    assert column(table, "load", stop="S2") == [100, 100, 100]


def test_the_return_is_lognormal_with_its_mean_and_sd_whatever_the_pace():
    scenario = route(170_000, fleet=1, return_s=30, return_sd_s=15, dispatch="when_ready")
    table = day(scenario, pace_sd=0.5)
    returns_s = np.subtract(starts_s(table)[1:], column(table, "departure_s", stop="S2")[:-1])
    expected = stats.lognorm(np.log(1.25) ** 0.5, scale=30 / 1.25**0.5)
    assert stats.kstest(returns_s, expected.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("keys", "needed"),
    [
        ({"return_s": 100, "layover_s": 60}, 3),
        ({"return_s": 330}, 4),
        ({"return_s": 331}, 5),
        ({"return_s": 100, "slots_s": [50, 100, 150, 200, 500]}, 4),
    ],
)
def test_a_fleet_too_small_is_told_how_many_vehicles_it_needs(keys, needed, caplog):
    slots_s = keys.get("slots_s", list(range(100, 1001, 100)))
    for fleet in (needed, needed - 1):
        scenario = busgym.load_scenario(route(1000, fleet=fleet, **keys), {"name": str(keys)})
        is_on_time = starts_s(day(scenario)) == slots_s
        assert is_on_time == (fleet == needed) == ("vehicles" not in caplog.text)
    assert f"needs {needed} vehicles" in caplog.text
