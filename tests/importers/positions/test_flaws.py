"""Each flaw of real archives by itself, on a bus whose times are known by hand."""

import pytest
from position_files import (
    DEGREE_M,
    STARTS_S,
    drive,
    dropped,
    feed_tables,
    morning,
    ping,
    run_import,
)
from transit_files import STOP_TIMES, TUESDAY, clock, trip_rows, without

from busgym.errors import InputError

START_S = STARTS_S[4]
TRIP = f"e{START_S}"
OWN, OTHERS = drive(TRIP, START_S), [row for row in morning() if row["trip_id"] != TRIP]
OUT_OF_TURN = "on the path, but out of turn, as when stale or on the way to the start"


def on_time(start_s=START_S, within_s=3):
    return pytest.approx([start_s + 100 * place for place in range(6)], abs=within_s)


def warned(imported, words):
    return any(words in warning for warning in imported.facts["warnings"])


def test_a_clean_morning_gives_its_times_its_headway_and_its_names(tmp_path):
    imported, times_s = run_import(tmp_path, [*morning(), ping("other", 25_000, 0)])
    assert times_s == {f"e{start_s}": on_time(start_s) for start_s in STARTS_S}
    scenario = imported.scenario
    assert (scenario.name, scenario.lines[0].name, scenario.lines[0].headway_s) == (
        "route 9",
        "9",
        600,
    )
    assert [stop.name for stop in scenario.stops[:2]] == ["A Street [A]", "B Street [B]"]
    assert dropped(imported) == {"of another route": 1}
    assert "Pings come every 30 s, and cannot show dwells" in scenario.fit[-1]


def test_repeated_stray_and_old_pings_are_dropped_and_counted(tmp_path):
    flaws = [
        *OWN[3:6],
        ping(TRIP, START_S + 140, 840, 900),
        ping(TRIP, START_S + 200, 2900),
        ping(TRIP, START_S + 320, 500),
        OWN[8] | {"latitude": 0, "longitude": 0},
        OWN[9] | {"timestamp": "soon"},
        OWN[9] | {"trip_id": "NA"},
    ]
    imported, times_s = run_import(tmp_path, OTHERS + flaws + OWN[::-1])
    assert times_s[TRIP] == on_time()
    assert dropped(imported) == {
        "no trip": 1,
        "no position in degrees": 1,
        "no readable time": 1,
        "a repeat of the ping before": 3,
        "far from its trip's path": 1,
        OUT_OF_TURN: 2,
    }


def test_a_frozen_position_is_not_taken_for_a_bus_that_stands(tmp_path):
    frozen = [row | {"longitude": OWN[6]["longitude"]} for row in OWN[7:10]]
    assert run_import(tmp_path, OTHERS + OWN[:7] + frozen + OWN[10:])[1][TRIP] == on_time()


def test_a_bus_that_does_stand_is_late_from_there_on(tmp_path):
    """It stands for 90 s at 942 m, before its third stop."""
    standing = [OWN[6] | {"timestamp": OWN[6]["timestamp"] + 30 * step} for step in (1, 2, 3)]
    later = [row | {"timestamp": row["timestamp"] + 90} for row in OWN[7:]]
    times_s = run_import(tmp_path, OTHERS + OWN[:7] + standing + later)[1][TRIP]
    assert times_s == pytest.approx([START_S + s for s in (0, 100, 290, 390, 490, 590)], abs=4)


@pytest.mark.parametrize("parked_m", [-60, 0, 110])
def test_a_bus_that_signs_in_early_leaves_when_it_drives_off(tmp_path, parked_m):
    coming = [ping(TRIP, START_S - 900 - 30 * step, 180 * step) for step in range(1, 9)]
    parked = [ping(TRIP, START_S - 30 * step, parked_m + step % 3) for step in range(30)]
    imported, times_s = run_import(tmp_path, OTHERS + coming + parked + OWN[2:])
    assert times_s[TRIP] == on_time(within_s=4)
    assert dropped(imported)[OUT_OF_TURN] >= 7


def test_a_bus_that_drives_past_the_first_stops_to_park_starts_when_it_has_come_back(tmp_path):
    to_park = [ping(TRIP, START_S - 1200 + 30 * step, 70 * step) for step in range(11)]
    coming = [ping(TRIP, START_S - 150 + 30 * step, 700 - 200 * step) for step in range(4)]
    _, times_s = run_import(tmp_path, OTHERS + to_park + coming + OWN[1:])
    assert times_s[TRIP] == on_time(within_s=10)


def test_a_bus_that_parks_just_short_of_the_last_stop_has_arrived(tmp_path):
    driven = [ping(TRIP, START_S + since_s, 6 * since_s) for since_s in range(10, 461, 30)]
    _, times_s = run_import(tmp_path, [*OTHERS, *driven, ping(TRIP, START_S + 1500, 2870)])
    assert times_s[TRIP] == on_time(within_s=4)


def test_a_stop_in_a_long_gap_has_no_time_and_makes_no_bunching(tmp_path):
    imported, times_s = run_import(tmp_path, OTHERS + OWN[:6] + OWN[14:], episodes=2, fit=False)
    assert [time_s is None for time_s in times_s[TRIP]] == [False, False, True, True, False, False]
    assert max(imported.facts["arrival_headway_cv"]["observed"]) < 0.01


def test_a_trip_without_pings_is_no_gap_in_the_service(tmp_path):
    imported, times_s = run_import(tmp_path, OTHERS, episodes=2, fit=False)
    assert times_s[TRIP] == [None] * 6
    assert imported.scenario.lines[0].headway_s == 600
    assert max(imported.facts["arrival_headway_cv"]["observed"]) < 0.01
    assert "the timetable has 1 more" in imported.scenario.warnings[0]


def test_of_two_vehicles_that_drive_a_trip_the_punctual_one_counts(tmp_path):
    second = drive(TRIP, START_S - 250, "a")
    imported, times_s = run_import(tmp_path, OTHERS + second + OWN)
    assert times_s[TRIP] == on_time()
    assert dropped(imported) == {"a second vehicle on the same trip": len(second)}
    assert warned(imported, "A second vehicle")


def test_a_parked_vehicle_on_the_same_trip_is_passed_over_even_without_ids(tmp_path):
    parked = [ping(TRIP, START_S + 20 * step, 1500 + step % 4) for step in range(-5, 30)]
    rows = without(OTHERS + OWN + parked, "vehicle_id")
    assert run_import(tmp_path, rows)[1][TRIP] == on_time(within_s=15)


def test_a_vehicle_that_takes_over_finishes_the_trip(tmp_path):
    relief = [row | {"vehicle_id": "relief"} for row in OWN[9:]]
    assert run_import(tmp_path, OTHERS + OWN[:9] + relief)[1][TRIP] == on_time()


def test_trips_that_the_feed_lacks_take_the_direction_that_they_drive_in(tmp_path):
    rows = [row | {"trip_id": f"x{row['trip_id']}", "route": "9"} for row in morning(ways="ew")]
    imported, times_s = run_import(tmp_path, rows, direction="1")
    assert times_s[f"xw{START_S}"] == on_time(START_S + 900)
    assert imported.facts["stop_ids"] == list("FEDCBA")
    assert warned(imported, "24 trips of the route that the feed lacks")
    with pytest.raises(InputError, match="such as 'xe25200', and the feed such as 'e25200'"):
        run_import(tmp_path, without(rows, "route"))


def test_trips_on_both_sides_of_midnight_keep_their_service_date(tmp_path):
    starts_s = range(23 * 3600 + 300, 25 * 3600, 600)
    imported, times_s = run_import(tmp_path, morning(starts_s), feed_tables(starts_s))
    assert times_s == {f"e{start_s}": on_time(start_s) for start_s in starts_s}
    assert imported.facts["days"] == [TUESDAY]


def test_a_night_on_which_the_clocks_change_has_no_leap(tmp_path):
    """On 31 March, twelve days on, the timetable counts from noon less twelve hours."""
    starts_s = range(2 * 3600 + 300, 4 * 3600, 600)
    rows = [r | {"timestamp": r["timestamp"] + 12 * 86_400 - 3600} for r in morning(starts_s)]
    times_s = run_import(tmp_path, rows, feed_tables(starts_s))[1]
    assert times_s == {f"e{start_s}": on_time(start_s) for start_s in starts_s}


def test_trips_that_the_ends_of_the_archive_cut_off_do_not_make_the_model(tmp_path):
    first, last = (ping("", time_s, 0)["timestamp"] for time_s in (25_450, STARTS_S[-1] + 250))
    imported, times_s = run_import(
        tmp_path, [r for r in morning() if first < r["timestamp"] < last]
    )
    assert len(times_s) == 12
    assert (imported.facts["n_full_trips"], imported.facts["partial_routes"]) == (10, {})


@pytest.mark.parametrize("told_by", ["vehicle_id", "start_time"])
def test_the_buses_of_a_template_are_told_apart(tmp_path, told_by):
    tables = feed_tables([25_200])
    tables["frequencies"] = (
        "trip_id,start_time,end_time,headway_secs\ne25200,07:00:00,09:00:00,300\n"
    )
    starts_s = range(25_200, 32_400, 300)
    rows = [
        row | {"start_time": clock(start_s)}
        for index, start_s in enumerate(starts_s)
        for row in drive("e25200", start_s, f"v{index % 3}", 5 * index)
    ]
    unused = {"vehicle_id", "start_time"} - {told_by}
    imported, times_s = run_import(tmp_path, without(rows, *unused), tables)
    assert list(times_s.values()) == [on_time(start_s) for start_s in starts_s]
    assert imported.scenario.lines[0].headway_s == pytest.approx(300, abs=1)
    with pytest.raises(InputError, match="many buses share the trip 'e25200'"):
        run_import(tmp_path, without(rows, "vehicle_id", "start_time"), tables)


def with_shape(points_m):
    tables = feed_tables()
    header, *trips = tables["trips"].splitlines()
    trips = [trip + (",s" if ",e" in trip else ",") for trip in trips]
    tables["trips"] = "\n".join([f"{header},shape_id", *trips])
    tables["shapes"] = "shape_id,shape_pt_sequence,shape_pt_lon,shape_pt_lat\n" + "".join(
        f"s,{index},{10 + east_m / DEGREE_M},{north_m / DEGREE_M}\n"
        for index, (east_m, north_m) in enumerate(points_m)
    )
    return tables


@pytest.mark.parametrize(
    "points_m",
    [[(east_m, 0) for east_m in range(3000, -1, -100)], [(0, 5000), (3000, 5000)], [(0, 0)]],
    ids=["reversed", "elsewhere", "one point"],
)
def test_a_shape_that_misses_the_stops_gives_way_to_them(tmp_path, points_m):
    imported, times_s = run_import(tmp_path, morning(), with_shape(points_m))
    assert times_s[TRIP] == on_time()
    assert warned(imported, "Straight lines between the stops are used")


def test_a_shape_is_kept_though_two_stops_in_a_row_are_misplaced(tmp_path):
    tables, easts_m = with_shape([(east_m, 0) for east_m in range(0, 3001, 25)]), list(range(31))
    easts_m[20:22] = 8, 5
    calls = [(f"s{index}", 500 * index // 30) for index in range(31)]
    for index, east in enumerate(easts_m):
        tables["stops"] += f"s{index},Stop {index},0,{10 + 100 * east / DEGREE_M}\n"
    trips = (trip_rows(f"e{start_s}", start_s, calls) for start_s in STARTS_S)
    tables["stop_times"] = STOP_TIMES + "".join(trips)
    assert run_import(tmp_path, morning(), tables)[0].facts["along_shapes"]


def test_a_round_trip_has_its_layover_and_its_fleet(tmp_path):
    imported, _ = run_import(tmp_path, morning(ways="ew"), round_trip=True)
    scenario = imported.scenario
    assert imported.facts["stop_ids"] == list("ABCDEFFEDCBA")
    assert [index for index, stop in enumerate(scenario.stops) if stop.layover_s] == [5]
    assert 340 < scenario.stops[5].layover_s < 400  # the turn, less its assumed dwell and drive
    assert scenario.lines[0].fleet == 3


def test_the_corridor_may_be_named_by_its_stops(tmp_path):
    imported, _ = run_import(tmp_path, morning(ways="ew"), from_stop="e street", to_stop="B")
    assert imported.facts["stop_ids"] == list("EDCB")


def test_only_the_last_days_of_a_vast_archive_are_modelled(tmp_path, monkeypatch):
    monkeypatch.setattr("busgym.importers.positions.choice._MOST_VISITS", 150)
    monkeypatch.setattr("busgym.importers.positions.trips._PINGS_AT_ONCE", 300)
    rows = [r | {"timestamp": r["timestamp"] + 86_400 * day} for day in range(3) for r in morning()]
    imported, times_s = run_import(tmp_path, rows)
    assert imported.facts["days"] == ["2024-03-20", "2024-03-21"]
    assert times_s[TRIP][:6] == on_time(within_s=8)  # each part has few pings for its profile
    assert warned(imported, "the last 2 of the 3 days")


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        (lambda row: row | {"latitude": row["longitude"], "longitude": row["latitude"]}, "swapped"),
        (lambda row: row | {"longitude": 10}, "no bus is seen to drive"),
        (lambda row: row | {"latitude": 4_500_000}, "no position in degrees"),
        (lambda row: row | {"trip_id": "other"}, "of another route"),
        (lambda row: row | {"timestamp": "soon"}, "line 2: event_timestamp is 'soon'"),
        (lambda row: row | {"timestamp": ""}, "has a readable time"),
        (lambda row: row | {"timestamp": "07:00:00"}, "have no date"),
        (lambda row: row | {"timestamp": row["timestamp"] + 3600}, "timezone='UTC'"),
    ],
)
def test_pings_that_cannot_be_used_are_refused_with_the_cause(tmp_path, changed, cause):
    with pytest.raises(InputError, match=f"pings.csv: .*{cause}"):
        run_import(tmp_path, list(map(changed, morning())))
    assert not (tmp_path / "events.csv").exists()


def test_a_timetable_of_other_hours_is_not_used(tmp_path):
    rows = [row | {"timestamp": row["timestamp"] + 4 * 3600} for row in morning()]
    imported, times_s = run_import(tmp_path, rows)
    assert times_s[TRIP] == on_time(START_S + 4 * 3600)
    assert warned(imported, "4.0 hours late, so its timetable is not used")
