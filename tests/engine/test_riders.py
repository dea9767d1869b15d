"""Explicit alighting, loads and full buses, worked out on paper."""

import numpy as np
import pytest
from corridors import column, corridor, day, flow, fluid, line, measures, stop

TWO_STOPS = [stop("S1"), stop("S2", link_s=50)]
THREE_STOPS = [*TWO_STOPS, stop("S3", link_s=50)]
PER_BUS = 36  # patrons an hour that make one per bus, at a headway of 100 s


def about(expected):
    return pytest.approx(expected, abs=0.1)


def with_riders(stops, lines, **keys):
    return corridor(stops, lines, **{"alighting": "explicit", "alighting_s": 1} | keys)


def test_the_initial_load_is_by_default_the_least_that_the_counts_need():
    table = day(with_riders(TWO_STOPS, [line("A", [100], alightings_per_h=[0, 20 * PER_BUS])]))
    assert column(table, "load") == [20, 0]
    assert column(table, "door_close_s") == [110, 160 + 10 + 20]


def test_the_initial_load_follows_the_demand_of_its_slot():
    lines = [line("A", [100, 300, 900], initial_load=10)]
    keys = {"warmup_s": 200, "warmup_demand_share": 0.5, "demand_profile": [1, 3]}
    table = day(with_riders([stop("S1")], lines, demand_scale=2, **keys))
    assert column(table, "load") == [10, 20, 60]


def test_a_fractional_initial_load_is_met_on_average():
    table = day(with_riders([stop("S1")], [line("A", initial_load=2.25)], rush_s=100_000))
    assert set(table["load"]) == {2, 3}
    assert table["load"].mean() == pytest.approx(2.25, abs=4 * np.sqrt(0.25 * 0.75 / 1000))


@pytest.mark.parametrize(
    ("doors", "alightings", "close_s"),
    [
        ("sequential", 20, 120 / 0.8),
        ("parallel", 20, 100 / 0.8),
        ("parallel", 60, 160),
    ],
)
def test_doors_serve_alighting_and_boarding_in_turn_or_at_once(doors, alightings, close_s):
    counts = {"boardings_per_h": [flow(0.2)], "alightings_per_h": [alightings * PER_BUS]}
    keys = {"alighting": "explicit", "alighting_s": 1, "doors": doors}
    table = day(fluid([stop("S1")], [line("A", [90], **counts)], **keys))
    assert column(table, "door_close_s") == about([close_s])
    assert column(table, "boardings") == pytest.approx([20 * close_s], abs=2)


@pytest.mark.parametrize("ride", [1, 31, 32, 33, 34, 78])
def test_patrons_reach_their_stop_however_far_it_is(ride):
    stops = [stop("S0"), *(stop(f"S{number}", link_s=50) for number in range(1, 80))]
    trips = np.zeros((80, 80))
    trips[1, 1 + ride] = 10 * PER_BUS
    table = day(with_riders(stops, [line("A", [100], od_per_h=trips.tolist())]))
    assert table["alightings"][1 + ride] == table["boardings"].sum() > 0


def test_patrons_ride_to_the_stops_of_their_table():
    trips = [[0, 90, 180, 90], [0, 0, 180, 0], [0, 0, 0, 0]]
    table = day(with_riders(THREE_STOPS, [line("A", od_per_h=trips)], rush_s=172_800))
    boardings, alightings = (
        np.bincount(table["stop_index"], table[key]) for key in ("boardings", "alightings")
    )
    assert boardings / 48 == pytest.approx([360, 180, 0], rel=0.05)
    assert alightings / 48 == pytest.approx([0, 90, 360], rel=0.05)
    assert sum(column(table, "load", stop="S3")) / 48 == pytest.approx(90, rel=0.05)


def test_alighting_counts_are_met_on_average():
    counts = {"boardings_per_h": [200, 300, 0], "alightings_per_h": [180, 250, 150]}
    lines = [line("A", initial_load=10, **counts)]
    table = day(with_riders(THREE_STOPS, lines, rush_s=172_800))
    alightings = np.bincount(table["stop_index"], table["alightings"])
    assert alightings / 48 == pytest.approx(counts["alightings_per_h"], rel=0.05)


def test_a_ride_runs_from_the_start_of_boarding_to_the_start_of_alighting():
    # 2,500 board between 100 and 125, having waited 50 s. They can alight from 125 + 50 + 10.
    lines = [line("A", [90], od_per_h=[[0, flow(0.2)], [0, 0]])]
    measured = measures(fluid(TWO_STOPS, lines, alighting="explicit", alighting_s=0.01))
    assert measured["patron_ride_s"] == about(185 - 112.5)
    assert measured["patron_time_s"] == about(2500 * (50 + 72.5) / (20 * 1000))


def test_those_who_stay_on_board_ride_through_holds_and_until_the_bus_leaves():
    scenario = with_riders(TWO_STOPS, [line("A", [100, 150], initial_load=5)])
    # The second bus's own headway is 50 s, so this holds it for as long.
    assert measures(scenario, "headway:eta=2")["patron_ride_s"] == (70 + 120) / 2


def crowded(slots_s, line_keys=(), **keys):
    """Twenty patrons a second."""
    lines = [line("A", slots_s, boardings_per_h=[flow(0.2)], **dict(line_keys))]
    return fluid([stop("S1")], lines, alighting="explicit", **keys)


def test_a_full_bus_leaves_patrons_behind_and_they_board_the_next_one_first():
    # The first takes those who came by 75, and closes at 115. Those who came by then are denied.
    # The second boards them from 130 to 138, and has room for all until c - 130 = 0.2 (c - 75).
    scenario = crowded([90, 120], capacity=1500)
    table, measured = day(scenario), measures(scenario)
    assert column(table, "door_close_s") == about([115, 143.75])
    assert column(table, "load")[0] == 1500
    assert measured["patrons_denied"] == pytest.approx(20 * (115 - 75), abs=2)
    assert measured["denied_wait_s"] == about(134 - 95)
    assert measured["patrons_stranded"] == 0


def test_those_whom_the_last_bus_leaves_behind_are_stranded():
    measured = measures(crowded([90], capacity=1500))
    assert measured["patrons_stranded"] == measured["patrons_denied"] == pytest.approx(800, abs=2)
    assert measured["denied_wait_s"] == about(20)


def test_a_lines_own_capacity_replaces_the_corridors():
    assert column(day(crowded([90], {"capacity": 700}, capacity=100)), "load") == [700]


def test_those_who_alight_make_room():
    counts = {"boardings_per_h": [900, 900], "alightings_per_h": [0, 900]}
    table = day(with_riders(TWO_STOPS, [line("A", [500], **counts)], capacity=8))
    assert column(table, "boardings") == [8, 8]
    assert column(table, "alightings") == [0, 8]


def test_a_day_ends_though_patrons_come_faster_than_a_door_can_take_them():
    lines = [line("A", boardings_per_h=[3600])]
    scenario = with_riders([stop("S1")], lines, capacity=10, patron_arrivals="even")
    assert column(day(scenario), "departure_s")[-1] == 1030
    assert measures(scenario)["patrons_stranded"] == pytest.approx(1030 - 10 * 10, abs=1)
