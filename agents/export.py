"""From a Stable-Baselines3 model to an agent that needs NumPy alone."""

from typing import Any

import numpy as np

import busgym
from agents.agent import Agent, Description, env_id_of
from agents.network import Activation, Architecture, Layer, Network, Normalisation
from busgym.control.batch import Batch
from busgym.control.observations.entries import BOUND
from busgym.envs import arguments
from busgym.errors import InputError, require_extra
from busgym.files import PathLike
from busgym.policies.layers import Layers
from busgym.policies.networks import as_array
from busgym.policies.vec_normalize import warn_if_unscaled

ACTIVATION_OF_MODULE: dict[str, Activation] = {
    "Tanh": "tanh",
    "ReLU": "relu",
    "LeakyReLU": "leaky_relu",
    "ELU": "elu",
}
_ACTING_PARTS = ("action_net", "q_net", "quantile_net", "latent_pi", "mu")
_NO_NEED = "busgym.evaluate takes the model itself"
_PROBES = 256
_PROBE_TOLERANCE = 1e-4  # rounding stays well below this, and a wrong network far above


def export_model(
    model: Any, path: PathLike | None = None, *, env: Any = None, overwrite: bool = False
) -> Agent:
    """Turn a model with an `MlpPolicy` into an agent, which `evaluate` takes as it is.

    Args:
        model: A model of Stable-Baselines3 or sb3-contrib that is made of dense layers.
        path: Where to save the agent, if anywhere.
        env: The environment that it was trained on, with its `VecNormalize` if it had one,
            or a function that makes that. By default the model's own, which a loaded model lacks.
        overwrite: Whether `path` may exist.
    """
    require_extra("train", "export_model")
    from stable_baselines3.common.base_class import BaseAlgorithm

    if not isinstance(model, BaseAlgorithm):
        raise InputError(f"{model!r:.60} is no Stable-Baselines3 model")
    try:
        batch, normalisation = _read_env(model, env)
        network = network_of(model.policy, normalisation)
        _check_agreement(model, network)
    except InputError as error:
        raise InputError(f"{type(model).__name__} model: {error}") from None
    description = Description(
        env_id=env_id_of(batch.scenario, batch.options),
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
    layers = [_layer_of(each) for each in _modules_of(policy) if type(each).__name__ == "Linear"]
    if hasattr(policy, "quantile_net"):  # QR-DQN chooses by the mean of its quantiles
        by_quantile = (np.split(array, policy.n_quantiles) for array in layers[-1])
        layers[-1] = Layer(*(np.mean(parts, axis=0) for parts in by_quantile))
    name = policy.activation_fn.__name__
    if name not in ACTIVATION_OF_MODULE:
        raise InputError(f"cannot export {name} units; use {', '.join(ACTIVATION_OF_MODULE)}")
    is_discrete = hasattr(policy.action_space, "n")
    architecture = Architecture(
        layers=len(layers),
        activation=ACTIVATION_OF_MODULE[name],
        output="choice" if is_discrete else "tanh" if policy.squash_output else "clip",
    )
    choices = np.arange(policy.action_space.n) if is_discrete else None
    return Network(architecture, normalisation, tuple(layers), choices=choices)


def _layer_of(linear: Any) -> Layer:
    weights = as_array(linear.weight).copy()
    if linear.bias is None:
        return Layer(weights, np.zeros(len(weights), weights.dtype))
    return Layer(weights, as_array(linear.bias).copy())


def _modules_of(policy: Any) -> list[Any]:
    """The modules from the observation to the action, in order."""
    if hasattr(policy, "lstm_actor"):
        raise InputError(f"it is recurrent, and an agent has no memory; {_NO_NEED}")
    heads = (getattr(policy, name, None) for name in ("actor", "q_net", "quantile_net"))
    head = next(filter(None, heads), policy)
    if type(head.features_extractor).__name__ != "FlattenExtractor":
        raise InputError(f"cannot export a policy with a features extractor of its own; {_NO_NEED}")
    parts = [head.mlp_extractor.policy_net] if hasattr(head, "mlp_extractor") else []
    parts += [getattr(head, name) for name in _ACTING_PARTS if hasattr(head, name)]
    if not parts:
        raise InputError(f"cannot export a {type(policy).__name__}; {_NO_NEED}")
    return [module for part in parts for module in part.modules()]


def _read_env(model: Any, env: Any) -> tuple[Batch, Normalisation]:
    """The model's own `VecNormalize` counts, unless `env` brings one."""
    own = Layers(model.get_env())
    layers = own if env is None else Layers(env() if callable(env) else env)
    if env is None and model.get_env() is None:
        raise InputError("it has no environment; pass the one it was trained on as env=")
    if layers.batch is None:
        raise InputError(f"{env or model.get_env()!r:.80} is no busgym environment")
    _check_spaces(model, layers.batch)
    if wrappers := layers.others + own.others:
        raise InputError(f"an agent cannot take the wrapper {wrappers[0]} along; {_NO_NEED}")
    warn_if_unscaled(model, own if own.has_vec_normalize else layers)
    entries = len(layers.batch.observation_names)
    return layers.batch, _normalisation_of(layers.normaliser or own.normaliser, entries)


def _check_spaces(model: Any, batch: Batch) -> None:
    observations, space = arguments.observation_space(batch), batch.action_mode.space()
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


def _normalisation_of(wrapper: Any, entries: int) -> Normalisation:
    if wrapper is None:
        return Normalisation(np.zeros(entries), np.ones(entries), np.array(BOUND))
    scale = 1 / np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
    limit = np.array(min(wrapper.clip_obs, 1e9), float)
    return Normalisation(wrapper.obs_rms.mean.copy(), scale, limit)


def _check_agreement(model: Any, network: Network) -> None:
    """A policy can be customised in more ways than can be listed, so compare the answers."""
    mean, scale, _ = network.normalisation
    noise = np.random.default_rng(0).standard_normal((_PROBES, len(mean)))
    observations = (mean + noise / scale).astype(np.float32)
    expected, _ = model.predict(network.normalisation.apply(observations), deterministic=True)
    try:
        is_close = np.abs(network.actions(observations) - expected) <= _PROBE_TOLERANCE
    except ValueError:  # the layers do not chain
        is_close = np.array(False)
    if is_close.mean() < 0.99:  # two choices may tie
        raise InputError("cannot export this policy: its actions are not those of its dense layers")
