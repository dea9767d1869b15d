import math
import subprocess
import sys

import numpy as np
import pytest

import busgym
from baselines import expected_hold_s, mean_hold_s
from baselines.paper.robustness import lone_line

HEADWAY_S = 200


def simulated_mean_hold(buses, spread):
    scenario, policy = lone_line(buses, spread)
    return busgym.evaluate(scenario, policy, episodes=2000).estimate(0, "holding_s")


@pytest.mark.parametrize(("bus", "coefficient"), [(1, 0), (2, 0.60), (300, 2.87)])
def test_coefficients_are_those_of_the_papers_footnote(bus, coefficient):
    assert expected_hold_s(bus, HEADWAY_S, 0.25) / 50 == pytest.approx(coefficient, abs=0.005)


def test_the_mean_of_two_buses_is_half_the_second_hold():
    assert mean_hold_s(2, HEADWAY_S, 0.1) == pytest.approx(20 * 0.60 / 2, abs=0.05)


@pytest.mark.parametrize("spread", [0.05, 0.2])
@pytest.mark.parametrize("buses", [20, 90])
def test_equation_3_matches_the_simulator_at_small_spreads(buses, spread):
    simulated = simulated_mean_hold(buses, spread)
    formula_s = mean_hold_s(buses, HEADWAY_S, spread)
    # Elfving's approximation is itself up to 2% high here.
    assert abs(formula_s - simulated.mean) < 0.02 * formula_s + 3 * simulated.se


def test_equation_2_matches_each_simulated_bus():
    scenario, policy = lone_line(30, 0.2)
    days = [busgym.record_day(scenario, policy, day=day).table for day in range(300)]
    holds_s = np.array([np.nan_to_num(day["hold_before_s"]) for day in days])
    for bus in (5, 15, 30):
        own_s, formula_s = holds_s[:, bus - 1], expected_hold_s(bus, HEADWAY_S, 0.2)
        error_s = own_s.std() / math.sqrt(len(own_s))
        assert abs(formula_s - own_s.mean()) < 0.03 * formula_s + 3 * error_s


def test_the_closed_form_is_a_third_too_high_where_buses_swap_places():
    assert 1.25 < mean_hold_s(90, HEADWAY_S, 0.8) / simulated_mean_hold(90, 0.8).mean < 1.45


@pytest.mark.parametrize("function", [expected_hold_s, mean_hold_s])
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((0, 200, 0.1), "bus"),
        ((2.5, 200, 0.1), "bus"),
        ((2, 0, 0.1), "headway_s"),
        ((2, math.inf, 0.1), "headway_s"),
        ((2, 200, -0.1), "arrival_spread"),
        ((2, 200, math.nan), "arrival_spread"),
    ],
)
def test_a_bad_argument_is_named(function, arguments, named):
    with pytest.raises(ValueError, match=named):
        function(*arguments)


def test_importing_baselines_loads_no_heavy_library():
    code = "import sys, baselines; print({'numba', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
