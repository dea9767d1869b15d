"""Berths, blocking and the stop disciplines, worked out on paper."""

import pytest
from corridors import column, corridor, day, line, measures, stop


def slow_and_quick(berths, slow_at_s, quick_at_s, stop_keys=(), **keys):
    """One stop, where a bus of "slow" dwells 60 s to let 50 people off, and one of "quick" 10 s."""
    slow = line("slow", slow_at_s, alightings_per_h=[50 * 36])
    stops = [stop("S1", berths, **dict(stop_keys))]
    lines = [slow, line("quick", quick_at_s)]
    return corridor(stops, lines, alighting="explicit", alighting_s=1, **keys)


def test_buses_queue_for_a_single_berth():
    table = day(corridor([stop("S1")], [line("A", [100, 103, 104, 200])]))
    assert column(table, "berth_entry_s") == [100, 110, 120, 200]
    assert column(table, "departure_s") == [110, 120, 130, 210]


def test_a_bus_whose_doors_have_closed_is_blocked_by_the_one_ahead():
    scenario = slow_and_quick(2, [100], [105, 110])
    table = day(scenario)
    assert column(table, "berth") == [1, 2, 1]
    assert column(table, "berth_entry_s") == [100, 105, 160]
    assert column(table, "door_close_s") == [160, 115, 170]
    assert column(table, "departure_s") == [160, 160, 170]
    assert measures(scenario)["stop_delay_s"] == pytest.approx([(0 + 45 + 50) / 3])


def test_a_bus_in_the_rear_berth_blocks_the_way_to_the_empty_front_one():
    table = day(slow_and_quick(2, [105], [100, 120]))
    assert column(table, "berth", line="slow") == [2]
    assert column(table, "berth_entry_s", line="quick") == [100, 165]


def test_a_bus_takes_the_berth_behind_the_last_one_taken():
    table = day(slow_and_quick(3, [105], [100, 120]))
    assert column(table, "berth", line="quick") == [1, 3]
    assert column(table, "departure_s", line="quick") == [110, 165]


@pytest.mark.parametrize("names", ["AB", "BA"])
def test_buses_that_arrive_together_enter_in_the_order_of_their_lines(names):
    lines = [line(names[0], [100]), line(names[1], [100], held=False)]
    assert column(day(corridor([stop("S1")], lines)), "berth_entry_s") == [100, 110]


def test_a_berth_that_is_freed_as_a_bus_arrives_is_its_to_take():
    table = day(corridor([stop("S1", 2)], [line("A", [100, 110])]))
    assert column(table, "berth") == [1, 1]


def test_limited_overtaking_lets_a_bus_leave_past_the_one_ahead():
    table = day(slow_and_quick(2, [100], [105, 110], overtaking="limited"))
    assert column(table, "berth") == [1, 2, 2]
    assert column(table, "departure_s") == [160, 115, 125]


@pytest.mark.parametrize(("overtaking", "entry_s"), [("limited", 165), ("free", 120)])
def test_only_free_overtaking_lets_a_bus_enter_past_another(overtaking, entry_s):
    table = day(slow_and_quick(2, [105], [100, 120], overtaking=overtaking))
    assert column(table, "berth_entry_s", line="quick") == [100, entry_s]
    assert column(table, "berth", line="quick") == [1, 1]


@pytest.mark.parametrize(
    ("common", "own", "departure_s"), [("none", "free", 115), ("free", "none", 160)]
)
def test_a_stops_own_discipline_replaces_the_corridors(common, own, departure_s):
    scenario = slow_and_quick(2, [100], [105], {"overtaking": own}, overtaking=common)
    assert column(day(scenario), "departure_s", line="quick") == [departure_s]


def test_pulling_in_and_out_occupies_the_berth_and_is_no_delay():
    scenario = corridor([stop("S1")], [line("A", [100, 105])], pull_in_s=3, pull_out_s=4)
    table, measured = day(scenario), measures(scenario)
    assert column(table, "berth_entry_s") == [100, 117]
    assert column(table, "door_open_s") == [103, 120]
    assert column(table, "departure_s") == [117, 134]
    assert measured["stop_delay_s"] == [(0 + 12) / 2]
    assert measured["traffic_intensity"] == pytest.approx([17 / 100])


def test_a_blocked_bus_pulls_out_once_the_one_ahead_has_left():
    table = day(slow_and_quick(2, [100], [105], pull_out_s=4))
    assert column(table, "departure_s") == [164, 168]
