"""What environments put in `info`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from busgym.control.batch import Batch
from busgym.control.options import EnvOptions
from busgym.engine.measures import MEASURES, OF_STREETS, Per, measure_names
from busgym.errors import check_choice
from busgym.files import without_nan
from busgym.scenario import Scenario, service

Info = dict[str, Any]


class Infos:
    """Writes infos in one style.

    A nested info has `metrics` too on a day's last step. A flat one always has the same keys: those
    of the batch, and the measures of `scenario` that are one number a day. An id keeps its keys, so
    the street's measures appear only with a street, or with an option that is made for one.
    """

    def __init__(self, style: str, scenario: Scenario, options: EnvOptions) -> None:
        check_choice("info", style, ("nested", "flat"))
        self.is_flat = style == "flat"
        self._is_for_streets = options.is_for_streets
        self._zeros = dict.fromkeys(self._names(scenario, "day") if self.is_flat else (), 0.0)
        self._zero_masks = [f"_{name}" for name in self._zeros]

    def _names(self, scenario: Scenario, per: Per | None = None) -> list[str]:
        has_all = self._is_for_streets or service.is_street(scenario)
        return [x for x in measure_names(scenario, per) if has_all or x not in OF_STREETS]

    def of_day(self, batch: Batch, day: int) -> Info:
        info = {name: column.item(day) for name, column in batch.info_columns.items()}
        return info | self._zeros if self.is_flat else info

    def of_days(self, batch: Batch) -> list[Info]:
        columns = batch.info_columns
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True), **self._zeros) for row in rows]

    def endings(self, batch: Batch, days: np.ndarray) -> list[Info]:
        """What the last step of each of these days adds."""
        endings: dict[int, Info] = {}
        for own_days, columns in self._measured(batch, days):
            for day, *row in zip(own_days.tolist(), *columns.values(), strict=True):
                ending = dict(zip(columns, row, strict=True))
                endings[day] = ending if self.is_flat else {"metrics": ending}
        return [endings[day] for day in days.tolist()]

    def columns(self, batch: Batch, mask: np.ndarray) -> Info:
        """As Gymnasium's vector envs give them: an array for each key, and its mask."""
        infos = {}
        for name, column in batch.info_columns.items():
            infos[name], infos["_" + name] = column.copy(), mask.copy()
        if self._zeros:  # the rows of two tables cost less than as many arrays
            count = len(self._zeros)
            infos.update(zip(self._zeros, np.zeros((count, len(mask))), strict=False))
            infos.update(zip(self._zero_masks, mask[None].repeat(count, 0), strict=False))
        return infos

    def columns_of_some(self, batch: Batch, mask: np.ndarray) -> Info:
        """The same, with zeros for the days outside the mask."""
        infos = self.columns(batch, mask)
        for name in batch.info_columns:
            infos[name][~mask] = 0
        return infos

    def add_endings(self, infos: Info, batch: Batch, is_over: np.ndarray) -> None:
        """Add `endings` to `columns`, a whole measure at a time."""
        table = infos
        if not self.is_flat:
            table = infos["metrics"] = {}
            infos["_metrics"] = is_over.copy()
        for days, columns in self._measured(batch, is_over.nonzero()[0]):
            for name, values in columns.items():
                if name not in table:  # Gymnasium lets the first value choose the type
                    kind = type(values[0]) if isinstance(values[0], int | float) else object
                    table[name] = np.full(batch.size, None if kind is object else 0, kind)
                    table[f"_{name}"] = np.zeros(batch.size, bool)
                is_object = table[name].dtype == object
                table[name][days] = np.fromiter(values, object) if is_object else values
                table[f"_{name}"][days] = True

    def _measured(self, batch: Batch, days: np.ndarray) -> Iterator[tuple[np.ndarray, Info]]:
        """These days in groups that share a corridor, each with a list for every measure."""
        for own_days, measures in batch.measures_by_corridor(days):
            scenario = measures.template.scenario
            if self.is_flat:
                found = {x: measures[x] for x in measure_names(scenario) if x in self._zeros}
                none = np.zeros(len(own_days))
                table = np.array([found.get(name, none) for name in self._zeros], float)
                table[np.isnan(table)] = 0
                yield own_days, dict(zip(self._zeros, table.tolist(), strict=True))
            else:
                names = [name for name in self._names(scenario) if MEASURES[name].per != "line"]
                yield own_days, {name: without_nan(measures[name]) for name in names}
