"""The environment that Stable-Baselines3 trains on."""

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.training.start import Start
from agents.training.task import Task
from busgym.envs.sb3 import CorridorVecEnv

_STEPS_PER_UNIT_VALUE = 30  # brings the spread of returns to about one


class TrainingEnv(VecEnvWrapper):
    """Normalises observations and rewards.

    A reward is taken relative to that step's mean over the envs. No action changes a day's
    length, so this changes no choice, and it spares the critic learning how much day is left.

    Attributes:
        normalisation: Applied to every observation.
        reward_gain: Multiplies every reward.
        choices: If not None, the continuous actions that a discrete one picks from.
    """

    def __init__(
        self, task: Task, start: Start, count: int, threads: int, choices: np.ndarray | None
    ) -> None:
        self.normalisation, self.choices = start.normalisation, choices
        self.reward_gain = np.array(1 / (_STEPS_PER_UNIT_VALUE * start.step_penalty), np.float32)
        limit = float(self.normalisation.limit)
        super().__init__(
            _make_vec_env(task, count, threads),
            spaces.Box(-limit, limit, self.normalisation.mean.shape, np.float32),
            None if choices is None else spaces.Discrete(len(choices)),
        )

    def seed_twins(self, seed: int, twins: int) -> None:
        """From the next reset, each run of this many envs plays the same days."""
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
        return inputs, (rewards - rewards.mean()) * self.reward_gain, dones, infos


def _make_vec_env(task: Task, count: int, threads: int) -> VecEnv:
    options, settings = task.options.model_dump(), task.settings
    if settings.is_random:
        return CorridorVecEnv(count, settings.scenario, settings.overrides, **options)
    return CorridorVecEnv(count, task.example, threads=threads, **options)
