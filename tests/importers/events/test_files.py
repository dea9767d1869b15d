"""Event files as people save them, and the refusal of those that cannot be used."""

import datetime
import re
import zoneinfo

import pytest
import xlsxwriter
from transit_files import EVENT_COLUMNS, csv_text, event_rows, write_events

from busgym.importers import import_events

CLEAN = csv_text(event_rows())
MOMENT = r"\d{4}-\d\d-\d\dT[\d:]{8}"
SERIAL_ZERO = datetime.datetime(1899, 12, 30)


def scenario_of(path, **settings):
    return import_events(path, **{"window": "07:00-09:00", "episodes": 0, **settings}).scenario


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return scenario_of(write_events(tmp_path_factory.mktemp("clean") / "events.csv", CLEAN))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events.csv"


def with_dates(form, text=CLEAN):
    def spell(match):
        return datetime.date.fromisoformat(match[1]).strftime(form) + " " * len(match[2])

    return re.sub(r"(\d{4}-\d\d-\d\d)(T?)", spell, text)


def with_times(spell):
    return re.sub(
        MOMENT, lambda match: str(spell(datetime.datetime.fromisoformat(match[0]))), CLEAN
    )


HEADER, *ROWS = CLEAN.splitlines()
HABITS = {
    "semicolons and decimal commas": re.sub(r";(\d)\n", r";\1,0\n", CLEAN.replace(",", ";")),
    "tabs": CLEAN.replace(",", "\t"),
    "headings as words": "\n".join([HEADER.replace("_", " ").title().replace(",", " , "), *ROWS]),
    "a wrapped heading": CLEAN.replace("stop_id", '"Stop\nID"'),
    "headings that differ by a sign": "\n".join([f"{HEADER},Stop ID %", *ROWS]),
    "a title and empty rows": "\n".join(["Counts, March", "", HEADER, ",,,", *ROWS, "", " "]),
    "rows in reverse": "\n".join([HEADER, *reversed(ROWS)]),
    "ids as floats": CLEAN.replace(",1,1-", ",1.0,1-"),
    "day first": with_dates("%d/%m/%Y"),
    "month first": with_dates("%m/%d/%y"),
    "dotted dates": with_dates("%d.%m.%Y"),
    "month names": with_dates("%d %b %Y"),
    "compact dates": with_dates("%Y%m%d"),
    "weekdays in dates": with_dates("%a %m/%d/%Y"),
    "a comma after the date": with_times(lambda moment: f'"{moment:%m/%d/%Y, %I:%M:%S} AM"'),
    "dotted times": with_times(lambda moment: f"{moment:%d.%m.%Y %H.%M.%S}"),
    "compact timestamps": with_times(lambda moment: f"{moment:%Y%m%d%H%M%S}"),
    "times on a database's zero day": with_times(lambda moment: f"1900-01-01 {moment:%H:%M:%S}"),
    "times on the Unix zero day": with_times(lambda moment: f"1970-01-01 {moment:%H:%M:%S}"),
    "a Z on local times": with_times(lambda moment: f"{moment.isoformat()}Z"),
    "an offset": with_times(lambda moment: f"{moment}+01:00"),
    "times of day": with_times(datetime.datetime.time),
    "twelve-hour times": with_times(lambda moment: f"{moment:%I:%M:%S} AM"),
    "seconds after midnight": with_times(lambda moment: (moment - SERIAL_ZERO).seconds),
    "grouped seconds": with_times(lambda moment: f'"{(moment - SERIAL_ZERO).seconds:,}"'),
    "HHMMSS": with_times(lambda moment: f"{moment:%H%M%S}"),
    "serial days": with_times(lambda moment: (moment - SERIAL_ZERO) / datetime.timedelta(1)),
    "no service date": re.sub(r"(?m)^[^,]*,", "", CLEAN),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_of_saving_changes_nothing(path, clean, habit):
    assert scenario_of(write_events(path, HABITS[habit])) == clean


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_changes_nothing(path, encoding):
    path.write_bytes(CLEAN.replace(",C,", ",Église,").encode(encoding))
    assert [stop.name for stop in scenario_of(path).stops] == ["007", "NA", "Église", "D"]


@pytest.mark.parametrize("bare_times", [False, True])
def test_a_workbook_gives_what_the_csv_gives(tmp_path, clean, bare_times):
    with xlsxwriter.Workbook(tmp_path / "events.xlsx") as book:
        book.add_worksheet("About").write(0, 0, "Counts of March")
        book.add_worksheet("Empty")
        sheet = book.add_worksheet("Visits")
        style = book.add_format({"num_format": "hh:mm:ss" if bare_times else "dd/mm/yy hh:mm"})
        sheet.write(0, 0, "A title")
        sheet.write_row(2, 0, EVENT_COLUMNS)
        for index, row in enumerate(event_rows(), 3):
            sheet.write_row(index, 0, row.values())
            sheet.write_number(index, 1, 1)
            for column in (0, 4, 5):
                moment = datetime.datetime.fromisoformat(row[EVENT_COLUMNS[column]])
                sheet.write_datetime(
                    index, column, moment.time() if bare_times and column else moment, style
                )
    assert scenario_of(tmp_path / "events.xlsx") == clean


def test_any_layout_is_read_with_column_mappings(path, clean):
    headings = ["Tag", "Linie", "Fahrt", "Halt", "An", "Ab", "Ein", "Aus"]
    write_events(path, "\n".join([",".join(headings), *ROWS]))
    with pytest.raises(ValueError, match=r"'stop_id' is missing.*Halt.*columns=.'stop_id': COLUMN"):
        scenario_of(path)
    assert scenario_of(path, columns=dict(zip(EVENT_COLUMNS, headings, strict=True))) == clean


def test_an_ambiguous_date_names_the_flag_that_settles_it(path):
    write_events(path, with_dates("%d/%m/%Y", csv_text(event_rows(["2024-04-03"]))))
    with pytest.raises(ValueError, match="03/04/2024 is ambiguous; pass date_order="):
        scenario_of(path)
    for order, day in (("dmy", "2024-04-03"), ("mdy", "2024-03-04")):
        assert import_events(path, date_order=order, episodes=0).facts["days"] == [day]


@pytest.mark.parametrize(
    "spell",
    [
        "{:%Y-%m-%dT%H:%M:%S}Z".format,
        "{:%Y-%m-%d %H:%M:%S}".format,
        "{:%H:%M:%S}Z".format,
        datetime.datetime.timestamp,
    ],
)
def test_true_utc_times_are_converted_on_request(path, clean, spell):
    india = datetime.timezone(datetime.timedelta(hours=5.5))
    write_events(
        path, with_times(lambda at: spell(at.replace(tzinfo=india).astimezone(datetime.UTC)))
    )
    assert scenario_of(path, timezone="Asia/Kolkata") == clean


def test_the_rush_keeps_its_hour_when_the_clocks_change(path, clean):
    def in_utc(match):
        winter = match[0] < "2024-03-31"
        return (
            f"{datetime.datetime.fromisoformat(match[0]) - datetime.timedelta(hours=2 - winter)}Z"
        )

    write_events(path, re.sub(MOMENT, in_utc, csv_text(event_rows(["2024-03-29", "2024-04-02"]))))
    assert scenario_of(path, timezone="Europe/Zurich") == clean


def test_a_zone_is_known_where_python_has_no_list_of_zones(path, clean, monkeypatch):
    monkeypatch.setattr(zoneinfo, "available_timezones", set)
    write_events(path, HABITS["an offset"])
    assert scenario_of(path, timezone="Europe/Zurich") == clean


@pytest.mark.parametrize(
    ("mark", "warned"), [("Z", True), ("+00:00", True), ("+00", True), ("+10:00", False)]
)
def test_times_marked_as_utc_bring_up_the_flag_for_zones(path, mark, warned):
    write_events(path, with_times(lambda moment: f"{moment}{mark}"))
    assert ("pass timezone" in import_events(path, episodes=0).summary) == warned


@pytest.mark.parametrize("form", ["{}", "0:{:02}", "0:00:{:02}", "1899-12-31 00:00:{:02}"])
def test_a_dwell_stands_in_for_the_departure(path, clean, form):
    rows = [
        row
        | {
            "actual_departure_time": "",
            "dwell": form.format(6 + 2 * row["boarding_1"] + row["alighting_1"]),
        }
        for row in event_rows()
    ]
    assert scenario_of(write_events(path, rows)) == clean


def test_lines_are_counted_past_a_line_break_in_a_cell(path):
    rows = [row | {"note": ""} for row in event_rows()]
    rows[0]["note"], rows[5]["stop_id"] = '"late,\nagain"', ""
    (dropped,) = import_events(write_events(path, rows), episodes=0).facts["dropped_rows"]
    assert dropped["first_lines"] == [8]


def test_a_trip_across_midnight_stays_whole_without_a_service_date(path):
    text = csv_text(event_rows(["2024-03-19"], [85000, 86350])).replace("19T24", "20T00")
    write_events(path, re.sub(r"(?m)^[^,]*,", "", text))
    facts = import_events(path, window="23:00-01:00", episodes=0).facts
    assert (facts["n_full_trips"], facts["partial_routes"]) == (2, {})


def test_a_trip_across_midnight_keeps_its_links(path):
    text = csv_text(event_rows(starts_s=[85000, 86350]))
    write_events(path, re.sub(r"[\d-]{10}T", "", text).replace(",24:", ",00:"))
    stops = scenario_of(path, window="23:00-01:00").stops
    assert [(stop.link_mean_s, stop.link_sd_s) for stop in stops[1:]] == [
        (40, 0),
        (100, 0),
        (70, 0),
    ]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {}, "no rows below its header"),
        (CLEAN, {"columns": {"stop_id": "Halt"}}, "the column 'Halt' is missing"),
        (CLEAN, {"columns": {"stopp_id": "x"}}, "did you mean 'stop_id'"),
        (
            CLEAN,
            {"columns": {"door_open": "stop_id", "stop_id": "stop_id"}},
            "line 4: door_open is 'C'",
        ),
        (CLEAN, {"from_stop": "D", "to_stop": "NA"}, "wrong order"),
        (CLEAN, {"from_stop": "07", "to_stop": "D"}, "did you mean 007"),
        (CLEAN, {"from_stop": "007"}, "both from_stop and to_stop"),
        (CLEAN, {"date": "2023-01-02"}, "the file runs from 2024-03-19 to 2024-03-20"),
        (CLEAN, {"window": "12:00-13:00"}, "the events run 07:02-08:57"),
        (CLEAN, {"routes": ["7"]}, "unknown route '7'"),
        (CLEAN, {"timezone": "Mars/Olympus"}, "^timezone 'Mars"),
        (CLEAN.replace("boarding_1", "stop_id"), {}, "two columns are called 'stop_id'"),
        (re.sub(r"(?m)^[^,]*,", "", HABITS["times of day"]), {}, "'service_date' is missing"),
    ],
    ids=range(14),
)
def test_a_file_or_request_that_cannot_be_used_is_explained(path, text, settings, message):
    with pytest.raises(ValueError, match=message):
        scenario_of(write_events(path, text), **settings)
