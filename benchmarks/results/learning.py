"""What the learning algorithms reach, as `busgym train` runs them and with no settings at all."""

from pathlib import Path
from typing import Any

import agents
from agents.training.train import Outcome
from benchmarks.pages import DOCS
from benchmarks.results.built_in import DAYS, TUNING_DAYS
from benchmarks.results.report import (
    DELAY,
    PATRON_DELAY,
    Report,
    cell,
    publish,
    ratio,
    with_margin,
)
from busgym import load_scenario

PAGE = DOCS / "learning.md"
RUNS = (
    ("guangzhou", "ppo"),
    ("chicago", "ppo"),
    ("loop", "ppo"),
    ("guangzhou", "sac"),
    ("guangzhou", "dqn"),
)
STOCK_RUNS: tuple[tuple[str, int, dict[str, Any]], ...] = (
    ("guangzhou", 1000, {}),
    *(("chicago", seed, {}) for seed in (1000, 2000, 3000)),
    ("loop", 1000, {}),
    ("loop", 1000, {"gamma": 0.999}),
    ("loop", 1000, {"log_std_init": -2}),
)
_STOCK_STEPS = (131_072, 400_000)


def _measure(scenario: str) -> str:
    return DELAY if scenario == "guangzhou" else PATRON_DELAY


def algorithms(report: Report) -> None:
    rows = []
    for name, algo in RUNS:
        scenario, measure = load_scenario(name), _measure(name)
        agent, run = trained(report.folder, name, algo)
        best = report.best_rule(scenario, measure, TUNING_DAYS)
        results = report.play(scenario, [best, agent.name], DAYS)
        rows.append(
            [
                f"`{name} --algo {algo}`",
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


def trained(home: Path, scenario: str, algo: str) -> Outcome:
    folder = home / f"{scenario}-{algo}"
    return agents.train(scenario, folder, algo=algo, resume=folder.exists())


def stock(report: Report) -> None:
    rows = []
    for name, seed, changes in STOCK_RUNS:
        scenario, measure = load_scenario(name), _measure(name)
        best = report.best_rule(scenario, measure, TUNING_DAYS)
        stages = [f"agent:{path}" for path in stock_agents(report.folder, name, seed, changes)]
        results = report.play(scenario, [best, *stages], DAYS)
        label = ", ".join([f"`{name}`, seed {seed}", *(f"`{k}={v}`" for k, v in changes.items())])
        rows.append([label, *(cell(results, policy, measure) for policy in (best, *stages))])
    headings = ["Cost (s)", "Best rule", *(f"After {steps:,} steps" for steps in _STOCK_STEPS)]
    publish("stock", headings, rows, PAGE)


def stock_agents(home: Path, scenario: str, seed: int, changes: dict[str, Any]) -> list[Path]:
    """Stable-Baselines3's PPO on eight envs, after each number of steps."""
    import torch
    from stable_baselines3 import PPO

    from busgym.envs.sb3 import CorridorVecEnv

    paths = [home / f"{'-'.join([scenario, *changes])}-{seed}-{n}.npz" for n in _STOCK_STEPS]
    if not paths[-1].exists():
        torch.set_num_threads(1)
        settings = dict(changes)
        if "log_std_init" in changes:
            settings = {"policy_kwargs": changes}
        envs = CorridorVecEnv(8, f"busgym/{scenario.title()}-v0")
        model = PPO("MlpPolicy", envs, seed=seed, **settings)
        for path, steps in zip(paths, _STOCK_STEPS, strict=True):
            model.learn(steps - model.num_timesteps, reset_num_timesteps=False)
            agents.export_model(model).save(path, overwrite=True)
    return paths
