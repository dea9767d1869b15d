"""Calibrating an import, and trying it on days that it has not seen."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from busgym.errors import InputError
from busgym.evaluation.seeds import day_keys
from busgym.importers import calibration
from busgym.importers.calibration import LEAST_BUSES, Days, calibrate, simulate
from busgym.importers.draft import Draft
from busgym.importers.events.dwell import Caveat
from busgym.importers.events.measuring import Estimates, Survey, measure
from busgym.importers.tables import Dropped

_MOST_FOLDS, _FOLD_EFFORT = 3, 0.2
_ALIKE = 0.9


@dataclasses.dataclass(frozen=True)
class Simulation:
    episodes: int
    seed: int
    fit: bool

    def run(self, estimates: Estimates, effort: float = 1) -> tuple[Draft, Days]:
        """The final draft, and its days."""
        draft, observed = estimates.model.draft, estimates.observed
        if self.fit:
            draft = calibrate(estimates.model, observed, self.seed, self.episodes, effort)
        return draft, simulate(draft, day_keys(self.seed, self.episodes), observed)


def check(
    survey: Survey, estimates: Estimates, simulation: Simulation, is_suspect: bool
) -> tuple[Draft, dict[str, Any]]:
    """The final draft, with its doubts, and the facts on how well it fits."""
    observed, comparison = estimates.observed, None
    # These go with the fit, since they are true of the method and no fault of this file.
    caveats = [one for one in estimates.model.draft.warnings if isinstance(one, Caveat)]
    if not simulation.episodes:
        estimates.model.draft.table["fit"] = caveats
        return estimates.model.draft, {"arrival_headway_cv": None, "fit": None}
    draft, simulated = simulation.run(estimates)
    if observed.cv:
        comparison = {
            "episodes": simulation.episodes,
            "observed": calibration.cv_by_stop(observed),
            "simulated": calibration.cv_by_stop(simulated),
        }
    else:
        draft.warnings.append(
            "Simulated headways cannot be set against observed ones: that needs every trip of a "
            f"held line, and {LEAST_BUSES} of them in a day's window."
        )
    trials = list(_trials(survey, estimates, simulation)) if observed.cv else []
    fit = calibration.assess(observed, simulated, trials)
    is_observed = not is_suspect and _varies(estimates.rush)
    draft.table["fit"] = [*calibration.findings(fit, is_observed), *caveats]
    for sentence in calibration.doubts(fit):
        draft.warnings.append(sentence)
    return draft, {"arrival_headway_cv": comparison, "fit": {"calibrated": simulation.fit, **fit}}


def _varies(rush: pl.DataFrame) -> bool:
    """Whether times vary as those of real buses do, and not as a timetable's."""
    rush = rush.filter(~pl.col("unseen"))
    steps = rush.with_columns(step_s=pl.col("arrival_s").diff()).filter("follows")
    usual = pl.col("step_s") == pl.col("step_s").median().over("route", "position")
    again = pl.struct("route", "position", "arrival_s").is_duplicated()
    return not steps.select((usual.mean() > _ALIKE) | (again.mean() > _ALIKE)).item()


def _trials(
    survey: Survey, whole: Estimates, simulation: Simulation
) -> Iterator[calibration.Trial]:
    """Make the whole import again without some days, so that nothing of them is in it."""
    days = survey.rush["day"].unique().sort()
    folds = min(_MOST_FOLDS, len(days)) if len(days) > 1 else 0
    for fold in range(folds):
        left_out = np.arange(len(days)) % folds == fold
        cv = {line: by_day[left_out] for line, by_day in whole.observed.cv.items()}
        with contextlib.suppress(InputError):  # the other days may lack a link or a route
            estimates = measure(survey.without(days.filter(left_out)), Dropped())
            simulated = simulation.run(estimates, _FOLD_EFFORT)[1]
            yield calibration.Trial(
                estimates.observed, simulated, Days(cv, {}, from_departure=False)
            )
