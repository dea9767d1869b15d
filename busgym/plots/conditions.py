"""What the street itself does on one day: when its signals are red, and which incidents last."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # importing it would load the simulator
    from busgym.control.record import DayRecord

ALERT, ALERT_INK = "#e6550d", "#a13c09"
WORDS = {"slow_link": "slow link", "crowd": "crowd", "stall": "stalled"}
"""What a picture writes beside each kind of incident."""


class Incident(NamedTuple):
    kind: str
    stop: int
    start_s: float
    end_s: float


class Conditions:
    """The signals and incidents of a day's record. A stall is among its bus's spans.

    Attributes:
        signals: The record's.
        taken: A row for each green that priority took: the signal, the start and the end.
        incidents: The slow links and crowds.
    """

    def __init__(self, record: DayRecord) -> None:
        self.signals, self.taken = record.signals, _greens_taken(record)
        columns = (record.incidents[x].tolist() for x in ("kind", "stop_index", "start_s", "end_s"))
        self.incidents = [each for each in map(Incident, *columns) if each.kind != "stall"]

    def are_red(self, time_s: float) -> np.ndarray:
        """By signal."""
        signals, (signal, start_s, end_s) = self.signals, self.taken.T
        are_red = (time_s - signals["offset_s"]) % signals["cycle_s"] >= signals["green_s"]
        are_red[signal[(start_s <= time_s) & (time_s <= end_s)].astype(int)] = False
        return are_red

    def planned_reds_s(self, signal: int, start_s: float, end_s: float) -> np.ndarray:
        """The start and the end of each red in the cycles that touch this span."""
        offset_s, cycle_s, green_s = (
            self.signals[name][signal] for name in ("offset_s", "cycle_s", "green_s")
        )
        greens_s = np.arange(start_s - (start_s - offset_s) % cycle_s, end_s, cycle_s)
        reds_s = np.stack([greens_s + green_s, greens_s + cycle_s], axis=1)
        return reds_s if green_s < cycle_s else reds_s[:0]

    def during(self, start_s: float, end_s: float) -> list[Incident]:
        """The incidents that last at some time from `start_s` to `end_s`."""
        return [each for each in self.incidents if each.start_s <= end_s and start_s < each.end_s]


def _greens_taken(record: DayRecord) -> np.ndarray:
    """A green is either kept until the bus has passed, or else starts early for it."""
    rows = record.crossings["green_taken_s"] > 0
    signal, left_s, taken_s = (
        record.crossings[name][rows] for name in ("signal", "departure_s", "green_taken_s")
    )
    plan = {name: values[signal] for name, values in record.signals.items()}
    red_for_s = (left_s - plan["offset_s"]) % plan["cycle_s"] - plan["green_s"]
    starts_s = np.where(np.isclose(red_for_s, taken_s), left_s - taken_s, left_s)
    return np.stack([signal, starts_s, starts_s + taken_s], axis=1)
