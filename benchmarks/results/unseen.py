"""The general agents on random scenarios, from seeds that training cannot reach."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.pages import DOCS, TARGETS
from benchmarks.results.report import (
    DELAY,
    PATRON_DELAY,
    PERSON_DELAY,
    Report,
    is_within,
    mean,
    publish,
)
from busgym import Scenario, random_corridor, random_route, random_street
from busgym.control.levers import allowed_levers
from busgym.plots.figures import new_figure, save_figure
from busgym.plots.style import MUTED, policy_style

SCENARIOS, DAYS, TUNING_DAYS = 50, 128, 32
KINDS: dict[str, tuple[Callable[[int], Scenario], str]] = {
    "corridor": (random_corridor, DELAY),
    "route": (random_route, PATRON_DELAY),
    "street": (random_street, PERSON_DELAY),
}
_HOLDING = ("corridor", "route")
_NEAR, _FAR = (0.02, 1.0), (0.1, 3.0)  # a share of the rule's cost, and seconds
_LEAST_NEAR, _MOST_MEDIAN = 47, 0.92


class Summary(NamedTuple):
    """How one agent fares against the best rule, over all the scenarios."""

    near: int
    far: int
    paying: int
    median: float
    worst: str


def unseen(report: Report) -> None:
    figure, panels = new_figure(1, 2, (10, 4))
    summaries = []
    for axes, name in zip(panels, _HOLDING, strict=True):
        unheld_s, rule_s, agent_s = np.transpose(
            [costs_s(report, name, i) for i in range(SCENARIOS)]
        )
        summaries.append(summarised(unheld_s, rule_s, agent_s))
        look = policy_style("agent").keywords() | {"linestyle": "none"}
        # Not as a share of the rule's cost, which can be 0 or less on a route.
        axes.plot(unheld_s, 100 * (agent_s - rule_s) / unheld_s, alpha=0.7, **look)
        axes.axhline(0, color=MUTED, linestyle="dashed")
        axes.set(xlabel="Delay without holding (s)", title=f"agent:{name}")
        axes.set_ylabel("Agent less best rule (% of that delay)")
        axes.set_xscale("log")
        axes.tick_params(which="minor", labelbottom=False)
    headings = [f"Of {SCENARIOS} scenarios", *(f"`agent:{name}`" for name in _HOLDING)]
    publish("unseen", headings, _rows([manual_column(each) for each in summaries]))
    headings = [f"Of {SCENARIOS} scenarios", *(f"`{name}`" for name in _HOLDING)]
    targets = [target_column(report, each) for each in summaries]
    publish("unseen", headings, _rows(targets), TARGETS)
    save_figure(figure, DOCS / "images" / "results-unseen.png")


def costs_s(report: Report, name: str, index: int) -> list[float]:
    draw, measure = KINDS[name]
    scenario = draw(report.seed + index)
    levers = ("hold", *allowed_levers(scenario))
    policies = ["none", report.best_rule(scenario, measure, TUNING_DAYS, levers), f"agent:{name}"]
    results = report.play(scenario, policies, DAYS)
    means_s = [mean(results, policy, measure) for policy in policies]
    print(name, index, policies[1], *(f"{mean_s:.1f}" for mean_s in means_s), flush=True)
    return means_s


def summarised(unheld_s: np.ndarray, rule_s: np.ndarray, agent_s: np.ndarray) -> Summary:
    pays = ~is_within(unheld_s, rule_s, *_NEAR)
    worst = np.argmax(agent_s - rule_s)
    return Summary(
        near=is_within(agent_s, rule_s, *_NEAR).sum(),
        far=(~is_within(agent_s, rule_s, *_FAR)).sum(),
        paying=pays.sum(),
        median=np.median(1 + (agent_s - rule_s)[pays] / np.abs(rule_s[pays])),
        worst=f"{agent_s[worst]:.1f} s against {rule_s[worst]:.1f} s",
    )


def manual_column(summary: Summary) -> dict[str, object]:
    return {
        "Scenarios where the agent is better, or worse by at most 2% or 1 s": summary.near,
        "Scenarios where it is worse by more than that": SCENARIOS - summary.near,
        "Scenarios where it is worse by more than both 10% and 3 s": summary.far,
        "Scenarios where holding pays": summary.paying,
        "Median of its delay ÷ the best rule's, where holding pays": f"{summary.median:.3f}",
        "Its delay against the best rule's, where it loses most": summary.worst,
    }


def target_column(
    report: Report, summary: Summary, most_median: float = _MOST_MEDIAN, may_be_far: bool = False
) -> dict[str, object]:
    near = report.against_target(f"at least {_LEAST_NEAR}", summary.near >= _LEAST_NEAR)
    far = "no target" if may_be_far else report.against_target("none", summary.far == 0)
    median = report.against_target(f"at most {most_median}", summary.median <= most_median)
    return {
        "Within 2% or 1 s of the best rule": f"{summary.near} ({near})",
        "Over 10% and 3 s worse": f"{summary.far} ({far})",
        "Where holding pays": summary.paying,
        "Median ratio there": f"{summary.median:.3f} ({median})",
        "Worst case": summary.worst,
    }


def _rows(columns: list[dict[str, object]]) -> list[list[object]]:
    return [[label, *(column[label] for column in columns)] for label in columns[0]]
