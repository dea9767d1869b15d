"""`plan` keeps its time limit, and shows no more than it measured."""

import json
from types import SimpleNamespace

import pytest
from briefs import route
from click.testing import CliRunner

import baselines
import busgym
from busgym.advice import candidates
from busgym.cli.main import cli
from busgym.evaluation import rollout

DELAY = "patron_delay_s"
DAY_S = 0.01


ROUTE = route("lines.*.arrival_spread", "boarding_s", "lost_time_s", "demand_scale")


@pytest.fixture
def clock(monkeypatch):
    """Time passes only as days are played."""
    clock, evaluate_days = SimpleNamespace(now_s=0.0), rollout.evaluate_days

    def timed(scenario, policy, keys):
        clock.now_s += DAY_S * len(keys)
        return evaluate_days(scenario, policy, keys)

    monkeypatch.setattr(rollout, "evaluate_days", timed)
    monkeypatch.setattr(candidates, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    return clock


@pytest.mark.parametrize(("limit_s", "days"), [(10, None), (30, None), (10, 50_000)])
def test_the_limit_covers_search_test_days_and_assumptions(clock, limit_s, days):
    advice = baselines.plan(ROUTE, days, selection_episodes=days, time_limit_s=limit_s)
    assert 0.8 * limit_s < clock.now_s < 1.1 * limit_s
    summary = json.loads(json.dumps(advice.to_dict(), allow_nan=False))
    left_out = summary["left_out"]
    assert summary["was_cut_short"]
    assert left_out["search"]
    assert left_out["episodes"] == (days or 400) - len(advice.days("best")) > 0
    assert "provisional" in str(advice).splitlines()[0]
    assert f"{left_out['episodes']:,} of the {days or 400:,} test days" in summary["warnings"][0]
    replayed = busgym.evaluate(ROUTE, "none", advice.episodes)
    assert advice.estimate("none", DELAY) == replayed.estimate(0, DELAY)


def test_an_assumption_that_time_left_out_is_not_called_safe():
    advice = baselines.plan(ROUTE, time_limit_s=1e-9, measure=DELAY)
    summary = advice.to_dict()
    assert summary["left_out"]["assumptions"] == [one["key"] for one in summary["assumptions"]]
    for one in summary["assumptions"]:
        assert (one["tried"], one["saving_s"], len(one["not_tried"])) == ([], None, 2)
        assert one["finding"] == "was not varied, for lack of time"
    assert "It is not known whether the advice holds" in summary["verdict"]
    assert "stays the same" not in str(advice)


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    settings = {"episodes": 30, "selection_episodes": 16, "places": "entry", "measure": DELAY}
    unlimited = baselines.plan(route("boarding_s"), **settings, time_limit_s=float("inf"))
    limited = baselines.plan(route("boarding_s"), **settings, time_limit_s=3 * clock.now_s)
    assert limited.to_dict() == unlimited.to_dict()
    assert not limited.was_cut_short
    assert "time limit" not in str(limited)


def test_the_limit_of_a_report_covers_its_page(clock, tmp_path):
    busgym.save_scenario(ROUTE, path := tmp_path / "route.toml")
    command = ["report", str(path), "--time-limit", "20", "--out", str(tmp_path / "page.html")]
    assert "The time limit left out" in CliRunner().invoke(cli, command).stdout
    assert clock.now_s < 20
    assert "The time limit left out" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_each_caller_is_told_of_the_limit_in_its_own_terms(tmp_path):
    busgym.save_scenario(ROUTE, path := tmp_path / "route.toml")
    printed = CliRunner().invoke(cli, ["plan", str(path), "--time-limit", "1e-9"]).stdout
    assert "Raise --time-limit for the whole answer." in printed
    assert "Raise time_limit_s for the whole answer." in str(
        baselines.plan(ROUTE, time_limit_s=1e-9)
    )
