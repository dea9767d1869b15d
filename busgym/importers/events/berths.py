"""How many buses can dwell at a stop at once, where door times show others waiting their turn."""

import statistics

import numpy as np
import polars as pl

from busgym.importers.draft import ASSUMED, MEASURED, Draft
from busgym.scenario.keys import DAY_S, MAX_BERTHS

_LEAST_QUEUES = 5
_CLEARLY_S = 5


def measure_berths(draft: Draft, calls: pl.DataFrame) -> None:
    """A stop that was never seen full is taken to be like those that were."""
    midnight_s = 4 * DAY_S * pl.col("day").rank("dense").cast(pl.Int64)
    doors = calls.filter(pl.col("closed_s") > pl.col("opened_s")).select(
        "position", pl.col("arrival_s", "opened_s", "closed_s") + midnight_s
    )
    if doors.is_empty():
        return
    needs_s = _CLEARLY_S + draft.table.get("pull_in_s", 0)
    seen = {
        position: _most_at_once(own, needs_s)
        for (position,), own in doors.partition_by("position", as_dict=True).items()
    }
    if not (full := [most for most, queues in seen.values() if queues >= _LEAST_QUEUES]):
        return
    for position, (most, queues) in seen.items():
        stop = draft.stops[position]
        if queues >= _LEAST_QUEUES:
            draft.set(
                stop, "berths", most, f"{MEASURED}, as further buses wait to open their doors"
            )
        elif "berths" not in stop:
            note = f"{ASSUMED}, as at the stops where buses queued, change with --berths"
            draft.set(stop, "berths", max(most, min(statistics.multimode(full))), note)


def _most_at_once(doors: pl.DataFrame, needs_s: float) -> tuple[int, int]:
    """The most buses with open doors, and how many came and stood behind as many as that."""
    opened_s, closed_s = (doors[name].sort().to_numpy() for name in ("opened_s", "closed_s"))

    def open_throughout(first_s: np.ndarray, last_s: np.ndarray) -> np.ndarray:
        return np.searchsorted(opened_s, first_s, "right") - np.searchsorted(
            closed_s, last_s, "right"
        )

    most = int(open_throughout(opened_s, opened_s).max())
    came_s = doors.filter(pl.col("opened_s") - pl.col("arrival_s") > needs_s)[
        "arrival_s"
    ].to_numpy()
    return min(most, MAX_BERTHS), int(np.sum(open_throughout(came_s, came_s + needs_s) >= most))
