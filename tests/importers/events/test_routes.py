"""Both directions of a route as one round trip, with its terminal and its fleet."""

import numpy as np
import pytest
from transit_files import TREES, later, steady_rows, write_events

from busgym.importers import import_events

OWN_STOPS = ("Dale", "Cedar opposite", "Birch opposite", "Ash")


def both_ways(back_stops=OWN_STOPS, column="block_id"):
    """Three buses, 600 s apart. Each comes in up to 200 s late, and leaves Dale on time."""
    out, back, random = [], [], np.random.default_rng(0)
    for trip, start_s in enumerate(range(21600, 36000, 600)):
        bus = {column: f"bus {trip % 3}"}
        rows = steady_rows([start_s], TREES, "out", direction="North", **bus)
        out += [*rows[:3], later(rows[3], int(random.integers(200)))]
        back += steady_rows([start_s + 900], back_stops, "back", direction="South", **bus)
    return out, back


def round_trip(tmp_path, *parts, **settings):
    paths = [write_events(tmp_path / f"{index}.csv", rows) for index, rows in enumerate(parts)]
    settings = {"window": "07:00-09:00", "direction": "north", "episodes": 0, **settings}
    return import_events(paths, round_trip=True, **settings)


@pytest.mark.parametrize(
    ("back_stops", "column"), [(OWN_STOPS, "block_id"), (TREES[::-1], "vehicle_number")]
)
def test_a_round_trip_has_both_directions_a_terminal_and_a_fleet(tmp_path, back_stops, column):
    out, back = both_ways(back_stops, column)
    result = round_trip(tmp_path, out + back, episodes=20, fit=False)
    (line,) = result.scenario.lines
    assert result.facts["stop_ids"] == [*TREES, *back_stops]
    assert [stop.timepoint for stop in result.scenario.stops] == [index == 3 for index in range(8)]
    assert (result.facts["n_full_trips"], line.headway_s, line.fleet) == (12, 600, 3)
    # A bus is back at Ash after 1,240 s, and is there for its next trip after 1,780 s.
    assert line.layover_s == pytest.approx(540 - 20, abs=15)
    assert result.facts["fit"]["trip_time_s"]["simulated"] == pytest.approx(1240, rel=0.03)
    # The terminal evens the buses out again.
    cv = result.facts["arrival_headway_cv"]["simulated"]
    assert cv[4] < cv[3] / 3


def test_each_direction_may_have_a_file_of_its_own(tmp_path):
    out, back = both_ways()
    assert round_trip(tmp_path, out, back).scenario == round_trip(tmp_path, out + back).scenario


def test_without_vehicles_trips_are_paired_by_time_and_no_fleet_is_set(tmp_path):
    result = round_trip(tmp_path, *both_ways(column="remark"))
    assert (result.facts["mean_first_to_last_s"], result.scenario.lines[0].fleet) == (1240, None)
    assert "no blocks or vehicles" in result.summary


def test_a_round_trip_needs_trips_back(tmp_path):
    with pytest.raises(ValueError, match="no trip runs back from 'Dale'"):
        round_trip(tmp_path, both_ways()[0])


def test_one_direction_has_no_fleet(tmp_path):
    out, back = both_ways()
    path = write_events(tmp_path / "events.csv", out + back)
    scenario = import_events(path, direction="South", episodes=0).scenario
    assert (scenario.stops[0].name, scenario.lines[0].fleet) == ("Dale", None)


def test_a_round_trip_can_be_refined(tmp_path):
    out, back = both_ways()
    first = round_trip(tmp_path, out + back).scenario
    again = import_events(tmp_path / "0.csv", refine=first, window="07:00-09:00", episodes=0)
    assert again.facts["n_full_trips"] == 12
    assert again.scenario.stops == first.stops
