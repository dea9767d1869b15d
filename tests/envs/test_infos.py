import gymnasium as gym
import numpy as np
import pytest
from env_helpers import CORRIDOR_ID, SMALL, SMALL_DECISIONS, constant, make_env, play_day
from gymnasium.wrappers.vector import DictInfoToList
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor

import busgym
from busgym.envs.sb3 import CorridorVecEnv

ALWAYS = {"reward_delay", "reward_regularity", "hold_s", "time_s"}
OF_STREETS = {"cross_delay_s", "person_delay_s", "slowing_s", "longest_hold_s", "holds_per_trip"}


@pytest.mark.parametrize("alighting", ["folded", "explicit"])
def test_a_flat_info_has_the_nested_ones_numbers_under_the_same_keys_on_every_step(alighting):
    overrides = {"alighting": alighting}
    *_, nested = play_day(make_env(overrides=overrides), constant(0))
    env = make_env(overrides=overrides, info="flat")
    *_, flat = play_day(env, constant(0))
    metrics = nested[-1].pop("metrics")
    numbers = {name: value or 0 for name, value in metrics.items() if not isinstance(value, list)}
    assert numbers["cumulative_delay_s"] > 0
    assert ("patron_ride_s" in numbers) == (alighting == "explicit")
    assert flat[-1] == nested[-1] | numbers
    assert flat[:-1] == [info | dict.fromkeys(numbers, 0) for info in nested[:-1]]
    assert env.reset()[1].keys() == ALWAYS | numbers.keys()
    assert {type(value) for info in flat for value in info.values()} == {float}


def test_the_keys_stay_when_a_reset_changes_the_measures():
    env = make_env(overrides={"alighting": "explicit"}, info="flat")
    keys = env.reset()[1].keys()
    env.reset(options={"scenario": SMALL})
    assert play_day(env, constant(0))[2][-1].keys() == keys


@pytest.mark.parametrize("style", ["flat", "nested"])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, set()),
        ({"observation": "route", "reward": "patron_delay", "levers": ["hold"]}, set()),
        ({"overrides": {"hold_limit_s": 30}}, OF_STREETS),
        ({"levers": ["speed"]}, OF_STREETS),
        ({"observation": "street"}, OF_STREETS),
        ({"reward": "person_delay"}, OF_STREETS),
    ],
)
def test_the_streets_measures_come_only_with_something_of_the_street(options, expected, style):
    last = play_day(make_env(info=style, **options), constant(0))[2][-1]
    assert last.get("metrics", last).keys() & OF_STREETS == expected


@pytest.mark.parametrize("limits_s", [(None, 30), (30, None)])
def test_flat_keys_stay_between_a_street_and_a_corridor(limits_s):
    first, later = (busgym.load_scenario(SMALL, {"hold_limit_s": each}) for each in limits_s)
    env = make_env(first, info="flat")
    keys = env.reset()[1].keys()
    env.reset(options={"scenario": later})
    last = play_day(env, constant(1))[2][-1]
    assert last.keys() == keys
    assert (last.get("longest_hold_s", 0) > 30) == (first.hold_limit_s is not None)


def test_a_batchs_flat_infos_are_arrays_of_numbers():
    envs = gym.make_vec(CORRIDOR_ID, 2, scenario=SMALL, info="flat")
    first = envs.reset(seed=0)[1]
    for _ in range(SMALL_DECISIONS + 1):
        infos = envs.step(np.zeros((2, 1)))[-1]
        assert {key: value.dtype for key, value in infos.items()} == {
            key: bool if key.startswith("_") else float for key in first
        }
    assert DictInfoToList(envs).reset()[1][0]["cumulative_delay_s"] == 0


def test_monitors_keep_a_measure_beside_the_return():
    keywords = ("cumulative_delay_s",)
    (expected_s,) = busgym.evaluate(SMALL, "schedule", 1).days(0)
    *_, infos = play_day(Monitor(make_env(info="flat"), info_keywords=keywords), constant(0))
    assert infos[-1]["episode"]["cumulative_delay_s"] == pytest.approx(expected_s)
    envs = VecMonitor(CorridorVecEnv(1, SMALL, info="flat"), info_keywords=keywords)
    envs.seed(0)
    envs.reset()
    (info,) = [envs.step(np.zeros((1, 1)))[-1] for _ in range(SMALL_DECISIONS)][-1]
    assert info["episode"]["cumulative_delay_s"] == pytest.approx(expected_s)
