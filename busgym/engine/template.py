"""From a scenario to the block of memory that every one of its days starts from."""

import numpy as np

from busgym.engine import state
from busgym.engine.agenda import agenda_size
from busgym.engine.day import lay_out, part
from busgym.engine.filling import fill
from busgym.engine.forecasts import ROW
from busgym.engine.outline import Outline
from busgym.errors import InputError
from busgym.scenario import Scenario, service

MAX_RECORDED_VISITS = 5_000_000


class Template(Outline):
    """A scenario, and the way it is controlled, as the engine reads them.

    Args:
        scenario: The corridor.
        usual_place: Where buses are held unless the scenario lists control points.
        group_lanes: Whether a group's lines share a holding lane.
        forecast: `"schedule"`, `"live"` or `"perfect"`.
        record: Whether every stop visit is kept.
    """

    def __init__(
        self,
        scenario: Scenario,
        usual_place: int = service.ENTRY,
        group_lanes: bool = False,
        forecast: str = "schedule",
        record: bool = False,
    ) -> None:
        super().__init__(scenario, usual_place, forecast)
        counts = _part_counts(self, record, forecast == "live")
        self.layout, size = lay_out(counts)
        self.memory = np.zeros(size, np.uint8)
        parts = {name: self[name] for name in state.PARTS if counts[name]}
        numbers = fill(self, parts)
        self.layout["plans"] = numbers.add(self.plans.view(float)), numbers.size, self.plans.size
        self.layout["numbers"] = 0, numbers.size, numbers.size
        self.numbers = np.concatenate(numbers.tables)
        parts["corridor"]["has_group_lanes"] = group_lanes
        parts["corridor"]["has_perfect_forecast"] = forecast == "perfect"
        parts["corridor"]["has_live_forecast"] = forecast == "live"

    def first_headways_s(self) -> np.ndarray:
        """By queue, for how long before its first bus patrons stay, if the others go away."""
        first_slots = np.minimum(self["lines"]["first_slot"], len(self.slot_buses) - 1)
        first_s = self["buses"]["headway_s"][self.slot_buses[first_slots]]
        own_s = self.is_served * first_s[:, None]
        joint_s = np.where(self.plans["joint_headway_s"] > 0, self.plans["joint_headway_s"], own_s)
        pooled_s = np.zeros((self.groups.max() + 1, own_s.shape[1]))
        np.maximum.at(pooled_s, self.groups, joint_s)
        return np.concatenate([own_s, pooled_s]).ravel()

    def __getitem__(self, name: str) -> np.ndarray:
        return part(self.memory, self.layout, name)


def _part_counts(template: Template, record: bool, is_live: bool) -> dict[str, int]:
    scenario = template.scenario
    buses, points = int(template.slot_buses.max()) + 1, len(template.places)
    groups, has_riders = int(template.groups.max()) + 1, scenario.alighting == "explicit"
    lines, stops = len(scenario.lines), len(scenario.stops)
    has_first_bus = scenario.patrons_start == "first_bus"
    if record and len(template.slots_s) * stops > MAX_RECORDED_VISITS:
        raise InputError(
            f"{scenario.name}: {buses * stops:,} stop visits are too many to record or render; "
            f"the limit is {MAX_RECORDED_VISITS:,}"
        )
    return {
        "corridor": 1,
        "stops": stops,
        "berths": sum(stop.berths for stop in scenario.stops),
        "lines": lines,
        "calls": lines * stops,
        "pools": groups * stops,
        "points": points,
        "lanes": points * lines,
        "buses": buses,
        "riders": len(template.slots_s) * (stops + 1) if has_riders else 0,
        "pasts": (lines + groups) * stops if has_riders or has_first_bus else 0,
        "rested": lines * stops if template.times.is_timepoint.any() else 0,
        "agenda": agenda_size(points + template.lead_stops),
        "expected_s": (lines + 1) * ROW if is_live else 0,
        "advances_s": len(template.slots_s),
        "visits": buses * stops if record else 0,
        "forks": 0,
    }
