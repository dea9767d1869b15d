"""`corridor` and `route` on random scenarios, from seeds that training cannot reach."""

from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.pages import DOCS
from benchmarks.results.report import DELAY, PATRON_DELAY, Report, is_within, mean, publish
from busgym import Scenario, random_corridor, random_route
from busgym.plots.figures import new_figure, save_figure
from busgym.plots.style import MUTED, policy_style

SCENARIOS, DAYS, TUNING_DAYS = 50, 128, 32
KINDS: dict[str, tuple[Callable[[int], Scenario], str]] = {
    "corridor": (random_corridor, DELAY),
    "route": (random_route, PATRON_DELAY),
}
_NEAR, _FAR = (0.02, 1.0), (0.1, 3.0)  # a share of the rule's cost, and seconds
_LEAST_NEAR, _MOST_MEDIAN = 47, 0.92


def unseen(report: Report) -> None:
    figure, panels = new_figure(1, 2, (10, 4))
    columns = []
    for axes, name in zip(panels, KINDS, strict=True):
        unheld_s, rule_s, agent_s = np.transpose(
            [_costs_s(report, name, i) for i in range(SCENARIOS)]
        )
        columns.append(_verdicts(report, unheld_s, rule_s, agent_s))
        look = policy_style("agent").keywords() | {"linestyle": "none"}
        # Not as a share of the rule's cost, which can be 0 or less on a route.
        axes.plot(unheld_s, 100 * (agent_s - rule_s) / unheld_s, alpha=0.7, **look)
        axes.axhline(0, color=MUTED, linestyle="dashed")
        axes.set(xlabel="Delay without holding (s)", title=f"agent:{name}")
        axes.set_ylabel("Agent less best rule (% of that delay)")
        axes.set_xscale("log")
        axes.tick_params(which="minor", labelbottom=False)
    labels = [
        "Within 2% or 1 s of the best rule",
        "Over 10% and 3 s worse",
        "Where holding pays",
        "Median ratio there",
        "Worst case",
    ]
    headings = [f"Of {SCENARIOS} scenarios", *(f"`{name}`" for name in KINDS)]
    publish("unseen", headings, zip(labels, *columns, strict=True))
    save_figure(figure, DOCS / "images" / "results-unseen.png")


def _costs_s(report: Report, name: str, index: int) -> list[float]:
    draw, measure = KINDS[name]
    scenario = draw(report.seed + index)
    policies = ["none", report.best_rule(scenario, measure, TUNING_DAYS), f"agent:{name}"]
    results = report.play(scenario, policies, DAYS)
    costs_s = [mean(results, policy, measure) for policy in policies]
    print(name, index, policies[1], *(f"{cost_s:.1f}" for cost_s in costs_s), flush=True)
    return costs_s


def _verdicts(
    report: Report, unheld_s: np.ndarray, rule_s: np.ndarray, agent_s: np.ndarray
) -> Sequence[str]:
    near, far = is_within(agent_s, rule_s, *_NEAR).sum(), (~is_within(agent_s, rule_s, *_FAR)).sum()
    pays = ~is_within(unheld_s, rule_s, *_NEAR)
    median = np.median(1 + (agent_s - rule_s)[pays] / np.abs(rule_s[pays]))
    worst = np.argmax(agent_s - rule_s)
    return [
        f"{near} ({report.verdict(f'at least {_LEAST_NEAR}', near >= _LEAST_NEAR)})",
        f"{far} ({report.verdict('none', far == 0)})",
        f"{pays.sum()}",
        f"{median:.3f} ({report.verdict(f'at most {_MOST_MEDIAN}', median <= _MOST_MEDIAN)})",
        f"{agent_s[worst]:.1f} s against {rule_s[worst]:.1f} s",
    ]
