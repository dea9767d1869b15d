"""The paper's closed form for holding delay, when buses leave a full headway apart."""

import math
import statistics

from busgym.errors import InputError, check_count

_MOST_BUSES = 1_000_000


def expected_hold_s(bus: int, headway_s: float, arrival_spread: float) -> float:
    """The expected hold of a line's `bus`-th bus under `headway:eta=1`: the paper's equation 2.

    It takes buses to arrive in timetable order, so it is tight up to an `arrival_spread` of
    about 0.2, and too high beyond.

    Args:
        bus: Its place in the line's timetable, from 1. Holding starts with the first bus.
        headway_s: The scheduled headway.
        arrival_spread: The standard deviation of an arrival about its slot, in headways.
    """
    bus = check_count("bus", bus, 1, _MOST_BUSES)
    return _arrival_sd_s(headway_s, arrival_spread) * _largest_of_normals(bus)


def mean_hold_s(buses: int, headway_s: float, arrival_spread: float) -> float:
    """The mean of `expected_hold_s` over a line's first `buses`: the paper's equation 3."""
    buses = check_count("buses", buses, 1, _MOST_BUSES)
    sd_s = _arrival_sd_s(headway_s, arrival_spread)
    return sd_s * statistics.fmean(map(_largest_of_normals, range(1, buses + 1)))


def _arrival_sd_s(headway_s: float, arrival_spread: float) -> float:
    if not 0 < headway_s < math.inf:
        raise InputError(f"headway_s must be a number of seconds above 0, not {headway_s!r}")
    if not 0 <= arrival_spread < math.inf:
        raise InputError(f"arrival_spread must be a number from 0 up, not {arrival_spread!r}")
    return arrival_spread * headway_s


def _largest_of_normals(count: int) -> float:
    """Elfving's approximation to the mean of the largest of `count` standard normal draws."""
    return statistics.NormalDist().inv_cdf((count - math.pi / 8) / (count + 1 - math.pi / 4))
