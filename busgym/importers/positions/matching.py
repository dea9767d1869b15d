"""Map matching: how far along a path each of a sequence of points lies.

The nearest place will not do, since a path may use a street twice and a point may be wrong. Each
point gets a few *spots*, where the path comes closest to it. Dynamic programming then chooses the
*runs* of spots that move forward at a speed that a bus can reach, and leaves the other points out.
"""

import math

import numpy as np

from busgym.engine.compiler.decorators import Kernel, compiled

OFF_THE_PATH, OUT_OF_TURN = -2, -1
"""In place of a run: a point with no spot, and one whose spots fit no run."""

_METRES_PER_DEGREE = 111_195
_SPOTS = 6
_ONE_SPOT_M = 40
_TOP_SPEED_M_PER_S = 35
_JITTER_M = 60  # by which a bus that stands may seem to move
_LOOKBACK = 12
# A run scores for each point that it takes in, and more for moving, so that a bus that drives
# beats one that is parked under the same id.
_POINT_SCORE, _MOVE_SCORE, _FULL_MOVE_M, _TOP_SPEED_COST = 0.4, 0.6, 100, 0.8
_NEW_RUN_COST = 5
# A bus that is seen elsewhere on the path for this long has turned back, as after a false start.
_ABSENT_S, _ABSENT_POINTS = 240, 2
_SEGMENT = np.dtype([(name, float) for name in ("x", "y", "dx", "dy", "start_m", "reach_m")])
_BOX = np.dtype([(name, float) for name in ("west", "east", "south", "north")])
_SPOT = np.dtype(
    [
        *((name, float) for name in ("along_m", "misfit", "score", "furthest_m")),
        *((name, np.int64) for name in ("previous", "begins_run")),
    ]
)
"""`misfit` is the squared distance from the path, against its reach. The other fields are of the
best sequence that ends at the spot. `previous` is an index into all spots, or -1."""


class Polyline:
    """A path through points given as (latitude, longitude).

    A point is on it within `reach_m` of a segment, or within `reach_share` of that one's length.
    """

    def __init__(self, places: np.ndarray, reach_m: float, reach_share: float = 0) -> None:
        self._origin = places[0]
        corners = self._in_metres(places)
        steps = np.diff(corners, axis=0)
        lengths_m = np.hypot(*steps.T)
        self.corners_m = np.append(0, lengths_m.cumsum())
        reaches_m = np.maximum(reach_m, reach_share * lengths_m)
        columns = [*corners[:-1].T, *steps.T, self.corners_m[:-1], reaches_m]
        self._segments = _records(np.array(columns)[:, lengths_m > 0], _SEGMENT)
        self._per_box = max(1, math.isqrt(len(self._segments)) // 2)
        self._boxes = self._bounding_boxes()

    def _in_metres(self, places: np.ndarray) -> np.ndarray:
        north, east = (places - self._origin).T
        east = ((east + 180) % 360 - 180) * math.cos(math.radians(self._origin[0]))
        return _METRES_PER_DEGREE * np.column_stack([east, north])

    def _bounding_boxes(self) -> np.ndarray:
        own, sides = self._segments, []
        firsts = np.arange(0, len(own), self._per_box)
        for start, step in (("x", "dx"), ("y", "dy")):
            ends = np.array([own[start], own[start] + own[step]])
            sides.append(np.minimum.reduceat(ends.min(axis=0) - own["reach_m"], firsts))
            sides.append(np.maximum.reduceat(ends.max(axis=0) + own["reach_m"], firsts))
        return _records(np.array(sides), _BOX)

    def match(
        self,
        places: np.ndarray,
        times_s: np.ndarray,
        tracks: np.ndarray,
        absent_s: float = _ABSENT_S,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance along the path, and the number of its run.

        Points with the same number in `tracks` are one vehicle's, and are in the order of time.
        A run ends where it would pass over several points, and over more than `absent_s`.
        """
        starts = np.append(np.flatnonzero(np.diff(tracks, prepend=-1)), len(tracks))
        longest = int(np.diff(starts).max(initial=0))
        along_m, runs = np.full(len(tracks), np.nan), np.full(len(tracks), OFF_THE_PATH)
        _match_tracks(
            (self._segments, self._boxes, self._per_box),
            (self._in_metres(places), np.array(times_s, float), starts, float(absent_s)),
            (np.zeros(longest * _SPOTS, _SPOT), np.zeros(longest, np.int64)),
            along_m,
            runs,
        )
        runs[runs >= 0] = runs[runs >= 0].cumsum() - 1  # each run's first point is marked with 1
        return along_m, runs


def _records(columns: np.ndarray, kind: np.dtype) -> np.ndarray:
    return np.array(columns.T, order="C").view(kind).ravel()


@Kernel
def _match_tracks(
    path: tuple, pings: tuple, scratch: tuple, along_m: np.ndarray, runs: np.ndarray
) -> None:
    points, times_s, starts, absent_s = pings
    spots, near = scratch
    for track in range(len(starts) - 1):
        count, best = 0, -1
        for point in range(starts[track], starts[track + 1]):
            own = spots[count * _SPOTS : (count + 1) * _SPOTS]
            if _find_spots(path, points[point, 0], points[point, 1], own):
                near[count], runs[point] = point, OUT_OF_TURN
                best = _extend(spots, near, times_s, count, best, absent_s)
                count += 1
        while best >= 0:
            point = near[best // _SPOTS]
            along_m[point], runs[point] = spots[best]["along_m"], spots[best]["begins_run"]
            best = spots[best]["previous"]


@compiled
def _find_spots(path: tuple, x: float, y: float, spots: np.ndarray) -> bool:
    """Fill in the places at which the path passes closest, and tell whether there is any."""
    segments, boxes, per_box = path
    for index in range(_SPOTS):
        spots[index]["misfit"] = math.inf
    for number in range(len(boxes)):
        box = boxes[number]
        if box["west"] <= x <= box["east"] and box["south"] <= y <= box["north"]:
            for index in range(number * per_box, min((number + 1) * per_box, len(segments))):
                if _is_turning_point(segments, index, x, y):
                    _try_segment(segments[index], x, y, spots)
    return spots[0]["misfit"] < math.inf


@compiled
def _share_along(segment: np.void, x: float, y: float) -> float:
    dx, dy = segment["dx"], segment["dy"]
    return ((x - segment["x"]) * dx + (y - segment["y"]) * dy) / (dx * dx + dy * dy)


@compiled
def _is_turning_point(segments: np.ndarray, index: int, x: float, y: float) -> bool:
    """Whether the path stops coming nearer on this segment, and not on the one before or after."""
    share = _share_along(segments[index], x, y)
    if share >= 1:
        return index == len(segments) - 1
    return share > 0 or index == 0 or _share_along(segments[index - 1], x, y) >= 1


@compiled
def _try_segment(segment: np.void, x: float, y: float, spots: np.ndarray) -> None:
    share = min(max(_share_along(segment, x, y), 0.0), 1.0)
    dx, dy = share * segment["dx"], share * segment["dy"]
    east_m, north_m, reach_m = x - segment["x"] - dx, y - segment["y"] - dy, segment["reach_m"]
    misfit = (east_m * east_m + north_m * north_m) / (reach_m * reach_m)
    if misfit < 1:
        _keep_spot(spots, segment["start_m"] + math.sqrt(dx * dx + dy * dy), misfit)


@compiled
def _keep_spot(spots: np.ndarray, along_m: float, misfit: float) -> None:
    """It competes with a spot right beside it, or else with the worst."""
    rival = 0
    for index in range(_SPOTS):
        spot = spots[index]
        if spot["misfit"] == math.inf or abs(spot["along_m"] - along_m) < _ONE_SPOT_M:
            rival = index
            break
        if spot["misfit"] > spots[rival]["misfit"]:
            rival = index
    if misfit < spots[rival]["misfit"]:
        spots[rival]["along_m"], spots[rival]["misfit"] = along_m, misfit


@compiled
def _extend(
    spots: np.ndarray, near: np.ndarray, times_s: np.ndarray, row: int, best: int, absent_s: float
) -> int:
    """Score each spot of one point. `best` is the best of all spots before it, and after it."""
    new_best = best
    for index in range(row * _SPOTS, (row + 1) * _SPOTS):
        spot = spots[index]
        if spot["misfit"] == math.inf:
            break
        _begin_run(spots, spot, best)
        if best >= 0:
            _try_step(
                spots, index, best, times_s[near[row]] - times_s[near[best // _SPOTS]], absent_s
            )
        for earlier in range(max(row - _LOOKBACK, 0), row):
            for other in range(earlier * _SPOTS, (earlier + 1) * _SPOTS):
                if spots[other]["misfit"] == math.inf:
                    break
                _try_step(
                    spots, index, other, times_s[near[row]] - times_s[near[earlier]], absent_s
                )
        spot["score"] += _POINT_SCORE * (1 - spot["misfit"])
        if new_best < 0 or spot["score"] > spots[new_best]["score"]:
            new_best = index
    return new_best


@compiled
def _begin_run(spots: np.ndarray, spot: np.void, best: int) -> None:
    """After the best sequence so far, if that is worth the cost of another run."""
    spot["score"], spot["previous"] = 0.0, -1
    spot["furthest_m"], spot["begins_run"] = spot["along_m"], 1
    if best >= 0 and spots[best]["score"] > _NEW_RUN_COST:
        spot["score"], spot["previous"] = spots[best]["score"] - _NEW_RUN_COST, best


@compiled
def _try_step(spots: np.ndarray, index: int, other: int, step_s: float, absent_s: float) -> None:
    spot, before = spots[index], spots[other]
    if step_s > absent_s and index // _SPOTS - other // _SPOTS > _ABSENT_POINTS:
        return
    step_m, most_m = spot["along_m"] - before["along_m"], _TOP_SPEED_M_PER_S * step_s + _JITTER_M
    if step_m > most_m or spot["along_m"] < before["furthest_m"] - _JITTER_M:
        return
    moved, speed = min(step_m / _FULL_MOVE_M, 1.0), step_m / most_m
    score = before["score"] + _MOVE_SCORE * moved - _TOP_SPEED_COST * speed * speed
    if score >= spot["score"]:
        spot["score"], spot["previous"], spot["begins_run"] = score, other, 0
        spot["furthest_m"] = max(before["furthest_m"], spot["along_m"])
