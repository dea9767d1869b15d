"""Results that theory gives for signals, limits and orders."""

import numpy as np
import pytest
from corridors import Ordering, column, corridor, day, line, measures, stop

import busgym

CYCLE_S, RED_S, DAYS = 90, 50, 20_000


class AlwaysAsking:
    observation = None

    def orders(self, bus):
        return busgym.Orders(priority=True)


def signal_delays_s(policy, **keys):
    """The offset is drawn anew each day, so the one rush bus comes at a uniformly random phase."""
    signals = [{"cycle_s": CYCLE_S, "green_s": CYCLE_S - RED_S, "at": 0.4}]
    stops = [stop("S1"), stop("S2", link_s=100, signals=signals)]
    scenario = corridor(stops, [line("A", [100, 400])], warmup_s=200, lost_time_s=0, **keys)
    return busgym.evaluate(scenario, [policy], DAYS).days(0, "trip_time_s") - 100


def assert_mean(values, expected):
    assert values.mean() == pytest.approx(expected, abs=3.5 * values.std() / len(values) ** 0.5)


def test_the_delay_at_a_signal_has_the_mean_and_variance_of_a_random_arrival():
    delays_s, mean_s = signal_delays_s("none"), RED_S**2 / (2 * CYCLE_S)
    assert_mean(delays_s, mean_s)
    assert_mean((delays_s - mean_s) ** 2, RED_S**3 / (3 * CYCLE_S) - mean_s**2)


@pytest.mark.parametrize("priority_s", [5, 15, 25, 60])
def test_priority_shortens_the_red_at_both_ends(priority_s):
    delays_s = signal_delays_s(AlwaysAsking(), priority_s=priority_s).round(9)
    assert_mean(delays_s, max(RED_S - 2 * priority_s, 0) ** 2 / (2 * CYCLE_S))


def assert_same_visits(first, second):
    for name in ("arrival_s", "berth_entry_s", "door_close_s", "departure_s", "boardings"):
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


@pytest.mark.parametrize("hold_at", ["lane", "stop"])
@pytest.mark.parametrize(
    ("scenario", "rule"), [("two-way", "even-headway:alpha=2"), ("guangzhou", "headway:by=group")]
)
def test_a_limit_of_zero_gives_the_day_without_holding(scenario, rule, hold_at):
    points = ["entry", *(each.name for each in busgym.load_scenario(scenario).stops[::3])]
    keys = {"hold_at": hold_at, "control_points": points}
    assert_same_visits(day(scenario, rule, hold_limit_s=0, **keys), day(scenario, **keys))
    assert measures(scenario, rule, hold_limit_s=0, **keys)["holding_s"] == 0


def test_neutral_orders_and_incidents_that_never_happen_give_the_day_without_their_keys():
    incidents = [
        {"kind": "stall", "duration_s": 300, "chance": 0},
        {"kind": "slow_link", "duration_s": 900, "factor": 3, "chance": 0},
        {"kind": "crowd", "duration_s": 900, "factor": 3, "chance": 0},
    ]
    keys = {"min_speed": 0.5, "max_speed": 2, "drop_off_only": True, "priority_s": 10}
    keys["incidents"] = incidents
    assert_same_visits(day("two-way", Ordering(), **keys), day("two-way"))
    street = measures("two-way", Ordering(), **keys)
    for name, value in measures("two-way").items():
        np.testing.assert_allclose(street[name], value, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("speed", [0.6, 1.3])
@pytest.mark.parametrize("link_sd_s", [0, 30])
def test_a_buss_driving_time_is_divided_by_its_speed(speed, link_sd_s):
    links = [stop(f"S{mean_s}", link_mean_s=mean_s, link_sd_s=link_sd_s) for mean_s in (40, 70, 95)]
    keys = {"rush_s": 2000, "lost_time_s": 0, "min_speed": 0.5, "max_speed": 1.5}
    scenario = corridor([stop("S1"), *links], [line("A", [100, 2000])], **keys)
    plain_s, ordered_s = (
        np.diff(column(day(scenario, Ordering({}, orders)), "arrival_s", bus=2))
        for orders in ({}, {"speed": speed})
    )
    assert ordered_s == pytest.approx(plain_s / speed)
