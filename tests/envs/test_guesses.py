"""An environment whose defaults are surely not meant says so once, and any other stays quiet."""

import gymnasium as gym
import numpy as np
import pytest
from corridors import corridor, line, stop
from env_helpers import STREET_ID, assert_same, constant, make_street, play_day, small_street

import busgym
from busgym.control.options import ROUTE_OPTIONS
from busgym.envs.multiagent import CorridorAECEnv
from busgym.envs.sb3 import CorridorVecEnv

CHICAGO, ROUTE = "busgym/Chicago-v0", "busgym/Route-v0"
ADAPTERS = {
    "sb3": lambda scenario, **options: CorridorVecEnv(2, scenario, **options),
    "pettingzoo": CorridorAECEnv,
    "single": lambda scenario, **more: gym.make("busgym/Corridor-v0", scenario=scenario, **more),
    "batch": lambda scenario, **more: gym.make_vec("busgym/Corridor-v0", scenario=scenario, **more),
}


def options_of(env):
    return env.unwrapped.batch.options


@pytest.mark.parametrize("make", ADAPTERS.values(), ids=ADAPTERS)
def test_a_route_by_name_keeps_its_defaults_and_is_told_of_its_id_once(make, notes):
    assert [options_of(make("chicago")).reward for _ in range(2)] == ["delay"] * 2
    (note,) = notes()
    assert CHICAGO in note
    assert options_of(make(CHICAGO)) == options_of(gym.make(CHICAGO))
    assert notes() == []


@pytest.mark.parametrize("make", ADAPTERS.values(), ids=ADAPTERS)
def test_a_route_of_ones_own_takes_an_ids_options_by_env_id(make, notes, tmp_path):
    busgym.save_scenario(busgym.load_scenario("loop", {"name": "own"}), path := tmp_path / "a.toml")
    assert options_of(make(path, env_id=ROUTE)) == options_of(gym.make(ROUTE))
    assert notes() == []
    make(path)
    (note,) = notes()
    assert f'env_id="{ROUTE}"' in note


def test_random_routes_and_a_reset_to_a_route_are_told_too(notes):
    CorridorVecEnv(1, "random-route")
    gym.make("busgym/Guangzhou-v0").reset(options={"scenario": "busgym/Loop-v0"})
    first, second = notes()
    assert "busgym/RandomRoute-v0" in first
    assert "busgym/Loop-v0" in second


def test_what_was_stated_or_suits_needs_no_note(notes):
    for env_id in (each for each in gym.registry if each.startswith("busgym/")):
        gym.make(env_id)
    CorridorVecEnv(1, "chicago", reward="delay")
    CorridorVecEnv(1, "chicago", **ROUTE_OPTIONS)
    gym.make("busgym/Guangzhou-v0", overrides={"compliance": 0.7}, action="midpoint")
    gym.make(CHICAGO, reward="patron_time")
    assert [note for note in notes() if "warmup_s" not in note] == []


def test_the_route_observation_without_its_action_and_forecast_is_noted(notes):
    gym.make("busgym/Corridor-v0", observation="route")
    (note,) = notes()
    assert 'action="slot", forecast="schedule"' in note


@pytest.mark.parametrize("env_id", ["busgym/Loop-v0", "busgym/RandomRoute-v0"])
def test_a_reward_that_a_ring_can_game_is_noted(env_id, notes):
    gym.make(env_id, reward="patron_time")
    (note,) = notes()
    assert 'reward="patron_delay"' in note


@pytest.mark.parametrize(
    ("scenario", "overrides", "way"),
    [
        ("avenue", {}, 'id "busgym/Avenue-v0"'),
        ("random-street", {}, 'id "busgym/RandomStreet-v0"'),
        ("avenue", {"name": "own"}, f'env_id="{STREET_ID}"'),
        ("chicago", {"min_speed": 0.8}, f'env_id="{STREET_ID}"'),
        ("chicago", {"name": "own", "hold_limit_s": 60}, f'env_id="{ROUTE}"'),
    ],
)
def test_a_street_by_name_is_told_of_the_id_that_has_its_levers(scenario, overrides, way, notes):
    CorridorVecEnv(1, scenario, overrides)
    (note,) = notes()
    assert way in note


def test_the_street_observation_without_its_action_and_forecast_is_noted(notes):
    gym.make("busgym/Corridor-v0", observation="street")
    (note,) = notes()
    assert STREET_ID in note


@pytest.mark.parametrize("env_id", ["busgym/Avenue-v0", "busgym/RandomStreet-v0"])
def test_a_reward_under_which_priority_is_free_is_noted(env_id, notes):
    gym.make(env_id, reward="patron_delay", levers=["hold", "speed"])
    assert notes() == []
    gym.make(env_id, reward="patron_delay")
    (note,) = notes()
    assert 'reward="person_delay"' in note


def test_entries_without_effect_get_one_note(notes):
    gym.make(STREET_ID, scenario="chicago")
    gym.make("busgym/RandomRoute-v0", levers=["hold", "speed"])
    make_street(levers=["speed"], slot_range=2)
    of_all, of_speed, of_hold = notes()
    assert "speed, drop_off, priority orders" in of_all
    assert "min_speed" in of_speed
    assert "slot_range has no effect" in of_hold


@pytest.mark.parametrize(("options", "count"), [({}, 0), ({"levers": ["priority"]}, 1)])
def test_after_a_reset_only_chosen_levers_are_noted(options, count, notes):
    make_street(**options).reset(options={"scenario": small_street(priority_s=0)})
    assert sum("priority orders" in note for note in notes()) == count


def test_random_routes_without_rings_may_have_that_reward(notes):
    gym.make("busgym/RandomRoute-v0", reward="patron_time", ranges={"fleet": "none"})
    assert notes() == []


@pytest.mark.parametrize("env_id", ["busgym/Loop-v0", "busgym/RandomRoute-v0"])
def test_a_wrapper_that_draws_leaves_the_seeds_days_as_they_are(env_id):
    plain, sticky = gym.make(env_id), gym.wrappers.StickyAction(gym.make(env_id), 0.5)
    for seed in (3, None, None):
        assert_same(*(play_day(env, constant(0), seed) for env in (sticky, plain)))


def test_nor_do_draws_from_a_batchs_generators_change_them():
    plain, shared = (gym.make_vec("busgym/Corridor-v0", 2) for _ in range(2))
    for envs in (plain, shared):
        envs.reset(seed=0)
    first = shared.np_random[0].random()
    assert_same(shared.reset(), plain.reset())
    assert shared.np_random[0].random() != first


def test_a_generator_that_is_handed_over_gives_the_days_that_it_would_have_given():
    first, second = (gym.make("busgym/Corridor-v0") for _ in range(2))
    first.reset(seed=0), first.reset(), second.reset(seed=1)
    second.np_random = np.random.default_rng()
    second.np_random.bit_generator.state = first.np_random.bit_generator.state
    assert_same(*(play_day(env, constant(0), None) for env in (first, second)))


def jammed(boardings_per_h):
    """At 1,620 an hour each stop multiplies a bus's lateness by ten, and the day never ends."""
    stops = [stop("S0", boarding_s=0), *(stop(f"S{index}", link_s=60) for index in range(1, 30))]
    flows = [1e6 if boardings_per_h else 0] + [boardings_per_h] * 29
    return corridor(stops, [line("A", [100, 200], boardings_per_h=flows)])


def test_an_overloaded_day_is_truncated_alone_in_every_adapter(notes):
    scenarios, actions = [jammed(1620), jammed(0)], np.zeros((2, 1), np.float32)
    native = gym.make_vec("busgym/Corridor-v0", 2, scenario=scenarios[1], info="flat")
    looped = gym.make_vec("busgym/Corridor-v0", 2, "sync", scenario=scenarios[1], info="flat")
    for envs in (native, looped):
        envs.reset(seed=0)
        envs.reset(options={"scenario": scenarios[0], "reset_mask": np.array([True, False])})
    steps = [[envs.step(actions)[:4] for _ in range(3)] for envs in (native, looped)]
    assert_same(*steps)
    assert [flags.tolist() for flags in steps[0][1][2:]] == [[False, True], [True, False]]
    assert sum("truncated" in note for note in notes()) == 1

    sb3 = CorridorVecEnv(2, scenarios[1])
    sb3.set_options([{"scenario": each} for each in scenarios])
    sb3.reset(), sb3.step(actions)
    *_, dones, infos = sb3.step(actions)
    assert dones.all()
    assert [(x["TimeLimit.truncated"], "metrics" in x) for x in infos] == [(1, 0), (0, 1)]

    agents = CorridorAECEnv(scenarios[0], agent_per="bus")
    agents.reset(), agents.step(actions[0]), agents.step(actions[0])
    assert agents.truncations == {"bus_0": True, "bus_1": True}


def test_each_agent_is_shown_its_own_holds_and_the_parts_of_its_own_reward():
    env = CorridorAECEnv(CHICAGO, agent_per="bus", action="hold", max_hold_s=100)
    env.reset(seed=0)
    held_s = dict.fromkeys(env.agents, 0.0)
    for agent in env.agent_iter():
        _, reward, ended, _, info = env.last()
        assert info["reward_delay"] + info["reward_regularity"] == pytest.approx(reward)
        held_s[agent] += info["hold_s"]
        env.step(None if ended else np.float32([agent == "bus_2"]))
    assert held_s["bus_2"] == pytest.approx(500)
    assert sum(held_s.values()) == pytest.approx(info["holding_s"] * len(held_s))


def test_the_state_keeps_its_space_or_the_corridor_is_refused():
    env = CorridorAECEnv("busgym/Corridor-v0", {"rush_s": 1800})
    space = env.state_space
    env.reset(options={"overrides": {"rush_s": 900}})
    assert env.state() in space == env.state_space
    with pytest.raises(busgym.InputError, match="does not fit state_space"):
        env.reset(options={"overrides": {"rush_s": 3600}})
    unasked = CorridorAECEnv("busgym/Corridor-v0", {"rush_s": 1800})
    unasked.reset(options={"overrides": {"rush_s": 3600}})
    assert unasked.state() in unasked.state_space


def test_a_reward_under_which_passing_patrons_is_free_gets_a_note(notes):
    gym.make("busgym/Avenue-v0", reward="delay", levers=("hold", "speed"))
    assert notes() == []
    gym.make("busgym/Avenue-v0", reward="delay", levers=("drop_off",))
    assert "leaves out the patrons whom a bus passes" in notes()[0]
