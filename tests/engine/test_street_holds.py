"""Holds in the berth, their limit and the error of forecasts, worked out on paper."""

import numpy as np
import pytest
from corridors import Holds, column, corridor, day, flow, fluid, line, measures, stop
from scipy import stats

INSTANT = {"lost_time_s": 0, "boarding_s": 0, "patron_arrivals": "even"}
IN_BERTH = {"hold_at": "stop", "control_points": ["S1"]}


def street(lines, keys=(), **first):
    """A dwell takes 10 s, and S2 is 50 s from S1, where buses are held in their berths."""
    return corridor([stop("S1", **first), stop("S2", 3, 50)], lines, **IN_BERTH | dict(keys))


def leaving_s(table):
    return (np.array(column(table, "arrival_s", stop="S2")) - 50).tolist()


def test_a_hold_in_the_only_berth_is_the_next_buss_delay():
    """A is ready at 110 and leaves at 160. B queues from 115 until then."""
    scenario = street([line("A", [100]), line("B", [115])])
    assert leaving_s(day(scenario, Holds(50))) == [160, 170]
    assert leaving_s(day(scenario, Holds(50), hold_at="lane")) == [160, 125]
    measured = measures(scenario, Holds(50))
    assert (measured["holding_s"], measured["stop_delay_s"]) == (50 / 2, [45 / 2, 0])
    assert measured["cumulative_delay_s"] == (50 + 45) / 2
    assert measured["traffic_intensity"] == pytest.approx([2 * 10 / 100] * 2)


@pytest.mark.parametrize(
    ("overtaking", "holds_s", "expected_s", "delay_s"),
    [
        ("none", (50, 0), [160, 160, 170], 45 + 40),  # B is blocked from 115; C queues from 120
        ("limited", (50, 0), [160, 115, 130], 0),  # B and C use the rear berth in turn
        ("limited", (0, 50), [110, 165, 175], 45),  # B cuts C off from the empty front berth
        ("free", (0, 50), [110, 165, 130], 0),
    ],
)
def test_a_held_bus_is_in_the_way_as_far_as_overtaking_says(
    overtaking, holds_s, expected_s, delay_s
):
    lines = [line("A", [100]), line("B", [105]), line("C", [120])]
    scenario = street(lines, berths=2, overtaking=overtaking)
    assert leaving_s(day(scenario, Holds(*holds_s))) == expected_s
    assert measures(scenario, Holds(*holds_s))["stop_delay_s"][0] == pytest.approx(delay_s / 3)


def test_a_bus_pulls_out_after_its_hold():
    policy = Holds(50)
    table = day(street([line("A", [100])], {"pull_in_s": 3, "pull_out_s": 4}), policy)
    assert (policy.seen("time_s"), leaving_s(table)) == ([113], [167])


def test_patrons_who_come_during_a_hold_board_at_once():
    """One comes each second. 100 wait 50 s on average, 30 do not wait, and 70 wait 35 s."""
    scenario = street([line("A", [100, 200], boardings_per_h=[3600, 0])], INSTANT)
    assert column(day(scenario, Holds(30)), "boardings", stop="S1") == [130, 70]
    wait_s = measures(scenario, Holds(30))["patron_wait_s"]
    assert wait_s == pytest.approx((100 * 50 + 70 * 35) / 200, abs=0.5)


def test_a_held_bus_takes_its_groups_patrons_but_not_another_lines_own():
    """Each line has half a patron a second, and the group one. A waits from 100 to 160."""
    shared = {"group": "G", "boardings_per_h": [3600, 0]}
    lines = [line("A", [100], **shared), line("B", [130], **shared)]
    scenario = street(lines, INSTANT | {"common_line_share": 0.5}, berths=2)
    assert column(day(scenario, Holds(60)), "boardings", stop="S1") == [80 + 160, 65]


def test_a_bus_that_fills_up_during_its_hold_denies_those_who_come_until_it_ends():
    """It has 100 riders at 100 and is full at 110. Another 20 patrons come by 130."""
    lines = [line("A", [100, 200], boardings_per_h=[3600, 0])]
    scenario = street(lines, INSTANT | {"alighting": "explicit", "capacity": 110})
    table = day(scenario, Holds(30))
    assert (column(table, "boardings", stop="S1"), leaving_s(table)) == ([110, 90], [130, 200])
    assert measures(scenario, Holds(30))["patrons_denied"] == 20


@pytest.mark.parametrize(("slack_s", "load"), [(0, 105), (40, 145)])
def test_the_load_at_a_decision_in_the_berth_has_those_who_have_boarded_there(slack_s, load):
    lines, policy = [line("A", [100], initial_load=5, boardings_per_h=[3600, 0])], Holds(30)
    keys = INSTANT | {"alighting": "explicit"}
    day(street(lines, keys, timepoint=True, slack_s=slack_s), policy)
    assert policy.seen("load") == [load]


def test_the_load_at_a_decision_lacks_those_who_are_still_to_board():
    """The bus is due out at 90 + 10 + 30. By 125 it has 10 patrons a second, and from then a crowd
    keeps the door busy with 100 a second, until long after the decision."""
    crowd = {"kind": "crowd", "stop": "S1", "start_s": 125, "duration_s": 10, "factor": 20}
    lines, policy = [line("A", [90], boardings_per_h=[flow(0.1)])], Holds()
    keys = IN_BERTH | {"lost_time_s": 0, "alighting": "explicit", "incidents": [crowd]}
    day(fluid([stop("S1", timepoint=True, slack_s=30)], lines, **keys), policy)
    assert policy.seen("time_s") == pytest.approx([130])
    assert policy.seen("load") == pytest.approx([1250 + 500], abs=1)


def test_boarding_past_the_release_is_dwell():
    """The doors would close at 90/0.9 = 100, and the release is at 130. From 125 to 135 patrons
    come twice as fast as they board, and the 10 s of boarding that are left take 10/0.9 s."""
    crowd = {"kind": "crowd", "stop": "S1", "start_s": 125, "duration_s": 10, "factor": 20}
    lines = [line("A", [90], boardings_per_h=[flow(0.1)])]
    scenario = fluid([stop("S1")], lines, lost_time_s=0, incidents=[crowd], **IN_BERTH)
    closing_s = 135 + 10 / 0.9
    assert column(day(scenario, Holds(30)), "departure_s") == pytest.approx([closing_s], abs=0.05)
    measured = measures(scenario, Holds(30))
    assert (measured["holding_s"], measured["stop_delay_s"]) == (pytest.approx(30), [0])
    assert measured["traffic_intensity"] == pytest.approx([(closing_s - 90 - 30) / 100], abs=1e-3)


def test_with_parallel_doors_the_hold_begins_when_the_last_rider_is_off():
    lines, policy = [line("A", [100], initial_load=20, alightings_per_h=[720, 0])], Holds(30)
    keys = {"alighting": "explicit", "alighting_s": 2, "doors": "parallel"}
    assert leaving_s(day(street(lines, keys), policy)) == [100 + 10 + 20 * 2 + 30]
    assert policy.seen("time_s") == [150]


@pytest.mark.parametrize(
    ("lanes", "expected_s", "held_s"),
    [("line", [160, 160, 117], 50 + 45), ("group", [160, 160, 160], 50 + 45 + 43)],
)
def test_no_bus_is_released_before_the_one_ahead_and_that_wait_is_holding(
    lanes, expected_s, held_s
):
    lines = [line("A", [100, 105], group="G"), line("B", [107], group="G")]
    scenario = street(lines, berths=3, overtaking="free")
    assert leaving_s(day(scenario, Holds(50, lanes=lanes))) == expected_s
    measured = measures(scenario, Holds(50, lanes=lanes))
    assert (measured["holding_s"], measured["stop_delay_s"][0]) == (pytest.approx(held_s / 3), 0)


def test_a_blocked_bus_keeps_its_ordered_release_but_headways_are_the_real_ones():
    """A's first is released at 120, and blocked by B until 190. The next leave at 310 and 410."""
    scenario = street([line("A", [105, 300, 400]), line("B", [100])], berths=2)
    policy = Holds(80, 5)
    day(scenario, policy)
    assert policy.seen("previous_release_s")[2:] == [120, 310]
    measured = measures(scenario, Holds(80, 5))
    assert measured["line_headway_cv"][0] == pytest.approx(10 / 110)
    assert (measured["holding_s"], measured["stop_delay_s"][0]) == (85 / 4, 70 / 4)


def test_a_driver_who_disobeys_is_released_at_once():
    scenario, policy = street([line("A", [100, 200])], {"compliance": 0}), Holds(50, 50)
    assert leaving_s(day(scenario, policy)) == [110, 210]
    assert policy.seen("previous_release_s")[1] == 110


def test_a_timepoint_wait_takes_the_berth_before_the_decision_and_is_no_hold():
    """A is due out at 150, and then held 7 s. B queues from 120 to 157, and is due out at 170."""
    lines, policy = [line("A", [100]), line("B", [120], held=False)], Holds(7)
    scenario = street(lines, timepoint=True, slack_s=40)
    assert leaving_s(day(scenario, policy)) == [157, 170]
    assert policy.seen("time_s") == [150]
    measured = measures(scenario, Holds(7))
    assert (measured["holding_s"], measured["stop_delay_s"][0]) == (7, 37 / 2)


def test_patrons_board_during_a_timepoint_wait_where_there_is_no_control_point():
    lines, keys = [line("A", [100, 200], boardings_per_h=[3600, 0])], {"control_points": ["entry"]}
    table = day(street(lines, INSTANT | keys, timepoint=True, slack_s=40))
    assert column(table, "boardings", stop="S1") == [140, 100]


def test_a_bus_that_waits_in_its_berth_is_expected_to_leave_at_its_release():
    """The first is at S2 at 170. The second is then held at S1 until 230, 50 + 10 s away."""
    policy = Holds(0, 100, forecast="live")
    day(street([line("A", [100, 120])], {"control_points": ["S1", "S2"]}), policy)
    assert (policy.seen("time_s")[2], policy.seen("forecasts_s")[2]) == (170, [290])


@pytest.mark.parametrize(
    ("point", "layover_s", "expected_s"), [("entry", 0, [160, 125]), ("S1", 20, [180, 145])]
)
def test_the_entry_and_a_stop_with_a_layover_still_have_a_lane(point, layover_s, expected_s):
    lines = [line("A", [100]), line("B", [115])]
    scenario = street(lines, {"control_points": [point]}, layover_s=layover_s)
    assert leaving_s(day(scenario, Holds(50))) == expected_s


@pytest.mark.parametrize("keys", [{"holding_places": 1}, {"holding_lanes": "shared"}])
def test_the_keys_of_lanes_do_not_concern_holds_in_berths(keys):
    scenario = street([line("A", [100]), line("B", [105])], keys, berths=2, overtaking="free")
    assert leaving_s(day(scenario, Holds(50, 20))) == [160, 135]


def test_a_hold_at_the_last_stop_keeps_the_vehicle_from_its_next_trip():
    lines = [line("A", [100, 200], fleet=1, return_s=5)]
    table = day(street(lines, {"control_points": ["S2"]}), Holds(60))
    assert column(table, "corridor_arrival_s", stop="S1") == [100, 170 + 60 + 5]


@pytest.mark.parametrize("hold_at", ["lane", "stop"])
def test_the_limit_cuts_a_hold_but_not_a_timepoint_wait(hold_at):
    """The timepoint keeps each bus until 100 s after its slot."""
    keys = {"hold_at": hold_at, "hold_limit_s": 30}
    scenario = street([line("A", [100, 300, 500])], keys, timepoint=True, slack_s=90)
    assert leaving_s(day(scenario, Holds(500, 20))) == [230, 420, 600]
    measured = measures(scenario, Holds(500, 20))
    assert (measured["holding_s"], measured["longest_hold_s"]) == (pytest.approx(50 / 3), 30)
    assert measured["holds_per_trip"] == pytest.approx(2 / 3)


def test_holds_are_counted_one_by_one_over_the_held_lines_trips():
    """A's two trips are held 20 + 30 s and 0 + 40 s."""
    lines = [line("A", [100, 300]), line("B", [500], held=False)]
    scenario = street(lines, {"control_points": ["entry", "S1"]})
    measured = measures(scenario, Holds(20, 30, 0, 40))
    assert (measured["longest_hold_s"], measured["holds_per_trip"]) == (40, 3 / 2)


def test_a_hold_that_is_only_rounding_is_not_counted():
    """Such holds arise where a rule holds for the timetable just after a timepoint."""
    assert measures(street([line("A", [100, 300])]), Holds(1e-12, 0.5))["holds_per_trip"] == 1 / 2


def test_one_lognormal_factor_a_decision_multiplies_the_time_to_go_of_live_forecasts():
    """The buses behind are 100 s and 200 s away."""
    policy = Holds(forecast="live", horizon=2)
    day(corridor([stop("S1")], [line("A")], rush_s=100_000, forecast_sd=0.5), policy)
    now_s, ahead_s, midpoint_s, forecasts_s = (
        np.array(policy.seen(field)[1:-2])
        for field in ("time_s", "previous_release_s", "midpoint_s", "forecasts_s")
    )
    first, second = ((forecasts_s - now_s[:, None]) / [100, 200]).T
    assert first == pytest.approx(second)
    expected = stats.lognorm(np.log(1.25) ** 0.5, scale=1.25**-0.5)
    assert stats.kstest(first, expected.cdf).pvalue > 0.01
    assert midpoint_s == pytest.approx((ahead_s + forecasts_s[:, 0]) / 2)


@pytest.mark.parametrize("forecast", ["schedule", "perfect"])
def test_other_forecasts_have_no_error(forecast):
    policy = Holds(forecast=forecast)
    day(corridor([stop("S1")], [line("A", [100, 200, 300])], forecast_sd=0.5), policy)
    assert policy.seen("forecasts_s") == [[200], [300], [np.inf]]
