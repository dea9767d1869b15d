"""Turning as few knobs as it takes for simulated days to look like the observed ones."""

import dataclasses
import math

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from busgym.errors import InputError
from busgym.evaluation.seeds import day_keys
from busgym.importers.calibration.days import Days, known_mean, simulate
from busgym.importers.calibration.knobs import Knobs, Model
from busgym.importers.draft import Draft
from busgym.scenario import service

_VISITS_A_TRIAL, _LEAST_DAYS, _MOST_DAYS = 500_000, 32, 256
_LEAST_TRIPS = 12
# How large a miss of each kind counts as one unit, and how large a turn of each knob does.
_CV_UNIT, _ENTRY_CV_UNIT, _LEAST_TRIP_SD_UNIT = 0.02, 0.01, 0.04
_KNOB_UNITS = Knobs(response=2, pace=10, link_spread=0.5, arrival_spread=1)
# Smaller misses are left alone.
_CLOSE_CV, _CLOSE_TRIP_SD, _CLOSE_TRIP = 0.015, 0.05, 0.01
_CLOSE_FIRM_CV = 0.06
_STEP = 0.1
_TRIALS = 6
_OVERLOADED = 1000.0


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

    def days(self, knobs: Knobs, longer_s: float) -> Days:
        return simulate(self.model.turned(knobs, longer_s), self.keys, self.observed)

    def keep_trip_time(self, knobs: Knobs, longer_s: float) -> tuple[float, Days]:
        """The time to add to a trip so that it takes as long as observed, and the days then."""
        target_s, days = self.observed.trip_s(self.observed), self.days(knobs, longer_s)
        for _ in range(_TRIALS):
            miss_s = target_s - days.trip_s(self.observed)
            close = _CLOSE_TRIP / 4 if longer_s else _CLOSE_TRIP * (1 + self.model.is_firm)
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
        if self.model.is_firm:  # figures from door times give way only to a miss beyond chance
            daily_sd = float(np.nanstd(known_mean(days.daily_cv, 1)))
            close = max(_CLOSE_FIRM_CV, 2.5 * daily_sd / math.sqrt(len(self.observed.daily_cv)))
        names = ["pace"] * (self.trip_sd_miss(days) < -_CLOSE_TRIP_SD)
        # The measured spread has late vehicles in it, and with a fleet the model adds its own.
        if abs(misses[0]) > close or any(line.get("fleet") for line in self.model.draft.lines):
            names.append("arrival_spread")
        if abs(known_mean(misses)) > close or known_mean(abs(misses)) > 2 * close:
            can_respond = "response" in self.model.limits().keys() - turned
            # Alone, the response would make up for a miss at the entry, or in how trips vary.
            names += ["response", "pace", "arrival_spread"] if can_respond else ["link_spread"]
        return [name for name in self.model.limits() if name in names and name not in turned]

    def solve(self, names: list[str], start: Knobs, longer_s: float) -> Knobs:
        """Least squares. Every trial plays the same days, so that chance does not steer it."""
        known = ~np.isnan(self.observed.stop_cv)
        trip_sd_unit = max(_LEAST_TRIP_SD_UNIT, 1 / math.sqrt(2 * self.trips))  # its standard error

        def knobs_at(values: np.ndarray) -> Knobs:
            return start._replace(**dict(zip(names, values.tolist(), strict=True)))

        def misses(values: np.ndarray) -> np.ndarray:
            knobs = knobs_at(values)
            turns = np.subtract(knobs, Knobs()) / _KNOB_UNITS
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
            max_nfev=_TRIALS,
        )
        return knobs_at(np.clip(found.x - 1, *limits).round(3))


def calibrate(model: Model, observed: Days, seed: int, first_day: int, effort: float) -> Draft:
    """The draft, fitted. `effort` scales the number of days that each trial plays.

    It plays the seed's days from `first_day` on, so that those before can judge the fit.
    """
    scenario = model.draft.preview()
    visits = len(scenario.stops) * sum(service.bus_count(scenario, one) for one in scenario.lines)
    count = int(effort * np.clip(_VISITS_A_TRIAL // max(visits, 1), _LEAST_DAYS, _MOST_DAYS))
    search = _Search(model, observed, day_keys(seed, first_day + count)[first_day:])
    knobs, turned = Knobs(), list[str]()
    longer_s, days = search.keep_trip_time(knobs, 0)
    while search.trips >= _LEAST_TRIPS and (names := search.wanted(days, turned)):
        turned += names
        knobs = search.solve(turned, knobs, longer_s)
        longer_s, days = search.keep_trip_time(knobs, longer_s)
    return model.turned(knobs, longer_s)
