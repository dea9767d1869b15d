"""The simulated trip time against the timetable's, and the slack that makes them agree."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from busgym.errors import counted
from busgym.importers.calibration.days import record
from busgym.importers.calibration.trust import trip_doubts
from busgym.importers.draft import FITTED, MEASURED, Draft
from busgym.scenario import service

_SLACK_SHARES = (0, 0.02, 0.05, 0.1, 0.2)
_LESS_SLACK = f"{FITTED}, the timetable's less the modelled dwell and the fitted slack"


def simulated_s(draft: Draft, spans: Sequence[range], days: np.ndarray) -> list[float]:
    """For each span of stops, the mean time from going on from its first to leaving its last.

    It is that of the rush buses which call at every stop, without holding.
    """
    template, times_s = record(draft, days, "departure_s", "rest_after_s")
    scenario, stops = template.scenario, len(draft.stops)
    whole = np.array([len(service.served_stops(scenario, one)) == stops for one in scenario.lines])
    own = template.is_rush & whole[template.bus_lines]
    left_s, rested_s = np.nan_to_num(times_s[:, :, own]).mean((1, 2))
    return [float(left_s[one[-1]] - left_s[one[0]] - rested_s[one[0]]) for one in spans]


def fit_slack(draft: Draft, timetabled_s: dict[range, float], days: np.ndarray) -> None:
    """Make slack of as much running time as lets buses keep the timetable on average.

    Timepoints delay early buses and hasten none, so without slack every trip would run late.
    """
    spans = [one for one in timetabled_s if any(draft.stops[i].get("timepoint") for i in one[1:-1])]
    if not spans or not len(days):
        return
    trials_s = []
    for share in _SLACK_SHARES:
        trial = copy.deepcopy(draft)
        for span in spans:
            _make_slack(trial, span, share)
        trials_s.append(simulated_s(trial, spans, days))
    for span, times_s in zip(spans, np.minimum.accumulate(trials_s).T, strict=True):
        if times_s[0] > timetabled_s[span] + 1:
            _make_slack(draft, span, float(np.interp(-timetabled_s[span], -times_s, _SLACK_SHARES)))


def _make_slack(draft: Draft, span: range, share: float) -> None:
    """Move this share of each link into the slack of the next timepoint, or of the last stop."""
    note = f"{FITTED}, so that the mean trip is the timetable's"
    marks = [span[0], *(i for i in span[1:-1] if draft.stops[i].get("timepoint")), span[-1]]
    for after, upto in itertools.pairwise(marks):
        slack_s = draft.stops[upto].get("slack_s", 0)
        for stop in draft.stops[after + 1 : upto + 1]:
            slack_s += share * stop["link_mean_s"]
            for key in ("link_mean_s", "link_sd_s"):
                stop[key] = round((1 - share) * stop[key], 2)
            if draft.source(stop, "link_mean_s") == MEASURED:
                draft.set(stop, "link_mean_s", stop["link_mean_s"], _LESS_SLACK)
        draft.set(draft.stops[upto], "slack_s", round(slack_s, 1), note)


def check_trip_time(draft: Draft, timetabled_s: float, days: np.ndarray) -> dict[str, Any] | None:
    """The facts of the fit. A poor one is written into the scenario."""
    if not len(days):
        return None
    (trip_s,) = simulated_s(draft, [range(len(draft.stops))], days)
    draft.warnings += trip_doubts(trip_s, timetabled_s, "in the timetable")
    times_s = {"timetabled": round(timetabled_s, 1), "simulated": round(trip_s, 1)}
    return {"episodes": len(days), "trip_time_s": times_s}


def describe(fit: dict[str, Any] | None) -> list[str]:
    if fit is None:
        return []
    timetabled_s, trip_s = fit["trip_time_s"].values()
    change = f" ({trip_s / timetabled_s - 1:+.1%})" if timetabled_s > 0 else ""
    return [
        f"A trip takes {trip_s:.0f} s in the model and {timetabled_s:.0f} s in the timetable"
        f"{change}, over {counted(fit['episodes'], 'day')} without holding.",
        "A timetable cannot show how much buses bunch. Stop events can: see import events.",
    ]
