"""What `sweep` returns."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from busgym.errors import InputError, check_position, counted
from busgym.evaluation.estimates import (
    Estimate,
    PairedDays,
    estimate,
    table,
    with_error,
    with_interval,
)
from busgym.evaluation.sweep.grid import as_number, spell, with_options
from busgym.evaluation.sweep.journal import FILE_NAME, Journal
from busgym.files import PathLike, check_output_file, write_csv
from busgym.ids import DEFAULT_MEASURE, Default, or_else
from busgym.scenario import service
from busgym.scenario.files import validate_table
from busgym.scenario.keys import FORMAT

_COMPARISONS = ("vs_first_policy", "vs_first_scenario")
_FOR_PATRONS, _FOR_ALL = "patron_delay_s", "person_delay_s"
_MOST_ROWS_PRINTED = 60
_NO_DATA = Estimate(*[float("nan")] * 4)


class SweepResults:
    """Each case's measures on the same days. Print it for a table.

    Attributes:
        name: The scenario's name.
        seed: The seed of the days.
        episodes: How many days each case played.
        grid: Each varied key's values.
        cells: Each case's scenario `keys`, `policy` and policy `options`.
        measures: The measures' names.
        measure: The one that the methods give by default, as in `Results`.
        failures: Why a case could not be played, by its index in `cells`.
    """

    def __init__(self, journal: Journal) -> None:
        header = journal.header
        self.name = str(header.scenario.get("name", "corridor"))
        self.seed, self.episodes = header.seed, header.episodes
        self.grid, self.cells = dict(header.grid), tuple(header.cells)
        self._played = PairedDays(journal.days, self.episodes)
        self.measures, self.failures = self._played.measures, journal.failures
        self.measure, self._scenario_table = header.measure, header.scenario
        self._per_scenario = sum(cell.keys == self.cells[0].keys for cell in self.cells)

    def days(self, case: int, measure: str = DEFAULT_MEASURE) -> np.ndarray:
        """A value per day, for the case at this index of `cells`. NaN is no data."""
        position = check_position("case", case, len(self.cells))
        return self._played.days(position, or_else(measure, self.measure))

    def estimate(self, case: int, measure: str = DEFAULT_MEASURE) -> Estimate:
        """The mean over days, with its `se` and its 95% interval from `low` to `high`."""
        return estimate(self.days(case, measure))

    def _differences(self, case: int, measure: str) -> list[Estimate]:
        """Paired by day with the scenario's first policy, and with the policy's first scenario."""
        policy = case % self._per_scenario
        return [
            _NO_DATA if baseline == case else self._played.difference(case, measure, baseline)
            for baseline in (case - policy, policy)
        ]

    def rows(self) -> list[dict[str, Any]]:
        """A row per case and measure, for `pandas.DataFrame`."""
        return [row for case in range(len(self.cells)) for row in self._rows_of(case)]

    def _rows_of(self, case: int) -> Iterator[dict[str, Any]]:
        cell = self.cells[case]
        settings = {key: _for_table(key, cell.settings.get(key)) for key in self.grid}
        for measure in self.measures or ("cumulative_delay_s",):
            row = settings | {"policy": cell.policy, "measure": measure}
            row |= self.estimate(case, measure)._asdict()
            for name, change in zip(_COMPARISONS, self._differences(case, measure), strict=True):
                for field, value in change._asdict().items():
                    row[f"{name}_{field}".removesuffix("_mean")] = value
            yield row | {"episodes": self.episodes, "failure": self.failures.get(case)}

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `rows` as a CSV file."""
        path, rows = check_output_file(path, overwrite), self.rows()
        write_csv(path, list(rows[0]), (list(row.values()) for row in rows))

    def text(self, measure: str = DEFAULT_MEASURE) -> str:
        """A table of one measure, cut short if the grid is large.

        If no measure is named, a route's table has the patrons' delay beside the buses'.
        """
        measures = shown_measures(self, measure)
        keys = list(self.cells[0].keys)
        comparison = 0 if self._per_scenario > 1 else 1
        first = self.cells[0]
        baseline = spell(first.keys) if comparison else with_options(first.policy, first.options)
        rows = [
            [
                *(str(cell.keys[key]) for key in keys),
                with_options(cell.policy, cell.options),
                *(text for name in measures for text in self._columns(case, name, comparison)),
            ]
            for case, cell in enumerate(self.cells[:_MOST_ROWS_PRINTED])
        ]
        headings = [heading for name in measures for heading in (name, "change")]
        parts = [
            f"{self.name}: {counted(self.episodes, 'day')} per case, seed {self.seed}. "
            f"Mean (standard error), and the change from {baseline or first.policy} "
            "paired by day [95% interval].",
            table(rows, [*keys, "policy", *headings], labels=len(keys) + 1),
        ]
        if len(self.cells) > len(rows):
            parts.append(f"... and {len(self.cells) - len(rows):,} more cases.")
        if self.failures:
            case = min(self.failures)
            parts.append(
                f"{len(self.failures):,} of the cases could not be played. The first is "
                f"{self.cells[case]}: {self.failures[case]}"
            )
        return "\n\n".join(parts)

    def _columns(self, case: int, measure: str, comparison: int) -> tuple[str, str]:
        mean, se, *_ = self.estimate(case, measure)
        change = self._differences(case, measure)[comparison]
        return with_error(mean, se, measure), with_interval(change, measure)

    def __str__(self) -> str:
        return self.text()

    __repr__ = __str__


def shown_measures(results: SweepResults, measure: str) -> list[str]:
    """By the buses' delay alone, never holding would seem to win on any route. And by the patrons'
    alone, priority would seem to be free.
    """
    shown = [or_else(measure, results.measure)]
    if isinstance(measure, Default) and _FOR_PATRONS in set(results.measures) - set(shown):
        with contextlib.suppress(InputError):  # a later release may have stored other keys
            table = {"format": FORMAT} | results._scenario_table
            if service.is_route(validate_table(table, results.name)):
                shown.append(_FOR_PATRONS)
    if isinstance(measure, Default) and _FOR_ALL in set(results.measures) - set(shown):
        cases = range(len(results.cells))
        if any((results.days(case, "cross_delay_s") > 0).any() for case in cases):
            shown.append(_FOR_ALL)
    return shown


def _for_table(key: str, value: Any) -> Any:
    """Numbers as numbers, whether they were typed or computed, and a list as text."""
    number = as_number(key, value)
    if number is not None:
        return int(number) if number.is_integer() else number
    return str(value) if isinstance(value, list) else value


def load_sweep(folder: PathLike) -> SweepResults:
    """Read the finished sweep that `sweep` or `busgym sweep` stored in this folder."""
    journal = Journal.read(Path(folder) / FILE_NAME)
    if left := journal.days_left:
        raise InputError(f"{folder}: the sweep has {left:,} days left to play; run it again")
    return SweepResults(journal)
