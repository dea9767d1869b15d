"""An import claims no more than its feed says: of patrons, waits, routes, buses and sources."""

import re

import numpy as np
import pytest
from briefs import brief_on
from transit_files import (
    BACK,
    OUT,
    STOP_TIMES,
    TUESDAY,
    add_trip,
    clock,
    feed_of,
    steady_rows,
    with_route_20,
    write_events,
    write_feed,
)

import busgym
from busgym.importers import Assumptions, import_events, import_gtfs, import_gtfs_route

STARTS_S = range(6 * 3600, 10 * 3600, 600)
FREQUENCIES = "trip_id,start_time,end_time,headway_secs,exact_times\n"
STOPS = [stop for stop, _ in OUT]
PICKS_UP, DROPS_OFF, CLOSED = "0,1,", "1,0,", "1,1,"


@pytest.fixture
def imported(tmp_path):
    """A route, or with two stops the corridor between them."""

    def run(tables, *ends, route="20", **settings):
        feed, settings = write_feed(tmp_path / "feed.zip", tables), {"episodes": 0, **settings}
        if ends:
            return import_gtfs(feed, *ends, date=TUESDAY, **settings)
        return import_gtfs_route(feed, route, date=TUESDAY, **settings)

    return run


def marked(tables, marks, trips="", usual="0,0,"):
    """With pickup_type, drop_off_type and timepoint: by stop, on the trips whose id begins so."""
    rows = [
        f"{row},{marks.get(row.split(',')[3], usual) if row.startswith(trips) else usual}\n"
        for row in tables["stop_times"].splitlines()[1:]
    ]
    header = STOP_TIMES.replace("\n", ",pickup_type,drop_off_type,timepoint\n")
    return tables | {"stop_times": header + "".join(rows)}


def waiting(stays_s, starts_s=STARTS_S, others=()):
    """Route 20 one way, with these stays by stop. The trips that start at `others` have none."""
    tables = with_route_20(feed_of(), [])
    for start_s in starts_s:
        tables["trips"] += f"20,wk,t{start_s},0,\n"
        time_s = start_s
        for index, stop in enumerate(STOPS):
            leaves_s = time_s + (0 if start_s in others else stays_s.get(stop, 0))
            tables["stop_times"] += f"t{start_s},{clock(time_s)},{clock(leaves_s)},{stop},{index}\n"
            time_s = leaves_s + 200
    return tables


def used(flows):
    return [int(flow > 0) for flow in flows]


def timepoints(result):
    return [index for index, stop in enumerate(result.scenario.stops) if stop.timepoint]


INBOUND = dict.fromkeys(STOPS[:3], PICKS_UP) | dict.fromkeys(STOPS[3:], DROPS_OFF)


@pytest.mark.parametrize("ends", [(), ("W", "E")])
@pytest.mark.parametrize("given", [{}, {"boardings_per_bus": 3}, {"alightings_per_bus": 1}])
def test_patrons_board_and_alight_only_where_they_may(imported, ends, given):
    result = imported(marked(waiting({}), INBOUND), *ends, assumptions=Assumptions(**given))
    (line,) = result.scenario.lines
    assert used(line.boardings_per_h) == [1, 1, 1, 0, 0, 0]
    assert used(line.alightings_per_h) == [0, 0, 0, 1, 1, 1]
    table = busgym.record_day(result.scenario).table
    assert (np.diff(table["load"].reshape(-1, 6)[:, 2:]) <= 0).all()
    assert "nobody alights at Café Central [007], Market [NA]." in result.summary


def test_each_direction_has_its_own_closed_stops_and_ends_empty(imported):
    tables = marked(with_route_20(feed_of()), {"C": DROPS_OFF, "007": PICKS_UP}, "back")
    (line,) = imported(tables).scenario.lines
    assert used(line.boardings_per_h) == [1, 1, 1, 1, 1, 0, 1, 1, 0, 1, 1, 0]
    assert used(line.alightings_per_h) == [0, 1, 1, 1, 1, 1, 0, 1, 1, 1, 0, 1]
    assert sum(line.alightings_per_h[6:]) == pytest.approx(sum(line.boardings_per_h[6:]), abs=0.1)


def test_a_corridor_that_only_sets_down_has_the_riders_from_before_it(imported):
    tables = marked(waiting({}), INBOUND)
    (line,) = imported(tables, "C", "E").scenario.lines
    assert not any(line.boardings_per_h)
    assert line.initial_load > 5
    assert sum(line.alightings_per_h) / 6 == pytest.approx(line.initial_load, abs=0.1)


def test_a_stop_that_half_of_the_trips_serve_has_half_of_the_boardings(imported):
    half = tuple(f"t{start_s}" for start_s in STARTS_S[::2])
    (line,) = imported(marked(waiting({}), {"NA": DROPS_OFF}, half)).scenario.lines
    assert line.boardings_per_h[2] == line.boardings_per_h[1] / 2


@pytest.mark.parametrize("ends", [(), ("W", "E"), ("007", "D")])
def test_marks_that_bar_nobody_change_nothing(imported, ends):
    tables = marked(waiting({}), {"W": PICKS_UP, "NA": "2,3,", "E": DROPS_OFF})
    assert imported(tables, *ends).scenario == imported(waiting({}), *ends).scenario


def test_nobody_boards_who_could_not_alight(imported):
    (line,) = imported(marked(waiting({}), {"D": PICKS_UP, "E": PICKS_UP})).scenario.lines
    assert used(line.boardings_per_h) == [1, 1, 1, 0, 0, 0]
    assert used(line.alightings_per_h) == [0, 1, 1, 1, 0, 0]


def test_marks_that_bar_everybody_are_doubted(imported):
    scenario = imported(marked(waiting({}), {}, usual=DROPS_OFF)).scenario
    assert scenario.lines == imported(waiting({})).scenario.lines
    assert "nobody could ride" in scenario.warnings[0]


def test_lines_that_bar_different_stops_share_no_patrons(imported):
    tables = feed_of(*((route, [26000 + 100 * at, 28000], OUT) for at, route in enumerate("abc")))
    lines = imported(marked(tables, {"NA": DROPS_OFF}, "c"), "W", "E").scenario.lines
    assert [line.group for line in lines] == ["G1", "G1", None]


def test_closed_stops_stay_closed_when_events_refine_the_scenario(imported, tmp_path):
    planned = imported(marked(waiting({}), INBOUND)).scenario
    events = write_events(tmp_path / "events.csv", steady_rows(stops=STOPS))
    (line,) = import_events(events, refine=planned, episodes=0).scenario.lines
    assert used(line.alightings_per_h) == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("timepoint", ["", "0", "1"])
def test_a_wait_at_a_closed_stop_is_a_timepoint_with_slack(imported, timepoint):
    result = imported(marked(waiting({"NA": 180}), {"NA": CLOSED + timepoint}, usual="0,0,0"))
    stops, (line,) = result.scenario.stops, result.scenario.lines
    assert (timepoints(result), stops[2].slack_s) == ([0, 2], 180 - 8)
    assert max(stop.link_mean_s for stop in stops[1:]) <= 200
    assert line.boardings_per_h[2] == line.alightings_per_h[2] == 0


def test_a_wait_at_a_closed_stop_of_a_corridor_is_a_layover(imported):
    stops = imported(marked(waiting({"NA": 180}), {"NA": CLOSED}), "W", "E").scenario.stops
    assert [stop.layover_s for stop in stops] == [0, 0, 180 - 8, 0, 0, 0]


def test_a_closed_wait_in_two_rows_on_the_way_back_is_found(imported):
    tables = with_route_20(feed_of(), [])
    back = [*BACK[:3], *((stop, time_s + 120) for stop, time_s in BACK[2:])]
    for start_s in STARTS_S:
        add_trip(tables, f"out{start_s}", start_s, OUT, direction=0)
        add_trip(tables, f"back{start_s}", start_s + 1400, back, direction=1)
    result = imported(marked(tables, {"C": CLOSED}, "back"))
    assert (timepoints(result), result.scenario.stops[8].slack_s) == ([0, 5, 8], 120 - 8)


def test_a_closed_stop_without_a_wait_counts_only_if_it_is_singled_out(imported):
    assert timepoints(imported(marked(waiting({}), {"C": "1,1,1"}, usual="0,0,0"))) == [0, 3]
    every_stop_exact = marked(waiting({}), {"C": "1,1,1"}, usual="0,0,1")
    assert "C" not in imported(every_stop_exact).facts["stop_ids"]


def test_a_wait_at_the_depot_is_not_part_of_the_route(imported):
    assert imported(marked(waiting({"W": 300}), {"W": CLOSED})).facts["stop_ids"] == STOPS[1:]


def test_the_wait_of_one_trip_makes_no_timepoint(imported):
    result = imported(waiting({"NA": 1200}, others=set(STARTS_S) - {27000}))
    assert timepoints(result) == [0]
    assert any("is from 0 to 1200 s" in warning for warning in result.scenario.warnings)


def test_a_minute_at_every_stop_makes_no_timepoint(imported):
    assert timepoints(imported(waiting(dict.fromkeys(STOPS, 60)))) == [0]
    assert timepoints(imported(waiting(dict.fromkeys(STOPS, 60) | {"C": 240}))) == [0, 3]


def test_one_inexact_time_does_not_make_timepoints_of_all_stops(imported):
    assert timepoints(imported(marked(waiting({}), {"C": "0,0,0"}, "t27000", "0,0,1"))) == [0]


def test_timepoints_that_the_feed_leaves_blank_are_assumed(imported):
    sources = dict(imported(marked(waiting({}), {"C": "0,0,0"})).scenario.sources)
    assert {kind for key, kind in sources.items() if key.endswith(".timepoint")} == {"assumed"}


@pytest.mark.parametrize("ends", [(), ("W", "E")])
def test_a_link_without_times_is_not_measured(imported, ends):
    calls = [(stop, None if stop == "NA" else time_s) for stop, time_s in OUT]
    sources = dict(imported(feed_of(("20", STARTS_S, calls)), *ends).scenario.sources)
    assert {key: kind for key, kind in sources.items() if key.endswith("link_mean_s")} == {
        "stops.*.link_mean_s": "measured",
        "stops.Market [NA].link_mean_s": "fitted",
        "stops.Church, North [C].link_mean_s": "fitted",
    }


def test_the_headway_of_a_lone_trip_is_not_measured(imported):
    sources = dict(imported(feed_of(("20", [26000], OUT))).scenario.sources)
    assert sources["lines.*.headway_s"] == "fitted"


def by_frequency(*rows):
    tables = feed_of(("20", [0], OUT))
    return tables | {"frequencies": FREQUENCIES + "".join(f"20-0,{row}\n" for row in rows)}


@pytest.mark.parametrize(("exact", "source"), [("", "assumed"), (0, "assumed"), (1, "measured")])
def test_departures_by_frequency_are_measured_only_if_exact(imported, exact, source):
    sources = dict(imported(by_frequency(f"05:01:00,11:00:00,600,{exact}")).scenario.sources)
    assert (sources["lines.*.offset_s"], sources["lines.*.headway_s"]) == (source, "measured")


@pytest.mark.parametrize("ends", [(), ("007", "D")])
@pytest.mark.parametrize(
    ("rows", "named"),
    [
        (["05:00:00,11:00:00,600", "07:02:00,09:02:00,300"], ["2 and 3"]),
        (["08:02:00,12:00:00,300", "4:00:00,5:00:00,60", "05:00:00,08:30:00,600"], ["2 and 4"]),
        (
            ["05:00:00,11:00:00,600", "07:02:00,07:30:00,300", "08:02:00,08:30:00,300"],
            ["2 and 3", "2 and 4"],
        ),
        (["05:00:00,11:00:00,600", "29:02:00,33:00:00,300", "28:03:00,33:00:00,900"], ["3 and 4"]),
        (["05:00:00,08:00:00,600", "08:00:00,11:00:00,300"], []),
        (["05:00:00,11:00:00,600", "05:00:00,11:00:00,600"], []),
        (["05:00:00,14:00:00,600", "12:02:00,13:00:00,300"], []),
    ],
)
def test_frequencies_that_overlap_in_the_window_are_named(imported, ends, rows, named):
    warnings = imported(by_frequency(*rows), *ends).scenario.warnings
    assert re.findall(r"lines (\d and \d) \(trip_id '20-0'", " ".join(warnings)) == named


def namesakes(stops, agencies, direction=""):
    """Route 20 along `OUT`, and another route of its name along these stops."""
    tables = waiting({})
    tables["routes"] = "route_id,agency_id,route_short_name,route_type\n"
    tables["routes"] += f"20,{agencies[0]},20,3\nb,{agencies[1]},20,3\n"
    tables["stops"] += "".join(f"{stop},{stop},0.0{at + 1},10\n" for at, stop in enumerate("PQRS"))
    calls = [(stop, 200 * index) for index, stop in enumerate(stops)]
    for start_s in STARTS_S:
        add_trip(tables, f"b{start_s}", start_s + 1400, calls, "b", direction)
    return tables


@pytest.mark.parametrize("agencies", ["AB", "AA", ("", "")])
@pytest.mark.parametrize("stops", ["WPQRS", "EPQRS", "PQCRS", "SRQPW", "PCQDRS"])
def test_namesakes_that_only_meet_are_not_one_route(imported, agencies, stops):
    tables = namesakes(stops, agencies, direction=1)
    with pytest.raises(busgym.InputError, match=r"several routes .* '20 \[20\]', '20 \[b\]'"):
        imported(tables)
    assert imported(tables, route="b").facts["stop_ids"] == list(stops)


def test_two_agencies_on_one_street_are_not_one_route(imported):
    with pytest.raises(busgym.InputError, match="several routes"):
        imported(namesakes([*STOPS[:4], "P"], "AB"))


@pytest.mark.parametrize(("stops", "agencies"), [(STOPS[::-1], "AB"), ("EPQRSW", "AA")])
def test_a_way_back_under_another_id_is_the_same_route(imported, stops, agencies):
    assert imported(namesakes(stops, agencies, 1)).facts["stop_ids"] == [*STOPS, *stops]


def test_a_second_branch_from_the_terminal_is_no_way_back(imported):
    tables = namesakes("WPQRS", "AA", direction=1)
    result = imported(tables | {"trips": tables["trips"].replace("b,wk", "20,wk")})
    assert result.facts["stop_ids"] == STOPS
    assert "Only direction 0 is imported" in result.scenario.warnings[0]


def test_a_brief_gives_the_vehicles_of_the_blocks_where_the_model_needs_more(imported, tmp_path):
    """Trips are quick while buses are frequent, so four do. At the mean trip time they do not."""
    tables = with_route_20(feed_of(), [])
    for index, start_s in enumerate([*range(21600, 27000, 300), *range(27600, 36000, 600)]):
        pace = 0.55 if start_s < 27000 else 1.1
        for way, calls in enumerate((OUT, BACK)):
            calls = [(stop, round(pace * time_s)) for stop, time_s in calls]
            begins_s = start_s + way * (calls[-1][1] + 40)
            add_trip(tables, f"{way}-{index}", begins_s, calls, direction=way, block=index % 4)
    result = imported(tables)
    result.save(tmp_path / "route.toml")
    scenario = busgym.load_scenario(tmp_path / "route.toml")
    assert (result.facts["vehicles_in_blocks"], scenario.lines[0].fleet) == (4, 7)
    brief = brief_on(scenario, {"schedule": "schedule"}, 2, 0)
    (fleet,) = brief.answers[0].effects["fleets"]
    assert (fleet["fleet"], fleet["vehicles_needed_today"]) == (4, 4)
    assert fleet["suffices"] is not True
    assert any("The blocks have 4 vehicles" in warning for warning in brief.warnings)
