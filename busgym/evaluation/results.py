"""What `evaluate` returns: its estimates, its tables and its stored form."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from busgym.engine.measures import MEASURES, OF_STREETS, Measures, Per
from busgym.errors import (
    InputError,
    argument,
    check_choice,
    check_count,
    check_format,
    check_position,
    counted,
)
from busgym.evaluation.estimates import (
    BUS_DELAY,
    Estimate,
    PairedDays,
    bus_delay_s,
    estimate,
    heading,
    table,
    with_error,
    with_interval,
)
from busgym.evaluation.seeds import MAX_SEED
from busgym.files import PathLike, check_output_file, read_text, without_nan, write_csv, write_text
from busgym.ids import DEFAULT_MEASURE, or_else
from busgym.scenario import Scenario, service
from busgym.scenario.files import validate_table

FORMAT = 1
OVERLOADED_S = 600.0
_COMPARED = (
    "cumulative_delay_s",
    "headway_cv",
    "patron_wait_s",
    "patron_delay_s",
    "person_delay_s",
)
_MAX_FILE_BYTES = 2**30
# The oldest files have these, so a file without one is damaged. Any other measure may be absent.
_ALWAYS_STORED = (
    *("cumulative_delay_s", "holding_s", "headway_cv", "patron_wait_s"),
    *("trip_time_s", "trip_time_p95_s"),
    *("stop_delay_s", "arrival_headway_cv", "stop_headway_cv", "traffic_intensity"),
    *("line_delay_s", "line_holding_s", "line_headway_cv"),
    *("line_patron_wait_s", "line_trip_time_s"),
)


class Results:
    """Each policy's measures on the same days. Print it for a table.

    Methods take a policy by its name or its position.

    Attributes:
        scenario: The corridor.
        seed: The seed of the days.
        episodes: How many days.
        policies: The policies' names, in the order asked for.
        measures: The measures' names. The methods also take `"bus_delay_s"`, as `plan` uses it.
        measure: The one that the methods give by default: that of the id, if the scenario was
            given by one, and else `"cumulative_delay_s"`.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        policies: Sequence[str],
        days: Sequence[Measures],
        measure: str = DEFAULT_MEASURE,
    ) -> None:
        self.scenario, self.seed, self.policies = scenario, seed, tuple(policies)
        self.measure = str(measure)
        self._played = PairedDays(days, len(days[0]["cumulative_delay_s"]))
        self.measures, self.episodes = self._played.measures, self._played.episodes

    def _position(self, policy: str | int) -> int:
        if isinstance(policy, str):
            check_choice("policy", policy, self.policies)
            return self.policies.index(policy)
        return check_position("a policy's position", policy, len(self.policies))

    def days(self, policy: str | int, measure: str = DEFAULT_MEASURE) -> np.ndarray:
        """A measure's value on each day, with a column per stop or line if any. NaN is no data."""
        position = self._position(policy)
        if measure == BUS_DELAY:
            return bus_delay_s(self.scenario, self._played.cases[position])
        return self._played.days(position, or_else(measure, self.measure))

    def estimate(self, policy: str | int, measure: str = DEFAULT_MEASURE) -> Estimate:
        """The mean over days, with its `se` and its 95% interval from `low` to `high`."""
        return estimate(self.days(policy, measure))

    def difference(
        self, policy: str | int, measure: str = DEFAULT_MEASURE, baseline: str | int = 0
    ) -> Estimate:
        """The policy's measure minus the baseline's, paired day by day."""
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
            values = np.concatenate([days[measure] for days in self._played.cases])
            if values.ndim == 1:
                columns[measure] = values
                continue
            items = _names(self.scenario, _shape_of(measure, values))
            for item, column in zip(items, values.T, strict=True):
                columns[f"{measure}[{item}]"] = column
        return columns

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
            "stops": _names(self.scenario, "stop"),
            "lines": _names(self.scenario, "line"),
            "results": [self._summary(index) for index in range(len(self.policies))],
        }

    def _summary(self, index: int) -> dict[str, Any]:
        summary = {
            "policy": self.policies[index],
            **self._played.plain_estimates(index, ("mean", "se")),
            "overloaded_stops": self.overloaded_stops(index),
        }
        return summary | {"difference": self._played.plain_differences(index)} if index else summary

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the summary, the scenario and every day as JSON, for `load_results`."""
        stored = self.to_dict() | {
            "scenario_table": self.scenario.model_dump(mode="json", exclude_none=True),
            "days": [{key: without_nan(own[key]) for key in own} for own in self._played.cases],
        }
        if self.measure != DEFAULT_MEASURE:
            stored["measure"] = self.measure
        write_text(check_output_file(path, overwrite), json.dumps(stored, allow_nan=False) + "\n")

    def __str__(self) -> str:
        days = counted(self.episodes, "day")
        parts = [f"{self.scenario.name}: {days}, seed {self.seed}. Mean (standard error)."]
        parts += self._means_tables()
        if len(self.policies) > 1:
            parts.append(f"Change from {self.policies[0]}, paired by day [95% interval].")
            parts.append(self._changes_table())
        for index, name in enumerate(self.policies):
            if stops := ", ".join(self.overloaded_stops(index)):
                parts.append(f"Overloaded under {name} (mean delay over 10 min): {stops}")
        return "\n\n".join(parts)

    __repr__ = __str__

    def _means_tables(self) -> Iterator[str]:
        """The measures of a whole day. Those that only some scenarios have get their own table."""
        groups: dict[tuple[str, bool], list[str]] = {}
        for name in _columns(self, "day"):
            groups.setdefault((MEASURES[name].when.words, name in OF_STREETS), []).append(name)
        for measures in groups.values():
            rows = [
                [name, *(with_error(*self.estimate(index, key)[:2], key) for key in measures)]
                for index, name in enumerate(self.policies)
            ]
            yield table(rows, ["policy", *map(heading, measures)])

    def _changes_table(self) -> str:
        """Each later policy's change from the first, in the measures by which holding is judged."""
        measures = [name for name in _COMPARED if name in _columns(self, "day")]
        rows = [
            [name, *(with_interval(self.difference(index, key), key) for key in measures)]
            for index, name in enumerate(self.policies[1:], start=1)
        ]
        return table(rows, ["policy", *map(heading, measures)])


def breakdown_text(results: Results, by: Per) -> str:
    """The measures of each `"stop"` or each `"line"`."""
    measures = _columns(results, by)
    estimates = [
        {key: results.estimate(index, key) for key in measures}
        for index in range(len(results.policies))
    ]
    rows = [
        [item, name]
        + [with_error(own[key].mean[column], own[key].se[column], key) for key in measures]
        for column, item in enumerate(_names(results.scenario, by))
        for name, own in zip(results.policies, estimates, strict=True)
    ]
    return table(rows, [by, "policy", *map(heading, measures)], labels=2)


def _columns(results: Results, per: Per) -> list[str]:
    """The measures of this shape that the results have, in the order of a table's columns."""
    own = [name for name, each in MEASURES.items() if each.per == per and name in results.measures]
    if not service.is_street(results.scenario):
        own = [name for name in own if name not in OF_STREETS]
    return sorted(own, key=lambda name: MEASURES[name].column)


def _names(scenario: Scenario, per: Per) -> list[str]:
    items: Sequence[Any] = scenario.lines if per == "line" else scenario.stops
    return [item.name for item in items]


def _shape_of(measure: str, days: np.ndarray) -> Per:
    """A file from a later release may hold a measure that is not declared here."""
    if measure in MEASURES:
        return MEASURES[measure].per
    if days.ndim == 1:
        return "day"
    return "line" if measure.startswith("line_") else "stop"


def load_results(path: PathLike) -> Results:
    """Read what `Results.save` or `busgym evaluate --out` wrote."""
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        stored = json.loads(text)
        check_format(stored.get("format"), FORMAT)
        if "days" not in stored:
            way = argument("Results.save", "evaluate --out")
            raise InputError(f"holds a summary without its days; `{way}` stores them")
        scenario = validate_table(stored["scenario_table"], "scenario_table")
        days = [{name: np.array(own[name], float) for name in own} for own in stored["days"]]
        names = [result["policy"] for result in stored["results"]]
        seed = check_count("seed", stored["seed"], 0, MAX_SEED)
        results = Results(scenario, seed, names, days, stored.get("measure", DEFAULT_MEASURE))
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
    for measure in (*_ALWAYS_STORED, *results.measures):
        per = _shape_of(measure, days[0][measure])
        shape = (episodes,) if per == "day" else (episodes, len(_names(results.scenario, per)))
        if any(own[measure].shape != shape for own in days):
            raise InputError(f"its days do not match its episodes and scenario in {measure}")
