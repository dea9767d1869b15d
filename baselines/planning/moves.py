"""The plans that lie one change away from a plan. Their number is capped on any corridor."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from baselines.families import ladders_of, with_option
from baselines.planning.plans import Lanes, Plan, lanes_of
from baselines.rules import Rule
from busgym.scenario import Scenario

Item = TypeVar("Item")
MOST_PLACES = 12
_MOST_BUNDLES = 10
_MOST_REGROUPINGS = 24
_RUNGS_PER_STEP = 0.4
# On the lowest rung no bus is ever held, and from there no other change could show a gain.
_LOWEST_RUNG = 0.25


def thinned(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spread, the first and last among them."""
    picks = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[pick] for pick in picks]


def with_gain(plan: Plan, steps: int) -> Plan:
    """The plan holding more firmly, or for negative steps more gently, within the bounds."""
    for option, ladder in ladders_of(type(plan.rule)).items():
        rungs = np.arange(len(ladder))
        rung = np.interp(getattr(plan.rule, option), ladder, rungs) + steps * _RUNGS_PER_STEP
        value = np.interp(max(rung, _LOWEST_RUNG), rungs, ladder)
        return plan._replace(rule=with_option(plan.rule, option, value))
    return plan


def other_gains(plan: Plan) -> list[Plan]:
    return [with_gain(plan, steps) for steps in (-1, 1, -2, 2)]


def other_rules(plan: Plan, rules: Iterable[Rule]) -> list[Plan]:
    return [plan._replace(rule=rule, shared_lanes=frozenset()) for rule in rules]


def shifted_points(plan: Plan, places: Sequence[int]) -> Iterator[Plan]:
    """One control point moved to a nearby place that is free."""
    for place in thinned(plan.places, MOST_PLACES // 3):
        index = places.index(place)
        for nearby in places[max(index - 2, 0) : index + 3]:
            if nearby not in plan.places:
                yield at(plan, {*plan.places, nearby} - {place})


def more_points(plan: Plan, places: Sequence[int]) -> Iterator[Plan]:
    """One more point, or points all along. With more points, each may hold more gently."""
    free = [place for place in places if place not in plan.places]
    additions = [[place] for place in thinned(free, MOST_PLACES)]
    additions += [thinned(free, count) for count in (3, 6) if count <= len(free)]
    for added in additions:
        wider = at(plan, {*plan.places, *added})
        yield from (wider, with_gain(wider, -2))


def fewer_points(plan: Plan) -> list[Plan]:
    return [at(plan, set(plan.places) - {place}) for place in thinned(plan.places, MOST_PLACES)]


def at(plan: Plan, places: Iterable[int]) -> Plan:
    return plan._replace(places=tuple(sorted(set(places))))


def other_lines(plan: Plan, scenario: Scenario) -> Iterator[Plan]:
    """A line or a group spared, held again, or held alone. Many lines go in bundles."""
    lines = plan._replace(spared=frozenset()).lines(scenario)
    # Lines that arrive alike tend to gain alike from holding, so they are bundled together.
    alike = sorted(lines, key=lambda line: scenario.lines[line].arrival_spread or 0)
    parts = np.array_split(alike, min(len(lines), _MOST_BUNDLES))
    bundles = [frozenset(part.tolist()) for part in parts]
    for bundle in bundles + thinned(_in_order(lanes_of(scenario, lines)), _MOST_BUNDLES // 2):
        yield plan._replace(spared=plan.spared ^ bundle)
        yield plan._replace(spared=frozenset(lines) - bundle)


def other_lanes(plan: Plan, scenario: Scenario) -> list[Plan]:
    """Two lanes merged, or one line moved to another lane or to one of its own."""
    shared, lines = _in_order(plan.lanes(scenario)), plan.lines(scenario)
    lanes = shared + [frozenset([line]) for line in lines if not any(line in s for s in shared)]
    merged = [
        {*lanes, first | second} - {first, second}
        for first, second in thinned(list(itertools.combinations(lanes, 2)), _MOST_REGROUPINGS)
    ]
    moved = [
        {lane | {line} if lane == target else lane - {line} for lane in lanes}
        for line, target in thinned(
            list(itertools.product(lines, [*shared, None])), _MOST_REGROUPINGS
        )
    ]
    groupings = (frozenset(lane for lane in each if len(lane) > 1) for each in merged + moved)
    distinct = thinned(list(dict.fromkeys(groupings)), _MOST_REGROUPINGS)
    return [plan._replace(shared_lanes=grouping) for grouping in distinct]


def _in_order(lanes: Lanes) -> list[frozenset[int]]:
    return sorted(lanes, key=min)
