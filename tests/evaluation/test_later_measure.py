"""A measure that is declared once appears everywhere, and files from before it stay usable."""

import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from click.testing import CliRunner
from corridors import corridor, line, stop

import busgym
from busgym.cli.main import cli
from busgym.engine import measures
from busgym.evaluation.results import breakdown_text

TESTS = Path(__file__).parents[1]
PAIR = corridor([stop("A")], [line("1", [100, 100])])
PAIR_SWEEP = (PAIR, {"lost_time_s": [10, 30], "policy.eta": [0.2, 0.5]}, ["none", "headway"], 2)


@pytest.fixture(autouse=True)
def later_measures():
    @measures.measure("twice", "s")
    def twice_s(days):
        return 2 * days["cumulative_delay_s"]

    @measures.measure("thrice", "s", "line")
    def thrice_s(days):
        return 3 * days["line_delay_s"]

    yield
    del measures.MEASURES["twice_s"], measures.MEASURES["thrice_s"]


def test_it_reaches_tables_json_csv_stored_files_and_sweeps(tmp_path):
    busgym.evaluate(PAIR, ["none"], 2).save(tmp_path / "results.json")
    results = busgym.load_results(tmp_path / "results.json")
    assert "twice (s)" in str(results)
    assert "thrice (s)" in breakdown_text(results, "line")
    assert results.to_dict()["results"][0]["thrice_s"]["mean"] == [15]
    assert results.per_episode()["thrice_s[1]"].tolist() == [15, 15]
    assert busgym.sweep(*PAIR_SWEEP).estimate(0, "twice_s").mean == 10


def test_it_reaches_info():
    env, is_over = gym.make("busgym/Corridor-v0", scenario=PAIR), False
    env.reset(seed=0)
    while not is_over:
        *_, is_over, _, info = env.step(env.action_space.low)
    assert info["metrics"]["twice_s"] == 2 * info["metrics"]["cumulative_delay_s"] > 0


def test_stored_results_open_and_print_without_it():
    results = busgym.load_results(TESTS / "evaluation" / "results_format_1.json")
    assert "twice_s" not in results.measures
    assert "holding (s)" in str(results) and "twice" not in str(results)
    assert "thrice" not in breakdown_text(results, "line")


@pytest.mark.parametrize("lines_kept", [3, 7])
def test_a_stored_sweep_goes_on_without_it(lines_kept, tmp_path):
    journal = shutil.copy(TESTS / "evaluation/sweep/sweep_format_1" / "days.jsonl", tmp_path)
    Path(journal).write_bytes(b"".join(Path(journal).read_bytes().splitlines(True)[:lines_kept]))
    results = busgym.sweep(*PAIR_SWEEP, out=tmp_path)
    assert results.measures == busgym.load_sweep(TESTS / "evaluation/sweep/sweep_format_1").measures
    assert results.estimate(5).mean == 25
    assert str(busgym.load_sweep(tmp_path)) == str(results)


def test_the_command_says_that_a_stored_sweep_lacks_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    busgym.save_scenario(PAIR, "pair.toml")
    command = "sweep pair.toml --vary lost_time_s=10 --policy none --episodes 2 --out out"
    with monkeypatch.context() as earlier:
        earlier.delitem(measures.MEASURES, "twice_s")
        assert CliRunner().invoke(cli, command).exit_code == 0
    run = CliRunner().invoke(cli, f"{command} --measure twice_s")
    assert run.exit_code == 2 and "stored without twice_s" in run.stderr
