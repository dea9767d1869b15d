"""Corridors that change from day to day: by the options of `reset`, or at random."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import CORRIDOR_ID, SMALL, assert_same, constant, make_env, play_day
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv

import busgym
from busgym.envs.sb3 import CorridorVecEnv

LONGER = busgym.uniform_corridor(5, 3, warmup_s=300, rush_s=900, alighting="explicit")
BRIEF = {"rush_h": 1, "headway_s": (400, 600), "stops": (3, 12)}
RANDOM_IDS = [
    name for name in gym.registry if "/Random" in name and gym.spec(name).vector_entry_point
]


def day(env, seed=0, **options):
    env.reset(options=options)
    return play_day(env, constant(0.2), seed)


def test_a_scenario_serves_for_the_coming_days_as_it_is_given():
    env = make_env(overrides={"demand_scale": 2})
    assert_same(day(env, scenario=LONGER), day(make_env(LONGER)))
    assert_same(day(env, 1), day(make_env(LONGER), 1))
    assert env.unwrapped.scenario == LONGER


def test_overrides_replace_those_of_earlier_resets_and_keep_those_of_make():
    made = {"lost_time_s": 3}
    env = make_env(overrides=made)
    for overrides in ({"demand_scale": 2}, {"boarding_s": 1}, {}):
        assert_same(day(env, overrides=overrides), day(make_env(overrides=made | overrides)))


def test_ranges_narrow_the_draws_and_overrides_apply_to_each():
    env = gym.make("busgym/RandomCorridor-v0", ranges={"stops": 5}, overrides={"lost_time_s": 3})
    seen = []
    for options in (None, {"ranges": {"stops": 7}}, {"overrides": {"boarding_s": 1}}, None):
        env.reset(options=options)
        scenario = env.unwrapped.scenario
        seen.append((len(scenario.stops), scenario.lost_time_s, scenario.boarding_s == 1))
    assert seen == [(5, 3, False), (7, 3, False), (7, 3, True), (7, 3, True)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": LONGER}, r"observation space would change from \d+ entries to \d+, since"),
        ({"scenario": "random"}, "would change its size"),
        ({"overrides": {"lines.*.held": False}}, "nothing to decide"),
        ({"overrides": {"demand": 1}}, "demand_scale"),
        ({"overides": {}}, "did you mean 'overrides'"),
        ({"demand_scale": 1}, '"overrides": {"demand_scale"'),
        ({"action": "hold"}, "action is fixed"),
        ({"ranges": {"stops": 3}}, "not drawn at random"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refused_change_says_why_and_leaves_the_day_running(options, message):
    for make in (gym.make, lambda *args, **keys: gym.make_vec(*args, 1, **keys)):
        env, twin = (make(CORRIDOR_ID, scenario=SMALL, observation="full") for _ in range(2))
        assert_same(env.reset(seed=0), twin.reset(seed=0))
        with pytest.raises(busgym.InputError, match=message):
            env.reset(seed=1, options=options)
        action = env.action_space.sample()
        assert_same((env.step(action), env.reset()), (twin.step(action), twin.reset()))


def test_a_full_observation_may_move_to_a_corridor_of_the_same_size():
    env = make_env(observation="full")
    env.reset(options={"overrides": {"lines.L1.name": "A"}})
    assert "is_line[A]" in env.unwrapped.observation_names


def test_minaris_own_reset_option_is_let_through():
    assert_same(*(make_env().reset(seed=0, options=o) for o in ({"minari_autoseed": False}, None)))


@pytest.mark.parametrize(
    "make",
    [make_env, lambda: gym.make_vec(CORRIDOR_ID, 2), lambda: CorridorVecEnv(2)],
    ids=["single", "vector", "sb3"],
)
def test_assigning_a_scenario_is_refused_with_the_way_to_do_it(make):
    with pytest.raises(AttributeError, match=r"scenario.*reset"):
        make().unwrapped.scenario = LONGER


def steps(envs, count):
    envs.action_space.seed(0)
    return [envs.step(envs.action_space.sample()) for _ in range(count)]


def pair(env_id, mode=AutoresetMode.NEXT_STEP, **options):
    looped = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **options)
    return gym.make_vec(env_id, 3, autoreset_mode=mode, **options), looped


@pytest.mark.parametrize("info", ["flat", "nested"])
def test_a_batch_follows_a_curriculum_for_all_its_envs_or_some_as_a_loop_does(info):
    def history(envs):
        some = np.array([False, True, False])
        returned = [envs.reset(seed=0)]
        for options in (
            {"overrides": {"demand_scale": 2}},
            {"reset_mask": some, "scenario": busgym.uniform_corridor(3, 3, rush_s=900)},
            {"overrides": {"lost_time_s": 2}},
            {"scenario": LONGER},
        ):
            returned += [steps(envs, 3), envs.reset(options=options), steps(envs, 32)]
        return returned

    envs, looped = pair(CORRIDOR_ID, scenario=SMALL, info=info)
    assert_same(history(envs), history(looped))
    assert envs.scenario == LONGER


@pytest.mark.parametrize("env_id", RANDOM_IDS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_native_batch_of_random_corridors_gives_what_a_loop_gives(env_id, mode):
    envs, looped = pair(env_id, mode, ranges=BRIEF, render_mode="ansi")
    got, expected = ([own.reset(seed=3), *steps(own, 120)] for own in (envs, looped))
    assert sum(step[2].sum() for step in expected[1:]) >= 5
    assert_same(got, expected)
    assert envs.render() == looped.render()
    assert envs.scenarios == looped.get_attr("scenario")
    with pytest.raises(AttributeError, match="scenarios"):
        _ = envs.scenario


@pytest.mark.parametrize("env_id", RANDOM_IDS)
def test_the_sb3_batch_of_an_id_gives_what_a_loop_gives(env_id):
    def history(envs):
        envs.seed(3)
        envs.set_options([{}, {"ranges": BRIEF | {"stops": 20}}, {"scenario": LONGER}])
        returned = [envs.reset(), envs.get_attr("scenario")[1].model_dump()]
        return returned + [
            envs.step(np.full((3, *envs.action_space.shape), 0.2)) for _ in range(100)
        ]

    looped = DummyVecEnv([lambda: gym.make(env_id, ranges=BRIEF)] * 3)
    assert_same(history(CorridorVecEnv(3, env_id, ranges=BRIEF)), history(looped))


@pytest.mark.parametrize("env_id", RANDOM_IDS)
def test_threads_and_copies_change_nothing_in_a_random_batch(env_id):
    envs, threaded = (gym.make_vec(env_id, 16, ranges=BRIEF, threads=count) for count in (1, 2))
    assert_same(*([own.reset(seed=0), steps(own, 5)] for own in (envs, threaded)))
    twins = [threaded, copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))]
    assert_same([steps(twin, 30) for twin in twins], [steps(envs, 30)] * 3)


def test_both_versions_of_the_random_corridor_play_the_same_days():
    first, second = (gym.make(f"busgym/RandomCorridor-v{n}", info="flat") for n in (0, 1))
    assert_same(day(first), day(second))
    assert type(gym.make_vec("busgym/RandomCorridor-v0", 1)) is gym.vector.SyncVectorEnv
