"""An id stands for a scenario anywhere, and brings its options and its measure."""

import json

import gymnasium as gym
import numpy as np
import pytest
from click.testing import CliRunner
from env_helpers import play_day

import agents
import baselines
import busgym
from busgym import FunctionPolicy
from busgym.cli.main import cli

LOOP, PATRONS, BUSES = "busgym/Loop-v0", "patron_delay_s", "cumulative_delay_s"
SHORT = {"rush_s": 1200}


def wobble(observation):
    return np.tanh(observation[:1] - observation[3:4])


def looped_s(**options):
    return play_day(gym.make(LOOP, overrides=SHORT, **options), wobble)[2][-1][PATRONS]


def scored_s(scenario, policy):
    return busgym.evaluate(scenario, policy, 1, overrides=SHORT).days(0, PATRONS).item()


def run(*arguments):
    result = CliRunner().invoke(cli, [*map(str, arguments), "--set", "rush_s=1200"])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_an_id_loads_its_scenario_and_one_that_draws_them_is_refused():
    assert busgym.load_scenario(LOOP) == busgym.load_scenario("loop")
    assert busgym.load_scenario("busgym:busgym/Chengdu-v1").name == "chengdu-route"
    with pytest.raises(busgym.InputError, match="draws a new scenario"):
        busgym.load_scenario("busgym/RandomRoute-v0")
    with pytest.raises(busgym.InputError, match="did you mean 'busgym/Loop-v0'"):
        busgym.load_scenario("busgym/Lop-v0")


def test_a_function_is_read_as_in_the_ids_own_loop(notes):
    assert scored_s(LOOP, wobble) == scored_s("loop", FunctionPolicy(wobble, LOOP)) == looped_s()
    held = FunctionPolicy(wobble, action="hold")
    assert scored_s(LOOP, held) == looped_s(action="hold")
    assert scored_s("loop", FunctionPolicy(wobble, LOOP, action="hold")) == looped_s(action="hold")
    assert held.observation == "default"
    swept = busgym.sweep(LOOP, {"demand_scale": [1]}, wobble, 1, overrides=SHORT)
    assert swept.estimate(0).mean == looped_s()
    days = [busgym.record_day(LOOP, x).table for x in (wobble, FunctionPolicy(wobble, LOOP))]
    assert np.array_equal(days[0]["hold_after_s"], days[1]["hold_after_s"])
    assert notes() == []


@pytest.mark.parametrize(
    ("scenario", "options", "assumed"),
    [
        ("loop", {}, 'action="slot", observation="default"'),
        ("loop", {"action": "hold"}, 'observation="default"'),
        ("loop", {"action": "midpoint", "observation": "route"}, 'forecast="schedule"'),
        ("uniform", {"observation": "route"}, 'action="slot", forecast="schedule"'),
    ],
)
def test_half_stated_options_are_noted(scenario, options, assumed, notes):
    scored_s(scenario, FunctionPolicy(wobble, **options))
    (note,) = notes()
    assert f"written for {assumed}, as on" in note


def test_stated_options_and_an_agents_own_need_no_note(notes):
    agent = agents.load_agent("general")
    for policy in (agent.act, FunctionPolicy(agent.act, **agent.env_options)):
        assert scored_s(LOOP, policy) == pytest.approx(scored_s("loop", agent))
    scored_s("loop", FunctionPolicy(wobble, action="slot", observation="default"))
    scored_s("loop", FunctionPolicy(wobble, "busgym/Corridor-v0"))
    scored_s("uniform", FunctionPolicy(wobble, action="hold"))
    assert notes() == []
    FunctionPolicy(agent.act)
    (note,) = notes()
    assert "slot_range=1.5" in note


def test_results_give_the_ids_measure_and_keep_it_when_stored(tmp_path):
    by_id, by_name = (busgym.evaluate(x, ["none", "schedule"], 2) for x in (LOOP, "loop"))
    by_id.save(tmp_path / "results.json")
    for results in (by_id, busgym.load_results(tmp_path / "results.json")):
        assert results.difference(1) == by_name.difference(1, PATRONS)
        assert results.estimate(1, BUSES) == by_name.estimate(1)


def test_results_and_tuners_know_the_measure_of_plan():
    unheld = {"lines.L1.held": False, **SHORT}
    results = busgym.evaluate("uniform", ["none", "schedule"], 2, overrides=unheld)
    expected_s = results.days(1, "line_delay_s").mean(axis=1)  # its lines have as many buses
    assert results.days(1, "bus_delay_s") == pytest.approx(expected_s)
    tuning = baselines.tune("uniform", 2, selection_episodes=2, names="xuan", measure="bus_delay_s")
    assert "bus_delay_s" in str(tuning)


TUNERS = {
    "best_rule": lambda scenario, *measure: baselines.best_rule(
        scenario, *measure, episodes=2, overrides=SHORT
    ),
    "tune_rules": lambda scenario, *measure: baselines.tune_rules(
        scenario,
        2,
        names=["none", "xuan"],
        overrides=SHORT,
        **dict(zip(["cost"], measure, strict=False)),
    )[0],
    "tune": lambda scenario, *measure: (
        baselines.tune(
            scenario,
            2,
            selection_episodes=2,
            names="xuan",
            overrides=SHORT,
            **dict(zip(["measure"], measure, strict=False)),
        ).best
    ),
}


@pytest.mark.parametrize("tuner", TUNERS.values(), ids=TUNERS)
def test_a_tuner_takes_the_ids_measure_and_warns_of_a_route_without_one(tuner, notes):
    assert tuner(LOOP) == tuner("loop", PATRONS)
    for_buses = tuner("loop", BUSES)
    assert notes() == []
    assert tuner("loop") == for_buses
    (note,) = notes()
    assert LOOP in note


def test_tuning_for_a_measure_that_a_ring_can_game_is_noted(notes):
    TUNERS["tune"]("loop", "patron_time_s")
    (note,) = notes()
    assert "rewards worse service" in note


def test_a_sweep_on_a_route_shows_the_patrons_too(tmp_path):
    grid = ("--vary", "demand_scale=1", "--episodes", 2)
    for scenario, shown in (("loop", [BUSES, PATRONS]), (LOOP, [PATRONS]), ("uniform", [BUSES])):
        out = tmp_path / scenario.replace("/", "-")
        for text in (run("sweep", scenario, *grid, "--out", out), str(busgym.load_sweep(out))):
            assert [name for name in (BUSES, PATRONS) if name in text] == shown
        assert sorted(path.stem for path in out.glob("*.png")) == shown


def test_commands_take_an_id(tmp_path, notes):
    few = ("--episodes", 2, "--selection-episodes", 2, "--json")
    assert json.loads(run("tune", LOOP, "--rule", "xuan", *few))["measure"] == PATRONS
    assert json.loads(run("plan", LOOP, "--at", "entry", *few))["measure"] == PATRONS
    run("scenario", LOOP, "--out", tmp_path / "copy.toml")
    run("train", LOOP, "--algo", "es", "--steps", 1, "--eval-episodes", 2, "--out", tmp_path / "a")
    assert agents.load_agent(tmp_path / "a").description.env_options.reward == "patron_delay"
    assert notes() == []
