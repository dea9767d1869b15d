from typing import get_args

import numpy as np
import pytest
from env_helpers import assert_same, clockwork, constant, make_env, make_street, play_day

import busgym
from busgym.control.options import EnvOptions


def first_hold_s(value, lateness_s=0.0, **options):
    env = make_env(clockwork(lateness_s), **options).unwrapped
    env.reset(seed=0)
    return env.step(value)[4]["hold_s"]


@pytest.mark.parametrize(
    ("lateness_s", "action", "hold_s"),
    [
        (-30, 0, 30),
        (-30, 0.5, 55),
        (-30, -0.5, 5),
        (-30, -0.75, 0),
        (10, 0, 0),
        (10, 1, 40),
        (10, 7, 40),
        (10, np.inf, 40),
        (-80, -0.75, 42.5),
        (-80, -1, 0),
        (-80, -np.inf, 0),
    ],
)
def test_a_slot_action_holds_until_the_slot_plus_half_headways(lateness_s, action, hold_s):
    assert first_hold_s(np.array([action], np.float32), lateness_s) == pytest.approx(hold_s)


def test_slot_range_scales_the_slot_action():
    assert first_hold_s([0.5], slot_range=3) == pytest.approx(150)


@pytest.mark.parametrize(("action", "hold_s"), [(-1, 0), (0, 0), (0.25, 150), (1, 600), (2, 600)])
def test_a_hold_action_is_a_share_of_ten_minutes(action, hold_s):
    assert first_hold_s([action], action="hold") == pytest.approx(hold_s)


def test_max_hold_s_scales_the_hold_action():
    assert first_hold_s([0.5], action="hold", max_hold_s=90) == pytest.approx(45)


@pytest.mark.parametrize(
    ("choice", "hold_s"),
    [(0, 0), (1, 15), (np.int32(2), 70), (np.array(1), 15), (1.0, 15), (9, 70), (-1, 0)],
)
def test_a_discrete_action_picks_one_of_the_choices(choice, hold_s):
    options = {"action": "discrete", "hold_choices_s": np.array([0, 15, 70])}
    assert first_hold_s(choice, **options) == pytest.approx(hold_s)
    assert make_env(**options).action_space.n == 3


def test_a_bus_waits_for_the_one_ahead_in_its_lane():
    env = make_env(clockwork(), action="discrete", hold_choices_s=[0, 250])
    env.reset(seed=0)
    holds_s = [env.step(choice)[4]["hold_s"] for choice in (1, 0, 0, 0)]
    assert holds_s == pytest.approx([250, 150, 50, 0])


def test_lists_and_doubles_are_read_as_float32_arrays_are():
    expected = play_day(make_env(), constant(0.25))
    for action in ([0.25], (0.25,), np.array([0.25]), np.array([0.25], np.float16)):
        assert_same(play_day(make_env(), lambda _, action=action: action), expected)


BAD_BOX = [np.array([np.nan], np.float32), [np.nan], np.zeros(2), np.zeros((1, 1)), 0.5, [], None]
BAD_BOX += ["1", ["1"], [None], [1j], [[0], 0], {"hold": 1}]
BAD_DISCRETE = [np.nan, 0.5, [1], np.array([1, 2]), None, "1"]


@pytest.mark.parametrize(
    ("mode", "bad"),
    [("slot", bad) for bad in BAD_BOX] + [("discrete", bad) for bad in BAD_DISCRETE],
    ids=repr,
)
def test_a_bad_action_raises_and_leaves_the_day_as_it_was(mode, bad):
    env, good = make_env(action=mode).unwrapped, 1 if mode == "discrete" else [0.5]

    def stumble(observation):
        with pytest.raises(ValueError, match="action"):
            env.step(bad)
        return good

    assert_same(play_day(env, stumble), play_day(env, lambda _: good))


@pytest.mark.parametrize("mode", get_args(EnvOptions.model_fields["action"].annotation))
def test_a_step_holds_a_bus_for_as_long_as_its_mode_says(mode):
    env = make_env(clockwork(lateness_s=-30), action=mode).unwrapped
    env.action_space.seed(0)
    for _ in range(20):
        env.reset(seed=0)
        action = env.action_space.sample()
        [said_s] = env.batch.action_mode.to_holds_s([action], env.batch.decisions())
        assert env.step(action)[4]["hold_s"] == pytest.approx(max(said_s, 0))


@pytest.mark.parametrize(
    ("levers", "action", "all_four"),
    [
        (["priority", "drop_off", "speed", "hold"], [1, -1, -0.5, 0.25], [0.25, -0.5, -1, 1]),
        (["speed", "hold"], [-0.5, 0.25], [0.25, -0.5, 0, 0]),
        (["drop_off"], [1], [-1, 0, 1, 0]),
        (["priority", "speed"], [np.inf, -np.inf], [-1, -1, 0, 1]),
    ],
)
def test_levers_chooses_the_entries_in_its_order(levers, action, all_four):
    expected = play_day(make_street(), lambda _: all_four)
    for given in (action, np.float32(action)):
        assert_same(play_day(make_street(levers=levers), lambda _, own=given: own), expected)


@pytest.mark.parametrize(("entry", "speed"), [(-1, 0.5), (-0.5, 0.75), (0, 1), (1, 2), (9, 2)])
def test_the_speed_entry_runs_from_the_least_speed_to_the_greatest(entry, speed):
    env = make_env(clockwork(min_speed=0.5, max_speed=2), levers=["speed"], info="flat")
    assert play_day(env, constant(entry))[2][-1]["trip_time_s"] == pytest.approx(8 + 20 / speed + 8)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.zeros(1), r"shape \(4,\).*'hold', 'speed', 'drop_off', 'priority'"),
        (np.zeros((1, 4)), r"shape \(4,\)"),
        (np.ones(4, bool), "numeric"),
        (busgym.Orders(), "numeric"),
        (np.float32([0, 0, np.nan, 0]), "nan.*not all numbers"),
    ],
)
def test_a_bad_action_of_levers_is_refused_and_changes_nothing(bad, message):
    env = make_street().unwrapped

    def stumble(observation):
        with pytest.raises(busgym.InputError, match=message):
            env.step(bad)
        return [0.5] * 4

    assert_same(play_day(env, stumble), play_day(env, constant(0.5, 4)))
