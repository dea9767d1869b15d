"""The public state: true to the finished day's record, and blind to the future."""

import gymnasium as gym
import numpy as np
import pytest
from corridor_strategies import any_corridor, quick, seeds
from env_helpers import assert_same
from hypothesis import given, settings

import busgym
from busgym import Phase
from busgym.control.view import FIELDS
from busgym.envs.multiagent import CorridorAECEnv

NO_HOLD = np.array([-1], np.float32)


def played(scenario, seed, **options):
    """The views at every decision and at the end, and the day's record."""
    env = gym.make("busgym/Corridor-v0", scenario=scenario, render_mode="ansi", **options).unwrapped
    env.reset(seed=seed)
    rng, views, is_over = np.random.default_rng(seed), [env.view()], False
    while not is_over:
        is_over = env.step(rng.uniform(-1.3, 1, 1))[2]
        views.append(env.view())
    return views, env.batch.record(0)


def latest(times_s, rows, count, until_s):
    """By row, the last of these times that is no later than `until_s`."""
    last_s = np.full(count, -np.inf)
    np.maximum.at(last_s, rows[times_s <= until_s], times_s[times_s <= until_s])
    return last_s


def assert_between(low, value, high):
    """What happens at the very moment of a decision may or may not have been handled."""
    assert np.all((low <= value + 1e-6) & (value <= high + 1e-6))


def check_against_record(views, record):
    table, first = record.table, views[0]
    bus = np.searchsorted(first.bus_line, table["line_index"]) + table["bus"] - 1
    call = table["line_index"] * first.stops + table["stop_index"]
    drove_s = table["departure_s"] + table.get("rest_after_s", 0) + table["hold_after_s"]
    calls = ~table["is_skipped"]
    times_s = np.array([view.time_s for view in views[:-1]])
    fewest, most = record.waiting(times_s - 1e-6), record.waiting(times_s + 1e-6)
    for index, view in enumerate(views[:-1]):
        before_s, after_s = view.time_s - 1e-6, view.time_s + 1e-6
        assert_between(
            fewest[index].clip(max=most[index]),
            view.stop_waiting[None],
            np.maximum(fewest, most)[index],
        )
        for found, times, rows in (
            (view.bus_arrival_s, table["arrival_s"], bus),
            (view.last_departure_s.ravel(), drove_s, call),
        ):
            bounds = (latest(times, rows, len(found), until_s) for until_s in (before_s, after_s))
            assert_between(next(bounds), found, next(bounds))
        for phase, start, end in (
            (Phase.QUEUEING, "arrival_s", "berth_entry_s"),
            (Phase.IN_BERTH, "berth_entry_s", "departure_s"),
        ):
            is_said = (view.bus_phase[bus] == phase) & (view.bus_stop[bus] == table["stop_index"])
            surely = calls & (table[start] < before_s) & (table[end] > after_s)
            assert_between(
                surely, is_said, calls & (table[start] < after_s) & (table[end] > before_s)
            )
            if phase == Phase.QUEUEING:
                counts = np.bincount(table["stop_index"], is_said, view.stops)
                np.testing.assert_array_equal(view.stop_queue, counts)
            else:
                places = table["stop_index"][is_said], table["berth"][is_said] - 1
                np.testing.assert_array_equal(view.berth_bus[places], bus[is_said])
                assert (view.berth_bus >= 0).sum() == is_said.sum()
        if "load" in table:
            closed_s = latest(table["door_close_s"], bus, view.buses, before_s)
            is_last = (table["door_close_s"] == closed_s[bus]) & (
                view.bus_phase[bus] == Phase.DRIVING
            )
            is_last &= np.bincount(bus, is_last)[bus] == 1
            is_last &= view.bus_departure_s[bus] < before_s
            np.testing.assert_array_equal(view.bus_load[bus[is_last]], table["load"][is_last])
        assert view.bus_phase[view.bus] == Phase.AT_CONTROL_POINT
        assert view.bus_stop[view.bus] == view.point_stop[view.point]
    assert (views[-1].bus, set(views[-1].bus_phase)) == (-1, {Phase.DONE})


@settings(quick, max_examples=40)
@given(any_corridor, seeds)
def test_the_view_agrees_with_the_finished_days_record(scenario, seed):
    check_against_record(*played(scenario, seed))


@pytest.mark.parametrize("name", ["chicago", "two-way"])
def test_the_view_agrees_with_a_routes_record(name):
    check_against_record(*played(name, 3))


@settings(quick, max_examples=40)
@given(any_corridor, seeds)
def test_days_that_differ_only_in_their_future_look_the_same(scenario, seed):
    env = gym.make("busgym/Corridor-v0", scenario=scenario, forecast="live").unwrapped
    env.reset(seed=seed)
    rng, is_over = np.random.default_rng(seed), False
    while not is_over:
        fork = env.fork(int(rng.integers(100)))
        assert fork.view() == env.view()
        np.testing.assert_array_equal(fork.batch.observations, env.batch.observations)
        env = fork if rng.random() < 0.5 else env
        is_over = env.step(rng.uniform(-1.3, 1, 1))[2]


class DelayReward(gym.Wrapper):
    def reset(self, **arguments):
        self.charged_s = 0.0
        return self.env.reset(**arguments)

    def step(self, action):
        observation, _, *rest = self.env.step(action)
        view = self.unwrapped.view()
        rush_buses = np.bincount(view.bus_line, view.bus_is_rush)
        delay_s = (view.delay_s.sum(axis=0) / (rush_buses @ view.serves)).sum()
        delay_s += view.line_holding_s.sum() / (rush_buses @ view.is_held.any(axis=0))
        reward, self.charged_s = (self.charged_s - delay_s) / 60, delay_s
        return observation, reward, *rest


class Gaps(gym.ObservationWrapper):
    def observation(self, observation):
        view = self.unwrapped.view()
        ahead_s, behind_s = view.releases_s[view.point, view.line], view.expected_s[view.line, 1:4]
        with np.errstate(invalid="ignore"):
            gaps_s = np.r_[
                -np.diff(ahead_s, prepend=view.time_s), np.diff(behind_s, prepend=view.time_s)
            ]
        return np.where(np.isfinite(gaps_s), gaps_s / view.bus_headway_s[view.bus] - 1, 0).clip(
            -2, 2
        )


def side_by_side(env_id, wrapper):
    envs = gym.make(env_id), wrapper(gym.make(env_id))
    for env in envs:
        env.reset(seed=1)
    rng, is_over = np.random.default_rng(0), False
    while not is_over:
        action = rng.uniform(-1, 1, 1).astype(np.float32)
        plain, wrapped = (env.step(action) for env in envs)
        is_over = plain[2]
        yield plain, wrapped


def test_a_wrapper_on_the_view_gives_the_delay_reward():
    for plain, wrapped in side_by_side("busgym/Guangzhou-v0", DelayReward):
        assert wrapped[1] == pytest.approx(plain[1], abs=1e-8)


@pytest.mark.parametrize("env_id", ["busgym/Chicago-v0", "busgym/Route-v0"])
def test_a_wrapper_on_the_view_gives_the_route_observations_gaps(env_id):
    names = gym.make(env_id).unwrapped.observation_names
    gaps = [names.index(f"gap_{side}_{k}") for side in ("ahead", "behind") for k in (1, 2, 3)]
    for plain, wrapped in side_by_side(env_id, Gaps):
        if not plain[2]:
            np.testing.assert_allclose(wrapped[0], plain[0][gaps], atol=1e-5)


@pytest.mark.parametrize("env_id", ["busgym/Route-v0", "busgym/RandomRoute-v0"])
def test_a_batch_has_a_row_for_each_env(env_id):
    batch, env = gym.make_vec(env_id, 3), gym.make(env_id)
    batch.reset(seed=0), env.reset(seed=2)
    for _ in range(9):
        batch.step(np.tile(NO_HOLD, (3, 1))), env.step(NO_HOLD)
    for name, own in vars(env.unwrapped.view()).items():
        row = getattr(batch.unwrapped.view(), name)[2]
        np.testing.assert_array_equal(row[tuple(map(slice, own.shape))], own, err_msg=name)


def test_a_view_is_read_only_and_changes_nothing():
    env = gym.make("busgym/Chicago-v0").unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        env.view()
    env.reset(seed=0)
    memory, view = env.batch.memory.copy(), env.view()
    np.testing.assert_array_equal(env.batch.memory, memory)
    with pytest.raises(ValueError, match="read-only"):
        view.bus_load[0] = 1
    env.step(NO_HOLD)
    assert view != env.view()


class HoldWhenFewWait:
    observation, view = None, True

    def holds_s(self, decisions):
        return 30.0 * (decisions.view.stop_waiting[:, -1] < 10)


def test_a_policy_that_asks_for_the_view_gets_it_in_evaluate_and_in_an_env():
    policy = HoldWhenFewWait()
    env = gym.make("busgym/Corridor-v0", **busgym.env_options(policy))
    act, is_over = busgym.actor(policy, env), False
    env.reset(seed=4)
    while not is_over:
        *_, is_over, _, info = env.step(act())
    holding_s = busgym.evaluate("uniform", [policy], 1, seed=4).days(0, "holding_s")[0]
    assert 0 < holding_s < 30
    assert info["metrics"]["holding_s"] == pytest.approx(holding_s, rel=1e-5)


def test_pettingzoos_state_is_the_view():
    env = CorridorAECEnv("busgym/Loop-v0", agent_per="bus")
    space = env.state_space
    env.reset(seed=0)
    env.step(NO_HOLD)
    assert env.state() in space
    assert env.state()[0] == np.float32(env.view().time_s)


@pytest.mark.parametrize("env_id", ["Guangzhou-v0", "Avenue-v0", "Loop-v0", "RandomStreet-v0"])
def test_a_view_of_some_arrays_has_those_of_the_whole_view_and_changes_no_day(env_id):
    envs, twins = (gym.make_vec(f"busgym/{env_id}", 2) for _ in range(2))
    envs.reset(seed=0), twins.reset(seed=0), envs.action_space.seed(0)
    for step in range(120):
        actions = envs.action_space.sample()
        assert np.array_equal(envs.step(actions)[0], twins.step(actions)[0])
        whole = envs.view()
        for names in [("bus_stop", "bus_load"), *([name] for name in FIELDS if step % 40 == 20)]:
            part = envs.view(*names)
            for name in FIELDS:
                if name in names:
                    assert_same(getattr(part, name), getattr(whole, name))
                else:
                    assert getattr(part, name) is None


def test_a_single_env_and_a_policy_can_ask_for_some_arrays():
    env = gym.make("busgym/Chicago-v0").unwrapped
    env.reset(seed=0)
    assert_same(env.view("bus_load").bus_load, env.view().bus_load)
    with pytest.raises(busgym.InputError, match="did you mean 'bus_load'"):
        env.view("bus_loads")

    class ByLoad:
        def __init__(self, view):
            self.view = view

        def holds_s(self, bus):
            assert (bus.view.stop_waiting is None) == (self.view is not True)
            return bus.view.bus_load[np.arange(len(bus)), bus.view.bus]

    policies = {"whole": ByLoad(True), "part": ByLoad(("bus", "bus_load"))}
    results = busgym.evaluate("chicago", policies, 2)
    assert_same(results.days("part"), results.days("whole"))
