"""Dwells and patrons' queues, worked out on paper.

A door that starts at time s, with patrons gathering since time g at a door share b, closes at
the time c for which c - s = b (c - g).
"""

import pytest
from corridors import column, day, flow, fluid, line, measures, stop

import busgym


def about(expected):
    return pytest.approx(expected, abs=0.1)


def one_line(slots_s, door_share, **keys):
    return fluid([stop("S1")], [line("A", slots_s, boardings_per_h=[flow(door_share)])], **keys)


def two_lines(a_s, b_s, door_shares, group="G", **keys):
    lines = [
        line(name, [slot_s], boardings_per_h=[flow(share)], group=group)
        for name, slot_s, share in zip("AB", (a_s, b_s), door_shares, strict=True)
    ]
    return fluid([stop("S1", 2)], lines, **keys)


def test_a_dwell_grows_as_patrons_arrive_during_it():
    # c - 100 = 0.2 c, and then c - 310 = 0.2 (c - 125).
    table = day(one_line([90, 300], 0.2))
    assert column(table, "door_close_s") == about([125, 356.25])
    assert column(table, "boardings") == pytest.approx([2500, 4625], abs=3)


def test_buses_of_a_line_that_dwell_together_share_its_queue():
    # Door time (c - 100) + (c - 120) serves the 0.5 c that has gathered.
    scenario = one_line([90, 110], 0.5)
    table = day(scenario, **{"stops.S1.berths": 2})
    assert column(table, "door_close_s") == about([440 / 3, 440 / 3])
    assert column(table, "boardings") == pytest.approx([4667, 2667], abs=3)


def test_buses_of_a_group_that_dwell_together_share_the_pooled_queue():
    table = day(two_lines(90, 110, [0.25, 0.25], common_line_share=1))
    assert column(table, "door_close_s") == about([440 / 3, 440 / 3])


@pytest.mark.parametrize(
    "keys", [{"common_line_share": 0}, {"common_line_share": 1, "group": None}]
)
def test_lines_that_pool_nobody_board_apart(keys):
    table = day(two_lines(90, 110, [0.25, 0.25], **keys))
    assert column(table, "door_close_s") == about([100 / 0.75, 120 / 0.75])


def test_the_first_bus_of_a_group_takes_the_pooled_patrons_of_both_lines():
    # A boards 0.1 + 0.2. B then boards its own 0.1 c, and the pooled 0.2 (c - 100).
    table = day(two_lines(60, 290, [0.2, 0.2], common_line_share=0.5))
    assert column(table, "door_close_s") == about([100, 400])


def test_a_door_takes_its_own_lines_patrons_before_the_groups():
    # A is busy with its own 0.2, so B empties the pooled 0.2 unaided, by 90 / 0.8 = 112.5.
    # A's door then closes when c - 100 = 0.2 c + 0.2 (c - 112.5).
    table = day(two_lines(90, 80, [0.4, 0], common_line_share=0.5))
    assert column(table, "door_close_s") == about([77.5 / 0.6, 112.5])


def test_a_blocked_bus_does_not_open_its_doors_again():
    table = day(two_lines(90, 98, [0.5, 0.1]))
    assert column(table, "door_close_s") == about([200, 120])
    assert column(table, "departure_s") == about([200, 200])
    assert column(table, "boardings", line="B") == pytest.approx([1200], abs=2)


def test_folded_alighting_adds_its_time_to_the_boarding_flow():
    lines = [line("A", [90], boardings_per_h=[flow(0.1)], alightings_per_h=[flow(0.2)])]
    assert column(day(fluid([stop("S1")], lines, alighting_s=0.005)), "door_close_s") == about(
        [125]
    )


def test_a_stops_own_times_replace_the_corridors():
    lines = [line("A", [90], boardings_per_h=[flow(0.1)], alightings_per_h=[flow(0.1)])]
    scenario = fluid([stop("S1", boarding_s=0.02, alighting_s=0.03)], lines, alighting_s=0.005)
    assert column(day(scenario), "door_close_s") == about([100 / (1 - 0.2 - 0.3)])


def test_demand_scale_multiplies_the_flow():
    assert column(day(one_line([90], 0.1, demand_scale=2)), "door_close_s") == about([125])


def test_the_warm_up_has_its_share_of_the_demand():
    # c - 300 = 0.2 (0.5 * 200 + c - 200).
    scenario = one_line([290], 0.2, warmup_s=200, warmup_demand_share=0.5)
    assert column(day(scenario), "door_close_s") == about([350])


def test_demand_follows_its_profile_and_the_last_part_lasts():
    # Nobody comes before 500. Then c - 600 = 0.2 (c - 500), and c - 1010 = 0.2 (c - 625).
    table = day(one_line([300, 590, 1000], 0.1, demand_profile=[0, 2]))
    assert column(table, "door_close_s") == about([310, 625, 1106.25])


def test_a_patron_waits_until_their_own_boarding_starts():
    # The first waits 100 s and the last not at all.
    assert measures(one_line([90], 0.2))["patron_wait_s"] == about(50)


def test_the_wait_is_that_of_those_who_board_a_rush_bus():
    assert measures(one_line([90, 300], 0.2, warmup_s=200))["patron_wait_s"] == about(185 / 2)


def test_the_record_counts_those_who_wait():
    waiting = busgym.record_day(one_line([90], 0.2)).waiting([50, 100, 110, 125, 135])
    assert waiting[:, 0] == pytest.approx([1000, 2000, 1200, 0, 200], abs=3)
