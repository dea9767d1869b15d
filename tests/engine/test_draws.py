"""The random draws have the distributions that the scenario states, and are independent."""

import math

import numpy as np
import pytest
from corridors import assert_same_day, corridor, day, line, stop
from scipy import stats

LEAST_P = 0.001


def distribution(shape, mean, sd):
    if shape == "normal":
        return stats.norm(mean, sd)
    if shape == "gamma":
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    spread = 1 + (sd / mean) ** 2
    return stats.lognorm(math.sqrt(math.log(spread)), scale=mean / math.sqrt(spread))


def link_times_s(link, links=20, **keys):
    """A row for each of 10,000 buses, and a column per link."""
    stops = [stop("S0"), *(stop(f"S{index + 1}", **link) for index in range(links))]
    lines = [line("A", headway_s=10, held=False)]
    table = day(corridor(stops, lines, rush_s=100_000, lost_time_s=0, **keys))
    return np.diff(table["arrival_s"].reshape(-1, links + 1))


@pytest.mark.parametrize(
    ("shape", "sd_s"),
    [("lognormal", 20), ("lognormal", 90), ("normal", 10), ("gamma", 20), ("gamma", 75)],
)
def test_link_times_have_their_shape_mean_and_sd(shape, sd_s):
    times_s = link_times_s({"link_mean_s": 60, "link_sd_s": sd_s}, link_distribution=shape).ravel()
    assert stats.kstest(times_s, distribution(shape, 60, sd_s).cdf).pvalue > LEAST_P
    assert (times_s.mean(), times_s.std()) == pytest.approx((60, sd_s), rel=0.03)


def test_normal_link_times_have_normal_tails():
    link = {"link_mean_s": 60, "link_sd_s": 5, "link_distribution": "normal"}
    deviates = np.abs(link_times_s(link, links=40) - 60) / 5
    for edge in (2, 3, 3.7, 4):
        beyond = int((deviates > edge).sum())
        assert stats.binomtest(beyond, deviates.size, 2 * stats.norm.sf(edge)).pvalue > LEAST_P


def test_normal_link_times_are_cut_at_zero():
    times_s = link_times_s({"link_mean_s": 10, "link_sd_s": 10}, link_distribution="normal")
    assert times_s.min() == 0
    assert (times_s == 0).mean() == pytest.approx(stats.norm.cdf(-1), abs=0.004)


def test_observed_link_times_are_drawn_with_equal_chances():
    times_s = link_times_s({"link_samples_s": [20, 50, 50, 90]})
    values, counts = np.unique(times_s, return_counts=True)
    assert values.tolist() == [20, 50, 90]
    assert stats.chisquare(counts, times_s.size * np.array([0.25, 0.5, 0.25])).pvalue > LEAST_P


def test_link_times_are_independent_between_links_and_between_buses():
    times_s = link_times_s({"link_mean_s": 60, "link_sd_s": 20})
    for first_s, second_s in ((times_s[:, 1:], times_s[:, :-1]), (times_s[1:], times_s[:-1])):
        assert stats.pearsonr(first_s.ravel(), second_s.ravel()).pvalue > LEAST_P


def lateness_s(line_keys, lines=1, **keys):
    """A row per line."""
    rows = [line(f"L{index}", headway_s=10, held=False, **line_keys) for index in range(lines)]
    table = day(corridor([stop("S1")], rows, rush_s=170_000, lost_time_s=0, **keys))
    return (table["corridor_arrival_s"] - table["slot_s"]).reshape(lines, -1)


@pytest.mark.parametrize("shape", ["normal", "lognormal", "gamma"])
def test_arrivals_have_their_shape_about_the_slot(shape):
    late_s = lateness_s({"arrival_spread": 0.15}, lines=4, arrival_distribution=shape).ravel()
    assert stats.kstest(10 + late_s, distribution(shape, 10, 1.5).cdf).pvalue > LEAST_P


def test_a_lines_own_shape_of_arrivals_replaces_the_corridors():
    own = {"arrival_spread": 0.15, "arrival_distribution": "gamma"}
    late_s = lateness_s(own, arrival_distribution="poisson")[0]
    assert stats.kstest(10 + late_s, distribution("gamma", 10, 1.5).cdf).pvalue > LEAST_P


def test_observed_lateness_is_drawn_with_equal_chances():
    values, counts = np.unique(lateness_s({"arrival_samples_s": [-3, 0, 4]}), return_counts=True)
    assert values.tolist() == [-3, 0, 4]
    assert stats.chisquare(counts).pvalue > LEAST_P


def test_lines_arrive_independently():
    assert stats.pearsonr(*lateness_s({"arrival_spread": 0.15}, lines=2)).pvalue > LEAST_P


def test_the_kth_bus_to_arrive_takes_the_kth_slot():
    assert np.diff(lateness_s({"arrival_spread": 2})[0]).min() >= -10


def test_poisson_buses_have_exponential_gaps():
    gaps_s = 10 + np.diff(lateness_s({"arrival_distribution": "poisson"})[0])
    assert stats.kstest(gaps_s, stats.expon(scale=10).cdf).pvalue > LEAST_P


def patrons_per_bus(flow_per_h, seed=0, stops=1, **keys):
    """Buses come every 10 s and take no time, so they count who came in each 10 s."""
    rows = [stop("S0"), *(stop(f"S{index}", link_s=0) for index in range(1, stops))]
    lines = [line("A", headway_s=10, held=False, boardings_per_h=[flow_per_h] * stops)]
    times = {"rush_s": 170_000, "lost_time_s": 0, "boarding_s": 0}
    return day(corridor(rows, lines, **times | keys), seed=seed)["boardings"].reshape(-1, stops).T


@pytest.mark.parametrize("share", [0, 0.5])
def test_patrons_are_a_poisson_process_however_they_are_pooled(share):
    counts = patrons_per_bus(3 * 360, stops=10, common_line_share=share)
    chances = [*stats.poisson(3).pmf(range(11)), stats.poisson(3).sf(10)]
    seen = np.bincount(np.minimum(counts, 11).ravel())
    assert stats.chisquare(seen, counts.size * np.array(chances)).pvalue > LEAST_P
    assert stats.pearsonr(counts[0], counts[1]).pvalue > LEAST_P


def test_long_gaps_between_patrons_are_as_common_as_they_should_be():
    counts = patrons_per_bus(8 * 360, stops=20)
    assert stats.binomtest(int((counts == 0).sum()), counts.size, math.exp(-8)).pvalue > LEAST_P


def test_poisson_patrons_follow_the_demand_profile():
    counts = patrons_per_bus(720, demand_profile=[0.5, 0, 2, 1])[0].reshape(4, -1)
    assert counts.mean(axis=1) == pytest.approx([1, 0, 4, 2], rel=0.06)


def test_even_patrons_are_evenly_spaced_with_a_random_phase():
    counts = patrons_per_bus(36, stops=400, patron_arrivals="even", rush_s=300)
    assert (counts[:, :20] == counts[:, 10:]).all()
    assert (counts[:, :10].sum(axis=1) == 1).all()
    assert stats.chisquare(counts[:, :10].sum(axis=0)).pvalue > LEAST_P


def test_a_seed_gives_its_own_day_every_time():
    assert_same_day(day("uniform", seed=5), day("uniform", seed=5))
    assert (day("uniform", seed=5)["departure_s"] != day("uniform", seed=6)["departure_s"]).any()
