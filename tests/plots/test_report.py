import json
import re
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from pictured import ODD_NAMES, bunched, clockwork, eventful

import baselines
import busgym
from busgym.cli.main import cli
from busgym.evaluation import rollout
from busgym.plots import replay
from busgym.plots.report import break_even_text, write_report


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    busgym.save_scenario(eventful(), folder / "odd.toml")
    arguments = ["report", str(folder / "odd.toml"), "--out", str(folder / "report.html")]
    arguments += ["--policy", "schedule", "--policy", "none", "--policy", "schedule"]
    result = CliRunner().invoke(cli, [*arguments, "--episodes=8", "--seed=2", "--set=boarding_s=1"])
    assert result.exit_code == 0, result.output
    return Page(folder / "report.html")


def test_the_page_gives_the_figures_of_evaluate(page):
    results = busgym.evaluate(eventful(boarding_s=1), ["none", "schedule"], 8, seed=2)
    rows = re.findall(r'<th scope="row">(none|schedule)</th><td>(-?[\d.]+)', page.source)
    means_s = [results.estimate(name, "patron_delay_s").mean for name in results.policies]
    assert rows == [("none", f"{means_s[0]:.1f}"), ("schedule", f"{means_s[1]:.1f}")]
    assert "with boarding_s=1" in page.source


def test_the_page_opens_with_the_answer_and_ends_with_the_replay(page):
    sections = re.findall(r'<section id="([a-z-]+)"', page.source)
    assert sections[:7] == ["answer", "remedies", "steps", "trust", "appendix", "patrons", "buses"]
    assert sections[7:] == ["policies", "stops", "lines", "trade-off", "replay", "terms"]


def test_the_page_has_all_that_plan_says(tmp_path):
    busgym.save_scenario(bunched(), tmp_path / "route.toml")
    flags = [str(tmp_path / "route.toml"), "--episodes=12", "--selection-episodes=4", "--at=entry"]
    summary = json.loads(CliRunner().invoke(cli, ["plan", *flags, "--json"]).stdout)
    CliRunner().invoke(cli, ["report", *flags, "--out", str(tmp_path / "report.html")])
    page, patrons = Page(tmp_path / "report.html"), summary["patrons"]
    said = [
        summary["decision"]["headline"],
        *(line for part in ("to_do", "gains", "doubts") for line in summary["decision"][part]),
        summary["headline"],
        *bunched().warnings,
        *bunched().fit,
        patrons["verdict"],
        *patrons["instruction"],
        *(assumption["finding"] for assumption in patrons["assumptions"]),
    ]
    assert patrons["hold"]
    rest = " ".join(filter(None, page.texts))
    for words in said:
        assert words in rest
        rest = rest.partition(words)[2]
    assert '<section id="paths">' in page.source


@pytest.fixture
def played(monkeypatch):
    """How often each day was played for its measures, by scenario and policy."""
    counts, evaluate_days = Counter(), rollout.evaluate_days

    def counting(scenario, policy, keys):
        counts.update((scenario, policy.name, key) for key in keys)
        return evaluate_days(scenario, policy, keys)

    monkeypatch.setattr(rollout, "evaluate_days", counting)
    return counts


def test_the_page_on_given_policies_plays_no_day_twice(played, tmp_path):
    write_report(bunched(), ["even-headway", "schedule"], tmp_path / "report.html", 12)
    assert set(played.values()) == {1}


def test_the_page_on_a_plan_plays_only_the_policy_that_the_plan_did_not(played, tmp_path):
    brief = baselines.plan(bunched(), 12, selection_episodes=2, places="entry").brief
    played.clear()
    write_report(bunched(), ["schedule"], tmp_path / "kept.html", brief=brief)
    assert [name for _, name, _ in played.elements()] == ["schedule"] * 12
    # A brief that a program has made from the six fields has no days, so they are played.
    write_report(bunched(), ["schedule"], tmp_path / "anew.html", brief=type(brief)(*brief))
    assert {name for _, name, _ in played} >= {"none", brief.answers[0].policy, "schedule"}
    anew, kept = (Page(tmp_path / name).source for name in ("anew.html", "kept.html"))
    assert re.search("<h1>.*</h1>", anew)[0] == re.search("<h1>.*</h1>", kept)[0]
    assert anew.partition('id="appendix"')[2] == kept.partition('id="appendix"')[2]


def test_the_flags_of_the_search_are_refused_where_there_is_none():
    run = CliRunner().invoke(cli, "report guangzhou --policy headway --line B2")
    assert run.exit_code == 2
    assert "there is no search" in run.stderr


@pytest.mark.parametrize(
    ("holding_s", "delays_s", "words"),
    [
        (20, [5, 15, 20], "from stop 2 (B) of 3 on."),
        (5, [0, 60, 0], "from stop 3 (C) of 3 on."),  # the lead at A is lost again
        (5, [4, 20, 20], "stop 1 (A) of 3 on, and beyond the margin of error from stop 2 (B)."),
        (59, [5, 15, 20], None),
    ],
)
def test_the_stop_from_which_holding_has_repaid_the_buses(holding_s, delays_s, words):
    days = [
        {"holding_s": np.array(holds_s, float), "stop_delay_s": np.outer(np.ones(3), by_stop_s)}
        for holds_s, by_stop_s in (([0] * 3, [10, 40, 50]), (holding_s + np.r_[-1:2], delays_s))
    ]
    days = [own | {"cumulative_delay_s": np.zeros(3)} for own in days]
    text = break_even_text(busgym.Results(clockwork(), 0, ["none", "held"], days), 1)
    assert text.endswith(words) if words else not text


def test_the_page_refers_to_nothing_outside_itself(page):
    assert {address[:5] for address in page.addresses} == {"data:"}
    assert not re.search(r"https?:|@import|url\(", page.source)


def test_odd_names_stay_text(page):
    assert page.tags.count("script") == 2
    assert {*ODD_NAMES, eventful().name} <= set(page.texts)
    data = json.loads(next(text for text in page.texts if text.startswith('{"startS"')))
    assert set(ODD_NAMES) <= {label["text"] for label in data["streets"][0]["labels"]}


def test_a_corridor_with_nothing_to_measure_still_gets_a_page(tmp_path):
    line = {"name": "X", "timetable_s": [100], "headway_s": 100, "arrival_spread": 0}
    scenario = clockwork(lines=[line | {"boardings_per_h": [0, 0, 0], "held": False}])
    answer = write_report(scenario, ["headway"], tmp_path / "report.html", episodes=1)
    assert "no bus meets a control point" in answer
    assert not re.search(r"\bnan\b", " ".join(Page(tmp_path / "report.html").texts), re.IGNORECASE)


def test_an_occupied_path_is_refused_before_any_day_is_played(tmp_path):
    (tmp_path / "report.html").write_bytes(b"mine")
    with pytest.raises(ValueError, match="already exists"):
        write_report("guangzhou", [lambda _: pytest.fail("played")], tmp_path / "report.html")
    assert (tmp_path / "report.html").read_bytes() == b"mine"


def test_a_named_policy_that_pays_by_foresight_is_said_to(tmp_path):
    policies = {"seer": "berrebi:forecast=perfect,since=release"}
    no_fleet = {"lines.X.fleet": None, "lines.X.return_s": 0}
    answer = write_report(bunched(), policies, tmp_path / "report.html", 12, overrides=no_fleet)
    assert "Hold: seer saves" in answer
    assert "needs perfect forecasts" in answer


def test_a_huge_day_is_replayed_around_the_middle_of_the_rush(monkeypatch):
    records = {"headway": busgym.record_day(eventful(), "headway")}
    whole = replay.replay_data(records)
    monkeypatch.setattr(replay, "_MOST_SPANS", 100)
    part = replay.replay_data(records)
    assert whole["startS"] == 0 < part["startS"] < 1200 < part["endS"] < whole["endS"]
    (day,) = part["days"]
    assert len(day["gapS"]) < 150
    assert np.cumsum(day["gapS"]).max() <= part["endS"]
    assert day["earlierLostS"] > 0


def test_a_page_is_not_written_under_another_formats_name(tmp_path):
    with pytest.raises(ValueError, match=r"must end in \.html"):
        write_report("guangzhou", [lambda _: pytest.fail("played")], tmp_path / "report.pdf")


def test_the_buses_answer_and_the_berth_charts_shrink_to_a_line_only_without_queues(page, tmp_path):
    write_report(bunched(), ["even-headway"], tmp_path / "quiet.html", 12)
    quiet = Page(tmp_path / "quiet.html")
    for words in ("For the buses", "Delay at each stop", "Load on each stop", "The trade-off"):
        assert (words in page.texts, words in quiet.texts) == (True, False)
    assert re.search('id="for-buses">.*queue.* to get into a stop here', quiet.source)
    assert "Irregularity at each stop" in quiet.texts


def test_a_limit_on_holds_applies_to_given_policies_too(tmp_path):
    busgym.save_scenario(bunched(), tmp_path / "route.toml")
    command = ["report", str(tmp_path / "route.toml"), "--out", str(tmp_path / "page.html")]
    run = CliRunner().invoke(
        cli, [*command, "--policy=schedule", "--hold-limit=75", "--episodes=12"]
    )
    assert "Never hold a bus for more than 75 seconds." in run.stdout
