"""Policies as a user would write them, importable by other processes as `python:own_policies.X`."""

import os
from pathlib import Path

import numpy as np

import busgym


def on_schedule(observation):
    return 0.0


buses = 0


def counting(observation):
    global buses
    buses += 1
    return np.float32([1 / buses])


class ToSlot:
    def holds_s(self, decisions):
        return decisions.slot_s - decisions.time_s


class NeedsArguments:
    def __init__(self, gain):
        self.gain = gain


class Refusing:
    def holds_s(self, decisions):
        raise ValueError("this bus is not mine")


class Signalling(ToSlot):
    """Leaves a file named after each process that it runs in, in the folder `BUSGYM_TEST_SIGNS`."""

    def holds_s(self, decisions):
        Path(os.environ["BUSGYM_TEST_SIGNS"], str(os.getpid())).touch()
        return super().holds_s(decisions)


class Crashing(ToSlot):
    """Takes down the first process to reach mid-rush, and leaves `marker` behind."""

    def __init__(self, marker):
        self.marker = marker

    def holds_s(self, decisions):
        if np.mean(decisions.time_s) > 600:
            try:
                self.marker.touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return super().holds_s(decisions)


class Slowly:
    levers, observation, reads_forecasts = ("speed",), None, False

    def orders(self, decisions):
        return busgym.Orders(speed=0.5)


class Unspecific:
    def orders(self, decisions):
        return busgym.Orders()


class Growing:
    """Holds the day's n-th bus for n seconds."""

    observation, reads_forecasts, buses = None, False, 0

    def holds_s(self, decisions):
        self.buses += 1
        return np.full(len(decisions), self.buses)


class GrowingAnew(Growing):
    def reset(self):
        self.buses = 0
