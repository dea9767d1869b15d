"""A holding plan, and the scenario overrides that put it in place."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from baselines.rules import Rule
from busgym.scenario import Scenario, service
from busgym.scenario.files import changed_scenario

Lanes = frozenset[frozenset[int]]
NO_TIMEPOINTS = {"stops.*.timepoint": "false"}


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
        """As `--set` takes them. No line's `group` changes, so neither does any patron."""
        names = [line.name for line in scenario.lines]
        overrides = {"control_points": _list_text(service.place_names(scenario, self.places))}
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


def _list_text(names: Sequence[str]) -> str:
    if any(name != name.strip() or set(name) & set(",[]\"'") for name in names):
        return json.dumps(names, ensure_ascii=False)
    return ",".join(names)
