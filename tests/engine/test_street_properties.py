"""What holds on every street, under any orders. test_properties.py takes streets too."""

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import RandomOrders, quick, quicker, seeds, street_policies, streets
from corridors import assert_same_day, corridor, day, line, measures, onward_s, rows, stop
from hypothesis import given
from hypothesis import strategies as st

import busgym

STREET_ID = "busgym/Street-v0"
ROUNDING_S = 1e-6


def with_incidents(scenario, **keys):
    incidents = [each.model_dump() | keys for each in scenario.incidents]
    return busgym.load_scenario(scenario, {"incidents": incidents})


def steps(env, seed):
    """What each step of a day under random actions returns, from the reset on."""
    observation, _ = env.reset(seed=seed)
    rng, is_over = np.random.default_rng(seed), False
    yield observation, 0.0, {}
    while not is_over:
        observation, reward, is_over, _, info = env.step(rng.uniform(-1.2, 1.2, 4))
        yield observation, reward, info


@quick
@given(streets(), st.sampled_from(["person_delay", "delay"]), seeds)
def test_the_return_is_minus_the_measure_in_minutes(scenario, reward, seed):
    env = gym.make(STREET_ID, scenario=scenario, reward=reward).unwrapped
    observations, rewards, infos = zip(*steps(env, seed), strict=True)
    measure = "person_delay_s" if reward == "person_delay" else "cumulative_delay_s"
    assert sum(rewards) == pytest.approx(-infos[-1][measure] / 60, abs=1e-8)
    assert all(observation in env.observation_space for observation in observations)


@quicker
@given(streets(), seeds)
def test_a_batch_plays_the_days_of_single_environments(scenario, seed):
    batch = gym.make_vec(STREET_ID, 2, scenario=scenario)
    single = steps(gym.make(STREET_ID, scenario=scenario).unwrapped, seed)
    np.testing.assert_array_equal(batch.reset(seed=[0, seed])[0][1], next(single)[0])
    rng = np.random.default_rng(seed)
    for observation, reward, _ in single:
        observations, rewards, *_ = batch.step([np.ones(4), rng.uniform(-1.2, 1.2, 4)])
        np.testing.assert_array_equal(observations[1], observation)
        assert rewards[1] == reward


@quick
@given(streets(), street_policies, seeds)
def test_a_seed_fixes_the_patrons_whatever_the_orders(scenario, policy, seed):
    scenario = busgym.load_scenario(scenario, {"patrons_start": "zero"})
    records = [busgym.record_day(scenario, each, seed) for each in ("none", policy)]
    late_s = max(record.table["departure_s"].max() for record in records)
    free, ordered = (
        record.waiting([late_s])[0]
        + np.bincount(record.table["stop_index"], record.table["boardings"])
        for record in records
    )
    assert (free == ordered).all()


@quicker
@given(streets(most_signals=0, link_passing=True, incidents=[]), seeds)
def test_a_seed_fixes_the_links_that_a_speed_divides(scenario, seed):
    free, ordered = (day(scenario, each, seed) for each in ("none", RandomOrders(seed)))
    is_same_bus = (np.diff(free["bus"]) == 0) & (np.diff(free["line_index"]) == 0)
    free_s, ordered_s = (table["arrival_s"][1:] - onward_s(table)[:-1] for table in (free, ordered))
    speeds = ordered.get("speed", np.ones(len(free["bus"])))[1:]
    assert ((scenario.min_speed <= speeds) & (speeds <= scenario.max_speed)).all()
    assert (ordered_s * speeds)[is_same_bus] == pytest.approx(free_s[is_same_bus], abs=ROUNDING_S)


@quick
@given(streets(), street_policies, seeds)
def test_the_time_in_a_berth_counts_once(scenario, policy, seed):
    table, measured = day(scenario, policy, seed), measures(scenario, policy, seed)
    holds_s = np.concatenate([table["hold_before_s"], table["hold_after_s"]])
    assert measured["longest_hold_s"] == pytest.approx(holds_s.max())
    if scenario.hold_limit_s is not None:
        assert holds_s.max() <= scenario.hold_limit_s + ROUNDING_S
    start_s = table.get("wait_start_s", np.nan)
    release_s = start_s + table.get("rest_after_s", 0) + table["hold_after_s"]
    assert not (table["door_close_s"] < release_s - ROUNDING_S).any()
    calls = rows(table, table["is_rush"] & ~table["is_skipped"])
    busy_s = calls["door_close_s"] - calls["door_open_s"] + scenario.pull_in_s + scenario.pull_out_s
    delays_s = calls["departure_s"] - calls["arrival_s"] - busy_s
    for index in set(calls["stop_index"]):
        delay_s = delays_s[calls["stop_index"] == index].mean()
        assert measured["stop_delay_s"][index] == pytest.approx(delay_s, abs=ROUNDING_S)


@quicker
@given(streets(), seeds)
def test_a_limit_of_zero_gives_the_day_without_holding(scenario, seed):
    points = scenario.control_points or ["entry"]
    days = (
        day(scenario, policy, seed, hold_limit_s=0, control_points=points)
        for policy in ("none", "headway:eta=2")
    )
    assert_same_day(*days)


@quicker
@given(streets(), street_policies, seeds)
def test_incidents_without_a_chance_change_nothing(scenario, policy, seed):
    never = measures(with_incidents(scenario, chance=0), policy, seed)
    np.testing.assert_equal(never, measures(scenario, policy, seed, incidents=[]))


@quicker
@given(streets(), seeds)
def test_nothing_tells_of_an_incident_that_has_not_begun(scenario, seed):
    calm, troubled = (
        gym.make(STREET_ID, scenario=with_incidents(scenario, chance=chance, start_s=900)).unwrapped
        for chance in (0, 1)
    )
    for first, second in zip(steps(calm, seed), steps(troubled, seed), strict=True):
        if (view := calm.view()).time_s >= 900:
            break
        np.testing.assert_equal(first, second)
        assert view == troubled.view()


@quicker
@given(streets(), seeds)
def test_a_day_forked_again_and_again_looks_the_same_and_ends_whole(scenario, seed):
    env = gym.make(STREET_ID, scenario=scenario).unwrapped
    env.reset(seed=seed)
    rng, total, is_over = np.random.default_rng(seed), 0.0, False
    while not is_over:
        if rng.random() < 0.2:
            fork = env.fork(int(rng.integers(100)))
            assert fork.view() == env.view()
            np.testing.assert_array_equal(fork.batch.observations, env.batch.observations)
            env = fork
        _, reward, is_over, _, info = env.step(rng.uniform(-1.2, 1.2, 4))
        total += reward
    assert total == pytest.approx(-info["person_delay_s"] / 60, abs=1e-8)


@quick
@given(streets(), seeds)
def test_a_fork_owes_nothing_to_the_future_that_it_replaces(scenario, seed):
    env = gym.make(STREET_ID, scenario=scenario).unwrapped
    played = steps(env, seed)
    for _ in range(1 + seed % env.batch.decisions_per_day):
        next(played)
    once, twice = (rest_of_day(fork) for fork in (env.fork(7), env.fork(1).fork(7)))
    assert once == pytest.approx(twice, abs=1e-9)


def rest_of_day(env):
    rewards, is_over = [], False
    while not is_over:
        _, reward, is_over, _, _ = env.step(np.full(4, 0.3))
        rewards.append(reward)
    return rewards


def test_a_fork_draws_an_incident_given_that_it_has_not_begun():
    """Half of the days have a stall, and half of those have it in the second half of the rush.

    So a day that has seen none by then has one to come with the chance ¼ / (½ + ¼) = ⅓.
    """
    stall = {"kind": "stall", "duration_s": 1000, "chance": 0.5, "stop": "B"}
    lines = [line("L", [500, 1000])]
    scenario = corridor([stop("A"), stop("B", link_s=10)], lines, incidents=[stall])
    env = gym.make(STREET_ID, scenario=scenario, levers=("speed",)).unwrapped
    calm = (x for x in range(99) if measures(scenario, seed=x)["trip_time_s"] < 500)
    env.reset(seed=next(calm))
    forks = env.forks(range(3000))
    for _ in range(2):
        info = forks.step(np.zeros((3000, 1)))[-1]
    assert (info["trip_time_s"] > 500).mean() == pytest.approx(1 / 3, abs=0.03)
