"""A holding plan, the overrides that put it in place, and the plans that lie one change away.

The number of such neighbours is capped, so a step of the search costs about the same anywhere.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from baselines.families import ladders_of, with_option
from baselines.rules import Rule
from busgym.advice.candidates import points_text
from busgym.scenario import Scenario, service
from busgym.scenario.files import changed_scenario

Lanes = frozenset[frozenset[int]]
NO_TIMEPOINTS = {"stops.*.timepoint": "false"}
Item = TypeVar("Item")
MOST_PLACES = 12
_MOST_BUNDLES = 10
_MOST_REGROUPINGS = 24
_RUNGS_PER_STEP = 0.4
# On the lowest rung no bus is ever held, and from there no other change could show a gain.
_LOWEST_RUNG = 0.25


class Plan(NamedTuple):
    """A rule, where it acts, and on what. Stops and lines are given by their index.

    Attributes:
        rule: The rule, with its options.
        places: The stop before each control point, or `service.ENTRY`; upstream first.
        spared: Lines that the scenario would let be held, and the plan does not hold.
        shared_lanes: Under a rule by group, the sets of lines that share a lane.
        drops_timepoints: Whether buses no longer wait for the timetable along the route. Trips
            still start by it: leaving when ready would add service, which is no gain of holding.
    """

    rule: Rule
    places: tuple[int, ...]
    spared: frozenset[int] = frozenset()
    shared_lanes: Lanes = frozenset()
    drops_timepoints: bool = False

    def lines_at(self, scenario: Scenario, place: int) -> list[int]:
        return [
            index
            for index, line in enumerate(scenario.lines)
            if index not in self.spared and service.is_held_at(scenario, line, place)
        ]

    def lines(self, scenario: Scenario) -> list[int]:
        """The lines that are held somewhere."""
        return sorted({line for place in self.places for line in self.lines_at(scenario, place)})

    def is_sound(self, scenario: Scenario) -> bool:
        """Whether each control point has a line to hold, and each shared lane two."""
        held = set(self.lines(scenario))
        return (
            bool(self.places)
            and all(self.lines_at(scenario, place) for place in self.places)
            and all(len(lane & held) > 1 for lane in self.shared_lanes)
            and bool(self.shared_lanes) == (getattr(self.rule, "lanes", None) == "group")
        )

    def overrides(self, scenario: Scenario) -> dict[str, str]:
        """The keys to change, as text. No line's `group` changes, so neither does any patron."""
        names = [line.name for line in scenario.lines]
        overrides = {"control_points": points_text(scenario, self.places)}
        overrides |= {f"lines.{names[line]}.held": "false" for line in sorted(self.spared)}
        held = self.lines(scenario)
        if self.shared_lanes and self.lanes(scenario) != lanes_of(scenario, held):
            first_in_lane = {line: min(lane) for lane in self.shared_lanes for line in lane}
            for line in held:
                lane = first_in_lane.get(line, line)
                overrides[f"lines.{names[line]}.holding_group"] = f"lane{lane + 1}"
        return overrides | (NO_TIMEPOINTS if self.drops_timepoints else {})

    def lanes(self, scenario: Scenario) -> Lanes:
        """The shared lanes, without the lines that are held nowhere."""
        held = frozenset(self.lines(scenario))
        return frozenset(lane & held for lane in self.shared_lanes)

    def applied_to(self, scenario: Scenario) -> Scenario:
        return changed_scenario(scenario, self.overrides(scenario))


def lanes_of(scenario: Scenario, lines: Sequence[int]) -> Lanes:
    """The lanes that these lines share under the scenario's own groups."""
    groups = service.holding_groups(scenario)
    lanes = (frozenset(line for line in lines if groups[line] == group) for group in set(groups))
    return frozenset(lane for lane in lanes if len(lane) > 1)


class Bounds(NamedTuple):
    """Which plans an agency can run.

    Attributes:
        max_points: The most control points, or None for any number.
        simple: Whether its rule must need no software.
        may_adjoin: Whether two control points may be neighbours, as when the user has named them.
    """

    max_points: int | None = None
    simple: bool = False
    may_adjoin: bool = False

    def allows(self, rule: Rule) -> bool:
        return rule.is_simple or not self.simple

    def fitted(self, plan: Plan) -> Plan:
        """The plan without the control points that are too close, or too many."""
        apart: list[int] = []
        for place in plan.places:
            if self.may_adjoin or place - 1 not in apart:
                apart.append(place)
        return at_places(plan, thinned(apart, self.max_points or len(apart)))


def thinned(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spread, the first and last among them."""
    picks = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[pick] for pick in picks]


def firmer(plan: Plan, steps: int) -> Plan:
    """The plan holding more firmly, or for negative steps more gently, within the bounds."""
    for option, ladder in ladders_of(type(plan.rule)).items():
        rungs = np.arange(len(ladder))
        rung = np.interp(getattr(plan.rule, option), ladder, rungs) + steps * _RUNGS_PER_STEP
        value = np.interp(max(rung, _LOWEST_RUNG), rungs, ladder)
        return plan._replace(rule=with_option(plan.rule, option, value))
    return plan


def other_firmness(plan: Plan) -> list[Plan]:
    return [firmer(plan, steps) for steps in (-1, 1, -2, 2)]


def other_rules(plan: Plan, rules: Iterable[Rule]) -> list[Plan]:
    return [plan._replace(rule=rule, shared_lanes=frozenset()) for rule in rules]


def shifted_points(plan: Plan, places: Sequence[int]) -> Iterator[Plan]:
    """One control point moved to a nearby place that is free."""
    for place in thinned(plan.places, MOST_PLACES // 3):
        index = places.index(place)
        for nearby in places[max(index - 2, 0) : index + 3]:
            if nearby not in plan.places:
                yield at_places(plan, {*plan.places, nearby} - {place})


def more_points(plan: Plan, places: Sequence[int]) -> Iterator[Plan]:
    """One more point, or points all along. With more points, each may hold more gently."""
    free = [place for place in places if place not in plan.places]
    additions = [[place] for place in thinned(free, MOST_PLACES)]
    additions += [thinned(free, count) for count in (3, 6) if count <= len(free)]
    for added in additions:
        wider = at_places(plan, {*plan.places, *added})
        yield from (wider, firmer(wider, -2))


def fewer_points(plan: Plan) -> list[Plan]:
    return [
        at_places(plan, set(plan.places) - {place}) for place in thinned(plan.places, MOST_PLACES)
    ]


def at_places(plan: Plan, places: Iterable[int]) -> Plan:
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
