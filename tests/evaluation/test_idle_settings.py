"""A setting that cannot act is noted or refused, with the way to make it act."""

import gymnasium as gym
import pytest
from env_helpers import SMALL

import baselines
import busgym
from busgym.plots import write_report

JOINING_LATE = {"lines.*.first_stop": "S2", "lines.*.boardings_per_h": [100, 100]}
RUNS = {
    "evaluate": lambda scenario, policy: busgym.evaluate(scenario, policy, 1),
    "sweep": lambda scenario, policy: busgym.sweep(scenario, "demand_scale=1,2", policy, 1),
    "record_day": busgym.record_day,
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(
    ("overrides", "policy", "reason"),
    [
        ({"lines.*.held": False}, "schedule", "every line has held = false"),
        (JOINING_LATE, "xuan", "set control_points"),
        ({"lines.L2.held": False}, "headway:by=group", "no two held lines share a group"),
    ],
)
def test_a_policy_that_cannot_act_as_asked_is_noted_once(run, overrides, policy, reason, caplog):
    scenario = busgym.load_scenario(SMALL, overrides | {"name": f"idle {run}"})
    caplog.clear()
    RUNS[run](scenario, "none")
    assert caplog.messages == []
    RUNS[run](scenario, policy)
    (note,) = caplog.messages
    assert reason in note


def test_a_control_point_that_the_lines_pass_needs_no_note(caplog):
    scenario = busgym.load_scenario(SMALL, JOINING_LATE | {"control_points": "S2", "name": "busy"})
    caplog.clear()
    assert busgym.evaluate(scenario, "headway:by=group", 4).estimate(0, "holding_s").mean > 0
    assert caplog.messages == []


def test_the_report_does_not_judge_holding_that_never_happened(tmp_path):
    answer = write_report(SMALL, ["schedule"], tmp_path / "page.html", 2, overrides=JOINING_LATE)
    assert "Do not hold: no bus meets a control point" in answer
    assert "set control_points" in answer


def test_perfect_forecasts_are_refused_for_rules_that_use_none():
    with pytest.raises(ValueError, match="none of these rules uses a forecast"):
        baselines.tune(SMALL, names=["headway", "xuan"], perfect=True)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("stops.*.link_mean_s=5", "has no link"),
        ("berths=3", r"stops\.\*\.berths"),
        ("headway_s=90", r"lines\.\*\.headway_s"),
    ],
)
def test_an_override_that_reaches_nothing_is_refused(override, message):
    with pytest.raises(ValueError, match=message):
        busgym.load_scenario(busgym.uniform_corridor(1, 1), [override])


def test_a_scenario_key_given_to_an_environment_points_to_overrides():
    with pytest.raises(ValueError, match=r'overrides=\{"demand_scale"'):
        gym.make("busgym/Corridor-v0", demand_scale=2)
