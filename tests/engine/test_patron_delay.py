"""Patrons' delay, worked out on paper.

Ten patrons come each second and board at once. Four rush buses, 100 s apart, share 4,000 of them.
"""

import pytest
from corridors import Holds, corridor, line, measures, stop

FLOW = 36_000
EXPLICIT = {"alighting": "explicit"}
TO_THE_END = {"boardings_per_h": [FLOW, 0, 0], "alightings_per_h": [0, 0, FLOW]}
both_kinds = pytest.mark.parametrize("kind", [EXPLICIT, {}], ids=["explicit", "folded"])


def delay_s(lines, *holds_s, second=(), **keys):
    stops = [stop("S1", 2), stop("S2", 2, 50, **dict(second)), stop("S3", 2, 70)]
    usual = {"warmup_s": 100, "rush_s": 400, "lost_time_s": 0, "boarding_s": 0}
    scenario = corridor(stops, lines, patron_arrivals="even", **usual | keys)
    # The phase of even arrivals moves a mean wait by up to 0.05 s.
    return pytest.approx(measures(scenario, Holds(*holds_s))["patron_delay_s"], abs=0.2)


@both_kinds
def test_regular_service_loses_nothing_to_planned_dwells_and_layovers(kind):
    lines = [line("A", **TO_THE_END)]
    assert delay_s(lines, lost_time_s=10, second={"layover_s": 60}, **kind) == 0


@both_kinds
@pytest.mark.parametrize(("keys", "weight"), [({}, 2), ({"wait_weight": 3}, 3)])
def test_uneven_gaps_cost_the_weighted_extra_wait(keys, weight, kind):
    """Gaps of 150 and 50 s: 1,500 patrons wait 25 s more, and 500 wait 25 s less."""
    assert delay_s([line("A", **TO_THE_END)], 50, **keys, **kind) == weight * 1000 * 25 / 4000


@both_kinds
def test_a_hold_costs_those_on_board(kind):
    lines = [line("A", boardings_per_h=[FLOW, 0, 0], alightings_per_h=[0, 0.75 * FLOW, FLOW / 4])]
    assert delay_s(lines, 8, control_points=["S1"], **kind) == 1000 * 8 / 4000
    assert delay_s(lines, 8, control_points=["S2"], **kind) == 250 * 8 / 4000


@both_kinds
def test_waiting_at_a_timepoint_for_slack_is_delay(kind):
    assert delay_s([line("A", **TO_THE_END)], second={"slack_s": 9, "timepoint": True}, **kind) == 9


@both_kinds
def test_a_wait_is_set_against_the_buses_own_headway(kind):
    lines = [line("A", [100, 150, 200, 500], headway_s=None, **TO_THE_END)]
    assert delay_s(lines, **kind) == 0


@both_kinds
@pytest.mark.parametrize(("offset_s", "lost_s"), [(50, 0), (0, 2 * (50 - 25))])
def test_pooled_patrons_are_set_against_the_joint_headway(offset_s, lost_s, kind):
    slots_s = [100, 200, 300, 400, 500]
    lines = [
        line("A", slots_s, group="G", **TO_THE_END),
        line("B", [slot_s - offset_s for slot_s in slots_s], group="G", **TO_THE_END),
    ]
    assert delay_s(lines, common_line_share=1, **kind) == lost_s


def test_those_left_behind_for_good_count_their_wait_and_no_ride():
    """The only bus is 40 s late. 1,400 have waited 70 s, and 300 are then held for 30 s."""
    lines = [line("A", arrival_samples_s=[40], capacity=300, **TO_THE_END)]
    keys = {"warmup_s": 0, "rush_s": 100, "control_points": ["S2"], **EXPLICIT}
    assert delay_s(lines, 30, **keys) == (2 * 1400 * 20 + 300 * 30) / 1000


def test_those_on_board_at_the_start_count_their_ride_alone():
    lines = [line("A", od_per_h=[[0] * 4] * 3, initial_load=20)]
    assert delay_s(lines, 40, **EXPLICIT) == 40 / 4


def test_folded_alighters_do_not_count_as_waiting():
    keys = {"boarding_s": 1e-4, "alighting_s": 3e-4}
    assert delay_s([line("A", **TO_THE_END)], 50, **keys) == 2 * 1000 * 25 / 4000


def test_without_alighting_counts_patrons_spread_evenly_over_the_later_stops():
    lines = [line("A", boardings_per_h=[FLOW, 0, 0])]
    assert delay_s(lines, 40, control_points=["S2"]) == 500 * 40 / 4000


def test_a_bus_that_is_early_for_its_patrons_makes_the_delay_negative():
    lines = [line("A", arrival_samples_s=[-40], **TO_THE_END)]
    assert delay_s(lines, warmup_s=0, rush_s=100, **EXPLICIT) == 2 * 600 * (30 - 50) / 1000
