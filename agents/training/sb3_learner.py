"""PPO, SAC and DQN of Stable-Baselines3, with the settings that make them learn here."""

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from agents.archive import Arrays, take
from agents.export import network_of
from agents.network import Network, Normalisation
from agents.training.sb3_envs import TrainingEnv
from agents.training.sb3_state import model_state, restore_model
from agents.training.start import Start
from agents.training.task import Task
from busgym.evaluation.seeds import seed_for

_ENVS, _TWINS = 128, 8
_STEPS_PER_ROUND = 256  # of each env
_LEAST_ENVS, _MOST_BYTES = 2, 2**30
_WARM_UP_STEPS = 30_000
# A hold pays some dozens of decisions later. With a shorter sight, all three unlearn holding.
_REPLAY = {"buffer_size": 200_000, "batch_size": 256, "gamma": 0.995, "n_steps": 80}
_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {"n_epochs": 2, "gamma": 0.999, "gae_lambda": 0.993},
    "sac": _REPLAY | {"train_freq": 1, "ent_coef": 0.03},
    "dqn": _REPLAY | {"train_freq": 1, "target_update_interval": 30_000},
}
_PPO_MINIBATCHES = 8
_DQN_CHOICES = np.linspace(-0.9, 0.9, 5, dtype=np.float32)[:, None]
_DQN_LEAST_EXPLORATION = 0.1
_CLONING_STEPS, _CLONING_BATCH, _CLONING_RATE = 800, 256, 3e-3
_INITIAL_STREAM, _ROUND_STREAM = 1, 2


class TwinBuffer(RolloutBuffer):
    """Judges an action against those of the envs that play the same day, whose luck is alike."""

    def __init__(self, *arguments: Any, twins: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._twins = twins

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        by_day = self.advantages.reshape(self.buffer_size, -1, self._twins)
        by_day -= by_day.mean(axis=2, keepdims=True)


class Sb3Learner:
    """Drives a model rollout by rollout. PPO's continuous actor starts as a clone of the rule."""

    def __init__(self, task: Task, start: Start, threads: int) -> None:
        torch.set_num_threads(1)  # the networks are too small to gain from more
        self._task, algo = task, task.settings.algo
        self._rate = task.settings.value_of("learning_rate")
        self._has_days = False
        self._seed_torch(_INITIAL_STREAM)
        is_discrete = task.options.action == "discrete"
        count = min(_ENVS, max(_LEAST_ENVS, _MOST_BYTES // task.probe.memory.nbytes))
        self._twins = min(_TWINS, count) if algo == "ppo" else 1
        count -= count % self._twins
        choices = _DQN_CHOICES if algo == "dqn" and not is_discrete else None
        self._env = TrainingEnv(task, start, count, threads, choices)
        self._model = self._make_model(is_discrete)
        self._model.set_logger(Logger(None, []))
        if algo == "ppo" and not is_discrete:
            _clone(self._model, start)

    def _make_model(self, is_discrete: bool) -> Any:
        settings = self._task.settings
        arguments = _SETTINGS[settings.algo] | {"learning_rate": lambda _: self._rate}
        policy: dict[str, Any] = {"net_arch": [settings.value_of("hidden")] * 2}
        if settings.algo == "ppo":
            arguments["n_steps"] = _STEPS_PER_ROUND
            arguments["batch_size"] = self._env.num_envs * _STEPS_PER_ROUND // _PPO_MINIBATCHES
            arguments["rollout_buffer_class"] = TwinBuffer
            arguments["rollout_buffer_kwargs"] = {"twins": self._twins}
            if not is_discrete:
                policy["log_std_init"] = math.log(settings.value_of("noise"))
        else:
            arguments["learning_starts"] = _WARM_UP_STEPS
        algorithm: Any = {"ppo": PPO, "sac": SAC, "dqn": DQN}[settings.algo]
        model = algorithm("MlpPolicy", self._env, policy_kwargs=policy, device="cpu", **arguments)
        if settings.algo == "dqn":  # its own schedule would start again with each round
            model.exploration_schedule = lambda _: self._exploration()
        return model

    def _exploration(self) -> float:
        left = self._rate / self._task.settings.value_of("learning_rate")
        return max(left**4, _DQN_LEAST_EXPLORATION)

    def _seed_torch(self, *path: int) -> int:
        seed = int(self._task.generator("training", *path).integers(2**31))
        set_random_seed(seed)
        return seed

    def network(self) -> Network:
        network = network_of(self._model.policy, self._env.normalisation)
        if self._env.choices is None:
            return network
        return dataclasses.replace(network, choices=self._env.choices)

    def advance(self, round_index: int, rate: float) -> int:
        self._rate, env = rate, self._env
        env.action_space.seed(self._seed_torch(_ROUND_STREAM, round_index))
        if not self._has_days:  # a resumed run meets new days
            first = seed_for("training", self._task.settings.seed) + round_index * env.num_envs
            env.seed_twins(first, self._twins)
            self._has_days = True
        before = self._model.num_timesteps
        steps = env.num_envs * _STEPS_PER_ROUND
        self._model.learn(steps, log_interval=None, reset_num_timesteps=False)
        return self._model.num_timesteps - before

    def diagnostics(self) -> dict[str, float]:
        return {name: float(value) for name, value in self._model.logger.name_to_value.items()}

    def state(self) -> Arrays:
        scales = self._env.normalisation._asdict() | {"reward_gain": self._env.reward_gain}
        return model_state(self._model) | scales

    def restore(self, arrays: Arrays) -> None:
        restore_model(self._model, arrays)
        self._env.reward_gain = take(arrays, "reward_gain", ())
        entries = len(self._env.normalisation.mean)
        self._env.normalisation = Normalisation.from_arrays(arrays, entries)


def _clone(model: Any, start: Start) -> None:
    """Fit the actor's mean action to the linear likeness of the starting rule."""
    weights, bias = start.linear
    actions = start.inputs @ weights.T + bias
    inputs, targets = torch.tensor(start.inputs), torch.tensor(actions, dtype=torch.float32)
    optimiser = torch.optim.Adam(model.policy.parameters(), _CLONING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, _CLONING_STEPS)
    for rows in torch.randint(len(inputs), (_CLONING_STEPS, _CLONING_BATCH)):
        guesses = model.policy.get_distribution(inputs[rows]).mode()
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(guesses, targets[rows]).backward()
        optimiser.step()
        schedule.step()
