"""Traffic signals on links, and priority at them.

A signal keeps to its plan whatever buses do, so a bus's whole link is worked out as it starts.
"""

import math

import numpy as np

from busgym.engine import streams
from busgym.engine.compiler.decorators import compiled
from busgym.engine.state import Day, Record, cell


@compiled
def draw_offsets(day: Day) -> None:
    stream = streams.new_stream(day.corridor.key, streams.SIGNALS, 0, 0)
    for index in range(len(day.signals)):
        signal = day.signals[index]
        share, stream = streams.uniform(stream)
        if math.isnan(signal.offset_s):
            signal.offset_s = share * signal.cycle_s


@compiled
def drive_through(day: Day, bus: int, stop: Record, start_s: float, driving_s: float) -> float:
    """When a bus that drives for `driving_s` reaches `stop`. Notes the cross street's cost too."""
    drive, left_s, share_driven = day.drives[bus], start_s, 0.0
    priority_s = day.corridor.priority_s if drive.has_priority else 0.0
    drive.cross_delay_s = 0.0
    for index in range(stop.first_signal, stop.end_signal):
        signal = day.signals[index]
        reached_s = left_s + (signal.at - share_driven) * driving_s
        left_s, green_taken_s = _meet(signal, reached_s, priority_s)
        share_driven = signal.at
        drive.cross_delay_s += signal.cross_price * green_taken_s
        if len(day.crossings):
            crossing = day.crossings[cell(bus, len(day.signals), index)]
            crossing.reached_s, crossing.left_s = reached_s, left_s
            crossing.green_taken_s = green_taken_s
    return left_s + (1 - share_driven) * driving_s


@compiled
def _meet(signal: Record, time_s: float, priority_s: float) -> tuple[float, float]:
    """When a bus goes on, and how much green it takes from the cross street.

    Those that wait for one green go on at the very same time, so rounding cannot reorder them.
    """
    cycles = np.floor((time_s - signal.offset_s) / signal.cycle_s)
    red_so_far_s = time_s - (signal.offset_s + cycles * signal.cycle_s + signal.green_s)
    if red_so_far_s < 0:
        return time_s, 0.0
    if priority_s > 0 and red_so_far_s <= priority_s:
        return time_s, red_so_far_s
    green_at_s = max(signal.offset_s + (cycles + 1) * signal.cycle_s, time_s)
    return max(green_at_s - priority_s, time_s), min(priority_s, green_at_s - time_s)
