"""The commands, from a feed to an evaluation."""

import html
import json
import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner
from transit_files import LOCAL, csv_text, event_rows, feed_of, town, write_events, write_feed

from busgym import load_scenario
from busgym.cli import shell
from busgym.cli.main import cli
from busgym.importers import import_events, import_gtfs


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_feed(tmp_path / "my feed.zip", town())
    write_events(tmp_path / "events.csv", csv_text(event_rows()).replace("stop_id", "Halt"))


def run(command, status=0):
    result = CliRunner().invoke(cli, shlex.split(command)[1:], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout if status == 0 else result.stderr


def commands_in(output):
    return [line.strip() for line in output.splitlines() if line.strip().startswith("busgym ")]


def test_each_printed_command_leads_to_the_next():
    importing = commands_in(run("busgym import gtfs 'my feed.zip' --list"))[0]
    summary = run(importing)
    header = Path("corridor-1.toml").read_text(encoding="utf-8").partition("\nformat")[0]
    assert all(line[2:] in summary for line in header.splitlines())
    assert "Measured:" in header
    assert "Assumed:" in header
    (evaluating,) = commands_in(summary)
    assert "schedule" in run(f"{evaluating} --episodes 2")


def test_a_listed_route_imports_as_listed():
    listed = json.loads(run("busgym import gtfs 'my feed.zip' --list --json"))["routes"]
    assert [(one["name"], one["buses_per_h"]) for one in listed[:2]] == [("1", 6), ("2", 1.5)]
    assert listed[0]["command"] in run("busgym import gtfs 'my feed.zip' --list")
    facts = json.loads(run(f"{listed[0]['command']} --episodes 2 --json"))
    assert [way["whole_trips"] for way in facts["directions"]] == [12]
    assert len(load_scenario("route-1.toml").stops) == 6


@pytest.mark.parametrize("out", ["guangzhou", "-a.toml"])
def test_the_next_command_reads_the_file_whatever_its_name(out):
    (evaluating,) = commands_in(
        run(f"busgym import gtfs 'my feed.zip' --from 007 --to D --out {out}")
    )
    assert run(f"{evaluating} --episodes 2").startswith("my feed:")


def test_on_windows_an_id_is_quoted_if_the_shell_would_split_it(monkeypatch):
    monkeypatch.setattr(shell, "os", SimpleNamespace(name="nt"))
    command = shell.command_line("C:\\my feed\\", "de:1:2", "1|2", "a&b", "c;d")
    assert command == r'busgym "C:\my feed\\" de:1:2 "1|2" "a&b" "c;d"'


def test_json_has_the_times_before_dwell_and_flags_reach_the_file():
    output = run(
        "busgym import gtfs 'my feed.zip' --from 007 --to Docks --berths 3 --out a.toml --json"
    )
    assert json.loads(output)["mean_link_s"] == [60, 120, 90]
    assert load_scenario("a.toml").stops[0].berths == 3


def test_events_refine_an_imported_feed():
    run("busgym import gtfs 'my feed.zip' --from 007 --to D --out a.toml")
    command = "busgym import events events.csv --column stop_id=Halt --refine a.toml --out b.toml"
    assert "simulated_cv" in run(f"{command} --window 07:00-09:00 --episodes 3")
    assert load_scenario("b.toml").lost_time_s == 6


def test_every_warning_of_an_import_reaches_plan_and_report():
    slow = [(stop, 4 * time_s) for stop, time_s in LOCAL]
    tables = feed_of(("1", range(25200, 32400, 600), LOCAL), ("1", [25205], LOCAL))
    tables = tables | {"routes": tables["routes"].replace("1,1,3", "9,9,3")}
    write_feed(Path("odd"), tables)
    write_feed(Path("slow"), feed_of(("1", range(25200, 32400, 600), LOCAL), ("1", [25500], slow)))
    for feed, count in (("odd", 2), ("slow", 1)):
        command = f"busgym import gtfs {feed} --from 007 --to D --out {feed}.toml --json"
        facts = json.loads(run(command))
        assert len(facts["warnings"]) == count
        assert list(load_scenario(f"{feed}.toml").warnings) == facts["warnings"]
    quick = "slow.toml --episodes 2 --selection-episodes 2 --at entry --measure patron_delay_s"
    assert json.loads(run(f"busgym plan {quick} --json"))["warnings"] == facts["warnings"]
    text = run("busgym report slow.toml --episodes 2 --policy none")
    page = html.unescape(Path("report.html").read_text(encoding="utf-8"))
    assert all(warning in text and warning in page for warning in facts["warnings"])


def test_a_remark_on_the_encoding_stays_in_the_summary():
    tables = feed_of(("1", range(25200, 32400, 600), LOCAL))
    result = import_gtfs(write_feed(Path("old"), tables, "cp1252"), "007", "D", episodes=0)
    assert "Windows-1252" in result.facts["warnings"][0]
    assert result.scenario.warnings == ()


def test_a_warning_too_long_for_a_scenario_says_that_it_was_shortened():
    planned = import_gtfs("my feed.zip", "007", "D", episodes=0).scenario
    strangers = [f"{number}\t{'x' * 80}" for number in range(30)]
    rows = event_rows() + [
        row
        for number, route in enumerate(strangers)
        for row in event_rows(["2024-03-19"], [25400 + 200 * number], route)
    ]
    result = import_events(write_events(Path("many.csv"), rows), refine=planned, episodes=0)
    (whole,) = (one for one in result.facts["warnings"] if len(one) > 2000)
    (kept,) = (one for one in result.scenario.warnings if one.startswith(whole[:40]))
    assert "summary has the rest" in kept
    assert kept.endswith(whole[-40:])


def test_the_warnings_of_a_refined_scenario_are_told_from_the_new_ones():
    events = write_events(Path("clean.csv"), event_rows())
    planned = import_gtfs("my feed.zip", "007", "D", episodes=0).scenario
    scenario = load_scenario(planned, {"warnings": ["The links are guessed."]})
    for _ in range(2):
        scenario = import_events(events, refine=scenario, episodes=0).scenario
        assert scenario.warnings[-1] == "Before this scenario was refined: The links are guessed."
        assert len(set(scenario.warnings)) == len(scenario.warnings)


def test_nothing_is_overwritten_without_force():
    Path("a.toml").write_text("mine", encoding="utf-8")
    command = "busgym import gtfs 'my feed.zip' --from 007 --to D --out a.toml"
    assert "--force" in run(command, status=2)
    assert Path("a.toml").read_text(encoding="utf-8") == "mine"
    run(f"{command} --force")
    assert len(load_scenario("a.toml").stops) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gtfs 'my feed.zip'", "--list"),
        ("gtfs 'my feed.zip' --list --from 007", "--list only lists"),
        ("gtfs 'my feed.zip' --route 1 --from 007", "--route imports the whole route"),
        ("gtfs 'my feed.zip' --from 007 --to D --direction 0", "--direction goes with --route"),
        ("gtfs nowhere.zip --list", "nowhere.zip: no such file"),
        ("gtfs events.csv --list", "not a readable zip"),
        ("events 'my feed.zip'", "neither CSV nor a readable workbook"),
        ("events events.csv --column Halt", "FIELD=COLUMN"),
        ("events events.csv --column Halt=stop_id", "as in stop_id=Halt"),
        ("events events.csv --headway 1=often", "not a number"),
    ],
)
def test_bad_input_exits_with_status_2_and_its_cause(arguments, message):
    assert message in run(f"busgym import {arguments}", status=2)


STREET = ("hold_at", "hold_limit_s", "compliance", "forecast_sd")
IMPORTS = [
    "busgym import gtfs 'my feed.zip' --from 007 --to D",
    "busgym import gtfs 'my feed.zip' --route 1",
    "busgym import events events.csv --column stop_id=Halt --window 07:00-09:00",
]


def street_of(path):
    scenario = load_scenario(path)
    assert {dict(scenario.sources)[key] for key in STREET} == {"assumed"}
    return tuple(getattr(scenario, key) for key in STREET)


@pytest.mark.parametrize("command", IMPORTS)
def test_every_import_assumes_the_street_and_keeps_the_time_of_day(command):
    summary = run(f"{command} --episodes 2 --out street.toml")
    assert street_of("street.toml") == ("stop", 120, 0.7, 0.15)
    assert load_scenario("street.toml").rush_start_s == 7 * 3600
    for key in STREET:
        assert f"(change with --{key.replace('_', '-')})" in summary


@pytest.mark.parametrize("command", IMPORTS)
def test_the_flags_bring_back_the_ideal_and_a_refinement_keeps_it(command):
    ideal = "--hold-at LANE --hold-limit-s inf --compliance 1 --forecast-sd 0"
    run(f"{command} {ideal} --episodes 2 --out ideal.toml")
    run(f"{IMPORTS[-1]} --episodes 0 --refine ideal.toml --out refined.toml")
    assert street_of("ideal.toml") == street_of("refined.toml") == ("lane", None, 1, 0)


@pytest.mark.parametrize("flag", ["--compliance 70", "--hold-limit-s -1", "--hold-at road"])
def test_an_impossible_street_is_refused_by_its_flag(flag):
    assert flag.split()[0] in run(f"{IMPORTS[0]} {flag}", 2)
