import contextlib
import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from corridors import corridor, line, stop

import busgym
from busgym.cli.main import cli
from busgym.evaluation.sweep import job as sweeping
from busgym.evaluation.sweep.grid import read_grid
from busgym.evaluation.sweep.journal import Journal
from busgym.plots.charts import plot_sweep

SMALL = busgym.uniform_corridor(3, 2, warmup_s=0, rush_s=1200)
# Two buses come together. At one berth the second waits for the lost time; a hold parts them.
PAIR = corridor([stop("A")], [line("1", [100, 100])])
PAIR_GRID = {"lost_time_s": [10, 30], "policy.eta": [0.2, 0.5]}
PAIR_DELAYS_S = [5, 10, 25, 15, 15, 25]
STORED = Path(__file__).with_name("sweep_format_1")
GRID = "--vary demand_scale=0.5,1 --policy none --policy xuan --episodes 130"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    busgym.save_scenario(SMALL, "small.toml")


@pytest.fixture
def played(monkeypatch):
    """The number of days in each run that is played and kept."""
    counts, add = [], Journal.add

    def counting(journal, case, first_day, outcome):
        counts.append(0 if isinstance(outcome, str) else len(outcome["holding_s"]))
        add(journal, case, first_day, outcome)

    monkeypatch.setattr(Journal, "add", counting)
    monkeypatch.setattr("busgym.evaluation.rollout._MOST_DAYS_AT_ONCE", 128)
    return counts


def sweep(arguments, out="out"):
    return CliRunner().invoke(
        cli, f"sweep small.toml --out {out} {arguments}", catch_exceptions=False
    )


def delays_s(results):
    return [results.estimate(case).mean for case in range(len(results.cells))]


def test_the_table_has_the_delays_and_differences_worked_out_on_paper():
    busgym.sweep(PAIR, PAIR_GRID, ["none", "headway"], 2).to_csv("table.csv")
    rows = pd.read_csv("table.csv").query("measure == 'cumulative_delay_s'")
    nan = np.nan
    assert rows["policy"].tolist() == ["none", "headway", "headway"] * 2
    assert rows["lost_time_s"].tolist() == [10, 10, 10, 30, 30, 30]
    np.testing.assert_equal(rows["policy.eta"].tolist(), [nan, 0.2, 0.5] * 2)
    assert rows["mean"].tolist() == PAIR_DELAYS_S
    np.testing.assert_equal(rows["vs_first_policy"].tolist(), [nan, 5, 20, nan, 0, 10])
    np.testing.assert_equal(rows["vs_first_scenario"].tolist(), [nan, nan, nan, 10, 5, 0])


def test_a_case_has_the_days_and_the_paired_error_that_evaluate_gives():
    grid = ["stops.S2.berths=1,3", "policy.alpha=0.3"]
    results = busgym.sweep(SMALL, grid, ["none", "xuan"], 130, 7, overrides={"demand_scale": 0.8})
    overrides = {"demand_scale": 0.8, "stops.S2.berths": 3}
    alone = busgym.evaluate(SMALL, ["none", "xuan:alpha=0.3"], 130, 7, overrides=overrides)
    np.testing.assert_equal(results.days(3), alone.days(1))
    row = [row for row in results.rows() if row["measure"] == "headway_cv"][3]
    assert row["se"] == alone.estimate(1, "headway_cv").se
    assert row["vs_first_policy_se"] == alone.difference(1, "headway_cv").se


def test_an_option_is_varied_only_in_the_policies_that_leave_it_open():
    results = busgym.sweep(PAIR, "policy.eta=0.2,0.5", ["headway:eta=1", "headway:by=group"], 1)
    assert delays_s(results) == [50, 10, 25]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1:0.5:0.1", ["0.1", "0.2", "0.3", "0.4", "0.5"]),
        ("1:3, 10", ["1", "2", "3", "10"]),
        ("20:5:-10", ["20", "10"]),
        ('entry,[entry,CB],["a],b"]', ["entry", "[entry,CB]", '["a],b"]']),
        (",80", ["", "80"]),
    ],
)
def test_values_are_lists_and_ranges(text, values):
    assert read_grid(f"key={text}") == {"key": values}


def test_after_ctrl_c_the_same_command_plays_only_what_is_left(monkeypatch, played):
    sweep(GRID, "whole")
    assert played == [65] * 8
    play = sweeping._play_or_explain

    def interrupted(*run):
        if len(played) == 8 + 3:
            raise KeyboardInterrupt
        return play(*run)

    with monkeypatch.context() as patch:
        patch.setattr(sweeping, "_play_or_explain", interrupted)
        assert sweep(GRID).exit_code == 130
    with pytest.raises(ValueError, match="325 days left"):
        busgym.load_sweep("out")
    assert "195 days are in out already" in sweep(f"{GRID} --force").stderr
    assert played == [65] * 16
    assert Path("out/sweep.csv").read_bytes() == Path("whole/sweep.csv").read_bytes()


def test_a_line_torn_by_a_kill_is_played_again_and_nothing_else(played):
    busgym.sweep(SMALL, "demand_scale=0.5,1", "none", 130, out="out")
    whole = Path("out/days.jsonl").read_bytes()
    Path("out/days.jsonl").write_bytes(whole[:-100])
    busgym.sweep(SMALL, "demand_scale=0.5,1", "none", 130, out="out")
    assert played == [65] * 5
    assert Path("out/days.jsonl").read_bytes() == whole


def test_a_sweep_that_was_killed_ends_on_two_cores_as_an_unbroken_one_does():
    arguments = "--vary demand_scale=0.1:1:0.1 --policy xuan --episodes 300"
    command = [sys.executable, "-m", "busgym", *f"sweep small.toml --out out {arguments}".split()]
    journal = Path("out/days.jsonl")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while not (journal.exists() and journal.read_bytes().count(b"\n") > 2):
            with contextlib.suppress(subprocess.TimeoutExpired):
                assert child.wait(0.01) == 0
        child.kill()
    assert "days are in out already" in sweep(f"{arguments} --jobs 2").stderr
    sweep(arguments, "whole")
    assert journal.read_bytes() == Path("whole/days.jsonl").read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "with seed 0"),
        ({"episodes": 3}, "with episodes 2"),
        ({"grid": PAIR_GRID | {"lost_time_s": [10, 20]}}, "with another grid"),
        ({"policies": ["schedule", "headway"]}, "with other policies"),
        ({"overrides": {"stops.A.berths": 2}}, "with another scenario"),
    ],
)
def test_another_sweeps_days_are_neither_used_nor_lost_unless_forced(change, message):
    call = {"grid": PAIR_GRID, "policies": ["none", "headway"], "episodes": 2, "out": "out"}
    busgym.sweep(PAIR, **call)
    with pytest.raises(ValueError, match=f"holds another sweep, {message}"):
        busgym.sweep(PAIR, **call | change)
    assert delays_s(busgym.load_sweep("out")) == PAIR_DELAYS_S
    forced = busgym.sweep(PAIR, **call | change, overwrite=True)
    assert str(forced) == str(busgym.sweep(PAIR, **call | change | {"out": None}))


def test_a_policy_that_has_changed_under_the_same_name_is_noticed():
    busgym.sweep(SMALL, "demand_scale=1", [lambda observation: -1], 2, out="out")
    with pytest.raises(ValueError, match="played its first day differently"):
        busgym.sweep(SMALL, "demand_scale=1", [lambda observation: 1], 2, out="out")


def test_a_sweep_stored_in_format_1_opens_and_goes_on(played):
    assert delays_s(busgym.load_sweep(STORED)) == PAIR_DELAYS_S
    lines = (STORED / "days.jsonl").read_bytes().splitlines(keepends=True)
    Path("days.jsonl").write_bytes(b"".join(lines[:-2]))
    results = busgym.sweep(PAIR, PAIR_GRID, ["none", "headway"], 2, out=".")
    assert (delays_s(results), played) == (PAIR_DELAYS_S, [2, 2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format":1,', '"format":2,', "line 1: format 2 is newer"),
        ('"episodes":2', '"episodes":"many"', "line 1 is damaged: episodes"),
        ('"case":1,', '"case":1,,', "line 3 is damaged"),
        ('"case":1,', '"case":99,', "line 3: does not follow"),
        ("[10.0,10.0]", "[10.0]", "line 3: its days do not fit"),
    ],
)
def test_damaged_or_newer_state_is_refused_with_its_line(old, new, message):
    journal = Path(shutil.copytree(STORED, "out"), "days.jsonl")
    journal.write_text(journal.read_text("utf-8").replace(old, new, 1), "utf-8")
    with pytest.raises(ValueError, match=message):
        busgym.load_sweep("out")


def test_a_finished_sweep_draws_another_measure_without_playing_or_overwriting(played):
    sweep("--vary demand_scale=0.5,1 --episodes 2")
    Path("out/sweep.csv").write_text("my notes", "utf-8")
    sweep("--vary demand_scale=0.5,1 --episodes 2 --measure headway_cv")
    assert played == [2] * 6
    assert Path("out/sweep.csv").read_text("utf-8") == "my notes"
    assert Path("out/headway_cv.png").read_bytes().startswith(b"\x89PNG")
    sweep("--vary demand_scale=0.7 --episodes 2 --force")
    assert set(pd.read_csv("out/sweep.csv")["demand_scale"]) == {0.7}
    assert not Path("out/headway_cv.png").exists()


def test_an_unstable_case_is_recorded_and_the_rest_of_the_grid_is_played():
    run = sweep("--vary policy.alpha=10,0.2 --policy daganzo --episodes 130 --set rush_s=7200")
    assert "1 of the cases could not be played. The first is daganzo:alpha=10" in run.stdout
    rows = pd.read_csv("out/sweep.csv").query("measure == 'holding_s'")
    assert rows["mean"].isna().tolist() == rows["failure"].notna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary demand_scal=1,2", "did you mean 'demand_scale'"),
        ("--vary demand_scale=1,2,900", "(at demand_scale=900)"),
        ("--vary stops.S2.berths=2,1,0", "(at stops.S2.berths=0)"),
        ("--vary policy.eta=1,3", "eta=3"),
        ("--vary policy.etta=1", "did you mean 'policy.eta'"),
        ("--vary policy.eta=1 --policy xuan", "none of the policies leaves it open"),
        ("--vary policy.cruise.alpha=1 --policy even-headway+cruise:alpha=2", "already sets it"),
        ("--vary headway.eta=1", "as policy.eta"),
        ("--vary demand_scale=1,1.0", "given twice"),
        ("--vary demand_scale=1 --vary demand_scale=2", "given twice"),
        ("--vary demand_scale=1 --policy none --policy none", "given twice"),
        ("--vary demand_scale=1 --set demand_scale=2", "both set and varied"),
        ("--vary demand_scale=", "has no values"),
        ("--vary demand_scale", "key=value"),
        ("--vary demand_scale=1:2:0", "never reaches its end"),
        ("--vary demand_scale=0:1:1e-9", "the limit is 10,000"),
        ("--vary rush_s=1:9000 --vary warmup_s=1:9000", "the limit is 10,000"),
        ("--vary control_points=[entry", "brackets"),
        ("--vary demand_scale=1 --measure patron_time_s", "unknown measure"),
        ("--vary demand_scale=1 --jobs 0", "jobs"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(arguments, message, played):
    run = sweep(arguments)
    assert run.exit_code == 2
    assert message in run.stderr
    assert not played
    assert not Path("out").exists()


def test_a_folder_with_other_files_is_left_alone():
    assert "is not empty" in sweep("--vary demand_scale=1", ".").stderr


def curves(axes):
    return {curve.get_label(): curve.get_xydata().T.tolist() for curve in axes.lines}


def test_the_plot_has_the_first_key_along_x_and_a_level_line_for_a_policy_without_it():
    grid = {"policy.eta": [0.5, 0.2], "lost_time_s": [10, 30]}
    panels = plot_sweep(busgym.sweep(PAIR, grid, ["none", "headway"], 2)).axes
    assert [axes.get_title() for axes in panels] == ["lost_time_s=10", "lost_time_s=30"]
    assert curves(panels[1]) == {"none": [[0.2, 0.5], [15, 15]], "headway": [[0.2, 0.5], [15, 25]]}


def test_a_lone_policy_gets_a_curve_for_each_value_of_the_second_key():
    grid = {"lost_time_s": [10, 30], "stops.A.berths": [1, 2]}
    [axes] = plot_sweep(busgym.sweep(PAIR, grid, "none", 2)).axes
    assert curves(axes) == {
        "stops.A.berths=1": [[10, 30], [5, 15]],
        "stops.A.berths=2": [[10, 30], [0, 0]],
    }


def test_names_stay_text_in_the_table_and_the_plot():
    names = ["=1+1", "$x^$", "岗顶", "007"]
    results = busgym.sweep(PAIR, {"name": names}, "none", 1)
    results.to_csv("table.csv")
    assert pd.read_csv("table.csv")["name"].unique().tolist() == ["'=1+1", *names[1:]]
    figure = plot_sweep(results)
    figure.savefig(io.BytesIO())
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == names


def test_too_many_days_are_refused_before_any_scenario_is_built(monkeypatch):
    monkeypatch.delattr("busgym.evaluation.sweep.grid.load_scenario")
    with pytest.raises(ValueError, match="limit of 20,000,000 days"):
        busgym.sweep("uniform", "demand_scale=0.1:1:0.001", "none", 100_000)
