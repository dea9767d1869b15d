import gymnasium as gym
import numpy as np
import pytest
from env_helpers import CORRIDOR_ID, SMALL, SMALL_DECISIONS, assert_same, make_env, play_day
from gymnasium.error import ResetNeeded
from stable_baselines3.common.vec_env import VecMonitor

import busgym
from busgym.envs.sb3 import CorridorVecEnv

POLICIES = [
    "none",
    "headway:eta=1",
    "headway:by=group",
    "schedule",
    "daganzo",
    "xuan",
    "daganzo-pilachowski:forecast=perfect",
    "bartholdi",
    "berrebi:forecast=perfect,horizon=4",
    busgym.FunctionPolicy(lambda seen: -seen[:1], observation="full"),
]


def final_metrics(env, policy, seed=0):
    return play_day(env, busgym.actor(policy, env), seed)[2][-1]["metrics"]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("overrides", [None, {"control_points": ["entry", "S2"]}], ids=bool)
def test_the_loop_gives_the_day_that_evaluate_gives(policy, overrides):
    env = make_env(overrides=overrides, **busgym.env_options(policy))
    results = busgym.evaluate(SMALL, policy, 1, seed=5, overrides=overrides)
    for name, value in final_metrics(env, policy, seed=5).items():
        assert value == pytest.approx(results.days(0, name)[0], abs=1e-3)  # actions are float32


def test_the_longest_holds_on_guangzhou_are_not_capped():
    env = gym.make("busgym/Guangzhou-v0", **busgym.env_options("headway:eta=1"))
    holding_s = busgym.evaluate("guangzhou", "headway:eta=1", 1).days(0, "holding_s")[0]
    assert final_metrics(env, "headway:eta=1")["holding_s"] == pytest.approx(holding_s, abs=1e-3)


@pytest.mark.parametrize("policy", ["none", "schedule"])
def test_the_default_action_expresses_no_holding_and_the_schedule(policy):
    expected_s = busgym.evaluate(SMALL, policy, 1).days(0)[0]
    assert final_metrics(make_env(), policy)["cumulative_delay_s"] == pytest.approx(expected_s)


@pytest.mark.parametrize("action", ["slot", "hold", "discrete"])
def test_actions_lie_in_the_action_space(action):
    env = make_env(action=action)
    act = busgym.actor("headway:eta=2", env)

    def checked(observation):
        assert act() in env.action_space
        return act()

    assert sum(info["hold_s"] for info in play_day(env, checked)[2]) > 0


def test_it_acts_for_native_batches_across_days():
    options = busgym.env_options("berrebi")
    expected_s = [busgym.evaluate(SMALL, "berrebi", 2, seed).days(0)[1] for seed in range(3)]
    envs = gym.make_vec(CORRIDOR_ID, 3, scenario=SMALL, **options)
    act = busgym.actor("berrebi", envs)
    envs.reset(seed=0)
    for _ in range(2 * SMALL_DECISIONS + 1):
        *_, infos = envs.step(act())
    assert infos["metrics"]["cumulative_delay_s"] == pytest.approx(expected_s, abs=1e-3)

    envs = VecMonitor(CorridorVecEnv(3, SMALL, **options))
    act = busgym.actor("berrebi", envs)
    envs.seed(0)
    envs.reset()
    for _ in range(2 * SMALL_DECISIONS):
        *_, infos = envs.step(act())
    delays_s = [info["metrics"]["cumulative_delay_s"] for info in infos]
    assert delays_s == pytest.approx(expected_s, abs=1e-3)


def test_it_follows_the_random_corridor_from_day_to_day():
    env = gym.make("busgym/RandomCorridor-v0")
    act = busgym.actor("schedule", env)
    for seed in (0, 1):
        rewards = play_day(env, act, seed)[1]
        assert rewards == pytest.approx(play_day(env, lambda _: np.zeros(1), seed)[1], abs=1e-6)


def test_asking_for_an_action_leaves_the_day_alone():
    env = make_env()
    ask = busgym.actor("berrebi", env)
    asked = play_day(env, lambda _: ask() * 0)
    assert_same(asked, play_day(make_env(), lambda _: np.zeros(1)))


@pytest.mark.parametrize("policy", ["daganzo", "headway:by=group", "berrebi:forecast=perfect"])
def test_an_environment_that_does_not_fit_is_refused_with_the_remedy(policy):
    with pytest.raises(ValueError, match="env_options"):
        busgym.actor(policy, make_env())


def test_it_needs_a_busgym_environment_that_has_been_reset():
    with pytest.raises(ValueError, match="busgym environment"):
        busgym.actor("none", gym.make("CartPole-v1"))
    with pytest.raises(ResetNeeded):
        busgym.actor("none", make_env())()
