"""What `evaluate` returns, and its stored form."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.engine.measures import Measures
from busgym.errors import InputError, check_choice, check_count, check_format, check_position
from busgym.evaluation.estimates import Estimate, estimate
from busgym.evaluation.seeds import MAX_SEED
from busgym.evaluation.tables import BY_LINE, BY_STOP, MAIN, results_text
from busgym.files import PathLike, check_output_file, read_text, without_nan, write_csv, write_text
from busgym.scenario import Scenario
from busgym.scenario.reading import validate_table

FORMAT = 1
OVERLOADED_S = 600.0
_MAX_FILE_BYTES = 2**30


class Results:
    """Each policy's measures on the same days. Print it for a table.

    Methods take a policy by its name or its position.

    Attributes:
        scenario: The corridor.
        seed: The seed of the days.
        episodes: How many days.
        policies: The policies' names, in the order asked for.
        measures: The measures' names.
    """

    def __init__(
        self, scenario: Scenario, seed: int, policies: Sequence[str], days: Sequence[Measures]
    ) -> None:
        self.scenario, self.seed, self.policies = scenario, seed, tuple(policies)
        self.measures = tuple(days[0])
        self.episodes = len(days[0]["cumulative_delay_s"])
        self._days = tuple(days)

    def days(self, policy: str | int, measure: str = "cumulative_delay_s") -> np.ndarray:
        """A row per day. Per-stop and per-line measures have a column each. NaN is no data."""
        if isinstance(policy, str):
            check_choice("policy", policy, self.policies)
            policy = self.policies.index(policy)
        position = check_position("a policy's position", policy, len(self.policies))
        check_choice("measure", measure, self.measures)
        return self._days[position][measure].copy()

    def estimate(self, policy: str | int, measure: str = "cumulative_delay_s") -> Estimate:
        """The mean over days, with its `se` and its 95% interval from `low` to `high`."""
        return estimate(self.days(policy, measure))

    def difference(
        self, policy: str | int, measure: str = "cumulative_delay_s", baseline: str | int = 0
    ) -> Estimate:
        """The policy less the baseline, paired day by day."""
        return estimate(self.days(policy, measure) - self.days(baseline, measure))

    def overloaded_stops(self, policy: str | int) -> list[str]:
        """The stops whose mean delay passes ten minutes."""
        delays_s = self.estimate(policy, "stop_delay_s").mean
        return [
            self.scenario.stops[index].name for index in np.flatnonzero(delays_s > OVERLOADED_S)
        ]

    def per_episode(self) -> dict[str, np.ndarray]:
        """A row per policy and day, as columns for `pandas.DataFrame`."""
        columns = {
            "policy": np.repeat(np.array(self.policies, object), self.episodes),
            "episode": np.tile(np.arange(self.episodes), len(self.policies)),
        }
        for measure in self.measures:
            values = np.concatenate([days[measure] for days in self._days])
            if values.ndim == 1:
                columns[measure] = values
                continue
            for item, column in zip(self._columns_of(measure), values.T, strict=True):
                columns[f"{measure}[{item.name}]"] = column
        return columns

    def _columns_of(self, measure: str) -> Sequence[Any]:
        return self.scenario.lines if measure.startswith("line_") else self.scenario.stops

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `per_episode` as a CSV file."""
        columns = self.per_episode()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        write_csv(check_output_file(path, overwrite), list(columns), rows)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `busgym evaluate --json` prints."""
        return {
            "format": FORMAT,
            "scenario": self.scenario.name,
            "episodes": self.episodes,
            "seed": self.seed,
            "stops": [stop.name for stop in self.scenario.stops],
            "lines": [line.name for line in self.scenario.lines],
            "results": [self._summary(index) for index in range(len(self.policies))],
        }

    def _summary(self, index: int) -> dict[str, Any]:
        summary: dict[str, Any] = {"policy": self.policies[index]}
        for name in self.measures:
            summary[name] = _plain(self.estimate(index, name), ("mean", "se"))
        summary["overloaded_stops"] = self.overloaded_stops(index)
        if index:
            summary["difference"] = {
                name: _plain(self.difference(index, name), Estimate._fields)
                for name in self.measures
            }
        return summary

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the summary, the scenario and every day as JSON, for `load_results`."""
        stored = self.to_dict() | {
            "scenario_table": self.scenario.model_dump(mode="json", exclude_none=True),
            "days": [{name: without_nan(days[name]) for name in days} for days in self._days],
        }
        write_text(check_output_file(path, overwrite), json.dumps(stored, allow_nan=False) + "\n")

    def __str__(self) -> str:
        return results_text(self)

    __repr__ = __str__


def _plain(values: Estimate, fields: Sequence[str]) -> dict[str, Any]:
    return {field: without_nan(np.asarray(getattr(values, field))) for field in fields}


def load_results(path: PathLike) -> Results:
    """Read what `Results.save` or `busgym evaluate --out` wrote."""
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        stored = json.loads(text)
        check_format(stored.get("format"), FORMAT)
        if "days" not in stored:
            raise InputError("holds a summary without its days; `evaluate --out` stores them")
        scenario = validate_table(stored["scenario_table"], "scenario_table")
        days = [{name: np.array(own[name], float) for name in own} for own in stored["days"]]
        names = [result["policy"] for result in stored["results"]]
        results = Results(scenario, check_count("seed", stored["seed"], 0, MAX_SEED), names, days)
        _check_days(results, days, stored["episodes"])
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: is no busgym result, or is damaged ({error!r})") from None
    return results


def _check_days(results: Results, days: Sequence[Measures], episodes: int) -> None:
    if len(days) != len(results.policies):
        raise InputError("its days do not match its policies")
    for own in days:
        for measure in (*MAIN, *BY_STOP, *BY_LINE, *results.measures):
            is_listed = measure in BY_STOP + BY_LINE or days[0][measure].ndim > 1
            shape = (episodes, len(results._columns_of(measure))) if is_listed else (episodes,)
            if own[measure].shape != shape:
                raise InputError(f"its days do not match its episodes and scenario in {measure}")
