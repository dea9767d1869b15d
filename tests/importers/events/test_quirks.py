"""Quirks of real event files leave six trips, 600 s apart, with links of 100 s."""

import datetime

import pytest
import xlsxwriter
from transit_files import TREES, TUESDAY, csv_text, later, steady_rows, write_events

import busgym
from busgym.importers import Assumptions, export_tides, import_events

ARRIVAL, DEPARTURE = "actual_arrival_time", "actual_departure_time"
ROWS = steady_rows()


@pytest.fixture
def imported(tmp_path):
    def run(rows, **settings):
        path = write_events(tmp_path / "events.csv", rows)
        return import_events(path, **{"window": "07:00-08:00", "episodes": 0, **settings})

    return run


def check_clean(result, trips=6):
    (line,) = result.scenario.lines
    assert result.facts["n_full_trips"] == trips
    assert (line.headway_s, line.arrival_spread, line.boardings_per_h) == (600, 0, (12,) * 4)
    assert [stop.link_mean_s for stop in result.scenario.stops[1:]] == [100] * 3


def counted(result):
    return [one["rows"] for one in result.facts["dropped_rows"] + result.facts["ignored_figures"]]


def changed(changes, rows=ROWS):
    return [row | changes.get(index, {}) for index, row in enumerate(rows)]


def times_of(index):
    return {field: ROWS[index][field] for field in (ARRIVAL, DEPARTURE)}


def by_event(arrival, departure):
    return [
        {key: value for key, value in row.items() if key not in (ARRIVAL, DEPARTURE)}
        | {"event_type": kind, "event_time": row[field]}
        for row in ROWS
        for kind, field in ((arrival, ARRIVAL), (departure, DEPARTURE))
    ]


BACK = ("Dale", "Cedar opposite", "Birch opposite", "Ash")
QUIRKS = {
    "a trip again, a second later": (ROWS + [later(row, 1) for row in ROWS[8:12]], [4]),
    "a trip again, two minutes later": (ROWS + [later(row, 130) for row in ROWS[8:12]], [4]),
    "a row again, a second later": ([*ROWS, later(ROWS[9], 1)], [1]),
    "a trip again under another id": (ROWS + steady_rows([26401], name="copy"), [4]),
    "a trip again under another id, 20 s later": (ROWS + steady_rows([26420], name="copy"), [4]),
    "part of a trip again under another id": (ROWS + steady_rows([26401], TREES[:3], "copy"), [3]),
    "a trip again under another id, without counts": (
        ROWS + steady_rows([26401], name="copy", boarding_1=""),
        [4],
    ),
    "an id for each bus, and not for each trip": (
        [row | {"trip_id_performed": index // 4 % 2} for index, row in enumerate(ROWS)],
        [],
    ),
    "swapped times": (changed({5: times_of(6), 6: times_of(5)}), [2, 1]),
    "swapped times at the start": (changed({8: times_of(9), 9: times_of(8)}), [2, 1]),
    "a row for each event": (by_event("ARR", "DEP"), [24]),
    "events in words, last first": (by_event("Arrival", "departure")[::-1], [24]),
    "events in codes of the agency's own": (by_event("PRA", "PRD")[::-1], [24]),
    "events that do not say which they are": (by_event("", ""), [24]),
    "a visit in two rows": (
        [*changed({5: {"boarding_1": 0}}), ROWS[5] | {ARRIVAL: ROWS[5][DEPARTURE]}],
        [1],
    ),
    "a blank direction": (changed({6: {"direction_id": ""}}, steady_rows(direction_id=0)), []),
    "a blank route": (changed({4: {"route_id": ""}}), []),
    "a long wait at the first stop": (changed({8: later(ROWS[8], -300, ARRIVAL)}), []),
    "a short wait at the first stop": (changed({8: later(ROWS[8], -70, ARRIVAL)}), []),
    "negative loads": (changed({2: {"load": -4}, 7: {"load": -1}}, steady_rows(load=9)), [2]),
    "a heading that only looks known": (steady_rows(scheduled="yes"), []),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_quirk_changes_nothing_and_its_rows_are_counted(imported, quirk):
    rows, counts = QUIRKS[quirk]
    result = imported(rows)
    check_clean(result)
    assert counted(result) == counts


def test_the_other_direction_is_not_counted_at_the_terminals_that_it_shares(imported):
    rows = ROWS + steady_rows(range(25500, 28800, 600), BACK, "back")
    check_clean(imported(rows, from_stop="Ash", to_stop="Dale"))


def test_an_event_time_may_be_named_as_the_arrival(imported):
    check_clean(imported(by_event("A", "D"), columns={ARRIVAL: "event_time"}))


def test_two_vehicles_that_run_together_are_two_trips(imported):
    rows = steady_rows(vehicle_id="a") + steady_rows([26401], name="twin", vehicle_id="b")
    assert imported(rows).facts["n_full_trips"] == 7


@pytest.mark.parametrize("index", [8, 10, 11])
def test_a_visit_without_times_leaves_no_double_gap(imported, index):
    result = imported(changed({index: {ARRIVAL: "", DEPARTURE: ""}}), episodes=2)
    check_clean(result, trips=5)
    assert result.facts["arrival_headway_cv"]["observed"] == [0] * 4


@pytest.mark.parametrize(
    "changes",
    [
        {index: {ARRIVAL: "", DEPARTURE: ""} for index in (8, 9)},
        {index: {ARRIVAL: "", DEPARTURE: ""} for index in (10, 11)},
        {8: times_of(9), 9: times_of(8)},
        {10: times_of(11), 11: times_of(10)},
    ],
)
def test_bad_times_at_a_trips_end_leave_no_double_gap_and_no_odd_link(imported, changes):
    facts = imported(changed(changes), episodes=2).facts
    assert facts["arrival_headway_cv"]["observed"] == [0] * 4
    assert facts["mean_link_s"] == [100] * 3


def test_a_trip_without_a_direction_has_that_of_its_stops(imported):
    out = changed(
        {index: {"direction_id": ""} for index in range(8, 12)}, steady_rows(direction_id=1)
    )
    back = steady_rows(range(25500, 28800, 600), BACK, "back", direction_id=0)
    check_clean(imported(out + back, direction="1"))


def test_coded_events_may_lack_the_first_arrival_and_the_last_departure(imported):
    rows = [row for index, row in enumerate(by_event("1", "2")) if index % 8 not in (0, 7)]
    check_clean(imported(rows))


def test_lone_times_that_all_come_again_are_no_departures(imported):
    rows = [row | {DEPARTURE: ""} for row in ROWS + [later(row, 1) for row in ROWS]]
    (entry,) = imported(rows).facts["dropped_rows"]
    assert (entry["rows"], "a repeat" in entry["reason"]) == (24, True)


def test_a_time_of_zero_is_no_layover(imported):
    rows = changed({index: {ARRIVAL: "00:00:00"} for index in (6, 10)})
    rows = [row | {"stop_sequence": index % 4} for index, row in enumerate(rows)]
    assert [stop.layover_s for stop in imported(rows).scenario.stops] == [0] * 4


def test_a_trip_without_any_time_is_said_not_to_have_run(imported):
    rows = changed({index: {ARRIVAL: "", DEPARTURE: ""} for index in range(8, 12)})
    assert "taken not to have run" in imported(rows).facts["dropped_rows"][0]["reason"]


def test_a_break_in_the_records_is_named(imported):
    starts_s = [25200, 25400, 25800, 26000, 26400, 29400, 29600, 30000, 30200, 30600]
    (doubt,) = imported(steady_rows(starts_s), window="07:00-08:35").scenario.warnings
    assert "from 07:20 to 08:10 on 2024-03-19" in doubt


@pytest.mark.parametrize("window", ["05:00-11:00", "05:00-08:00", "07:00-10:00"])
def test_a_window_is_cut_to_the_hours_that_have_buses(imported, window):
    result = imported(ROWS, window=window)
    check_clean(result)
    assert "cover only" in result.summary


def test_even_gaps_are_the_headway_wherever_the_window_ends(imported):
    check_clean(imported(ROWS, window="06:55-08:05"))


def test_patrons_do_not_gather_before_a_late_start(imported):
    scenario = imported(steady_rows(range(27000, 32400, 600)), window="07:00-09:00").scenario
    wait_s = busgym.evaluate(scenario, ["none"], 20).estimate(0, "patron_wait_s").mean
    assert wait_s == pytest.approx(300, rel=0.1)


def test_a_day_that_thins_out_is_a_timetable_and_no_sample(imported):
    starts_s = [*range(25200, 28800, 600), *range(28800, 46000, 3600)]
    result = imported(steady_rows(starts_s), window=None)
    (line,) = result.scenario.lines
    assert (result.facts["sampled_lines"], line.arrival_spread) == ([], 0)
    assert line.timetable_s[-1] - line.timetable_s[-2] == 3600


def test_a_long_stay_of_every_bus_is_a_layover(imported):
    waiting = {2: lambda row: later(row, 160, DEPARTURE), 3: lambda row: later(row, 160)}
    rows = [waiting.get(index % 4, dict)(row) for index, row in enumerate(ROWS)]
    result = imported(rows, episodes=20, fit=False)
    assert [stop.layover_s > 150 for stop in result.scenario.stops] == [False, False, True, False]
    assert result.facts["fit"]["trip_time_s"]["simulated"] == pytest.approx(500, rel=0.02)


def test_a_rare_long_stay_is_counted(imported):
    rows = changed({6: later(ROWS[6], 200, DEPARTURE), 7: later(ROWS[7], 200)})
    assert counted(imported(rows)) == [1]


@pytest.mark.parametrize("timezone", [None, "Europe/Zurich"])
@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", (1, 2)), ("2025-10-26", (2, 1))])
def test_headways_stay_even_while_the_clocks_change(imported, day, hours, timezone):
    change = datetime.datetime.fromisoformat(f"{day}T01:00Z")

    def stamp(time):
        moment = datetime.datetime.fromisoformat(f"{day}T{time}Z")
        offset = datetime.timedelta(hours=hours[moment >= change])
        return moment.astimezone(datetime.timezone(offset)).isoformat()

    rows = [
        row | {"service_date": day} | {field: stamp(row[field]) for field in (ARRIVAL, DEPARTURE)}
        for row in steady_rows(range(1700, 5300, 600))
    ]
    check_clean(imported(rows, window=None, timezone=timezone))


@pytest.mark.parametrize(
    "header",
    [
        "OPERATION_DATE,Route Number,TRIP_NO,StopPointID,ACTUALTIME_ARR,ACTUALTIME_DEP,ons",
        "date,id_route,half_trip_id,location_id,avl_arr_time,avl_dep_time,count_boarding",
        "DayOfService,line,journey id,stop code,arrive_time,leave_time,Passengers In",
    ],
)
def test_an_agencys_own_headings_need_no_flags(imported, header):
    check_clean(imported("\n".join([header, *csv_text(ROWS).splitlines()[1:]])))


def test_doors_are_summed_and_their_total_is_not_added_again(imported):
    check_clean(imported(csv_text(steady_rows(fon=1, ron=1)).replace("boarding_1", "boardings")))


def test_one_message_names_every_missing_column(imported):
    text = "date,Fahrt,Halt,Ankunft\n2024-03-19,1,Ash,07:00:00\n"
    with pytest.raises(ValueError, match=r"stop_id':.*trip_id_performed':.*actual_arrival_time':"):
        imported(text)


def test_a_file_without_dates_takes_the_one_that_is_given(imported):
    check_clean(imported(csv_text(ROWS).replace("service_date", "remark"), date=TUESDAY))


def test_a_stray_cell_far_from_the_table_is_refused_before_memory_runs_out(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "events.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ROWS[0])
        sheet.write("XFD1048576", "x")
    with pytest.raises(ValueError, match="stray cells, as far as column XFD and row 1,048,576"):
        import_events(tmp_path / "events.xlsx")


def test_names_that_look_like_formulas_come_back_from_an_export(imported, tmp_path):
    stops = ("=1+1", "@b", "+c", "D")
    scenario = imported(steady_rows(stops=stops, route_id="-3")).scenario
    export_tides(scenario, tmp_path / "tides", days=1)
    back = import_events(tmp_path / "tides" / "stop_visits.csv", episodes=0).scenario
    assert (*(stop.name for stop in back.stops), back.lines[0].name) == (*stops, "-3")


def test_trips_that_often_begin_further_on_are_a_line_of_their_own(imported):
    short = steady_rows(range(25740, 28800, 600), TREES[2:], "short")
    whole, joining = imported(ROWS + short).scenario.lines
    assert (whole.headway_s, whole.boardings_per_h) == (600, (12,) * 4)
    assert (joining.first_stop, joining.headway_s) == ("Cedar", 600)


def test_a_long_route_takes_as_long_as_observed(imported):
    rows = steady_rows(range(25200, 32400, 300), [f"S{index}" for index in range(60)])
    result = imported(rows, window="07:00-09:00", assumptions=Assumptions(boardings_per_bus=4))
    trip_s = busgym.evaluate(result.scenario, ["none"], 10).estimate(0, "trip_time_s").mean
    assert trip_s == pytest.approx(59 * 120 + 20, rel=0.05)


@pytest.mark.parametrize("spelling", ["ASH", "ash", "Ash.", "\uff21sh"])
def test_a_rare_spelling_of_a_stop_is_that_stop(imported, spelling):
    result = imported(changed({0: {"stop_id": spelling}}))
    check_clean(result)
    assert counted(result) == [1]


def test_stops_that_differ_only_in_case_throughout_stay_two(imported):
    rows = [row | {"stop_id": row["stop_id"].replace("Birch", "ASH")} for row in ROWS]
    result = imported(rows)
    check_clean(result)
    assert counted(result) == []
