"""An option as a dispatcher would be told it."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from busgym.advice.candidates import Option, places_of, policy_name, scenario_under
from busgym.control.levers import LEVERS, DropOff, Priority, Speed
from busgym.errors import joined_names, lines_text, plural
from busgym.policies.join import parts_of
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy, Term, declared_options
from busgym.scenario import Scenario, demand, service, timetable

_MOST_NAMES = 12
_EXPECTED = {
    "live": "Take the expected times from the vehicles' live positions.",
    "schedule": "Expect each bus at its timetable time.",
    "perfect": "This needs perfect forecasts of arrivals, which no operator has.",
}


def instruction(today: Scenario, option: Option) -> list[str]:
    """Where to hold which lines, for how long, any other orders, and the timepoints' fate."""
    planned, policy = scenario_under(option, today), make_policy(option.policy)
    declared = declared_options(policy)
    places = places_of(option, today)
    is_held = service.held_lines(planned)
    names = [line.name for line in itertools.compress(planned.lines, is_held)]
    levers = [x for x in declared.levers if x == "hold" or LEVERS[x].is_allowed(planned)]
    # An order that had no effect on the days played must not be handed on.
    parts = [x for x in parts_of(policy) if set(declared_options(x).levers) & set(levers)]
    sentences = list(_where(planned, places, lines_text(names, len(names)), "hold" in levers))
    if all(hasattr(part, "instruction") for part in parts):
        sentences += (part.instruction for part in parts)
    elif levers == ["hold"]:
        sentences.append(f"Hold each bus for as long as {policy_name(option)} says.")
    else:
        sentences.append(f"Give each bus the orders that {policy_name(option)} gives.")
    groups = list(itertools.compress(service.groups(planned), is_held))
    if len(set(groups)) < len(groups):
        sentences += _of_parts(parts, "instruction_for_partners")
    sentences += _bounds_of_orders(planned, levers)
    terms = functools.reduce(operator.or_, _of_parts(parts, "terms"), Term.NONE)
    if _of_parts(parts, "forecast"):
        sentences.append(_EXPECTED[declared.forecast])
        if declared.forecast == "schedule":
            terms |= Term.TIMETABLE
    if declared.lanes == "group":
        lanes: dict[int, list[str]] = {}
        held_lanes = itertools.compress(service.holding_groups(planned), is_held)
        for name, lane in zip(names, held_lanes, strict=True):
            lanes.setdefault(lane, []).append(name)
        shared = [" + ".join(lane) for lane in lanes.values() if len(lane) > 1]
        what = "a lane and a joint headway" if planned.hold_at == "lane" else "a joint headway"
        sentences.append(f"These lines share {what}: {'; '.join(shared)}.")
    if timepoints := [stop.name for stop in today.stops if stop.timepoint]:
        kept = [stop for stop in planned.stops if stop.timepoint]
        verb = "Keep" if kept else "Stop"
        sentences.append(f"{verb} waiting for the timetable at {joined_names(timepoints)}.")
        if in_berth := [stop.name for stop in kept if service.waits_in_berth(planned, stop)]:
            sentences[-1] += f" At {joined_names(in_berth)}, wait in the berth with the doors open."
    sentences += _values_of_terms(planned, places, terms)
    for allowance_s in _of_parts(parts, "allowance_s"):
        sentences += _allowances(planned, places, allowance_s)
    return sentences


def _of_parts(parts: Sequence[Policy], attribute: str) -> list[Any]:
    return [getattr(part, attribute) for part in parts if hasattr(part, attribute)]


def places_text(
    scenario: Scenario, places: Sequence[int], most: int = _MOST_NAMES, entry: str = "at the entry"
) -> str:
    """Such as "at the entry and after stops A, B". A hold in the berth is "at" its stop."""
    parts = [entry] if service.ENTRY in places else []
    in_berth = _in_berth(scenario, places)
    in_lane = [place for place in places if place not in (service.ENTRY, *in_berth)]
    for word, own in (("at", in_berth), ("after", in_lane)):
        if stops := service.place_names(scenario, own):
            parts.append(f"{word} {plural('stop', len(stops))} {joined_names(stops, most=most)}")
    return " and ".join(parts)


def _in_berth(scenario: Scenario, places: Sequence[int]) -> list[int]:
    stops = (place for place in places if place != service.ENTRY)
    return [place for place in stops if service.waits_in_berth(scenario, scenario.stops[place])]


def _where(scenario: Scenario, places: Sequence[int], lines: str, holds: bool) -> Iterator[str]:
    def text(own: Sequence[int]) -> str:
        return places_text(scenario, own, len(own), f"before stop {scenario.stops[0].name}")

    if not holds:
        yield f"Give buses of {lines} their orders {text(places)}."
        return
    in_berth = _in_berth(scenario, places)
    if in_lane := [place for place in places if place not in in_berth]:
        yield f"Hold buses of {lines} {text(in_lane)}, beside the road with the doors closed."
    if in_berth:
        yield (
            f"Hold buses of {lines} {text(in_berth)}, in the berth with the doors open. Decide "
            "when the bus is ready to leave, and let patrons board while it waits. It counts as "
            "having left at its release, even if some are still boarding."
        )


def _bounds_of_orders(scenario: Scenario, levers: Sequence[str]) -> Iterator[str]:
    if "hold" in levers and scenario.hold_limit_s is not None:
        yield f"Never hold a bus for more than {scenario.hold_limit_s:g} s."
    if set(levers) & set(LEVERS):
        yield "An order other than a hold lasts from when the bus leaves to its next control point."
    if Speed.name in levers:
        least, most = scenario.min_speed, scenario.max_speed
        yield f"Keep its speed between {least:.0%} and {most:.0%} of the usual one."
    if DropOff.name in levers:
        yield "A line's last trip always takes patrons on."
    if Priority.name in levers:
        yield f"Priority moves the end or the start of a green by up to {scenario.priority_s:g} s."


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
