"""A figure is marked as measured only where the events would have been otherwise without it."""

import os

import numpy as np
import polars as pl
import pytest
from transit_files import TREES, later, steady_rows, street_rows, without, write_events

import busgym
from busgym.importers import export_tides, import_events

# The manual's figure: BUSGYM_ROUTES=300 pytest tests/importers/events/test_evidence.py -k seldom -s
ROUTES = int(os.environ.get("BUSGYM_ROUTES", "8"))
ARRIVAL, DEPARTURE = "actual_arrival_time", "actual_departure_time"
PLANNED = "schedule_departure_time"


def waits(scenario):
    return [stop.name for stop in scenario.stops if stop.timepoint or stop.layover_s]


def delayed(rows, delays_s):
    """Each delay, by its row, comes before that visit and lasts for the rest of the trip."""
    moved, behind_s = [], 0
    for index, row in enumerate(rows):
        behind_s = (behind_s if row["trip_stop_sequence"] > 1 else 0) + delays_s.get(index, 0)
        moved.append(later(row, behind_s))
    return moved


def made_up_route(random, folder):
    """Any noise, with slow buses and wrong times, and with one time a stop or two."""
    days, stops = random.choice([1, 1, 2, 3]), random.integers(5, 30)
    noise_s = random.choice([0, 2, 8, 30]), random.choice([0, 15, 60])
    rows = street_rows(random.integers(2**30), days, stops, *noise_s)
    slow = np.flatnonzero(random.random(len(rows)) < random.choice([0.002, 0.01, 0.05]))
    rows = delayed(rows, {index: int(random.integers(40, 300)) for index in slow})
    for index in np.flatnonzero(random.random(len(rows)) < random.choice([0, 0.03])):
        rows[index] = later(rows[index], int(random.normal(0, 50)))
    lacking = [field for field in (ARRIVAL, PLANNED) if random.random() < 0.5]
    return write_events(folder / "events.csv", without(rows, *lacking))


def exported_route(random, folder):
    """Buses bunch and block each other, but none waits for a timetable."""
    stops, berths = int(random.integers(5, 25)), int(random.integers(1, 3))
    link = {"link_mean_s": 90, "link_sd_s": random.uniform(3, 45)}
    line = {
        "name": "1",
        "headway_s": random.uniform(150, 480),
        "arrival_spread": random.uniform(0, 0.6),
        "boardings_per_h": random.uniform(5, 150, stops).tolist(),
    }
    scenario = busgym.Scenario(
        warmup_s=1800,
        rush_s=7200,
        patrons_start="first_bus",
        alighting="explicit",
        lost_time_s=10,
        boarding_s=3,
        stops=[{"name": f"S{i}", "berths": berths} | (link if i else {}) for i in range(stops)],
        lines=[line],
    )
    days, seed = int(random.integers(1, 4)), int(random.integers(2**30))
    export_tides(scenario, folder, days=days, seed=seed, overwrite=True)
    lacking = ["door_open", "door_close", DEPARTURE][: random.choice([0, 2, 3])]
    path = folder / "stop_visits.csv"
    pl.read_csv(path).drop(lacking).write_csv(path)
    return path


@pytest.mark.parametrize("route", [made_up_route, exported_route])
def test_a_route_without_a_timepoint_or_layover_seldom_gets_one(tmp_path, route):
    found = 0
    for seed in range(ROUTES):
        path = route(np.random.default_rng(seed), tmp_path)
        found += bool(waits(import_events(path, window="07:00-09:00", episodes=0).scenario))
    print(f"{route.__name__}: {found} of {ROUTES}")
    assert found <= ROUTES / 50


def test_one_early_bus_that_is_slow_once_makes_no_timepoint(imported):
    rows = steady_rows(range(25260, 32400, 360))
    rows = [row | {"trip_stop_sequence": index % 4 + 1} for index, row in enumerate(rows)]
    assert waits(imported(without(delayed(rows, {41: -60, 43: 60}), ARRIVAL)).scenario) == []


def test_one_long_stay_among_a_few_trips_is_no_layover(imported):
    rows = steady_rows(range(25200, 27000, 600))
    rows[6:8] = later(rows[6], 400, DEPARTURE), later(rows[7], 400)
    assert waits(imported(rows).scenario) == []


@pytest.mark.parametrize("lacking", [(), ("door_open", "door_close", ARRIVAL)])
def test_a_real_timepoint_is_found_at_its_stop(tmp_path, lacking):
    export_tides("two-way", tmp_path, days=2)
    path = tmp_path / "stop_visits.csv"
    pl.read_csv(path).drop(lacking).write_csv(path)
    scenario = import_events(path, window="07:00-10:00", episodes=0).scenario
    assert [stop.name for stop in scenario.stops if stop.timepoint] == ["Out 12"]
    assert scenario.lines[0].fleet == 10


def test_a_timepoint_is_found_where_buses_wait_with_the_doors_open(tmp_path):
    stops = [{"name": f"S{i}", "berths": 2} for i in range(8)]
    stops[1:] = [stop | {"link_mean_s": 90, "link_sd_s": 20} for stop in stops[1:]]
    stops[4] |= {"timepoint": True, "slack_s": 30}
    line = {"name": "1", "headway_s": 300, "arrival_spread": 0.1, "boardings_per_h": [30] * 8}
    scenario = busgym.Scenario(
        warmup_s=1800,
        rush_s=7200,
        lost_time_s=10,
        boarding_s=3,
        alighting="explicit",
        hold_at="stop",
        stops=stops,
        lines=[line],
    )
    export_tides(scenario, tmp_path, days=3)
    found = import_events(tmp_path / "stop_visits.csv", window="07:00-09:00", episodes=0).scenario
    assert waits(found) == ["S4"]
    assert found.stops[4].slack_s == pytest.approx(30, abs=10)


def test_a_terminal_at_which_late_buses_rest_as_long_as_early_ones_is_no_timepoint(imported):
    rows, random = [], np.random.default_rng(0)
    for trip, start_s in enumerate(range(25200, 32400, 300)):
        late_s, rest_s = map(int, random.integers(0, 120, 2))
        bus = {"vehicle_id": trip % 6}
        out = steady_rows([start_s], TREES, "out", direction=0, **bus)
        rows += [out[0], *(later(row, late_s) for row in out[1:])]
        rows += steady_rows(
            [start_s + 600 + late_s + rest_s], TREES[::-1], "in", direction=1, **bus
        )
    result = imported(rows, round_trip=True, direction="0")
    assert not any(stop.timepoint for stop in result.scenario.stops)
    assert waits(result.scenario) == ["Dale"]


def test_a_layover_that_no_bus_had_to_cut_short_is_not_measured(imported):
    rows = [
        row | {"vehicle_id": index // 4 % 2}
        for index, row in enumerate(steady_rows(range(25200, 28800, 240)))
    ]
    result = imported(rows, window="07:00-08:00")
    assert result.scenario.lines[0].fleet == 2
    assert result.notes["lines.1.layover_s"].startswith("assumed")


def test_a_time_per_patron_that_rests_on_one_patron_is_not_measured(imported):
    random = np.random.default_rng(0)
    rows = [
        later(row, int(random.integers(12)), DEPARTURE) | {"alighting_1": int(index == 105)}
        for index, row in enumerate(street_rows())
    ]
    notes = imported(rows).notes
    assert notes["boarding_s"].startswith("measured")
    assert notes["alighting_s"].startswith("assumed")


def test_loads_of_zero_throughout_are_not_measured(imported):
    result = imported([row | {"departure_load": 0} for row in street_rows()])
    assert not result.notes.get("lines.R.initial_load", "").startswith("measured")
