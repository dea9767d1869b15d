"""Forks have the day's past, and a future drawn as the real one was."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import any_corridor, quick, seeds
from hypothesis import given, settings

import busgym
from busgym.envs.multiagent import CorridorAECEnv

HOLD = np.zeros(1, np.float32)
_BUSY = {"stops": 4, "lines": 3, "headway_s": 120, "warmup_s": 300, "rush_s": 900}
_RIDERS = {"alighting": "explicit", "capacity": 25, "doors": "parallel", "link_passing": False}
CASES = {
    "corridor": (busgym.uniform_corridor(**_BUSY), {"control_points": ["entry", "S2"]}),
    "full buses": (
        busgym.uniform_corridor(**_BUSY),
        _RIDERS | {"arrival_distribution": "poisson", "demand_profile": [1.2, 0.5]},
    ),
    "two-way": ("two-way", {"rush_s": 3000}),
    "loop": ("loop", {"rush_s": 3000, "pace_sd": 0.1}),
    "chicago": ("chicago", {"rush_s": 3000}),
    "avenue": ("avenue", {"rush_s": 1800}),
    "crowds at held buses": (
        busgym.uniform_corridor(**_BUSY),
        {
            "hold_at": "stop",
            "control_points": ["S1", "S3"],
            "incidents": [
                {"kind": "crowd", "duration_s": 300, "factor": 6, "chance": 0.6},
                {"kind": "stall", "duration_s": 400, "chance": 0.6},
                {"kind": "slow_link", "duration_s": 300, "factor": 5},
            ],
        },
    ),
}


def rest_of_days(batch):
    """The return from here on, and the reward of each step."""
    rewards, is_over = [], False
    while not is_over:
        _, reward, terminated, _, _ = batch.step(np.zeros((batch.num_envs, 1), np.float32))
        rewards.append(reward)
        is_over = terminated.all()
    return np.array(rewards)


def rest_of_day(env):
    rewards, is_over = [], False
    while not is_over:
        _, reward, is_over, _, _ = env.step(HOLD)
        rewards.append(reward)
    return rewards


def midday(env_id="busgym/Route-v0", steps=30, seed=0, **options):
    env = gym.make(env_id, **options).unwrapped
    env.reset(seed=seed)
    for _ in range(steps):
        env.step(HOLD)
    return env


def standard_score(values):
    return values.mean() / values.std() * np.sqrt(len(values))


@pytest.mark.parametrize("case", CASES)
def test_forks_are_calibrated(case):
    """A fork's return has the real one's mean, and lies as far from it as from another fork's."""
    scenario, overrides = CASES[case]
    batch = gym.make_vec("busgym/Route-v0", 600, scenario=scenario, overrides=overrides)
    decisions = batch.batch.decisions_per_day
    for seed, steps in enumerate([decisions // 3, decisions - 2]):
        batch.reset(seed=1000 * seed)
        for _ in range(steps):
            batch.step(np.zeros((600, 1), np.float32))
        plays = [rest_of_days(each) for each in (batch.fork(0), batch.fork(5000), batch)]
        for horizon in (1, None):
            first, second, real = (rewards[:horizon].sum(axis=0) for rewards in plays)
            assert abs(standard_score(first - real)) < 3.5
            assert abs(standard_score(abs(first - real) - abs(first - second))) < 3.5


@settings(quick, max_examples=40)
@given(any_corridor, seeds)
def test_a_day_forked_again_and_again_keeps_its_past_and_ends_whole(scenario, seed):
    env = gym.make("busgym/Corridor-v0", scenario=scenario, render_mode="ansi").unwrapped
    env.reset(seed=seed)
    views, total, is_over = [], 0.0, False
    while not is_over:
        views.append(env.view())
        env = env.fork(len(views))
        _, reward, is_over, _, info = env.step(HOLD)
        total += reward
    assert len(views) == env.batch.decisions_per_day
    assert total == pytest.approx(-info["metrics"]["cumulative_delay_s"] / 60, abs=1e-6)
    record, times_s = env.batch.record(0), np.array([view.time_s for view in views])
    waiting = np.array([view.stop_waiting for view in views])
    bounds = record.waiting(times_s - 1e-6), record.waiting(times_s + 1e-6)
    assert ((np.minimum(*bounds) <= waiting) & (waiting <= np.maximum(*bounds))).all()


@settings(quick, max_examples=40)
@given(any_corridor, seeds)
def test_a_fork_owes_nothing_to_the_future_that_it_replaces(scenario, seed):
    env = gym.make("busgym/Corridor-v0", scenario=scenario).unwrapped
    env.reset(seed=seed)
    for _ in range(seed % env.batch.decisions_per_day):
        env.step(HOLD)
    assert rest_of_day(env.fork(1).fork(7)) == pytest.approx(rest_of_day(env.fork(7)), abs=1e-9)


def test_the_seed_fixes_a_fork_and_the_real_day_goes_on_untouched():
    env = midday()
    twin, forks = copy.deepcopy(env), [env.fork(seed) for seed in (0, 0, 1, None)]
    same, again, *others = map(rest_of_day, [*forks, env])
    assert same == again
    assert all(other != same for other in others)
    assert others[-1] == rest_of_day(twin)
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("env_id", ["busgym/Route-v0", "busgym/RandomRoute-v0"])
def test_many_forks_are_one_native_batch(env_id):
    env = midday(env_id, 5)
    forks = env.forks([3, 4, 3])
    rewards = rest_of_days(pickle.loads(pickle.dumps(forks)))
    assert rewards.T.tolist() == [rest_of_day(env.fork(seed)) for seed in (3, 4, 3)]
    np.testing.assert_array_equal(forks.reset(seed=8)[0][0], env.fork().reset(seed=8)[0])


def test_a_batch_of_random_routes_forks_each_of_its_days():
    batch = gym.make_vec("busgym/RandomRoute-v0", 2)
    batch.reset(seed=0)
    forks = batch.fork(5)
    assert forks.view() == batch.view()
    reward = forks.step(np.zeros((2, 1), np.float32))[1][1]
    assert reward == midday("busgym/RandomRoute-v0", 0, seed=1).fork(6).step(HOLD)[1]


def test_perfect_forecasts_follow_the_forks_own_future():
    env = midday("busgym/Guangzhou-v0", forecast="perfect")
    assert (env.fork(0).batch.observations != env.batch.observations).any()


def test_pettingzoo_forks():
    env = CorridorAECEnv("busgym/Loop-v0")
    env.reset(seed=0)
    fork, before = env.fork(1), env.view()
    for _ in fork.agent_iter():
        fork.step(None if fork.last()[2] else HOLD)
    assert env.view() == before
    assert not any(env.terminations.values())


def test_only_a_day_under_way_can_be_forked():
    env = midday()
    with pytest.raises(busgym.InputError, match="a seed for each fork"):
        env.forks(16)
    with pytest.raises(busgym.InputError, match="forks"):
        env.forks([])
    rest_of_day(env)
    with pytest.raises(gym.error.ResetNeeded):
        env.fork(0)


@pytest.mark.parametrize("seeds", [range(300_000), range(10**30), itertools.count()], ids=repr)
def test_too_many_forks_are_refused_before_any_is_seeded(seeds, monkeypatch):
    env = gym.make("busgym/Guangzhou-v0").unwrapped
    env.reset(seed=0)
    monkeypatch.delattr("busgym.envs.adapter.seeded")
    with pytest.raises(ValueError, match="at most"):
        env.forks(seeds)
