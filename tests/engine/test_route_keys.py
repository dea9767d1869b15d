"""Patrons before the first bus, rests, pace and compliance, worked out on paper."""

import numpy as np
import pytest
from corridors import Holds, assert_same_day, column, corridor, day, line, measures, onward_s, stop
from scipy import stats

import busgym

INSTANT = {"lost_time_s": 0, "boarding_s": 0, "patron_arrivals": "even"}


def three_stops(lines, keys=(), **second):
    """On time, a bus leaves S2 70 s after its slot, and then S3 80 s later."""
    stops = [stop("S1"), stop("S2", link_s=50, **second), stop("S3", link_s=70)]
    return corridor(stops, lines, **dict(keys))


def leaving_s(table, name):
    return onward_s(table)[table["stop"] == name]


def mean(scenario, measure, **overrides):
    return busgym.evaluate(scenario, "none", 20, overrides=overrides).estimate(0, measure).mean


def test_the_first_bus_finds_one_headway_of_patrons_at_every_stop():
    scenario = three_stops([line("A", [800, 900], boardings_per_h=[3600, 3600, 0])], INSTANT)
    assert column(day(scenario), "boardings", bus=1) == [800, 850, 0]
    assert column(day(scenario, patrons_start="first_bus"), "boardings") == [100, 100, 0] * 2
    wait_s = measures(scenario, patrons_start="first_bus")["patron_wait_s"]
    assert wait_s == pytest.approx(50, abs=0.5)


def test_pooled_patrons_start_a_joint_headway_before_their_groups_first_bus():
    shared = {"group": "G", "boardings_per_h": [3600]}
    lines = [line("A", [800], **shared), line("B", [830], **shared)]
    scenario = corridor([stop("S1")], lines, common_line_share=0.5, **INSTANT)
    assert column(day(scenario, patrons_start="first_bus"), "boardings") == [50 + 50, 50 + 30]


def test_a_long_route_keeps_its_timetable_without_a_warm_up_as_long_as_its_trip(caplog):
    """A stop takes 10 s, and 12 s for four patrons. The next is 98 s away."""
    stops = [stop("S0"), *(stop(f"S{index}", link_s=98) for index in range(1, 60))]
    lines = [line("A", headway_s=300, boardings_per_h=[48] * 59 + [0])]
    scenario = corridor(stops, lines, name="long", warmup_s=1800, rush_s=7200, boarding_s=3)
    trip_s = mean(scenario, "trip_time_s", patrons_start="first_bus")
    assert trip_s == pytest.approx(59 * 120, rel=0.05) and not caplog.text
    assert mean(scenario, "trip_time_s") > 1.1 * trip_s
    assert "patrons_start" in caplog.text


def test_patrons_of_a_line_that_starts_late_wait_half_a_headway():
    slots_s = list(range(5400, 9001, 600))
    lines = [line("A", slots_s, headway_s=None, boardings_per_h=[60, 60, 0])]
    scenario = three_stops(lines, {"rush_s": 9000, "patrons_start": "first_bus"})
    assert mean(scenario, "patron_wait_s") == pytest.approx(300, rel=0.05)


@pytest.mark.parametrize(
    "rule", ["headway:eta=1", "headway:eta=1,by=group", "daganzo", "xuan", "even-headway", "blend"]
)
def test_punctual_buses_are_not_held_when_the_timetable_changes_its_headway(rule):
    slots_s = [300, 600, 900, 1200, 2100, 3000]
    scenario = three_stops([line("A", slots_s, headway_s=None)], {"rush_s": 3000})
    assert measures(scenario, rule)["holding_s"] == 0


def test_a_layover_lengthens_the_trip_and_is_neither_holding_nor_delay():
    """The second bus uses the berth while the first rests."""
    scenario = three_stops([line("A", [100, 120])], layover_s=600)
    assert column(day(scenario), "arrival_s", stop="S3") == [840, 860]
    measured = measures(scenario)
    assert (measured["trip_time_s"], measured["cumulative_delay_s"]) == (750, 0)


def test_a_layover_adds_no_irregularity():
    lines, keys = [line("A", headway_s=600)], {"rush_s": 7200, "pace_sd": 0.2}
    rested, plain = (measures(three_stops(lines, keys, layover_s=s)) for s in (600, 0))
    assert rested["headway_cv"] == pytest.approx(plain["headway_cv"]) and plain["headway_cv"] > 0


def test_a_bus_that_ends_at_a_stop_does_not_rest_there():
    lines = [line("A", [100]), line("B", [300], last_stop="S2")]
    assert measures(three_stops(lines, layover_s=600))["line_trip_time_s"] == [750, 70]


def test_doors_are_closed_during_a_rest():
    lines = [line("A", [100, 200], boardings_per_h=[0, 3600, 0])]
    table = day(three_stops(lines, INSTANT, layover_s=60))
    assert column(table, "boardings", stop="S2") == [150, 100]


def test_the_timetable_gains_layover_and_slack_and_keeps_them():
    keys, policy = {"control_points": ["S1", "S2", "S3"]}, Holds()
    day(three_stops([line("A", [100])], keys, layover_s=30, slack_s=25), policy)
    assert policy.seen("time_s") == [110, 200, 280]
    assert policy.seen("slot_s") == [110, 225, 305]


@pytest.mark.parametrize(("late_s", "rest_s"), [(-20, 75), (0, 55), (15, 40), (25, 30), (40, 30)])
def test_a_timepoint_holds_for_the_timetable_after_the_layover(late_s, rest_s):
    lines, policy = [line("A", [100], arrival_samples_s=[late_s])], Holds(7)
    scenario = three_stops(
        lines, {"control_points": ["S2"]}, layover_s=30, slack_s=25, timepoint=True
    )
    assert column(day(scenario, policy), "arrival_s", stop="S3") == [247 + late_s + rest_s]
    assert policy.seen("time_s") == [170 + late_s + rest_s]
    measured = measures(scenario)
    assert (measured["trip_time_s"], measured["cumulative_delay_s"]) == (150 + rest_s, 0)


def test_with_ample_slack_buses_leave_a_timepoint_on_time_in_the_order_that_they_came():
    lines, keys = [line("A", arrival_spread=0.8)], {"rush_s": 5000, "pace_sd": 0.8}
    scenario = three_stops(lines, keys, slack_s=900, timepoint=True)
    table = day(scenario)
    order = np.argsort(column(table, "departure_s", stop="S2"))
    assert (np.diff(order) < 0).any()
    assert leaving_s(table, "S2")[order] == pytest.approx(np.arange(100, 5001, 100) + 970)
    assert measures(scenario)["stop_headway_cv"][1] == pytest.approx(0, abs=1e-6)


def test_a_timepoint_at_the_last_stop_keeps_an_early_bus_and_so_its_vehicle():
    lines = [line("A", [100, 200], fleet=1, return_s=5, last_stop="S2")]
    table = day(three_stops(lines, slack_s=45, timepoint=True))
    assert column(table, "corridor_arrival_s", stop="S1") == [100, 100 + 70 + 45 + 5]


def test_one_lognormal_pace_multiplies_all_of_a_trips_links():
    table = day(three_stops([line("A")], {"rush_s": 170_000, "pace_sd": 0.5}))
    first, second = (
        (column(table, "arrival_s", stop=end) - leaving_s(table, start)) / mean_s
        for start, end, mean_s in (("S1", "S2", 50), ("S2", "S3", 70))
    )
    assert first == pytest.approx(second)
    expected = stats.lognorm(np.log(1.25) ** 0.5, scale=1.25**-0.5)
    assert stats.kstest(first, expected.cdf).pvalue > 0.01


def test_a_driver_obeys_all_of_a_trips_holds_or_none():
    keys = {"rush_s": 40_000, "compliance": 0.7, "control_points": ["entry", "S2"]}
    table = day(three_stops([line("A")], keys), Holds(*[5] * 800))
    holds_s = column(table, "hold_before_s", stop="S1")
    assert holds_s == column(table, "hold_after_s", stop="S2") and set(holds_s) == {0, 5}
    assert stats.binomtest(holds_s.count(5), 400, 0.7).pvalue > 0.01


def test_one_who_disobeys_passes_the_lane_whose_latest_release_stands():
    policy = Holds(*[250] * 30)
    table = day(three_stops([line("A")], {"rush_s": 3000, "compliance": 0.5}), policy)
    assert set(column(table, "hold_before_s", stop="S1")) == {0, 250}
    released_s = column(table, "arrival_s", stop="S1")
    assert (np.diff(released_s) < 0).any()
    assert policy.seen("previous_release_s")[1:] == np.maximum.accumulate(released_s)[:-1].tolist()


def test_if_nobody_obeys_every_decision_is_still_asked_and_changes_nothing():
    scenario, policy = three_stops([line("A")], {"compliance": 0}), Holds(*[30] * 10)
    assert_same_day(day(scenario, policy), day(scenario))
    assert len(policy.told) == 10
