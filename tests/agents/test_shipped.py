"""The shipped agents against the rules, so that a change to the engine cannot spoil them unseen.

Each bound is the figure on the results page, with room for the noise of fewer days.
"""

import functools
import shlex

import pytest

import agents
import busgym
from busgym.cli.train import train_command

DAYS = 300


@functools.cache
def guangzhou(policy):
    return busgym.evaluate("guangzhou", policy, DAYS, seed=1)


def ratio(policy, rule, measure="cumulative_delay_s"):
    return guangzhou(policy).estimate(0, measure).mean / guangzhou(rule).estimate(0, measure).mean


def test_each_agent_is_shipped_with_the_command_that_trained_it():
    for_corridors = {"along", "balanced", "corridor", "delay", "forecast", "general", "regular"}
    for_routes = {"avenue", "chicago", "loop", "route", "street"}
    assert agents.shipped_agents() == sorted(for_corridors | for_routes)
    for name in agents.shipped_agents():
        agent = agents.load_agent(name)
        flags = train_command.make_context(
            "train", shlex.split(agent.description.command)[2:]
        ).params
        assert flags["algo"] == agent.description.algorithm
        assert (agent.forecast == "perfect") == (name == "forecast")


def test_delay_beats_the_best_rules():
    assert ratio("agent:delay", "schedule") <= 0.88
    assert ratio("agent:delay", "daganzo-pilachowski:alpha=0.39") <= 0.9


def test_balanced_beats_the_papers_rule_in_both_delay_and_regularity():
    assert ratio("agent:balanced", "headway:eta=0.9") <= 0.92
    assert ratio("agent:balanced", "headway:eta=0.9", "headway_cv") < 1


def test_regular_is_almost_as_regular_as_strict_headways_at_far_less_delay():
    assert ratio("agent:regular", "headway:eta=1", "headway_cv") <= 1.06
    assert ratio("agent:regular", "headway:eta=1") <= 0.76


def test_forecast_beats_the_best_rule_that_has_forecasts():
    assert ratio("agent:forecast", "schedule") <= 0.79
    assert ratio("agent:forecast", "daganzo-pilachowski:alpha=0.43,forecast=perfect") < 0.91


def test_general_holds_on_a_crowded_corridor_that_it_never_saw():
    assert ratio("agent:general", "none") < 0.9


@pytest.mark.parametrize("agent", ["agent:general", "agent:corridor"])
@pytest.mark.parametrize("demand_scale", [0.5, 1.0])
def test_an_agent_for_any_corridor_leaves_buses_alone_where_holding_does_not_pay(
    agent, demand_scale
):
    overrides = {"demand_scale": demand_scale}
    results = busgym.evaluate("guangzhou", ["none", agent], 100, overrides=overrides)
    assert results.estimate(1).mean <= 1.02 * results.estimate(0).mean


def test_corridor_does_better_than_general_on_guangzhou():
    assert ratio("agent:corridor", "agent:general") < 0.95


def test_along_cuts_the_delay_without_a_longer_wait_than_the_papers_rule():
    assert ratio("agent:along", "none") <= 0.63
    assert ratio("agent:along", "headway:eta=0.9", "patron_wait_s") <= 1


@pytest.mark.parametrize(
    ("route", "agent", "rule", "most"),
    [
        ("chicago", "chicago", "blend:eta=1.32,alpha=0.62,turn=0.31", 0.85),
        ("loop", "loop", "berrebi:horizon=3,forecast=live,since=release", 0.72),
        ("chicago", "route", "blend:eta=1.32,alpha=0.62,turn=0.31", 0.9),
    ],
)
def test_an_agent_beats_the_tuned_rule_of_a_route(route, agent, rule, most):
    results = busgym.evaluate(route, [rule, f"agent:{agent}"], DAYS, seed=1)
    rule_s, agent_s = (results.estimate(index, "patron_delay_s").mean for index in (0, 1))
    assert agent_s <= most * rule_s


@pytest.mark.parametrize(("agent", "most"), [("avenue", 0.62), ("street", 0.92)])
def test_an_agent_with_levers_beats_the_best_combination_of_rules_on_the_avenue(agent, most):
    rules = "blend:eta=1.16,alpha=0.27,turn=0+drop-off:ahead=2,behind=0.5+priority:lead=-1"
    results = busgym.evaluate("avenue", [rules, f"agent:{agent}"], DAYS, seed=1)
    rules_s, agent_s = (results.estimate(index, "person_delay_s").mean for index in (0, 1))
    assert agent_s <= most * rules_s
