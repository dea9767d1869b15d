"""Simulated days, exported as TIDES and imported, give back the scenario that made them."""

import numpy as np
import pytest

from busgym import load_scenario
from busgym.importers import Assumptions, export_tides, import_events
from busgym.scenario import demand

TRUE = load_scenario(
    "guangzhou", {"alighting": "explicit", "demand_scale": 1, "common_line_share": 0}
)


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tides")
    export_tides(TRUE, folder, days=20)
    berths = Assumptions(berths=3)
    return import_events(folder / "stop_visits.csv", window="07:00-12:00", assumptions=berths)


def by_name(scenario):
    return sorted(scenario.lines, key=lambda line: line.name)


def test_link_means_and_spreads_come_back(imported):
    for found, true in zip(imported.scenario.stops[1:], TRUE.stops[1:], strict=True):
        assert found.name == true.name
        assert found.link_mean_s == pytest.approx(true.link_mean_s, rel=0.05)
        assert found.link_sd_s == pytest.approx(true.link_sd_s, rel=0.05)


def test_dwell_parameters_come_back_from_door_times(imported):
    for key in ("lost_time_s", "boarding_s", "alighting_s"):
        assert getattr(imported.scenario, key) == pytest.approx(getattr(TRUE, key), rel=0.05)
    assert "blocking" not in imported.summary


def test_flows_come_back_by_stop_and_by_line(imported):
    found, true = (
        np.array([demand.counts_per_h(scenario, line) for line in by_name(scenario)])
        for scenario in (imported.scenario, TRUE)
    )
    for axis in (0, 2):
        assert found.sum(axis) == pytest.approx(true.sum(axis), rel=0.05)


def test_headways_and_arrival_spreads_come_back(imported):
    for found, true in zip(by_name(imported.scenario), by_name(TRUE), strict=True):
        assert found.headway_s == pytest.approx(true.headway_s, rel=0.01)
        # Near a spread of 1 the gaps barely change with it, so twenty days pin it only loosely.
        assert found.arrival_spread == pytest.approx(
            true.arrival_spread, rel=0.3 * true.arrival_spread
        )


def test_the_model_bunches_as_its_own_export_does(imported):
    comparison = imported.facts["arrival_headway_cv"]
    assert comparison["simulated"] == pytest.approx(comparison["observed"], abs=0.05)


def test_folded_alighting_cannot_be_exported(tmp_path):
    with pytest.raises(ValueError, match='needs alighting = "explicit"'):
        export_tides("guangzhou", tmp_path)
