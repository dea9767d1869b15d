"""Plan ahead honestly: try a few holds on forks of the day, and follow a rule from there on.

A fork has the day's past and a newly drawn future. A `deepcopy` would know the real one.
"""

import argparse

import gymnasium as gym
import numpy as np

import baselines
import busgym

CHANGES_S = np.array([0, -60, -30, 30, 60])  # to the rule's hold


def best_action(env, rule, action: np.ndarray, seeds: np.ndarray, depth: int) -> np.ndarray:
    """The action that earns most over the next `depth` decisions, if it is clearly the best."""
    actions = (action + CHANGES_S / env.unwrapped.batch.options.max_hold_s).clip(0, 1)
    # Every action meets the same futures, so that luck cancels out of their differences.
    forks = env.unwrapped.forks(np.tile(seeds, len(actions)))
    follow_rule = busgym.actor(rule, forks)
    _, returns, is_over, _, _ = forks.step(actions.repeat(len(seeds))[:, None])
    for _ in range(depth):
        if is_over.all():
            break
        _, rewards, is_over, _, _ = forks.step(follow_rule())
        returns += rewards
    gains = returns.reshape(len(actions), -1) - returns[: len(seeds)]
    sure_gains = gains.mean(axis=1) - gains.std(axis=1) / np.sqrt(len(seeds))
    return actions[[sure_gains.argmax()]]


def patron_delay_s(env, rule, day: int, futures: int, depth: int) -> float:
    """Of one day. With no futures to try, the rule plays alone."""
    env.reset(seed=day)
    follow_rule, generator, is_over = busgym.actor(rule, env), np.random.default_rng(day), False
    while not is_over:
        action = follow_rule()
        if futures:
            action = best_action(env, rule, action, generator.integers(2**62, size=futures), depth)
        _, _, is_over, _, info = env.step(action)
    return info["patron_delay_s"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Improve on a rule by looking ahead, on Chicago.")
    parser.add_argument("--episodes", type=int, default=20, help="days to compare on")
    parser.add_argument("--futures", type=int, default=16, help="forks for each hold")
    parser.add_argument("--depth", type=int, default=60, help="decisions to look ahead")
    arguments = parser.parse_args()
    rule = baselines.EvenHeadway()
    env = gym.make("busgym/Chicago-v0", **busgym.env_options(rule))
    days = range(arguments.episodes)
    alone = np.array([patron_delay_s(env, rule, day, 0, 0) for day in days])
    ahead = [patron_delay_s(env, rule, day, arguments.futures, arguments.depth) for day in days]
    print("Patrons' delay in seconds, with standard errors")
    for name, delays_s in {rule.name: alone, "lookahead": ahead, "saved": alone - ahead}.items():
        error_s = np.std(delays_s, ddof=1) / np.sqrt(len(days))
        print(f"{name:<16}{np.mean(delays_s):6.1f} ({error_s:.1f})")
