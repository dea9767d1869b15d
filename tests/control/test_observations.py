import re

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import clockwork, constant, make_env, play_day

import busgym

BUSY = busgym.uniform_corridor(4, 2, warmup_s=0, rush_s=3600)


def seen_before(time_s, overrides, **options):
    env = make_env(BUSY, overrides=overrides, observation="full", **options)
    observations, _, infos = play_day(env, constant(0.2))
    is_early = np.array([0] + [info["time_s"] for info in infos]) < time_s
    assert is_early.sum() > 20
    return observations[is_early]


def late_line(lateness_s):
    """L2's buses all come after 2,000 s, and this much behind their slots."""
    return {
        "lines.L1.headway_s": 60,
        "lines.L2.headway_s": None,
        "lines.L2.offset_s": 0,
        "lines.L2.timetable_s": [2000, 2600, 3200],
        "lines.L2.arrival_spread": None,
        "lines.L2.arrival_samples_s": [lateness_s],
    }


FUTURES = {
    "arrivals": (late_line(50), late_line(250)),
    "demand": ({"demand_profile": [1, 1, 0.5, 1.5]}, {"demand_profile": [1, 1, 1.5, 0.5]}),
    "links": (
        {"stops.S3.link_mean_s": 2500, "stops.S3.link_sd_s": 0},
        {"stops.S3.link_mean_s": 2500, "stops.S3.link_sd_s": 60},
    ),
}


@pytest.mark.parametrize("future", FUTURES)
@pytest.mark.parametrize("control_point", ["entry", "first_stop"])
def test_changing_only_the_future_leaves_the_observations_alone(future, control_point):
    def seen(time_s):
        return [seen_before(time_s, own, control_point=control_point) for own in FUTURES[future]]

    np.testing.assert_array_equal(*seen(1800))
    assert not np.array_equal(*seen(np.inf))


def test_a_perfect_forecast_does_tell_of_future_arrivals():
    seen = [seen_before(1800, own, forecast="perfect") for own in FUTURES["arrivals"]]
    assert not np.array_equal(*seen)


def test_the_default_observation_is_the_same_on_every_corridor():
    ids = [env_id for env_id in gym.registry if env_id.startswith("busgym/")]
    envs = [gym.make(env_id, observation="default") for env_id in ids]
    envs += [make_env(clockwork()), make_env(busgym.uniform_corridor(40, 12))]
    assert all(env.observation_space == envs[0].observation_space for env in envs)
    assert len({env.unwrapped.observation_names for env in envs}) == 1


@pytest.mark.parametrize("observation", ["default", "full"])
def test_every_entry_has_its_own_name(observation):
    env = make_env(observation=observation)
    assert env.observation_space.shape == (len(set(env.unwrapped.observation_names)),)


def test_the_full_observation_adds_entries_for_each_line_and_stop():
    default, full = make_env(), make_env(observation="full")
    size = len(default.unwrapped.observation_names)
    np.testing.assert_array_equal(
        play_day(full, constant(0))[0][:, :size], play_day(default, constant(0))[0]
    )
    added = full.unwrapped.observation_names[size:]
    assert set(re.findall(r"\[(.*?)\]", " ".join(added))) == {"L1", "L2", "S1", "S2", "S3"}


def group_of_two():
    """A's buses come at 70, 170, 270 and 370 s, and B's 20 s after their slots of 140, 240, ..."""
    alone = clockwork(lateness_s=-30)
    first = alone.lines[0].model_copy(update={"group": "G"})
    second = first.model_copy(update={"name": "B", "offset_s": 40, "arrival_samples_s": (20.0,)})
    return alone.model_copy(update={"lines": (first, second)})


@pytest.mark.parametrize(("forecast", "turn_s"), [("schedule", 300), ("perfect", 270)])
def test_the_full_observation_places_a_bus_among_its_group(forecast, turn_s):
    env = make_env(group_of_two(), observation="full", forecast=forecast)
    at_270_s = play_day(env, constant(-1))[0][3]
    seen = dict(zip(env.unwrapped.observation_names, at_270_s, strict=True))
    next_of_a_s, next_of_b_s = (400, 340) if forecast == "schedule" else (370, 360)
    expected = {
        "leader_gap": 0,
        "partner_gap": 0,
        "partner_lateness": (270 - 340) / 100,
        "turn_in": (turn_s - 270) / 100,
        "gap_at_turn": (turn_s - 170) / 100 - 1,
        "group_middle": ((260 + next_of_b_s) / 2 - turn_s) / 100,
        "arrivals_due_2": (2 - (next_of_a_s + next_of_b_s - 2 * 270) / 160) / 4,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_the_slot_observation_counts_from_the_slot_and_is_scaled_down():
    env = make_env(group_of_two(), observation="slot")
    observations = play_day(env, constant(-1))[0]
    seen = dict(zip(env.unwrapped.observation_names, 20 * observations[3], strict=True))
    expected = {
        "lateness": (270 - 300) / 100,
        "leader_lateness": 2 * (170 - 200) / 100,
        "partner_release": (260 - 300) / 100,
        "partner_earlier": (160 - 300) / 100 + 1,
        "partner_slot": 2 * (340 - 300) / 100 - 1,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_lateness_is_in_headways():
    env = make_env(clockwork(lateness_s=-30))
    seen = dict(zip(env.unwrapped.observation_names, env.reset(seed=0)[0], strict=True))
    assert seen["lateness"] == pytest.approx(-0.3)


def test_the_observation_tells_the_control_points_apart():
    env = make_env(clockwork(control_points=("entry", "first")))
    observations = play_day(env, constant(-1))[0][:-1]
    positions = observations[:, env.unwrapped.observation_names.index("point_position")]
    assert list(positions) == [0, 0.5] * 4


@pytest.mark.parametrize("overrides", [{"demand_scale": 0}, {"demand_scale": 1.5}])
def test_empty_and_overloaded_corridors_stay_in_bounds(overrides):
    env = make_env(overrides=overrides, observation="full", action="hold", max_hold_s=86_400)
    for action in (0, 1):
        assert all(seen in env.observation_space for seen in play_day(env, constant(action))[0])
