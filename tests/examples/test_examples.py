"""Each example runs to its end on a small budget."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import pytest
import stable_baselines3
import yaml

import busgym

EXAMPLES = Path(__file__).parents[2] / "examples"
# The arguments of each, and the policy that must have a row in its table.
RUNS = {
    "own_policy.py": ("", "SlotAndGap"),
    "lookahead.py": ("--futures 2 --depth 2", "lookahead"),
    "own_corridor.py": ("--out high_street.toml", "schedule"),
    "sb3_ppo.py": ("--steps 128 --rollout 16", "PPO"),
    "cleanrl_ppo.py": ("--steps 30000", "PPO"),
    "per_bus_ppo.py": ("--rounds 1", "shared"),
    "pettingzoo_shared_policy.py": ("--generations 1", "shared"),
}
READ_BY_THE_ZOO = {
    "n_envs",
    "n_timesteps",
    "normalize",
    "env_kwargs",
    "env_wrapper",
    "noise_type",
    "noise_std",
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_the_example_runs_and_prints_its_comparison(name, tmp_path, monkeypatch, capsys):
    arguments, policy = RUNS[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--episodes", "2", *arguments.split()])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert re.search(rf"^{policy} +\d+\.\d \(\d+\.\d\)", capsys.readouterr().out, re.MULTILINE)


def test_the_example_policy_can_be_named_and_beats_no_holding(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    results = busgym.evaluate("guangzhou", ["none", "python:own_policy.SlotAndGap"], 50)
    assert results.difference(1).high < 0


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3", "dqn"])
def test_the_zoo_settings_name_real_ids_and_arguments(algo):
    settings = yaml.safe_load((EXAMPLES / f"rl_zoo3_{algo}.yml").read_text("utf-8"))
    known = inspect.signature(getattr(stable_baselines3, algo.upper())).parameters
    assert {"busgym/GuangzhouDense-v0", "busgym/Chicago-v0"} <= settings.keys()
    for env_id, own in settings.items():
        gym.make(env_id, **own.get("env_kwargs", {}))
        assert own.keys() <= known.keys() | READ_BY_THE_ZOO
