"""One agent per line, all with the same linear policy, trained by an evolution strategy.

Needs the `multiagent` extra.
"""

import argparse

import numpy as np

import busgym
from busgym.envs.multiagent import CorridorAECEnv

PAIRS, NOISE, LEARNING_RATE = 16, 0.05, 0.03

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--generations", type=int, default=60, help=f"of {2 * PAIRS} days each")
parser.add_argument("--episodes", type=int, default=200, help="days to compare on")
args = parser.parse_args()

env = CorridorAECEnv("guangzhou", agent_per="line")
print("Agents:", env.agent_names)


def act(weights: np.ndarray, observation: np.ndarray) -> np.ndarray:
    return weights[:1] + observation @ weights[1:]


def team_return(weights: np.ndarray, seed: int) -> float:
    env.reset(seed=seed)
    returns = dict.fromkeys(env.agents, 0.0)
    for agent in env.agent_iter():
        observation, reward, terminated, truncated, _ = env.last()
        returns[agent] += reward
        env.step(None if terminated or truncated else act(weights, observation))
    return float(np.mean(list(returns.values())))


rng = np.random.default_rng(0)
weights = np.zeros(1 + len(env.observation_names))  # which holds every bus to its timetable
for generation in range(args.generations):
    nudges = rng.standard_normal((PAIRS, len(weights)))
    seeds = rng.integers(1000, 2**31, PAIRS).tolist()  # the days of seed 0 stay unseen
    # Both signs of a nudge meet the same day, so most of the day's luck cancels.
    returns = np.array(
        [
            [team_return(weights + sign * NOISE * nudge, seed) for sign in (1, -1)]
            for nudge, seed in zip(nudges, seeds, strict=True)
        ]
    )
    gains = returns[:, 0] - returns[:, 1]
    weights += LEARNING_RATE * gains @ nudges / (PAIRS * gains.std())
    print(f"generation {generation + 1}: delay while exploring {-60 * returns.mean():.0f} s")

shared = busgym.FunctionPolicy(lambda seen: act(weights, seen), name="shared")
print(busgym.evaluate("guangzhou", ["schedule", "none", "headway", shared], args.episodes, seed=0))
