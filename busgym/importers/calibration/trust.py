"""How far simulated days are from observed ones, in figures and in words."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.errors import counted
from busgym.importers.calibration.days import Days, known_mean

_POOR_CV, _POOR_TRIP = 0.1, 0.05
_BEYOND_REAL_DAYS = 0.05


@dataclasses.dataclass(frozen=True)
class Trial:
    """A model made from the `used` days, its `simulated` days, and the days `left_out` of it."""

    used: Days
    simulated: Days
    left_out: Days


def cv_error(one: Days, other: Days) -> float:
    """The difference in headway CV at a stop, averaged along the route."""
    return float(known_mean(abs(one.stop_cv - other.stop_cv))) if one.cv and other.cv else math.nan


def _rounded(value: float, digits: int) -> float | None:
    return None if math.isnan(value) else round(value, digits)


def cv_by_stop(days: Days) -> list[float | None]:
    return [_rounded(cv, 3) for cv in days.stop_cv.tolist()]


def assess(observed: Days, simulated: Days, trials: Sequence[Trial]) -> dict[str, Any]:
    """The figures of the fit, with None for what could not be worked out."""
    sides = {"observed": observed, "simulated": simulated}
    errors = [
        (cv_error(one.simulated, one.left_out), cv_error(one.used, one.left_out)) for one in trials
    ]
    left_out, real = known_mean(np.reshape(errors, (-1, 2)), 0).tolist()
    bias = float(known_mean(simulated.stop_cv - observed.stop_cv)) if observed.cv else math.nan
    return {
        "cv_error": _rounded(cv_error(observed, simulated), 3),
        "cv_bias": _rounded(bias, 3),
        "folds": len(trials),
        "left_out_cv_error": _rounded(left_out, 3),
        "real_days_cv_difference": _rounded(real, 3),
        "trip_time_s": {side: _rounded(one.trip_s(observed), 1) for side, one in sides.items()},
        "trip_sd_s": {side: _rounded(one.trip_sd_s(observed), 1) for side, one in sides.items()},
    }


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
            f"Poor fit: buses bunch {how} the street, with headway CV off by {error:.2f} along "
            "the route. Treat what the model says of holding with care."
        )
    elif left_out > max(_POOR_CV, real + _BEYOND_REAL_DAYS):
        found.append(
            f"Poor fit: on days left out of it, headway CV is off by {left_out:.2f}, while real "
            f"days differ by {real:.2f}. Treat what the model says of holding with care."
        )
    observed_s, simulated_s = fit["trip_time_s"].values()
    return found + (trip_doubts(simulated_s, observed_s, "on the street") if observed_s else [])


def trip_doubts(simulated_s: float, real_s: float, where: str) -> list[str]:
    if abs(simulated_s - real_s) <= _POOR_TRIP * real_s:
        return []
    return [f"Poor fit: a trip takes {simulated_s:.0f} s in the model, and {real_s:.0f} s {where}."]


def describe(fit: dict[str, Any], episodes: int) -> list[str]:
    """What an import's summary says of its table of stops, before the findings."""
    if fit["cv_error"] is None:
        return []
    return [
        "observed_cv and simulated_cv above are the sd of arrival headways over their mean, "
        f"with {counted(episodes, 'day')} simulated without holding."
    ]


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
