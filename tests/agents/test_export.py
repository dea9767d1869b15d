import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, QRDQN, TQC, TRPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import busgym
from agents import export_model, load_agent
from busgym.envs.sb3 import CorridorVecEnv

SMALL_BUFFER = {"buffer_size": 10}


def shaken(model):
    """A new model's actions are all near 0, which would hide a wrong export."""
    torch.manual_seed(0)
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter += 0.03 * torch.randn_like(parameter)
    return model


def negated():
    env = gym.make("busgym/Corridor-v0")
    return gym.wrappers.TransformAction(env, np.negative, env.action_space)


def some_observations(**options):
    env = CorridorVecEnv(8, **options)
    env.seed(0)
    env.reset()
    actions = np.zeros((8, *env.action_space.shape), env.action_space.dtype)
    return np.concatenate([env.step(actions)[0] for _ in range(30)])


@pytest.mark.parametrize(
    ("algorithm", "arguments", "options"),
    [
        (PPO, {}, {"observation": "full", "slot_range": 2.0}),
        (PPO, {"policy_kwargs": {"net_arch": []}}, {}),
        (PPO, {"policy_kwargs": {"activation_fn": torch.nn.ELU}}, {"action": "discrete"}),
        (PPO, {"use_sde": True, "policy_kwargs": {"squash_output": True}}, {}),
        (A2C, {"policy_kwargs": {"activation_fn": torch.nn.LeakyReLU}}, {"action": "hold"}),
        (SAC, SMALL_BUFFER, {}),
        (TD3, SMALL_BUFFER, {"forecast": "perfect"}),
        (DQN, SMALL_BUFFER, {"action": "discrete"}),
        (
            QRDQN,
            SMALL_BUFFER | {"policy_kwargs": {"n_quantiles": 3, "net_arch": []}},
            {"action": "discrete"},
        ),
        (TQC, SMALL_BUFFER, {}),
        (TRPO, {}, {}),
        (ARS, {"zero_policy": False}, {}),
        (ARS, {"policy_kwargs": {"net_arch": [], "with_bias": False}}, {"action": "discrete"}),
    ],
)
def test_an_exported_model_acts_as_the_model_does(tmp_path, algorithm, arguments, options):
    env = gym.make("busgym/Corridor-v0", **options)
    model = shaken(algorithm("MlpPolicy", env, seed=0, **arguments))
    export_model(model, tmp_path / "model.npz")
    agent, observations = load_agent(tmp_path / "model.npz"), some_observations(**options)
    expected, _ = model.predict(observations, deterministic=True)
    assert len(np.unique(expected)) > 1
    np.testing.assert_allclose(agent.act(observations), expected, rtol=0, atol=1e-5)
    assert agent.env_options == options


def test_vec_normalize_goes_into_the_agent():
    env = VecNormalize(CorridorVecEnv(4), clip_obs=3)
    model = shaken(PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(256))
    observations = some_observations()
    expected, _ = model.predict(env.normalize_obs(observations), deterministic=True)
    np.testing.assert_allclose(export_model(model).act(observations), expected, rtol=0, atol=1e-5)


def test_an_exported_model_evaluates_as_the_model_itself_does():
    model = shaken(PPO("MlpPolicy", make_vec_env("busgym/Chengdu-v0"), seed=0))
    agent = export_model(model)
    results = busgym.evaluate("uniform", [model, agent], 3, overrides={"rush_s": 900})
    assert results.days(1, "holding_s") == pytest.approx(results.days(0, "holding_s"), abs=0.01)
    assert agent.description.env_id == "busgym/Chengdu-v0"


def test_a_loaded_model_needs_its_environment(tmp_path):
    PPO("MlpPolicy", CorridorVecEnv(1)).save(tmp_path / "ppo")
    model = PPO.load(tmp_path / "ppo")
    with pytest.raises(ValueError, match="pass the one it was trained on"):
        export_model(model)
    with pytest.raises(ValueError, match="another action"):
        export_model(model, env=gym.make("busgym/Corridor-v0", action="discrete"))
    assert export_model(model, env=gym.make("busgym/Corridor-v0")).description.algorithm == "ppo"


@pytest.mark.parametrize(
    ("make_env", "policy", "reason"),
    [
        (lambda: gym.make("Pendulum-v1"), {}, "no busgym environment"),
        (lambda: VecFrameStack(CorridorVecEnv(1), 2), {}, "another observation"),
        (lambda: gym.wrappers.NormalizeObservation(gym.make("busgym/Corridor-v0")), {}, "wrapper"),
        (negated, {}, "the wrapper TransformAction"),
        (lambda: CorridorVecEnv(1), {"activation_fn": torch.nn.GELU}, "cannot export GELU"),
    ],
)
def test_what_an_agent_cannot_carry_is_refused(make_env, policy, reason):
    with pytest.raises(ValueError, match=reason):
        export_model(PPO("MlpPolicy", make_env(), policy_kwargs=policy))


def test_a_recurrent_model_is_refused_by_name():
    with pytest.raises(ValueError, match="RecurrentPPO model: it is recurrent"):
        export_model(RecurrentPPO("MlpLstmPolicy", CorridorVecEnv(1)))


def test_a_customised_policy_is_caught_by_its_answers():
    model = shaken(PPO("MlpPolicy", CorridorVecEnv(1), seed=0))
    model.policy.mlp_extractor.policy_net.append(torch.nn.LayerNorm(64))
    with pytest.raises(ValueError, match="not those of its dense layers"):
        export_model(model)
