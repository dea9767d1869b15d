import gymnasium as gym
import numpy as np
import pytest
from env_helpers import SMALL, clockwork, constant, make_env, play_day


def play_at_random(env, seed):
    env.action_space.seed(seed)
    return play_day(env, lambda _: env.action_space.sample(), seed)


@pytest.mark.parametrize("name", ["Guangzhou", "Chengdu", "Corridor", "RandomCorridor"])
@pytest.mark.parametrize("action", ["slot", "hold", "discrete"])
def test_the_return_is_minus_the_cumulative_delay_in_minutes(name, action):
    _, rewards, infos = play_at_random(gym.make(f"busgym/{name}-v0", action=action), 1)
    delay_s = infos[-1]["metrics"]["cumulative_delay_s"]
    assert rewards.sum() == pytest.approx(-delay_s / 60, rel=1e-9)
    assert delay_s > 0
    assert (rewards <= 0).all()


@pytest.mark.parametrize(
    "overrides",
    [
        {"control_points": ["entry", "S2"]},
        {"overtaking": "free", "lines.L2.held": False},
        {"alighting": "explicit", "capacity": 5, "holding_places": 1},
    ],
    ids=str,
)
def test_the_return_is_the_delay_with_the_extensions_too(overrides):
    _, rewards, infos = play_at_random(make_env(overrides=overrides), 2)
    assert -60 * rewards.sum() == pytest.approx(infos[-1]["metrics"]["cumulative_delay_s"])


def test_a_hold_is_charged_as_it_passes():
    # The first of four buses is held for 180 s; the second, 100 s later, for 90 s.
    env = make_env(clockwork(), action="discrete", hold_choices_s=[0, 90, 180])
    env.reset(seed=0)
    rewards = [env.step(choice)[1] for choice in (2, 1, 0, 0)]
    assert rewards == pytest.approx(np.array([-100, -80 - 90, 0, 0]) / 4 / 60)


def test_the_regularity_penalty_is_the_mean_squared_headway_error():
    # Holding the second bus for 40 s makes gaps of 1.4, 0.6 and 1 headways at both stops.
    env = make_env(clockwork(), action="discrete", hold_choices_s=[0, 40], regularity_weight=3)
    choices = iter([0, 1, 0, 0])
    _, rewards, infos = play_day(env, lambda _: next(choices))
    penalty = 3 * (0.4**2 + 0.4**2 + 0) / 3
    assert sum(info["reward_regularity"] for info in infos) == pytest.approx(-penalty)
    assert rewards.sum() == pytest.approx(-penalty - 40 / 4 / 60)


def test_the_parts_in_info_add_up_to_each_reward():
    _, rewards, infos = play_day(make_env(regularity_weight=2), constant(0))
    assert list(rewards) == [info["reward_delay"] + info["reward_regularity"] for info in infos]
    _, plain_rewards, _ = play_day(make_env(), constant(0))
    assert list(plain_rewards) == [info["reward_delay"] for info in infos]


@pytest.mark.parametrize("capacity", [None, 6])
def test_the_patron_time_return_is_minus_the_time_per_patron_in_minutes(capacity):
    overrides = {"alighting": "explicit", "capacity": capacity}
    env = make_env(SMALL, overrides=overrides, reward="patron_time")
    _, rewards, infos = play_at_random(env, 3)
    metrics = infos[-1]["metrics"]
    assert -60 * rewards.sum() == pytest.approx(metrics["patron_time_s"])
    assert metrics["patron_time_s"] != pytest.approx(metrics["cumulative_delay_s"])


def test_uneven_gaps_are_charged_in_advance_and_paid_back_when_the_trip_ends():
    # A patron comes each second. The second bus is held for 40 s, and its trip takes 166 s.
    changes = {"lines.A.boardings_per_h": [3600, 0], "boarding_s": 0, "stops.last.link_mean_s": 150}
    options = {"action": "discrete", "hold_choices_s": [0, 40], "reward": "patron_delay"}
    env = make_env(clockwork(), overrides=changes, **options)
    env.reset(seed=0)
    charged_s, advances_s = 0.0, []
    for choice in (0, 1, 0, 0):
        charged_s -= 60 * env.step(choice)[1]
        advances_s.append(charged_s - env.unwrapped.view().line_patron_delay_s.sum() / 400)
    one_gap_s = 1.5 * 40**2 / 400
    assert advances_s == pytest.approx([0, 2 * one_gap_s, 2 * one_gap_s, 0], abs=1e-6)


def advances_s(changes, *actions):
    """Those after each step of a clockwork day, on which a patron comes to "last" each second."""
    flows = {"lines.A.boardings_per_h": [0, 3600], "boarding_s": 0, "stops.last.link_mean_s": 500}
    env = gym.make("busgym/Street-v0", scenario=clockwork(), overrides=flows | changes)
    env.reset(seed=0)
    charged_s, found_s = 0.0, []
    for action in actions:
        charged_s -= 60 * env.step(np.array(action, np.float32))[1]
        found_s.append(charged_s - env.unwrapped.view().line_patron_delay_s.sum() / 400)
    return found_s


NO_ORDERS = (-1, 0, 0, 0)
SIGNALS = [{"cycle_s": 100, "green_s": 60, "cross_per_h": 0}]


@pytest.mark.parametrize(
    ("changes", "action", "shift_s"),
    [
        ({"min_speed": 500 / 540}, (-1, -1, 0, 0), 40),
        ({"max_speed": 500 / 470}, (-1, 1, 0, 0), -30),
        ({"priority_s": 10, "stops.last.signals": SIGNALS}, (-1, 0, 0, 1), (20**2 - 40**2) / 200),
        ({"min_speed": 0.5, "compliance": 0}, (-1, -1, 0, 0), 0),
        ({"forecast_sd": 0.5}, NO_ORDERS, 0),
    ],
)
def test_the_advance_counts_the_time_that_other_orders_will_add(changes, action, shift_s):
    both_gaps_s = 2 * 1.5 * shift_s**2 / 400
    found_s = advances_s(changes, NO_ORDERS, action, NO_ORDERS)
    assert found_s == pytest.approx([0, both_gaps_s, both_gaps_s], abs=1e-6)


def test_skipped_patrons_are_charged_for_until_the_next_bus_is_decided_on():
    """100 patrons are to wait 100 s more, and a second of that counts twice."""
    changes = {"alighting": "explicit", "lines.A.alightings_per_h": [0, 0], "drop_off_only": True}
    found_s = advances_s(changes, NO_ORDERS, (-1, 0, 1, 0), NO_ORDERS)
    assert found_s == pytest.approx([0, 2 * 100 * 100 / 400, 0], abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"reward": "patron_delay", "lanes": "group"}])
def test_the_advances_for_all_levers_leave_the_return_as_the_measure(options):
    env = gym.make("busgym/Avenue-v0", info="nested", **options)
    env.action_space.seed(0)
    _, rewards, infos = play_day(env, lambda _: env.action_space.sample())
    measure = "patron_delay_s" if options else "person_delay_s"
    assert rewards.sum() == pytest.approx(-infos[-1]["metrics"][measure] / 60, rel=1e-12)
