"""A Stable-Baselines3 model's state as plain arrays, since its own saves are pickles."""

from typing import Any

import numpy as np
import torch

from agents.archive import Arrays, take
from busgym.errors import InputError

_ADAM_MOMENTS = ("exp_avg", "exp_avg_sq")
_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def model_state(model: Any) -> Arrays:
    """The weights, the optimisers' moments and the replay buffer, as views."""
    arrays = {name: tensor.detach().numpy() for name, tensor in _tensors(model).items()}
    if buffer := getattr(model, "replay_buffer", None):
        arrays |= {f"replay.{name}": getattr(buffer, name)[: buffer.size()] for name in _REPLAYED}
        arrays["replay.position"] = np.array(buffer.pos)
    return arrays | {"timesteps": np.array(model.num_timesteps)}


def restore_model(model: Any, arrays: Arrays) -> None:
    """Load `model_state` into a new model of the same settings."""
    with torch.no_grad():
        for name, tensor in _tensors(model).items():
            tensor.copy_(torch.tensor(take(arrays, name, tuple(tensor.shape)).astype(np.float32)))
    model.num_timesteps = int(take(arrays, "timesteps", ()))
    if buffer := getattr(model, "replay_buffer", None):
        _restore_replay(buffer, arrays)


def _restore_replay(buffer: Any, arrays: Arrays) -> None:
    size = len(take(arrays, "replay.rewards", (None, buffer.n_envs)))
    position = int(take(arrays, "replay.position", ()))
    if size > buffer.buffer_size or not 0 <= position <= min(size, buffer.buffer_size - 1):
        raise InputError("the replay buffer does not fit this run")
    for name in _REPLAYED:
        target = getattr(buffer, name)[:size]
        target[:] = take(arrays, f"replay.{name}", target.shape)
    buffer.pos, buffer.full = position, size == buffer.buffer_size
    # New days begin here, so a return of several steps must not run on into them.
    last = position - 1
    buffer.timeouts[last] = 1 - buffer.dones[last]


def _tensors(model: Any) -> dict[str, torch.Tensor]:
    """Every tensor that learning changes, by a name that is the same in each run."""
    tensors = {f"policy.{name}": tensor for name, tensor in model.policy.state_dict().items()}
    for owner, optimiser in _optimisers(model).items():
        for index, parameter in enumerate(optimiser.param_groups[0]["params"]):
            state = optimiser.state[parameter]
            if not state:  # what Adam itself would make at its first step
                state.update({name: torch.zeros_like(parameter) for name in _ADAM_MOMENTS})
                state["step"] = torch.tensor(0.0)
            tensors |= {f"{owner}.{index}.{name}": tensor for name, tensor in state.items()}
    return tensors


def _optimisers(model: Any) -> dict[str, torch.optim.Optimizer]:
    if hasattr(model, "critic"):
        return {"actor_adam": model.actor.optimizer, "critic_adam": model.critic.optimizer}
    return {"adam": model.policy.optimizer}
