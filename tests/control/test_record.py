import csv

import numpy as np
import pytest
from env_helpers import SMALL, clockwork

import busgym


def test_the_record_of_a_hand_worked_day():
    # Buses come 30 s early, wait for their slots, dwell 8 s and drive 20 s.
    table = busgym.record_day(clockwork(lateness_s=-30), "schedule").table
    rush = table["is_rush"]
    assert list(table["stop"][rush]) == ["first", "last"] * 4
    assert table["departure_s"][rush] == pytest.approx([208, 236, 308, 336, 408, 436, 508, 536])
    assert np.nansum(table["hold_before_s"]) == pytest.approx(4 * 30)


def test_a_recorded_day_is_that_day_of_evaluate():
    table = busgym.record_day(SMALL, "headway", seed=2, day=3).table
    last = table["is_rush"] & (table["stop"] == "S3")
    trips_s = (table["departure_s"] - table["corridor_arrival_s"])[last]
    results = busgym.evaluate(SMALL, "headway", 5, seed=2)
    assert trips_s.mean() == pytest.approx(results.days(0, "trip_time_s")[3])


def test_patrons_gather_at_their_rate_until_the_first_bus():
    overrides = {"lines.A.boardings_per_h": [360, 720], "patron_arrivals": "even"}
    record = busgym.record_day(clockwork(), overrides=overrides)
    assert record.waiting([0, 50, 90]).tolist() == [[0, 0], [5, 10], [9, 18]]
    closed_s = record.table["door_close_s"][0]
    assert record.waiting([closed_s])[0, 0] == 0


@pytest.mark.parametrize("times_s", [[5, 1], [np.nan], [np.inf], [[1, 2]]], ids=str)
def test_waiting_refuses_times_that_are_no_rising_list(times_s):
    with pytest.raises(ValueError, match="times_s"):
        busgym.record_day(SMALL).waiting(times_s)


def test_the_csv_has_a_row_per_visit_and_overwrites_nothing(tmp_path):
    record, path = busgym.record_day(clockwork()), tmp_path / "day.csv"
    record.to_csv(path)
    rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))
    assert [float(row["arrival_s"]) for row in rows] == list(record.table["arrival_s"])
    with pytest.raises(ValueError, match="exists"):
        record.to_csv(path)
