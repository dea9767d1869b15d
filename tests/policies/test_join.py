"""Policies for different levers, joined with a plus."""

import re

import gymnasium as gym
import pytest
from corridors import assert_same_day, column, corridor, day, line, measures, stop

import agents
import baselines
import busgym

ROAD = corridor(
    [stop("S1", 3), stop("S2", 3, link_s=50)], [line("A", [100, 120, 200])], min_speed=0.5
)
SHORT = {"rush_s": 1800}


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (
            "even-headway:alpha=1.2+drop-off+priority:lead=-1",
            [baselines.EvenHeadway(alpha=1.2), baselines.DropOff(), baselines.Priority(lead=-1)],
        ),
        (" cruise + headway:eta=1e+0 ", [baselines.Cruise(), baselines.Headway(eta=1)]),
        ("schedule+priority:lead=+1e+20", [baselines.Schedule(), baselines.Priority(lead=1e20)]),
    ],
)
def test_a_text_is_split_where_a_name_follows_a_plus_and_its_name_gives_it_back(text, parts):
    join = busgym.make_policy(text)
    assert list(join.parts) == parts
    assert busgym.make_policy(join.name) == join


def test_an_existing_path_is_not_split(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    agents.load_agent("route").save("a+b.npz")
    assert busgym.make_policy("agent:./a+b.npz+cruise").names[0] == "agent:./a+b.npz"
    (tmp_path / "run+cruise").mkdir()
    agents.load_agent("route").save("run+cruise/agent.npz")
    assert isinstance(busgym.make_policy("agent:run+cruise"), agents.Agent)
    assert busgym.make_policy("agent:run+cruise+priority").levers == ("hold", "priority")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("headway+schedule", "headway:eta=0.9,by=line and schedule both give the hold order"),
        ("cruise+cruise:alpha=2", "both give the speed order"),
        ("cruise+python:own_policies.Unspecific", "unless it names its own"),
        ("bartholdi+cruise", "needs forecast=schedule, and cruise:alpha=1.0,forecast=live needs"),
        ("agent:delay+cruise", "agent:delay needs forecast=schedule"),
        ("python:own_policies.ToSlot+cruise", "ToSlot needs forecast=schedule"),
        ("headway:eta=1+cruse", "did you mean 'cruise'"),
        ("headway+drop_off", "did you mean 'drop-off'"),
        ("headway+cruise:eta=1", "unknown option 'eta'"),
        ("+cruise", "unknown policy ''"),
    ],
)
def test_a_join_that_cannot_be_is_refused_with_the_reason(text, cause):
    with pytest.raises(busgym.InputError, match=f"{re.escape(repr(text))}.*{re.escape(cause)}"):
        busgym.make_policy(text)


def test_each_part_works_from_the_same_decision():
    # The second bus is 30 s short of the midpoint. Its hold and its speed each make all that up.
    table = day(ROAD, "even-headway:alpha=9+cruise")
    assert column(table, "hold_before_s", stop="S1") == pytest.approx([0, 30, 0])
    assert column(table, "arrival_s", stop="S2") == pytest.approx([160, 120 + 30 + 10 + 80, 260])


@pytest.mark.parametrize(
    ("scenario", "hold"),
    [
        ("guangzhou", "headway:by=group"),
        ("guangzhou", "xuan"),
        ("guangzhou", "blend"),
        ("guangzhou", "agent:along"),
        ("two-way", "berrebi:forecast=live"),
    ],
)
def test_the_holds_part_keeps_its_place_lanes_and_forecasts(scenario, hold):
    keys = SHORT | {"min_speed": 0.7}
    assert_same_day(day(scenario, f"cruise:alpha=0+{hold}", **keys), day(scenario, hold, **keys))


@pytest.mark.parametrize("hold", ["Growing", "GrowingAnew"])
def test_a_users_policies_join_and_start_each_day_afresh(hold):
    text = f"python:own_policies.{hold}+python:own_policies.Slowly"
    results = busgym.evaluate(ROAD, [text], 3)
    assert busgym.make_policy(text).name == text
    assert results.days(0, "holding_s") == pytest.approx([(1 + 2 + 3) / 3] * 3)
    assert results.days(0, "slowing_s") == pytest.approx([(50 + 50) / 3] * 3)


def test_a_part_whose_lever_is_not_allowed_gets_a_note(caplog):
    measures(ROAD, "schedule+cruise+priority", name="no signals")
    assert "the priority orders of policy schedule+cruise" in caplog.text
    assert "speed orders" not in caplog.text


def test_a_join_in_a_step_loop_plays_the_day_that_evaluate_plays():
    text = "headway+cruise+drop-off:ahead=1+priority"
    env = gym.make("busgym/Avenue-v0", **busgym.env_options(text), overrides=SHORT)
    act, is_over = busgym.actor(text, env), False
    env.reset(seed=3)
    while not is_over:
        *_, is_over, _, info = env.step(act())
    expected = measures("avenue", text, seed=3, **SHORT)
    for name in ("person_delay_s", "slowing_s", "cross_delay_s"):
        assert info[name] == pytest.approx(expected[name], abs=0.01) != 0


def test_a_sweep_names_the_option_of_a_part():
    grid = {"policy.cruise.alpha": [0.5, 1], "policy.eta": [0, 1.5]}
    swept = busgym.sweep(ROAD, grid, ["headway+cruise", "cruise"], 1)
    assert [str(cell) for cell in swept.cells][3:] == [
        "headway:eta=1.5+cruise:alpha=1",
        "cruise:alpha=0.5",
        "cruise:alpha=1",
    ]
    slowing_s = [3 * swept.estimate(case, "slowing_s").mean for case in range(6)]
    assert slowing_s == pytest.approx([15, 15, 30, 30, 15, 30])
    assert swept.estimate(0, "holding_s").mean == 0 < swept.estimate(1, "holding_s").mean


def test_a_sweep_refuses_an_option_that_two_parts_have_but_for_the_forecast():
    with pytest.raises(ValueError, match=r"policy\.even-headway\.alpha or policy\.cruise\.alpha"):
        busgym.sweep(ROAD, {"policy.alpha": [1]}, "even-headway+cruise", 1)
    swept = busgym.sweep(ROAD, {"policy.forecast": ["schedule"]}, "even-headway+cruise", 1)
    assert str(swept.cells[0]) == "even-headway:forecast=schedule+cruise:forecast=schedule"
