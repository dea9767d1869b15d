"""When each run passed each stop, from the pings before and after it.

A straight line between two pings would spread the time that a bus stood at a stop over the road on
either side. So the pings of all runs first give the path's *profile*: how long each link and each
stop usually takes. A run then keeps to the profile between two pings, and most of what it gains
or loses is put down to the stops.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

_STOP_ZONE_M = 25  # either side of a stop, within which a bus may be standing at it
_TERMINAL_ZONE_M = 150  # a bus may be parked this far along
_MOST_ZONE_SHARE = 0.45
_STOP_DOUBT, _TERMINAL_DOUBT = 6, 1000  # of a second spent there, against one on a link
_PRIOR_RUNS = 3
_LONGEST_GAP_S, _LONGEST_GAP_STEPS = 150, 2.5
_NEAR_S = 45  # from a ping, within which a stop is timed whatever lies beyond it


class Placed(NamedTuple):
    """Pings that lie on a path, run by run. The position of each came again `until_s`."""

    runs: np.ndarray
    along_m: np.ndarray
    times_s: np.ndarray
    until_s: np.ndarray


class Passages(NamedTuple):
    """The departure from a run's first stop, and its arrivals at the others, where pings show them.

    `pings` has the index of the ping next to each.
    """

    runs: np.ndarray
    places: np.ndarray
    times_s: np.ndarray
    pings: np.ndarray


class _Profile(NamedTuple):
    """At the two edges of each stop's zone: the usual time so far, and the doubt about it.

    `lead_s` is, by stop, the time to drive from the edge of its zone to the stop.
    """

    edges_m: np.ndarray
    usual_s: np.ndarray
    doubt: np.ndarray
    lead_s: np.ndarray


def find_passages(placed: Placed, stops_m: np.ndarray, usual_step_s: float) -> Passages:
    """`usual_step_s` is the usual time from one ping to the next."""
    longest_s = max(_LONGEST_GAP_S, _LONGEST_GAP_STEPS * usual_step_s)
    edges_m = _zone_edges_m(stops_m)
    # Each run is moved past the one before, so that one sorted array holds them all.
    offset_m = 2 * (np.ptp(np.append(placed.along_m, edges_m)) + 1)
    sorted_m = isotonic_regression(placed.along_m + offset_m * placed.runs).x
    placed = placed._replace(along_m=sorted_m - offset_m * placed.runs)
    profile = _profile(placed, stops_m, edges_m, longest_s)

    runs, places = (each.ravel() for each in np.indices((placed.runs[-1] + 1, len(stops_m))))
    edges = np.maximum(2 * places, 1)  # the first stop is timed as the bus leaves its zone
    after = np.searchsorted(sorted_m, edges_m[edges] + offset_m * runs)
    times_s, pings = _crossing_times_s(placed, profile, runs, edges, after, longest_s)
    times_s += np.where(places > 0, 1, -1) * profile.lead_s[places]
    by_run_s = times_s.reshape(-1, len(stops_m))
    in_order_s = np.fmax.accumulate(by_run_s, axis=1).ravel()
    seen = ~np.isnan(times_s)
    return Passages(runs[seen], places[seen], in_order_s[seen], pings[seen])


def _zone_edges_m(stops_m: np.ndarray) -> np.ndarray:
    zones_m = np.full(len(stops_m), float(_STOP_ZONE_M))
    zones_m[[0, -1]] = _TERMINAL_ZONE_M
    room_m = _MOST_ZONE_SHARE * np.diff(stops_m)
    before_m = stops_m - np.minimum(zones_m, np.append(np.inf, room_m))
    after_m = stops_m + np.minimum(zones_m, np.append(room_m, np.inf))
    return np.column_stack([before_m, after_m]).ravel()


def _profile(
    placed: Placed, stops_m: np.ndarray, edges_m: np.ndarray, longest_s: float
) -> _Profile:
    """Pings come by the clock, so their number in a stretch tells how long buses spend there.

    The stretches are zones and links in turn.
    """
    steps_s = placed.times_s[1:] - placed.until_s[:-1]
    is_step = (np.diff(placed.runs) == 0) & (steps_s <= longest_s)
    halves_s = np.pad(is_step * steps_s / 2, 1)
    spent_s = halves_s[:-1] + halves_s[1:] + np.minimum(placed.until_s - placed.times_s, longest_s)
    stretches = np.searchsorted(edges_m, placed.along_m)
    totals_s = np.bincount(stretches, spent_s, len(edges_m) + 1)[1:-1]
    lengths_m, middles_m = np.diff(edges_m), (edges_m[:-1] + edges_m[1:]) / 2
    begun, ended = (
        np.searchsorted(np.sort(own[is_step]), middles_m)
        for own in (placed.along_m[:-1], placed.along_m[1:])
    )
    crossings, links = begun - ended, slice(1, None, 2)
    pace = (totals_s[links].sum() + 1) / ((crossings * lengths_m)[links].sum() + 1)
    means_s = (totals_s + _PRIOR_RUNS * pace * lengths_m) / (crossings + _PRIOR_RUNS)

    paces = means_s[links] / lengths_m[links]
    paces = np.append(paces[0], paces)  # of the link that leads to each stop, or from the first
    driven_s = paces * lengths_m[::2]
    means_s[::2] = np.maximum(means_s[::2], driven_s)
    means_s[[0, -1]] = driven_s[[0, -1]]  # the rest of the time there is no part of a trip
    doubts = np.ones(len(means_s))
    doubts[::2], doubts[[0, -1]] = _STOP_DOUBT, _TERMINAL_DOUBT
    lead_m = np.abs(stops_m - edges_m[np.maximum(2 * np.arange(len(stops_m)), 1)])
    so_far = (np.append(0, own.cumsum()) for own in (means_s, means_s * doubts))
    return _Profile(edges_m, next(so_far), next(so_far), paces * lead_m)


def _crossing_times_s(
    placed: Placed,
    profile: _Profile,
    runs: np.ndarray,
    edges: np.ndarray,
    after: np.ndarray,
    longest_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    """When each run crossed each edge, or NaN, and the ping next to that.

    `after` is the first ping past the edge, which may be of the next run.
    """
    before, has_before, has_after = after - 1, after > 0, after < len(placed.runs)
    after = np.minimum(after, len(placed.runs) - 1)
    has_before &= placed.runs[before] == runs
    has_after &= placed.runs[after] == runs

    def parts(so_far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the ping before to the edge, and from there to the ping after."""
        at_pings = np.interp(placed.along_m, profile.edges_m, so_far)
        return so_far[edges] - at_pings[before], at_pings[after] - so_far[edges]

    (since_s, onward_s), (doubt_before, doubt_after) = parts(profile.usual_s), parts(profile.doubt)
    first_s, left_s, next_s = placed.times_s[before], placed.until_s[before], placed.times_s[after]
    # A position that comes again is a bus that stands, unless it then seems to leap ahead.
    was_stale = has_after & (since_s + onward_s > next_s - (first_s + left_s) / 2)
    left_s = np.where(was_stale, first_s, left_s)
    lost_s = next_s - left_s - since_s - onward_s
    share = doubt_before / np.maximum(doubt_before + doubt_after, 1e-9)
    between_s = np.clip(left_s + since_s + share * lost_s, left_s, next_s)
    # Across a gap the bus may have been parked, so a terminal goes by the ping on the trip's side.
    is_first, is_last = edges == 1, edges == len(profile.edges_m) - 2
    is_nearer = ~has_before | (onward_s < since_s) | is_first
    times_s = np.select(
        [
            has_before & has_after & (next_s - left_s <= longest_s),
            has_after & (onward_s <= _NEAR_S) & is_nearer & ~is_last,
            has_before & (since_s <= _NEAR_S) & ~is_first,
        ],
        [between_s, next_s - onward_s, np.where(has_after, left_s, first_s) + since_s],
        np.nan,
    )
    return times_s, np.where(has_after, after, before)
