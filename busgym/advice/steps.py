"""How to run a plan, in plain words and minutes. `instruction` has the formula for a dispatcher."""

from collections.abc import Iterator, Sequence
from typing import Any

from busgym.advice import plain
from busgym.advice.candidates import (
    GIVEN,
    Option,
    needs_software,
    neighbours_in,
    other_levers,
    places_of,
    scenario_under,
)
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Term
from busgym.scenario import Scenario, service, timetable

_ORDERS = {"speed": "a speed", "drop_off": "dropping off only", "priority": "priority at signals"}
_Lane = tuple[int, ...]
"""Lines whose buses are spaced as one."""


def gist(today: Scenario, option: Option) -> Iterator[str]:
    """The rule and its limit, for all the held lines at once."""
    planned = scenario_under(option, today)
    rule: Any = make_policy(option.policy)
    if needs_software(option):
        orders = [words for lever, words in _ORDERS.items() if lever in other_levers([option])]
        more = f", and may order {plain.listed(orders, 'or')}" if orders else ""
        yield f"This needs live software, which tells each driver when to leave{more}."
    elif Term.TIMETABLE in rule.terms:
        yield "Hold a bus that is early until its time in the plan's timetable."
    else:
        gap = _shared_gap(_least_gaps(planned, rule)) or "a set time"
        yield f"Hold a bus until {gap} after the one ahead has left."
    if planned.hold_limit_s is not None:
        yield f"Never hold a bus for more than {plain.duration(planned.hold_limit_s)}."
    if _has_timepoints(today) and not _has_timepoints(planned):
        yield "Buses no longer wait for the timetable along the way."


def steps(today: Scenario, option: Option) -> Iterator[str]:
    planned, places = scenario_under(option, today), places_of(option, today)
    rule: Any = make_policy(option.policy)
    yield from _where(planned, places)
    for pair in neighbours_in(places) if option.kind != GIVEN else ():
        yield (
            f"The plan holds at both {plain.listed(plain.place_names(planned, pair))}, though they "
            "are neighbours, because you named both and it does clearly worse with only one."
        )
    first, *others = gist(today, option)
    yield first
    if needs_software(option):
        yield "The appendix has the rule that the software must follow."
    elif Term.TIMETABLE in rule.terms:
        yield from _timetable(planned, places)
    elif not _shared_gap(gaps := _least_gaps(planned, rule)):
        for lane, gap in gaps.items():
            gap = gap or f"{rule.eta:.0%} of the bus's gap in the timetable"
            together = ", which count as one" if len(lane) > 1 else ""
            yield f"On {plain.lines(planned, lane)}{together}, that time is {gap}."
    yield from others
    if _has_timepoints(planned):
        yield "Early buses still wait for the timetable wherever they do today."


def _has_timepoints(scenario: Scenario) -> bool:
    return any(stop.timepoint for stop in scenario.stops)


def _held(scenario: Scenario) -> list[int]:
    return [index for index, is_held in enumerate(service.held_lines(scenario)) if is_held]


def _where(planned: Scenario, places: Sequence[int]) -> Iterator[str]:
    held = _held(planned)
    whose = (
        "buses" if len(held) == len(planned.lines) else f"the buses of {plain.lines(planned, held)}"
    )
    aside, in_berth = list[str](), list[str]()
    for place, name in zip(places, plain.place_names(planned, places), strict=True):
        if place == service.ENTRY:
            aside.append(f"{name} (before {plain.stop_name(planned.stops[0].name)})")
        else:
            (in_berth if service.waits_in_berth(planned, planned.stops[place]) else aside).append(
                name
            )
    for names, how in ((aside, "out of the way of other buses"), (in_berth, "with the doors open")):
        if names:
            yield f"Hold {whose} at {plain.listed(names)}, {how}."


def _least_gaps(planned: Scenario, rule: Any) -> dict[_Lane, str | None]:
    """Under the rule `headway`. None where the timetable's own gaps vary."""
    groups, lanes = service.holding_groups(planned), dict[int, list[int]]()
    for index in _held(planned):
        lanes.setdefault(groups[index] if rule.lanes == "group" else index, []).append(index)
    gaps: dict[_Lane, str | None] = {}
    for lane in lanes.values():
        own_s = service.own_headways_s(planned, planned.lines[lane[0]])
        is_even = len(lane) > 1 or not len(own_s) or own_s.max() - own_s.min() < 1
        joint_s = 1 / sum(1 / service.headways_s(planned)[lane])
        gaps[tuple(lane)] = plain.exact_duration(rule.eta * joint_s) if is_even else None
    return gaps


def _shared_gap(gaps: dict[_Lane, str | None]) -> str | None:
    """The one gap, if it is every line's own."""
    is_shared = len(set(gaps.values())) == 1 and all(len(lane) == 1 for lane in gaps)
    return next(iter(gaps.values())) if is_shared else None


def _timetable(planned: Scenario, places: Sequence[int]) -> Iterator[str]:
    times = timetable.planned_times(planned)
    due_s = times.onward_s(service.headways_s(planned)) + times.slack_s.cumsum(axis=1)
    for index in _held(planned):
        own = [x for x in places if service.is_held_at(planned, planned.lines[index], x)]
        whens = (
            f"after {plain.exact_duration(due_s[index, x])}" if x >= 0 else "on time" for x in own
        )
        dues = list(map(" ".join, zip(plain.place_names(planned, own), whens, strict=True)))
        yield (
            f"Counted from its timetabled start, a bus of {plain.lines(planned, [index])} leaves "
            f"{plain.listed(dues)}."
        )
