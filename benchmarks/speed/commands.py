"""What a user waits for at the shell."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping

import agents
import busgym
from benchmarks.speed.rows import TRAINING, WAITS, Reading, Row, Target, rounded
from benchmarks.speed.timing import one_days_randomness, seconds_per_unit
from busgym.importers import export_tides

_TRAIN = ("train", "guangzhou", "--algo", "es", "--jobs", "2")
_MINUTES, _SEEDS = 0.33, (0, 1, 2)
_DAYS, _TEST_SEED = 10_000, 61  # enough days for a standard error of 0.0015


def timed(
    *words: str, flags: tuple[str, ...] = (), variables: Mapping[str, str] | None = None
) -> tuple[float, str]:
    """A busgym command's time, and what it wrote to standard error. `flags` are Python's."""
    start_s = time.perf_counter()
    command = [sys.executable, *flags, "-m", "busgym", *words]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
    return time.perf_counter() - start_s, done.stderr


def _wait(command: str, time_s: float) -> Reading:
    return Reading(WAITS, [command, rounded(time_s)])


def start_rows() -> Iterator[Row]:
    evaluate = ("evaluate", "guangzhou", "--episodes", "1")
    with tempfile.TemporaryDirectory() as empty_cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": empty_cache}
        first_s, messages = timed(*evaluate, variables=variables)
        yield Target("busgym evaluate, first time, s", 30, first_s, messages.splitlines()[0])
        yield _wait("`busgym evaluate` of one day, the first time, which compiles", first_s)
        later_s = sorted(timed(*evaluate, variables=variables)[0] for _ in range(5))
        yield Target("busgym evaluate, later, s", 2, later_s[2])
        yield _wait("The same command later, which is mostly start-up", later_s[2])
    imports = timed("--help", flags=("-X", "importtime"))[1]
    heavy = sum(f" {name}\n" in imports for name in ("numba", "torch"))
    yield Target("Imports of Numba or PyTorch by busgym --help", 0, heavy)


def analysis_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as home:
        export_tides("chicago", home, days=5)
        events, route = f"{home}/stop_visits.csv", f"{home}/route.toml"
        time_s, _ = timed("import", "events", events, "--window", "07:00-09:00", "--out", route)
        yield Target("Import of five days of 61 stops, fitted, s", 60, time_s)
        yield _wait("`busgym import events` of five days on a route of 61 stops", time_s)
        time_s, _ = timed("plan", route, "--jobs", "2")
        yield Target("Plan for that route, s", 180, time_s)
        yield _wait("`busgym plan --jobs 2` for that route", time_s)


def training_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as home:
        timed(*_TRAIN, "--steps", "1", "--eval-episodes", "2", "--out", f"{home}/compiling")
        times_s = [
            timed(*_TRAIN, "--minutes", f"{_MINUTES}", "--seed", f"{n}", "--out", f"{home}/{n}")[0]
            for n in _SEEDS
        ]
        trained = {f"{seed}": agents.load_agent(f"{home}/{seed}") for seed in _SEEDS}
    f_s = seconds_per_unit(one_days_randomness())
    results = busgym.evaluate(
        "guangzhou", {"rule": "schedule"} | trained, _DAYS, _TEST_SEED, jobs=2
    )
    for (seed, agent), time_s in zip(trained.items(), times_s, strict=True):
        share = results.estimate(seed).mean / results.estimate("rule").mean
        label = f"Delay after 20 s of es / schedule's, seed {seed} ({time_s / f_s:,.0f} F in all)"
        yield Target(label, 0.87, share, f"{time_s:.1f} s, {agent.description.steps:,} steps")
        yield Reading(TRAINING, [seed, rounded(share)])
