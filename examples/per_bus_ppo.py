"""An agent for each bus, all with one policy, trained by PPO on per-bus transitions.

Needs the `train` extra.
"""

import argparse

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Normal

import busgym

ENV_ID, NUM_ENVS, EPOCHS, MINIBATCHES = "busgym/Chicago-v0", 64, 2, 8
LEARNING_RATE, CLIP = 2e-3, 0.2
REWARD_SCALE, HORIZON_S = 50, 600  # a cost that lies this far ahead counts for 1/e
KEPT = ("observation", "action", "own_reward", "duration_s", "next_observation", "terminated")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rounds", type=int, default=300, help=f"of {NUM_ENVS} days each")
parser.add_argument("--episodes", type=int, default=1000, help="days to compare on")
parser.add_argument("--seed", type=int, default=0, help="of those days")
args = parser.parse_args()
torch.set_num_threads(1)  # more only slow so small a network
torch.manual_seed(0)

# A hold helps the patrons of the bus behind. The local reward credits the bus that gives it.
envs = gym.make_vec(ENV_ID, NUM_ENVS, reward="local", transitions=True)
(size,) = envs.single_observation_space.shape


def network() -> nn.Module:
    last = nn.Linear(32, 1)
    nn.init.zeros_(last.weight)  # the action 0 holds to the midpoint, which is a good start
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(size, 32), nn.Tanh(), last)


actor, critic, log_sd = network(), network(), nn.Parameter(torch.tensor(-1.5))
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters(), log_sd], LEARNING_RATE)


def policy(observations: torch.Tensor) -> Normal:
    return Normal(actor(observations), log_sd.exp())


@torch.no_grad()
def collect(seed: int) -> list[torch.Tensor]:
    """Play a day in every env. Each transition gets its log-probability, advantage and return."""
    observations, ended, is_over = envs.reset(seed=seed)[0], [], False
    while not is_over:
        actions = policy(torch.tensor(observations)).sample().numpy()
        observations, _, terminated, _, _ = envs.step(actions)
        ended.append(envs.transitions())
        is_over = terminated.all()
    columns = (np.concatenate([getattr(each, name) for each in ended]) for name in KEPT)
    seen, actions, rewards, durations_s, seen_next, is_last = (
        torch.tensor(column).float().reshape(len(column), -1) for column in columns
    )
    discounts = torch.exp(-durations_s / HORIZON_S) * (1 - is_last)
    returns = REWARD_SCALE * rewards + discounts * critic(seen_next)
    return [seen, actions, policy(seen).log_prob(actions), returns - critic(seen), returns]


def improve(transitions: list[torch.Tensor]) -> None:
    for rows in torch.randperm(len(transitions[0])).chunk(MINIBATCHES):
        seen, actions, log_probs, advantages, returns = (column[rows] for column in transitions)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        ratio = (policy(seen).log_prob(actions) - log_probs).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
        optimizer.zero_grad()
        (0.5 * (critic(seen) - returns).square().mean() - gain.mean()).backward()
        optimizer.step()


for index in range(args.rounds):
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - index / args.rounds)
    transitions = collect(seed=10**9 + index * NUM_ENVS)  # far from any seed of a test
    for _ in range(EPOCHS):
        improve(transitions)


def act(observations: np.ndarray) -> np.ndarray:
    return actor(torch.tensor(observations)).detach().numpy()


policies = {
    "midpoint": busgym.FunctionPolicy(lambda seen: 0 * seen[:, :1], ENV_ID, batched=True),
    "shared": busgym.FunctionPolicy(act, ENV_ID, batched=True),
}
print(busgym.evaluate(ENV_ID, policies, args.episodes, args.seed))
