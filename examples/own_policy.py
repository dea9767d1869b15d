"""Write a holding policy in two ways, and compare both with the rules on identical days.

The class also works from the shell, in this folder:

    busgym evaluate guangzhou --policy headway --policy python:own_policy.SlotAndGap
"""

import argparse
from dataclasses import dataclass

import numpy as np

import busgym


@dataclass
class SlotAndGap:
    """Hold a bus to just before its slot, and keep it well behind the one ahead.

    It decides for many days at once, in seconds: every array has a row per bus.
    """

    early_share: float = 0.1
    gap_share: float = 0.7
    observation = None  # going without saves the time to compute it

    def holds_s(self, bus: busgym.Decisions) -> np.ndarray:
        by_slot_s = bus.slot_s - self.early_share * bus.headway_s
        by_gap_s = bus.previous_release_s + self.gap_share * bus.headway_s
        return np.maximum(by_slot_s, by_gap_s) - bus.time_s


def just_before_the_slot(observation: np.ndarray) -> float:
    """A function from an observation to an action, as an agent is. An action of 0 is the slot."""
    return -0.2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compare two policies of your own with the rules.")
    parser.add_argument("--episodes", type=int, default=200, help="days to compare on")
    policies = ["none", "headway", "schedule", SlotAndGap(), just_before_the_slot]
    print(busgym.evaluate("guangzhou", policies, parser.parse_args().episodes))
