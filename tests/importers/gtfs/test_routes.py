"""Whole routes: directions, timepoints, layovers and fleets."""

import re

import numpy as np
import pytest
from transit_files import BACK, OUT, TUESDAY, add_trip, feed_of, with_route_20, write_feed

import busgym
from busgym.errors import naming_flags
from busgym.importers import Assumptions, import_gtfs_route, list_routes
from busgym.scenario.timetable import planned_times

STARTS_S = range(6 * 3600, 10 * 3600, 600)


@pytest.fixture
def imported(tmp_path):
    def run(tables, route="20", **settings):
        feed = write_feed(tmp_path / "feed.zip", tables)
        return import_gtfs_route(feed, route, **{"date": TUESDAY, "episodes": 0, **settings})

    return run


@pytest.fixture
def tables():
    return with_route_20(feed_of())


def timetable_s(scenario):
    """When the model's timetable has a bus go on from each stop, after it left the first."""
    times = planned_times(scenario)
    onward_s = times.onward_s(np.array([600.0]))[0] + times.slack_s[0].cumsum()
    return onward_s - onward_s[0]


def timepoints(result):
    return [index for index, stop in enumerate(result.scenario.stops) if stop.timepoint]


def test_both_directions_make_a_round_trip_with_the_fleet_of_the_blocks(imported, tables):
    result = imported(tables, episodes=20)
    (line,), facts = result.scenario.lines, result.facts
    assert facts["stop_ids"] == [stop for stop, _ in OUT + BACK]
    assert (line.headway_s, line.fleet, facts["n_full_trips"]) == (600, 5, 12)
    assert facts["layovers_s"] == {"far": 400, "home": 600}
    assert timetable_s(result.scenario)[[4, 6, 11]] == pytest.approx([800, 1400, 2400], abs=1)
    assert facts["fit"]["trip_time_s"] == pytest.approx(
        {"timetabled": 2400, "simulated": 2400}, rel=0.03
    )
    assert not facts["warnings"]


def test_everyone_alights_at_each_terminal(imported, tables):
    table = busgym.record_day(imported(tables).scenario).table
    loads = table["load"].reshape(-1, 12).mean(0)
    assert loads[[5, 11]] == pytest.approx(0, abs=0.1)
    assert 8 < loads.max() < 30


def test_one_direction_keeps_the_fleet_and_sends_it_round_by_the_other(imported, tables):
    result = imported(tables, direction=1)
    (line,) = result.scenario.lines
    assert result.facts["stop_ids"] == [stop for stop, _ in BACK]
    assert (line.fleet, line.return_s, line.layover_s) == (5, 1000 + 180, 180)


def test_without_blocks_there_is_no_fleet_and_the_layover_is_assumed(imported):
    result = imported(with_route_20(feed_of(), blocks=False))
    assert (result.facts["fleet"], result.facts["layovers_s"]["far"]) == (None, 400)
    assert dict(result.scenario.sources)["stops.*.slack_s"] == "assumed"


def test_blocks_tell_a_long_layover_from_a_short_one(imported):
    tables = with_route_20(feed_of(), [])
    for index, start_s in enumerate(STARTS_S):
        add_trip(tables, f"out{index}", start_s, OUT, block=index % 6)
        add_trip(tables, f"back{index}", start_s + 2000, BACK, block=index % 6)
    facts = imported(tables).facts
    assert (facts["fleet"], facts["layovers_s"]) == (6, {"far": 1000, "home": 600})


def test_a_change_of_vehicle_does_not_add_to_the_fleet(imported, tables):
    tables["trips"] = re.sub(r"((out|back)-(288|3\d\d)00,\d,bus\d)", r"\1b", tables["trips"])
    assert imported(tables).facts["fleet"] == 5


def test_buses_that_go_on_to_another_route_are_no_fleet(imported, tables):
    tables["routes"] += "7,7,3\n"
    for index, start_s in enumerate(STARTS_S):
        calls = [("W", 0), ("P", 100), ("W", 200)]
        add_trip(tables, f"7-{index}", start_s + 2500, calls, "7", block=f"bus{index % 5}")
    result = imported(tables)
    assert (result.facts["fleet"], result.facts["layovers_s"]["far"]) == (None, 400)
    assert "those of route 7" in " ".join(result.summary.split())


def test_a_block_that_no_bus_could_run_is_ignored(imported, tables):
    tables["trips"] = re.sub(r"bus\d", "all", tables["trips"])
    assert imported(tables).facts["fleet"] is None


@pytest.mark.parametrize(("layover_s", "fleet"), [(0, 2), (600, 3)])
def test_a_loop_is_its_own_round_trip(imported, layover_s, fleet):
    tables = with_route_20(feed_of(), [])
    for index, start_s in enumerate(STARTS_S):
        add_trip(tables, f"t{index}", start_s, [*OUT, ("W", 1200)], block=index % fleet)
    facts = imported(tables).facts
    assert (len(facts["stop_ids"]), facts["fleet"]) == (7, fleet)
    assert facts["layovers_s"] == {"far": None, "home": layover_s}


def test_loops_in_both_directions_are_not_joined(imported):
    tables = with_route_20(feed_of(), [])
    for start_s in STARTS_S:
        add_trip(tables, f"a{start_s}", start_s, [*OUT, ("W", 1200)], direction=0)
        add_trip(tables, f"b{start_s}", start_s, [("W", -200), *BACK], direction=1)
    facts = imported(tables).facts
    assert len(facts["stop_ids"]) == 7
    assert "give direction='1'." in facts["warnings"][0]


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        ("out-26400,0", "out-26400,"),
        ("out-26400,0", "out-26400,1"),
        (r"(back-\d+),1", r"\1,"),
        (r"(back-\d+),1", r"\1,0"),
        (r"(-\d+),\d", r"\1,"),
    ],
)
def test_the_stops_decide_a_blank_or_wrong_direction(imported, tables, pattern, replacement):
    clean = imported(tables).scenario
    result = imported(tables | {"trips": re.sub(pattern, replacement, tables["trips"])})
    assert result.scenario == clean
    assert "direction_id" in result.facts["warnings"][0]


def with_timepoints(tables, stops, others="0"):
    header, *rows = tables["stop_times"].splitlines()
    rows = [f"{row},{1 if row.split(',')[3] in stops else others}" for row in rows]
    return tables | {"stop_times": "\n".join([f"{header},timepoint", *rows])}


@pytest.mark.parametrize("others", ["0", ""])
def test_marked_stops_are_timepoints(imported, tables, others):
    assert timepoints(imported(with_timepoints(tables, ["W", "C", "E"], others))) == [0, 3, 5, 8]


def test_timed_stops_among_blank_ones_are_timepoints(imported, tables):
    tables["stop_times"] = re.sub(r"[\d:]{8},[\d:]{8},(007|NA|D),", r",,\1,", tables["stop_times"])
    assert timepoints(imported(tables)) == [0, 3, 5, 8]


def test_a_feed_that_marks_every_stop_singles_out_none(imported, tables):
    assert timepoints(imported(with_timepoints(tables, [], "1"))) == [0, 5]


def test_slack_keeps_the_timetables_times_and_its_mean_trip(imported, tables):
    tables = with_timepoints(tables, ["NA", "D"])
    result = imported(tables, direction=0, episodes=40)
    assert timetable_s(result.scenario)[[2, 4, 5]] == pytest.approx([400, 800, 1000], abs=1)

    def trip_s(scenario):
        days = [busgym.record_day(scenario, seed=7, day=day).table for day in range(30)]
        left_s = np.array([day["departure_s"].reshape(-1, 6) for day in days])
        return np.mean(left_s[..., -1] - left_s[..., 0])  # a departure follows any wait

    assert trip_s(result.scenario) == pytest.approx(1000, abs=8)
    assert trip_s(imported(tables, direction=0).scenario) > 1015


def test_a_scheduled_wait_is_slack_at_a_timepoint(imported):
    tables = with_route_20(feed_of(), [])
    for start_s in STARTS_S:
        calls = [*OUT[:3], *((stop, time_s + 300) for stop, time_s in OUT[2:])]
        add_trip(tables, f"t{start_s}", start_s, calls)
    given = Assumptions(boardings_per_bus=0, lost_time_s=10)
    result = imported(tables, assumptions=given)
    assert (timepoints(result), result.scenario.stops[2].slack_s) == ([0, 2], 290)


def test_short_trips_are_a_line_that_shares_the_routes_patrons(imported, tables):
    for start_s in STARTS_S:
        add_trip(tables, f"short{start_s}", start_s + 300, OUT[:4], direction=0)
        add_trip(tables, f"also{start_s}", start_s + 450, OUT[:4], direction=0)
    scenario = imported(tables, direction=0).scenario
    whole, short = scenario.lines
    assert (whole.last_stop, short.last_stop) == (None, "Church, North [C]")
    assert whole.group == short.group == "20"
    assert scenario.common_line_share == round((1 + 2 * 4 / 6) / 3, 2)


def test_a_trip_that_lacks_a_stop_or_two_runs_with_the_rest(imported):
    tables, calls = with_route_20(feed_of(), []), [(f"S{at}", 100 * at) for at in range(20)]
    for start_s in STARTS_S:
        add_trip(tables, f"t{start_s}", start_s, calls[2:] if start_s % 1800 == 0 else calls)
    result = imported(tables)
    assert [(line.headway_s, line.timetable_s) for line in result.scenario.lines] == [(600, None)]
    assert result.facts["directions"][0]["nearly_whole_trips"] == 4


def test_a_trip_of_one_stop_is_counted_as_left_out(imported, tables):
    add_trip(tables, "lone", 26000, OUT[:1], direction=0)
    assert imported(tables).facts["warnings"] == ["Left out, with only one stop each: 1 trip."]


def test_via_chooses_the_branch_and_the_other_is_named(imported, tables):
    for start_s in STARTS_S[::2]:
        add_trip(tables, f"b{start_s}", start_s + 300, [*OUT[:4], ("P", 900)], direction=0)
    assert "pass its stop to via: P." in imported(tables, direction=0).facts["warnings"][0]
    assert imported(tables, direction=0, via="P").facts["stop_ids"] == ["W", "007", "NA", "C", "P"]


def test_a_warning_names_the_callers_argument_but_the_scenario_stores_the_flag(imported, tables):
    for start_s in STARTS_S[::2]:
        add_trip(tables, f"b{start_s}", start_s + 300, [*OUT[:4], ("P", 900)], direction=0)
    in_python = imported(tables, direction=0)
    with naming_flags():
        by_command = imported(tables, direction=0)
    assert "to via: P." in " ".join(in_python.summary.split())
    assert "to --via: P." in by_command.facts["warnings"][0]
    assert in_python.scenario.warnings[0] == by_command.facts["warnings"][0]
    assert (in_python.scenario, in_python.notes) == (by_command.scenario, by_command.notes)


def test_uneven_directions_and_rare_buses_are_doubted_in_the_scenario(imported):
    tables = with_route_20(feed_of(), STARTS_S[::4], blocks=False)
    for start_s in STARTS_S[2::4]:
        add_trip(tables, f"t{start_s}", start_s, OUT, direction=0)
    uneven, rare = imported(tables).scenario.warnings
    assert "runs 6 trips back, one for each trip out, but the timetable has 3" in uneven
    assert "less often than every 15 minutes" in rare


def test_frequencies_past_midnight_make_a_round_trip(imported):
    tables = with_route_20(feed_of(), [0])
    tables["frequencies"] = (
        "trip_id,start_time,end_time,headway_secs\n"
        "out-0,22:00:00,26:00:00,600\nback-0,22:03:20,27:00:00,600\n"
    )
    facts = imported(tables, window="23:00-01:00").facts
    assert (facts["n_full_trips"], facts["mean_first_to_last_s"], facts["fleet"]) == (
        12,
        2400,
        None,
    )


def test_a_route_goes_by_its_name_before_its_id(imported, tables, tmp_path):
    tables["routes"] = "route_id,route_short_name,route_type\n20,Blue,3\nr7,20,3\nr8,blue,3\n"
    for route in ("r7", "r8"):
        add_trip(tables, route, 26000, [(f"{route}P", 0), (f"{route}Q", 100)], route, 0)
    assert imported(tables, "Blue").facts["route"]["id"] == "20"
    facts = imported(tables, "20").facts
    assert (facts["route"]["id"], "route='Blue [20]'" in facts["warnings"][0]) == ("r7", True)
    with pytest.raises(busgym.InputError, match=r"give one of 'Blue \[20\]', 'blue \[r8\]'"):
        imported(tables, "BLUE")
    for one in list_routes(tmp_path / "feed.zip"):
        trips = imported(tables, one["route"]).facts["n_full_trips"]
        assert trips == 2 * one["buses_per_h"]


def test_a_weekend_route_gets_a_date_of_its_own(imported):
    tables = with_route_20(feed_of(("1", [26000], OUT)))
    tables["trips"] = tables["trips"].replace("20,wk", "20,sat")
    tables["calendar"] += "sat,0,0,0,0,0,1,0,20240115,20240628\n"
    assert imported(tables, date=None).facts["service_date"] == "2024-01-20"
    with pytest.raises(busgym.InputError, match=r"route '20': no bus .*try date='2024-01-20'"):
        imported(tables)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"route": "21"}, "unknown bus route '21'; did you mean '20'"),
        ({"direction": "north"}, r"the route has 0 \(to East End \[E\]\), 1 \(to West End"),
        ({"window": "12:00-13:00"}, "in the window 12:00-13:00; the nearest begins at 10:13:20"),
        ({"episodes": -1}, "^episodes must be"),
    ],
)
def test_a_bad_request_is_explained(imported, tables, settings, message):
    with pytest.raises(busgym.InputError, match=message):
        imported(tables, **settings)
