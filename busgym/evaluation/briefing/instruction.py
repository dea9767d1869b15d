"""A plan as a dispatcher would be told it."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from busgym.errors import joined_names, lines_text
from busgym.evaluation.briefing.bench import Course
from busgym.policies.protocol import declared_options
from busgym.scenario import Scenario, demand, service, timetable

_MOST_NAMES = 12
_EXPECTED = {
    "live": "Take the expected times from the vehicles' live positions.",
    "schedule": "Expect each bus at its timetable time.",
    "perfect": "This needs perfect forecasts of arrivals, which no operator has.",
}


def instruction(today: Scenario, course: Course) -> list[str]:
    """Where to hold which lines, for how long, and what becomes of the timepoints."""
    planned, options = course.played_on(today), declared_options(course.policy)
    places = service.control_places(planned, service.ENTRY * (options.control_point == "entry"))
    is_held = service.held_lines(planned)
    names = [line.name for line in itertools.compress(planned.lines, is_held)]
    entry = f"before stop {planned.stops[0].name}"
    where = places_text(service.place_names(planned, places), len(places), entry)
    sentences = [
        f"Hold buses of {lines_text(names, len(names))} {where}, beside the road with the doors "
        "closed."
    ]
    unknown = f"Hold each bus for as long as {course.name} says."
    sentences.append(getattr(course.policy, "instruction", unknown))
    if _shares_patrons(planned) and hasattr(course.policy, "instruction_for_partners"):
        sentences.append(course.policy.instruction_for_partners)
    if hasattr(course.policy, "forecast"):
        sentences.append(_EXPECTED[options.forecast])
    terms = list(_terms(planned, places, " ".join(sentences[1:])))
    if hasattr(course.policy, "allowance_s"):
        terms += _allowances(planned, places, course.policy.allowance_s)
    if options.lanes == "group":
        lanes: dict[int, list[str]] = {}
        for name, lane in zip(
            names, itertools.compress(service.holding_groups(planned), is_held), strict=True
        ):
            lanes.setdefault(lane, []).append(name)
        shared = [" + ".join(lane) for lane in lanes.values() if len(lane) > 1]
        sentences.append(f"These lines share a lane and a joint headway: {'; '.join(shared)}.")
    if timepoints := [stop.name for stop in today.stops if stop.timepoint]:
        verb = "Keep" if any(stop.timepoint for stop in planned.stops) else "Stop"
        sentences.append(f"{verb} waiting for the timetable at {joined_names(timepoints)}.")
    return [*sentences, *terms]


def _shares_patrons(scenario: Scenario) -> bool:
    groups = list(itertools.compress(service.groups(scenario), service.held_lines(scenario)))
    return len(set(groups)) < len(groups)


def _terms(scenario: Scenario, places: Sequence[int], words: str) -> Iterator[str]:
    """For each held line, the values of the terms that these words use."""
    headways_s = np.array([service.headway_s(line) for line in scenario.lines])
    times, betas = timetable.planned_times(scenario), demand.door_shares(scenario)
    due_min = (times.onward_s(headways_s) + times.slack_s.cumsum(axis=1)) / 60
    for index, line in enumerate(scenario.lines):
        own = [place for place in places if service.is_held_at(scenario, line, place)]
        names = dict(zip(own, service.place_names(scenario, own), strict=True))
        headway = f"a headway is {headways_s[index] / 60:.1f} min"
        if line.timetable_s is not None:
            headway = "a bus's headway is its timetabled gap to the trip before"
        dues = [f"{due_min[index, x]:.1f} min at {names[x]}" for x in own if x != service.ENTRY]
        shares = [f"{betas[index, max(x, 0)]:.2f} at {names[x]}" for x in own]
        terms = [headway] * ("headway" in words)
        if dues and "timetable" in words:
            terms.append(f"its timetable time is its start time plus {', '.join(dues)}")
        terms += [f"β is {', '.join(shares)}"] * ("β" in words)
        if own and terms:
            yield f"On line {line.name}, {'; '.join(terms)}."


def _allowances(
    scenario: Scenario, places: Sequence[int], allowance_s: Callable[[float, float], float]
) -> Iterator[str]:
    """For each held line, by how much each rider on board brings a release forward."""
    for line, flows in zip(scenario.lines, demand.rush_counts_per_s(scenario)[0], strict=True):
        own = [place for place in places if service.is_held_at(scenario, line, place)]
        values_s = [allowance_s(flows[x + 1 :].sum(), scenario.wait_weight) for x in own]
        parts = [
            f"{value_s:.1f} s at {name}" if value_s < np.inf else f"no hold at {name}"
            for value_s, name in zip(values_s, service.place_names(scenario, own), strict=True)
        ]
        if parts:
            yield f"On line {line.name}, the allowance for each rider is {', '.join(parts)}."


def places_text(names: Sequence[str], most: int = _MOST_NAMES, entry: str = "at the entry") -> str:
    stops = [name for name in names if name != "entry"]
    places = [entry] * (len(stops) < len(names))
    after = f"after stop{'s' * (len(stops) > 1)} {joined_names(stops, most=most)}"
    return " and ".join(places + [after] * bool(stops))
