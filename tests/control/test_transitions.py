"""Per-bus transitions, against the day's return, its measures and its record."""

import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import any_corridor, quick, seeds
from hypothesis import given, settings

import busgym
from busgym.envs.multiagent import CorridorAECEnv
from busgym.envs.sb3 import CorridorVecEnv

SHORT = {"rush_s": 1800}
RIDERS = {"alighting": "explicit", "capacity": 40}
CASES = [
    ("Guangzhou-v0", {"overrides": SHORT}),
    ("Guangzhou-v0", {"overrides": SHORT | RIDERS, "reward": "patron_time"}),
    ("Guangzhou-v0", {"overrides": SHORT | {"control_points": "entry,TD"}, "regularity_weight": 2}),
    ("GuangzhouDense-v0", {"overrides": SHORT}),
    ("Corridor-v0", {"action": "discrete"}),
    ("Chicago-v0", {}),
    ("Chicago-v0", {"reward": "local", "regularity_weight": 1}),
    ("Loop-v0", {}),
    ("Avenue-v0", {}),
    ("Avenue-v0", {"reward": "delay"}),
]
FIELDS = [field.name for field in dataclasses.fields(busgym.Transitions)]


def joined(ended):
    return busgym.Transitions(*(np.concatenate([getattr(x, f) for x in ended]) for f in FIELDS))


def play(env_id, count=3, seed=0, **options):
    """A day in each env: all transitions, each step's results, and the envs."""
    envs = gym.make_vec(f"busgym/{env_id}", count, transitions=True, **options)
    observations, steps, ended = envs.reset(seed=seed)[0], [], []
    envs.action_space.seed(seed)
    assert len(envs.transitions()) == 0
    while not steps or not steps[-1]["is_over"].all():
        actions, time_s = envs.action_space.sample(), envs.view("time_s").time_s
        following, rewards, is_over, _, infos = envs.step(actions)
        steps.append({"seen": observations, "actions": actions, "time_s": time_s})
        steps[-1] |= {"rewards": rewards, "is_over": is_over, "infos": infos}
        ended.append(envs.transitions())
        observations = following
    return ended, steps, envs


@pytest.mark.parametrize(("env_id", "options"), CASES)
def test_own_rewards_add_up_to_the_days_return(env_id, options):
    ended, steps, _ = play(env_id, **options)
    own = joined(ended)
    assert len(own) == 3 * len(steps)
    returns = sum(step["rewards"] for step in steps)
    assert np.bincount(own.env, own.own_reward) == pytest.approx(returns, abs=1e-9)


@settings(quick)
@given(any_corridor, seeds)
def test_they_add_up_on_any_corridor(scenario, seed):
    ended, steps, _ = play("Corridor-v0", 1, seed, scenario=scenario, reward="patron_delay")
    total = sum(step["rewards"] for step in steps)
    assert joined(ended).own_reward.sum() == pytest.approx(total[0], abs=1e-7)


@pytest.mark.parametrize(("env_id", "options"), [CASES[2], CASES[4], CASES[7], CASES[8]])
def test_a_transition_has_what_was_seen_and_done_and_the_teams_reward_since(env_id, options):
    ended, steps, _ = play(env_id, 1, **options)
    times_s = np.array([step["time_s"][0] for step in steps])
    for last, own in enumerate(ended):
        for row in range(len(own)):
            candidates = np.flatnonzero(times_s[: last + 1] == own.time_s[row])
            (first,) = (x for x in candidates if (steps[x]["seen"] == own.observation[row]).all())
            assert np.array_equal(own.action[row], steps[first]["actions"][0])
            assert own.hold_s[row] == steps[first]["infos"]["hold_s"][0]
            team = sum(step["rewards"][0] for step in steps[first : last + 1])
            assert own.team_reward[row] == pytest.approx(team, abs=1e-9)
            if own.terminated[row]:
                assert not own.next_observation[row].any()
            else:
                assert np.array_equal(own.next_observation[row], steps[last + 1]["seen"][0])
                assert own.duration_s[row] == times_s[last + 1] - own.time_s[row]


def test_a_bus_is_charged_its_own_hold_and_queueing_and_its_durations_make_its_trip():
    overrides = {"control_points": "entry,S4"}
    ended, steps, envs = play("Corridor-v0", 1, overrides=overrides, render_mode="ansi")
    own, table = joined(ended), envs.batch.record(0).table
    waits_s = table["berth_entry_s"] - table["arrival_s"] + table["departure_s"]
    lost_s = waits_s - table["door_close_s"] + table["hold_before_s"] + table["hold_after_s"]
    trips = sorted(set(zip(own.line.tolist(), own.trip.tolist(), strict=True)))
    for line, trip in trips:
        rows = (own.line == line) & (own.trip == trip)
        visits = (table["line_index"] == line) & (table["bus"] == trip + 1)
        assert own.terminated[rows].tolist() == [False, True]
        assert -60 * own.own_reward[rows].sum() == pytest.approx(lost_s[visits].sum() / len(trips))
    trip_s = steps[-1]["infos"]["metrics"]["trip_time_s"][0]
    assert own.duration_s.sum() / len(trips) == pytest.approx(trip_s)


def test_a_lines_buses_are_charged_that_lines_patrons():
    ended, _, envs = play("Corridor-v0", 1, reward="patron_delay")
    own, by_line_s = joined(ended), envs.batch.measures()["line_patron_delay_s"][0]
    assert -60 * np.bincount(own.line, own.own_reward) == pytest.approx(by_line_s / 4)


def test_keeping_transitions_changes_no_day():
    _, steps, _ = play("Avenue-v0")
    plain = gym.make_vec("busgym/Avenue-v0", 3)
    plain.reset(seed=0)
    for step in steps:
        assert np.array_equal(plain.step(step["actions"])[1], step["rewards"])
    with pytest.raises(busgym.InputError, match="transitions=True"):
        plain.transitions()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_they_add_up_across_resets_to_other_random_scenarios(mode):
    ranges = {"stops": (10, 14), "stops_per_point": (4, 8)}
    envs = gym.make_vec(
        "busgym/RandomStreet-v0", 3, transitions=True, autoreset_mode=mode, ranges=ranges
    )
    envs.reset(seed=1)
    envs.action_space.seed(1)
    balance, days = np.zeros(3), 0
    while days < 9:
        _, rewards, is_over, _, _ = envs.step(envs.action_space.sample())
        own = envs.transitions()
        balance += rewards - np.bincount(own.env, own.own_reward, 3)
        assert balance[is_over] == pytest.approx(0, abs=1e-9)
        days += is_over.sum()


def test_the_stable_baselines_batch_gives_the_last_ones_although_it_resets_at_once():
    envs, count, total = CorridorVecEnv(2, "busgym/Chicago-v0", transitions=True), 0, 0.0
    envs.reset()
    for _ in range(130):
        total += envs.step(np.zeros((2, 1)))[1].sum() - envs.transitions().own_reward.sum()
        count += len(envs.transitions())
    assert count == 260 and total == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), lambda x: x.fork(5)]
)
def test_a_copy_or_a_fork_takes_the_transitions_under_way_along(duplicate):
    envs, zeros = gym.make_vec("busgym/Chicago-v0", 2, transitions=True), np.zeros((2, 1))
    envs.reset(seed=0)
    balance = np.zeros(2)
    for step in range(130):
        if step == 60:
            original, envs = envs, duplicate(envs)
            original.step(zeros + 1)
        rewards, own = envs.step(zeros)[1], envs.transitions()
        balance += rewards - np.bincount(own.env, own.own_reward, 2)
        assert own.observation.any(axis=1).all() and not own.action.any()
    assert balance == pytest.approx(0, abs=1e-9)


def pettingzoo_returns(env, actions):
    env.reset(seed=0)
    returns, actions = dict.fromkeys(env.agents, 0.0), iter(actions)
    for agent in env.agent_iter():
        _, reward, terminated, _, info = env.last()
        assert reward == pytest.approx(info["reward_delay"] + info["reward_regularity"])
        returns[agent] += reward
        env.step(None if terminated else next(actions))
    return returns


@pytest.mark.parametrize(("per", "field"), [("line", "line"), ("point", "point"), ("bus", None)])
@pytest.mark.parametrize(("env_id", "options"), [CASES[2], CASES[6], CASES[7]])
def test_pettingzoos_own_credit_is_that_of_the_transitions(env_id, options, per, field):
    ended, steps, _ = play(env_id, 1, **options)
    env = CorridorAECEnv(f"busgym/{env_id}", agent_per=per, credit="own", **options)
    returns, own = pettingzoo_returns(env, [x["actions"][0] for x in steps]), joined(ended)
    owners = getattr(own, field) if field else own.line * 1000 + own.vehicle
    expected = [own.own_reward[owners == owner].sum() for owner in np.unique(owners)]
    assert list(returns.values()) == pytest.approx(expected)
    assert sum(returns.values()) == pytest.approx(sum(step["rewards"][0] for step in steps))


def test_bad_arguments_are_refused():
    with pytest.raises(busgym.InputError, match="unknown credit 'mine'"):
        CorridorAECEnv(credit="mine")
    with pytest.raises(busgym.InputError, match="transitions must be True or False"):
        gym.make_vec("busgym/Loop-v0", 2, transitions="bus")
