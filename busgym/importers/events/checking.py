"""Calibrating an import, and trying it on days that it has not seen."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from busgym.errors import InputError
from busgym.evaluation.seeds import day_keys
from busgym.importers.calibration import trust
from busgym.importers.calibration.days import LEAST_BUSES, Days, simulate
from busgym.importers.calibration.fitting import calibrate
from busgym.importers.draft import Draft
from busgym.importers.dropped import Dropped
from busgym.importers.events.measuring import Estimates, Survey, measure

_MOST_FOLDS, _FOLD_EFFORT = 3, 0.2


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
    survey: Survey, estimates: Estimates, simulation: Simulation
) -> tuple[Draft, dict[str, Any]]:
    """The final draft, with its doubts, and the facts on how well it fits."""
    observed, comparison = estimates.observed, None
    if not simulation.episodes:
        return estimates.model.draft, {"arrival_headway_cv": None, "fit": None}
    draft, simulated = simulation.run(estimates)
    if observed.cv:
        comparison = {
            "episodes": simulation.episodes,
            "observed": trust.cv_by_stop(observed),
            "simulated": trust.cv_by_stop(simulated),
        }
    else:
        draft.doubt(
            "Simulated headways cannot be set against observed ones: that needs every trip of a "
            f"held line, and {LEAST_BUSES} of them in a day's window."
        )
    trials = list(_trials(survey, estimates, simulation)) if observed.cv else []
    fit = trust.assess(observed, simulated, trials)
    draft.table["fit"] = trust.findings(fit)
    for sentence in trust.doubts(fit):
        draft.doubt(sentence)
    return draft, {"arrival_headway_cv": comparison, "fit": {"calibrated": simulation.fit, **fit}}


def _trials(survey: Survey, whole: Estimates, simulation: Simulation) -> Iterator[trust.Trial]:
    """Make the whole import again without some days, so that nothing of them is in it."""
    days = survey.rush["day"].unique().sort()
    folds = min(_MOST_FOLDS, len(days)) if len(days) > 1 else 0
    for fold in range(folds):
        left_out = np.arange(len(days)) % folds == fold
        cv = {line: by_day[left_out] for line, by_day in whole.observed.cv.items()}
        with contextlib.suppress(InputError):  # the other days may lack a link or a route
            estimates = measure(survey.without(days.filter(left_out)), Dropped())
            simulated = simulation.run(estimates, _FOLD_EFFORT)[1]
            yield trust.Trial(estimates.observed, simulated, Days(cv, {}, from_departure=False))
