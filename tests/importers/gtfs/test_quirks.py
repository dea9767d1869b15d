"""Feeds with one flaw each: the import is right, and counts what it dropped or merged."""

import re
import zipfile

import pytest
from transit_files import (
    LOCAL,
    STOPS,
    feed_of,
    trip_rows,
    with_route_20,
    write_feed,
)

import busgym
from busgym.importers import Assumptions, import_gtfs, list_corridors

HOUR = 3600
THREE = ("1", [25200, 26400, 27600], LOCAL)
FREQUENCIES = "trip_id,start_time,end_time,headway_secs\n"


def service_of(result):
    """Each line's headway, the whole trips, and their time."""
    headways_s = [line.headway_s for line in result.scenario.lines]
    return headways_s, result.facts["n_full_trips"], result.facts["mean_first_to_last_s"]


def counted_rows(result):
    entries = result.facts["dropped_rows"] + result.facts["ignored_figures"]
    for entry in entries:
        assert entry["reason"] in " ".join(result.summary.split())
    return sum(entry["rows"] for entry in entries)


def mean_of(result, measure, policy="none"):
    return busgym.evaluate(result.scenario, [policy], 20).estimate(0, measure).mean


def test_patrons_do_not_pile_up_along_a_long_route(imported):
    calls = [(f"S{index}", 120 * index) for index in range(60)]
    tables = feed_of(("1", [21600], calls))
    tables["frequencies"] = FREQUENCIES + "1-21600,05:00:00,10:00:00,300\n"
    given = Assumptions(boardings_per_bus=4, alightings_per_bus=4, arrival_spread=0, link_cv=0)
    result = imported(tables, "S0", "S59", assumptions=given, episodes=5)
    assert mean_of(result, "trip_time_s") == pytest.approx(7080, rel=0.05)
    assert result.facts["fit"]["trip_time_s"]["simulated"] == pytest.approx(7080, rel=0.05)
    assert not result.scenario.warnings


def test_patrons_do_not_wait_for_service_to_begin(imported):
    tables = feed_of(("1", range(27000, 10 * HOUR, 600), LOCAL))
    result = imported(tables, assumptions=Assumptions(arrival_spread=0, link_cv=0))
    assert mean_of(result, "patron_wait_s") == pytest.approx(300, abs=15)


def test_punctual_buses_are_not_held_where_the_headway_changes(imported):
    tables = feed_of(("1", [*range(21600, 28800, 300), *range(28800, 36000, 900)], LOCAL))
    result = imported(tables, assumptions=Assumptions(arrival_spread=0, link_cv=0))
    assert mean_of(result, "holding_s", "headway") < 1


def test_a_scheduled_wait_adds_to_the_trip_and_not_to_its_spread(imported):
    waiting = [*LOCAL[:2], *((stop, time_s + 600) for stop, time_s in LOCAL[1:])]
    plain, result = (
        imported(feed_of(("1", range(21600, 36000, 600), calls)), episodes=10)
        for calls in (LOCAL, waiting)
    )
    assert result.facts["fit"]["trip_time_s"]["simulated"] == pytest.approx(870, rel=0.02)
    assert max(stop.link_sd_s or 0 for stop in result.scenario.stops) == max(
        stop.link_sd_s or 0 for stop in plain.scenario.stops
    )
    assert "a scheduled wait at Market" in result.summary
    assert counted_rows(result) == 18  # each trip from 06:00 has its wait as a second row


def test_a_trip_time_that_the_model_cannot_keep_is_written_into_the_scenario(imported):
    result = imported(feed_of(THREE), assumptions=Assumptions(lost_time_s=120), episodes=2)
    floor, warning = result.scenario.warnings
    assert "the dwell may be too long" in floor
    assert re.fullmatch(r"Poor fit: a trip takes 4\d\d s .* 270 s in the timetable.", warning)


def test_buses_are_empty_at_a_terminal_and_not_where_a_corridor_begins_in_mid_trip(imported):
    tables = feed_of(("1", [26000, 27000], [("W", -100), *LOCAL]))
    assert imported(tables, "W").scenario.lines[0].initial_load == 0
    assert imported(tables, "007").scenario.lines[0].initial_load > 0


@pytest.mark.parametrize("position", range(4))
@pytest.mark.parametrize("kinship", ["station", "name", "place"])
def test_bays_that_a_route_uses_in_turn_are_one_stop(imported, position, kinship):
    stop, time_s = LOCAL[position]
    other = [*LOCAL[:position], ("Bay", time_s), *LOCAL[position + 1 :]]
    tables = feed_of(("1", range(25200, 32400, 600), LOCAL), ("1", range(25500, 32400, 600), other))
    row = next(row for row in STOPS.splitlines() if row.startswith(stop))
    name, longitude = row.split(",", 1)[1].rsplit(",", 2)[0], row.rpartition(",")[2]
    tables["stops"] = {
        "station": "stop_id,parent_station\n007\nNA\nC\nD\nBay,Hub\n".replace(
            f"\n{stop}\n", f"\n{stop},Hub\n"
        ),
        "name": f"{STOPS}Bay,{name},0.002,{longitude}\n",
        "place": f"{STOPS}Bay,Stand B,0.0003,{longitude}\n",
    }[kinship]
    result = imported(tables)
    assert service_of(result) == ([300], 24, 270)
    assert "merged into one stop" in " ".join(result.facts["warnings"])


def test_branches_that_end_apart_stay_apart(imported):
    tables = feed_of(THREE, ("1", [25800, 27000], [*LOCAL[:3], ("E", 270)]))
    assert len(imported(tables).scenario.lines) == 2


@pytest.mark.parametrize("row", ["", "2,2,bus\n"])
def test_a_route_of_unknown_kind_is_a_bus_and_is_named(imported, row):
    tables = feed_of(THREE, ("2", [25800, 27000, 28200], LOCAL))
    tables["routes"] = tables["routes"].replace("2,2,3\n", row)
    facts = imported(tables).facts
    assert facts["n_full_trips"] == 6
    assert "route 2" in facts["warnings"][0]


@pytest.mark.parametrize("by_frequency", [False, True])
def test_a_trip_under_two_ids_runs_once(imported, by_frequency):
    tables = feed_of(THREE)
    for start_s in [1000] if by_frequency else THREE[1]:
        tables["trips"] += f"1,wk,copy-{start_s}\n"
        tables["stop_times"] += trip_rows(f"copy-{start_s}", start_s, LOCAL)
    if by_frequency:
        tables["frequencies"] = FREQUENCIES + "copy-1000,07:00:00,08:00:00,1200\n"
    result = imported(tables)
    assert (service_of(result), counted_rows(result)) == (([1200], 3, 270), 3)


def test_twins_in_different_blocks_are_two_buses_and_are_doubted(imported):
    tables = with_route_20(feed_of(), [26000, 27000])
    tables["trips"] += "20,wk,extra,0,school\n"
    rows = re.findall("out-26000.*\n", tables["stop_times"])
    tables["stop_times"] += "".join(rows).replace("out-26000", "extra")
    facts = imported(tables).facts
    assert facts["n_full_trips"] == 3
    assert "may be duplicates" in facts["warnings"][0]


def test_a_trip_that_comes_again_a_second_later_is_kept_with_a_warning(imported):
    tables = feed_of(("1", [25200, 26400, 26401, 27600], LOCAL))
    result = imported(tables, window="07:00-07:41")
    assert service_of(result)[1] == 4
    assert sum("1 trip, such as" in text for text in result.facts["warnings"]) == 1


@pytest.mark.parametrize(
    ("times_s", "rows"),
    [
        ((0, 0, 0, 0), 3),
        ((0, 60, 180, -3330), 3),
        ((0, 60, 180, None), 1),
        ((None, 60, 180, 270), 1),
        ((0, None, None, None), 3),
        ((None, None, 180, None), 3),
    ],
)
def test_impossible_times_and_blank_ends_follow_the_other_trips(imported, times_s, rows):
    flawed = [(stop, time_s) for (stop, _), time_s in zip(LOCAL, times_s, strict=True)]
    tables = feed_of(("1", [25200, 27600], LOCAL), ("1", [26400], flawed))
    result = imported(tables, window="07:00-07:41")
    assert (service_of(result), counted_rows(result)) == (([1200], 3, 270), rows)
    assert result.facts["full_routes"]["1"]["departures_s"] == THREE[1]


FLAWS = [
    ("stop_times", "15:02:00,15:02:00", "15:6x:00,15:02:00"),
    ("stop_times", "15:02:00,15:02:00", '15:02:00,"15:02:00'),
    ("stop_times", ",Q,20", ",Q,second"),
    ("stop_times", ",Q,20", ",,20"),
    ("trips", "9,late,", "9,,"),
    ("trips", "9,late,", ",late,"),
    ("trips", "9,late,9-54000\n", "9,late,9-54000\n1,late,9-54000\n"),
    ("calendar", "late,1,", "late,yes,"),
    ("calendar", "20241231", "20241399"),
    ("calendar_dates", "20240320,2", "20240320,3"),
    ("frequencies", ",600", ",often"),
    ("frequencies", "16:00:00", "teatime"),
]
HARMLESS = [
    ("calendar_dates", "late,20240320", ",20240320"),
    ("frequencies", "9-54000", "9-5400O"),
    ("frequencies", "9-54000", ""),
    ("stop_times", "9-54000,15:02", "9-5400O,15:02"),
    ("stop_times", "9-54000,15:02", ",15:02"),
    ("stop_times", ",Q,20", ",Q,20,extra"),
    ("routes", "9,9,3", "9,9,bus"),
    ("routes", "9,9,3\n", "9,9,3\n9,9,3\n"),
    ("stops", "0,10.009", "north,10.009"),
    ("stops", "W,West End,0,10.000\n", "W,West End,0,10.000\n" * 2),
    ("trips", "9,late,", "9,never,"),
    ("trips", "9,late,9-54000\n", "9,late,9-54000\n" * 2),
    ("trips", "9,late,9-54000\n", "9,late,9-54000\n9,late,empty\n"),
]


def flawed_feed(table, old, new, first="P"):
    tables = feed_of(THREE, ("9", [54000], [(first, 0), ("Q", 120)]))
    tables["trips"] = tables["trips"].replace("9,wk", "9,late")
    tables["calendar"] += "late,1,1,1,1,1,1,1,20240101,20241231\n"
    tables["calendar_dates"] = "service_id,date,exception_type\nlate,20240320,2\n"
    tables["frequencies"] = FREQUENCIES + "9-54000,15:00:00,16:00:00,600\n"
    return tables | {table: tables[table].replace(old, new)}


@pytest.mark.parametrize(("table", "old", "new"), FLAWS + HARMLESS)
def test_a_bad_row_of_an_unrelated_trip_is_noted(imported, table, old, new):
    result = imported(flawed_feed(table, old, new))
    assert (service_of(result), counted_rows(result)) == (([1200], 3, 270), 1)
    assert f"{table}.txt: " in result.summary


@pytest.mark.parametrize(("table", "old", "new"), FLAWS)
def test_the_same_row_is_refused_if_its_trip_is_wanted(imported, table, old, new):
    with pytest.raises(busgym.InputError, match=rf"{table}.txt: line \d+: .*, but must be"):
        imported(flawed_feed(table, old, new, first="D"), window="07:00-16:00")


def test_a_bad_row_on_the_corridor_does_no_harm_at_another_hour(imported):
    assert service_of(imported(flawed_feed(*FLAWS[0], first="D"))) == ([1200], 3, 270)


def test_a_feed_of_very_many_trips_is_listed(tmp_path):
    tables = feed_of(THREE)
    tables["trips"] += "".join(f"1,wk,spare{index}\n" for index in range(150_000))
    (corridor,) = list_corridors(write_feed(tmp_path / "feed.zip", tables))
    assert corridor["trips"] == 3


def nest(tmp_path, **kinds):
    with zipfile.ZipFile(tmp_path / "agency.zip", "w") as archive:
        for name, kind in kinds.items():
            tables = feed_of(THREE) | {"routes": f"route_id,route_type\n1,{kind}\n"}
            archive.write(write_feed(tmp_path / "inner.zip", tables), f"feeds/{name}.zip")
    return tmp_path / "agency.zip"


def test_the_bus_feed_is_found_among_the_zips_in_a_zip(tmp_path):
    result = import_gtfs(nest(tmp_path, rail=2, road=3, tram=0), "007", "D", episodes=0)
    assert service_of(result) == ([1200], 3, 270)
    assert "road.zip" in result.summary


def test_several_bus_feeds_in_a_zip_are_named_and_one_can_be_chosen(tmp_path):
    feed = nest(tmp_path, city=3, rail=2, rural=3)
    with pytest.raises(busgym.InputError, match=r"city.zip.*rail.zip.*rural.zip") as refusal:
        import_gtfs(feed, "007", "D")
    chosen = str(refusal.value).partition("as in ")[2]
    assert import_gtfs(chosen, "007", "D", episodes=0).facts["n_full_trips"] == 3


@pytest.mark.parametrize("last_s", [0, 270 + HOUR])
def test_a_trip_that_is_far_too_quick_or_slow_along_the_corridor_is_named(imported, last_s):
    odd = [("W", -100), ("007", 0), ("NA", 0), ("C", 0), ("D", last_s)]
    (warning,) = imported(feed_of(THREE, ("1", [27000], odd))).facts["warnings"]
    assert f"usual 270 s on 1 trip, such as {last_s} s at 07:30" in warning
