"""Feeds as people save them, and the refusal of those that cannot be used."""

import random
import re
import zipfile

import pytest
from transit_files import TUESDAY, town, write_feed

from busgym.errors import naming_flags
from busgym.importers import Assumptions, import_gtfs
from busgym.importers.gtfs import feed as gtfs_feed
from busgym.importers.tables import Limits


def scenario_of(feed, **settings):
    return import_gtfs(feed, "007", "D", date=TUESDAY, episodes=0, **settings).scenario


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return scenario_of(write_feed(tmp_path_factory.mktemp("clean") / "feed.zip", town()))


def in_header(change):
    return lambda table: change(table[: table.index("\n")]) + table[table.index("\n") :]


def shuffled(table):
    header, *rows = table.splitlines()
    random.Random(0).shuffle(rows)
    return "\n".join([header, *rows])


def separated_by(separator):
    return lambda table: re.sub(",(?! North)", separator, table).replace("10.0", "10,0")


HABITS = {
    "semicolons": separated_by(";"),
    "tabs": separated_by("\t"),
    "spaces after commas": lambda table: re.sub(",(?! North)", ", ", table),
    "capital headings": in_header(str.upper),
    "headings as words": in_header(lambda header: header.replace("_", " ").title()),
    "a title": lambda table: f"Export, March\n\n{table}",
    "empty rows": lambda table: table.replace("\n", "\n\n,,\n  \n", 2),
    "Windows line ends": lambda table: table.replace("\n", "\r\n"),
    "old Mac line ends": lambda table: table.replace("\n", "\r"),
    "unsorted rows": shuffled,
    "dashed dates": lambda table: table.replace("20240115,20240628", "2024-01-15,2024-06-28"),
    "American dates": lambda table: table.replace("20240115,20240628", "1/15/2024,6/28/2024"),
    "short times": lambda table: re.sub(r",0(\d:\d\d)", r",\1", table),
    "a stray quote": lambda table: table.replace("West End", 'West 5" End'),
    "an end-of-file mark": lambda table: table + "\x1a",
    "a line break in a cell": lambda table: table.replace("West End", '"West\nEnd"'),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_of_saving_changes_nothing(tmp_path, clean, habit):
    tables = {name: HABITS[habit](table) for name, table in town().items()}
    assert scenario_of(write_feed(tmp_path / "feed.zip", tables)) == clean


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_encoding_changes_nothing(tmp_path, clean, encoding):
    assert scenario_of(write_feed(tmp_path / "feed", town(), encoding)) == clean


@pytest.mark.parametrize("blank", [b"", b" \r\n" * 5, "\r\n".encode("utf-16")])
def test_a_blank_optional_table_is_as_good_as_none(tmp_path, clean, blank):
    tables = town() | {"frequencies": blank, "calendar_dates": blank}
    assert scenario_of(write_feed(tmp_path / "feed.zip", tables)) == clean


def test_a_fault_in_the_frequencies_of_other_trips_does_no_harm(tmp_path, clean):
    tables = town() | {"frequencies": "trip_id,start_time,end_time,headway_secs\nferry,6:00,,0\n"}
    assert scenario_of(write_feed(tmp_path / "feed.zip", tables)) == clean


def test_another_code_page_is_read_when_named(tmp_path):
    tables = town()
    tables["stops"] = tables["stops"].replace("Café Central", "岗顶")
    feed = write_feed(tmp_path / "feed", tables, "gbk")
    assert scenario_of(feed, encoding="gbk").stops[0].name == "岗顶 [007]"


def test_a_feed_inside_a_folder_is_found_and_nothing_is_unpacked(tmp_path, clean):
    feed = write_feed(tmp_path / "feed.zip", town(), inside="../export/")
    with zipfile.ZipFile(feed, "a") as archive:
        archive.writestr("__MACOSX/stop_times.txt", b"\0\5\26\7")
        archive.writestr("__MACOSX/export/._stops.txt", b"\0\5\26\7")
    assert scenario_of(feed) == clean
    assert list(tmp_path.iterdir()) == [feed]
    assert not (tmp_path.parent / "export").exists()


def test_a_table_read_in_many_pieces_gives_the_same_result_and_line_numbers(
    tmp_path, clean, monkeypatch
):
    monkeypatch.setattr("busgym.importers.tables.PIECE_CHARS", 700)
    tables = town()
    assert scenario_of(write_feed(tmp_path / "feed.zip", tables)) == clean
    tables["stop_times"] += "2-24000,soon,soon,E,99\n"
    line = tables["stop_times"].count("\n")
    with pytest.raises(ValueError, match=f"stop_times.txt: line {line}: arrival_time is 'soon'"):
        scenario_of(write_feed(tmp_path / "feed.zip", tables))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"date": "2025-03-18"}, "the feed runs from 2024-01-15 to 2024-06-28"),
        ({"date": "2024-03-23"}, "no bus service on Saturday 2024-03-23; the feed runs from"),
        ({"date": "03/04/2024"}, "ambiguous; pass date_order='dmy' if"),
        ({"date": "2024-02-30"}, "not a date"),
        ({"from_stop": "D", "to_stop": "007"}, "wrong order"),
        ({"from_stop": "Markt"}, r"unknown stop 'Markt'; did you mean Market \[NA\]"),
        ({"to_stop": "007"}, "the same stop"),
        ({"window": "12:00-13:00"}, "in the window 12:00-13:00; buses leave '007' between 06:02"),
        ({"window": "09:00-07:00"}, "end must come after its start"),
        ({"window": "morning"}, "write it as 07:00-09:00"),
        ({"encoding": "hex"}, "^encoding 'hex': unknown"),
    ],
)
def test_a_bad_request_is_explained(tmp_path, settings, message):
    feed = write_feed(tmp_path / "feed.zip", town())
    with pytest.raises(ValueError, match=message):
        import_gtfs(feed, **{"from_stop": "007", "to_stop": "D", "date": TUESDAY, **settings})


@pytest.mark.parametrize("given", [{"berths": 0}, {"boarding_s": -1}, {"link_cv": float("nan")}])
def test_an_impossible_assumption_names_its_argument_or_flag(given):
    (name,) = given
    with pytest.raises(ValueError, match=f"^{name} must"):
        Assumptions(**given)
    with naming_flags(), pytest.raises(ValueError, match="--" + name.replace("_", "-")):
        Assumptions(**given)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        (
            "stop_times",
            "stop_sequence",
            "seq",
            "stop_times.txt: the column 'stop_sequence' is miss",
        ),
        ("stop_times", ",W,10", ",W,first", "line 2: stop_sequence is 'first'"),
        ("stop_times", ",W,10", ',W,"1,000"', "line 2: stop_sequence is '1,000'"),
        ("calendar", "20240628", "20241399", "calendar.txt: line 2: end_date is '20241399'"),
        ("calendar", "20240115,20240628", "01/02/2024,03/04/2024", "pass date_order="),
        ("routes", ",3\n", ",2\n", "has no bus route"),
        ("stops", "Market", '"Market', "stops.txt: line .*quote is never closed"),
        ("trips", "2,wk,2-25200", "X,wk,2-24000", "trips.txt: line 27: trip_id is '2-24000'"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, table, old, new, message):
    tables = town()
    tables[table] = tables[table].replace('"Church, North"', "Church").replace(old, new)
    with pytest.raises(ValueError, match=message):
        scenario_of(write_feed(tmp_path / "feed.zip", tables))


def test_missing_tables_are_named(tmp_path):
    tables = {name: table for name, table in town().items() if name not in ("trips", "calendar")}
    with pytest.raises(ValueError, match=r"missing: trips.txt, calendar.txt or calendar_dates.txt"):
        scenario_of(write_feed(tmp_path / "feed", tables))


@pytest.mark.parametrize(
    ("limits", "message"),
    [(Limits(1000, 10**6), "GB unpacked; the limit"), (Limits(10**6, 50), "limit of 50")],
)
def test_a_table_beyond_a_limit_is_refused(tmp_path, monkeypatch, limits, message):
    monkeypatch.setattr(gtfs_feed, "STOP_TIMES_LIMITS", limits)
    with pytest.raises(ValueError, match=message):
        scenario_of(write_feed(tmp_path / "feed.zip", town()))


def test_an_archive_that_swells_beyond_reason_is_refused_unread(tmp_path):
    feed = write_feed(tmp_path / "feed.zip", town() | {"stop_times": b"\n" * 70_000_000})
    with pytest.raises(ValueError, match="300 times its packed size"):
        scenario_of(feed)


def test_frequencies_that_give_too_many_trips_are_refused(tmp_path):
    rows = "".join(f"1-21720,00:00:{second % 60:02},24:00:00,1\n" for second in range(100))
    tables = town() | {"frequencies": f"trip_id,start_time,end_time,headway_secs\n{rows}"}
    with pytest.raises(ValueError, match=r"frequencies.txt: gives .* stop times; the limit"):
        scenario_of(write_feed(tmp_path / "feed.zip", tables))
