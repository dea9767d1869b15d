import numpy as np
import pytest
from env_helpers import SMALL, assert_same, assert_same_days, clockwork
from scipy import stats

import busgym
from busgym.evaluation.estimates import estimate
from busgym.evaluation.rollout import evaluate_days, join_days
from busgym.evaluation.seeds import day_keys, seed_for


def test_a_hand_worked_day_has_its_measures():
    results = busgym.evaluate(clockwork(lateness_s=-30), ["none", "schedule"], 2)
    assert results.estimate("schedule", "holding_s") == pytest.approx((30, 0, 30, 30))
    assert results.estimate("none", "trip_time_s").mean == pytest.approx(8 + 20 + 8)
    assert results.difference("schedule").mean == pytest.approx(30)


def test_means_errors_and_paired_intervals_agree_with_scipy():
    results = busgym.evaluate(SMALL, ["none", "headway"], 12)
    without, held = results.days("none"), results.days("headway")
    assert results.estimate(1)[:2] == pytest.approx((held.mean(), stats.sem(held)))
    interval = stats.ttest_rel(held, without).confidence_interval(0.95)
    assert results.difference(1)[2:] == pytest.approx(tuple(interval))
    assert results.difference("none", baseline="headway").low == pytest.approx(-interval.high)
    by_stop = results.estimate(0, "stop_delay_s")
    assert by_stop.se == pytest.approx(stats.sem(results.days(0, "stop_delay_s")))


def test_days_without_data_are_left_out():
    days = np.array([[1, np.nan, np.nan], [np.nan, 5, np.nan], [3, np.nan, np.nan]])
    mean, se, *_ = estimate(days)
    np.testing.assert_allclose(mean, [2, 5, np.nan])
    np.testing.assert_allclose(se, [1, np.nan, np.nan])


def test_policies_meet_identical_days():
    results = busgym.evaluate(SMALL, ["none", "headway", "none"], 5)
    assert results.difference(2) == (0, 0, 0, 0)
    assert_same(results.days("headway"), busgym.evaluate(SMALL, "headway", 5).days(0))


def test_more_episodes_add_days_and_another_seed_shares_none():
    few, many, other = (
        busgym.evaluate(SMALL, "none", episodes, seed).days(0, "trip_time_s")
        for episodes, seed in [(3, 0), (200, 0), (200, 1)]
    )
    assert_same(few, many[:3])
    assert len({*many, *other}) == 400


@pytest.mark.parametrize("policy", ["berrebi", lambda seen: np.tanh(seen[:1])], ids=["rule", "fn"])
@pytest.mark.parametrize("size", [1, 2, 7])
def test_results_are_bit_identical_for_any_batch_size(policy, size):
    scenario = busgym.load_scenario("guangzhou", {"rush_s": 1800, "alighting": "explicit"})
    chosen, keys = busgym.make_policy(policy), day_keys(0, 14)
    parts = [evaluate_days(scenario, chosen, own) for own in keys.reshape(-1, size)]
    assert_same(join_days(parts), evaluate_days(scenario, chosen, keys))


def test_training_selection_and_test_days_are_disjoint():
    keys = [
        day_keys(seed, 100, purpose)
        for purpose in ("test", "selection", "training")
        for seed in (0, 1)
    ]
    assert len(set(np.concatenate(keys))) == 600
    assert seed_for("training", 0) + 100_000 < seed_for("training", 1)  # env i has seed + i


def test_precision_adds_days_until_every_error_is_small_enough():
    policies = ["none", "headway"]
    results = busgym.evaluate(SMALL, policies, 5, precision_s=1.5)
    assert results.episodes > 30
    for policy in policies:
        assert results.estimate(policy).se <= 1.5
        assert results.estimate(policy, "stop_delay_s").se.max() <= 1.5
    assert max(results.estimate(policy).se for policy in policies) > 1
    assert_same_days(results, busgym.evaluate(SMALL, policies, results.episodes))


def test_precision_never_stops_on_a_handful_of_days():
    assert busgym.evaluate(SMALL, "none", 1, precision_s=1000).episodes == 30
    assert busgym.evaluate(SMALL, "none", 50, precision_s=1000).episodes == 50


def test_policies_are_named_by_their_text_their_name_or_their_key():
    def gentle(observation):
        return -0.5

    listed = ["headway:eta=0.8", gentle, lambda _: 0, lambda _: 1]
    names = ("headway:eta=0.8", "gentle", "<lambda>", "<lambda> (2)")
    assert busgym.evaluate(SMALL, listed, 1).policies == names
    keyed = busgym.evaluate(SMALL, {"today": "none", "plan": "schedule"}, 2)
    assert keyed.policies == ("today", "plan")
    assert_same_days(keyed, busgym.evaluate(SMALL, ["none", "schedule"], 2))


def test_overrides_reach_the_days():
    results = busgym.evaluate(clockwork(), "none", 1, overrides={"lost_time_s": 10})
    assert results.days(0, "trip_time_s") == pytest.approx([10 + 20 + 10])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": []}, "at least one"),
        ({"episodes": 0}, "episodes"),
        ({"episodes": 2.5}, "episodes"),
        ({"episodes": 10**9}, "episodes"),
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
        ({"jobs": 0}, "jobs"),
        ({"jobs": 2, "scheduler": "unused"}, "jobs"),
        ({"precision_s": 0}, "precision"),
        ({"precision_s": np.nan}, "precision"),
        ({"precision_s": 1e-9}, "limit"),
    ],
    ids=str,
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        busgym.evaluate(SMALL, **{"policies": "none", "episodes": 2} | arguments)
