import numpy as np
import pytest
from agent_makers import TINY, quick_train, unpack
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import busgym
from agents.training import sb3, sb3_arguments
from agents.training.cloning import collect_demonstrations
from agents.training.problem import Problem
from agents.training.sb3 import Sb3Learner
from agents.training.settings import Settings
from busgym.scenario import service


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(sb3, "_STEPS_PER_ROUND", 16)
    monkeypatch.setattr(sb3_arguments, "_ROLLOUT_STEPS", 16)
    monkeypatch.setattr(sb3_arguments, "_WARM_UP_STEPS", 500)
    monkeypatch.setattr(sb3, "_CLONING_STEPS", 150)
    monkeypatch.setattr("agents.training.train.draw_curve", lambda *arguments: None)


def make_learner(**settings):
    problem = Problem(Settings(scenario="uniform", overrides=TINY, **settings))
    return Sb3Learner(problem, collect_demonstrations(problem), 1)


@pytest.mark.parametrize(
    ("algo", "action"),
    [("ppo", "slot"), ("ppo", "discrete"), ("sac", "hold"), ("dqn", "slot"), ("dqn", "discrete")],
)
def test_resuming_restores_weights_optimisers_and_replay(tmp_path, algo, action):
    first = quick_train(tmp_path, algo=algo, action=action, steps=1000)
    _, saved = unpack(tmp_path / "checkpoint.npz")
    assert any("exp_avg" in name and array.any() for name, array in saved.items())
    assert ("learner.replay.rewards" in saved) == (algo != "ppo")
    agents.train("uniform", tmp_path, resume=True)  # the budget is spent, so it only saves again
    _, again = unpack(tmp_path / "checkpoint.npz")
    changed = {name for name in saved if not np.array_equal(saved[name], again[name])}
    assert changed <= {"learner.replay.timeouts"}
    more = agents.train("uniform", tmp_path, resume=True, steps=first.standing.steps + 1)
    assert unpack(tmp_path / "checkpoint.npz")[1]["learner.timesteps"] == more.standing.steps
    assert more.standing.steps == 2 * first.standing.steps
    assert np.isfinite(busgym.evaluate("uniform", f"agent:{tmp_path}", 1).days(0)).all()


def test_ppo_starts_as_the_rule_and_its_network_acts_as_the_model_does():
    learner = make_learner()
    expert = collect_demonstrations(learner._problem)
    mean, scale, _ = expert.normalisation
    observations = mean + expert.inputs / np.where(scale > 0, scale, 1)
    linear = expert.fit_linear(expert.inputs)
    rule = expert.inputs @ linear.weights.T + linear.biases
    assert (learner.network().actions(observations) - rule).std() < 0.5 * rule.std()
    learner.learn(0, 1e-3)
    expected, _ = learner._model.predict(expert.inputs, deterministic=True)
    assert learner.network().actions(observations) == pytest.approx(expected, abs=1e-5)


def test_ppo_judges_each_action_against_its_twins_on_the_same_day():
    learner = make_learner()
    learner.learn(0, 1e-3)
    buffer = learner._model.rollout_buffer  # flattened by env, then by step
    firsts = buffer.observations.reshape(16, 8, 16, -1)[:, :, 0]
    assert (firsts == firsts[:, :1]).all() and len(np.unique(firsts[:, 0], axis=0)) == 16
    advantages = buffer.advantages.reshape(16, 8, 16)
    assert advantages.any() and advantages.mean(axis=1) == pytest.approx(0, abs=1e-5)


def test_a_seed_fixes_a_ppo_run():
    runs = []
    for seed in (0, 0, 1):
        learner = make_learner(seed=seed)
        learner.learn(0, 1e-3)
        runs.append(learner.network().layers[-1].weights)
    assert np.array_equal(runs[0], runs[1]) and not np.array_equal(runs[0], runs[2])


def test_ppo_trains_on_random_corridors_and_logs_to_tensorboard(tmp_path, monkeypatch):
    monkeypatch.setattr(sb3, "_ENVS", 2)
    outcome = quick_train(tmp_path, "random", algo="ppo", steps=1, tensorboard=True)
    log = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    logged = [event.value for event in log.Scalars("selection/cost_s")]
    assert logged == pytest.approx([point.cost_s for point in outcome.standing.curve])
    assert log.Scalars("train/value_loss")


@pytest.mark.parametrize(("scenario", "is_route"), [("random", False), ("random-route", True)])
def test_the_envs_draw_the_kind_of_scenario_that_was_asked_for(scenario, is_route):
    envs = sb3._make_vec_env(Problem(Settings(scenario=scenario)), 1, 1)
    envs.reset()
    assert service.is_route(envs.scenarios[0]) == is_route
