"""The few figures that decide bunching, and how each changes a draft while its trip time stays."""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from busgym.importers.assumptions import Assumptions
from busgym.importers.draft import FITTED, MEASURED, Draft
from busgym.importers.filling import modelled_dwells_s
from busgym.scenario import demand, service

_LEAST_RESPONSE, _MOST_RESPONSE, _MOST_DOOR_SHARE = 0.1, 4, 0.5
_MOST_PACE_SD = 0.3
_PACE_UNIT = 0.1
_LEAST_OWN_VARIANCE = 0.25


class Knobs(NamedTuple):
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


@dataclasses.dataclass(frozen=True)
class Model:
    """A draft from the direct estimates.

    With `links_hold_dwell`, its file had one time a stop. With `is_firm`, it had door times.
    """

    draft: Draft
    assumptions: Assumptions
    links_hold_dwell: bool
    is_firm: bool

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of each knob that may be turned. What the user has set is left alone."""
        given, scenario = self.assumptions.given, self.draft.preview()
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

    def turned(self, knobs: Knobs, longer_s: float = 0) -> Draft:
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
                if row.get(key) and not self.assumptions.given(key):
                    note = f"{FITTED}, from {row[key]:g}, so that buses bunch as observed"
                    draft.set(row, key, round(row[key] * response, 3), note)
        return before_s - modelled_dwells_s(draft)

    def _return_to_links(self, draft: Draft, freed_s: np.ndarray) -> float:
        """Give each stop's freed time to the link after it, and return what did not fit."""
        floor_s, left_s = self.assumptions.value("min_link_s"), 0.0
        for stop, time_s in zip(draft.stops[1:], freed_s.tolist(), strict=False):
            left_s += time_s
            if link_s := stop.get("link_mean_s"):
                stop["link_mean_s"] = round(max(link_s + time_s, min(floor_s, link_s)), 2)
                left_s -= stop["link_mean_s"] - link_s
        return left_s

    def _lengthen(self, draft: Draft, longer_s: float) -> None:
        """Change the lost time where the links were measured by themselves, and else the links."""
        note, calls = f"{FITTED}, so that trips take as long as observed", len(draft.stops) - 2
        if calls > 0 and not (self.links_hold_dwell or self.assumptions.given("lost_time_s")):
            lost_s = draft.table["lost_time_s"]
            draft.set(draft.table, "lost_time_s", round(max(0, lost_s + longer_s / calls), 2), note)
            longer_s = min(0, longer_s + lost_s * calls)
        total_s = sum(map(service.link_mean_s, draft.preview().stops))
        if abs(longer_s) >= 1 and total_s > 0:
            factor = float(np.clip(1 + longer_s / total_s, 0.5, 1.5))
            for stop in draft.stops[1:]:
                if stop.get("link_mean_s"):
                    draft.set(stop, "link_mean_s", round(stop["link_mean_s"] * factor, 2), note)


def _scale_spreads(draft: Draft, knobs: Knobs) -> None:
    added_sd, note = (
        _PACE_UNIT * math.sqrt(knobs.pace),
        f"{FITTED}, so that buses bunch as observed",
    )
    if round(added_sd, 3):
        pace_sd = round(min(1, math.hypot(added_sd, draft.table.get("pace_sd", 0))), 3)
        draft.set(draft.table, "pace_sd", pace_sd, f"{FITTED}, so that trips vary as observed")
    for stop in draft.stops[1:]:
        if not (sd_s := stop.get("link_sd_s")):
            continue
        if added_sd and draft.source(stop, "link_sd_s") == MEASURED:
            own = sd_s**2 - (added_sd * stop["link_mean_s"]) ** 2
            sd_s = math.sqrt(max(own, _LEAST_OWN_VARIANCE * sd_s**2))
            draft.set(stop, "link_sd_s", round(sd_s, 2), f"{MEASURED}, less what pace_sd adds")
        if knobs.link_spread != 1:
            draft.set(stop, "link_sd_s", round(sd_s * knobs.link_spread, 2), note)
        stop["link_sd_s"] = min(stop["link_sd_s"], 100 * stop["link_mean_s"])
    for line in draft.lines:
        if knobs.arrival_spread != 1 and line.get("arrival_spread"):
            spread = round(min(10, line["arrival_spread"] * knobs.arrival_spread), 3)
            draft.set(line, "arrival_spread", spread, note)
