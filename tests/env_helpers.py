"""Small corridors and loops for the tests of the environments and of evaluation."""

import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import busgym

CORRIDOR_ID, STREET_ID = "busgym/Corridor-v0", "busgym/Street-v0"
SMALL = busgym.uniform_corridor(3, 2, warmup_s=240, rush_s=720)
SMALL_DECISIONS = 12  # two lines, each with a bus every 120 s for 720 s
TESTS = Path(__file__).parent


def make_env(scenario=SMALL, **options):
    return gym.make(CORRIDOR_ID, scenario=scenario, **options)


def clockwork(lateness_s=0.0, **keys):
    """One line without patrons or chance: four rush buses, 100 s apart, that dwell for 8 s."""
    line = busgym.Line(
        name="A", headway_s=100, arrival_samples_s=(lateness_s,), boardings_per_h=(0, 0)
    )
    stops = (
        busgym.Stop(name="first", berths=1),
        busgym.Stop(name="last", berths=1, link_mean_s=20, link_sd_s=0),
    )
    return busgym.Scenario(
        warmup_s=100, rush_s=400, lost_time_s=8, boarding_s=2, stops=stops, lines=(line,), **keys
    )


def constant(action, shape=1):
    return lambda observation: np.full(shape, action, np.float32)


def small_street(**keys):
    """`SMALL`, on which every lever has an effect."""
    signals = [{"cycle_s": 90, "green_s": 40}]
    street = {
        "alighting": "explicit",
        "control_points": ["entry", "S1"],
        "stops.S2.signals": signals,
    }
    levers = {"min_speed": 0.5, "max_speed": 1.25, "drop_off_only": True, "priority_s": 10}
    return busgym.load_scenario(SMALL, street | levers | keys)


def make_street(**options):
    return gym.make(STREET_ID, scenario=small_street(), **options)


def play_day(env, act, seed=0):
    """The observations (the first too), rewards and infos of one day."""
    observation, _ = env.reset(seed=seed)
    observations, rewards, infos, is_over = [observation], [], [], False
    while not is_over:
        observation, reward, is_over, truncated, info = env.step(act(observation))
        assert truncated is False
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(rewards), infos


def assert_same(got, expected):
    """Equal to the bit, with the same types, keys and dtypes all the way down."""
    assert type(got) is type(expected)
    if isinstance(got, dict):
        assert got.keys() == expected.keys()
        for key in got:
            assert_same(got[key], expected[key])
    elif isinstance(got, list | tuple) or getattr(got, "dtype", None) == np.dtype(object):
        for own, other in zip(got, expected, strict=True):
            assert_same(own, other)
    else:
        np.testing.assert_array_equal(got, expected, strict=True)


def assert_same_days(got, expected):
    assert got.measures == expected.measures
    for policy in range(len(expected.policies)):
        for measure in expected.measures:
            assert_same(got.days(policy, measure), expected.days(policy, measure))


def child_environment(**variables):
    """For a process that can import the modules of this folder."""
    return os.environ | {"PYTHONPATH": str(TESTS), "OMP_NUM_THREADS": "1"} | variables


def run_python(*arguments, cwd=None, **variables):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        cwd=cwd,
        encoding="utf-8",
        errors="replace",
        env=child_environment(**variables),
        timeout=1200,
    )
