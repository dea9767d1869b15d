"""Speed, dropping off only and priority, worked out on paper."""

import numpy as np
import pytest
from corridors import Ordering, assert_same_day, column, corridor, day, line, measures, stop

import busgym

SIGNAL = {"cycle_s": 100, "green_s": 60, "offset_s": 0, "cross_per_h": 1800}
DROP_OFF = {"drop_off": True}
RIDERS = {"alighting": "explicit", "drop_off_only": True, "patron_arrivals": "even"}
INSTANT = RIDERS | {"lost_time_s": 0, "boarding_s": 0}


def street(lines, signals=(), berths=1, **keys):
    """A dwell takes 10 s, and a link 100 s."""
    stops = [stop("S1", berths), stop("S2", berths, 100, signals=signals), stop("S3", berths, 100)]
    return corridor(stops, lines, **keys)


def links_s(table, bus):
    return (np.diff(column(table, "arrival_s", bus=bus)) - 10).tolist()


@pytest.mark.parametrize(("speed", "link_s"), [(0.8, 125), (0.1, 200), (1.25, 80), (9, 50)])
def test_speed_divides_link_times_within_its_range(speed, link_s):
    scenario = street([line("A", [100, 400])], min_speed=0.5, max_speed=2)
    assert links_s(day(scenario, Ordering({}, {"speed": speed})), 2) == [link_s] * 2


@pytest.mark.parametrize("hold_at", ["lane", "stop"])
def test_an_order_lasts_until_the_next_control_point(hold_at):
    keys = {"min_speed": 0.5, "control_points": ["entry", "S2"], "hold_at": hold_at}
    scenario = street([line("A", [100, 400])], **keys)
    assert links_s(day(scenario, Ordering({}, {}, {"speed": 0.5}, {})), 2) == [200, 100]
    assert links_s(day(scenario, Ordering({}, {}, {}, {"speed": 0.5})), 2) == [100, 200]


def test_slowing_counts_beside_holding_per_bus_of_the_held_lines():
    """One of A's two buses is held 6 s, and takes 25 s more on each of two links."""
    scenario = street([line("A", [100, 400]), line("B", [900], held=False)], min_speed=0.5)
    measured = measures(scenario, Ordering({}, {"hold_s": 6, "speed": 0.8}))
    assert (measured["slowing_s"], measured["holding_s"]) == (50 / 2, 6 / 2)
    assert measured["cumulative_delay_s"] == 56 / 2
    results = busgym.evaluate(scenario, [Ordering({}, {"hold_s": 6, "speed": 0.8})], 1)
    assert results.estimate(0, "bus_delay_s").mean == pytest.approx(56 / 3)


def test_a_slowed_bus_meets_a_signal_later_and_that_wait_is_not_slowing():
    """It leaves S1 at 370, meets red at 470 in place of green at 420, and goes on at 500."""
    scenario = street([line("A", [100, 360])], [SIGNAL | {"at": 0.5}], min_speed=0.5)
    assert links_s(day(scenario, Ordering({}, {"speed": 0.5})), 2) == [230, 200]
    assert measures(scenario, Ordering({}, {"speed": 0.5}))["slowing_s"] == 200 / 2


def test_forecasts_take_no_account_of_orders():
    """The second bus starts a link of 200 s at 160, and is expected to leave S2 at 270."""
    scenario = street([line("A", [100, 150])], min_speed=0.5, control_points=["entry", "S2"])
    policy = Ordering({}, {"speed": 0.5}, forecast="live")
    day(scenario, policy)
    assert policy.seen("time_s")[2:] == [220, 370]
    assert policy.seen("forecasts_s")[2] == [270]


def test_a_bus_that_drops_off_only_stands_only_where_somebody_alights():
    """All 20 riders leave at S2, in 10 + 20 × 2 s. Pulling in and out takes 3 + 4 s everywhere."""
    lines = [line("A", [100, 400, 700], initial_load=20, alightings_per_h=[0, 720, 0])]
    scenario = street(lines, alighting_s=2, pull_in_s=3, pull_out_s=4, **RIDERS)
    table = day(scenario, Ordering({}, DROP_OFF))
    assert column(table, "arrival_s", bus=2) == [400, 507, 664]
    assert column(table, "departure_s", bus=2) == [407, 564, 671]


@pytest.mark.parametrize(
    ("berths", "overtaking", "leaving_s"), [(1, "free", 405), (2, "none", 405), (2, "limited", 400)]
)
def test_a_bus_that_drops_off_only_takes_its_turn_at_the_berth(berths, overtaking, leaving_s):
    lines = [line("A", [100, 400, 700]), line("B", [395], held=False)]
    scenario = street(lines, berths=berths, overtaking=overtaking, **RIDERS)
    table = day(scenario, Ordering({}, DROP_OFF))
    assert column(table, "departure_s", stop="S1", line="A", bus=2) == [leaving_s]


def test_patrons_who_are_passed_are_denied_once_and_take_a_later_bus():
    """The 200 who come from 100 to 300 wait until 400, on average for 200 s."""
    scenario = street([line("A", [100, 200, 300, 400], boardings_per_h=[3600, 0, 0])], **INSTANT)
    table = day(scenario, Ordering({}, DROP_OFF, DROP_OFF))
    assert column(table, "boardings", stop="S1") == [100, 0, 0, 300]
    measured = measures(scenario, Ordering({}, DROP_OFF, DROP_OFF))
    assert (measured["patrons_denied"], measured["patrons_stranded"]) == (200, 0)
    assert measured["denied_wait_s"] == pytest.approx(200, abs=0.5)


def test_another_line_of_the_group_takes_only_the_pooled_patrons_who_were_passed():
    """Each line has half a patron a second, and the group one. A's second passes 50 + 100."""
    shared = {"group": "G", "boardings_per_h": [3600, 0, 0]}
    lines = [line("A", [100, 200, 300], **shared), line("B", [240], held=False, **shared)]
    scenario = street(lines, berths=2, common_line_share=0.5, **INSTANT)
    table = day(scenario, Ordering({}, DROP_OFF))
    assert column(table, "boardings", stop="S1") == [50 + 100, 0, 100 + 60, 120 + 140]
    assert measures(scenario, Ordering({}, DROP_OFF))["patrons_denied"] == 50 + 100


@pytest.mark.parametrize("pooled_share", [0, 0.5])
@pytest.mark.parametrize(("third", "denied"), [(DROP_OFF, 300), ({}, 0)])
def test_the_open_door_of_a_bus_that_drops_off_only_is_no_way_on(pooled_share, third, denied):
    """Dwells take 30 s. The second bus passes those who came from 130 to 430, while the third
    stands open behind it. The fourth takes the free berth before the third has left."""
    load = {"group": "G", "initial_load": 20, "alightings_per_h": [720, 0, 0]}
    own = line("A", [100, 400, 420, 425], boardings_per_h=[3600, 0, 0], **load)
    keys = RIDERS | {"boarding_s": 0, "alighting_s": 1, "common_line_share": pooled_share}
    lines = [own, line("B", [900], held=False, group="G")]
    scenario = street(lines, berths=2, overtaking="free", **keys)
    assert measures(scenario, Ordering({}, DROP_OFF, third))["patrons_denied"] == denied


def test_the_last_slots_trip_boards_and_those_passed_after_it_are_left_for_good():
    """The second bus crawls, and reaches S2 at 400. The last was there at 350."""
    lines = [line("A", [100, 200, 250], boardings_per_h=[0, 3600, 0])]
    scenario, orders = street(lines, min_speed=0.5, **INSTANT), DROP_OFF | {"speed": 0.5}
    table = day(scenario, Ordering({}, orders, DROP_OFF))
    assert column(table, "boardings", stop="S2") == [200, 0, 150]
    measured = measures(scenario, Ordering({}, orders, DROP_OFF))
    assert (measured["patrons_denied"], measured["patrons_stranded"]) == (50, 50)


def test_dropping_off_starts_as_the_bus_leaves_and_covers_the_next_wait_in_a_berth():
    """The second bus boards at S1 from 210 to 240, but not at S2 from 340 to 360. It reaches S3
    at 460, 160 s after the first."""
    lines = [line("A", [100, 210, 900], boardings_per_h=[3600] * 3)]
    scenario = street(lines, control_points=["S1", "S2"], hold_at="stop", **INSTANT)
    table = day(scenario, Ordering({}, {}, DROP_OFF | {"hold_s": 30}, {"hold_s": 20}))
    assert column(table, "boardings", bus=2) == [140, 0, 160]


@pytest.mark.parametrize(
    ("phase_s", "wait_s", "taken_s"),
    [(30, 0, 0), (64, 0, 4), (70, 0, 10), (71, 19, 10), (90, 0, 10), (97, 0, 3)],
)
def test_priority_stretches_the_green_at_the_cross_streets_cost(phase_s, wait_s, taken_s):
    """Green ends at 60 and is back at 100. A second of it costs 1800/3600 × 60 person-seconds,
    which are shared among the 2 × 5 riders."""
    lines = [line("A", [100, 290 + phase_s], initial_load=5)]
    scenario = street(lines, [SIGNAL], priority_s=10, alighting="explicit")
    assert links_s(day(scenario, Ordering({}, {"priority": True})), 2) == [100 + wait_s, 100]
    measured = measures(scenario, Ordering({}, {"priority": True}))
    assert measured["cross_delay_s"] == pytest.approx(30 * taken_s / 10)
    assert measured["person_delay_s"] == pytest.approx(measured["patron_delay_s"] + 3 * taken_s)


def test_one_buss_priority_does_not_help_another():
    """Both meet red at 475, and only A's gets green at 490."""
    lines = [line("A", [100, 365]), line("B", [365], held=False)]
    table = day(street(lines, [SIGNAL], 2, priority_s=10), Ordering({}, {"priority": True}))
    assert column(table, "arrival_s", stop="S2") == [210, 490, 500]


def test_priority_holds_at_every_signal_of_a_link():
    """It takes 5 s at 465, and 10 s at 515, where green comes at 530 in place of 540. The second
    cross street has the default 600 people an hour."""
    signals = [SIGNAL | {"at": 0.5}, {"cycle_s": 100, "green_s": 60, "offset_s": 40}]
    lines = [line("A", [100, 405], initial_load=5)]
    scenario = street(lines, signals, priority_s=10, alighting="explicit")
    assert links_s(day(scenario, Ordering({}, {"priority": True})), 2)[0] == 530 - 415
    cross_delay_s = measures(scenario, Ordering({}, {"priority": True}))["cross_delay_s"]
    assert cross_delay_s == pytest.approx((30 * 5 + 10 * 10) / 10)


ALLOWED = {"min_speed": 0.5, "drop_off_only": True, "priority_s": 20}


@pytest.mark.parametrize(
    ("slots_s", "keys"),
    [
        pytest.param([150, 350, 550], {}, id="not allowed"),
        pytest.param([150, 350, 550], ALLOWED | {"compliance": 0}, id="disobeyed"),
        pytest.param([150, 350, 550], ALLOWED | {"warmup_s": 600}, id="warm-up"),
        pytest.param([150], ALLOWED, id="first of its lane"),
    ],
)
def test_orders_without_effect_leave_the_day_as_it_was(slots_s, keys):
    lines = [line("A", slots_s, boardings_per_h=[90, 90, 0]), line("B", [950])]
    scenario = street(lines, [SIGNAL], alighting="explicit", **keys)
    policy = Ordering(*[{"speed": 0.5, "drop_off": True, "priority": True}] * 4)
    assert_same_day(day(scenario, policy), day(scenario))
    assert policy.told
