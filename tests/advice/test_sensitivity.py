"""The table of assumptions shows what was measured, and no more."""

import dataclasses

import pytest
from briefs import brief_on, day_cache, route

import busgym
from busgym.advice.brief import brief_of
from busgym.advice.candidates import GIVEN, TODAY, Deadline, Option, Question
from busgym.advice.sensitivity import assumed_parameters
from busgym.advice.verdict import Outcome, judged, with_sensitivities

DELAY = "patron_delay_s"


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
    days = day_cache(scenario, 48)
    saving_s = days.saving_s

    def idle_when_punctual(question, option, changes=None, episodes=None):
        if option.label == "advised" and (changes or {}).get("lines.L1.arrival_spread", 1) < 0.3:
            option = TODAY
        return saving_s(question, option, changes, episodes)

    days.saving_s = idle_when_punctual
    contenders = [Option(GIVEN, name, "even-headway", {}) for name in ("advised", "standby")]
    question = Question(DELAY, min_gain_s=1)
    outcome = judged(Outcome(scenario, question, 0, [TODAY, *contenders], contenders), days)
    varied = with_sensitivities(outcome, days, Deadline(), progress=False)
    (assumption,) = brief_of([varied]).answers[0].assumptions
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


def test_a_figure_that_flips_at_one_end_is_not_called_unknown_for_its_other_end():
    scenario = route("lines.*.arrival_spread")
    (outcome, _) = brief_on(scenario, {"even-headway": "even-headway"}, 12, 0).outcomes
    varied = outcome.sensitivities[0]._replace(flips_at=[0.05], not_tried=[1.0])
    (answer,) = brief_of([dataclasses.replace(outcome, sensitivities=[varied])]).answers
    assert answer.assumptions[0].finding.endswith("at 0.05; the model cannot run at 1")
    assert answer.sentences[-1].startswith("The advice flips within")


def test_a_value_at_which_service_breaks_down_is_named():
    """With one vehicle, 5,000 s more to return is 2,500 s more to wait, which counts twice."""
    keys = {"lines.*.fleet": 1, "lines.*.return_s": 5000}
    brief = brief_on(route("lines.*.return_s", **keys), {"idle": "headway:eta=0"}, 2, 0)
    (assumption,) = brief.answers[0].assumptions
    assert "service breaks down" in assumption.finding
    assert assumption.finding.endswith("at 10000")


def test_an_assumed_layover_is_that_of_the_stops_that_have_one():
    scenario = route(**{"stops.S4.layover_s": 120, "sources": {"stops.*.layover_s": "assumed"}})
    (parameter,) = assumed_parameters(scenario)
    assert (parameter.value, parameter.ends) == (120, (60, 240))
    assert parameter.meaning == "layover (s), for 1 of the stops"
    assert parameter.changes(60) == {"stops.S4.layover_s": 60}


def test_the_spread_of_an_assumed_return_is_varied():
    keys = {"lines.*.fleet": 9, "lines.*.return_s": 100, "lines.*.return_sd_s": 10}
    (parameter,) = assumed_parameters(route(sources={"lines.*.return_sd_s": "assumed"}, **keys))
    assert (parameter.meaning, parameter.ends) == ("sd of the time to return (s)", (5, 20))
