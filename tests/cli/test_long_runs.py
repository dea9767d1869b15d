"""What a run does about other runs, a full disk and a log."""

import errno
import io
import os
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from mishaps import contents, file_size_limit

import busgym
from busgym.cli.main import cli
from busgym.files import claimed_folder
from busgym.progress import progress_bar

SWEEP = "sweep uniform --vary demand_scale=1 --policy none --episodes 2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        SWEEP,
        f"{SWEEP} --force",
        "train uniform --algo es --force",
        "train uniform --resume",
        "reproduce --quick --force",
    ],
)
def test_a_run_is_refused_while_another_is_alive_in_its_folder(command):
    with claimed_folder("out") as out:
        (out / "days.jsonl").write_text("live", "utf-8")
        for name in ("out", out.resolve()):
            run = CliRunner().invoke(cli, [*command.split(), "--out", str(name)])
            assert run.exit_code == 2 and "another run is still using" in run.stderr
    assert {path.name: path.read_text("utf-8") for path in out.iterdir()} == {"days.jsonl": "live"}


def test_a_sweep_from_python_is_refused_too_and_runs_once_the_other_has_ended():
    with claimed_folder("out"), pytest.raises(ValueError, match="another run"):
        busgym.sweep("uniform", "demand_scale=1", "none", 1, out="out")
    busgym.sweep("uniform", "demand_scale=1", "none", 1, out="out")
    assert [path.name for path in Path("out").iterdir()] == ["days.jsonl"]


def test_a_run_that_writes_nothing_leaves_no_folder():
    with claimed_folder("new/deeper"):
        pass
    assert not list(Path().iterdir())


def test_the_lock_file_of_a_killed_run_stands_in_nobodys_way():
    Path("out").mkdir()
    Path("out/.busgym.lock").touch()
    with claimed_folder("out") as out:
        assert out == Path("out")


def test_a_killed_runs_scratch_files_go_and_the_users_hidden_files_stay():
    Path("out/.0123456789ab.partial").mkdir(parents=True)
    Path("out/.0123456789ab.partial.png").touch()
    with claimed_folder("out") as out:
        (out / ".notes.partial.txt").touch()
    with claimed_folder("out", overwrite=True):
        pass
    assert [path.name for path in out.iterdir()] == [".notes.partial.txt"]


@pytest.mark.parametrize(
    ("command", "good_writes", "name"),
    [
        ("evaluate uniform --episodes 2 --out mine.json", 0, "mine.json"),
        (f"{SWEEP} --out out", 1, "days.jsonl"),
        (f"{SWEEP} --out out", 3, "cumulative_delay_s.png"),
    ],
)
def test_a_write_that_fails_midway_names_its_file(command, good_writes, name, monkeypatch):
    writes = iter(range(good_writes))

    def fill_up(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    run = CliRunner().invoke(cli, command)
    assert run.exit_code == 2 and name in run.stderr and "No space left" in run.stderr
    assert not list(Path().rglob("*partial*"))


def test_a_forced_sweep_keeps_the_old_one_until_it_has_days_of_its_own():
    CliRunner().invoke(cli, f"{SWEEP} --out out")
    before = contents(Path("out"))
    header_bytes = before[Path("out/days.jsonl")].index(b"\n")
    with file_size_limit(header_bytes + 50):
        run = CliRunner().invoke(cli, f"{SWEEP} --out out --seed 1 --force")
    assert run.exit_code == 2 and repr(str(Path("out/days.jsonl"))) in run.stderr
    assert contents(Path("out")) == before


def test_an_evaluation_that_cannot_be_stored_is_still_printed():
    command = "evaluate uniform --episodes 2"
    printed = CliRunner().invoke(cli, command).stdout
    with file_size_limit(100):
        run = CliRunner().invoke(cli, f"{command} --out mine.json")
    assert (run.exit_code, run.stdout) == (2, printed)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_is_drawn_on_a_terminal_only(is_terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    list(progress_bar(True, iterable=range(3), delay=0))
    assert bool(stream.getvalue()) == is_terminal
