"""Fitting by simulation, and what the summary says of the fit."""

import numpy as np
import polars as pl
import pytest
from transit_files import steady_rows, write_events

import busgym
from busgym.importers import Assumptions, export_tides, import_events
from busgym.importers.calibration import headway_cv

STOPS = 16
TRUE = busgym.Scenario(
    warmup_s=1800,
    rush_s=7200,
    patrons_start="first_bus",
    alighting="explicit",
    lost_time_s=15,
    boarding_s=1,
    pace_sd=0.06,
    stops=[
        {"name": f"S{index}", "berths": 2} | ({"link_mean_s": 90, "link_sd_s": 12} if index else {})
        for index in range(STOPS)
    ],
    lines=[
        {"name": "1", "headway_s": 400, "arrival_spread": 0.15, "boardings_per_h": [70] * STOPS}
    ],
)


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    """One time per stop, so the time per patron is assumed: 3 s, where the truth is 1 s."""
    folder = tmp_path_factory.mktemp("tides")
    export_tides(TRUE, folder, days=6)
    path = folder / "stop_visits.csv"
    pl.read_csv(path).drop("actual_departure_time", "door_open", "door_close").write_csv(path)
    return path


@pytest.fixture(scope="module")
def fitted(events):
    return import_events(events, window="07:00-09:00")


def test_the_fit_finds_how_dwell_responds_and_how_trips_vary(fitted):
    assert fitted.scenario.boarding_s == pytest.approx(1, abs=0.5)
    assert fitted.scenario.pace_sd == pytest.approx(0.06, abs=0.02)
    true, found = (busgym.evaluate(one, ["none"], 100, 1) for one in (TRUE, fitted.scenario))
    for measure, close in (("arrival_headway_cv", {"abs": 0.06}), ("trip_time_s", {"rel": 0.02})):
        expected = true.estimate(0, measure).mean
        assert found.estimate(0, measure).mean == pytest.approx(expected, **close)


def test_fitted_figures_are_kept_apart_in_the_file(fitted, tmp_path):
    fitted.save(tmp_path / "fitted.toml")
    sources = dict(busgym.load_scenario(tmp_path / "fitted.toml").sources)
    keys = ("boarding_s", "pace_sd", "lines.*.boardings_per_h", "lost_time_s")
    assert [sources[key] for key in keys] == ["fitted", "fitted", "measured", "assumed"]
    assert "# fitted, from 3" in (tmp_path / "fitted.toml").read_text(encoding="utf-8")


def test_days_left_out_are_missed_by_little_more_than_real_days_differ(fitted):
    fit = fitted.facts["fit"]
    assert fit["cv_error"] < fit["left_out_cv_error"] < fit["real_days_cv_difference"] + 0.02
    assert "left out" in fitted.summary
    assert fitted.scenario.warnings == ()


def test_the_file_keeps_the_fit_for_plan_and_report(fitted, tmp_path):
    fitted.save(tmp_path / "fitted.toml")
    kept = " ".join(busgym.load_scenario(tmp_path / "fitted.toml").fit)
    assert f"the error is {fitted.facts['fit']['left_out_cv_error']:.2f}" in kept


def test_without_the_fit_the_scenario_says_that_it_bunches_too_much(events):
    scenario = import_events(events, window="07:00-09:00", fit=False).scenario
    assert (scenario.boarding_s, scenario.pace_sd) == (3, 0)
    assert "fitted" not in dict(scenario.sources).values()
    assert scenario.warnings[0].startswith("Poor fit: buses bunch more")


def test_a_given_figure_is_not_fitted(events):
    given = Assumptions(boarding_s=2, link_cv=0.1)
    scenario = import_events(events, date="2024-01-01", assumptions=given).scenario
    assert scenario.boarding_s == 2
    assert dict(scenario.sources)["stops.*.link_sd_s"] == "assumed"


def test_a_wrong_trip_time_is_mended_or_else_doubted(tmp_path):
    path = write_events(tmp_path / "events.csv", steady_rows())
    slow = {"assumptions": Assumptions(lost_time_s=40), "episodes": 10}
    assert "a trip takes" in import_events(path, fit=False, **slow).scenario.warnings[0]
    trip_s = import_events(path, **slow).facts["fit"]["trip_time_s"]
    assert trip_s == {"observed": 340, "simulated": pytest.approx(340, rel=0.01)}


def test_headway_cv_leaves_out_the_buses_and_stops_that_are_not_known():
    arrivals_s = np.array([[[0, 0], [400, np.nan], [np.nan, np.nan], [100, 50]]])
    assert headway_cv(arrivals_s)[0] == pytest.approx([100 / 200, np.nan], nan_ok=True)
