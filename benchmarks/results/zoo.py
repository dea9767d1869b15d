"""What the settings in `examples/` reach under RL Baselines3 Zoo, which must be installed."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import yaml

from benchmarks.pages import DOCS
from benchmarks.results.built_in import DAYS
from benchmarks.results.learning import CHICAGO, DENSE, constant, measure_of
from benchmarks.results.report import Report, cell, publish
from busgym import load_scenario

EXAMPLES = DOCS.parent / "examples"
_ALGORITHMS, _TRAINING_SEED = ("ppo", "sac", "td3", "dqn"), 7000


def zoo(report: Report) -> None:
    report, rows = report.on_other_days(), []
    for name, env_id in {"guangzhou": DENSE, "chicago": CHICAGO}.items():
        scenario, measure = load_scenario(name), measure_of(name)
        policies = [constant(env_id), report.strongest_rule(scenario, measure)]
        for algo in _ALGORITHMS:
            settings = EXAMPLES / f"rl_zoo3_{algo}.yml"
            policies.append(trained(report.folder / "zoo", algo, env_id, settings, _TRAINING_SEED))
        cells = [cell(report.play(scenario, [policy], DAYS), 0, measure) for policy in policies]
        rows.append([f"`{env_id.removeprefix('busgym/')}`", *cells])
    headings = ["Cost (s)", "The action 0", "Best rule", *map(str.upper, _ALGORITHMS)]
    publish("zoo", headings, rows, DOCS / "learning.md")


def trained(home: Path, algo: str, env_id: str, settings: Path, seed: int) -> Any:
    """The model as its training ended, with an environment that tells what it sees and does."""
    import stable_baselines3

    stem = env_id.replace("/", "-")
    path = home / algo / f"{stem}_1" / f"{stem}.zip"
    if not path.exists():
        flags = {"algo": algo, "env": env_id, "gym-packages": "busgym", "conf-file": settings}
        flags |= {"seed": seed, "eval-freq": -1, "log-folder": home, "num-threads": 1, "verbose": 0}
        command = [sys.executable, "-m", "rl_zoo3.train", *(f"--{k}={v}" for k, v in flags.items())]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    own = yaml.safe_load(settings.read_text(encoding="utf-8"))[env_id]
    env = gym.make(env_id, **own.get("env_kwargs", {}))
    for wrapper in own.get("env_wrapper", ()):
        ((name, arguments),) = wrapper.items()
        env = getattr(gym.wrappers, name.removeprefix("gymnasium.wrappers."))(env, **arguments)
    return getattr(stable_baselines3, algo.upper()).load(path, env)
