"""What is left of the gains under the conditions of a real street, and what other levers add."""

import itertools
import operator

import numpy as np

import busgym
from agents import load_agent
from baselines import Cruise, tune_rules
from baselines.families import day_costs
from benchmarks.results.built_in import (
    ALONG,
    DAYS,
    ROUTE,
    agents_for,
    with_points_of_along,
)
from benchmarks.results.report import (
    DELAY,
    PATRON_DELAY,
    PERSON_DELAY,
    README,
    TUNING_DAYS,
    WAIT,
    Report,
    cell,
    publish,
    ratio,
    ratio_of,
    with_margin,
)
from busgym import Decisions, Orders, Scenario, load_scenario
from busgym.evaluation.seeds import day_keys
from busgym.ids import USUAL_STREET

_ROUTES = ("chicago", "loop", "two-way", "chengdu-route")
_SLOWED, _HELD = (0, 0.25, 0.5, 1), (0, 0.4, 0.55, 0.7, 1)
_SELECTION_DAYS = 64
_LEVERS = {"hold": "Hold", "speed": "Speed", "drop_off": "Drop-off", "priority": "Priority"}


class AlongBySpeed:
    """`agent:along` at the entry. A hold that it asks for further on is spent in another way.

    The share `slowed` of it becomes slower driving, as far as `min_speed` allows. Of the rest,
    the share `held` is held at the stop.
    """

    levers, horizon = ("hold", "speed"), 0

    def __init__(self, slowed: float, held: float) -> None:
        self.slowed, self.held, self.agent = slowed, held, load_agent("along")
        self.forecast, self.observation = self.agent.forecast, self.agent.observation

    def orders(self, bus: Decisions) -> Orders:
        asked_s, is_at_entry = np.maximum(self.agent.holds_s(bus), 0), bus.point == 0
        slowing_s = np.minimum(self.slowed * asked_s, bus.drive_s / bus.min_speed - bus.drive_s)
        with np.errstate(invalid="ignore"):  # no link follows the entry
            speed = np.where(is_at_entry, 1.0, bus.drive_s / (bus.drive_s + slowing_s))
        return Orders(np.where(is_at_entry, asked_s, self.held * (asked_s - slowing_s)), speed)


def berths(report: Report) -> None:
    """Guangzhou, where a hold along the corridor blocks a berth."""
    in_lane = with_points_of_along()
    at_stop = load_scenario(in_lane, {"hold_at": "stop"})
    slowing = load_scenario(at_stop, {"min_speed": 0.7})
    best_hold = report.best_rule(at_stop, DELAY)
    instead, shorter, both = _ways_to_spend_holds(slowing)
    cases = {
        "No holding": (in_lane, "none"),
        f"`{ALONG}`, beside the road": (in_lane, ALONG),
        f"`{ALONG}`, at the stop": (at_stop, ALONG),
        f"… slowing for {instead.slowed:.0%} of each hold, and never holding": (slowing, instead),
        "… slowing for as much of each hold as it can, and holding for the rest": (
            slowing,
            AlongBySpeed(1, 1),
        ),
        f"… holding for {shorter.held:.0%} of each hold, and never slowing": (slowing, shorter),
        f"… slowing for {both.slowed:.0%}, and holding for {both.held:.0%} of the rest": (
            slowing,
            both,
        ),
        "The best rule, beside the road": (in_lane, report.best_rule(in_lane, DELAY)),
        f"The best rule at the stop, `{best_hold}`": (at_stop, best_hold),
    }
    played = [busgym.evaluate(own, [policy], DAYS, report.seed) for own, policy in cases.values()]
    unheld_s, ideal_s = (results.days(0, DELAY) for results in played[:2])
    rows = [
        [
            label,
            *(cell(results, 0, name) for name in (DELAY, "holding_s", "slowing_s", WAIT)),
            with_margin(ratio_of(100 * (unheld_s - results.days(0, DELAY)), unheld_s - ideal_s), 0),
        ]
        for label, results in zip(cases, played, strict=True)
    ]
    headings = [
        "Policy",
        "Bus delay (s)",
        "Holding (s)",
        "Slowing (s)",
        "Wait (s)",
        "Gain kept (%)",
    ]
    publish("berths", headings, rows)
    labels = {
        2: f"`{ALONG}`, holding in the berth",
        4: "The same, driving up to 30% slower in place of a hold where it can",
        5: f"`{ALONG}`, with no slowing and its holds in the berth cut to {shorter.held:.0%}",
        8: "The best rule, holding in the berth",
    }
    short = [[label, rows[index][1], rows[index][-1]] for index, label in labels.items()]
    headings = ["Guangzhou, at the four points", "Delay per bus (s)", "`along`'s gain kept (%)"]
    publish("berths", headings, short, README)
    _cruise_beside(report, slowing, best_hold)


def _ways_to_spend_holds(scenario: Scenario) -> list[AlongBySpeed]:
    """The best that only slows, the best that only holds, and the best that does both."""
    keys, delay_s = day_keys(0, _SELECTION_DAYS, "selection"), operator.itemgetter(DELAY)
    tried = [AlongBySpeed(*shares) for shares in itertools.product(_SLOWED, _HELD)]
    tried.sort(key=lambda policy: day_costs(scenario, policy, keys, delay_s).mean())
    return [
        next(policy for policy in tried if (policy.slowed > 0, policy.held > 0) == kind)
        for kind in ((True, False), (False, True), (True, True))
    ]


def _cruise_beside(report: Report, scenario: Scenario, best_hold: str) -> None:
    rows = []
    for hold in ("none", best_hold, ALONG):
        text = f"{hold}+cruise:forecast=live"
        [tuned] = tune_rules(scenario, _SELECTION_DAYS, names=text, cost=DELAY, jobs=report.jobs)
        joins = [f"{hold}+{rule.name}" for rule in (tuned.rule.parts[-1], Cruise(alpha=0.25))]
        results = report.play(scenario, [hold, *joins], DAYS // 2)
        changes = [with_margin(results.difference(join, DELAY), sign="+") for join in joins]
        rows.append([f"`{hold}`", f"{tuned.rule.parts[-1].alpha:g}", *changes])
    headings = ["`cruise` joined to", "Tuned α", "Change in bus delay (s)", "The same at α = 0.25"]
    publish("cruise", headings, rows)


def streets(report: Report) -> None:
    """Each built-in route, under ideal conditions and under those of a street."""
    rows, rule_rows, short = [], [], []
    for name in _ROUTES:
        savings = []
        for label, overrides in (("ideal", {}), ("street", USUAL_STREET)):
            scenario, agents = load_scenario(name, overrides), agents_for(name)
            policies = ["none", report.best_rule(scenario, PATRON_DELAY, TUNING_DAYS), *agents]
            results = report.play(scenario, policies, DAYS)
            delays = [cell(results, policy, PATRON_DELAY) for policy in policies]
            rows.append([f"`{name}`", label, *delays, ""][:6])
            unheld_s, *held_s = (results.days(policy, PATRON_DELAY) for policy in policies)
            savings.append([100 * (1 - own_s.mean() / unheld_s.mean()) for own_s in held_s])
        shares = [with_margin(ratio(results, x, policies[1], PATRON_DELAY), 2) for x in agents]
        rule_rows.append([f"`{name}`", f"`{policies[1]}`", *shares, ""][:4])
        pairs = [f"{ideal:.0f}% → {street:.0f}%" for ideal, street in zip(*savings, strict=True)]
        short.append([f"`{name}`", *pairs, ""][:4])
    policies = ["Best rule", f"`{ROUTE}`", "Own agent"]
    publish("streets", ["Route", "Conditions", "No holding", *policies], rows, labels=2)
    headings = ["Route", "Best rule on the street", *(f"{x} ÷ best rule" for x in policies[1:])]
    publish("street rules", headings, rule_rows, labels=2)
    publish("streets", ["Passengers' delay saved, ideal → street", *policies], short, README)


def levers(report: Report) -> None:
    """The avenue, with the levers one by one, beside the hold, and all together."""
    scenario, (hold, *others) = load_scenario("avenue"), _LEVERS
    choices = [*((lever,) for lever in _LEVERS), *((hold, lever) for lever in others)]
    labels = {own: " and ".join(map(_LEVERS.get, own)).capitalize() for own in choices}
    labels[tuple(_LEVERS)] = "All four"
    best = {"None": "none"}
    best |= {x: report.best_rule(scenario, PERSON_DELAY, levers=own) for own, x in labels.items()}
    results = report.play(scenario, best.values(), DAYS)
    measures = {
        PERSON_DELAY: "Person delay (s)",
        "cross_delay_s": "Of that, cross streets (s)",
        "holding_s": "Holding (s)",
        "slowing_s": "Slowing (s)",
        "patrons_denied": "Patrons denied",
    }
    rows = [[label, *(cell(results, rule, x) for x in measures)] for label, rule in best.items()]
    publish("levers", ["Levers", *measures.values()], rows)
    rows = [[label, f"`{rule}`"] for label, rule in best.items() if label != "None"]
    publish("lever rules", ["Levers", "Best rule"], rows, labels=2)
