"""What `train` takes: any hyper-parameter, any id, and a step budget that fixes the weights."""

import shlex

import gymnasium as gym
import numpy as np
import pytest
import torch
from agent_makers import TINY, quick_train, same_weights, unpack
from click.testing import CliRunner
from threadpoolctl import threadpool_limits

import agents
import busgym
from agents.training import sb3
from agents.training.cloning import collect_demonstrations
from agents.training.problem import Problem
from agents.training.settings import Settings
from busgym.cli.main import cli
from busgym.ids import IDS

BRIEF = {"steps": 1, "evaluations": 1, "eval_episodes": 2}


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(sb3, "_STEPS_PER_ROUND", 16)
    monkeypatch.setattr(sb3, "_CLONING_STEPS", 10)
    monkeypatch.setattr("agents.training.train.draw_curve", lambda *arguments: None)


def model_of(algo, **hyperparameters):
    settings = Settings(
        scenario="uniform", overrides=TINY, algo=algo, hyperparameters=hyperparameters
    )
    problem = Problem(settings)
    return sb3.Sb3Learner(problem, collect_demonstrations(problem), 1)._model


@pytest.mark.parametrize(
    ("algo", "given"),
    [
        ("ppo", {"gamma": 0.9, "n_steps": 8, "ent_coef": 0.1, "target_kl": 0.2, "n_envs": 4}),
        ("sac", {"tau": 0.1, "ent_coef": "auto", "buffer_size": 999, "gradient_steps": 3}),
        ("dqn", {"exploration_final_eps": 0.3, "max_grad_norm": 2, "learning_starts": 5}),
    ],
)
def test_they_reach_the_model(algo, given):
    layers = {"net_arch": [5], "activation_fn": torch.nn.ELU}
    model = model_of(algo, **given, policy_kwargs=layers)
    assert {name: getattr(model, name) for name in given} == given
    assert {name: getattr(model.policy, name) for name in layers} == layers


@pytest.mark.parametrize(
    ("algo", "given"),
    [
        ("ppo", "n_steps=8 n_envs=2 policy_kwargs.net_arch=[4,3] clip_range_vf=None use_sde=true"),
        ("sac", "ent_coef=auto learning_starts=8 n_envs=2 policy_kwargs.activation_fn=Tanh"),
        ("sac", "use_sde=true action_noise=0.1 learning_starts=8 n_envs=2"),
        ("dqn", "hold_choices=3 learning_starts=8 n_envs=2 n_steps=1"),
        ("es", "pairs=3 outlier_sd=1.5"),
    ],
)
def test_the_stored_command_has_them_and_the_run_resumes(tmp_path, algo, given):
    flags = f"uniform --algo {algo} --set rush_s=900 --steps 1 --eval-episodes 2".split()
    flags += [f"--hyperparameter={each}" for each in given.split()]
    done = CliRunner().invoke(cli, ["train", *flags, "--out", str(tmp_path / "first")])
    assert done.exit_code == 0, done.output
    first = agents.load_agent(tmp_path / "first")
    recipe = shlex.split(first.description.command)[1:-1]
    assert CliRunner().invoke(cli, [*recipe, str(tmp_path / "again")]).exit_code == 0
    document, arrays = unpack(tmp_path / "first" / "checkpoint.npz")
    assert len(document["settings"]["hyperparameters"]) == len(given.split())
    for name, array in unpack(tmp_path / "again" / "checkpoint.npz")[1].items():
        assert np.array_equal(array, arrays[name]), name
    steps = first.description.steps
    assert (
        agents.train("uniform", tmp_path / "first", resume=True, steps=steps + 1)[1].steps > steps
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"algo": "ppo", "hyperparameters": {"gama": 0.9}}, "did you mean 'gamma'"),
        ({"algo": "ppo", "hyperparameters": {"gamma": 2}}, "gamma"),
        ({"algo": "ppo", "hyperparameters": {"tau": 0.1}}, "hyper-parameter of ppo"),
        ({"algo": "ppo", "hyperparameters": {"n_envs": 3, "twins": 2}}, "multiple of twins"),
        ({"algo": "sac", "hyperparameters": {"ent_coef": "much"}}, "sac refuses"),
        ({"algo": "sac", "hyperparameters": {"policy_kwargs.activation_fn": "os.system"}}, "Tanh"),
        (
            {"algo": "dqn", "hidden": 3, "hyperparameters": {"policy_kwargs.net_arch": [4]}},
            "one of",
        ),
        ({"algo": "es", "hyperparameters": {"gamma": 0.9}}, "hyper-parameter of es"),
        ({"algo": "es", "hyperparameters": {"learning_rate": 1}}, "give learning_rate as"),
        ({"algo": "es", "reward": "local"}, "local has no effect"),
    ],
)
def test_bad_ones_are_refused_and_leave_no_folder(tmp_path, settings, cause):
    with pytest.raises(busgym.InputError, match=cause):
        quick_train(tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_hyperparameter_of_es_changes_its_search(tmp_path):
    sizes = [
        quick_train(tmp_path / str(pairs), steps=1, hyperparameters={"pairs": pairs})[1].steps
        for pairs in (2, 6)
    ]
    assert sizes == [2 * 2 * 15, 2 * 6 * 15]


@pytest.mark.parametrize("env_id", IDS)
def test_any_id_trains_an_agent_that_plays_it(tmp_path, env_id):
    few = {"n_envs": 2, "learning_starts": 8}
    settings = BRIEF | {"overrides": ["rush_s=1800"], "hyperparameters": few}
    agent, run = agents.train(env_id, tmp_path, algo="dqn", **settings)
    assert run.settings.reward == "local" and agent.description.env_options.reward != "local"
    env = gym.make(env_id, **agent.env_options)
    agent.check_env(env)
    assert env.action_space.contains(agent.act(env.reset(seed=0)[0]))


def test_an_id_brings_its_observation_and_reward(tmp_path):
    _, run = quick_train(tmp_path, "busgym/CorridorDense-v0")
    assert (run.settings.observation, run.settings.reward) == ("slot", "dense_delay")


def test_es_gives_the_same_weights_twice_however_many_threads_blas_has(tmp_path):
    """On the corridor of `along`, whose starting fit is large enough for BLAS to share out."""
    points = ",".join(agents.load_agent("along").control_points)
    settings = BRIEF | {"algo": "es", "control_points": points, "observation": "full"}
    states = []
    for threads in (1, 2):
        with threadpool_limits(threads, "blas"):
            agent, _ = agents.train("guangzhou", tmp_path / str(threads), **settings)
        states.append((agent, unpack(tmp_path / str(threads) / "checkpoint.npz")[1]))
    (first, arrays), (second, others) = states
    assert same_weights(first, second)
    assert all(np.array_equal(array, others[name]) for name, array in arrays.items())
