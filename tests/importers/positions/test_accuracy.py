"""Simulated days as pings with noise and every flaw, against the times that they were made from."""

import polars as pl
import pytest

import busgym
from benchmarks.made_up_positions import LAYOUTS, Town, errors_s
from busgym.importers import import_events, import_positions

CHICAGO = busgym.load_scenario("chicago")
SEED = 5301


def imported_town(folder, town, shapes=True, left_out=(), days=2, **options):
    pings, truth = map(pl.concat, zip(*(town.day(day, SEED) for day in range(days)), strict=True))
    pings.drop(left_out).write_csv(folder / "pings.csv")
    feed, events = town.write_feed(folder / "feed", shapes), folder / "events.csv"
    options = {"episodes": 0} | options
    imported = import_positions(folder / "pings.csv", feed, "R", events=events, **options)
    return imported, errors_s(events, truth)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("shapes", "left_out"), [(True, ()), (False, ["vehicle_id"])])
def test_the_visits_come_back_past_midnight_and_no_wait_is_invented(
    tmp_path, layout, shapes, left_out
):
    town = Town(CHICAGO, layout, start_s=22 * 3600)
    imported, errors = imported_town(tmp_path, town, shapes, left_out)
    assert errors.count() >= 0.95 * len(errors)
    assert errors.median() <= 5
    assert errors.quantile(0.95) <= 20
    scenario = imported.scenario
    assert (len(scenario.stops), len(scenario.lines)) == (len(CHICAGO.stops), 1)
    assert not any(stop.timepoint or stop.layover_s for stop in scenario.stops)
    assert imported.facts["along_shapes"] == shapes


def test_pings_every_second_do_no_worse(tmp_path):
    imported, errors = imported_town(tmp_path, Town(CHICAGO, step_s=1), days=1)
    assert errors.count() >= 0.95 * len(errors)
    assert errors.quantile(0.95) <= 12
    assert imported.facts["ping_interval_s"] == 1


def test_sparse_pings_are_warned_of(tmp_path):
    imported, _ = imported_town(tmp_path, Town(CHICAGO, step_s=120), days=1)
    assert any("With pings 120 s apart" in warning for warning in imported.scenario.warnings)


def test_the_written_events_give_the_same_model(tmp_path):
    options = {"window": "06:30-08:30", "episodes": 4, "fit": False}
    imported, _ = imported_town(tmp_path, Town(CHICAGO), **options)
    again = import_events(tmp_path / "events.csv", feed=tmp_path / "feed", **options)
    assert again.scenario.stops == imported.scenario.stops
    assert again.scenario.stops[3].name == "Street 3 [S3]"
    assert again.facts["arrival_headway_cv"] == imported.facts["arrival_headway_cv"]
