import copy
import warnings
from collections import Counter

import numpy as np
import pytest
from env_helpers import (
    SMALL,
    SMALL_DECISIONS,
    STREET_ID,
    assert_same,
    constant,
    make_env,
    make_street,
    play_day,
    small_street,
)
from gymnasium.error import ResetNeeded

import busgym
from busgym.envs.multiagent import CorridorAECEnv

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from pettingzoo.test import api_test, render_test, seed_test  # imports its own old modules

POINTS = {"control_points": ["entry", "S2"]}
VARIANTS = {
    "default": {},
    "guangzhou": {"scenario": "guangzhou"},
    "discrete": {"scenario": SMALL, "action": "discrete", "observation": "full"},
    "points": {"scenario": SMALL, "overrides": POINTS, "agent_per": "point"},
    "trips": {"scenario": SMALL, "overrides": POINTS, "agent_per": "bus"},
    "fleet": {"scenario": "busgym/Route-v0", "agent_per": "bus"},
    "ring": {"scenario": "busgym/Loop-v0", "agent_per": "bus"},
    "own credit": {"scenario": "busgym/Loop-v0", "agent_per": "bus", "credit": "own"},
    "avenue": {"scenario": "busgym/Avenue-v0", "agent_per": "point"},
    "street": {"scenario": small_street(), "env_id": STREET_ID, "agent_per": "bus"},
    "no hold": {"scenario": small_street(), "levers": ["priority", "speed"]},
}


def turns(env, act=lambda observation: [0.25], seed=0):
    """Each turn's agent, and what `last` told it."""
    if seed is not None:
        env.reset(seed=seed)
    played = []
    for agent in env.agent_iter():
        observation, _, terminated, _, _ = last = env.last()
        played.append((agent, *last))
        env.step(None if terminated else act(observation))
    return played


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_pettingzoo_api_and_seed_tests_pass(options):
    api_test(CorridorAECEnv(**options), num_cycles=1000)
    seed_test(lambda: CorridorAECEnv(**options))


def test_pettingzoo_render_test_passes():
    render_test(lambda render_mode=None: CorridorAECEnv(SMALL, render_mode=render_mode))


@pytest.mark.parametrize("agent_per", ["line", "point"])
def test_agents_see_the_day_of_the_single_environment_and_each_gets_its_return(agent_per):
    observations, rewards, infos = play_day(make_env(overrides=POINTS), constant(0.25), seed=3)
    env = CorridorAECEnv(SMALL, POINTS, agent_per=agent_per)
    played = turns(env, seed=3)
    assert_same(np.array([turn[1] for turn in played if not turn[3]]), observations[:-1])
    for agent in env.possible_agents:
        own = [turn for turn in played if turn[0] == agent]
        assert len(own) == SMALL_DECISIONS + 1
        assert sum(turn[2] for turn in own) == pytest.approx(rewards.sum())
        assert own[-1][5]["metrics"] == infos[-1]["metrics"]


def test_a_turn_goes_to_the_line_whose_bus_has_come():
    env = CorridorAECEnv(SMALL, observation="full")
    for agent, observation, *_ in turns(env):
        assert observation[env.observation_names.index(f"is_line[{env.agent_names[agent]}]")] == 1


def test_a_line_that_is_not_held_has_no_agent():
    env = CorridorAECEnv(SMALL, {"lines.L1.held": False})
    assert env.agent_names == {"line_1": "L2"}
    assert Counter(turn[0] for turn in turns(env)) == {"line_1": SMALL_DECISIONS / 2 + 1}


def test_point_agents_are_named_upstream_first():
    env = CorridorAECEnv(SMALL, {"control_points": ["S2", "entry"]}, agent_per="point")
    assert env.agent_names == {"point_0": "entry", "point_1": "S2"}


def test_a_bus_agent_is_a_vehicle_of_a_fleet_and_else_a_rush_trip():
    env = CorridorAECEnv(SMALL, POINTS | {"lines.L2.fleet": 2}, agent_per="bus")
    trips = [f"L1, trip {trip}" for trip in range(3, 9)]  # two run in the warm-up
    assert list(env.agent_names.values()) == [*trips, "L2, vehicle 1", "L2, vehicle 2"]
    decided = Counter(env.agent_names[turn[0]] for turn in turns(env) if not turn[3])
    assert decided == dict.fromkeys(trips, 2) | {"L2, vehicle 1": 6, "L2, vehicle 2": 6}


@pytest.mark.parametrize(
    ("levers", "ordered", "neutral"),
    [
        (["hold", "speed", "drop_off", "priority"], [0.5, -1, 1, 1], [-1, 0, 0, 0]),
        (["speed", "hold"], [-1, 0.5], [0, -1]),
        (["speed"], [-1], [0]),
    ],
)
def test_the_buses_of_an_agent_that_has_left_get_no_hold_and_no_order(levers, ordered, neutral):
    single = make_street(levers=levers).unwrapped
    *_, infos = play_day(single, lambda _: neutral if single.batch.decisions().line[0] else ordered)
    env = CorridorAECEnv(small_street(), env_id=STREET_ID, levers=levers)
    env.reset(seed=0)
    env.truncations["line_1"] = True
    for _ in env.agent_iter():
        *_, terminated, truncated, info = env.last()
        env.step(None if terminated or truncated else ordered)
    for measure in ("person_delay_s", "holding_s", "slowing_s"):
        assert info[measure] == infos[-1][measure]


def test_a_rule_plays_as_it_does_in_evaluate():
    env = CorridorAECEnv(SMALL, **busgym.env_options("headway"))
    metrics = turns(env, busgym.actor("headway", env))[-1][5]["metrics"]
    expected_s = busgym.evaluate(SMALL, "headway", 1).days(0)[0]
    assert metrics["cumulative_delay_s"] == pytest.approx(expected_s, abs=0.01)


def test_a_bad_action_changes_nothing_and_a_copy_continues_identically():
    env = CorridorAECEnv(SMALL)
    env.reset(seed=0)
    for _ in range(5):
        env.step([1])
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="nan"):
        env.step([np.nan])
    assert_same(turns(env, seed=None), turns(twin, seed=None))


def test_stepping_outside_a_day_asks_for_a_reset():
    env = CorridorAECEnv(SMALL)
    with pytest.raises(ResetNeeded):
        env.observe("line_0")
    turns(env)
    with pytest.raises(ResetNeeded):
        env.step([0])


def test_an_unknown_kind_of_agent_is_refused():
    with pytest.raises(ValueError, match="did you mean 'line'"):
        CorridorAECEnv(agent_per="lines")


def test_truncated_agents_leave_after_a_step_of_none():
    env = CorridorAECEnv(SMALL)
    env.reset(seed=0)
    env.truncations = dict.fromkeys(env.agents, True)
    for _ in env.agent_iter(2):
        env.step(None)
    assert env.agents == []


@pytest.mark.parametrize("gone", ["line_0", "line_1"])
def test_the_buses_of_an_agent_that_has_left_are_not_held(gone):
    env, twin = CorridorAECEnv(SMALL), CorridorAECEnv(SMALL)
    twin.reset(seed=0)
    while not twin.terminations[gone]:
        twin.step([-1 if twin.agent_selection == gone else 1])
    env.reset(seed=0)
    env.truncations[gone] = True
    total = 0
    for agent in env.agent_iter():
        _, reward, terminated, truncated, info = env.last()
        total += reward * (agent != gone)
        env.step(None if terminated or truncated else [1])
    assert info["metrics"] == twin.infos[gone]["metrics"]
    assert total == pytest.approx(-info["metrics"]["cumulative_delay_s"] / 60)


def test_a_reset_changes_the_corridor_unless_that_needs_a_new_agent():
    env, overrides = CorridorAECEnv(SMALL), {"lines.L1.held": False, "demand_scale": 2}
    env.reset(options={"overrides": overrides})
    assert (env.agents, env.possible_agents) == (["line_1"], ["line_0", "line_1"])
    with pytest.raises(busgym.InputError, match="line_2, which is not in possible_agents"):
        env.reset(options={"scenario": "uniform"})
    with pytest.raises(busgym.InputError, match="agents would change"):
        env.reset(options={"scenario": "random"})
    assert_same(turns(env), turns(CorridorAECEnv(SMALL, overrides)))
