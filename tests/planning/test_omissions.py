"""`plan` keeps its time limit, and shows no more than it measured."""

import json
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import baselines
import busgym
from busgym.cli.main import cli
from busgym.evaluation import rollout
from busgym.evaluation.briefing import deadline
from busgym.evaluation.briefing.answering import brief_on, with_assumptions
from busgym.evaluation.briefing.bench import Bench, Course
from busgym.evaluation.briefing.question import Question
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers

DELAY = "patron_delay_s"
DAY_S = 0.01


def route(*assumed, **keys):
    """Eight stops, where uneven starts make buses bunch."""
    corridor = busgym.uniform_corridor(
        8, 1, berths=3, headway_s=300, arrival_spread=0.5, boardings_per_h=30, rush_s=3600
    )
    sources = dict.fromkeys(assumed, "assumed") | {"wait_weight": "measured"}
    usual = {"patrons_start": "first_bus", "alighting": "explicit", "sources": sources}
    return busgym.load_scenario(corridor, usual | keys)


ROUTE = route("lines.*.arrival_spread", "boarding_s", "lost_time_s", "demand_scale")


@pytest.fixture
def clock(monkeypatch):
    """Time passes only as days are played."""
    clock, evaluate_days = SimpleNamespace(now_s=0.0), rollout.evaluate_days

    def timed(scenario, policy, keys):
        clock.now_s += DAY_S * len(keys)
        return evaluate_days(scenario, policy, keys)

    monkeypatch.setattr(rollout, "evaluate_days", timed)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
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


def test_each_saving_in_the_table_is_what_evaluate_finds_at_that_value():
    scenario = route("lost_time_s", "demand_scale")
    answer = brief_on(scenario, {"even-headway": "even-headway"}, 200, 0).answers[0]
    assert answer.hold
    for assumption in answer.assumptions:
        found_s = {}
        for trial in assumption.trials:
            changes, days = {assumption.key: trial["value"]}, trial["episodes"]
            results = busgym.evaluate(scenario, ["none", trial["policy"]], days, overrides=changes)
            found_s[trial["value"]] = -results.difference(1, DELAY).mean
            assert trial["saving_s"]["mean"] == pytest.approx(found_s[trial["value"]])
        *_, tried, savings, _ = assumption.cells()
        shown_s = [int(one.split()[0]) for one in savings.split(" to ")]
        assert shown_s == [round(found_s[float(end)]) for end in tried.split(" to ")]
        assert assumption.saving_s == pytest.approx((min(found_s.values()), max(found_s.values())))


def test_where_only_another_plan_pays_the_table_has_that_plans_saving():
    """The advised plan is made to stop holding below a spread of 0.3."""
    scenario = route("lines.*.arrival_spread")
    bench = Bench(scenario, day_keys(0, 48), Workers())
    even = busgym.make_policy("even-headway")
    verdict = bench.verdict

    def idle_when_punctual(question, course, changes=None, days=None):
        if course.name == "advised" and min((changes or {}).values(), default=1) < 0.3:
            course = Course("none", busgym.make_policy("none"), {})
        return verdict(question, course, changes or {}, days)

    bench.verdict = idle_when_punctual
    courses = [Course("advised", even, {}), Course("standby", even, {})]
    bare = brief_on(scenario, {}, 2, 0).answers[0]
    question = Question(DELAY, min_gain_s=1)
    varied = with_assumptions(bare, bench, question, courses, deadline.Deadline(), False)
    (assumption,) = varied.assumptions
    (trial,) = (one for one in assumption.trials if one["value"] == 0.28)
    assert (trial["policy"], trial["pays"]) == ("standby", True)
    assert trial["saving_s"]["mean"] > 1
    assert "needs another plan at" in assumption.finding


def test_an_end_at_which_the_model_cannot_run_gets_no_verdict():
    scenario = route("demand_scale", **{"stops.S8.boarding_s": 65})
    answer = brief_on(scenario, {"even-headway": "even-headway"}, 12, 0).answers[1]
    (assumption,) = answer.assumptions
    assert (assumption.not_tried, max(assumption.tried)) == ([2], 1.5)
    assert assumption.finding == "no flip where tried; the model cannot run at 2"
    assert any(one.startswith("It is not known whether") for one in answer.sentences)


def test_a_value_at_which_service_breaks_down_is_named():
    """With one vehicle, 5,000 s more to return is 2,500 s more to wait, which counts twice."""
    keys = {"lines.*.fleet": 1, "lines.*.return_s": 5000}
    brief = brief_on(route("lines.*.return_s", **keys), {"idle": "headway:eta=0"}, 2, 0)
    (assumption,) = brief.answers[0].assumptions
    assert "service breaks down" in assumption.finding
    assert assumption.finding.endswith("at 10000")
