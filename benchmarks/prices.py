"""Measures the price of a gap with forks, for the rewards page: `python -m benchmarks.prices`.

Two forks share a future and follow the timetable, but one holds a single bus for longer. The price
is the factor under which the formula for buses gives the further delay that this really causes.
"""

from typing import Any

import gymnasium as gym
import numpy as np

import busgym
from benchmarks.pages import DOCS, markdown, publish
from benchmarks.results.report import ratio_of, with_margin
from busgym.control.local_cost import BUS_PRICE
from busgym.control.rewards import MINUTE_S
from busgym.evaluation.seeds import seed_for

MOMENTS, FUTURES, LONGER_HOLD = 300, 32, 0.9  # the last is in headways
CORRIDORS: dict[str, tuple[str, dict[str, Any]]] = {
    "`guangzhou`": ("guangzhou", {}),
    "… with `demand_scale=1.2`": ("guangzhou", {"demand_scale": 1.2}),
    "… with `common_line_share=0`": ("guangzhou", {"common_line_share": 0}),
    "`chengdu`": ("chengdu", {}),
    "`uniform`": ("uniform", {}),
}


def fitted_price(scenario: busgym.Scenario) -> str:
    env: Any = gym.make("busgym/CorridorDense-v0", scenario=scenario, reward="local", slot_range=1)
    rng, changes_s = np.random.default_rng(seed_for("selection", 0)), []
    for _ in range(MOMENTS):
        env.reset(seed=int(rng.integers(2**31)))
        for _ in range(rng.integers(env.unwrapped.batch.decisions_per_day)):
            env.step([0])
        seeds = np.repeat(rng.integers(2**31, size=FUTURES), 2).tolist()
        costs_s = _costs_of_gaps_s(env.unwrapped.forks(seeds))
        changes_s.append((costs_s[:, 1::2] - costs_s[:, ::2]).mean(axis=1))
    real_s, expected_s = np.transpose(changes_s)
    return with_margin(ratio_of(BUS_PRICE * real_s, expected_s), 3)


def _costs_of_gaps_s(forks: Any) -> np.ndarray:
    """By fork, the delay that is not holding: as it turns out, and as the formula has it."""
    actions = np.resize([0, LONGER_HOLD], (forks.num_envs, 1))
    returns, is_over = np.zeros(forks.num_envs), False
    while not is_over:
        _, rewards, terminated, _, infos = forks.step(actions)
        returns, actions, is_over = returns + rewards, 0 * actions, terminated.all()
    return np.array([infos["cumulative_delay_s"], -MINUTE_S * returns]) - infos["holding_s"]


if __name__ == "__main__":
    rows = [[x, fitted_price(busgym.load_scenario(*own))] for x, own in CORRIDORS.items()]
    print(table := markdown(["Corridor", "Fitted *k*"], rows, labels=1))
    publish(DOCS / "rewards.md", "prices", table)
