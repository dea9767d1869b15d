import copy
import json
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import (
    SMALL,
    SMALL_DECISIONS,
    TESTS,
    assert_same,
    constant,
    make_env,
    play_day,
)
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3
from stable_baselines3.common.env_util import make_vec_env

import busgym

IDS = [env_id for env_id in gym.registry if env_id.startswith("busgym/")]
every_id = pytest.mark.parametrize("env_id", IDS)


def test_the_documented_ids_are_registered():
    page = (TESTS.parent / "docs" / "environment.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+-v\d)`", page)
    assert set(IDS) == {f"busgym/{name}" for name in names}


@every_id
@pytest.mark.parametrize("options", [{}, {"action": "hold"}, {"action": "discrete"}], ids=str)
def test_both_checkers_pass(env_id, options):
    if options.get("action") == "discrete":
        options = options | {"levers": ["hold"]}
    check_env(gym.make(env_id, **options).unwrapped, skip_render_check=bool(options))
    check_env_for_sb3(gym.make(env_id, **options).unwrapped)


def test_both_checkers_pass_with_every_option_changed():
    env = make_env(
        overrides={"alighting": "explicit"},
        observation="full",
        forecast="perfect",
        reward="patron_time",
        regularity_weight=1,
        control_point="first_stop",
        lanes="group",
        render_mode="rgb_array",
    ).unwrapped
    check_env(env, skip_render_check=True)
    check_env_for_sb3(env, skip_render_check=False)


@every_id
@pytest.mark.parametrize("action", [-1, 0, 1])
def test_a_whole_day_stays_in_bounds_under_extreme_actions(env_id, action):
    env = gym.make(env_id, slot_range=20)
    observations, rewards, infos = play_day(env, constant(action, env.action_space.shape))
    assert all(observation in env.observation_space for observation in observations)
    assert np.isfinite(rewards).all()
    json.dumps(infos, allow_nan=False)


def test_guangzhou_has_a_step_for_each_of_its_442_held_rush_buses():
    assert len(play_day(gym.make("busgym/Guangzhou-v0"), constant(0))[1]) == 442


def test_each_control_point_adds_a_step_for_every_bus():
    env = make_env(overrides={"control_points": ["entry", "S1", "S2"]})
    assert len(play_day(env, constant(0))[1]) == 3 * SMALL_DECISIONS


def test_a_step_returns_plain_python_types():
    env = make_env()
    env.reset(seed=0)
    for _ in range(SMALL_DECISIONS):
        observation, reward, terminated, truncated, info = env.step(np.zeros(1, np.float32))
        assert observation.dtype == np.float32
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        assert ("metrics" in info) == terminated
    assert terminated


def test_a_measure_without_data_is_none():
    *_, infos = play_day(make_env(overrides={"demand_scale": 0}), constant(0))
    assert infos[-1]["metrics"]["patron_wait_s"] is None


def test_a_seed_repeats_its_day_whatever_came_before():
    env = make_env()
    first = play_day(env, constant(0.3), seed=5)
    play_day(env, constant(1), seed=6)
    env.reset(seed=7)
    env.step(np.ones(1, np.float32))
    assert_same(play_day(env, constant(0.3), seed=5), first)


def test_other_seeds_and_later_resets_give_other_days():
    env = make_env()
    returns = {play_day(env, constant(0), seed)[1].sum() for seed in (0, None, None, 1, 2)}
    assert len(returns) == 5


def test_environments_share_no_random_state():
    alone = play_day(make_env(), constant(0), seed=3)
    other = make_env()

    def act_while_disturbing(observation):
        np.random.seed(0)
        other.reset(seed=9)
        return np.zeros(1, np.float32)

    assert_same(play_day(make_env(), act_while_disturbing, seed=3), alone)


def test_buses_arrive_at_the_same_times_whatever_the_actions():
    times_s = [
        [info["time_s"] for info in play_day(make_env(), constant(action))[2][:-1]]
        for action in (-1, 1)
    ]
    assert times_s[0] == times_s[1]


def test_returned_objects_belong_to_the_caller():
    env, twin = make_env(), make_env()
    kept = [env.reset(seed=0)[0]]
    expected = [twin.reset(seed=0)[0].copy()]
    for _ in range(3):
        kept.append(env.step(np.zeros(1, np.float32))[0])
        expected.append(twin.step(np.zeros(1, np.float32))[0].copy())
    assert_same(kept, expected)


@pytest.mark.parametrize(
    "env_id", ["busgym/Corridor-v0", "busgym/RandomCorridor-v0", "busgym/Avenue-v0"]
)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_day_continues_identically(env_id, clone):
    env = gym.make(env_id, render_mode="ansi", regularity_weight=1)
    ones = np.ones(env.action_space.shape, np.float32)
    env.reset(seed=1)
    for _ in range(5):
        env.step(ones)
    env.render()

    def rest(own):
        steps = [own.step(0 * ones)]
        while not steps[-1][2]:
            steps.append(own.step(0 * ones))
        return steps, own.reset()

    twin = clone(env)
    assert_same(rest(env), rest(twin))


def test_close_is_safe_before_reset_and_twice():
    env = make_env(render_mode="rgb_array")
    env.close()
    env.reset(seed=0)
    frame = env.render()
    env.close()
    env.close()
    assert frame.dtype == np.uint8 and frame.shape[2] == 3


def test_stepping_outside_a_day_asks_for_a_reset():
    env = make_env(render_mode="ansi").unwrapped
    with pytest.raises(ResetNeeded):
        env.render()
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(1, np.float32))
    play_day(env, constant(0))
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(1, np.float32))


def test_rendering_leaves_the_day_alone():
    env = make_env(render_mode="ansi")

    def draw_and_act(observation):
        assert "S3" in env.render()
        return np.zeros(1, np.float32)

    assert_same(play_day(env, draw_and_act), play_day(make_env(), constant(0)))


def test_make_vec_env_works_with_the_id_that_imports_busgym():
    envs = make_vec_env("busgym:busgym/Corridor-v0", n_envs=2, env_kwargs={"scenario": SMALL})
    envs.reset()
    for _ in range(SMALL_DECISIONS):
        *_, infos = envs.step(np.zeros((2, 1), np.float32))
    assert envs.render_mode == "rgb_array"
    assert [info["episode"]["l"] for info in infos] == [SMALL_DECISIONS] * 2


def test_a_scenario_may_be_a_name_a_path_or_an_object(tmp_path):
    scenario, path = busgym.load_scenario("uniform"), tmp_path / "my.toml"
    busgym.save_scenario(scenario, path)
    expected = play_day(gym.make("busgym/Corridor-v0"), constant(0))
    for given in ("uniform", path, str(path), scenario):
        assert_same(play_day(make_env(given), constant(0)), expected)


def test_the_random_corridor_changes_with_each_day_and_repeats_with_its_seed():
    env = gym.make("busgym/RandomCorridor-v0", overrides={"lost_time_s": 6})
    scenarios = []
    for seed in (0, None, 0):
        env.reset(seed=seed)
        scenarios.append(env.unwrapped.scenario)
    assert scenarios[0] == scenarios[2] != scenarios[1]
    assert {scenario.lost_time_s for scenario in scenarios} == {6}


@pytest.mark.parametrize("options", [{"observation": "full"}, {"scenario": "chengdu"}])
def test_the_random_corridor_refuses_what_needs_a_fixed_one(options):
    with pytest.raises(ValueError, match=r"corridor|scenario"):
        gym.make("busgym/RandomCorridor-v0", **options)
