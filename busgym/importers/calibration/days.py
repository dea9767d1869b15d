"""Days of service, observed or simulated, in one shape so that both are measured alike."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from busgym.engine.template import Template
from busgym.evaluation.runs import make_batch, play, split_days
from busgym.importers.draft import Draft
from busgym.policies.lookup import make_policy
from busgym.scenario import service
from busgym.scenario.files import validate_table

LEAST_BUSES = 3


def known_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of what is not NaN; NaN if nothing is."""
    counts = np.sum(~np.isnan(values), axis)
    return np.nansum(values, axis) / np.where(counts > 0, counts, np.nan)


def headway_cv(arrivals_s: np.ndarray, unseen: np.ndarray | None = None) -> np.ndarray:
    """By day and stop, from arrivals by day, bus and stop. No gap beside an `unseen` one counts."""
    ordered_s = np.sort(arrivals_s, axis=1)
    if unseen is not None:
        ordered_s[np.take_along_axis(unseen, np.argsort(arrivals_s, axis=1), 1)] = np.nan
    gaps_s = np.diff(ordered_s, axis=1)
    mean_s = known_mean(gaps_s, 1)
    sd_s = np.sqrt(known_mean((gaps_s - mean_s[:, None]) ** 2, 1))
    enough = np.sum(~np.isnan(gaps_s), 1) >= LEAST_BUSES - 1
    return sd_s / np.where(enough & (mean_s > 0), mean_s, np.nan)


@dataclasses.dataclass(frozen=True)
class Days:
    """Both tables go by a line's index, and have NaN for what is not known.

    Attributes:
        cv: The CV of arrival headways, by day and stop.
        trips_s: The time from first stop to last, by day and bus.
        from_departure: Whether that time begins as a bus leaves, or as it arrives.
    """

    cv: Mapping[int, np.ndarray]
    trips_s: Mapping[int, np.ndarray]
    from_departure: bool

    @property
    def daily_cv(self) -> np.ndarray:
        return known_mean(np.array(list(self.cv.values())), 0)

    @property
    def stop_cv(self) -> np.ndarray:
        return known_mean(self.daily_cv, 0)

    def trip_s(self, observed: "Days") -> float:
        """The mean trip, with lines weighed as they were observed."""
        return observed._weighed({line: known_mean(one) for line, one in self.trips_s.items()})

    def trip_sd_s(self, observed: "Days") -> float:
        """The sd of trips about the mean of their day and line."""
        variances = {}
        for line, trips_s in self.trips_s.items():
            free = np.maximum(np.sum(~np.isnan(trips_s), 1) - 1, 0).sum()
            squares = (trips_s - known_mean(trips_s, 1)[:, None]) ** 2
            variances[line] = np.nansum(squares) / max(free, 1)
        return observed._weighed(variances) ** 0.5

    def _weighed(self, values: Mapping[int, np.ndarray]) -> float:
        weights = [np.sum(~np.isnan(self.trips_s[line])) for line in values]
        return float(np.average(list(values.values()), weights=weights)) if values else np.nan


def record(draft: Draft, keys: np.ndarray, *columns: str) -> tuple[Template, np.ndarray]:
    """Play these days without holding, and give these columns by day, slot and stop."""
    scenario, policy = validate_table(draft.table, "the imported scenario"), make_policy("none")
    parts = []
    for chunk in split_days(scenario, keys, 1):
        batch = make_batch(scenario, policy, len(chunk), record=True)
        play(batch, policy, chunk)
        parts.append([batch.recorded(column) for column in columns])
    return batch.template, np.concatenate(parts, axis=1)


def simulate(draft: Draft, keys: np.ndarray, like: Days) -> Days:
    """Measure simulated days at the lines and stops that `like` has."""
    begins = "departure_s" if like.from_departure else "arrival_s"
    template, times_s = record(draft, keys, "arrival_s", begins)
    scenario, cv, trips_s = template.scenario, {}, {}
    for line in sorted({*like.cv, *like.trips_s}):
        stops = service.route(scenario, scenario.lines[line])
        own = template.is_rush & (template.bus_lines == line)
        reached_s, begun_s = times_s[:, :, own][..., stops]
        if line in like.cv:
            cv[line] = np.full((len(keys), len(scenario.stops)), np.nan)
            cv[line][:, stops] = headway_cv(reached_s)
            cv[line][:, np.isnan(like.cv[line]).all(0)] = np.nan
        if line in like.trips_s and own.any():
            trips_s[line] = reached_s[:, :, -1] - begun_s[:, :, 0]
    return Days(cv, trips_s, like.from_departure)
