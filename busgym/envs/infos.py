"""What environments put in `info`."""

from typing import Any

import numpy as np

from busgym.control.batch import Batch
from busgym.engine.measures import MEASURES, measure_names
from busgym.errors import check_choice
from busgym.files import without_nan
from busgym.scenario import Scenario

Info = dict[str, Any]


class Infos:
    """Writes infos in one style.

    A nested info gains `metrics` on a day's last step. A flat one always has the same keys: those
    of the batch, and the measures of `scenario` that are one number a day.
    """

    def __init__(self, style: str, scenario: Scenario) -> None:
        check_choice("info", style, ("nested", "flat"))
        self.is_flat = style == "flat"
        self._zeros = dict.fromkeys(measure_names(scenario, "day") if self.is_flat else (), 0.0)

    def of_day(self, batch: Batch, day: int) -> Info:
        info = {name: column.item(day) for name, column in batch.info_columns.items()}
        return info | self._zeros if self.is_flat else info

    def of_days(self, batch: Batch) -> list[Info]:
        columns = batch.info_columns
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True), **self._zeros) for row in rows]

    def columns(self, batch: Batch, mask: np.ndarray) -> Info:
        """As Gymnasium's vector envs give them: an array for each key, and its mask."""
        infos = {}
        for name, column in batch.info_columns.items():
            infos[name], infos[f"_{name}"] = column.copy(), mask.copy()
        for name in self._zeros:
            infos[name], infos[f"_{name}"] = np.zeros(batch.size), mask.copy()
        return infos

    def endings(self, batch: Batch, days: np.ndarray) -> list[Info]:
        """What the last step of each of these days adds."""
        endings: dict[int, Info] = {}
        for own_days, measures in batch.measures_by_corridor(days):
            columns = {
                name: without_nan(values)
                for name, values in measures.items()
                if MEASURES[name].per != "line"
            }
            for day, *row in zip(own_days.tolist(), *columns.values(), strict=True):
                endings[day] = self._ending(dict(zip(columns, row, strict=True)))
        return [endings[day] for day in days.tolist()]

    def _ending(self, metrics: Info) -> Info:
        if self.is_flat:
            return {name: float(metrics.get(name) or 0) for name in self._zeros}
        return {"metrics": metrics}
