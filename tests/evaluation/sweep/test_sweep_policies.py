"""A sweep takes policies in every form that `evaluate` does."""

import pytest
from corridors import corridor, line, stop

import baselines
import busgym

# Two buses come together at one berth. Held 0.5 x 100 s, the second waits 25 s per bus.
PAIR = corridor([stop("A")], [line("1", [100, 100])])
GRID = {"lost_time_s": [10]}


@pytest.mark.parametrize(
    "policies",
    [
        baselines.Headway(eta=0.5),
        lambda observation: 0,
        [lambda observation: -1, lambda observation: 1],
        {"today": "none", "plan": baselines.Schedule},
    ],
)
def test_policies_get_the_names_and_days_that_evaluate_gives_them(policies):
    swept = busgym.sweep(PAIR, GRID, policies, 1)
    evaluated = busgym.evaluate(PAIR, policies, 1, overrides={"lost_time_s": 10})
    assert tuple(cell.policy for cell in swept.cells) == evaluated.policies
    for case in range(len(swept.cells)):
        assert swept.days(case) == evaluated.days(case)


def test_the_options_of_a_policy_with_a_name_of_its_own_can_be_varied():
    swept = busgym.sweep(PAIR, GRID | {"policy.eta": [0.2, 0.5]}, {"plan": "headway"}, 1)
    assert [cell.policy for cell in swept.cells] == ["plan", "plan"]
    assert [swept.estimate(case).mean for case in (0, 1)] == pytest.approx([10, 25])


@pytest.mark.parametrize("grid", [None, {1: [2]}])
def test_a_grid_without_keys_is_refused(grid):
    with pytest.raises(ValueError, match="key"):
        busgym.sweep(PAIR, grid)


def test_live_forecasts_and_patrons_delay_can_be_swept_on_a_route():
    grid = {"policy.forecast": ["schedule", "live"], "policy.alpha": [1.4]}
    swept = busgym.sweep("two-way", grid, "even-headway", 3)
    evaluated = busgym.evaluate("two-way", "even-headway:alpha=1.4,forecast=live", 3)
    delays_s = [swept.estimate(case, "patron_delay_s") for case in (0, 1)]
    assert delays_s[0] != delays_s[1] == evaluated.estimate(0, "patron_delay_s")
