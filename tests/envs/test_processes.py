"""The compiled simulator under threads, new processes and a cache that cannot be used."""

import multiprocessing
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import (
    CORRIDOR_ID,
    SMALL,
    SMALL_DECISIONS,
    assert_same,
    constant,
    make_env,
    play_day,
    run_python,
)

import busgym

PLAY = """
import busgym
print(busgym.__file__)
print(busgym.evaluate("uniform", "python:own_policies.on_schedule", 2).days(0).tolist())
"""
# A script of its own, since a fork of the test process would copy the threads of other tests.
FORK = """
import os, signal, warnings
import gymnasium as gym, numpy as np, busgym

warnings.simplefilter("ignore", DeprecationWarning)
envs = gym.make_vec("busgym/Corridor-v0", 16, threads=2)
envs.reset(seed=0)
envs.step(np.zeros((16, 1)))
is_child = os.fork() == 0
signal.alarm(60)
if not is_child:
    os.wait()
print(sum(envs.step(np.zeros((16, 1)))[1] for _ in range(200)).tolist(), flush=True)
"""


@pytest.fixture
def package_copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(busgym.__file__).parent, tmp_path / "busgym", ignore=ignored)


def test_environments_in_threads_of_the_caller_do_not_disturb_each_other():
    def play(seed):
        return play_day(make_env("uniform"), constant(0.1), seed)

    with ThreadPoolExecutor(4) as pool:
        assert_same(list(pool.map(play, range(8))), list(map(play, range(8))))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_batch_that_has_used_threads_continues_after_a_fork():
    finished = run_python("-c", FORK)
    child, parent = finished.stdout.splitlines()
    assert child == parent


def test_spawned_processes_play_the_days_of_the_native_batch():
    spawned = gym.make_vec(CORRIDOR_ID, 2, "async", {"context": "spawn"}, scenario=SMALL)
    try:
        histories = [
            [envs.reset(seed=0)] + [envs.step(np.zeros((2, 1))) for _ in range(SMALL_DECISIONS + 2)]
            for envs in (spawned, gym.make_vec(CORRIDOR_ID, 2, scenario=SMALL))
        ]
    finally:
        spawned.close()
    assert_same(*histories)


def test_a_new_process_finds_the_id_by_its_module_and_compiles_nothing():
    make_env().reset()
    code = "import gymnasium; gymnasium.make('busgym:busgym/RandomCorridor-v0').reset()"
    finished = run_python("-W", "error", "-c", code)
    assert (finished.returncode, finished.stderr) == (0, "")


def test_it_compiles_and_runs_where_no_cache_folder_is_writable(package_copy):
    # Root ignores permissions, but nobody can make a folder where a file is.
    blocker = package_copy.parent / "blocker"
    blocker.touch()
    for module in list(package_copy.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    places = ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR")
    finished = run_python(
        "-c", PLAY, cwd=package_copy.parent, **dict.fromkeys(places, str(blocker / "cache"))
    )
    assert finished.stderr.count("compiling") == 1, finished.stderr
    source, delays_s = finished.stdout.splitlines()
    assert Path(source).parent.samefile(package_copy)
    assert delays_s == str(busgym.evaluate("uniform", "schedule", 2).days(0).tolist())
    assert not list(package_copy.parent.rglob("*.nbi"))
