"""Remake the tables and pictures of docs/results.md: python -m benchmarks.results [PART ...].

Each table replaces what stands between its two marks in the page. The `algorithms` part trains
what `--runs` does not hold yet. Exits with status 1 if an agent misses a target.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import busgym
from baselines.rules import RULES
from baselines.tuning import TunedRule, tune_rules
from benchmarks import results_pictures as pictures
from benchmarks.results_buses import delay_by_hour_s, play_buses
from benchmarks.results_page import (
    CV,
    DAYS,
    DELAY,
    HOLDING,
    PAPER,
    README,
    WAIT,
    cell,
    publish,
    ratio,
    training_cost,
)
from benchmarks.results_training import algorithms, stock
from busgym import Results
from busgym.evaluation.estimates import estimate
from busgym.evaluation.tables import with_interval

FEWER_DAYS, CORRIDORS = 200, 50
STRICT = "headway:eta=1"
AGENTS = [f"agent:{name}" for name in ("delay", "balanced", "regular", "forecast", "general")]
TOLERANCE = 1.02
ELSEWHERE = (
    *(("guangzhou", f"demand_scale={scale}") for scale in (1, 1.25, 1.65)),
    ("guangzhou", "common_line_share=0.9"),
    ("guangzhou", "rush_s=36000"),
    ("chengdu", ""),
    ("uniform", ""),
)


def guangzhou(arguments: argparse.Namespace) -> bool:
    tuned = tune_rules("guangzhou", FEWER_DAYS, perfect=True, jobs=arguments.jobs, progress=True)
    usual = ["none", PAPER, STRICT, "headway:by=group", *list(RULES)[2:]]
    known = [busgym.make_policy(name) for name in usual]
    best = [short_name(each) for each in tuned if each.rule not in known]
    policies = [*usual, *best, *AGENTS]
    results = busgym.evaluate("guangzhou", policies, DAYS, jobs=arguments.jobs, progress=True)
    rows = [
        [
            f"`{name}`" + " (tuned)" * (name in best),
            *(cell(results, name, measure) for measure in (DELAY, HOLDING, CV, WAIT)),
            training_cost(name),
        ]
        for name in policies
    ]
    headings = ["Policy", "Delay (s)", "Holding (s)", "Headway CV", "Patron wait (s)", "Training"]
    publish("policies", headings, rows)
    rules = sorted([*usual, *best], key=lambda name: results.estimate(name).mean)
    causal = next(name for name in rules if "perfect" not in name)
    informed = next(name for name in rules if "perfect" in name)
    shown = dict.fromkeys([*usual, causal, informed, *AGENTS])
    pictures.draw_trade_off(results, list(shown))
    publish_headline(results, causal)
    return publish_targets(results, causal, informed)


def publish_headline(results: Results, causal: str) -> None:
    kinds = {
        "none": "No holding",
        PAPER: "The paper's rule",
        causal: "The best tuned rule",
        "agent:balanced": "Trained for delay and regularity",
        "agent:delay": "Trained for delay",
    }
    rows = [
        [f"{kind}: `{name}`", cell(results, name), cell(results, name, CV)]
        for name, kind in kinds.items()
    ]
    publish("headline", ["Policy", "Delay per bus (s)", "Headway CV"], rows, README)


def short_name(tuned: TunedRule) -> str:
    """A rule's name without the options that are at their defaults."""
    key, _, options = tuned.name.partition(":")
    defaults = busgym.make_policy(key).name.partition(":")[2].split(",")
    changed = ",".join(option for option in options.split(",") if option not in defaults)
    return f"{key}:{changed}" if changed else key


def publish_targets(results: Results, causal: str, informed: str) -> bool:
    goals = (
        ("delay", DELAY, "schedule", 0.87),
        ("delay", DELAY, causal, 0.9),
        ("balanced", DELAY, PAPER, 0.93),
        ("balanced", CV, PAPER, 1),
        ("regular", CV, STRICT, 1.05),
        ("regular", DELAY, STRICT, 0.75),
        ("forecast", DELAY, "schedule", 0.78),
        ("forecast", DELAY, informed, 1),
    )
    rows, misses = [], 0
    for name, measure, rule, most in goals:
        measured = ratio(results, f"agent:{name}", rule, measure)
        change = with_interval(results.difference(f"agent:{name}", measure, rule), measure)
        misses += measured > most
        verdict = f"{most:g}" + " (missed)" * (measured > most)
        kind = "headway CV" if measure == CV else "delay"
        rows.append([f"`{name}`: {kind}", f"`{rule}`", change, f"{measured:.3f}", verdict])
    publish("targets", ["Agent", "Against", "Difference", "Ratio", "Target"], rows)
    return not misses


def shifting(arguments: argparse.Namespace) -> bool:
    """Each agent less the paper's rule, in the places where delay could hide."""
    scenario, policies = busgym.load_scenario("guangzhou"), [PAPER, "none", *AGENTS]
    results = busgym.evaluate(scenario, policies, DAYS, jobs=arguments.jobs, progress=True)
    buses = {name: play_buses(scenario, name, FEWER_DAYS) for name in policies}
    unheld = [index for index, line in enumerate(scenario.lines) if not line.held]

    def figures(name: str) -> list[np.ndarray]:
        return [
            results.days(name, WAIT),
            results.days(name, "trip_time_s"),
            *results.days(name, "line_delay_s")[:, unheld].T,
            *delay_by_hour_s(scenario, buses[name])[:, [0, -2, -1]].T,
            buses[name].left_s.max(axis=1) - scenario.warmup_s - scenario.rush_s,
        ]

    labels = [
        *("Patron wait", "Trip time, holds included"),
        *(f"Delay of {scenario.lines[index].name}, which is not held" for index in unheld),
        *(f"Delay per bus, {hour} hour" for hour in ("first", "last but one", "last")),
        "Last bus gone, after the rush",
    ]
    own = figures(PAPER)
    columns = [[f"{days.mean():.0f}" for days in own]]
    for name in policies[1:]:
        changes = [estimate(days - other) for days, other in zip(figures(name), own, strict=True)]
        columns.append([f"{each.mean:+.1f} ± {each.high - each.mean:.1f}" for each in changes])
    headings = ["Seconds", *(f"`{name.removeprefix('agent:')}`" for name in policies)]
    publish("shifting", headings, list(zip(labels, *columns, strict=True)))
    pictures.draw_behaviour(results, {name: buses[name] for name in (PAPER, AGENTS[0])})
    return True


def against_best_rule(
    scenario: busgym.Scenario, policies: Sequence[str], jobs: int
) -> tuple[Results, str]:
    best = short_name(tune_rules(scenario, jobs=jobs)[0])
    names = dict.fromkeys([best, "none", *policies])
    return busgym.evaluate(scenario, list(names), FEWER_DAYS, jobs=jobs), best


def elsewhere(arguments: argparse.Namespace) -> bool:
    rows = []
    for name, override in ELSEWHERE:
        fitting = ["agent:delay"] * (name == "guangzhou") + ["agent:general"]
        scenario = busgym.load_scenario(name, override.split())
        results, best = against_best_rule(scenario, fitting, arguments.jobs)
        shown = ("none", best, "agent:delay", "agent:general")
        cells = [cell(results, each) if each in results.policies else "" for each in shown]
        rows.append([f"`{name} {override}".strip() + "`", f"`{best}`", *cells])
    headings = ["Corridor", "Best rule", "`none`", "Best rule", "`delay`", "`general`"]
    publish("elsewhere", headings, rows)
    return True


def general(arguments: argparse.Namespace) -> bool:
    """Training draws its corridors from seeds that no whole number below 2**63 reaches."""
    ratios, savings = np.zeros(CORRIDORS), np.zeros(CORRIDORS)
    for seed in range(CORRIDORS):
        corridor = busgym.random_corridor(seed)
        results, best = against_best_rule(corridor, ["agent:general"], arguments.jobs)
        ratios[seed] = ratio(results, "agent:general", best)
        savings[seed] = 1 - ratio(results, best, "none")
        print(f"corridor {seed}: {ratios[seed]:.3f} of {best}", file=sys.stderr, flush=True)
    pays = savings > TOLERANCE - 1
    kinds = {
        "All": np.full(CORRIDORS, True),
        "Where a rule saves over 2%": pays,
        "Where none does": ~pays,
    }
    rows = [
        [
            *(kind, chosen.sum(), (ratios[chosen] <= TOLERANCE).sum()),
            *(f"{figure(ratios[chosen]):.3f}" for figure in (np.min, np.median, np.max)),
        ]
        for kind, chosen in kinds.items()
    ]
    headings = ["Corridors", "Count", f"Ratio ≤ {TOLERANCE}", "Best ratio", "Median", "Worst"]
    publish("general", headings, rows)
    pictures.draw_general(savings, ratios, TOLERANCE)
    return bool((ratios <= TOLERANCE).mean() >= 0.8)


PARTS: dict[str, Callable[[argparse.Namespace], bool]] = {
    part.__name__: part for part in (guangzhou, shifting, elsewhere, general, algorithms, stock)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--jobs", type=int, default=1, help="cores to use")
    parser.add_argument("--runs", type=Path, default=Path("runs/results"), help="training folders")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    are_met = [PARTS[name](arguments) for name in arguments.parts or PARTS]
    sys.exit(not all(are_met))


if __name__ == "__main__":
    main()
