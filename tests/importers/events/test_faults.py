"""Faults of a file's records give the clean file's result, or are named. Nothing is invented."""

import itertools

import numpy as np
import polars as pl
import pytest
from transit_files import clock, csv_text, later, street_rows, without, write_events

from busgym.errors import InputError
from busgym.importers import import_events

ARRIVAL, DEPARTURE = "actual_arrival_time", "actual_departure_time"
PLANNED, TRIP, SEQUENCE = "schedule_departure_time", "trip_id_performed", "trip_stop_sequence"
COUNTS = ("boarding_1", "alighting_1", "departure_load")
ROWS = street_rows()
PRAISE = "bunches about as the street does"


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    def run(rows, trips=None, **settings):
        folder = tmp_path_factory.mktemp("events")
        if trips is not None:
            settings["trips"] = write_events(folder / "trips.csv", trips)
        path = write_events(folder / "events.csv", rows)
        return import_events(path, **{"window": "07:00-09:00", "episodes": 0, **settings})

    return run


@pytest.fixture(scope="module")
def clean(imported):
    return imported(ROWS)


def number(row):
    return int(row[TRIP][1:])


def seconds(text):
    return int(np.dot([3600, 60, 1], list(map(int, text.split(":")))))


def figures(result):
    scenario = result.scenario
    return scenario.stops, scenario.lines, scenario.lost_time_s, scenario.boarding_s


def links_s(result):
    return [stop.link_mean_s for stop in result.scenario.stops[1:]]


def flows(result):
    return np.array(result.scenario.lines[0].boardings_per_h)


def counted(result):
    return [one["rows"] for one in result.facts["dropped_rows"] + result.facts["ignored_figures"]]


def warned(result):
    return " ".join(result.scenario.warnings)


def trips_of(rows, **columns):
    return [
        {key: row[key] for key in ("service_date", TRIP, "route_id")}
        | {key: value(row) for key, value in columns.items()}
        for row in rows
        if row[SEQUENCE] == 1
    ]


def is_third(row):
    return number(row) % 3 == 1


def marked(chosen, column=None, yes=None, no=None):
    """The chosen rows carry their timetabled times, and no patrons."""
    return [
        row
        | ({column: yes if chosen(row) else no} if column else {})
        | (
            {ARRIVAL: row[PLANNED], DEPARTURE: row[PLANNED]} | dict.fromkeys(COUNTS, 0)
            if chosen(row)
            else {}
        )
        for row in ROWS
    ]


def test_a_clean_file_is_praised_and_has_no_warning(imported):
    scenario = imported(ROWS, episodes=10).scenario
    assert (scenario.warnings, PRAISE in " ".join(scenario.fit)) == ((), True)
    assert "no door times" in " ".join(scenario.fit)


@pytest.fixture(scope="module")
def thinned(imported):
    return imported(marked(is_third, "schedule_relationship", "CANCELED", "SCHEDULED"))


def test_cancelled_trips_are_left_out_and_their_gaps_are_bunching(imported, thinned):
    (line,) = thinned.scenario.lines
    assert links_s(thinned) == links_s(imported([row for row in ROWS if not is_third(row)]))
    assert counted(thinned) == [160]
    assert line.headway_s == pytest.approx(7200 / 14, abs=0.1)
    # Gaps of 360 and 720 s have a CV of 1/3, which is √2 times the spread.
    assert line.arrival_spread == pytest.approx(1 / 3 / 2**0.5, rel=0.1)
    assert "cancelled" in warned(thinned)


@pytest.mark.parametrize(
    "mark",
    [
        ("schedule_relationship", 3, 0),
        ("trip_update.trip.schedule_relationship", "7.0", "2.0"),
        ("Trip Status", "Cancelled", "Completed"),
        ("is_canceled", "Y", ""),
        ("FAELLT_AUS_TF", "true", "false"),
        ("operated", 0, 1),
    ],
)
def test_a_cancellation_is_known_in_any_usual_spelling_and_in_either_file(imported, thinned, mark):
    column, yes, no = mark
    assert figures(imported(marked(is_third, *mark))) == figures(thinned)
    trips = trips_of(ROWS, **{column: lambda row: yes if is_third(row) else no})
    assert figures(imported(marked(is_third), trips)) == figures(thinned)


def test_the_table_of_trips_beside_the_file_cancels_trips_unasked(tmp_path, thinned):
    trips = trips_of(ROWS, schedule_relationship=lambda row: "Canceled" if is_third(row) else "")
    write_events(tmp_path / "trips_performed.csv", trips)
    path = write_events(tmp_path / "events.csv", marked(is_third))
    assert figures(import_events(path, window="07:00-09:00", episodes=0)) == figures(thinned)


def test_trips_that_keep_the_timetable_to_the_second_are_doubted_until_named(imported, thinned):
    rows = marked(is_third, "Storno", 1, 0)
    assert "--column cancelled=" in warned(imported(rows))
    assert figures(imported(rows, columns={"cancelled": "Storno"})) == figures(thinned)


def test_a_refined_timetable_keeps_its_buses_but_not_the_patrons_of_cancelled_ones(
    imported, clean, thinned
):
    result = imported(marked(is_third, "cancelled", 1, 0), refine=clean.scenario)
    assert (result.scenario.lines[0].headway_s, result.facts["sampled_lines"]) == (360, [])
    assert flows(result) == pytest.approx(flows(thinned), rel=0.02)
    assert "cancelled" in warned(result)


def test_the_swiss_national_layout_is_read_as_it_comes(imported, thinned):
    rows = [
        {
            "BETRIEBSTAG": f"{row['service_date'][-2:]}.03.2024",
            "FAHRT_BEZEICHNER": row[TRIP],
            "LINIEN_TEXT": "R",
            "FAELLT_AUS_TF": row["off"],
            "BPUIC": row["stop_id"],
            "ANKUNFTSZEIT": row[PLANNED][:5],
            "AN_PROGNOSE": row[ARRIVAL],
            "AN_PROGNOSE_STATUS": "PROGNOSE" if is_third(row) else "REAL",
            "AB_PROGNOSE": row[DEPARTURE],
            "AB_PROGNOSE_STATUS": "PROGNOSE" if is_third(row) else "REAL",
        }
        for row in marked(is_third, "off", "true", "false")
    ]
    text = csv_text(rows).replace(",", ";")
    assert links_s(imported(text)) == links_s(thinned)
    assert "marked as forecasts" in warned(imported(text.replace("REAL", "PROGNOSE")))


def test_a_row_of_data_is_not_taken_for_an_unknown_header(imported):
    with pytest.raises(InputError, match="line 1 has Tag, Halt, Art, Sorte"):
        imported("Tag;Halt;Art;Sorte\n19.03.2024;17;stop;actual\n")


@pytest.mark.parametrize(
    ("mark", "share"),
    [
        (("schedule_relationship", 1, 0), 0),
        (("stop_status", "SKIPPED", ""), 0),
        (("DURCHFAHRT_TF", "true", "false"), 0),
        (("schedule_relationship", "NO_DATA", "SCHEDULED"), 1),
        (("stop_time_update.schedule_relationship", 2, 0), 1),
    ],
)
def test_a_skipped_stop_had_no_patrons_and_an_unrecorded_one_the_usual(imported, mark, share):
    rows = marked(lambda row: is_third(row) and row["stop_id"] == "S4", *mark)
    result = imported(rows)
    rush = [row for row in ROWS if row["stop_id"] == "S4" and 2 <= number(row) < 22]
    seen = [row["boarding_1"] for row in rush if not is_third(row)]
    buses = len(seen) if share else len(rush)
    assert flows(result)[3] == pytest.approx(10 * sum(seen) / buses, abs=0.01)
    assert counted(result) == [16]


def test_a_trip_that_ran_unrecorded_keeps_its_place_and_leaves_no_gap(imported):
    rows = marked(is_third, "schedule_relationship", "NO_DATA", "")
    result = imported(without(rows, PLANNED), episodes=1, fit=False)
    assert links_s(result) == links_s(imported([row for row in ROWS if not is_third(row)]))
    assert result.scenario.lines[0].headway_s == pytest.approx(360, rel=0.01)
    assert max(result.facts["arrival_headway_cv"]["observed"]) < 0.15


PATCHES = {
    "the ends and the middle": lambda row: row[SEQUENCE] in (1, 5, 10),
    "any three stops": lambda row: (row[SEQUENCE] + number(row)) % 4 == 0,
}


@pytest.mark.parametrize(
    ("is_logged", "lacking"),
    [
        *itertools.product(PATCHES.values(), [(), ("departure_load", SEQUENCE, PLANNED)]),
        (lambda row: row[SEQUENCE] <= 3, ()),
        (lambda row: row[SEQUENCE] >= 8, ()),
    ],
)
def test_trips_that_logged_few_stops_do_not_dilute_the_flows(imported, is_logged, lacking):
    def kept(row):
        return not is_third(row) or is_logged(row)

    rows = [row | {"boarding_1": 2, "departure_load": 5} for row in ROWS] if lacking else ROWS
    blanked = [row if kept(row) else row | dict.fromkeys(COUNTS, "") for row in rows]
    result = imported(without(list(filter(kept, rows)), *lacking))
    assert flows(result) == pytest.approx(flows(imported(blanked)), rel=0.06)
    assert "logged only some" in warned(result)


def test_stops_are_pieced_together_where_no_trip_logged_them_all(imported, clean):
    random = np.random.default_rng(0)
    result = imported([row for row in ROWS if random.random() < 0.6])
    assert result.facts["stop_ids"] == clean.facts["stop_ids"]
    assert result.scenario.lines[0].headway_s == pytest.approx(360, rel=0.01)
    assert flows(result).sum() == pytest.approx(flows(clean).sum(), rel=0.1)


def test_an_express_that_saves_the_dwell_is_not_taken_for_a_patchy_trip(imported):
    rows = [
        later(row | {"boarding_1": 2}, -14 * {5: 3, 10: 7}.get(row[SEQUENCE], 0) * is_third(row))
        for row in without(ROWS, "departure_load")
        if not is_third(row) or row[SEQUENCE] in (1, 5, 10)
    ]
    result = imported(rows)
    assert (flows(result)[1], result.scenario.warnings) == (14, ())


@pytest.mark.parametrize("lacking", [(), ("departure_load",)])
def test_a_counter_that_logs_only_stops_with_patrons_loses_none(imported, clean, lacking):
    rows = [row for row in ROWS if row["boarding_1"] + row["alighting_1"] or row[SEQUENCE] == 1]
    assert flows(imported(without(rows, *lacking))) == pytest.approx(flows(clean))


def pings(interval_s, jitter):
    """Positions that name the next stop."""
    random, rows = np.random.default_rng(0), []
    for _, trip in itertools.groupby(street_rows(stops=20), number):
        visits = without(trip, SEQUENCE, *COUNTS)
        times_s = [seconds(row[DEPARTURE]) for row in visits]
        time_s = times_s[0] - random.uniform(0, interval_s)
        while time_s < times_s[-1]:
            rows.append(visits[np.searchsorted(times_s, time_s)] | {"time": clock(round(time_s))})
            time_s += interval_s * random.uniform(1 - jitter, 1 + jitter)
    return without(rows, ARRIVAL, DEPARTURE, PLANNED)


@pytest.mark.parametrize(
    ("interval_s", "jitter"), [(5, 0), (30, 0.1), (52, 0), (90, 0), (120, 0.1), (300, 0), (70, 0.6)]
)
def test_positions_are_refused_at_any_polling_interval(imported, interval_s, jitter):
    with pytest.raises(InputError, match="holds vehicle positions"):
        imported(pings(interval_s, jitter), window=None if jitter else "07:00-09:00")


def test_positions_are_known_by_their_headings_too(imported):
    with pytest.raises(InputError, match="seems to hold vehicle positions"):
        imported(",vehicle.trip.trip_id,vehicle.position.latitude,vehicle.timestamp\n0,7,38.9,1\n")


def test_times_to_the_minute_with_rows_missing_are_not_taken_for_positions(imported):
    rows = [row | {DEPARTURE: row[DEPARTURE][:5]} for row in without(ROWS, ARRIVAL)]
    result = imported([row for index, row in enumerate(rows) if index % 13])
    assert result.facts["mean_first_to_last_s"] == pytest.approx(9 * 104, rel=0.03)


def predictions(heading, leads_s=(600, 300, 0)):
    random = np.random.default_rng(0)
    return [
        later(row, round(random.normal(0, lead_s / 12)))
        | {heading: clock(seconds(row[DEPARTURE]) - lead_s)}
        for lead_s in leads_s
        for row in ROWS
    ]


@pytest.mark.parametrize("heading", ["feed_timestamp", "timestamp"])
def test_of_an_archive_of_predictions_the_last_counts(imported, clean, heading):
    result = imported(predictions(heading)[::-1])
    assert (figures(result), counted(result)) == (figures(clean), [960])


@pytest.mark.parametrize("lacking", [(), (DEPARTURE, SEQUENCE)])
def test_predictions_that_do_not_say_when_they_were_made_are_refused(imported, lacking):
    with pytest.raises(InputError, match=r"archive of predictions.*columns=.'prediction_time'"):
        imported(without(predictions("note"), *lacking))


GTFS_NAMES = {TRIP: "trip_id", SEQUENCE: "stop_sequence", "stop_id": "stop_id"}
GTFS_NAMES |= {ARRIVAL: "arrival_time", DEPARTURE: "departure_time"}
NOT_OBSERVED = {
    "predictions": predictions("feed_timestamp"),
    "early predictions": predictions("feed_timestamp", [300]),
    "times copied from the timetable": marked(lambda row: True),
    "stop_times.txt": [{new: row[old] for old, new in GTFS_NAMES.items()} for row in ROWS[:240]],
    "one day's times on every day": without(
        [row | {"service_date": day} for day in ("2024-03-18", "2024-03-19") for row in ROWS[:240]],
        PLANNED,
    ),
}


@pytest.mark.parametrize("kind", NOT_OBSERVED)
def test_the_fit_to_what_was_not_observed_is_not_praised(imported, kind):
    date = "2024-03-18" if kind == "stop_times.txt" else None
    result = imported(NOT_OBSERVED[kind], date=date, episodes=2, fit=False)
    assert "says nothing of the street" in " ".join(result.scenario.fit)
    assert PRAISE not in " ".join(result.summary.split())


@pytest.mark.parametrize("lacking", [(), (PLANNED,)])
@pytest.mark.parametrize("is_parked", [is_third, lambda row: True])
def test_a_first_time_that_was_logged_while_parked_is_named(imported, is_parked, lacking):
    rows = [later(row, -300) if row[SEQUENCE] == 1 and is_parked(row) else row for row in ROWS]
    result = imported(without(rows, DEPARTURE, *lacking))
    assert "while the bus" in warned(result)
    assert not any(stop.timepoint for stop in result.scenario.stops)
    if is_parked is is_third or not lacking:
        assert links_s(result)[0] == pytest.approx(np.mean(links_s(result)[1:]), abs=8)
        assert result.notes["stops.S2.link_mean_s"].startswith("measured") == (
            is_parked is is_third
        )


@pytest.mark.parametrize(
    ("later_s", "lacking"), [(500, ()), (40, ()), (-200, ()), (500, (PLANNED, "vehicle_id"))]
)
def test_a_second_vehicle_on_a_trip_is_left_out(imported, later_s, lacking):
    second = [later(row, later_s) | {"vehicle_id": "other"} for row in ROWS if is_third(row)]
    result = imported(without(ROWS + second, *lacking))
    assert figures(result) == figures(imported(without(ROWS, *lacking)))
    assert (counted(result), "second vehicle" in warned(result)) == ([160], True)


def test_a_vehicle_that_takes_over_in_mid_trip_is_no_second_one(imported, clean):
    rows = [row | {"vehicle_id": "spare"} if row[SEQUENCE] > 6 else row for row in ROWS]
    assert imported(rows).scenario == clean.scenario


@pytest.mark.parametrize(
    ("field", "count", "every"),
    [
        *(("boarding_1", count, 1000) for count in (255, 127, 999, 65535, -1)),
        ("alighting_1", 252, 1000),
        ("boarding_1", 255, 7),
        ("boarding_1", 99, 37),
    ],
)
def test_a_count_that_is_a_fault_is_ignored_and_reported(imported, field, count, every):
    def changed(values):
        return [
            row | values if index % every == 3 + 40 * (every > 99) else row
            for index, row in enumerate(ROWS)
        ]

    rows = changed({field: count})
    result = imported(rows)
    assert figures(result) == figures(imported(changed(dict.fromkeys(COUNTS, ""))))
    assert counted(result) == [sum(row[field] == count for row in rows)]


def test_a_stop_at_which_every_bus_fills_keeps_its_counts(imported):
    rows = [row | {"boarding_1": 95 + number(row)} if row[SEQUENCE] == 1 else row for row in ROWS]
    assert counted(imported(without(rows, "departure_load"))) == []


def test_a_door_that_no_bus_has_spoils_no_other(imported, clean):
    assert figures(imported([row | {"boarding_2": -1} for row in ROWS])) == figures(clean)


def test_a_stop_without_a_usable_count_is_not_measured_as_empty(imported):
    result = imported([row | {"boarding_1": -1} if row[SEQUENCE] == 4 else row for row in ROWS])
    assert flows(result)[3] == pytest.approx(np.delete(flows(result), 3).mean(), abs=0.01)
    assert "usable count of boardings at S4" in warned(result)


@pytest.mark.parametrize("field", ["direction_id", "route_id", "vehicle_id", "service_date"])
def test_na_in_the_table_of_trips_is_a_blank(imported, clean, field):
    trips = trips_of(ROWS, direction_id=lambda row: 0)
    trips = [
        row | {field: "NaN" if number(row) % 2 else "NA"}
        if is_third(row)
        else {**row, field: row.get(field, "v")}
        for row in trips
    ]
    result = imported(without(ROWS, "route_id"), trips, direction="0")
    assert figures(result) == figures(clean)


@pytest.mark.parametrize("field", ["route_id", TRIP, "stop_id", "direction_id", SEQUENCE])
@pytest.mark.parametrize(
    "chosen", [is_third, lambda row: (number(row) + 3 * row[SEQUENCE]) % 11 == 0]
)
def test_na_among_the_events_is_a_blank(imported, field, chosen):
    rows = [row | {"direction_id": 0} for row in ROWS]
    with_na, blank = (
        imported([row | {field: text} if chosen(row) else row for row in rows], direction="0")
        for text in ("NA", "")
    )
    assert with_na.scenario == blank.scenario


def test_a_route_and_a_stop_may_be_called_na(imported):
    other = [row | {"stop_id": f"far {row['stop_id']}", "route_id": "Q"} for row in ROWS]
    rows = [row | {"route_id": "NA", "stop_id": row["stop_id"].replace("S4", "NA")} for row in ROWS]
    scenario = imported(rows + other, routes=["NA"]).scenario
    assert (scenario.lines[0].name, scenario.stops[3].name) == ("NA", "NA")


def test_the_table_of_trips_need_not_have_routes(imported, clean):
    assert imported(ROWS, without(trips_of(ROWS), "route_id")).scenario == clean.scenario


def typed(zone=None):
    rows = pl.DataFrame(ROWS).with_columns(
        pl.col("service_date").str.to_date(), pl.col(ARRIVAL, DEPARTURE, PLANNED).str.to_time()
    )
    stamps = (
        pl.col("service_date").dt.combine(pl.col(one)).alias(one) for one in (ARRIVAL, DEPARTURE)
    )
    return rows.with_columns(one.dt.replace_time_zone(zone) for one in stamps)


PARQUETS = {
    "timestamps and times": typed(),
    "a zone": typed("Europe/Zurich"),
    "other types": typed().with_columns(
        pl.col(ARRIVAL, DEPARTURE) - pl.col("service_date").cast(pl.Datetime),
        pl.col("stop_id").cast(pl.Categorical),
        pl.col(TRIP).cast(pl.Binary),
        pl.col(COUNTS).cast(pl.Float32),
        tags=pl.lit([1, 2]),
        place=pl.struct(x=pl.col(SEQUENCE)),
    ),
}


@pytest.mark.parametrize("kind", PARQUETS)
def test_parquet_gives_what_csv_gives(tmp_path, clean, kind):
    PARQUETS[kind].drop("route_id").write_parquet(tmp_path / "events.parquet")
    typed()["service_date", TRIP, "route_id"].unique().write_parquet(tmp_path / "trips.parquet")
    settings = {"trips": tmp_path / "trips.parquet", "window": "07:00-09:00", "episodes": 0}
    assert import_events(tmp_path / "events.parquet", **settings).scenario == clean.scenario


def test_parquet_in_utc_is_converted_or_else_doubted(tmp_path, clean):
    path, settings = tmp_path / "events.parquet", {"window": "07:00-09:00", "episodes": 0}
    in_utc = pl.col(ARRIVAL, DEPARTURE).dt.convert_time_zone("UTC")
    typed("Europe/Zurich").with_columns(in_utc).write_parquet(path)
    assert import_events(path, timezone="Europe/Zurich", **settings).scenario == clean.scenario
    assert "--timezone" in warned(import_events(path, **settings))


def test_a_damaged_parquet_file_is_refused(tmp_path):
    typed().write_parquet(path := tmp_path / "events.parquet")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="not a readable Parquet file"):
        import_events(path)
