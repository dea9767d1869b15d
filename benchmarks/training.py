"""A good agent in twenty seconds, on two idle cores: python -m benchmarks.training."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import agents
import busgym
from benchmarks.speed import Row, one_days_randomness
from benchmarks.timing import seconds_per_unit

COMMAND = ["train", "guangzhou", "--algo", "es", "--jobs", "2"]
MINUTES, SEEDS = 0.33, (0, 1, 2)
DAYS, TEST_SEED = 10_000, 16  # enough days for a standard error of 0.0015


def train(folder: str, *flags: str) -> float:
    """The whole command's time."""
    start_s = time.perf_counter()
    words = [sys.executable, "-m", "busgym", *COMMAND, *flags, "--out", folder]
    subprocess.run(words, capture_output=True, check=True)
    return time.perf_counter() - start_s


def training_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as home:
        train(f"{home}/compiling", "--steps", "1", "--eval-episodes", "2")
        times_s = [train(f"{home}/{n}", "--minutes", f"{MINUTES}", "--seed", f"{n}") for n in SEEDS]
        trained = {f"{seed}": agents.load_agent(f"{home}/{seed}") for seed in SEEDS}
    f_s = seconds_per_unit(one_days_randomness())
    results = busgym.evaluate("guangzhou", {"rule": "schedule"} | trained, DAYS, TEST_SEED, jobs=2)
    for (seed, agent), time_s in zip(trained.items(), times_s, strict=True):
        share = results.estimate(seed).mean / results.estimate("rule").mean
        detail = (
            f"{time_s:.1f} s or {time_s / f_s:,.0f} F in all, {agent.description.steps:,} steps"
        )
        yield Row(f"Delay after 20 s of training / schedule's, seed {seed}", 0.87, share, detail)


if __name__ == "__main__":
    for row in training_rows():
        print(f"{row}, ratio {row.value:.4f}", flush=True)
