"""Tuning with levers beside the hold, and tricks with them that must not pay."""

import dataclasses

import numpy as np
import pytest
from corridors import corridor, line, stop

import baselines
import busgym
from busgym.evaluation import rollout
from busgym.evaluation.seeds import day_keys
from busgym.scenario import service

# The second bus is 30 s short of the midpoint, and 20 s behind the first.
STOPS = [stop("S1", 3), stop("S2", 3, link_s=50)]
ROAD = corridor(STOPS, [line("A", [100, 120, 200])], min_speed=0.5)
BRIEF = busgym.load_scenario("avenue", {"warmup_s": 0, "rush_s": 900, "control_points": ["entry"]})


def missing(holding_s, slowing_s):
    """A cost that is 0 where the day's holds and slowing come to these."""
    return lambda days: (
        (3 * days["holding_s"] - holding_s) ** 2 + (3 * days["slowing_s"] - slowing_s) ** 2
    )


def test_the_open_options_of_a_join_are_tuned_and_the_given_ones_stay():
    names = ["even-headway+cruise:forecast=live", "even-headway:alpha=9+cruise:forecast=live"]
    both, one = baselines.tune_rules(ROAD, 1, names=names[::-1], cost=missing(0, 21))
    assert both.cost == pytest.approx(0) and both.rule.parts[1].alpha == pytest.approx(0.7)
    assert one.name == "even-headway:alpha=9.0,forecast=live+cruise:alpha=0.7,forecast=live"


def test_a_joins_forecast_is_tuned_to_one_that_all_its_parts_can_use():
    [tuned] = baselines.tune_rules(ROAD, 1, names="agent:general+cruise", cost=missing(0, 15))
    assert tuned.name == "agent:general+cruise:alpha=0.5,forecast=schedule"
    with pytest.raises(ValueError, match="agent:general needs forecast=schedule"):
        baselines.tune_rules(ROAD, 1, names="agent:general+cruise:forecast=live")
    with pytest.raises(ValueError, match="has no rule to tune"):
        baselines.tune_rules(ROAD, 1, names="agent:general")


def test_the_best_rule_pulls_just_the_levers_that_help_and_that_it_may():
    best = baselines.best_rule(ROAD, missing(30, 15), 1)
    assert best.cost == pytest.approx(0, abs=0.1) and best.rule.levers == ("hold", "speed")
    assert baselines.best_rule(ROAD, missing(0, 15), 1).name == "cruise:alpha=0.5,forecast=live"
    assert baselines.best_rule(ROAD, missing(30, 15), 1, levers=["hold"]).cost >= 15**2
    assert baselines.best_rule(ROAD, missing(30, 15), 1, levers=["speed"]).rule.key == "cruise"


def test_tuning_all_rules_adds_those_of_the_allowed_levers_and_their_best_join():
    ranked = baselines.tune_rules(ROAD, 1, cost=missing(30, 15))
    assert ranked[0].rule.levers == ("hold", "speed")
    assert {"cruise", "drop-off", "priority"} & {tuned.rule.key for tuned in ranked} == {"cruise"}


def test_a_joins_report_names_its_options_and_shows_the_cross_streets_cost():
    text = "schedule+priority:forecast=live"
    keys = {"warmup_s": 0, "rush_s": 900, "control_points": ["entry"]}
    report = baselines.tune("busgym/Avenue-v0", 2, selection_episodes=2, names=text, overrides=keys)
    [row] = [row for row in report.to_dict()["ranking"] if row["rule"] == "schedule+priority"]
    assert list(row["options"]) == ["priority.lead", "priority.forecast"]
    assert report.measure == "person_delay_s" and "cross_delay_s" in str(report)
    days = rollout.evaluate_days(
        BRIEF, busgym.make_policy(row["policy"]), day_keys(0, 2, "selection")
    )
    assert row["selection_mean"] == pytest.approx(days["person_delay_s"].mean())


@pytest.mark.parametrize(
    ("case", "rule", "cost", "hidden"),
    [
        (1, "priority:lead=0", "patron_delay_s", "cross streets"),
        (2, "priority:lead=0", lambda days: days["patron_delay_s"], "cross streets"),
        (3, "drop-off:ahead=1,behind=1", "cumulative_delay_s", "patrons left behind"),
        (4, "drop-off:ahead=1,behind=1+priority:lead=0", "person_delay_s", None),
        (5, "schedule", "patron_delay_s", None),
        (6, "drop-off:ahead=1,behind=1", "patron_ride_s", "patrons left behind"),
    ],
)
def test_a_cost_that_hides_a_levers_price_gets_a_note(caplog, case, rule, cost, hidden):
    baselines.tune_rules(BRIEF, 1, names=rule, cost=cost, overrides={"name": f"priced {case}"})
    assert hidden in caplog.text if hidden else "leaves out" not in caplog.text


class Trick:
    """A rule's orders, but another order for the trips that have from `least` to `most` behind."""

    observation, forecast = None, "live"

    def __init__(self, rule, trips, least, most, **order):
        self.rule, self.order = busgym.make_policy(rule), order
        self.first, self.last = trips - 1 - most, trips - 1 - least

    def orders(self, bus):
        own, is_chosen = self.rule.orders(bus), (self.first <= bus.trip) & (bus.trip <= self.last)
        changes = {x: np.where(is_chosen, self.order[x], getattr(own, x)) for x in self.order}
        return dataclasses.replace(own, **changes)


@pytest.mark.parametrize("limit_s", [90, None])
def test_no_trick_with_a_lever_beats_a_good_rule(limit_s):
    scenario = busgym.load_scenario("avenue", {"rush_s": 3600, "hold_limit_s": limit_s})
    trips = service.bus_count(scenario, scenario.lines[0])
    good = "even-headway:alpha=1.2+drop-off+priority:lead=-1"
    tricks = [
        Trick(rule, trips, least, most, **order)
        for rule in ("cruise:alpha=0", good)
        for least, most, order in [
            (0, trips, {"drop_off": True}),
            (3, trips, {"drop_off": True}),
            (0, 2, {"speed": 0.1}),
            (0, trips, {"hold_s": 600}),
        ]
    ]
    results = busgym.evaluate(scenario, [good, *tricks], 8)
    for trick in results.policies[1:]:
        assert results.difference(trick, "person_delay_s").low > 0
