"""PPO, SAC and DQN of Stable-Baselines3, as learners of a training run.

A checkpoint holds the model's state as plain arrays, since Stable-Baselines3's saves are pickles.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.archive import Arrays, take
from agents.export import network_of
from agents.network import Network, Normalisation
from agents.training.cloning import Demonstrations
from agents.training.problem import INITIAL_STREAM, ROUND_STREAM, Problem
from agents.training.sb3_arguments import ALGORITHMS, arguments_of
from busgym.control.actions import action_mode
from busgym.envs.sb3 import CorridorVecEnv
from busgym.errors import InputError
from busgym.evaluation.seeds import seed_for

_ENVS, _LEAST_ENVS, _MOST_BYTES = 128, 2, 2**30
_STEPS_PER_ROUND = 256  # of each env; a round of PPO is one rollout instead
_PPO_MINIBATCHES = 8
_DQN_LARGEST_HOLD_ENTRY = 0.9
_DQN_ENTRIES = {"speed": (-1, 0, 1), "drop_off": (-1, 1), "priority": (-1, 1)}
_CLONING_STEPS, _CLONING_BATCH, _CLONING_RATE = 800, 256, 3e-3
# These bring the spread of returns to about one.
_STEPS_PER_UNIT_VALUE, _LOCAL_STEPS_PER_UNIT_VALUE = 30, 3
_ADAM_MOMENTS = ("exp_avg", "exp_avg_sq")
_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class Sb3Learner:
    """Drives a model rollout by rollout. PPO's continuous actor starts as a clone of the expert."""

    def __init__(self, problem: Problem, expert: Demonstrations, threads: int) -> None:
        torch.set_num_threads(1)  # the networks are too small to need more
        self._problem, algo = problem, problem.settings.algo
        self._learning_rate = problem.settings.value_of("learning_rate")
        self._has_days = False
        self._seed_torch(INITIAL_STREAM)
        is_discrete = action_mode(problem.options).is_discrete
        self._arguments = arguments = arguments_of(problem.settings, is_discrete)
        count, self._twins = self._envs_and_twins()
        choices = None
        if algo == "dqn" and not is_discrete:
            choices = _dqn_choices(problem.options.levers, arguments.hold_choices)
        self._env = _TrainingEnv(problem, expert, count, threads, choices)
        try:
            self._model = self._make_model()
        except (AssertionError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{algo} refuses these hyper-parameters: {error}") from None
        self._model.set_logger(Logger(None, []))
        if algo == "ppo" and not is_discrete:
            _clone(self._model, expert)

    def _envs_and_twins(self) -> tuple[int, int]:
        count, twins = self._arguments.envs, self._arguments.twins
        is_given = "twins" in self._problem.settings.hyperparameters
        if count is None:
            fitting = _MOST_BYTES // self._problem.example_batch.memory.nbytes
            count = max(min(_ENVS, fitting), twins if is_given else _LEAST_ENVS)
            return count - count % min(twins, count), min(twins, count)
        if is_given and count % twins:
            raise InputError(f"n_envs={count} must be a multiple of twins={twins}")
        return count, math.gcd(count, twins)

    def _make_model(self) -> Any:
        algo = self._problem.settings.algo
        arguments = dict(self._arguments.model)
        arguments["learning_rate"] = lambda _: self._learning_rate
        if algo == "ppo":
            rollout = self._env.num_envs * arguments["n_steps"]
            arguments.setdefault("batch_size", max(rollout // _PPO_MINIBATCHES, 2))
            if self._twins > 1:
                arguments["rollout_buffer_class"] = _TwinBuffer
                arguments["rollout_buffer_kwargs"] = {"twins": self._twins}
        if arguments.get("action_noise") is not None:
            zeros = np.zeros(len(self._problem.options.levers))
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + arguments["action_noise"])
        model = ALGORITHMS[algo]("MlpPolicy", self._env, device="cpu", **arguments)
        if algo == "dqn":  # its own schedule would start again with each round
            model.exploration_schedule = lambda _: self._exploration()
        return model

    def _exploration(self) -> float:
        model = self._model
        spent = 1 - self._learning_rate / self._problem.settings.value_of("learning_rate")
        ends = model.exploration_initial_eps, model.exploration_final_eps
        return float(np.interp(spent, (0, model.exploration_fraction), ends))

    def _seed_torch(self, *path: int) -> int:
        seed = int(self._problem.rng("training", *path).integers(2**31))
        set_random_seed(seed)
        return seed

    def network(self) -> Network:
        network = network_of(self._model.policy, self._env.normalisation)
        if self._env.choices is None:
            return network
        return dataclasses.replace(network, choices=self._env.choices)

    def learn(self, round_index: int, learning_rate: float) -> int:
        self._learning_rate, env = learning_rate, self._env
        env.action_space.seed(self._seed_torch(ROUND_STREAM, round_index))
        if not self._has_days:  # a resumed run meets new days
            first = seed_for("training", self._problem.settings.seed) + round_index * env.num_envs
            env.seed_twins(first, self._twins)
            self._has_days = True
        before = self._model.num_timesteps
        is_ppo = self._problem.settings.algo == "ppo"
        steps = env.num_envs * (self._model.n_steps if is_ppo else _STEPS_PER_ROUND)
        self._model.learn(steps, log_interval=None, reset_num_timesteps=False)
        return self._model.num_timesteps - before

    def diagnostics(self) -> dict[str, float]:
        return {name: float(value) for name, value in self._model.logger.name_to_value.items()}

    def state(self) -> Arrays:
        """The weights, the optimisers' moments and the replay buffer, as views, and the scales."""
        model, env = self._model, self._env
        arrays = {name: tensor.detach().numpy() for name, tensor in _tensors(model).items()}
        if buffer := getattr(model, "replay_buffer", None):
            for name in _REPLAYED:
                arrays[f"replay.{name}"] = getattr(buffer, name)[: buffer.size()]
            arrays["replay.position"] = np.array(buffer.pos)
        arrays["timesteps"] = np.array(model.num_timesteps)
        return arrays | env.normalisation._asdict() | {"reward_gain": env.reward_scale}

    def restore(self, arrays: Arrays) -> None:
        model, env = self._model, self._env
        with torch.no_grad():
            for name, tensor in _tensors(model).items():
                stored = take(arrays, name, tuple(tensor.shape))
                tensor.copy_(torch.tensor(stored.astype(np.float32)))
        model.num_timesteps = int(take(arrays, "timesteps", ()))
        if buffer := getattr(model, "replay_buffer", None):
            _restore_replay(buffer, arrays)
        env.reward_scale = take(arrays, "reward_gain", ())
        env.normalisation = Normalisation.from_arrays(arrays, len(env.normalisation.mean))


def _dqn_choices(levers: Sequence[str], holds: int) -> np.ndarray:
    """Every combination of the levers' entries, one a row."""
    of_holds = np.linspace(-_DQN_LARGEST_HOLD_ENTRY, _DQN_LARGEST_HOLD_ENTRY, holds).tolist()
    entries = (_DQN_ENTRIES.get(lever, of_holds) for lever in levers)
    return np.array([*itertools.product(*entries)], np.float32)


def _clone(model: Any, expert: Demonstrations) -> None:
    """Behaviour cloning: fit the actor's mean action to the linear fit of the expert's."""
    weights, bias = expert.fit_linear(expert.inputs)
    actions = expert.inputs @ weights.T + bias
    inputs, targets = torch.tensor(expert.inputs), torch.tensor(actions, dtype=torch.float32)
    optimiser = torch.optim.Adam(model.policy.parameters(), _CLONING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, _CLONING_STEPS)
    for rows in torch.randint(len(inputs), (_CLONING_STEPS, _CLONING_BATCH)):
        predictions = model.policy.get_distribution(inputs[rows]).mode()
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(predictions, targets[rows]).backward()
        optimiser.step()
        schedule.step()


class _TrainingEnv(VecEnvWrapper):
    """Normalises observations and rewards.

    A reward is taken relative to that step's mean over the envs. No action changes a day's
    length, so this changes no choice, and it spares the critic learning how much day is left.

    Attributes:
        normalisation: Applied to every observation.
        reward_scale: Multiplies every reward.
        choices: If not None, the continuous actions that a discrete one picks from.
    """

    def __init__(
        self,
        problem: Problem,
        expert: Demonstrations,
        count: int,
        threads: int,
        choices: np.ndarray | None,
    ) -> None:
        self.normalisation, self.choices = expert.normalisation, choices
        steps = (
            _LOCAL_STEPS_PER_UNIT_VALUE
            if problem.options.reward == "local"
            else _STEPS_PER_UNIT_VALUE
        )
        self.reward_scale = np.array(1 / (steps * expert.step_penalty), np.float32)
        limit = float(self.normalisation.limit)
        super().__init__(
            _make_vec_env(problem, count, threads),
            spaces.Box(-limit, limit, self.normalisation.mean.shape, np.float32),
            None if choices is None else spaces.Discrete(len(choices)),
        )

    def seed_twins(self, seed: int, twins: int) -> None:
        """From the next reset, each group of this many envs plays the same days."""
        # `VecEnv.seed` can only give env i the seed + i.
        self.venv._seeds = [seed + env // twins for env in range(self.num_envs)]

    def reset(self) -> np.ndarray:
        return self.normalisation.apply(np.asarray(self.venv.reset()))

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(actions if self.choices is None else self.choices[actions])

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for env in np.flatnonzero(dones):
            last = infos[env]["terminal_observation"]
            infos[env]["terminal_observation"] = self.normalisation.apply(last)
        inputs = self.normalisation.apply(np.asarray(observations))
        baseline = rewards.mean() if len(rewards) > 1 else 0.0
        return inputs, (rewards - baseline) * self.reward_scale, dones, infos


def _make_vec_env(problem: Problem, count: int, threads: int) -> VecEnv:
    options, settings = problem.options.model_dump(), problem.settings
    if settings.is_random:
        return CorridorVecEnv(count, settings.scenario, settings.overrides, **options)
    return CorridorVecEnv(count, problem.example, threads=threads, **options)


class _TwinBuffer(RolloutBuffer):
    """Takes as an advantage's baseline the mean over its twins: the envs that play the same day.

    They share their random numbers, so the day's luck cancels.
    """

    def __init__(self, *arguments: Any, twins: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._twins = twins

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        by_day = self.advantages.reshape(self.buffer_size, -1, self._twins)
        by_day -= by_day.mean(axis=2, keepdims=True)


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
    if hasattr(model, "critic"):
        optimisers = {"actor_adam": model.actor.optimizer, "critic_adam": model.critic.optimizer}
    else:
        optimisers = {"adam": model.policy.optimizer}
    if getattr(model, "ent_coef_optimizer", None) is not None:
        tensors["log_ent_coef"] = model.log_ent_coef
        optimisers["entropy_adam"] = model.ent_coef_optimizer
    for owner, optimiser in optimisers.items():
        for index, parameter in enumerate(optimiser.param_groups[0]["params"]):
            state = optimiser.state[parameter]
            if not state:  # what Adam itself would make at its first step
                state.update({name: torch.zeros_like(parameter) for name in _ADAM_MOMENTS})
                state["step"] = torch.tensor(0.0)
            tensors |= {f"{owner}.{index}.{name}": tensor for name, tensor in state.items()}
    return tensors
