"""The agents on the built-in scenarios, and on those with other conditions."""

import busgym
from agents import load_agent, shipped_agents
from baselines import tune_rules
from baselines.paper.robustness import fitted_dwell
from benchmarks.pages import DOCS, OLDER_AGENTS, TARGETS
from benchmarks.results.report import (
    CV,
    DELAY,
    PAPER,
    PATRON_DELAY,
    README,
    TUNING_DAYS,
    WAIT,
    Report,
    cell,
    is_within,
    mean,
    publish,
    publish_text,
    ratio,
    with_margin,
)  # fmt: skip
from busgym import Results, Scenario, load_scenario
from busgym.plots.charts import plot_trade_off
from busgym.plots.figures import new_figure, save_figure

DAYS, FEWER_DAYS = 1000, 200
ALONG, CORRIDOR, ROUTE = "agent:along", "agent:corridor", "agent:route"
_AT_ONE_POINT = ("delay", "balanced", "regular", "general", "corridor", "forecast")
_ROUTE_TARGETS = {"chicago": 0.85, "loop": 0.72, "two-way": None}
_ALONG_TARGET = 0.62
_CONDITIONS: dict[str, dict] = {
    "the counted demand": {"demand_scale": 1},
    "a lost time of 17 s": fitted_dwell(17),
    "explicit alighting and 80 places a bus": {"alighting": "explicit", "capacity": 80},
    "`alighting=explicit`": {"alighting": "explicit"},
    "`demand_scale=1.65`": {"demand_scale": 1.65},
    "`common_line_share=0.9`": {"common_line_share": 0.9},
}
_ROUTE_CONDITIONS = ("demand_scale=0.5", "compliance=0.5")


def with_points_of_along() -> Scenario:
    return load_scenario("guangzhou", {"control_points": load_agent("along").control_points})


def guangzhou(report: Report) -> None:
    scenario, spread = load_scenario("guangzhou"), with_points_of_along()
    best, best_along = (
        report.best_rule(scenario, DELAY, TUNING_DAYS),
        report.best_rule(spread, DELAY),
    )
    foreseeing = ("daganzo-pilachowski", "berrebi")
    tuned = tune_rules(scenario, 64, names=foreseeing, perfect=True, jobs=report.jobs)
    informed = next(rule.name for rule in tuned if not rule.is_causal)
    agents = [f"agent:{name}" for name in _AT_ONE_POINT]
    results = report.play(scenario, ["none", PAPER, "schedule", best, informed, *agents], DAYS)
    along = report.play(spread, ["none", best_along, ALONG], DAYS)
    groups = [
        (results, best, ["none", PAPER, "schedule", best, *agents[:-1]]),
        (results, informed, [informed, agents[-1]]),
        (along, best_along, [best_along, ALONG]),
    ]
    older = {informed, *(f"agent:{name}" for name in OLDER_AGENTS)}
    rows = [(name, _policy_row(own, name, rule)) for own, rule, names in groups for name in names]
    headings = ["Policy", "Trained on", "Bus delay (s)", "Headway CV", "Wait (s)", "÷ best rule"]
    publish("guangzhou", headings, [row for name, row in rows if name not in older], labels=2)
    publish("older guangzhou", headings, [row for name, row in rows if name in older], labels=2)
    share = ratio(along, ALONG, "none")
    share_target = report.against_target(f"at most {_ALONG_TARGET}", share.mean <= _ALONG_TARGET)
    longer_s = mean(along, ALONG, WAIT) - mean(results, PAPER, WAIT)
    publish_text(
        "along",
        f"`along` has {with_margin(share, 3)} of the delay without holding "
        f"({share_target}). Its wait "
        f"less that of the paper's rule is {longer_s:+.1f} s "
        f"({report.against_target('at most 0', longer_s <= 0)}).",
        TARGETS,
    )
    headline = [
        ("No holding", results, "none"),
        (f"The paper's rule, `{PAPER}`", results, PAPER),
        (f"The best rule at the entry, a tuned `{best.partition(':')[0]}`", results, best),
        (f"`{CORRIDOR}`, at the entry", results, CORRIDOR),
        ("The best rule at four control points", along, best_along),
        (f"`{ALONG}`, at those points", along, ALONG),
    ]
    cells = [[label, cell(own, name), cell(own, name, WAIT)] for label, own, name in headline]
    publish("headline", ["Policy", "Delay per bus (s)", "Passengers' wait (s)"], cells, README)
    _draw_trade_off({name: own for own, _, names in groups for name in names})


def _policy_row(results: Results, policy: str, rule: str) -> list[str]:
    return [
        f"**`{policy}`**" if policy == rule else f"`{policy}`",
        getattr(busgym.make_policy(policy), "trained_on", ""),
        *(cell(results, policy, measure) for measure in (DELAY, CV, WAIT)),
        "1" if policy == rule else with_margin(ratio(results, policy, rule), 3),
    ]


def _draw_trade_off(played: dict[str, Results]) -> None:
    figure, (axes,) = new_figure(size=(8.5, 5.5))
    points = {name: (own.estimate(name), own.estimate(name, CV)) for name, own in played.items()}
    plot_trade_off(axes, points)
    save_figure(figure, DOCS / "images" / "results-trade-off.png")


def agents_for(route: str) -> list[str]:
    """The agent for any route, and then this route's own, if one is shipped."""
    return [ROUTE, f"agent:{route}"] if route in shipped_agents() else [ROUTE]


def routes(report: Report) -> None:
    cost_rows, share_rows, target_rows = [], [], []
    for name, most in _ROUTE_TARGETS.items():
        scenario, agents = load_scenario(name), agents_for(name)
        best = report.best_rule(scenario, PATRON_DELAY, TUNING_DAYS)
        results = report.play(scenario, ["none", best, *agents], DAYS)
        costs = [cell(results, policy, PATRON_DELAY) for policy in ("none", best, *agents)]
        cost_rows.append([f"`{name}`", *costs[:2], *_two(costs[2:])])
        shares = [ratio(results, agent, best, PATRON_DELAY) for agent in agents]
        share_rows.append([f"`{name}`", f"`{best}`", *_two([with_margin(s, 3) for s in shares])])
        target = report.against_target(f"{most}", shares[-1].mean <= most) if most else ""
        target_rows.append([*share_rows[-1], target])
    headings = ["Patrons' delay (s)", "No holding", "Best rule", f"`{ROUTE}`", "Own agent"]
    publish("route delays", headings, cost_rows)
    headings = ["Route", "Best rule", f"`{ROUTE}` ÷ best rule", "Own agent ÷ best rule"]
    publish("routes", headings, share_rows, labels=2)
    headings = ["Route", "Best rule", "`route`", "Own agent", "Target"]
    publish("routes", headings, target_rows, TARGETS)


def _two(cells: list[str]) -> list[str]:
    return [*cells, ""][:2]


def conditions(report: Report) -> None:
    rows, older_rows, bounds = [], [], []
    for label, overrides in _CONDITIONS.items():
        scenario = load_scenario("guangzhou", overrides)
        best = report.best_rule(scenario, DELAY)
        policies = [PAPER, best, CORRIDOR, ALONG, "agent:delay"]
        results = report.play(scenario, ["none", *policies], FEWER_DAYS)
        *shares, older = (with_margin(ratio(results, policy, "none"), 2) for policy in policies)
        rows.append([label, cell(results, "none"), *shares])
        older_rows.append([label, older])
        if overrides in ({"demand_scale": 1.65}, {"common_line_share": 0.9}):
            is_met = is_within(*(results.estimate(each).mean for each in (CORRIDOR, best)), 0.02, 1)
            target = report.against_target("at most 1.02", bool(is_met))
            share = with_margin(ratio(results, CORRIDOR, best), 3)
            bounds.append(f"{share} at {label} ({target})")
    headings = ["Guangzhou with", "No holding (s)", "Paper's rule", "Best rule"]
    publish("conditions", [*headings, f"`{CORRIDOR}`", f"`{ALONG}`"], rows)
    publish("older conditions", ["Guangzhou with", "`agent:delay` ÷ no holding"], older_rows)
    publish_text("bounds", f"`corridor` ÷ the best rule is {', and '.join(bounds)}.", TARGETS)
    headings = ["Patrons' delay (s)", "No holding", "Best rule", f"`{ROUTE}`", "Own agent"]
    changes = [(name, change) for name in ("chicago", "loop") for change in _ROUTE_CONDITIONS]
    publish("route conditions", headings, [_changed_route(report, *each) for each in changes])


def _changed_route(report: Report, name: str, change: str) -> list[str]:
    scenario = busgym.load_scenario(name, [change])
    policies = ["none", report.best_rule(scenario, PATRON_DELAY), *agents_for(name)]
    results = report.play(scenario, policies, FEWER_DAYS)
    return [
        f"`{name}` with `{change}`",
        *(cell(results, policy, PATRON_DELAY) for policy in policies),
    ]
