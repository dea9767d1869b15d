"""Train Stable-Baselines3's PPO from scratch with its stock settings. Needs the `train` extra."""

import argparse

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

import busgym
from busgym.envs.sb3 import CorridorVecEnv

ENV_ID = "busgym/GuangzhouDense-v0"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=131_072, help="steps to train for")
parser.add_argument("--rollout", type=int, default=2048, help="steps per env between updates")
parser.add_argument("--episodes", type=int, default=200, help="days to compare on")
args = parser.parse_args()
torch.set_num_threads(1)  # more only slow so small a network

# make_vec_env(ENV_ID, n_envs=8) plays the same days, one env at a time.
envs = VecMonitor(CorridorVecEnv(num_envs=8, scenario=ENV_ID))
# Env i trains on the days of seed 1000 + i, so those of seed 0 stay unseen.
model = PPO("MlpPolicy", envs, n_steps=args.rollout, seed=1000, device="cpu", verbose=1)
model.learn(args.steps)

print(busgym.evaluate(ENV_ID, ["headway", "none", "schedule", model], args.episodes, seed=0))
