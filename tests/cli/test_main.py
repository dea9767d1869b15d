"""The command as a shell runs it."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import sysconfig
import time

import pytest
from click.testing import CliRunner
from env_helpers import child_environment, run_python

import busgym
from busgym.cli.main import cli

BUSGYM = shutil.which("busgym", path=sysconfig.get_path("scripts"))
HEAVY = {"numba", "torch", "matplotlib", "scipy", "polars", "distributed"}


def run_busgym(*arguments, cwd=None, **variables):
    environment = child_environment(**variables)
    return subprocess.run([BUSGYM, *arguments], capture_output=True, cwd=cwd, env=environment)


def imported_by(*arguments):
    finished = run_python("-X", "importtime", "-m", "busgym", *arguments)
    assert finished.returncode == 0, finished.stderr[-2000:]
    return {line.rpartition("|")[2].strip().split(".")[0] for line in finished.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    modules = imported_by("--help")
    assert "click" in modules
    assert not modules & HEAVY


def test_evaluating_a_rule_imports_no_extra():
    assert imported_by("evaluate", "uniform", "--episodes", "1") & HEAVY == {"numba", "scipy"}


@pytest.mark.parametrize("command", cli.list_commands(None))
def test_every_command_has_its_help(command):
    run = CliRunner().invoke(cli, [command, "--help"], catch_exceptions=False)
    assert run.exit_code == 0 and command in run.stdout


def test_an_unknown_command_is_refused_with_the_nearest():
    run = CliRunner().invoke(cli, ["evalute"])
    assert run.exit_code == 2 and "did you mean 'evaluate'" in run.stderr


def test_the_version_is_the_packages():
    assert busgym.__version__ in CliRunner().invoke(cli, ["--version"]).stdout


def test_a_policy_in_the_working_folder_runs_on_several_cores(tmp_path):
    (tmp_path / "mine.py").write_text("def act(observation):\n    return 0\n", "utf-8")
    line = "evaluate uniform --policy python:mine.act --episodes 4 --jobs 2 --json"
    (summary,) = json.loads(run_busgym(*line.split(), cwd=tmp_path).stdout)["results"]
    expected_s = busgym.evaluate("uniform", "schedule", 4).estimate(0).mean
    assert summary["cumulative_delay_s"]["mean"] == expected_s


def test_a_console_that_is_not_utf8_gets_escapes_for_the_letters_it_lacks(tmp_path):
    busgym.save_scenario(busgym.uniform_corridor(2, 1, name="é岗"), tmp_path / "my.toml")
    line = "evaluate my.toml --episodes 2"
    finished = run_busgym(*line.split(), cwd=tmp_path, PYTHONIOENCODING="cp1252")
    assert finished.stdout.decode("cp1252").startswith("é\\u5c97: 2 days")


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    run = CliRunner().invoke(cli, "evaluate uniform --scheduler unused", catch_exceptions=False)
    assert run.exit_code == 2
    assert run.stderr.count("\n") == 1 and 'pip install "busgym[dask]"' in run.stderr


@pytest.mark.parametrize(
    ("module", "needed", "extra"),
    [("sb3", "stable_baselines3", "train"), ("multiagent", "pettingzoo", "multiagent")],
)
def test_an_adapter_without_its_extra_names_the_install_command(module, needed, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, needed, None)
    monkeypatch.delitem(sys.modules, f"busgym.envs.{module}", raising=False)
    with pytest.raises(ImportError, match=rf'pip install "busgym\[{extra}\]"'):
        runpy.run_module(f"busgym.envs.{module}")


@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_stops_a_long_run_and_its_workers(jobs, tmp_path):
    line = "evaluate guangzhou --policy python:own_policies.Signalling --episodes 1000000"
    with subprocess.Popen(
        [BUSGYM, *line.split(), "--jobs", str(jobs), "--out", tmp_path / "results.json"],
        env=child_environment(BUSGYM_TEST_SIGNS=str(tmp_path)),
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a runner may ignore it
    ) as process:
        try:
            while len(list(tmp_path.glob("[0-9]*"))) < jobs:
                assert process.poll() is None
                time.sleep(0.05)
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
            errors = process.communicate(timeout=30)[1].decode()  # ends once no worker holds it
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert process.returncode == 130
    assert errors.rstrip().endswith("Interrupted.") and "Traceback" not in errors
    assert not (tmp_path / "results.json").exists()


@pytest.mark.parametrize("jobs", [1, 2])
def test_what_a_policy_prints_stays_out_of_the_json(jobs, tmp_path):
    source = (
        "print('loaded')\ndef act(observation):\n    print('asked', flush=True)\n    return 0\n"
    )
    (tmp_path / "mine.py").write_text(source, "utf-8")
    line = f"evaluate uniform --policy python:mine.act --episodes 2 --jobs {jobs} --json"
    finished = run_busgym(*line.split(), cwd=tmp_path)
    assert json.loads(finished.stdout)["episodes"] == 2
    assert b"asked" in finished.stderr
