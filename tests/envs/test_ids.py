"""The ids of whole routes and of streets."""

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import assert_same, constant, play_day

import busgym
from busgym.control.options import ROUTE_OPTIONS
from busgym.envs.multiagent import CorridorAECEnv
from busgym.envs.sb3 import CorridorVecEnv

ROUTE_IDS = [f"busgym/{name}" for name in ("Chicago-v0", "Loop-v0", "Route-v0", "Chengdu-v1")]
ROUTE_IDS.append("busgym/RandomRoute-v0")
STREET_IDS = ["busgym/Avenue-v0", "busgym/Street-v0", "busgym/RandomStreet-v0"]
FIXED_IDS = [env_id for env_id in ROUTE_IDS + STREET_IDS if "Random" not in env_id]


def some_action(env_id):
    return np.float32([0.25, -0.5, 1, 1] if env_id in STREET_IDS else [0.25])


@pytest.mark.parametrize("env_id", ROUTE_IDS)
def test_a_route_id_has_the_route_defaults_and_returns_its_patrons_delay(env_id):
    env = gym.make(env_id)
    assert env.unwrapped.batch.options.model_dump(exclude_defaults=True) == ROUTE_OPTIONS
    _, rewards, infos = play_day(env, constant(0))
    assert rewards.sum() == pytest.approx(-infos[-1]["patron_delay_s"] / 60)
    assert env.observation_space == gym.make("busgym/Chicago-v0").observation_space


@pytest.mark.parametrize("env_id", STREET_IDS)
def test_a_street_id_has_four_levers_and_returns_its_person_delay(env_id):
    env = gym.make(env_id)
    env.action_space.seed(0)
    _, rewards, infos = play_day(env, lambda _: env.action_space.sample(), seed=1)
    assert rewards.sum() == pytest.approx(-infos[-1]["person_delay_s"] / 60, rel=1e-12)
    assert infos[-1]["cross_delay_s"] > 0
    assert env.action_space == gym.spaces.Box(-1, 1, (4,), np.float32)
    assert env.observation_space == gym.make("busgym/Avenue-v0").observation_space


@pytest.mark.parametrize("env_id", STREET_IDS)
def test_all_zeros_hold_to_the_midpoint_and_leave_the_rest_neutral(env_id):
    only_held = gym.make(env_id, levers=["hold"], action="midpoint")
    assert_same(play_day(gym.make(env_id), constant(0, 4)), play_day(only_held, constant(0)))


def test_a_fork_of_a_street_takes_orders_alone_and_in_a_batch():
    env, action = gym.make("busgym/Avenue-v0").unwrapped, some_action("busgym/Avenue-v0")
    env.reset(seed=0)
    for _ in range(30):
        env.step(action)
    alone, batch = env.fork(7), env.forks([6, 7])
    for _ in range(30):
        assert_same(alone.step(action)[0], batch.step(np.array([-action, action]))[0][1])


@pytest.mark.parametrize("env_id", ROUTE_IDS + STREET_IDS)
def test_both_batches_play_the_days_of_the_single_environment(env_id):
    action = some_action(env_id)
    observations, rewards, infos = play_day(gym.make(env_id), lambda _: action, seed=4)
    native, sb3, actions = gym.make_vec(env_id, 2), CorridorVecEnv(2, env_id), [0 * action, action]
    assert type(native).__name__ == "CorridorVectorEnv"
    sb3.seed(3)
    for envs, first in ((native, native.reset(seed=3)[0]), (sb3, sb3.reset())):
        steps = [envs.step(np.array(actions)) for _ in rewards]
        seen = np.array([first[1], *(step[0][1] for step in steps)])
        assert_same(seen[:-1], observations[:-1])
        assert [step[1][1] for step in steps] == rewards.astype(steps[0][1].dtype).tolist()
    assert steps[-1][-1][1].items() >= infos[-1].items()


@pytest.mark.parametrize("env_id", FIXED_IDS)
def test_an_agent_per_bus_plays_the_day_of_the_single_environment(env_id):
    action = some_action(env_id)
    observations, rewards, infos = play_day(gym.make(env_id), lambda _: action, seed=4)
    env, seen = CorridorAECEnv(env_id, agent_per="bus"), []
    env.reset(seed=4)
    returns = dict.fromkeys(env.agents, 0)
    for agent in env.agent_iter():
        observation, reward, terminated, _, info = env.last()
        returns[agent] += reward
        seen += [] if terminated else [observation]
        env.step(None if terminated else action)
    assert_same((np.array(seen), info), (observations[:-1], infos[-1]))
    assert returns == pytest.approx(dict.fromkeys(returns, rewards.sum()))


def test_the_second_chengdu_is_the_first_with_points_after_every_fifth_stop():
    fifths = [stop.name for stop in busgym.load_scenario("chengdu").stops[4:-1:5]]
    keys = {"patrons_start": "first_bus", "control_points": ["entry", *fifths], "demand_scale": 2}
    env = gym.make("busgym/Chengdu-v1", overrides={"demand_scale": 2})
    expected = busgym.load_scenario("chengdu", keys | {"name": "chengdu-route"})
    assert env.unwrapped.scenario == expected


@pytest.mark.parametrize("policy", ["bartholdi", "agent:general"])
def test_a_policys_own_options_outweigh_those_of_a_route_id(policy):
    env = gym.make("busgym/Route-v0", **busgym.env_options(policy))
    *_, infos = play_day(env, busgym.actor(policy, env))
    (expected_s,) = busgym.evaluate("two-way", policy, 1).days(0, "patron_delay_s")
    assert infos[-1]["patron_delay_s"] == pytest.approx(expected_s, abs=0.01)
