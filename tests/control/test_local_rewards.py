"""The local reward against the manual's formulas, and the dense one against the true return."""

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import any_corridor, quicker, seeds
from env_helpers import clockwork, constant, play_day
from hypothesis import given, settings

import busgym
from busgym.ids import IDS


def sweeping(env, seed=0):
    env.action_space.seed(seed)
    return lambda observation: env.action_space.sample()


@pytest.mark.parametrize("name", ["Guangzhou", "Corridor"])
def test_a_dense_id_has_the_days_and_the_return_of_its_plain_one(name):
    dense, plain = gym.make(f"busgym/{name}Dense-v0"), gym.make(f"busgym/{name}-v0")
    _, rewards, infos = play_day(dense, sweeping(dense), seed=4)
    _, plain_rewards, plain_infos = play_day(plain, sweeping(plain), seed=4)
    for key in ("hold_s", "time_s"):
        assert [info[key] for info in infos] == [info[key] for info in plain_infos]
    delay_s = plain_infos[-1]["metrics"]["cumulative_delay_s"]
    assert infos[-1]["cumulative_delay_s"] == delay_s
    assert rewards.sum() == pytest.approx(-delay_s / 60, rel=1e-12)
    assert not np.allclose(rewards, plain_rewards)
    assert all(info.keys() == infos[0].keys() for info in infos)


@settings(quicker)
@given(any_corridor, seeds)
def test_the_dense_return_is_exact_on_any_corridor(scenario, seed):
    env = gym.make("busgym/CorridorDense-v0", scenario=scenario)
    observations, rewards, infos = play_day(env, sweeping(env, seed), seed)
    assert rewards.sum() == pytest.approx(-infos[-1]["cumulative_delay_s"] / 60, abs=1e-7)
    assert all(map(env.observation_space.contains, observations))


@pytest.mark.parametrize("env_id", IDS)
def test_every_id_takes_the_local_reward_and_keeps_its_days(env_id):
    local, plain = gym.make(env_id, reward="local"), gym.make(env_id)
    observations, rewards, _ = play_day(local, sweeping(local))
    assert np.array_equal(observations, play_day(plain, sweeping(plain))[0])
    assert np.isfinite(rewards).all() and rewards.sum() < 0


@pytest.mark.parametrize("env_id", ["Guangzhou-v0", "Chicago-v0", "Loop-v0", "Avenue-v0"])
def test_the_local_reward_is_the_same_whatever_the_future_holds(env_id):
    env = gym.make(f"busgym/{env_id}", reward="local").unwrapped
    env.reset(seed=0)
    act, seen = sweeping(env), set()
    for _ in range(60):
        action = act(None)
        rewards = env.forks(range(4)).step(np.tile(action, (4, 1)))[1]
        reward = env.step(action)[1]
        assert rewards == pytest.approx([reward] * 4, rel=1e-9)
        seen.add(reward)
    assert len(seen) > 30


def test_without_patrons_a_gap_is_free_and_a_bus_pays_for_its_hold_alone():
    options = {"reward": "local", "action": "hold", "max_hold_s": 40}
    env = gym.make("busgym/Corridor-v0", scenario=clockwork(), **options)
    assert play_day(env, constant(0.5))[1] == pytest.approx([-20 / 4 / 60] * 4)


def test_the_formula_for_buses():
    keys = {"lines.A.boardings_per_h": [180, 360]}
    scenario = busgym.load_scenario(clockwork(), keys)
    options = {"reward": "local", "action": "hold", "max_hold_s": 40}
    env, actions = gym.make("busgym/Corridor-v0", scenario=scenario, **options), [0, 1, 0.5, 0]
    holds_s, gaps_s = 40 * np.array(actions), np.array([100, 140, 80, 80])
    door_shares = np.array([180, 360]) / 3600 * 2
    berth_use = 8 / 100 + door_shares
    price = 0.15 * 2 * np.sum((door_shares * berth_use) ** 2)
    expected = -(holds_s + price * (gaps_s - 100) ** 2) / 4 / 60
    assert play_day(env, lambda _: [actions.pop(0)])[1] == pytest.approx(expected)


def test_the_formula_for_patrons_is_least_at_the_hold_of_passenger_cost():
    env = gym.make("busgym/Chicago-v0", reward="local", action="hold").unwrapped
    act, compared = busgym.actor("passenger-cost:eta=1,forecast=live", env), 0
    observation, _ = env.reset(seed=0)
    for _ in range(90):
        action = act(observation)
        tried = action + np.array([[-0.01], [0], [0.01]], np.float32)
        rewards = env.forks(range(3)).step(tried)[1]
        if action[0] > 0.01:
            assert rewards.argmax() == 1
            compared += 1
        observation = env.step(action)[0]
    assert compared > 20


def test_a_driver_who_may_disobey_is_charged_the_mean_of_both_cases():
    def first_reward(compliance):
        env = gym.make("busgym/Chicago-v0", overrides={"compliance": compliance}, reward="local")
        env.reset(seed=0)
        return env.step([0.5])[1]

    obeyed, half, quarter = map(first_reward, (1, 0.5, 0.25))
    assert obeyed - half == pytest.approx(2 * (half - quarter)) and obeyed != half


def test_a_route_under_a_corridors_observation_is_told_which_formula_it_gets(notes):
    unusual = gym.make("busgym/Chicago-v0", reward="local", observation="default")
    assert any("takes the formula for patrons" in note for note in notes())
    usual = gym.make("busgym/Chicago-v0", reward="local")
    assert np.array_equal(play_day(unusual, constant(0))[1], play_day(usual, constant(0))[1])
    assert not notes()


def test_a_model_that_learns_from_the_local_reward_is_scored_on_the_true_measure():
    policy = busgym.FunctionPolicy(constant(0.1), "busgym/Chicago-v0", reward="local")
    results = busgym.evaluate("busgym/Chicago-v0", [policy], 1)
    env = gym.make("busgym/Chicago-v0")
    assert results.estimate(0).mean == pytest.approx(-60 * play_day(env, constant(0.1))[1].sum())
