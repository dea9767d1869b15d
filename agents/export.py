"""From a Stable-Baselines3 model to an agent that needs NumPy alone."""

from typing import Any

import numpy as np

import busgym
from agents.agent import Agent, Description, env_id_of
from agents.network import Activation, Architecture, Layer, Network, Normalisation
from busgym.control import actions
from busgym.control.batch import Batch
from busgym.control.observations.default import BOUND
from busgym.envs import opening
from busgym.errors import InputError, require_extra
from busgym.files import PathLike

_ACTIVATION_OF_MODULE: dict[str, Activation] = {
    "Tanh": "tanh",
    "ReLU": "relu",
    "LeakyReLU": "leaky_relu",
    "ELU": "elu",
}
_PROBES = 256
_PROBE_TOLERANCE = 1e-4  # rounding stays well below this, and a wrong network far above


def export_model(
    model: Any, path: PathLike | None = None, *, env: Any = None, overwrite: bool = False
) -> Agent:
    """Turn a model with an `MlpPolicy` into an agent, which `evaluate` takes as it is.

    Args:
        model: A PPO, A2C, SAC, TD3, DDPG or DQN model of Stable-Baselines3.
        path: Where to save the agent, if anywhere.
        env: The environment that it was trained on, with its `VecNormalize` if it had one.
            By default the model's own, which a loaded model lacks.
        overwrite: Whether `path` may exist.
    """
    require_extra("train", "export_model")
    from stable_baselines3.common.base_class import BaseAlgorithm

    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"{model!r:.60} is no Stable-Baselines3 model")
    env = model.get_env() if env is None else env
    batch = _batch_of(env)
    _check_spaces(model, batch)
    network = network_of(model.policy, _normalisation_of(env, len(batch.observation_names)))
    _check_agreement(model, network)
    description = Description(
        env_id=env_id_of(batch.scenario),
        scenario=batch.scenario.name,
        env_options=batch.options,
        observation_names=batch.observation_names,
        architecture=network.architecture,
        algorithm=type(model).__name__.lower(),
        seeds={} if model.seed is None else {"run": int(model.seed)},
        command=None,
        steps=int(model.num_timesteps),
        cpu_s=None,
        busgym_version=busgym.__version__,
    )
    agent = Agent(network, description, type(model).__name__)
    if path is not None:
        agent.save(path, overwrite=overwrite)
    return agent


def network_of(policy: Any, normalisation: Normalisation) -> Network:
    """A copy of the policy's deterministic part."""
    modules = _modules_of(policy)
    layers = tuple(
        Layer(*(tensor.detach().cpu().numpy().copy() for tensor in (module.weight, module.bias)))
        for module in modules
        if type(module).__name__ == "Linear"
    )
    name = policy.activation_fn.__name__
    if name not in _ACTIVATION_OF_MODULE:
        raise InputError(f"cannot export {name} units; use {', '.join(_ACTIVATION_OF_MODULE)}")
    is_discrete = hasattr(policy.action_space, "n")
    architecture = Architecture(
        layers=len(layers),
        activation=_ACTIVATION_OF_MODULE[name],
        output="choice" if is_discrete else "tanh" if policy.squash_output else "clip",
    )
    choices = np.arange(policy.action_space.n) if is_discrete else None
    return Network(architecture, normalisation, layers, choices=choices)


def _modules_of(policy: Any) -> list[Any]:
    """The modules from the observation to the action, in order."""
    actor = getattr(policy, "actor", None)
    if hasattr(policy, "action_net"):
        parts = [policy.mlp_extractor.policy_net, policy.action_net]
    elif hasattr(policy, "q_net"):
        parts = [policy.q_net.q_net]
    elif actor is not None:
        parts = [actor.latent_pi, actor.mu] if hasattr(actor, "latent_pi") else [actor.mu]
    else:
        raise InputError(f"cannot export a {type(policy).__name__}; use an MlpPolicy")
    if type((actor or getattr(policy, "q_net", policy)).features_extractor).__name__ != (
        "FlattenExtractor"
    ):
        raise InputError("cannot export a policy with a features extractor of its own")
    return [module for part in parts for module in part.modules()]


def _batch_of(env: Any) -> Batch:
    if env is None:
        raise InputError("the model has no environment; pass the one it was trained on as env=")
    is_vec_env = hasattr(env, "has_attr")
    if is_vec_env and env.has_attr("batch"):
        batch = env.get_attr("batch", 0)[0]
    else:
        batch = getattr(getattr(env, "unwrapped", None), "batch", None)
    if not isinstance(batch, Batch):
        raise InputError(f"{env!r:.80} is no busgym environment")
    return batch


def _check_spaces(model: Any, batch: Batch) -> None:

    observations, space = opening.observation_space(batch), actions.action_space(batch.options)
    if model.observation_space.shape != observations.shape:
        raise InputError(
            f"the model was made for another observation: {model.observation_space}, "
            f"not {observations}"
        )
    if model.action_space != space:
        raise InputError(
            f"the model was made for another action: {model.action_space}, not {space}"
        )
    if model.observation_space != observations:
        raise InputError(
            "the model saw observations through a wrapper, which an agent cannot take along; "
            "to normalise them, use VecNormalize"
        )


def _normalisation_of(env: Any, entries: int) -> Normalisation:
    from stable_baselines3.common.vec_env import unwrap_vec_normalize

    wrapper: Any = unwrap_vec_normalize(env)
    if wrapper is None or not wrapper.norm_obs:
        return Normalisation(np.zeros(entries), np.ones(entries), np.array(BOUND))
    gain = 1 / np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
    limit = np.array(min(wrapper.clip_obs, 1e9), float)
    return Normalisation(wrapper.obs_rms.mean.copy(), gain, limit)


def _check_agreement(model: Any, network: Network) -> None:
    """A policy can be customised in more ways than can be listed, so compare the answers."""
    mean, gain, _ = network.normalisation
    noise = np.random.default_rng(0).standard_normal((_PROBES, len(mean)))
    observations = (mean + noise / gain).astype(np.float32)
    expected, _ = model.predict(network.normalisation.apply(observations), deterministic=True)
    try:
        is_close = np.abs(network.actions(observations) - expected) <= _PROBE_TOLERANCE
    except ValueError:  # the layers do not chain
        is_close = np.array(False)
    if is_close.mean() < 0.99:  # two choices may tie
        raise InputError("cannot export this policy: its actions are not those of its dense layers")
