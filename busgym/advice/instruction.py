"""An option as a dispatcher would be told it."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from busgym.advice.candidates import Option, policy_name, scenario_under
from busgym.errors import joined_names, lines_text, plural
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Term, declared_options
from busgym.scenario import Scenario, demand, service, timetable

_MOST_NAMES = 12
_EXPECTED = {
    "live": "Take the expected times from the vehicles' live positions.",
    "schedule": "Expect each bus at its timetable time.",
    "perfect": "This needs perfect forecasts of arrivals, which no operator has.",
}


def instruction(today: Scenario, option: Option) -> list[str]:
    """Where to hold which lines, for how long, and what becomes of the timepoints."""
    planned, policy = scenario_under(option, today), make_policy(option.policy)
    declared = declared_options(policy)
    usual_place = service.ENTRY if declared.control_point == "entry" else 0
    places = service.control_places(planned, usual_place)
    is_held = service.held_lines(planned)
    names = [line.name for line in itertools.compress(planned.lines, is_held)]
    entry = f"before stop {planned.stops[0].name}"
    where = places_text(service.place_names(planned, places), len(places), entry)
    sentences = [
        f"Hold buses of {lines_text(names, len(names))} {where}, beside the road with the doors "
        "closed.",
        getattr(policy, "instruction", f"Hold each bus for as long as {policy_name(option)} says."),
    ]
    groups = list(itertools.compress(service.groups(planned), is_held))
    if len(set(groups)) < len(groups) and hasattr(policy, "instruction_for_partners"):
        sentences.append(policy.instruction_for_partners)
    terms = getattr(policy, "terms", Term.NONE)
    if hasattr(policy, "forecast"):
        sentences.append(_EXPECTED[declared.forecast])
        if declared.forecast == "schedule":
            terms |= Term.TIMETABLE
    if declared.lanes == "group":
        lanes: dict[int, list[str]] = {}
        held_lanes = itertools.compress(service.holding_groups(planned), is_held)
        for name, lane in zip(names, held_lanes, strict=True):
            lanes.setdefault(lane, []).append(name)
        shared = [" + ".join(lane) for lane in lanes.values() if len(lane) > 1]
        sentences.append(f"These lines share a lane and a joint headway: {'; '.join(shared)}.")
    if timepoints := [stop.name for stop in today.stops if stop.timepoint]:
        verb = "Keep" if any(stop.timepoint for stop in planned.stops) else "Stop"
        sentences.append(f"{verb} waiting for the timetable at {joined_names(timepoints)}.")
    sentences += _values_of_terms(planned, places, terms)
    if hasattr(policy, "allowance_s"):
        sentences += _allowances(planned, places, policy.allowance_s)
    return sentences


def places_text(names: Sequence[str], most: int = _MOST_NAMES, entry: str = "at the entry") -> str:
    """Such as "at the entry and after stops A, B"."""
    places = [entry] if "entry" in names else []
    if stops := [name for name in names if name != "entry"]:
        places.append(f"after {plural('stop', len(stops))} {joined_names(stops, most=most)}")
    return " and ".join(places)


def _values_of_terms(scenario: Scenario, places: Sequence[int], terms: Term) -> Iterator[str]:
    """A sentence for each held line."""
    headways_s = np.array([service.headway_s(line) for line in scenario.lines])
    times, betas = timetable.planned_times(scenario), demand.door_shares(scenario)
    due_min = (times.onward_s(headways_s) + times.slack_s.cumsum(axis=1)) / 60
    for index, line in enumerate(scenario.lines):
        own = [place for place in places if service.is_held_at(scenario, line, place)]
        names = dict(zip(own, service.place_names(scenario, own), strict=True))
        parts = []
        if Term.HEADWAY in terms and line.timetable_s is None:
            parts.append(f"a headway is {headways_s[index] / 60:.1f} min")
        elif Term.HEADWAY in terms:
            parts.append("a bus's headway is its timetabled gap to the trip before")
        dues = [f"{due_min[index, x]:.1f} min at {names[x]}" for x in own if x != service.ENTRY]
        if dues and Term.TIMETABLE in terms:
            parts.append(f"its timetable time is its start time plus {', '.join(dues)}")
        if Term.BETA in terms:
            shares = [f"{betas[index, max(x, 0)]:.2f} at {names[x]}" for x in own]
            parts.append(f"β is {', '.join(shares)}")
        if own and parts:
            yield f"On line {line.name}, {'; '.join(parts)}."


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
