"""A route's layovers and fleet, as keys of a scenario."""

import math

from busgym.errors import counted
from busgym.importers.assumptions import Assumptions
from busgym.importers.draft import ASSUMED, FITTED, MEASURED, Draft
from busgym.importers.gtfs.course import Course, drive_s
from busgym.importers.gtfs.timetable import Timetable
from busgym.importers.gtfs.turns import Turn
from busgym.scenario.timetable import vehicles_needed

_MOST_REST_S = 180
_REST = f"{ASSUMED}, the part of the scheduled layover that a late bus still takes"
_DRIVE = f"{ASSUMED}, an empty run between the terminal's stops"


def _parts_s(turn: Turn, dwell_s: float, driving_s: float) -> tuple[float, float, float]:
    """A turn less the next trip's first dwell, as a drive, a least rest, and time to recover."""
    free_s = max(0.0, turn.mean_s - dwell_s)
    driving_s = min(driving_s, free_s / 2)
    standing_s = free_s - driving_s
    rest_s = max(0.0, min(_MOST_REST_S, standing_s / 2, turn.least_s - dwell_s - driving_s))
    return round(driving_s, 1), round(rest_s, 1), round(standing_s - rest_s, 1)


def set_far_turn(draft: Draft, timetable: Timetable, course: Course, dwell_s: float) -> None:
    """Buses rest after the last stop out, and leave by the timetable for the first stop back."""
    assert course.far and course.back
    driving_s = drive_s(timetable, course.out.stops[-1], course.back.stops[0])
    driving_s, rest_s, slack_s = _parts_s(course.far, dwell_s, driving_s)
    last, first = draft.stops[len(course.out.stops) - 1 :][:2]
    source = MEASURED if course.far.from_blocks else ASSUMED
    draft.set(last, "layover_s", rest_s, _REST)
    draft.set(last, "slack_s", slack_s, f"{source}, the rest of the layover at {last['name']}")
    draft.set(last, "timepoint", True, f"{ASSUMED}, as no bus leaves a terminal early")
    draft.set(first, "link_mean_s", driving_s, _DRIVE)


def set_fleet(
    draft: Draft, timetable: Timetable, course: Course, dwell_s: float, assumptions: Assumptions
) -> None:
    """Give the first line the vehicles of the blocks, and their way back to its first stop."""
    duties, row, out, back = course.duties, draft.lines[0], course.out, course.back
    if duties.home is None or duties.vehicles is None:
        return
    ending = back if back and duties.comes_back else out
    driving_s = drive_s(timetable, ending.stops[-1], out.stops[0])
    return_s, rest_s, _ = _parts_s(duties.home, dwell_s, driving_s)
    note, links = _DRIVE, 1
    if duties.far and ending is not course.ways[-1]:
        # The time to recover at the far end joins that at this end.
        driving_s = drive_s(timetable, out.stops[-1], ending.stops[0])
        return_s += sum(_parts_s(duties.far, 0, driving_s)[:2]) + ending.times_s[-1]
        note, links = f"{MEASURED}, the trip back and a least rest before it", len(ending.stops) - 1
    if return_s:
        draft.set(row, "return_s", round(return_s, 1), note)
        sd_s = round(assumptions.value("link_cv") * return_s / math.sqrt(links), 1)
        draft.assume(row, "return_sd_s", sd_s, assumptions, "link_cv")
    draft.set(row, "fleet", duties.vehicles, f"{MEASURED}, the most blocks in use at once")
    # Real trips differ in length, and the model's do not, so its tightest turn may be tighter.
    for layover_s in (rest_s, round(rest_s / 2, 1), 0.0):
        draft.set(row, "layover_s", layover_s, _REST)
        scenario = draft.preview()
        if (needed := vehicles_needed(scenario, scenario.lines[0])) <= duties.vehicles:
            return
    draft.set(row, "fleet", needed, f"{FITTED}, the fewest that can run the model's timetable")
    draft.counted_fleets[row["name"]] = duties.vehicles
    draft.warnings.append(
        f"The blocks have {counted(duties.vehicles, 'vehicle')} in use at once, but the model "
        f"needs {needed}: each of its trips takes the window's mean time, and each bus comes back. "
        f"It is run with {needed}, so it may recover from delays and holds better than the route."
    )
