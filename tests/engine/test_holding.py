"""Control points and their lanes, worked out on paper."""

import numpy as np
import pytest
from corridors import Holds, column, corridor, day, flow, fluid, line, measures, stop

ONE_STOP = [stop("S1", 3)]
THREE_STOPS = [stop("S1", 3), stop("S2", 3, link_s=50), stop("S3", 3, link_s=70)]


def test_a_bus_held_at_the_entry_reaches_its_first_stop_when_released():
    table = day(corridor(ONE_STOP, [line("A", [100, 200])]), Holds(30, -5))
    assert column(table, "hold_before_s") == [30, 0]
    assert column(table, "arrival_s") == [130, 200]


def test_a_bus_held_after_a_stop_frees_its_berth_and_blocks_nobody():
    lines = [line("A", [100]), line("B", [110], held=False)]
    table = day(
        corridor([stop("S1"), stop("S2", link_s=50)], lines, control_points=["S1"]), Holds(80)
    )
    assert column(table, "departure_s", stop="S1") == [110, 120]
    assert column(table, "arrival_s", stop="S2") == [240, 170]


def test_a_bus_waits_behind_its_own_line_but_not_behind_another():
    lines = [line("A", [100, 110]), line("B", [120])]
    table = day(corridor(ONE_STOP, lines), Holds(50, 0, 0))
    assert column(table, "hold_before_s") == [50, 40, 0]


def test_lanes_by_group_make_a_bus_wait_behind_its_group():
    lines = [line("A", [100], group="G"), line("B", [110], group="G"), line("C", [120])]
    table = day(corridor(ONE_STOP, lines), Holds(50, lanes="group"))
    assert column(table, "hold_before_s") == [50, 40, 0]


def test_a_holding_group_takes_the_place_of_the_group_in_lanes():
    lines = [
        line("A", [100], group="G", holding_group="H"),
        line("B", [110], group="G"),
        line("C", [120], holding_group="H"),
    ]
    table = day(corridor(ONE_STOP, lines), Holds(50, lanes="group"))
    assert column(table, "hold_before_s") == [50, 0, 30]


def test_a_shared_lane_makes_every_held_line_wait():
    lines = [line("A", [100]), line("B", [110]), line("C", [120], held=False)]
    table = day(corridor(ONE_STOP, lines, holding_lanes="shared"), Holds(50))
    assert column(table, "hold_before_s") == [50, 40, 0]


def test_a_bus_that_finds_every_holding_place_taken_drives_on():
    scenario = corridor(ONE_STOP, [line("A", [100, 110, 120, 150])], holding_places=2)
    assert column(day(scenario, Holds(50, 50, 50, 50)), "hold_before_s") == [50, 50, 0, 50]


def test_only_rush_buses_of_held_lines_that_pass_the_point_are_asked_about():
    lines = [line("A", [100, 300]), line("B", [310], held=False), line("C", [320], first_stop="S2")]
    policy = Holds()
    day(corridor(THREE_STOPS, lines, warmup_s=200), policy)
    assert policy.seen("time_s") == [300]
    assert policy.seen("previous_release_s") == policy.seen("previous_arrival_s") == [100]


def test_a_bus_is_held_at_each_point_that_it_passes_in_order_of_time():
    lines = [line("A", [100]), line("B", [150], first_stop="S2")]
    scenario = corridor(THREE_STOPS, lines, control_points=["S2", "entry", "S3"])
    policy = Holds(5, 6, 7, 8, 9)
    table = day(scenario, policy)
    assert policy.seen("time_s") == [100, 160, 175, 246, 262]
    assert policy.seen("line") == [0, 1, 0, 1, 0]
    assert policy.seen("point") == [0, 1, 1, 2, 2]
    assert column(table, "hold_after_s") == [0, 7, 9, 6, 8]
    assert measures(scenario, Holds(5, 6, 7, 8, 9))["holding_s"] == 35 / 2


def test_decisions_come_in_order_of_time_on_a_long_route_and_upstream_first_in_a_tie():
    stops = [stop("S0"), *(stop(f"S{number}", link_s=40) for number in range(1, 150))]
    policy, points = Holds(), [f"S{number}" for number in range(0, 150, 10)]
    day(corridor(stops, [line("A")], control_points=points), policy)
    # Ten stops take 500 s, so a bus reaches a point as the fifth behind it reaches the one before.
    due = [(110 + 100 * trip + 500 * point, point) for trip in range(10) for point in range(15)]
    assert list(zip(policy.seen("time_s"), policy.seen("point"), strict=True)) == sorted(due)


def test_a_timetable_time_downstream_adds_the_planned_dwells_and_mean_links():
    lines = [line("A", [100, 200], boardings_per_h=[flow(0.1), flow(0.2), 0])]
    policy = Holds()
    day(fluid(THREE_STOPS, lines, control_points=["S2"], pull_in_s=1, pull_out_s=2), policy)
    planned_s = (13 + 0.1 * 100) + 50 + (13 + 0.2 * 100)
    assert policy.seen("slot_s") == pytest.approx([100 + planned_s, 200 + planned_s])
    assert np.ravel(policy.seen("forecasts_s")) == pytest.approx([200 + planned_s, np.inf])
    assert policy.seen("beta") == pytest.approx([0.2, 0.2])


def test_a_skipped_stop_adds_no_dwell_to_the_timetable():
    policy = Holds()
    day(corridor(THREE_STOPS, [line("A", [100], skips=["S2"])], control_points=["S3"]), policy)
    assert policy.seen("slot_s") == policy.seen("time_s") == [100 + 10 + 50 + 70 + 10]


@pytest.mark.parametrize(("forecast", "late_s"), [("schedule", 0), ("perfect", 30)])
def test_forecasts_are_slots_unless_perfect_ones_are_asked_for(forecast, late_s):
    policy = Holds(horizon=3, forecast=forecast)
    day(corridor(ONE_STOP, [line("A", [100, 200, 350], arrival_samples_s=[30])]), policy)
    assert policy.seen("forecasts_s")[0] == [200 + late_s, 350 + late_s, np.inf]


def test_slots_downstream_go_to_buses_in_the_order_that_they_get_there():
    stops = [stop("S1"), stop("S2", 3, link_samples_s=[0, 500])]
    policy = Holds()
    table = day(corridor(stops, [line("A")], control_points=["S2"]), policy)
    assert (np.diff(column(table, "departure_s", stop="S2")) < 0).any()
    assert policy.seen("slot_s") == [100 * bus + 270 for bus in range(1, 11)]
