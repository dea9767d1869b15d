"""What observed stop events become."""

import numpy as np
import pytest
from transit_files import TUESDAY, event_rows, town, without, write_events, write_feed

import busgym
from busgym.importers import Assumptions, import_gtfs
from busgym.importers.events.stops import robust_fit

WEEK = [f"2024-03-{day}" for day in range(18, 23)]


def links_s(result):
    return [stop.link_mean_s for stop in result.scenario.stops[1:]]


def dwell_parameters(scenario):
    return scenario.lost_time_s, scenario.boarding_s, scenario.alighting_s


def test_links_headway_flows_and_dwell_are_those_in_the_file(imported):
    result = imported(event_rows())
    (line,) = result.scenario.lines
    assert links_s(result) == [40, 100, 70]
    assert (line.headway_s, line.arrival_spread) == (600, 0)
    assert line.offset_s == pytest.approx(120, abs=1)
    assert line.boardings_per_h == (12,) * 4
    assert line.alightings_per_h == (9,) * 4
    assert dwell_parameters(result.scenario) == (6, 2, 1)


def test_without_door_times_the_user_is_told_that_dwells_include_blocking(imported):
    assert "include blocking" in " ".join(imported(event_rows()).facts["warnings"])


def test_the_regression_ignores_stays_that_patrons_do_not_explain():
    random = np.random.default_rng(0)
    terms = np.column_stack([np.ones(3000), random.poisson(3, (3000, 2))])
    dwells_s = terms @ [8, 3, 1.5] + random.normal(0, 2, 3000)
    dwells_s[::8] += random.uniform(30, 90, 375)
    assert np.linalg.lstsq(terms, dwells_s)[0][0] > 12
    assert robust_fit(terms, dwells_s)[0] == pytest.approx([8, 3, 1.5], rel=0.03)


def test_a_given_figure_beats_the_measured_one(imported):
    scenario = imported(event_rows(), assumptions=Assumptions(boarding_s=1)).scenario
    assert scenario.boarding_s == 1
    assert scenario.lost_time_s == pytest.approx(6 + 2 * 1, abs=0.3)


def test_with_one_time_per_stop_the_modelled_dwell_is_taken_off_the_links(imported):
    result = imported(without(event_rows(), "actual_departure_time"))
    # Buses dwelt 6 + 2 x 2 + 1.5 = 11.5 s on average; the model has 8 + 2 x 3 + 1.5 x 1.5.
    assert result.facts["mean_link_s"] == [51.5, 111.5, 81.5]
    assert links_s(result) == [35.25, 95.25, 65.25]
    assert result.notes["lost_time_s"].startswith("assumed")


def test_without_counts_the_lost_time_gives_back_the_mean_dwell(imported):
    result = imported(without(event_rows(), "boarding_1", "alighting_1"))
    scenario, (line,) = result.scenario, result.scenario.lines
    patrons_s = np.dot(
        [scenario.boarding_s, scenario.alighting_s], [line.boardings_per_h, line.alightings_per_h]
    )
    assert scenario.lost_time_s + patrons_s[1:-1].mean() / 6 == pytest.approx(11.5, abs=0.01)
    assert result.notes["lines.1.boardings_per_h"].startswith("assumed")


def test_counts_are_summed_over_both_doors(imported):
    rows = [row | {"boarding_2": 1, "alighting_2": "NA"} for row in event_rows()]
    (line,) = imported(rows).scenario.lines
    assert (line.boardings_per_h[0], line.alightings_per_h[0]) == (18, 9)


def test_trips_without_a_counter_do_not_dilute_the_flows(imported):
    rows = event_rows()
    for row in rows[48:]:
        row.update(boarding_1=0, alighting_1=0)
    result = imported(rows)
    assert result.scenario.lines[0].boardings_per_h == (12,) * 4
    assert result.facts["ignored_figures"][0]["rows"] == 48


@pytest.mark.parametrize(
    ("status", "boardings", "per_h"),
    [("Missing", "", 12), ("Scheduled", 2, 12), ("Skipped", "", 8), ("Scheduled", 0, 8)],
)
def test_a_bus_that_passes_a_stop_lowers_its_flow_but_a_lost_record_does_not(
    imported, status, boardings, per_h
):
    rows = [row | {"boarding_1": 2, "schedule_relationship": ""} for row in event_rows()]
    for row in rows[1::12]:  # a third of the calls at NA
        row.update(schedule_relationship=status, boarding_1=boardings, alighting_1="")
        row.update(actual_arrival_time="", actual_departure_time="")
    assert imported(rows).scenario.lines[0].boardings_per_h == (12, per_h, 12, 12)


def test_trips_out_of_service_are_dropped(imported, tmp_path):
    kinds = ["In service", "Deadhead", "", "Pullout"] * 3
    trips = "".join(f"1-{trip},1,{kind}\n" for trip, kind in enumerate(kinds))
    write_events(tmp_path / "trips_performed.csv", f"trip_id_performed,route_id,trip_type\n{trips}")
    result = imported(without(event_rows(), "route_id"))
    assert result.scenario.lines[0].headway_s == 1200
    assert [entry["rows"] for entry in result.facts["dropped_rows"]] == [48]


def test_a_headway_may_name_its_route_as_the_file_spells_it(imported):
    result = imported(event_rows(route="1.0"), headways_s={"1.0": 300})
    assert result.scenario.lines[0].headway_s == 300


def test_bad_rows_are_dropped_and_reported_by_reason_and_line(imported):
    rows = event_rows()
    rows[0]["stop_id"] = ""
    rows[5].update(actual_arrival_time="late", actual_departure_time="")
    rows[9]["actual_departure_time"] = f"{TUESDAY}T06:00:00"
    rows[14]["actual_arrival_time"] = rows[13]["actual_arrival_time"]
    rows[18]["boarding_1"] = -4
    result = imported([*rows, rows[30]])
    found = result.facts["dropped_rows"] + result.facts["ignored_figures"]
    assert {entry["reason"].split(",")[0]: entry["first_lines"] for entry in found} == {
        "no stop": [2],
        "unreadable time": [7],
        "departure before arrival": [11],
        "negative link time": [16],
        "a count that is unreadable": [20],
        "a repeat of an earlier row": [98],
    }
    assert links_s(result) == [40, 100, 70]


def test_doors_that_open_twice_make_one_visit(imported):
    rows = event_rows()
    again = rows[1] | {"actual_arrival_time": rows[1]["actual_departure_time"], "boarding_1": 24}
    result = imported([*rows, again | {"alighting_1": 0}])
    assert result.facts["n_full_trips"] == 24
    assert result.scenario.lines[0].boardings_per_h == (12, 18, 12, 12)


def sampled_rows():
    rows, random = event_rows(WEEK), np.random.default_rng(0)
    return [row for start in range(0, 240, 4) if random.random() < 0.3 for row in rows[start:][:4]]


def test_the_gaps_in_a_sample_of_trips_are_not_silently_taken_for_headways(imported):
    assert imported(event_rows(WEEK)).facts["sampled_lines"] == []
    result = imported(sampled_rows(), episodes=5)
    assert result.facts["sampled_lines"] == ["1"]
    assert "Give headways_s" in " ".join(result.facts["warnings"])
    assert result.notes["lines.1.headway_s"].startswith("assumed")
    assert result.facts["arrival_headway_cv"] is None
    assert imported(sampled_rows(), complete=True).facts["sampled_lines"] == []


def test_a_given_headway_scales_a_samples_counts_up(imported):
    rows = [row | {"boarding_1": 2} for row in sampled_rows()]
    (line,) = imported(rows, headways_s={"1": 600}).scenario.lines
    assert (line.headway_s, line.boardings_per_h) == (600, (12,) * 4)


def test_scheduled_times_give_an_irregular_line_its_timetable(imported):
    rows = event_rows(starts_s=[24000, 25500, 25800, 28000, 31000])
    rows = [row | {"schedule_arrival_time": row["actual_arrival_time"]} for row in rows]
    assert imported(rows).scenario.lines[0].timetable_s == (2400, 3900, 4200, 6400, 9400)


def test_dates_routes_and_stops_select_the_trips(imported):
    rows = event_rows([*WEEK, "2024-03-23"]) + event_rows(WEEK, route="2")
    assert "weekends" in " ".join(imported(rows).facts["warnings"])
    assert imported(rows, weekdays=True).facts["days"] == WEEK
    facts = imported(
        rows, date="2024-03-19..2024-03-20", routes=["2"], from_stop="NA", to_stop="D"
    ).facts
    assert (facts["n_full_trips"], facts["stop_ids"]) == (24, ["NA", "C", "D"])


def test_refining_keeps_the_feeds_timetable_and_replaces_its_assumptions(imported, tmp_path):
    planned = import_gtfs(write_feed(tmp_path / "feed.zip", town()), "007", "D", date=TUESDAY)
    planned.save(tmp_path / "planned.toml")
    result = imported(event_rows() + event_rows(route="99"), refine=tmp_path / "planned.toml")
    observed, *others = result.scenario.lines
    assert links_s(result) == [40, 100, 70]
    assert dwell_parameters(result.scenario) == (6, 2, 1)
    assert (observed.offset_s, observed.alightings_per_h) == (120, (9,) * 4)
    assert tuple(others) == planned.scenario.lines[1:]
    assert result.notes["lines.1.boardings_per_h"] == "measured"
    assert result.notes["lines.2.boardings_per_h"].startswith("assumed")
    assert "no line for these routes" in " ".join(result.facts["warnings"])


def test_refining_takes_flows_from_a_sample_at_the_timetables_rate(imported, tmp_path):
    planned = import_gtfs(write_feed(tmp_path / "feed.zip", town()), "007", "D", date=TUESDAY)
    result = imported([row | {"boarding_1": 3} for row in sampled_rows()], refine=planned.scenario)
    line = result.scenario.lines[0]
    assert line.boardings_per_h == (18,) * 4
    assert line.arrival_spread == planned.scenario.lines[0].arrival_spread


def test_refining_a_scenario_of_other_stops_is_refused(imported):
    with pytest.raises(ValueError, match="no stop of the scenario, such as 'DPZ'"):
        imported(event_rows(), refine=busgym.load_scenario("guangzhou"))


def test_observed_headway_spread_is_the_sd_of_the_gaps_over_their_mean(imported):
    starts_s = 25300 + np.cumsum([0, 300, 900, 300, 900, 300, 900, 300, 900])
    comparison = imported(event_rows(starts_s=starts_s), episodes=5).facts["arrival_headway_cv"]
    assert comparison["observed"][0] == 0.5
    assert len(comparison["simulated"]) == 4
