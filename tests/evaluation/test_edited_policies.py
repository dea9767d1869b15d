"""A policy that is edited between runs: workers and sweeps follow it."""

import contextlib
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from env_helpers import SMALL, child_environment, run_python

import busgym
from busgym.cli.main import cli
from busgym.evaluation.sweep import job
from busgym.fingerprint import fingerprint

# Only the second case reaches the part that is edited, and not when a day is played alone.
MINE = """
import helper

class Mine:
    def holds_s(self, bus):
        if bus.headway_s.max() < 300 or len(bus) == 1:
            return bus.slot_s - bus.time_s
        return {answer}
"""
OLD, NEW = "0 * bus.time_s", "bus.slot_s + helper.LATE_S - bus.time_s"
GRID = "lines.*.headway_s=240,360"


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    """Writes modules and imports them anew."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(answer=NEW, late_s=90):
        Path("helper.py").write_text(f"LATE_S = {late_s}\n", "utf-8")
        Path("mine.py").write_text(MINE.format(answer=answer), "utf-8")
        forget()
        importlib.invalidate_caches()

    def forget():
        for name in ("mine", "helper"):
            sys.modules.pop(name, None)

    yield write
    forget()


@pytest.fixture
def played(monkeypatch):
    counts, play = [], job._play_or_explain
    monkeypatch.setattr(
        job, "_play_or_explain", lambda *run: counts.append(len(run[2])) or play(*run)
    )
    return counts


def sweep(policy="python:mine.Mine", out="out", **settings):
    return busgym.sweep(SMALL, GRID, [policy], 5, out=out, **settings)


@pytest.mark.parametrize("before", [{"answer": OLD}, {"late_s": 30}], ids=["code", "constant"])
def test_a_sweep_keeps_no_days_of_a_policy_that_has_changed(write, before):
    write(**before)
    old = sweep()
    write()
    with pytest.raises(ValueError, match=r"differently at lines\.\*\.headway_s=360"):
        sweep()
    assert sweep(overwrite=True).estimate(1) == sweep(out=None).estimate(1) != old.estimate(1)


def test_an_edit_that_changes_no_day_loses_none_and_is_checked_once(write, played):
    write()
    sweep()
    write(f"{NEW} + 0")
    sweep()
    sweep()
    assert played == [5, 5, 5, 5, 1, 1, 5, 5]  # the second case's first day differs when alone


def test_a_change_in_a_file_that_the_policy_reads_is_noticed():
    def act(observation):
        return float(Path("gain").read_text("utf-8"))

    Path("gain").write_text("0", "utf-8")
    sweep(act)
    Path("gain").write_text("1", "utf-8")
    with pytest.raises(ValueError, match="has changed"):
        sweep(act)


def test_settings_that_a_policy_reads_only_once_it_runs_count_as_part_of_it(write):
    late_s = "float(helper.Path('late.json').read_text())"
    write(f"bus.slot_s + {late_s} - bus.time_s", "0\nfrom pathlib import Path")
    Path("late.json").write_text("30", "utf-8")
    old = sweep()
    Path("late.json").write_text("120", "utf-8")
    assert sweep(overwrite=True).estimate(1) == sweep(out=None).estimate(1) != old.estimate(1)


def test_a_policy_that_acts_by_chance_goes_on_from_its_days():
    rng = np.random.default_rng()

    def act(observation):
        return rng.uniform(-1, 1)

    assert sweep(act).estimate(1) == sweep(act).estimate(1)


def test_a_failure_is_tried_again_and_the_table_follows(write):
    busgym.save_scenario(SMALL, "small.toml")
    command = f"sweep small.toml --vary {GRID} --policy python:mine.Mine --episodes 5 --out out"
    write("float(helper.Path('gain').read_text()) + 0 * bus.time_s", "0\nfrom pathlib import Path")
    Path("gain").write_text("a bug", "utf-8")
    for _ in range(2):
        assert "could not be played" in CliRunner().invoke(cli, command).stdout
    Path("gain").write_text("7", "utf-8")
    assert "5 days are in out already" in CliRunner().invoke(cli, command).stderr
    assert not busgym.load_sweep("out").failures
    assert "a bug" not in Path("out/sweep.csv").read_text("utf-8")


def test_a_fingerprint_is_the_same_in_another_process_and_follows_data(write):
    write()
    code = "import mine, busgym.fingerprint as f; print(f.fingerprint([mine.Mine(), {'a', 'b'}]))"
    mine = importlib.import_module("mine")
    assert run_python("-B", "-c", code).stdout.strip() == fingerprint([mine.Mine(), {"b", "a"}])
    policy = mine.Mine()
    policy.weights = np.zeros(2000)
    before = fingerprint(policy)
    policy.weights[1000] = 1e-9
    assert fingerprint(policy) != before


def test_a_function_that_only_holds_has_the_fingerprint_that_stored_sweeps_have():
    assert fingerprint(busgym.FunctionPolicy(abs, "busgym/Chicago-v0")) == "f30f5603b8dcd972"


def test_a_fingerprint_covers_a_module_that_is_imported_only_when_the_policy_runs(write):
    def act(observation):
        from helper import LATE_S

        return LATE_S

    write()
    before = fingerprint(act)
    write(late_s=30)
    assert fingerprint(act) != before


def test_an_attribute_that_is_called_like_a_module_is_no_import(write):
    def act(observation):
        return observation.helper

    write()
    before = fingerprint(act)
    write(late_s=30)
    assert fingerprint(act) == before


def test_workers_end_when_their_parent_is_killed():
    code = (
        "import os, time\nfrom busgym.evaluation.workers import Workers\n"
        "print(next(Workers(2).map(time.sleep, [(0,), (600,), (600,)])), flush=True)\ninput()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with psutil.Popen([sys.executable, "-c", code], env=child_environment(), **pipes) as parent:
        assert parent.stdout.readline()
        children = parent.children(recursive=True)
        assert len(children) >= 2
        parent.kill()
        try:
            parent.communicate(timeout=120)  # the pipe ends with the last process that has it
        finally:
            for child in psutil.wait_procs(children, timeout=0)[1]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
