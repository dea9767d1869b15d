"""The hyper-parameters of PPO, SAC and DQN: the defaults that make them learn here, and checks.

The names and types are read from Stable-Baselines3's own classes, so none is listed twice.
"""

import inspect
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import torch
from pydantic import Field, create_model
from stable_baselines3 import DQN, PPO, SAC

from agents.export import ACTIVATION_OF_MODULE
from agents.training.hyperparameters import Checked, Count, Share, Size, checked, nested
from agents.training.settings import Settings
from busgym.errors import InputError, argument

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "dqn": DQN}
_ROLLOUT_STEPS, _WARM_UP_STEPS = 256, 30_000
# A hold pays some dozens of decisions later. With a shorter horizon, all three unlearn holding.
_REPLAY = {"buffer_size": 200_000, "batch_size": 256, "gamma": 0.995, "n_steps": 80}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {"n_epochs": 2, "gamma": 0.999, "gae_lambda": 0.993, "twins": 8},
    "sac": _REPLAY | {"train_freq": 1, "ent_coef": 0.03},
    "dqn": _REPLAY
    | {"train_freq": 1, "target_update_interval": 30_000, "hold_choices": 5}
    | {"exploration_fraction": 0.3, "exploration_final_eps": 0.1},
}
# The local reward follows a decision at once, so a shorter horizon will do. Both explore much to
# the end, since with less they settle on worse policies.
_LOCAL_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {},
    "sac": {"gamma": 0.97, "n_steps": 16, "ent_coef": 0.3},
    "dqn": {"gamma": 0.95, "n_steps": 12, "hold_choices": 9, "exploration_final_eps": 0.8},
}

_Widths = Annotated[list[Annotated[int, Field(ge=1, le=4096)]], Field(max_length=20)]
_Activation: Any = Literal[tuple(ACTIVATION_OF_MODULE)]
# Where the library's own annotation admits nonsense, or code.
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("gamma", "gae_lambda", "tau"), Share),
    **dict.fromkeys(("exploration_initial_eps", "exploration_final_eps"), Share),
    **dict.fromkeys(("n_steps", "n_epochs", "batch_size", "buffer_size", "n_critics"), Count),
    **dict.fromkeys(("train_freq", "target_update_interval"), Count),
    **dict.fromkeys(("clip_range", "vf_coef", "max_grad_norm"), Size),
    **dict.fromkeys(("clip_range_vf", "target_kl", "action_noise"), Size | None),
    "exploration_fraction": Annotated[Share, Field(gt=0)],
    "learning_starts": Annotated[int, Field(ge=0)],
    "gradient_steps": Annotated[int, Field(ge=-1)],
    "net_arch": _Widths | dict[Literal["pi", "vf", "qf"], _Widths],
    "activation_fn": _Activation,
    "optimizer_class": Literal["Adam", "AdamW"],  # a checkpoint holds Adam's moments
}
_OWN_TYPES: dict[str, dict[str, Any]] = {
    "ppo": {"twins": Count},
    "sac": {},
    "dqn": {"hold_choices": Annotated[int, Field(ge=2, le=101)]},
}
# These are no part of how it learns, or would make a network that an agent cannot hold.
_KEPT_BY_THE_RUN = {
    *("self", "policy", "env", "seed", "device", "verbose", "tensorboard_log", "learning_rate"),
    *("stats_window_size", "_init_setup_model", "optimize_memory_usage", "policy_kwargs"),
    *("rollout_buffer_class", "rollout_buffer_kwargs", "replay_buffer_class"),
    *("replay_buffer_kwargs", "observation_space", "action_space", "lr_schedule"),
    *("features_extractor_class", "features_extractor_kwargs", "normalize_images", "clip_mean"),
}


class Arguments(NamedTuple):
    """A run's hyper-parameters, as its learner takes them.

    Attributes:
        model: For the algorithm's class.
        envs: How many days run side by side, if the user said so.
        twins: How many of them play each day.
        hold_choices: How many holds DQN picks from.
    """

    model: dict[str, Any]
    envs: int | None
    twins: int
    hold_choices: int


def arguments_of(settings: Settings, is_discrete: bool) -> Arguments:
    """The defaults for this run's reward, under what the user gave."""
    algo, given = settings.algo, settings.hyperparameters
    defaults = _DEFAULTS[algo] | (_LOCAL_DEFAULTS[algo] if settings.reward == "local" else {})
    defaults |= (
        {"n_steps": _ROLLOUT_STEPS} if algo == "ppo" else {"learning_starts": _WARM_UP_STEPS}
    )
    defaults["policy_kwargs.net_arch"] = [settings.value_of("hidden")] * 2
    if algo == "ppo" and not is_discrete:
        defaults["policy_kwargs.log_std_init"] = math.log(settings.value_of("noise"))
    _refuse_doubles(settings, is_discrete)
    values = checked(_model_of(algo), nested(defaults | given), algo).model_dump(exclude_unset=True)
    _make_objects(values, algo)
    own = values.pop("n_envs", None), values.pop("twins", 1), values.pop("hold_choices", 0)
    return Arguments(values, *own)


def _refuse_doubles(settings: Settings, is_discrete: bool) -> None:
    given = settings.hyperparameters
    for name, flag in (("net_arch", "hidden"), ("log_std_init", "noise")):
        is_given = any(own.startswith(f"policy_kwargs.{name}") for own in given)
        if is_given and getattr(settings, flag) is not None:
            raise InputError(f"policy_kwargs.{name} replaces {argument(flag)}; give one of them")
    if is_discrete and "hold_choices" in given:
        raise InputError('hold_choices has no effect under action="discrete"; set hold_choices_s')


def _model_of(algo: str) -> type[Checked]:
    algorithm = ALGORITHMS[algo]
    of_policy = _fields(algorithm.policy_aliases["MlpPolicy"])
    of_policy.pop("use_sde", None)  # the algorithm hands its own on
    own = {"n_envs": Annotated[int, Field(ge=1, le=4096)], **_OWN_TYPES[algo]}
    own["policy_kwargs"] = _model("policy_kwargs", of_policy)
    return _model(algo, _fields(algorithm) | own)


def _fields(kind: Any) -> dict[str, Any]:
    parameters = inspect.signature(kind.__init__).parameters.values()
    kept = (each for each in parameters if each.name not in _KEPT_BY_THE_RUN)
    return {each.name: _TYPES.get(each.name, each.annotation) for each in kept}


def _model(name: str, types: Mapping[str, Any]) -> type[Checked]:
    fields: dict[str, Any] = {field: (kind, None) for field, kind in types.items()}
    return create_model(name, __base__=Checked, **fields)


def _make_objects(values: dict[str, Any], algo: str) -> None:
    policy = values["policy_kwargs"]
    for name, home in (("activation_fn", torch.nn), ("optimizer_class", torch.optim)):
        if name in policy:
            policy[name] = getattr(home, policy[name])
    if algo == "sac" and values.get("use_sde"):
        policy["clip_mean"] = 0.0
    if policy.get("optimizer_kwargs", {}) and policy["optimizer_kwargs"].get("amsgrad"):
        raise InputError("hyper-parameter amsgrad: a checkpoint could not hold its state")
