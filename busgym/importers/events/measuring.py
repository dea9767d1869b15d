"""The direct estimates: from the calls along a corridor to a complete draft."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import polars as pl

from busgym.importers import defaults
from busgym.importers.assumptions import Assumptions
from busgym.importers.calibration import Days, Model
from busgym.importers.draft import Draft, suggest_groups
from busgym.importers.events import dwell, flows, headways
from busgym.importers.events.arrivals import measure_arrival_spread
from busgym.importers.events.berths import measure_berths
from busgym.importers.events.fleet import measure_fleet
from busgym.importers.events.links import measure_links
from busgym.importers.events.refining import match_lines
from busgym.importers.events.runs import observed_days
from busgym.importers.events.visits import has_stays
from busgym.importers.events.waits import measure_waits
from busgym.importers.tables import Dropped


@dataclasses.dataclass(frozen=True)
class Survey:
    """The events of one corridor.

    Attributes:
        start: A draft with the stops alone, or the scenario that is being refined.
        corridor: The file's id for each stop.
        turn: The position of the last stop out, on a round trip.
        visits: Those of the corridor's routes, at any stop and hour.
        calls: Those along the corridor.
    """

    start: Draft
    corridor: Sequence[str | None]
    turn: int | None
    visits: pl.DataFrame
    calls: pl.DataFrame
    told: headways.Service
    assumptions: Assumptions

    @property
    def rush(self) -> pl.DataFrame:
        return self.calls.filter(self.told.window.holds("start_s"))

    def without(self, days: pl.Series) -> "Survey":
        kept = ~pl.col("day").is_in(days.implode())
        return dataclasses.replace(
            self, visits=self.visits.filter(kept), calls=self.calls.filter(kept)
        )


@dataclasses.dataclass(frozen=True)
class Estimates:
    model: Model
    observed: Days
    sampled: set[int]
    dwell_fit: dict[str, Any] | None
    links_s: list[float | None]
    """As the file has them."""
    rush: pl.DataFrame


def measure(survey: Survey, dropped: Dropped) -> Estimates:
    draft, assumptions, window = copy.deepcopy(survey.start), survey.assumptions, survey.told.window
    if draft.lines:
        calls, sampled = match_lines(draft, survey.calls, survey.told)
    else:
        defaults.assume_parameter(draft, assumptions, "warmup_s")
        calls, sampled = headways.build_lines(draft, survey.calls, survey.told)
        suggest_groups(draft)
    flows.find_legs(draft, calls, survey.turn)
    rush = calls.filter(window.holds("start_s"))
    ran = survey.told.shares_that_ran
    measure_arrival_spread(draft, rush, sampled, ran)
    # A timetable that is kept or given still has the cancelled buses, which took no patrons.
    kept = {one: ran[one] for one in ran if survey.start.lines or one in survey.told.headways_s}
    flows.measure_flows(draft, rush, kept)
    stays = dwell.usable_stays(draft, survey.visits)
    dwell_fit = dwell.regress(draft, stays, assumptions)
    measure_berths(draft, calls)
    defaults.assume_the_rest(draft, assumptions)
    if dwell_fit is None:
        dwell.match_mean(draft, stays, assumptions)
    flows.measure_loads(draft, rush)
    links_s = measure_links(draft, rush, assumptions, dropped)
    measure_waits(draft, rush, survey.turn, assumptions, dropped)
    measure_fleet(draft, calls, window, sampled, survey.turn is not None)
    is_firm = dwell_fit is not None and dwell_fit["source"] == dwell.DOOR_TIMES
    model = Model(draft, assumptions, not has_stays(rush), is_firm)
    return Estimates(model, observed_days(draft, rush, sampled), sampled, dwell_fit, links_s, rush)
