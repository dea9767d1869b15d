"""The parts of the results page that train agents."""

import argparse

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import agents
import busgym
from benchmarks.results_page import DAYS, PAPER, cell, publish, ratio, training_cost

RUNS = (("ppo", 0), ("ppo", 1), ("ppo", 2), ("sac", 0), ("dqn", 0))
STOCK_SEEDS = (1000, 2000, 3000)  # env i plays the days of seed + i, so seed 0 stays unseen
STOCK_STEPS, STOCK_STAGES = 131_072, 3


def algorithms(arguments: argparse.Namespace) -> bool:
    rows, misses = [], 0
    for algo, seed in RUNS:
        folder = arguments.runs / f"{algo}-{seed}"
        outcome = agents.train(
            "guangzhou", folder, algo=algo, seed=seed, resume=folder.exists(), progress=True
        )
        name, curve = f"agent:{folder}", outcome.standing.curve
        results = busgym.evaluate("guangzhou", ["none", "schedule", name], DAYS)
        shares = [ratio(results, name, rule) for rule in ("schedule", "none")]
        misses += shares[0] > 0.93 if algo == "ppo" else results.difference(name).high >= 0
        rows.append(
            [
                *(f"`--algo {algo} --seed {seed}`", cell(results, name)),
                *(f"{share:.3f}" for share in shares),
                " → ".join(f"{point.cost_s:.0f}" for point in (curve[0], curve[-1])),
                training_cost(name),
            ]
        )
    headings = ["Run", "Delay (s)", "÷ `schedule`", "÷ `none`", "Curve (s)", "Training"]
    publish("algorithms", headings, rows)
    return not misses


def stock(arguments: argparse.Namespace) -> bool:
    """Stable-Baselines3's PPO with no setting but the seed."""
    torch.set_num_threads(1)
    rows, misses = [], 0
    for seed in STOCK_SEEDS:
        model = PPO("MlpPolicy", make_vec_env("busgym/Guangzhou-v0", n_envs=8), seed=seed)
        rows.append([str(seed)])
        for _ in range(STOCK_STAGES):
            model.learn(STOCK_STEPS, reset_num_timesteps=False)
            results = busgym.evaluate("guangzhou", [PAPER, agents.export_model(model)], DAYS)
            misses += results.difference(1).mean >= 0
            rows[-1].append(cell(results, results.policies[1]))
    stages = (f"{STOCK_STEPS * (1 + stage):,} steps" for stage in range(STOCK_STAGES))
    publish("stock", ["Seed", *stages], rows)
    return not misses
