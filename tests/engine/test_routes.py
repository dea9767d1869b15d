"""Timetables, routes and links, worked out on paper."""

import numpy as np
import pytest
from corridors import column, corridor, day, line, measures, stop

THREE_STOPS = [stop("S1"), stop("S2", link_s=50), stop("S3", link_s=70)]


def test_slots_run_from_one_headway_after_the_offset_to_the_end_of_the_rush():
    lines = [line("A", headway_s=300, offset_s=100), line("B", headway_s=400)]
    table = day(corridor([stop("S1", 2)], lines, warmup_s=400, rush_s=600))
    assert column(table, "corridor_arrival_s") == [400, 700, 1000, 400, 800]
    assert column(table, "is_rush") == [False, True, True, False, True]


def test_a_slot_on_the_end_of_a_period_survives_rounding():
    table = day(corridor([stop("S1")], [line("A", headway_s=1.1)], warmup_s=3.3, rush_s=3.3))
    assert column(table, "is_rush") == [False] * 3 + [True] * 3


def test_guangzhou_has_442_rush_buses_on_its_held_lines():
    table = day("guangzhou")
    assert sum(column(table, "is_rush", stop="CB")) == 442


def test_an_explicit_timetable_is_shifted_by_the_offset():
    table = day(corridor([stop("S1")], [line("A", [0, 40, 500], offset_s=5)]))
    assert column(table, "corridor_arrival_s") == [5, 45, 505]


def test_a_timetable_without_a_headway_implies_its_mean_gap():
    scenario = corridor([stop("S1")], [line("A", [0, 40, 500], headway_s=None)])
    assert measures(scenario)["traffic_intensity"] == pytest.approx([10 / 250])


def test_arrivals_are_cut_at_time_zero():
    table = day(corridor([stop("S1")], [line("A", [100, 400], arrival_samples_s=[-150])]))
    assert column(table, "corridor_arrival_s") == [0, 250]


def test_a_bus_dwells_and_drives_from_stop_to_stop():
    table = day(corridor(THREE_STOPS, [line("A", [100])]))
    assert column(table, "arrival_s") == [100, 160, 240]


def test_a_line_that_joins_reaches_its_first_stop_at_once_and_leaves_at_its_last():
    lines = [line("A", [100]), line("B", [155], first_stop="S2", last_stop="S2")]
    table = day(corridor(THREE_STOPS, lines))
    assert column(table, "stop", line="B") == ["S2"]
    assert column(table, "berth_entry_s", stop="S2") == [165, 155]


def test_a_line_passes_a_skipped_stop_without_queueing_and_is_not_measured_there():
    lines = [line("A", [100, 101]), line("X", [102], skips=["S2"])]
    scenario = corridor([stop("S1", 3), *THREE_STOPS[1:]], lines, lost_time_s=30)
    table = day(scenario)
    assert column(table, "departure_s", stop="S2") == [210, 240, 182]
    assert column(table, "arrival_s", stop="S3", line="X") == [252]
    assert measures(scenario)["stop_delay_s"][1] == (0 + 29) / 2


def test_without_passing_a_quick_bus_arrives_just_behind_the_slow_one_ahead():
    stops = [stop("S1"), stop("S2", link_samples_s=[30, 400])]
    scenario = corridor(stops, [line("A")], rush_s=5000)
    free_s = np.array(column(day(scenario), "arrival_s", stop="S2"))
    assert (np.diff(free_s) < 0).any()
    in_file_s = column(day(scenario, link_passing=False), "arrival_s", stop="S2")
    assert in_file_s == pytest.approx(np.maximum.accumulate(free_s))
