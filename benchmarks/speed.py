"""The speed and memory targets. Run `make bench` on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import busgym
from benchmarks.timing import Task, compare

RULES = (
    "none",
    "headway",
    "headway:by=group",
    "schedule",
    "daganzo",
    "xuan",
    "daganzo-pilachowski",
    "bartholdi",
    "berrebi",
)
ALL_OPTIONS = {
    "overtaking": "limited",
    "link_passing": False,
    "alighting": "explicit",
    "doors": "parallel",
    "capacity": 80,
    "lines.B2.skips": ["TLMJ"],
    "lines.B2.boardings_per_h": [117, 150, 90, 90, 85, 101, 28, 20, 31],
    "lines.B2.alightings_per_h": [86, 68, 46, 19, 42, 40, 47, 167, 283],
    "lines.B3.timetable_s": [300.0 * slot + 60 * (slot % 2) for slot in range(1, 73)],
    "arrival_distribution": "gamma",
    "link_distribution": "gamma",
    "pull_in_s": 2,
    "pull_out_s": 2,
    "demand_profile": [0.8, 1.2, 1.0],
    "control_points": ["entry", "TX"],
    "holding_places": 6,
    "holding_lanes": "shared",
}
_SIZES = {"stops": 10, "lines": 8, "rush_s": 7200}


class Row(NamedTuple):
    figure: str
    limit: float
    value: float
    detail: str = ""
    is_floor: bool = False

    def __str__(self) -> str:
        is_met = self.value >= self.limit if self.is_floor else self.value <= self.limit
        target = f"{'>=' if self.is_floor else '<='} {self.limit:g}"
        verdict = "met" if is_met else "MISSED"
        return f"{self.figure:<52}{self.value:>7.2f}  {target:<8}{verdict:<8}{self.detail}"


def one_days_randomness() -> Task:
    """F: 50,000 exponentials and 5,000 lognormals from NumPy's default generator."""
    generator = np.random.default_rng(0)

    def draw() -> float:
        for _ in range(100):
            generator.exponential(size=50_000), generator.lognormal(size=5_000)
        return 100

    return draw


def batched_days(envs: int, **options: Any) -> Task:
    """Whole days on the Gymnasium vector env, with reset, observations, rewards and measures."""
    batch = gym.make_vec("busgym/Corridor-v0", envs, **({"scenario": "guangzhou"} | options))
    batch.reset(seed=0)
    actions = np.zeros((envs, 1), np.float32)

    def play() -> float:
        batch.reset()
        while not batch.step(actions)[2][0]:
            pass
        return envs

    return play


def single_steps(env_id: str) -> Task:
    env = gym.make(env_id)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(4420)]

    def step() -> float:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return step


def evaluated_days(policy: str) -> Task:
    return lambda: busgym.evaluate("guangzhou", [policy], 128).episodes


def kilobytes_per_env(envs: int, scenario: Any) -> float:
    """Everything that a batch allocates, at its peak over a whole day."""
    tracemalloc.start()
    batched_days(envs, scenario=scenario)()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / envs / 1024


def scaled_corridor(stops: int, lines: int, rush_s: int) -> busgym.Scenario:
    """Every stop has two buses a minute and 100 patrons an hour, whatever the size."""
    load: dict[str, Any] = {"headway_s": 30 * lines, "boardings_per_h": 100 / lines, "berths": 3}
    return busgym.uniform_corridor(stops, lines, warmup_s=4800, rush_s=rush_s, **load)


def engine_rows() -> Iterator[Row]:
    day = batched_days(64)
    yield Row("Day in a batch of 64 / F", 3, *compare(day, one_days_randomness()))
    steps = compare(single_steps("busgym/Guangzhou-v0"), single_steps("CartPole-v1"))
    yield Row("gym.make step / CartPole-v1 step", 1.5, *steps)
    many = batched_days(256)
    yield Row("Decision with 256 envs / with 16", 1.25, *compare(many, batched_days(16), 9))
    threaded = compare(many, batched_days(256, threads=2), 9)
    yield Row("Speed of two threads / one, 256 envs", 1.6, *threaded, is_floor=True)
    ratio, times, rule = max((*compare(evaluated_days(rule), day, 3), rule) for rule in RULES)
    yield Row("Day of evaluate, slowest rule / batched day", 2, ratio, f"{times} ({rule})")
    extended = compare(batched_days(64, overrides=ALL_OPTIONS), day, 7)
    yield Row("Day with every option on / with none", 3, *extended)
    yield Row("Memory per env, KB", 256, kilobytes_per_env(256, "guangzhou"))


def scaling_rows() -> Iterator[Row]:
    base = scaled_corridor(**_SIZES)
    for name, size in _SIZES.items():
        large = scaled_corridor(**_SIZES | {name: 10 * size})
        times = compare(batched_days(64, scenario=large), batched_days(64, scenario=base), 7)
        yield Row(f"Ten times the {name.removesuffix('_s')}: time", 12, *times)
        memory = kilobytes_per_env(64, large) / kilobytes_per_env(64, base)
        yield Row(f"Ten times the {name.removesuffix('_s')}: memory", 12, memory)


def shell_rows() -> Iterator[Row]:
    def run(*arguments: str) -> tuple[float, str]:
        start_s = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], env=variables, capture_output=True, text=True, check=True
        )
        return time.perf_counter() - start_s, done.stderr

    evaluate = ("-m", "busgym", "evaluate", "guangzhou", "--episodes", "1")
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": empty_cache}
        first_s, messages = run(*evaluate)
        yield Row("busgym evaluate, first time, s", 30, first_s, messages.splitlines()[0])
        yield Row("busgym evaluate, later, s", 2, sorted(run(*evaluate)[0] for _ in range(5))[2])
        imports = run("-X", "importtime", "-m", "busgym", "--help")[1]
    heavy = sum(f" {name}\n" in imports for name in ("numba", "torch"))
    yield Row("Imports of Numba or PyTorch by busgym --help", 0, heavy)


def main() -> None:
    for rows in (engine_rows(), scaling_rows(), shell_rows()):
        for row in rows:
            print(row, flush=True)


if __name__ == "__main__":
    main()
