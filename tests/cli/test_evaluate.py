import json

import pandas as pd
import pytest
from click.testing import CliRunner
from env_helpers import SMALL, assert_same_days

import busgym
from busgym.cli.main import cli


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    busgym.save_scenario(SMALL, "small.toml")
    return tmp_path


def evaluate(arguments, scenario="small.toml"):
    line = f"evaluate {scenario} --episodes 3 {arguments}"
    return CliRunner().invoke(cli, line, catch_exceptions=False)


def test_json_is_the_summary_of_the_python_function_and_nothing_else():
    run = evaluate("--policy xuan --policy none --seed 4 --set stops.S2.berths=1 --json --by stop")
    expected = busgym.evaluate(SMALL, ["xuan", "none"], 3, 4, overrides={"stops.S2.berths": 1})
    assert json.loads(run.stdout) == expected.to_dict()


def test_without_policies_it_prints_the_table_of_three_rules():
    assert evaluate("").stdout == f"{busgym.evaluate(SMALL, ['none', 'headway', 'schedule'], 3)}\n"


def test_by_adds_a_row_for_each_line_or_stop():
    rows = evaluate("--policy none --by line --by stop").stdout.splitlines()
    named = [row.split()[0] for row in rows if row.split()[1:2] == ["none"]]
    assert named == ["L1", "L2", "S1", "S2", "S3"]


def test_days_are_written_as_csv_and_as_stored_results():
    evaluate("--policy headway --per-episode new/days.csv --out new/results.json")
    expected = busgym.evaluate(SMALL, "headway", 3)
    assert_same_days(busgym.load_results("new/results.json"), expected)
    assert list(pd.read_csv("new/days.csv").cumulative_delay_s) == pytest.approx(expected.days(0))


def test_precision_and_jobs_reach_the_run():
    summary = json.loads(evaluate("--policy headway --precision 2 --jobs 2 --json").stdout)
    assert summary == busgym.evaluate(SMALL, "headway", 3, precision_s=2).to_dict()
    assert summary["episodes"] >= 30


@pytest.mark.parametrize("flag", ["--out", "--per-episode"])
def test_an_existing_file_is_refused_before_any_day_unless_forced(flag, folder):
    (folder / "taken").write_text("mine", "utf-8")
    run = evaluate(f"--policy python:own_policies.Refusing {flag} taken")
    assert run.exit_code == 2 and "--force" in run.stderr
    assert (folder / "taken").read_text("utf-8") == "mine"
    evaluate(f"{flag} taken --force")
    assert "holding_s" in (folder / "taken").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--policy hedway", "did you mean 'headway'"),
        ("--policy headway:eta=x", "eta"),
        ("--policy python:missing.act", "cannot import missing"),
        ("--policy python:own_policies.NeedsArguments", "no arguments"),
        ("--episodes 0", "episodes"),
        ("--seed -1", "seed"),
        ("--jobs 0", "jobs"),
        ("--precision nan", "precision"),
        ("--set demand_scal=1", "did you mean 'demand_scale'"),
        ("--set demand_scale=50", "S1"),
        ("--out same --per-episode ./same", "same file"),
        ("--out nest --per-episode nest/days.csv", "same file or folder"),
        ("--out .", "folder"),
        ("--out new/", "folder"),
        ("--out ''", "folder"),
        ("--out small.toml/results.json", "cannot be written"),
        ("--scheduler nonsense://", "cannot connect"),
    ],
)
def test_bad_input_exits_with_status_2_and_its_cause(arguments, message):
    run = evaluate(f"{arguments} --json")
    assert (run.exit_code, run.stdout) == (2, "")
    assert message in run.stderr


def test_a_bug_in_a_policy_keeps_its_traceback():
    with pytest.raises(ValueError, match="this bus is not mine"):
        evaluate("--policy python:own_policies.Refusing")


def test_a_missing_scenario_file_is_named():
    run = evaluate("", scenario="absent.toml")
    assert run.exit_code == 2 and "absent.toml" in run.stderr
