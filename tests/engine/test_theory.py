"""Results that queueing theory gives."""

import math

import numpy as np
import pytest
from corridors import corridor, day, line, stop
from scipy import stats

import busgym


def stop_delays_s(scenario, days=30, **overrides):
    results = busgym.evaluate(scenario, ["none"], days, overrides=overrides)
    return results.days(0, "stop_delay_s")[:, 0]


def assert_mean(values, expected):
    error = stats.sem(values)
    assert error < 0.02 * expected
    assert values.mean() == pytest.approx(expected, abs=3.5 * error)


def assert_less(smaller_s, larger_s):
    """On the same days, by over four standard errors."""
    assert (larger_s - smaller_s).mean() > 4 * stats.sem(larger_s - smaller_s)


def poisson_buses(berths, headway_s, lost_time_s, line_keys=(), **keys):
    keys_of_line = {"arrival_distribution": "poisson", "held": False, **dict(line_keys)}
    lines = [line("A", headway_s=headway_s, **keys_of_line)]
    times = {"warmup_s": 5000, "rush_s": 170_000, "lost_time_s": lost_time_s}
    return corridor([stop("S1", berths)], lines, **times | keys)


@pytest.mark.parametrize("use", [0.3, 0.6, 0.8])
def test_one_berth_with_poisson_buses_and_no_patrons_has_the_md1_delay(use):
    dwell_s = 25 * use
    assert_mean(stop_delays_s(poisson_buses(1, 25, dwell_s)), use * dwell_s / (2 * (1 - use)))


def test_pulling_in_and_out_is_part_of_the_md1_service_time():
    scenario = poisson_buses(1, 40, 10, pull_in_s=4, pull_out_s=6)
    assert_mean(stop_delays_s(scenario), 0.5 * 20 / (2 * (1 - 0.5)))


def two_kinds_of_bus(berths, headway_s, short_s, long_s):
    """Four in five buses dwell for `short_s`, and the others for `long_s`."""
    keys = {"arrival_distribution": "poisson", "held": False}
    alightings_per_h = (long_s - short_s) * 3600 / (5 * headway_s)
    lines = [
        line("short", headway_s=1.25 * headway_s, **keys),
        line("long", headway_s=5 * headway_s, alightings_per_h=[alightings_per_h], **keys),
    ]
    times = {"warmup_s": 5000, "rush_s": 170_000, "lost_time_s": short_s, "alighting_s": 1}
    return corridor([stop("S1", berths)], lines, alighting="explicit", **times)


def test_one_berth_with_varied_dwells_has_the_pollaczek_khinchine_delay():
    mean_s, mean_square = 0.8 * 5 + 0.2 * 55, 0.8 * 5**2 + 0.2 * 55**2
    assert_mean(stop_delays_s(two_kinds_of_bus(1, 30, 5, 55)), mean_square / (2 * (30 - mean_s)))


@pytest.mark.parametrize("berths", [2, 3])
def test_when_dwells_vary_widely_limited_beats_none_and_free_beats_both(berths):
    scenario = two_kinds_of_bus(berths, 25, 5, 75)
    none, limited, free = (
        stop_delays_s(scenario, overtaking=name) for name in ("none", "limited", "free")
    )
    assert_less(limited, none)
    assert_less(free, limited)


def test_when_dwells_are_regular_limited_can_lose_and_free_still_wins():
    scenario = two_kinds_of_bus(3, 11, 20, 22)
    none, limited, free = (
        stop_delays_s(scenario, overtaking=name) for name in ("none", "limited", "free")
    )
    assert_less(none, limited)
    assert_less(free, none)


def test_patrons_wait_half_the_gap_times_one_plus_its_squared_cv():
    lines = [line("A", arrival_spread=0.5, boardings_per_h=[720])]
    scenario = corridor([stop("S1")], lines, rush_s=170_000, lost_time_s=0, boarding_s=0)
    gaps_s = np.diff(day(scenario)["arrival_s"])
    wait_s = busgym.evaluate(scenario, ["none"], 1).days(0, "patron_wait_s")[0]
    assert wait_s == pytest.approx(
        gaps_s.mean() * (1 + stats.variation(gaps_s) ** 2) / 2, rel=0.015
    )


def test_the_mean_dwell_is_the_lost_time_plus_the_boarding_of_one_headway():
    lines = [line("A", arrival_spread=0.5, boardings_per_h=[540])]
    scenario = corridor([stop("S1", 2)], lines, warmup_s=1000, rush_s=100_000)
    intensity = busgym.evaluate(scenario, ["none"], 10).days(0, "traffic_intensity")[:, 0]
    assert_mean(intensity, (10 + 0.15 * 100 * 2) / 100)


def test_schedule_holding_is_the_mean_earliness_of_a_normal_arrival():
    scenario = corridor([stop("S1")], [line("A", arrival_spread=0.1)], warmup_s=100, rush_s=50_000)
    holds_s = busgym.evaluate(scenario, ["schedule"], 30).days(0, "holding_s")
    assert_mean(holds_s, 10 / math.sqrt(2 * math.pi))
