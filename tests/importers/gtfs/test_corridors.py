"""What a feed's timetable becomes."""

import numpy as np
import pytest
from transit_files import LOCAL, STOP_TIMES, STOPS, feed_of, town, trip_rows, write_feed

import busgym
from busgym.importers import Assumptions, import_gtfs, list_corridors
from busgym.scenario import service

HOUR = 3600


def lines_of(result):
    return {line.name: line for line in result.scenario.lines}


def departures_s(result, route="1"):
    return result.facts["full_routes"][route]["departures_s"]


def test_counts_and_times_are_those_of_the_timetable(imported):
    facts = imported(town()).facts
    assert facts["stop_ids"] == ["007", "NA", "C", "D"]
    assert {route: one["trips"] for route, one in facts["full_routes"].items()} == {"1": 12, "2": 3}
    assert facts["mean_link_s"] == [60, 120, 90]
    assert facts["mean_first_to_last_s"] == 270
    assert facts["partial_routes"] == {
        "J": [{"stops": ["NA", "C", "D"], "trips": 2}],
        "T": [{"stops": ["007"], "trips": 2}],
        "X": [{"stops": ["007", "C", "D"], "trips": 3}],
    }


def test_lines_join_leave_and_skip_and_one_that_touches_is_not_held(imported):
    lines = lines_of(imported(town()))
    assert lines["J"].first_stop == "Market [NA]"
    assert lines["T"].last_stop == "Café Central [007]"
    assert lines["X"].skips == ("Market [NA]",)
    assert [name for name, line in lines.items() if not line.held] == ["T"]
    assert {name for name, line in lines.items() if line.group} == {"1", "2"}


def test_regular_service_has_a_headway_and_irregular_service_its_own_times(imported):
    result = imported(town())
    regular, irregular = lines_of(result)["1"], lines_of(result)["2"]
    assert (regular.headway_s, regular.offset_s, regular.timetable_s) == (600, 120, None)
    # Time 0 is 06:00. The trip at 07:00 sharp is a rush bus, and the one at 09:00 is not there.
    assert irregular.timetable_s == pytest.approx([2400, 3600, 3900, 5400], abs=0.11)
    assert service.in_rush(result.scenario, np.array(irregular.timetable_s)).sum() == 3


@pytest.mark.parametrize("warmup_s", [0, 700, 3600])
@pytest.mark.parametrize("first_s", [7 * HOUR, 7 * HOUR + 1, 7 * HOUR + 699])
def test_the_rush_has_as_many_buses_as_the_window(imported, warmup_s, first_s):
    tables = feed_of(("1", range(first_s - 7000, 10 * HOUR, 700), LOCAL))
    result = imported(tables, assumptions=Assumptions(warmup_s=warmup_s))
    slots_s = service.slots_s(result.scenario, result.scenario.lines[0])
    assert service.in_rush(result.scenario, slots_s).sum() == len(range(first_s, 9 * HOUR, 700))


def test_simulated_buses_take_the_timetables_running_time(imported):
    tables = feed_of(("1", [24000, 25300, 25900, 27000, 29000, 29500, 31000], LOCAL))
    scenario = imported(tables).scenario
    times_s = []
    for day in range(60):
        table = busgym.record_day(scenario, day=day).table
        departures = table["departure_s"][table["is_rush"]].reshape(-1, 4)
        times_s += list(departures[:, -1] - departures[:, 0])
    assert np.mean(times_s) == pytest.approx(270, rel=0.03)


def test_a_link_too_short_for_its_dwell_gets_a_floor_that_the_others_pay_for(imported):
    calls = [("007", 0), ("NA", 0), ("C", 60), ("D", 120)]
    given = Assumptions(boardings_per_bus=2, alightings_per_bus=2)
    result = imported(feed_of(("1", range(6 * HOUR, 10 * HOUR, 600), calls)), assumptions=given)
    # Dwell is 8 + 2 x 3 + 2 x 1.5 = 17 s, so 120 - 3 x 17 = 69 s are left for the links.
    assert [stop.link_mean_s for stop in result.scenario.stops[1:]] == [5, 32, 32]
    assert result.facts["floored_links"] == ["Market [NA]"]
    assert "floor" in result.summary


def test_a_scheduled_wait_is_a_layover_except_at_either_end(imported):
    tables = feed_of(("1", [26000], LOCAL))
    tables["stop_times"] = STOP_TIMES + (
        "1-26000,7:00:00,7:10:00,007,1\n1-26000,7:11:00,7:12:00,NA,2\n1-26000,7:13:00,7:30:00,D,3\n"
    )
    empty = Assumptions(boardings_per_bus=0, alightings_per_bus=0, lost_time_s=10)
    stops = imported(tables, assumptions=empty).scenario.stops
    assert [stop.layover_s for stop in stops] == [0, 50, 0]
    assert [stop.link_mean_s for stop in stops[1:]] == [60, 50]


BLANKS = [("007", 0), ("NA", None), ("C", None), ("D", 600)]


def test_blank_times_are_filled_by_the_distance_between_stops(imported):
    assert imported(feed_of(("1", [26000], BLANKS))).facts["mean_link_s"] == [100, 300, 200]


def test_blank_times_follow_the_shape_where_the_feed_measures_it(imported):
    tables = feed_of(("1", [26000], BLANKS))
    extras = ["shape_dist_traveled", "0", "2.5", "3", "5"]
    rows = zip(tables["stop_times"].splitlines(), extras, strict=True)
    tables["stop_times"] = "".join(f"{row},{extra}\n" for row, extra in rows)
    assert imported(tables).facts["mean_link_s"] == [300, 60, 240]


def test_blank_times_are_spread_evenly_where_a_stop_has_no_place(imported):
    tables = feed_of(("1", [26000], BLANKS)) | {"stops": STOPS.replace("0,10.002", ",")}
    assert imported(tables).facts["mean_link_s"] == [200, 200, 200]


def test_frequencies_replace_the_template_times(imported):
    tables = feed_of(("1", [8 * HOUR + 7], [("W", -100), *LOCAL]))
    tables["frequencies"] = (
        "trip_id,start_time,end_time,headway_secs\n"
        "1-28807,06:00:00,07:30:00,1800\n1-28807,07:30:00,08:00:00,600\n"
    )
    assert departures_s(imported(tables)) == [25300, 27100, 27700, 28300]


def test_late_trips_of_the_day_before_run_on_a_day_without_service(imported):
    tables = feed_of(("1", [23 * HOUR, 24 * HOUR + 600, 25 * HOUR], LOCAL))
    result = imported(tables, date="2024-03-23", window="00:00-02:00")
    assert departures_s(result) == [600, 3600]


def test_a_window_past_midnight_takes_in_the_next_days_early_trips(imported):
    tables = feed_of(("1", [1200, 23 * HOUR + 1800, 24 * HOUR + 600], LOCAL))
    assert departures_s(imported(tables, window="23:00-01:00")) == [84600, 87000, 87600]


def test_a_trip_that_starts_again_at_midnight_keeps_its_link_times(imported):
    tables = feed_of(("1", [24 * HOUR - 100], LOCAL))
    tables["stop_times"] = tables["stop_times"].replace("24:0", "00:0")
    assert imported(tables, window="23:00-24:00").facts["mean_link_s"] == [60, 120, 90]


def test_calendar_dates_add_and_remove_service_with_or_without_a_calendar(imported):
    changes = "service_id,date,exception_type\nwk,20240319,2\nwk,20240323,1\n"
    tables = town() | {"calendar_dates": changes}
    with pytest.raises(ValueError, match="no bus service on Tuesday 2024-03-19"):
        imported(tables)
    assert imported(tables, date="2024-03-23").facts["n_full_trips"] == 15
    del tables["calendar"]
    assert imported(tables, date=None).facts["service_date"] == "2024-03-23"


def test_only_buses_count(imported):
    tables = town()
    tables["routes"] = tables["routes"].replace("2,2,3", "2,2,0").replace("X,X,3", "X,X,702")
    assert set(lines_of(imported(tables))) == {"1", "X", "J", "T"}


def test_a_stop_with_neither_pickup_nor_drop_off_is_skipped(imported):
    tables = feed_of(("1", [26000, 27000], LOCAL), ("2", [26100], LOCAL))
    header, *rows = tables["stop_times"].splitlines()
    rows = [row + (",1,1" if row.startswith("2-") and ",NA," in row else ",,1") for row in rows]
    tables["stop_times"] = "\n".join([header + ",pickup_type,drop_off_type", *rows])
    assert lines_of(imported(tables))["2"].skips == ("Market [NA]",)


def test_demand_responsive_rows_are_not_calls(imported):
    tables = feed_of(("1", [26000], LOCAL))
    tables["stop_times"] = STOP_TIMES.strip() + (
        ",location_id,start_pickup_drop_off_window\n1-26000,7:10:00,7:10:00,007,1\n"
        "1-26000,,,,2,zone,7:10:00\n1-26000,,,E,3,,7:10:00\n1-26000,7:15:00,7:15:00,D,4\n"
    )
    assert imported(tables).facts["stop_ids"] == ["007", "D"]


def test_a_wait_written_as_two_rows_is_one_call(imported):
    tables = feed_of(("1", [26000], [*LOCAL[:2], ("NA", 90), *LOCAL[2:]]), ("2", [27000], LOCAL))
    facts = imported(tables).facts
    assert (facts["stop_ids"], facts["n_full_trips"]) == (["007", "NA", "C", "D"], 2)
    assert facts["mean_link_s"] == [60, (90 + 120) / 2, 90]


def test_a_route_without_a_short_name_goes_by_its_long_one(imported):
    routes = "route_id,route_short_name,route_long_name,route_type\n1,,Harbour,3\n2,B,Beach,3\n"
    tables = feed_of(("1", [26000], LOCAL), ("2", [27000], LOCAL)) | {"routes": routes}
    assert list(lines_of(imported(tables))) == ["Harbour [1]", "B [2]"]


def test_a_loop_is_imported_from_a_stop_back_to_itself(imported):
    result = imported(feed_of(("1", [26000, 27000], [*LOCAL, ("007", 500)])), last="007")
    assert result.facts["stop_ids"] == ["007", "NA", "C", "D", "007"]
    assert result.facts["mean_link_s"] == [60, 120, 90, 230]


def test_a_trip_that_passes_twice_counts_twice(imported):
    twice = [*LOCAL, ("E", 400), *((stop, time_s + 1000) for stop, time_s in LOCAL)]
    assert departures_s(imported(feed_of(("1", [26000], twice)))) == [26000, 27000]


def test_buses_in_the_other_direction_take_no_berth(imported):
    back = [("D", 0), ("C", 90), ("NA", 200), ("007", 260)]
    result = imported(feed_of(("1", [26000, 27000], LOCAL), ("2", [26500], back)))
    assert list(lines_of(result)) == ["1"]
    assert "other direction" in result.summary


def test_the_corridor_has_the_locals_stops_even_if_expresses_are_commoner(imported):
    express = ("X", range(25200, 32400, 900), [("007", 0), ("D", 200)])
    assert len(imported(feed_of(express, ("1", [26000, 28000, 30000], LOCAL))).scenario.stops) == 4


def test_via_chooses_between_two_ways(imported):
    detour = ("2", [26500], [("007", 0), ("E", 100), ("D", 200)])
    tables = feed_of(("1", [26000, 27000], LOCAL), detour)
    assert imported(tables, via="East End").facts["stop_ids"] == ["007", "E", "D"]


def test_a_route_with_two_patterns_becomes_two_lines(imported):
    tables = feed_of(("1", [26000, 27000], LOCAL), ("1", [26500], LOCAL[:3]))
    assert list(lines_of(imported(tables))) == ["1", "1 (2)"]


def test_stops_are_found_by_name_code_or_station(imported):
    stops = (
        "stop_id,stop_name,stop_code,parent_station\n"
        "007,Café Central,,\n008,Café Central,,\nNA,Market,555,\nD,Bay 1,,HUB\nHUB,Docks,,\n"
    )
    tables = town() | {"stops": stops}
    assert imported(tables, "cafe  central", "DOCKS").facts["stop_ids"] == ["007", "NA", "C", "D"]
    facts = imported(tables, "555", "HUB").facts
    assert (facts["stop_ids"], facts["warnings"]) == (["NA", "C", "D"], [])


def test_flags_set_the_assumptions_and_the_file_says_so(imported, tmp_path):
    given = Assumptions(berths=4, boardings_per_bus=5, arrival_spread=0.4, link_cv=0.1)
    result = imported(town(), assumptions=given)
    result.save(tmp_path / "town.toml")
    assert busgym.load_scenario(tmp_path / "town.toml") == result.scenario
    line, stop = lines_of(result)["1"], result.scenario.stops[2]
    assert (stop.berths, line.arrival_spread, line.boardings_per_h[0]) == (4, 0.4, 5 * 6)
    assert stop.link_sd_s == pytest.approx(stop.link_mean_s / 10, abs=0.01)
    text = (tmp_path / "town.toml").read_text(encoding="utf-8")
    for comment in ("berths = 4  # assumed, as set by --berths", "headway_s = 600  # measured"):
        assert comment in text


def test_assumed_demand_never_makes_a_bus_board_for_ever(imported):
    tables = feed_of(("1", range(7 * HOUR, 8 * HOUR, 30), LOCAL))
    result = imported(tables, window="07:00-08:00", assumptions=Assumptions(boardings_per_bus=19))
    # Unscaled, 19 x 3 = 57 s of boarding would come every 30 s.
    assert result.scenario.demand_scale == round(0.5 * 30 / 57, 3)
    assert "demand_scale is 0.263" in result.summary


def test_listing_puts_the_busiest_shared_corridor_first_and_it_imports_as_listed(tmp_path):
    tables = town()
    for start_s in range(25200, 32400, 120):  # busier, but a single route
        tables["trips"] += f"T,wk,far-{start_s}\n"
        tables["stop_times"] += trip_rows(f"far-{start_s}", start_s, [("P", 0), ("Q", 60)])
    feed = write_feed(tmp_path / "feed", tables)
    corridors = list_corridors(feed)
    best = corridors[0]
    assert (best["from_stop"], best["to_stop"], best["routes"]) == ("007", "D", ["1", "2"])
    assert ("P", "Q") in [(one["from_stop"], one["to_stop"]) for one in corridors]
    for one in corridors:
        result = import_gtfs(feed, one["from_stop"], one["to_stop"], date=one["date"])
        assert result.facts["n_full_trips"] == one["trips"]
