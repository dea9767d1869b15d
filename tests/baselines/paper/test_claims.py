import math

import numpy as np
import pytest

import busgym
from baselines.paper import study as study_module
from baselines.paper.report import interval_digits
from baselines.paper.robustness import fitted_dwell, levelled_guangzhou
from baselines.paper.sections import Agreement, Check, Claim, Status, near, worst_agreement
from baselines.paper.study import (
    BootstrapEstimate,
    Case,
    Study,
    guangzhou,
    headway_case,
    least_rise,
    play_study,
    summarise,
    trend,
)
from busgym.evaluation.workers import Workers

HELD = headway_case(busgym.load_scenario("uniform"))


def days_of(holding_s, stop_delays_s, noise_s=0):
    stops_s = np.tile(np.array(stop_delays_s, float), (400, 1))
    stops_s[:, 0] += noise_s
    holds_s = np.full(400, float(holding_s))
    return {
        "holding_s": holds_s,
        "stop_delay_s": stops_s,
        "cumulative_delay_s": holds_s + stops_s.sum(axis=1),
    }


def study_of(without, held):
    return Study({HELD.unheld: without, HELD: held}, seed=0)


@pytest.mark.parametrize(
    ("low", "high", "agreement"),
    [
        (11, 19, Agreement.AGREES),
        (9, 15, Agreement.UNDECIDED),
        (15, 21, Agreement.UNDECIDED),
        (5, 25, Agreement.UNDECIDED),
        (5, 9, Agreement.DISAGREES),
        (21, 25, Agreement.DISAGREES),
        (10, 10, Agreement.DISAGREES),
    ],
)
def test_a_check_agrees_only_if_its_whole_interval_is_in_range(low, high, agreement):
    assert Check("", BootstrapEstimate((low + high) / 2, low, high), 10, 20).agreement is agreement


GOOD, UNSURE, BAD = (Check("", BootstrapEstimate(x, x - 1, x + 1), 0, math.inf) for x in (5, 0, -5))


def test_a_reading_takes_the_worst_verdict_of_its_checks():
    assert worst_agreement([GOOD, GOOD]) is Agreement.AGREES
    assert worst_agreement([GOOD, UNSURE]) is Agreement.UNDECIDED
    assert worst_agreement([BAD, UNSURE, GOOD]) is Agreement.DISAGREES


@pytest.mark.parametrize(
    ("first", "second", "status"),
    [
        (GOOD, GOOD, Status.HOLDS),
        (GOOD, BAD, Status.PARTLY),
        (BAD, BAD, Status.FAILS),
        (GOOD, UNSURE, Status.OPEN),
        (BAD, UNSURE, Status.OPEN),
    ],
)
def test_a_claim_holds_or_fails_only_if_every_reading_says_so(first, second, status):
    assert Claim("", "", {"one way": [first], "another": [second]}).status is status


def test_a_number_of_the_paper_allows_a_tenth_either_side():
    assert near("", np.full(3, 54.0), 50).criterion == "45 to 55"


def test_the_interval_of_a_mean_is_that_of_the_normal_theory():
    noise_s = np.random.default_rng(1).normal(0, 20, 400)
    study = study_of(days_of(0, [100], noise_s), days_of(0, [0]))
    mean, low, high = summarise(study.mean(HELD.unheld))
    assert mean == pytest.approx(100 + noise_s.mean())
    assert high - low == pytest.approx(2 * 1.96 * noise_s.std() / 20, rel=0.12)


def test_noise_that_both_runs_share_cancels_in_a_saving():
    noise_s = np.random.default_rng(1).normal(0, 20, 400)
    study = study_of(days_of(0, [100], noise_s), days_of(10, [60], noise_s))
    assert summarise(study.saving(HELD)) == pytest.approx((30, 30, 30))


@pytest.mark.parametrize(
    ("held_stops_s", "stop"),
    [([5, 5, 5, 5], 2), ([0, 40, 0, 0], 3), ([20, 20, 20, 0], math.inf), ([0, 0, 0, 90], math.inf)],
)
def test_holding_pays_from_the_stop_after_which_it_stays_ahead(held_stops_s, stop):
    study = study_of(days_of(0, [30, 20, 20, 10]), days_of(28, held_stops_s))
    assert summarise(study.break_even_stop(HELD)) == (stop, stop, stop)


def test_cumulative_delay_starts_with_the_hold():
    study = study_of(days_of(0, [30, 20]), days_of(15, [10, 5]))
    assert study.delay_so_far_s(HELD)[0] == pytest.approx([15, 25, 30])
    assert study.saving_percent(HELD)[0] == pytest.approx(40)


def test_a_curve_can_trend_upward_without_rising_at_every_stop():
    curve = np.array([[0.0, 4, 3, 7]])
    assert (trend(curve)[0], least_rise(curve)[0]) == (2, -1)


def test_a_study_plays_the_days_of_evaluate():
    study = play_study([HELD], 12, 5, Workers())
    results = busgym.evaluate("uniform", ["none", HELD.policy], episodes=12, seed=5)
    assert study.saving(HELD)[0] == pytest.approx(-results.difference(1).mean)


def test_a_run_that_experiments_share_is_played_once(monkeypatch):
    played, evaluate_cases = [], study_module.evaluate_cases

    def spy(cases, *rest):
        played.extend(policy.key for _, policy in cases)
        return evaluate_cases(cases, *rest)

    monkeypatch.setattr(study_module, "evaluate_cases", spy)
    spellings = [guangzhou(), guangzhou(demand_scale=1.5), guangzhou(lost_time_s=8)]
    play_study([*map(headway_case, spellings), Case(guangzhou(), "none")], 10, 0, Workers())
    assert played == ["none", "headway"]


def test_refitting_at_8_s_gives_the_built_in_times_per_patron():
    assert guangzhou(**fitted_dwell(8)) == guangzhou()


def test_a_lost_time_of_17_s_fits_the_papers_intensities():
    scenario = guangzhou(demand_scale=1, **fitted_dwell(17))
    intensity = busgym.evaluate(scenario, "none", episodes=20).estimate(0, "traffic_intensity")
    assert intensity.mean[[0, 1, 9]] == pytest.approx([0.78, 0.81, 0.71], abs=0.01)


def test_the_levelled_corridor_is_equally_busy_at_every_stop():
    results = busgym.evaluate(levelled_guangzhou(12, 1), "none", episodes=20)
    intensity = results.estimate(0, "traffic_intensity").mean
    assert len(intensity) == 12
    assert intensity == pytest.approx(np.full(12, intensity.mean()), rel=0.03)


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ((311.62, 308.71, 314.49), ["312", "309", "314"]),
        ((0.60812, 0.6057, 0.6111), ["0.608", "0.606", "0.611"]),
        ((-0.01, -1.2, 1.3), ["0.0", "−1.2", "1.3"]),
        ((10, 9, math.inf), ["10", "9", "never"]),
    ],
)
def test_a_figure_has_the_decimals_that_its_interval_earns(values, texts):
    assert interval_digits(BootstrapEstimate(*values)) == texts
