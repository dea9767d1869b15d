"""Incidents and signals, worked out on paper."""

import numpy as np
import pytest
from corridors import Holds, column, corridor, day, line, measures, stop

import busgym

INSTANT = {"boarding_s": 0, "patron_arrivals": "even"}


def street(lines, signals=(), **keys):
    """Buses stand nowhere, so each starts the 100 s link into S2 at its slot."""
    stops = [stop("S1", 2), stop("S2", 2, 100, signals=signals), stop("S3", 2, 100)]
    return corridor(stops, lines, **{"lost_time_s": 0} | keys)


def incident(kind, start_s, duration_s, **keys):
    return {"kind": kind, "start_s": start_s, "duration_s": duration_s, "stop": "S2", **keys}


def signal(**keys):
    """Green for the first 60 s of every 100."""
    return {"cycle_s": 100, "green_s": 60, "offset_s": 0, **keys}


def reaching_s(scenario, **overrides):
    return column(day(scenario, **overrides), "arrival_s", stop="S2")


def test_a_slow_link_slows_those_that_start_it_while_it_lasts_all_the_way():
    lines = [line("A", [190, 210, 310]), line("B", [290])]
    scenario = street(lines, incidents=[incident("slow_link", 200, 100, factor=3)])
    assert reaching_s(scenario) == [290, 510, 410, 590]
    assert column(day(scenario), "arrival_s", stop="S3") == [390, 610, 510, 690]
    assert reaching_s(scenario, link_passing=False) == pytest.approx([290, 510, 590, 590])


def test_a_stall_stops_only_the_first_bus_of_any_line_however_late_it_comes():
    lines = [line("A", [190, 720, 900]), line("B", [700])]
    scenario = street(lines, incidents=[incident("stall", 200, 60)])
    assert reaching_s(scenario) == [290, 820, 1000, 860]
    assert reaching_s(scenario, link_passing=False) == pytest.approx([290, 860, 1000, 860])


def test_a_stalled_bus_stands_before_it_drives_to_a_signal():
    """It stands from 100 to 130, meets red at 180, and has 50 s to go at 200."""
    stall = incident("stall", 0, 30)
    assert reaching_s(street([line("A", [100])], [signal(at=0.5)], incidents=[stall])) == [250]


def test_a_slow_link_stretches_the_way_to_a_signal_too():
    """It meets red at 80 + 100, and has 100 s to go at 200."""
    slow = incident("slow_link", 0, 500, factor=2)
    assert reaching_s(street([line("A", [80])], [signal(at=0.5)], incidents=[slow])) == [300]


@pytest.mark.parametrize("common_line_share", [0, 0.5])
def test_a_crowd_multiplies_every_lines_patrons_at_one_stop(common_line_share):
    """Each line has a patron a second, but four at S2 from 250 to 350. B follows A at once."""
    counts = {"boardings_per_h": [3600, 3600, 0]}
    lines = [line("A", [100, 200, 300], **counts), line("B", [100, 200, 300], **counts)]
    keys = INSTANT | {"common_line_share": common_line_share}
    table = day(street(lines, incidents=[incident("crowd", 250, 100, factor=4)], **keys))
    assert column(table, "boardings", stop="S1") == [100] * 6
    assert column(table, "boardings", stop="S2") == [200, 50 + 200, 200 + 50] * 2


def test_a_crowd_multiplies_the_rate_of_the_moment():
    """Half a patron a second comes until 300, and then one. From 200 to 400 it is four times so."""
    lines = [line("A", [400], boardings_per_h=[0, 3600, 0])]
    keys = INSTANT | {"warmup_s": 300, "warmup_demand_share": 0.5}
    table = day(street(lines, incidents=[incident("crowd", 200, 200, factor=4)], **keys))
    assert column(table, "boardings", stop="S2") == [100 + 200 + 400 + 100]


def test_the_divisor_of_patrons_delay_ignores_a_crowd():
    """400 patrons are expected. 300 more come from 100 to 200, and wait 250 s for the bus at 400,
    which is 50 s more than half a headway and counts twice."""
    lines = [line("A", [400], headway_s=400, boardings_per_h=[3600, 0, 0])]
    crowd = incident("crowd", 100, 100, factor=4, stop="S1")
    measured = measures(street(lines, rush_s=400, incidents=[crowd], **INSTANT))
    assert measured["patron_delay_s"] == pytest.approx(2 * 300 * 50 / 400, abs=1.5)


def test_timetables_and_forecasts_ignore_an_incident():
    """The second bus stands from 150 to 650, and is still expected at 250."""
    policy, keys = Holds(forecast="live"), {"control_points": ["S2"]}
    day(street([line("A", [100, 150])], incidents=[incident("stall", 120, 500)], **keys), policy)
    assert (policy.seen("time_s"), policy.seen("slot_s")) == ([200, 750], [200, 250])
    assert policy.seen("forecasts_s")[0] == [250]


def test_an_incident_happens_with_its_chance_at_a_uniform_moment_of_the_rush():
    """The only bus comes three quarters through the rush, so it stalls on 0.4 × 0.75 of days."""
    stall = {"kind": "stall", "duration_s": 60, "stop": "S2", "chance": 0.4}
    scenario = street([line("A", [1750])], warmup_s=1000, incidents=[stall])
    trips_s = busgym.evaluate(scenario, "none", 4000).days(0, "trip_time_s")
    assert set(trips_s.tolist()) == {200, 260}
    assert np.mean(trips_s == 260) == pytest.approx(0.3, abs=3 * (0.3 * 0.7 / 4000) ** 0.5)


def test_an_incident_without_a_stop_is_on_any_link_alike():
    slow = {"kind": "slow_link", "start_s": 0, "duration_s": 900, "factor": 2}
    stops = [stop("S1"), stop("S2", link_s=10), stop("S3", link_s=20), stop("S4", link_s=40)]
    scenario = corridor(stops, [line("A", [100])], lost_time_s=0, incidents=[slow])
    trips_s = busgym.evaluate(scenario, "none", 3000).days(0, "trip_time_s")
    extra_s, days = np.unique(trips_s - 70, return_counts=True)
    assert extra_s.tolist() == [10, 20, 40]
    assert days == pytest.approx([1000] * 3, abs=3 * (3000 * 2 / 9) ** 0.5)


def test_a_crowd_without_a_stop_is_at_any_stop_alike():
    """It brings 100 more patrons to S1, 200 to S2 or 300 to S3, of the 500 + 1200 + 2100."""
    crowd = {"kind": "crowd", "start_s": 0, "duration_s": 100, "factor": 2}
    lines = [line("A", [500], boardings_per_h=[3600, 7200, 10_800])]
    scenario = street(lines, incidents=[crowd], **INSTANT)
    extra = {day(scenario, seed=seed)["boardings"].sum() - 3800 for seed in range(25)}
    assert extra == {100, 200, 300}


def test_a_bus_that_meets_red_waits_for_green():
    """At the link's end, they come 0, 59, 60 and 99 s into the cycle."""
    lines = [line("A", [100, 259]), line("B", [360, 499])]
    assert reaching_s(street(lines, [signal()])) == [200, 359, 500, 600]


def test_the_offset_shifts_the_green_and_at_places_the_signal():
    """It is red from 90 to 130. The buses get there at 95 and 135, with 75 s to go."""
    signals = [signal(offset_s=30, at=0.25)]
    assert reaching_s(street([line("A", [70, 110])], signals)) == [205, 210]


def test_the_wait_at_one_signal_decides_the_phase_at_the_next():
    """Red at 175 until 200. At 250 the second is red until 270, and 25 s are left."""
    signals = [signal(at=0.25), signal(at=0.75, offset_s=70)]
    assert reaching_s(street([line("A", [150])], signals)) == [295]


def test_buses_that_wait_for_one_green_reach_the_stop_together_in_the_order_of_their_lines():
    """Both pass the first signal at 200, and the second at 350.1, whatever their links take."""
    signals = [signal(green_s=1, at=0.3), signal(green_s=1, cycle_s=300, offset_s=50.1)]
    stops = [stop("S1", 2), stop("S2", 2, link_mean_s=70, link_sd_s=9, signals=signals)]
    scenario = corridor(stops, [line("A", [110]), line("B", [100])])
    for seed in range(20):
        table = day(scenario, seed=seed)
        assert column(table, "arrival_s", stop="S2") == [350.1, 350.1]
        assert column(table, "berth", stop="S2") == [1, 2]


def test_a_drawn_offset_is_uniform_and_lasts_the_day():
    """Buses a whole cycle apart meet the same phase. It is red on 40% of days, for 0 to 40 s."""
    scenario = street([line("A", [100]), line("B", [300])], [{"cycle_s": 100, "green_s": 60}])
    first_s, second_s = busgym.evaluate(scenario, "none", 4000).days(0, "line_trip_time_s").T - 200
    assert first_s == pytest.approx(second_s, abs=1e-9)
    assert np.mean(first_s > 1e-9) == pytest.approx(0.4, abs=3 * (0.4 * 0.6 / 4000) ** 0.5)
    assert first_s.max() == pytest.approx(40, abs=0.5)


def test_timetables_forecasts_and_planned_rides_gain_each_signals_mean_delay():
    """That is 40²/200 + 30²/180 = 13 s. Both buses meet green, so their riders gain 13 s."""
    signals = [signal(at=0.1), signal(cycle_s=90, offset_s=10)]
    lines, policy = [line("A", [100, 130], initial_load=10)], Holds(forecast="live")
    scenario = street(lines, signals, control_points=["S2"], alighting="explicit")
    measured = measures(scenario, policy)
    assert (policy.seen("time_s"), policy.seen("slot_s")) == ([200, 230], [213, 243])
    assert policy.seen("forecasts_s")[0] == [243]
    assert measured["patron_delay_s"] == pytest.approx(-13)
