"""Output paths are judged before the long work, and judging them leaves nothing behind."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import busgym
from busgym.cli import shell
from busgym.cli.main import cli
from busgym.files import check_output_file, check_output_folder

TOO_LONG = "x" * 300


@pytest.mark.parametrize("check", [check_output_file, check_output_folder])
@pytest.mark.parametrize("name", [TOO_LONG, f"new/{TOO_LONG}", f"new/{TOO_LONG}/days.csv"])
def test_a_name_that_the_system_forbids_is_refused(check, name, tmp_path):
    with pytest.raises(ValueError, match="cannot be written"):
        check(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("check", [check_output_file, check_output_folder])
@pytest.mark.parametrize("name", ["days", "new/deeper/岗顶", "new/../days"])
def test_a_good_name_passes_and_nothing_is_made(check, name, tmp_path):
    assert check(tmp_path / name) == tmp_path / name
    assert not list(tmp_path.iterdir())


def test_a_locked_file_is_refused_even_if_forced(tmp_path, monkeypatch):
    def locked(*arguments):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "days.csv").touch()
    monkeypatch.setattr(Path, "open", locked)
    with pytest.raises(ValueError, match="cannot be written: Permission denied"):
        check_output_file(tmp_path / "days.csv", overwrite=True)


@pytest.mark.parametrize("command", ["scenario", "evaluate", "plan", "report", "render"])
def test_an_empty_name_is_refused(command):
    run = CliRunner().invoke(cli, [command, "uniform", "--out", ""])
    assert run.exit_code == 2 and "give a file name" in run.stderr


@pytest.mark.parametrize("command", ["scenario", "plan --episodes 2 --selection-episodes 2"])
def test_a_written_scenario_keeps_the_credit_of_its_source(command, tmp_path):
    source, copy = tmp_path / "source.toml", tmp_path / "copy.toml"
    busgym.save_scenario(busgym.uniform_corridor(1, 1), source)
    source.write_bytes(b"# Counted by the city.\n" + source.read_bytes())
    CliRunner().invoke(cli, [*command.split(), str(source), "--out", str(copy)])
    assert "# Counted by the city.\n" in copy.read_text("utf-8")


@pytest.mark.parametrize(("system", "quoted"), [("nt", '"name=A&B"'), ("posix", "'name=A&B'")])
def test_printed_commands_are_quoted_for_the_systems_shell(system, quoted, monkeypatch):
    monkeypatch.setattr(shell, "os", SimpleNamespace(name=system))
    assert f"--set {quoted} " in shell.evaluate_line("uniform", ["name=A&B"], [], 1, 0)
