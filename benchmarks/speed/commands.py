"""What a user waits for at the shell."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping

import agents
import busgym
from benchmarks.speed.timing import Row, one_days_randomness, seconds_per_unit
from busgym.importers import export_tides

_TRAIN = ("train", "guangzhou", "--algo", "es", "--jobs", "2")
_MINUTES, _SEEDS = 0.33, (0, 1, 2)
_DAYS, _TEST_SEED = 10_000, 61  # enough days for a standard error of 0.0015


def run(
    *words: str, flags: tuple[str, ...] = (), variables: Mapping[str, str] | None = None
) -> tuple[float, str]:
    """A busgym command's time, and what it wrote to standard error. `flags` are Python's."""
    start_s = time.perf_counter()
    command = [sys.executable, *flags, "-m", "busgym", *words]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
    return time.perf_counter() - start_s, done.stderr


def start_rows() -> Iterator[Row]:
    evaluate = ("evaluate", "guangzhou", "--episodes", "1")
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": empty_cache}
        first_s, messages = run(*evaluate, variables=variables)
        yield Row("busgym evaluate, first time, s", 30, first_s, messages.splitlines()[0])
        later_s = sorted(run(*evaluate, variables=variables)[0] for _ in range(5))
        yield Row("busgym evaluate, later, s", 2, later_s[2])
    imports = run("--help", flags=("-X", "importtime"))[1]
    heavy = sum(f" {name}\n" in imports for name in ("numba", "torch"))
    yield Row("Imports of Numba or PyTorch by busgym --help", 0, heavy)


def analysis_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as home:
        export_tides("chicago", home, days=5)
        events, route = f"{home}/stop_visits.csv", f"{home}/route.toml"
        time_s, _ = run("import", "events", events, "--window", "07:00-09:00", "--out", route)
        yield Row("Import of five days of 61 stops, fitted, s", 60, time_s)
        yield Row("Plan for that route, s", 180, run("plan", route, "--jobs", "2")[0])


def training_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as home:
        run(*_TRAIN, "--steps", "1", "--eval-episodes", "2", "--out", f"{home}/compiling")
        times_s = [
            run(*_TRAIN, "--minutes", f"{_MINUTES}", "--seed", f"{n}", "--out", f"{home}/{n}")[0]
            for n in _SEEDS
        ]
        trained = {f"{seed}": agents.load_agent(f"{home}/{seed}") for seed in _SEEDS}
    f_s = seconds_per_unit(one_days_randomness())
    results = busgym.evaluate(
        "guangzhou", {"rule": "schedule"} | trained, _DAYS, _TEST_SEED, jobs=2
    )
    for (seed, agent), time_s in zip(trained.items(), times_s, strict=True):
        share = results.estimate(seed).mean / results.estimate("rule").mean
        figure = f"Delay after 20 s of es / schedule's, seed {seed} ({time_s / f_s:,.0f} F in all)"
        yield Row(figure, 0.87, share, f"{time_s:.1f} s, {agent.description.steps:,} steps")
