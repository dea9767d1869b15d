"""A batch whose days each have a corridor of their own."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from busgym.control.batch import _TABLES, Batch
from busgym.control.day_record import DayRecord
from busgym.engine.day import widened
from busgym.engine.measures import Days
from busgym.engine.template import Template


class MixedBatch(Batch):
    """Days that share only their options. Each has a row, as long as the largest day needs.

    Args:
        batch: The days to carry on with, which still share a corridor.
    """

    def __init__(self, batch: Batch) -> None:
        state = batch.__getstate__()
        self._homes = [copy.copy(batch)] * batch.size
        for name in _TABLES:
            state[name] = np.repeat(state[name], batch.size, axis=0)
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_homes": self._homes}

    @property
    def templates(self) -> list[Template]:
        return [home.template for home in self._homes]

    def move(self, day: int, other: Batch) -> None:
        """Give this day the corridor of a batch with the same options. Renew it next."""
        self._homes[day] = other
        self.template, self.observation_names = (
            self._homes[0].template,
            self._homes[0].observation_names,
        )
        if len(other.template.memory) > self.memory.shape[1]:
            self.memory = widened(self.memory, len(other.template.memory))
        self._numbers = _with_row(self._numbers, day, other._numbers[0])
        self._fixed = _with_row(self._fixed, day, other._fixed[0])
        self._settings[day] = other._settings[0]
        self._link()

    def _keep(self, days: np.ndarray) -> None:
        super()._keep(days)
        self._homes = [self._homes[day] for day in days]
        self.template = self._homes[0].template
        for name in _TABLES:
            setattr(self, name, getattr(self, name)[days])

    def _copy_templates(self, days: Any) -> None:
        for day in np.arange(self.size)[days]:
            memory = self._homes[day].template.memory
            self.memory[day, : len(memory)] = memory

    def record(self, day: int) -> DayRecord:
        return DayRecord(self._homes[day].template, self.memory[day])

    def measures_by_corridor(self, days: np.ndarray) -> Iterator[tuple[np.ndarray, Days]]:
        for day in days:
            yield np.array([day]), Days(self._homes[day].template, self.memory[day : day + 1])


def _with_row(table: np.ndarray, index: int, row: np.ndarray) -> np.ndarray:
    """The table, widened if need be, with this row."""
    if (missing := len(row) - table.shape[1]) > 0:
        table = np.pad(table, [(0, 0), (0, missing), *[(0, 0)] * (table.ndim - 2)])
    table[index, : len(row)] = row
    return table
