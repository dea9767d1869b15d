import json
from pathlib import Path

import pandas as pd
import pytest
from env_helpers import SMALL, assert_same_days, clockwork

import busgym
from busgym.evaluation.results import breakdown_text

FORMAT_1 = Path(__file__).with_name("results_format_1.json")
MEASURES_OF_THE_MODEL = {
    "holding_s",
    "stop_delay_s",
    "cumulative_delay_s",
    "headway_cv",
    "stop_headway_cv",
    "traffic_intensity",
    "arrival_headway_cv",
    "patron_wait_s",
    "trip_time_s",
    "trip_time_p95_s",
}


@pytest.fixture(scope="module")
def results():
    return busgym.evaluate(SMALL, ["schedule", "none"], 4, seed=7)


def test_the_summary_has_every_measure_in_the_order_asked_for(results):
    summary = json.loads(json.dumps(results.to_dict(), allow_nan=False))
    assert (summary["scenario"], summary["episodes"], summary["seed"]) == ("uniform", 4, 7)
    first, second = summary["results"]
    assert (first["policy"], second["policy"]) == ("schedule", "none")
    assert all(first[name].keys() == {"mean", "se"} for name in MEASURES_OF_THE_MODEL)
    assert first["stop_delay_s"]["mean"] == pytest.approx(results.days(0, "stop_delay_s").mean(0))
    assert "difference" not in first
    assert second["difference"]["holding_s"]["mean"] == -first["holding_s"]["mean"]


def test_what_the_days_cannot_tell_is_null():
    (summary,) = busgym.evaluate(clockwork(), "none", 1).to_dict()["results"]
    assert summary["trip_time_s"] == {"mean": 36, "se": None}
    assert summary["patron_wait_s"] == {"mean": None, "se": None}


def test_the_table_gives_means_errors_and_the_paired_change():
    results = busgym.evaluate(clockwork(lateness_s=-30), ["none", "schedule"], 2)
    rows = [" ".join(row.split()) for row in str(results).splitlines()]
    assert "schedule 30.0 (0.0) 30.0 (0.0) 0.000 (0.000) - 66.0 (0.0) 66.0 (0.0) -" in rows
    assert "schedule +30.0 [+30.0, +30.0] +0.000 [+0.000, +0.000] - -" in rows
    by_line = " ".join(breakdown_text(results, "line").split())
    assert "A schedule 30.0 (0.0) 30.0 (0.0)" in by_line


def test_a_stop_with_over_ten_minutes_of_delay_is_named_as_overloaded():
    # Dwells of 400 s at headways of 100 s: the rush buses queue for 300 to 1,200 s.
    results = busgym.evaluate(clockwork(), "none", 1, overrides={"lost_time_s": 400})
    assert results.estimate(0, "stop_delay_s").mean == pytest.approx([750, 0])
    assert results.overloaded_stops("none") == ["first"]
    assert str(results).endswith("(mean delay over 10 min): first")


def test_the_csv_holds_every_day(results, tmp_path):
    results.to_csv(tmp_path / "days.csv")
    frame = pd.read_csv(tmp_path / "days.csv")
    pd.testing.assert_frame_equal(frame, pd.DataFrame(results.per_episode()), rtol=1e-13)
    own = frame[frame.policy == "none"]
    assert list(own.episode) == [0, 1, 2, 3]
    assert list(own["stop_delay_s[S2]"]) == pytest.approx(
        results.days("none", "stop_delay_s")[:, 1]
    )
    assert list(own["line_delay_s[L2]"]) == pytest.approx(
        results.days("none", "line_delay_s")[:, 1]
    )


def test_no_name_becomes_a_formula_in_the_csv(tmp_path):
    busgym.evaluate(SMALL, {"=1+1": "none"}, 1).to_csv(tmp_path / "days.csv")
    assert list(pd.read_csv(tmp_path / "days.csv").policy) == ["'=1+1"]


@pytest.mark.parametrize(
    "overrides", [{}, {"demand_scale": 0, "name": "岗顶"}, {"alighting": "explicit", "capacity": 5}]
)
def test_stored_results_come_back_the_same(overrides, tmp_path):
    results = busgym.evaluate(SMALL, ["none", "headway"], 3, overrides=overrides)
    results.save(tmp_path / "results.json")
    loaded = busgym.load_results(tmp_path / "results.json")
    assert loaded.scenario == results.scenario
    assert loaded.to_dict() == results.to_dict()
    assert str(loaded) == str(results)
    assert_same_days(loaded, results)


def test_a_stored_result_of_format_1_keeps_opening():
    results = busgym.load_results(FORMAT_1)
    assert (results.policies, results.episodes) == (("none", "schedule"), 2)
    assert results.scenario == clockwork(lateness_s=-30)
    assert results.difference("schedule").mean == pytest.approx(30)
    assert "66.0" in str(results)


def test_saving_overwrites_nothing_unasked(results, tmp_path):
    path = tmp_path / "taken"
    path.write_text("mine", "utf-8")
    for write in (results.save, results.to_csv):
        with pytest.raises(ValueError, match="exists"):
            write(path)
    assert path.read_text("utf-8") == "mine"
    results.save(path, overwrite=True)
    assert busgym.load_results(path).seed == 7


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda stored: stored.update(format=2), "upgrade"),
        (lambda stored: stored.pop("format"), "format"),
        (lambda stored: stored.pop("days"), "Results.save"),
        (lambda stored: stored.pop("seed"), "damaged"),
        (lambda stored: stored.update(seed="x"), "seed"),
        (lambda stored: stored.update(days=[]), "damaged"),
        (lambda stored: stored.update(episodes=3), "do not match"),
        (lambda stored: stored["results"].pop(), "do not match"),
        (lambda stored: stored["days"][1]["holding_s"].pop(), "do not match"),
        (lambda stored: stored["days"][1].update(stop_delay_s=[[1], [2]]), "do not match"),
        (lambda stored: [own.pop("holding_s") for own in stored["days"]], "holding_s"),
        (lambda stored: stored["scenario_table"].update(rush_s=-1), "rush_s"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(damage, message, tmp_path):
    stored = json.loads(FORMAT_1.read_text("utf-8"))
    damage(stored)
    (tmp_path / "bad.json").write_text(json.dumps(stored), "utf-8")
    with pytest.raises(ValueError, match=rf"bad\.json: .*{message}"):
        busgym.load_results(tmp_path / "bad.json")


@pytest.mark.parametrize(
    "data", [b"", b"[]", b'{"format": 1', b"\xff\x80\x81", b"[" * 10**5], ids=len
)
def test_a_file_that_is_no_result_is_refused_by_name(data, tmp_path):
    (tmp_path / "bad.json").write_bytes(data)
    with pytest.raises(ValueError, match=r"bad\.json"):
        busgym.load_results(tmp_path / "bad.json")


def test_unknown_policies_and_measures_are_refused_with_the_nearest(results):
    with pytest.raises(ValueError, match="did you mean 'schedule'"):
        results.days("schedul")
    with pytest.raises(ValueError, match="did you mean 'holding_s'"):
        results.estimate(0, "holding")


@pytest.mark.parametrize("position", [2, -3, None, 0.5])
def test_a_position_that_holds_no_policy_or_case_is_refused(position):
    evaluated = busgym.evaluate(SMALL, ["none", "schedule"], 1)
    swept = busgym.sweep(SMALL, "demand_scale=1", ["none", "schedule"], 1)
    for results in (evaluated, swept):
        assert results.days(-1) == results.days(1)
        assert ": 1 day" in str(results) and "1 days" not in str(results)
        with pytest.raises(ValueError, match="from -2 to 1"):
            results.days(position)


def test_a_file_that_is_not_json_is_called_so(tmp_path):
    busgym.save_scenario(SMALL, tmp_path / "small.toml")
    with pytest.raises(ValueError, match=r"small\.toml: not valid JSON"):
        busgym.load_results(tmp_path / "small.toml")


def test_only_a_streets_table_shows_what_priority_costs_but_every_result_has_it():
    street, route = (
        busgym.evaluate(name, ["none", "schedule"], 2, overrides={"rush_s": 900})
        for name in ("avenue", "chicago")
    )
    assert str(street).count("person delay (s)") == 2  # its means, and its changes
    assert "person delay" not in str(route)
    assert route.to_dict()["results"][0]["cross_delay_s"] == {"mean": 0, "se": 0}
