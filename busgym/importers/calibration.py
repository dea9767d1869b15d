"""Fitting a draft to observed days by simulation, and saying how far to trust it.

Observed and simulated days have one shape, so that both are measured alike. A *knob* is one of the
few parameters that decide bunching. `calibrate` turns as few as it takes for the days to look
alike, and `assess` measures how far apart they still are.
"""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from busgym.engine.template import Template
from busgym.errors import InputError, counted
from busgym.evaluation.rollout import make_batch, play, split_days
from busgym.evaluation.seeds import day_keys
from busgym.importers.defaults import modelled_dwells_s
from busgym.importers.draft import Draft, Note
from busgym.policies.lookup import make_policy
from busgym.scenario import demand, service
from busgym.scenario.files import validate_table
from busgym.scenario.sources import POOR_FIT, Source

LEAST_BUSES = 3

_LEAST_RESPONSE, _MOST_RESPONSE, _MOST_DOOR_SHARE = 0.1, 4, 0.5
_MOST_PACE_SD = 0.3
_PACE_UNIT = 0.1
_LEAST_OWN_VARIANCE = 0.25
_VISITS_PER_ITERATION, _LEAST_DAYS, _MOST_DAYS = 500_000, 32, 256
_LEAST_TRIPS = 12
# How large a miss of each kind counts as one unit.
_CV_UNIT, _ENTRY_CV_UNIT, _LEAST_TRIP_SD_UNIT = 0.02, 0.01, 0.04
# Smaller misses are left alone.
_CLOSE_CV, _CLOSE_TRIP_SD, _CLOSE_TRIP = 0.015, 0.05, 0.01
_CLOSE_FIRM_CV = 0.06
_STEP = 0.1  # of a knob, for the finite differences
_MOST_ITERATIONS = 6
_OVERLOADED = 1000.0  # the miss of knobs with which a dwell would never end
_POOR_CV, _POOR_TRIP = 0.1, 0.05
_BEYOND_REAL_DAYS = 0.05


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
        return _known_mean(np.array(list(self.cv.values())), 0)

    @property
    def stop_cv(self) -> np.ndarray:
        return _known_mean(self.daily_cv, 0)

    def trip_s(self, observed: "Days") -> float:
        """The mean trip, with lines weighed as they were observed."""
        return observed._weighed({line: _known_mean(one) for line, one in self.trips_s.items()})

    def trip_sd_s(self, observed: "Days") -> float:
        """The sd of trips about the mean of their day and line."""
        variances = {}
        for line, trips_s in self.trips_s.items():
            free = np.maximum(np.sum(~np.isnan(trips_s), 1) - 1, 0).sum()
            squares = (trips_s - _known_mean(trips_s, 1)[:, None]) ** 2
            variances[line] = np.nansum(squares) / max(free, 1)
        return observed._weighed(variances) ** 0.5

    def _weighed(self, values: Mapping[int, np.ndarray]) -> float:
        weights = [np.sum(~np.isnan(self.trips_s[line])) for line in values]
        return float(np.average(list(values.values()), weights=weights)) if values else np.nan


@dataclasses.dataclass(frozen=True)
class Trial:
    """A model made from the `used` days, its `simulated` days, and the days `left_out` of it."""

    used: Days
    simulated: Days
    left_out: Days


class _Knobs(NamedTuple):
    """Each is 1 or 0 for a draft as it was measured.

    Attributes:
        response: Multiplies the time per patron, so how strongly dwell grows with the gap ahead.
        pace: Adds to the square of `pace_sd`, in hundredths; trip variance is linear in it.
        link_spread: Multiplies each link's sd.
        arrival_spread: Multiplies each line's arrival spread.
    """

    response: float = 1.0
    pace: float = 0.0
    link_spread: float = 1.0
    arrival_spread: float = 1.0


# How large a turn of each knob counts as one unit of miss.
_KNOB_UNITS = _Knobs(response=2, pace=10, link_spread=0.5, arrival_spread=1)


@dataclasses.dataclass(frozen=True)
class Model:
    """A draft from the direct estimates, and how each knob changes it while its trip time stays.

    With `links_hold_dwell`, its file had one time a stop. With `is_firm`, it had door times.
    """

    draft: Draft
    links_hold_dwell: bool
    is_firm: bool

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each knob that may be turned. What the user has set is left alone."""
        given, scenario = self.draft.assumptions.given, self.draft.preview()
        share = float(demand.door_shares(scenario).max()) * max(scenario.demand_profile)
        limits = {"pace": (0.0, (_MOST_PACE_SD / _PACE_UNIT) ** 2)}
        if share > 0 and not given("boarding_s"):
            most = min(_MOST_RESPONSE, max(1, _MOST_DOOR_SHARE / share))
            limits["response"] = (_LEAST_RESPONSE, most)
        if not given("link_cv"):
            limits["link_spread"] = (0.3, 2)
        if not given("arrival_spread"):
            limits["arrival_spread"] = (0, 2)
        return limits

    def turned(self, knobs: _Knobs, longer_s: float = 0) -> Draft:
        """A copy of the draft with the knobs turned, whose trip takes `longer_s` more."""
        draft = copy.deepcopy(self.draft)
        if knobs.response != 1:
            freed_s = self._scale_response(draft, knobs.response)
            if self.links_hold_dwell:
                longer_s += self._return_to_links(draft, freed_s)
            else:
                longer_s += float(freed_s[1:-1].sum())
        if longer_s:
            self._lengthen(draft, longer_s)
        _scale_spreads(draft, knobs)
        return draft

    def _scale_response(self, draft: Draft, response: float) -> np.ndarray:
        """Returns the mean dwell that this takes from each stop."""
        before_s = modelled_dwells_s(draft)
        for key in ("boarding_s", "alighting_s"):
            for row in (draft.table, *draft.stops):
                if row.get(key) and not draft.assumptions.given(key):
                    note = Note.fitted(f"from {row[key]:g}, so that buses bunch as observed")
                    draft.set(row, key, round(row[key] * response, 3), note)
        return before_s - modelled_dwells_s(draft)

    def _return_to_links(self, draft: Draft, freed_s: np.ndarray) -> float:
        """Give each stop's freed time to the link after it, and return what did not fit."""
        floor_s, left_s = draft.assumptions.value("min_link_s"), 0.0
        for stop, time_s in zip(draft.stops[1:], freed_s.tolist(), strict=False):
            left_s += time_s
            if link_s := stop.get("link_mean_s"):
                stop["link_mean_s"] = round(max(link_s + time_s, min(floor_s, link_s)), 2)
                left_s -= stop["link_mean_s"] - link_s
        return left_s

    def _lengthen(self, draft: Draft, longer_s: float) -> None:
        """Change the lost time where the links were measured by themselves, and else the links."""
        note, calls = Note.fitted("so that trips take as long as observed"), len(draft.stops) - 2
        if calls > 0 and not (self.links_hold_dwell or draft.assumptions.given("lost_time_s")):
            lost_s = draft.table["lost_time_s"]
            draft.set(draft.table, "lost_time_s", round(max(0, lost_s + longer_s / calls), 2), note)
            longer_s = min(0, longer_s + lost_s * calls)
        total_s = sum(map(service.link_mean_s, draft.preview().stops))
        if abs(longer_s) >= 1 and total_s > 0:
            factor = float(np.clip(1 + longer_s / total_s, 0.5, 1.5))
            for stop in draft.stops[1:]:
                if stop.get("link_mean_s"):
                    draft.set(stop, "link_mean_s", round(stop["link_mean_s"] * factor, 2), note)


def _scale_spreads(draft: Draft, knobs: _Knobs) -> None:
    added_sd = _PACE_UNIT * math.sqrt(knobs.pace)
    note = Note.fitted("so that buses bunch as observed")
    if round(added_sd, 3):
        pace_sd = round(min(1, math.hypot(added_sd, draft.table.get("pace_sd", 0))), 3)
        draft.set(draft.table, "pace_sd", pace_sd, Note.fitted("so that trips vary as observed"))
    for stop in draft.stops[1:]:
        if not (sd_s := stop.get("link_sd_s")):
            continue
        if added_sd and draft.source(stop, "link_sd_s") is Source.MEASURED:
            own = sd_s**2 - (added_sd * stop["link_mean_s"]) ** 2
            sd_s = math.sqrt(max(own, _LEAST_OWN_VARIANCE * sd_s**2))
            draft.set(stop, "link_sd_s", round(sd_s, 2), Note.measured("less what pace_sd adds"))
        if knobs.link_spread != 1:
            draft.set(stop, "link_sd_s", round(sd_s * knobs.link_spread, 2), note)
        stop["link_sd_s"] = min(stop["link_sd_s"], 100 * stop["link_mean_s"])
    for line in draft.lines:
        if knobs.arrival_spread != 1 and line.get("arrival_spread"):
            spread = round(min(10, line["arrival_spread"] * knobs.arrival_spread), 3)
            draft.set(line, "arrival_spread", spread, note)


def calibrate(model: Model, observed: Days, seed: int, first_day: int, effort: float) -> Draft:
    """The draft, fitted. `effort` scales the number of days that each iteration plays.

    It plays the seed's days from `first_day` on, so that those before can judge the fit.
    """
    scenario = model.draft.preview()
    visits = len(scenario.stops) * sum(service.bus_count(scenario, one) for one in scenario.lines)
    count = int(effort * np.clip(_VISITS_PER_ITERATION // max(visits, 1), _LEAST_DAYS, _MOST_DAYS))
    search = _Search(model, observed, day_keys(seed, first_day + count)[first_day:])
    knobs, turned = _Knobs(), list[str]()
    longer_s, days = search.keep_trip_time(knobs, 0)
    while search.trips >= _LEAST_TRIPS and (names := search.wanted(days, turned)):
        turned += names
        knobs = search.solve(turned, knobs, longer_s)
        longer_s, days = search.keep_trip_time(knobs, longer_s)
    return model.turned(knobs, longer_s)


@dataclasses.dataclass(frozen=True)
class _Search:
    model: Model
    observed: Days
    keys: np.ndarray

    @property
    def trips(self) -> int:
        """How many of the observed trips are of lines whose headways are known."""
        own = (self.observed.trips_s.get(line, np.nan) for line in self.observed.cv)
        return sum(int(np.sum(~np.isnan(trips_s))) for trips_s in own)

    def days(self, knobs: _Knobs, longer_s: float) -> Days:
        return simulate(self.model.turned(knobs, longer_s), self.keys, self.observed)

    def keep_trip_time(self, knobs: _Knobs, longer_s: float) -> tuple[float, Days]:
        """The time to add to a trip so that it takes as long as observed, and the days then."""
        target_s, days = self.observed.trip_s(self.observed), self.days(knobs, longer_s)
        close_at_first = 2 * _CLOSE_TRIP if self.model.is_firm else _CLOSE_TRIP
        for _ in range(_MOST_ITERATIONS):
            miss_s = target_s - days.trip_s(self.observed)
            close = _CLOSE_TRIP / 4 if longer_s else close_at_first
            if not abs(miss_s) > max(1, close * target_s):
                break
            longer_s += miss_s
            days = self.days(knobs, longer_s)
        return longer_s, days

    def trip_sd_miss(self, days: Days) -> float:
        """As a log ratio. A second is added so that trips that never vary have one."""
        spreads_s = [1 + one.trip_sd_s(self.observed) for one in (days, self.observed)]
        return float(np.nan_to_num(math.log(spreads_s[0] / spreads_s[1])))

    def wanted(self, days: Days, turned: list[str]) -> list[str]:
        """The knobs that these days' misses call for."""
        misses = days.stop_cv - self.observed.stop_cv
        close = _CLOSE_CV
        if self.model.is_firm:  # parameters from door times give way only to a miss beyond chance
            daily_sd = float(np.nanstd(_known_mean(days.daily_cv, 1)))
            close = max(_CLOSE_FIRM_CV, 2.5 * daily_sd / math.sqrt(len(self.observed.daily_cv)))
        names = ["pace"] if self.trip_sd_miss(days) < -_CLOSE_TRIP_SD else []
        # The measured spread has late vehicles in it, and with a fleet the model adds its own.
        if abs(misses[0]) > close or any(line.get("fleet") for line in self.model.draft.lines):
            names.append("arrival_spread")
        if abs(_known_mean(misses)) > close or _known_mean(abs(misses)) > 2 * close:
            can_respond = "response" in self.model.limits().keys() - turned
            # Alone, the response would make up for a miss at the entry, or in how trips vary.
            names += ["response", "pace", "arrival_spread"] if can_respond else ["link_spread"]
        return [name for name in self.model.limits() if name in names and name not in turned]

    def solve(self, names: list[str], start: _Knobs, longer_s: float) -> _Knobs:
        """Least squares. Every iteration plays the same days, so that chance does not steer it."""
        known = ~np.isnan(self.observed.stop_cv)
        trip_sd_unit = max(_LEAST_TRIP_SD_UNIT, 1 / math.sqrt(2 * self.trips))  # its standard error

        def knobs_at(values: np.ndarray) -> _Knobs:
            return start._replace(**dict(zip(names, values.tolist(), strict=True)))

        def misses(values: np.ndarray) -> np.ndarray:
            knobs = knobs_at(values)
            turns = np.subtract(knobs, _Knobs()) / _KNOB_UNITS
            try:
                days = self.days(knobs, longer_s)
            except InputError:
                return np.full(known.sum() + 2 + len(turns), _OVERLOADED)
            cv = np.nan_to_num(days.stop_cv - self.observed.stop_cv)
            others = [cv[0] / _ENTRY_CV_UNIT, self.trip_sd_miss(days) / trip_sd_unit]
            return np.hstack([cv[known] / _CV_UNIT / math.sqrt(known.sum()), others, turns])

        limits = np.transpose([self.model.limits()[name] for name in names])
        # The solver's first step is as long as its start, so the knobs are counted from -1.
        found = least_squares(
            lambda shifted: misses(shifted - 1),
            np.array([getattr(start, name) for name in names]) + 1,
            lambda shifted: approx_fprime(shifted - 1, misses, _STEP),
            bounds=limits + 1,
            method="dogbox",
            xtol=0.005,
            ftol=0.01,
            max_nfev=_MOST_ITERATIONS,
        )
        return knobs_at(np.clip(found.x - 1, *limits).round(3))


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


def record(draft: Draft, keys: np.ndarray, *columns: str) -> tuple[Template, np.ndarray]:
    """Play these days without holding, and give these columns by day, slot and stop."""
    scenario, policy = validate_table(draft.table, "the imported scenario"), make_policy("none")
    parts = []
    for chunk in split_days(scenario, keys, 1):
        batch = make_batch(scenario, policy, len(chunk), record=True)
        play(batch, policy, chunk)
        parts.append([batch.recorded(column) for column in columns])
    return batch.template, np.concatenate(parts, axis=1)


def headway_cv(arrivals_s: np.ndarray, unseen: np.ndarray | None = None) -> np.ndarray:
    """By day and stop, from arrivals by day, bus and stop. No gap beside an `unseen` one counts."""
    ordered_s = np.sort(arrivals_s, axis=1)
    if unseen is not None:
        ordered_s[np.take_along_axis(unseen, np.argsort(arrivals_s, axis=1), 1)] = np.nan
    gaps_s = np.diff(ordered_s, axis=1)
    mean_s = _known_mean(gaps_s, 1)
    sd_s = np.sqrt(_known_mean((gaps_s - mean_s[:, None]) ** 2, 1))
    enough = np.sum(~np.isnan(gaps_s), 1) >= LEAST_BUSES - 1
    return sd_s / np.where(enough & (mean_s > 0), mean_s, np.nan)


def _known_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of what is not NaN; NaN if nothing is."""
    counts = np.sum(~np.isnan(values), axis)
    return np.nansum(values, axis) / np.where(counts > 0, counts, np.nan)


def assess(observed: Days, simulated: Days, trials: Sequence[Trial]) -> dict[str, Any]:
    """The measures of the fit, with None for what could not be worked out."""
    sides = {"observed": observed, "simulated": simulated}
    errors = [
        (_cv_error(one.simulated, one.left_out), _cv_error(one.used, one.left_out))
        for one in trials
    ]
    left_out, real = _known_mean(np.reshape(errors, (-1, 2)), 0).tolist()
    bias = float(_known_mean(simulated.stop_cv - observed.stop_cv)) if observed.cv else math.nan
    return {
        "cv_error": _rounded(_cv_error(observed, simulated), 3),
        "cv_bias": _rounded(bias, 3),
        "folds": len(trials),
        "left_out_cv_error": _rounded(left_out, 3),
        "real_days_cv_difference": _rounded(real, 3),
        "trip_time_s": {side: _rounded(one.trip_s(observed), 1) for side, one in sides.items()},
        "trip_sd_s": {side: _rounded(one.trip_sd_s(observed), 1) for side, one in sides.items()},
    }


def _cv_error(one: Days, other: Days) -> float:
    """The difference in headway CV at a stop, averaged along the route."""
    return float(_known_mean(abs(one.stop_cv - other.stop_cv))) if one.cv and other.cv else math.nan


def cv_by_stop(days: Days) -> list[float | None]:
    return [_rounded(cv, 3) for cv in days.stop_cv.tolist()]


def _rounded(value: float, digits: int) -> float | None:
    return None if math.isnan(value) else round(value, digits)


def doubts(fit: dict[str, Any]) -> list[str]:
    """A sentence for each way in which the fit is poor."""
    found = []
    error, left_out, real = (
        fit[key] or 0 for key in ("cv_error", "left_out_cv_error", "real_days_cv_difference")
    )
    if error > _POOR_CV:
        how = "in other places than on"
        if abs(fit["cv_bias"]) > error / 2:
            how = f"{'more' if fit['cv_bias'] > 0 else 'less'} than on"
        found.append(
            f"{POOR_FIT}: buses bunch {how} the street, with headway CV off by {error:.2f} along "
            "the route. Treat what the model says of holding with care."
        )
    elif left_out > max(_POOR_CV, real + _BEYOND_REAL_DAYS):
        found.append(
            f"{POOR_FIT}: on days left out of it, headway CV is off by {left_out:.2f}, while real "
            f"days differ by {real:.2f}. Treat what the model says of holding with care."
        )
    observed_s, simulated_s = fit["trip_time_s"].values()
    return found + (trip_doubts(simulated_s, observed_s, "on the street") if observed_s else [])


def trip_doubts(simulated_s: float, real_s: float, where: str) -> list[str]:
    if abs(simulated_s - real_s) <= _POOR_TRIP * real_s:
        return []
    times = f"{simulated_s:.0f} s in the model, and {real_s:.0f} s {where}"
    return [f"{POOR_FIT}: a trip takes {times}."]


def findings(fit: dict[str, Any], is_observed: bool) -> list[str]:
    """The fit in sentences that stand alone, for the scenario to keep."""
    if not is_observed:
        return [
            "The file's times may not be those of real buses, so how well the model matches them "
            "says nothing of the street."
        ]
    lines = []
    if fit["cv_error"] is not None:
        lines.append(
            f"Simulated and observed headway CV differ by {fit['cv_error']:.2f} on average along "
            "the route."
        )
        lines.append(
            "No day could be left out, so the model is not tested on days that it has not seen."
            if fit["left_out_cv_error"] is None
            else f"On days left out of the import ({fit['folds']} times over), the error is "
            f"{fit['left_out_cv_error']:.2f}. Those days differ from the other real days by "
            f"{fit['real_days_cv_difference']:.2f}."
        )
    trip_s, sd_s = fit["trip_time_s"], fit["trip_sd_s"]
    if trip_s["observed"]:
        lines.append(
            f"A trip takes {trip_s['simulated']:.0f} s in the model and {trip_s['observed']:.0f} s "
            f"on the street ({trip_s['simulated'] / trip_s['observed'] - 1:+.1%}), with an sd of "
            f"{sd_s['simulated']:.0f} s against {sd_s['observed']:.0f} s."
        )
    if fit["cv_error"] is not None and not doubts(fit):
        lines.append("The model bunches about as the street does.")
    return lines


def describe(fit: dict[str, Any], episodes: int) -> list[str]:
    """What an import's summary says of its table of stops, before the findings."""
    if fit["cv_error"] is None:
        return []
    return [
        "observed_cv and simulated_cv above are the sd of arrival headways over their mean, "
        f"with {counted(episodes, 'day')} simulated without holding."
    ]
