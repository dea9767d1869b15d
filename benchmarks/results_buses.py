"""What became of each rush bus, for the parts of the results page that measures cannot tell."""

from typing import NamedTuple

import numpy as np

import busgym
from busgym.evaluation.runs import make_batch, play
from busgym.evaluation.seeds import day_keys

HOUR_S = 3600


class Buses(NamedTuple):
    """A row for each day, and a column for each rush bus, by line and then by slot."""

    line: np.ndarray
    slot_s: np.ndarray
    arrival_s: np.ndarray
    hold_s: np.ndarray
    stop_delay_s: np.ndarray
    left_s: np.ndarray


def play_buses(scenario: busgym.Scenario, name: str, days: int) -> Buses:
    """The days are the first of `evaluate`. The policy must hold at the entry."""
    policy = busgym.make_policy(name)
    batch = make_batch(scenario, policy, days, record=True)
    play(batch, policy, day_keys(0, days))
    rows = [_buses_of(batch.record(day).table) for day in range(days)]
    return Buses(*map(np.stack, zip(*rows, strict=True)))


def _buses_of(table: dict[str, np.ndarray]) -> Buses:
    visits = {name: column[table["is_rush"]] for name, column in table.items()}
    is_new = (np.diff(visits["bus"], prepend=-1) != 0) | (
        np.diff(visits["line_index"], prepend=-1) != 0
    )
    firsts = np.flatnonzero(is_new)
    dwell_s = visits["door_close_s"] - visits["berth_entry_s"]
    return Buses(
        line=visits["line_index"][firsts],
        slot_s=visits["slot_s"][firsts],
        arrival_s=visits["corridor_arrival_s"][firsts],
        hold_s=np.nan_to_num(visits["hold_before_s"][firsts]),
        stop_delay_s=np.add.reduceat(visits["departure_s"] - visits["arrival_s"] - dwell_s, firsts),
        left_s=np.maximum.reduceat(visits["departure_s"], firsts),
    )


def delay_by_hour_s(scenario: busgym.Scenario, buses: Buses) -> np.ndarray:
    """Holding and stop delay per bus, with a row per day and a column per hour of slots."""
    hours = np.ceil((buses.slot_s[0] - scenario.warmup_s) / HOUR_S)
    delays_s = buses.hold_s + buses.stop_delay_s
    return np.column_stack([delays_s[:, hours == hour].mean(axis=1) for hour in np.unique(hours)])
