"""What the learning algorithms reach, as `busgym train` runs them and with no settings at all."""

import itertools
import operator
import runpy
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import agents
from agents.training.train import Outcome
from baselines.families import day_costs
from benchmarks.pages import DOCS, TARGETS
from benchmarks.results.built_in import DAYS
from benchmarks.results.report import (
    DELAY,
    PATRON_DELAY,
    PERSON_DELAY,
    TUNING_DAYS,
    Report,
    cell,
    publish,
    publish_text,
    ratio,
    with_margin,
)
from busgym import FunctionPolicy, load_scenario
from busgym.evaluation.seeds import day_keys

PAGE = DOCS / "learning.md"
DENSE, CHICAGO, AVENUE = "busgym/GuangzhouDense-v0", "busgym/Chicago-v0", "busgym/Avenue-v0"
STOCK_RUNS: tuple[tuple[str, int, dict[str, Any]], ...] = (
    ("guangzhou", 1000, {}),
    *(("chicago", seed, {}) for seed in (1000, 2000, 3000)),
    ("loop", 1000, {}),
    ("loop", 1000, {"gamma": 0.999}),
    ("loop", 1000, {"log_std_init": -2}),
)
_STOCK_STEPS, _STOCK_SEEDS = (131_072, 400_000), (4000, 5000, 6000)
_MINUTES = 5
# Of the cost of the action 0 or, on the avenue, of the best constant action.
_MOST_SHARE, _MOST_SHARE_ON_AVENUE = 0.97, 0.9
_CONSTANTS = ((-1, -0.4, -0.2, 0, 0.2, 0.4), (-1, -0.3, 0, 1), (0, 1), (0, 1))  # by lever


def measure_of(scenario: str) -> str:
    return {"guangzhou": DELAY, "avenue": PERSON_DELAY}.get(scenario, PATRON_DELAY)


def constant(env_id: str, action: tuple[float, ...] = (0,)) -> FunctionPolicy:
    def act(observations: np.ndarray) -> np.ndarray:
        return np.tile(action, (len(observations), 1))

    return FunctionPolicy(act, env_id, batched=True, name=f"constant {action}")


def algorithms(report: Report) -> None:
    rows = []
    for name in ("guangzhou", "chicago", "loop"):
        scenario, measure = load_scenario(name), measure_of(name)
        agent, run = trained(report.folder, name, "ppo")
        best = report.best_rule(scenario, measure, TUNING_DAYS)
        results = report.play(scenario, [best, agent.name], DAYS)
        rows.append(
            [
                f"`{name} --algo ppo`",
                f"{run.elapsed_s / 60:.1f}",
                " → ".join(f"{point.cost_s:.0f}" for point in (run.curve[0], run.curve[-1])),
                with_margin(ratio(results, agent.name, best, measure), 3),
            ]
        )
    headings = [
        "`busgym train`",
        "Minutes",
        "Cost on selection days, start → end (s)",
        "Cost on test days ÷ best rule's",
    ]
    publish("algorithms", headings, rows, PAGE)


def trained(home: Path, scenario: str, algo: str, **settings: Any) -> Outcome:
    folder = home / f"{scenario}-{algo}"
    return agents.train(scenario, folder, algo=algo, resume=folder.exists(), **settings)


def off_policy(report: Report) -> None:
    report, rows, targets = report.on_other_days(), [], []
    for (name, env_id), algo in itertools.product(
        {"guangzhou": DENSE, "chicago": CHICAGO}.items(), ("sac", "dqn")
    ):
        scenario, measure, zero = load_scenario(name), measure_of(name), constant(env_id)
        agent, run = trained(report.folder, name, algo, minutes=_MINUTES)
        best = report.best_rule(scenario, measure, TUNING_DAYS)
        results = report.play(scenario, [zero, best, agent.name], DAYS)
        of_zero, of_best = (ratio(results, agent.name, x, measure) for x in (zero.name, best))
        label, shares = f"`{name} --algo {algo}`", [with_margin(x, 3) for x in (of_zero, of_best)]
        rows.append([label, f"{run.steps / 1e6:.1f}", cell(results, agent.name, measure), *shares])
        verdict = report.against_target(f"at most {_MOST_SHARE}", of_zero.mean <= _MOST_SHARE)
        targets.append([label, shares[0], verdict])
    headings = ["Million steps", "Cost (s)", "÷ that of the action 0", "÷ the best rule's"]
    publish("off-policy", [f"`busgym train --minutes {_MINUTES}`", *headings], rows, PAGE)
    publish("off-policy", ["Run", "Cost ÷ that of the action 0", "Target"], targets, TARGETS)


def stock(report: Report) -> None:
    rows = []
    for name, seed, changes in STOCK_RUNS:
        scenario, measure = load_scenario(name), measure_of(name)
        best = report.best_rule(scenario, measure, TUNING_DAYS)
        stages = stock_agents(report.folder, f"busgym/{name.title()}-v0", seed, changes)
        results = report.play(scenario, [best, *stages], DAYS)
        label = ", ".join([f"`{name}`, seed {seed}", *(f"`{k}={v}`" for k, v in changes.items())])
        rows.append([label, *(cell(results, policy, measure) for policy in (best, *stages))])
    headings = ["Cost (s)", "Best rule", *(f"After {steps:,} steps" for steps in _STOCK_STEPS)]
    publish("stock", headings, rows, PAGE)


def stock_dense(report: Report) -> None:
    """PPO with no settings on the dense id and on the avenue, against the best constant action."""
    report, avenue = report.on_other_days(), load_scenario("avenue")
    keys, cost = day_keys(0, 64, "selection"), operator.itemgetter(PERSON_DELAY)
    tried = (constant(AVENUE, action) for action in itertools.product(*_CONSTANTS))
    steady = min(tried, key=lambda policy: day_costs(avenue, policy, keys, cost).mean())
    print("On the avenue, the best is the", steady.name)
    dense_rows, dense = _stock_rows(report, DENSE, "guangzhou", constant(DENSE))
    avenue_rows, on_avenue = _stock_rows(report, AVENUE, "avenue", steady)
    headings = ["Cost (s)", "Constant action", "Best rule"]
    headings += [*(f"After {steps:,} steps" for steps in _STOCK_STEPS), "Change"]
    publish("stock learns", headings, dense_rows + avenue_rows, PAGE)
    checks = (
        ("`GuangzhouDense-v0` ÷ `schedule`", dense[:, 1], _MOST_SHARE),
        ("The same ÷ itself at 131,072 steps", dense[:, 1] / dense[:, 0], 1),
        ("`Avenue-v0` ÷ the best constant action", on_avenue[:, 1], _MOST_SHARE_ON_AVENUE),
    )
    rows = [
        [
            label,
            ", ".join(f"{share:.3f}" for share in shares),
            report.against_target(f"at most {most} on two", np.median(shares) <= most),
        ]
        for label, shares, most in checks
    ]
    publish("stock", ["Cost after 400,000 steps", "Three seeds", "Target"], rows, TARGETS)


def _stock_rows(
    report: Report, env_id: str, name: str, steady: FunctionPolicy
) -> tuple[list[list[str]], np.ndarray]:
    """Also, by seed and stage, the cost over that of the constant action."""
    scenario, measure, rows, shares = load_scenario(name), measure_of(name), [], []
    best = report.strongest_rule(scenario, measure)
    for seed in _STOCK_SEEDS:
        early, late = stock_agents(report.folder, env_id, seed, {})
        results = report.play(scenario, [steady, best, early, late], DAYS)
        cells = [cell(results, index, measure) for index in range(4)]
        change = with_margin(results.difference(late, measure, early), sign="+")
        rows.append([f"`{env_id.removeprefix('busgym/')}`, seed {seed}", *cells, change])
        shares.append([ratio(results, x, steady.name, measure).mean for x in (early, late)])
    return rows, np.array(shares)


def stock_agents(home: Path, env_id: str, seed: int, changes: dict[str, Any]) -> list[str]:
    """Stable-Baselines3's PPO on eight envs, after each number of steps."""
    import torch
    from stable_baselines3 import PPO

    from busgym.envs.sb3 import CorridorVecEnv

    stem = "-".join([env_id.removeprefix("busgym/"), *changes, str(seed)])
    paths = [home / f"{stem}-{steps}.npz" for steps in _STOCK_STEPS]
    if not paths[-1].exists():
        torch.set_num_threads(1)
        settings = {"policy_kwargs": changes} if "log_std_init" in changes else changes
        model = PPO("MlpPolicy", CorridorVecEnv(8, env_id), seed=seed, **settings)
        for path, steps in zip(paths, _STOCK_STEPS, strict=True):
            model.learn(steps - model.num_timesteps, reset_num_timesteps=False)
            agents.export_model(model).save(path, overwrite=True)
    return [f"agent:{path}" for path in paths]


def per_bus(report: Report) -> None:
    """The example that gives each bus an agent."""
    report, start_s = report.on_other_days(), time.monotonic()
    with mock.patch.object(sys, "argv", ["", "--episodes", "2"]):
        policies = runpy.run_path(str(DOCS.parent / "examples" / "per_bus_ppo.py"))["policies"]
    minutes, scenario = (time.monotonic() - start_s) / 60, load_scenario("chicago")
    best = report.strongest_rule(scenario, PATRON_DELAY)
    results = report.play(scenario, [*policies.values(), best], DAYS)
    labels = ("The midpoint, which is the action 0", "The shared policy", "The best rule")
    changes = [results.difference(index, PATRON_DELAY, 0) for index in range(len(labels))]
    rows = [
        [label, cell(results, index, PATRON_DELAY), with_margin(changes[index], sign="+")]
        for index, label in enumerate(labels)
    ]
    headings = ["Policy", "Patrons' delay (s)", "Less the midpoint's, paired by day (s)"]
    publish("per bus", headings, rows, DOCS / "multiagent.md")
    change = changes[1]
    verdict = report.against_target("below 0 in five", change.high < 0 and minutes <= _MINUTES)
    text = f"Its delay less the midpoint's is {with_margin(change)} s after {minutes:.1f} minutes"
    publish_text("per bus", f"{text} ({verdict}).", TARGETS)
