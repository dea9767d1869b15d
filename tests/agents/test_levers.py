"""Agents that pull other levers than the hold: playing, saving and training them."""

import shlex

import gymnasium as gym
import numpy as np
import pytest
from agent_makers import pack, quick_train, random_agent, same_weights, unpack
from click.testing import CliRunner
from env_helpers import play_day
from stable_baselines3 import PPO

import agents
import busgym
from agents.training import cloning, es_hypernetwork, sb3, sb3_arguments
from agents.training.es import EvolutionStrategy, antithetic_fitness
from agents.training.problem import Problem
from agents.training.settings import Settings
from busgym.cli.main import cli
from busgym.control.batch import Batch
from busgym.evaluation.rollout import roll_out
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers

ALL = ("hold", "speed", "drop_off", "priority")
SHORT = ["rush_s=1080", "warmup_s=180"]
STREET = {"action": "midpoint", "observation": "street", "forecast": "live"}


@pytest.fixture(autouse=True)
def brief_runs(monkeypatch):
    monkeypatch.setattr("agents.training.train.draw_curve", lambda *arguments: None)
    monkeypatch.setattr(cloning, "_RANDOM_DAYS", 8)
    monkeypatch.setattr(es_hypernetwork, "_CLONING_STEPS", {"random-route": 20})
    for name, value in {"_ENVS": 8, "_STEPS_PER_ROUND": 8}.items():
        monkeypatch.setattr(sb3, name, value)
    monkeypatch.setattr(sb3_arguments, "_WARM_UP_STEPS", 32)
    monkeypatch.setattr(sb3_arguments, "_ROLLOUT_STEPS", 8)
    monkeypatch.setattr(sb3, "_CLONING_STEPS", 5)


def train(out, scenario="avenue", **settings):
    return quick_train(out, scenario, **{"overrides": SHORT, "steps": 1} | settings)


def assert_scored_as_in_a_loop(agent):
    options = {"levers": "hold"} | agent.env_options | {"reward": "person_delay"}
    env = gym.make("busgym/Avenue-v0", overrides=SHORT, **options)
    agent.check_env(env)
    scores = busgym.evaluate("avenue", [agent, agent.act], 1, 3, overrides=SHORT)
    in_loop_s = -60 * play_day(env, agent.act, 3)[1].sum()
    for policy in (0, 1):
        assert scores.days(policy, "person_delay_s")[0] == pytest.approx(in_loop_s, rel=1e-12)
    return scores


@pytest.mark.parametrize("levers", [ALL, ("priority", "hold", "speed"), ("speed",)])
def test_a_saved_agent_is_scored_as_a_plain_loop_scores_it(tmp_path, levers):
    random_agent("avenue", levers=levers, **STREET).save(tmp_path / "agent.npz")
    agent = agents.load_agent(tmp_path)
    scores = assert_scored_as_in_a_loop(agent)
    assert agent.levers == levers
    assert (scores.days(0, "holding_s")[0] > 0) == ("hold" in levers)


def test_a_shipped_agent_only_holds_on_a_street():
    scores = assert_scored_as_in_a_loop(agents.load_agent("route"))
    assert scores.days(0, "holding_s")[0] > 0
    assert scores.days(0, "slowing_s")[0] == scores.days(0, "cross_delay_s")[0] == 0


def test_an_exported_model_keeps_its_levers():
    model = PPO("MlpPolicy", gym.make("busgym/Avenue-v0", levers="priority,hold"), seed=0)
    agent = agents.export_model(model)
    assert (agent.levers, agent.description.env_id) == (("priority", "hold"), "busgym/Avenue-v0")
    scores = busgym.evaluate("avenue", [agent, model], 1, overrides=SHORT)
    ours, theirs = (scores.days(policy, "person_delay_s") for policy in (0, 1))
    assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "version"),
    [
        ({"observation": "route", "reward": "patron_delay"}, 2),
        ({"levers": ("hold", "speed")}, 3),
        ({"observation": "street"}, 3),
        ({"reward": "person_delay"}, 3),
    ],
)
def test_only_what_needs_the_new_format_gets_it(tmp_path, options, version):
    agent = train(tmp_path, "uniform", **options).agent
    for name in ("agent.npz", "checkpoint.npz"):
        document, _ = unpack(tmp_path / name)
        assert document["format"] == version
        assert ("'levers'" in str(document)) == ("levers" in options)
    assert same_weights(agent, agents.load_agent(tmp_path))


def test_a_network_without_an_output_for_each_lever_is_refused(tmp_path):
    random_agent().save(path := tmp_path / "agent.npz")
    document, arrays = unpack(path)
    document["env_options"]["levers"] = ["hold", "speed"]
    with pytest.raises(ValueError, match=r"agent.npz: the network has 1 outputs, but must have 2"):
        agents.load_agent(pack(path, document, arrays))


@pytest.mark.parametrize(
    ("scenario", "settings", "env_id", "levers"),
    [
        ("avenue", {}, "Street-v0", ALL),
        ("avenue", {"levers": "hold"}, "Street-v0", ("hold",)),
        ("avenue", {"algo": "ppo", "start": "schedule+cruise"}, "Street-v0", ALL),
        ("avenue", {"algo": "sac", "levers": "speed,hold"}, "Street-v0", ("speed", "hold")),
        ("busgym/Avenue-v0", {"algo": "dqn"}, "Street-v0", ALL),
        ("two-way", {"overrides": [*SHORT, "min_speed=0.8"]}, "Street-v0", ("hold", "speed")),
        ("random-street", {"hidden": 4}, "RandomStreet-v0", ALL),
    ],
)
def test_a_street_is_trained_on_and_resumed(tmp_path, scenario, settings, env_id, levers):
    first = train(tmp_path, scenario, **settings)
    agent, run = agents.train(scenario, tmp_path, resume=True, steps=first.checkpoint.steps + 1)
    assert run.rounds == first.checkpoint.rounds + 1
    assert (agent.description.env_id, agent.levers) == (f"busgym/{env_id}", levers)
    agent.check_env(gym.make(agent.description.env_id, **agent.env_options))
    assert_scored_as_in_a_loop(agents.load_agent(tmp_path))


def test_the_stored_command_names_the_levers(tmp_path):
    first = train(tmp_path / "first", levers=("priority", "hold")).agent
    words = shlex.split(first.description.command)[1:-1]
    assert CliRunner().invoke(cli, [*words, str(tmp_path / "again")]).exit_code == 0
    assert same_weights(first, agents.load_agent(tmp_path / "again"))


@pytest.mark.parametrize(
    ("scenario", "settings", "reason"),
    [
        ("uniform", {"levers": "speed"}, "none has an effect on uniform: speed needs min_speed"),
        ("avenue", {"levers": "hold", "start": "schedule+cruise"}, "gives speed orders"),
        ("avenue", {"levers": "hold,sped"}, "did you mean 'speed'"),
        ("busgym/Avenue-v0", {"algo": "dqn", "action": "discrete"}, "only chooses a hold"),
    ],
)
def test_what_cannot_work_is_refused_at_once(tmp_path, scenario, settings, reason):
    with pytest.raises(ValueError, match=reason):
        train(tmp_path / "run", scenario, **settings)
    assert not (tmp_path / "run").exists()


def strategy(start, **settings):
    problem = Problem(Settings(scenario="avenue", algo="es", overrides=SHORT, **settings))
    expert = cloning.collect_demonstrations(problem, start)
    return problem, expert, EvolutionStrategy(problem, expert, Workers())


def test_the_clone_of_a_join_gives_its_orders():
    start = "even-headway+drop-off:ahead=1.2,behind=9+priority:lead=0"
    _, expert, learner = strategy(start)
    mean, scale, _ = expert.normalisation
    actions = learner.network().actions(mean + expert.inputs / np.where(scale > 0, scale, 1))
    assert not actions[:, 1].any()
    for column, threshold in ((2, 0.5), (3, 0)):
        ours, theirs = (each[:, column] > threshold for each in (actions, expert.actions))
        assert 0.1 < theirs.mean() < 0.9
        assert (ours == theirs).mean() > 0.95


def test_the_saved_network_plays_the_days_that_the_strategy_tries():
    problem, _, learner = strategy("schedule+cruise+priority", levers="priority,speed,hold")
    learner.learn(0, 0.1)
    batch, key = Batch(problem.example, problem.options, 2), day_keys(0, 1)
    network, mode = learner.network(), batch.action_mode
    roll_out(batch, key.repeat(2), lambda: mode.read(network.actions(batch.observations), 2))
    saved, weights = batch.measures(), learner._weights.flattened()[None]
    antithetic_fitness(batch, problem.cost, learner._basis, weights, 0 * weights[None], key)
    for name in ("holding_s", "slowing_s", "cross_delay_s"):
        assert saved[name].min() > 0
        assert batch.measures()[name] == pytest.approx(saved[name], rel=1e-3)


def test_evolution_learns_to_ask_for_priority_that_costs_nothing(tmp_path):
    free = [*SHORT, "stops.*.signals=[]", "stops.A2.signals=[{cycle_s=90,green_s=9,cross_per_h=0}]"]
    given = {"overrides": [*free, "priority_s=45", "control_points=entry"], "levers": "priority"}
    run = train(tmp_path, start="none", steps=8000, learning_rate=0.2, eval_episodes=16, **given)
    first, last = run.checkpoint.curve[0], run.checkpoint.curve[-1]
    assert last.cost_s < first.cost_s - 2
