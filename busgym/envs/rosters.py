"""Who the agents of a multi-agent environment are."""

from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from busgym.control.batch import Batch
from busgym.engine.template import Template
from busgym.errors import check_choice
from busgym.scenario import service

AgentPer = Literal["line", "point", "bus"]
_Member = tuple[tuple[int, ...], int, str]
"""The fields of a decision that call on an agent, its number, and what it is."""


class Roster:
    """An agent for each line, control point or bus that may have something to decide.

    Attributes:
        names: What each agent is.
    """

    def __init__(self, template: Template, agent_per: AgentPer) -> None:
        check_choice("agent_per", agent_per, get_args(AgentPer))
        self._fields, members = _KINDS[agent_per]
        self._agents, self.names = {}, {}
        for key, number, name in members(template):
            self._agents[key] = agent = f"{agent_per}_{number}"
            self.names[agent] = name

    def deciding(self, batch: Batch) -> str:
        decision = batch.episodes["decision"]
        return self._agents[tuple(decision[field].item() for field in self._fields)]


def _lines(template: Template) -> Iterator[_Member]:
    for index in np.flatnonzero(template.is_held * template.rush_buses).tolist():
        yield (index,), index, template.scenario.lines[index].name


def _points(template: Template) -> Iterator[_Member]:
    for index in np.flatnonzero(template.is_held_at @ template.rush_buses).tolist():
        place = template.places[index]
        name = "entry" if place == service.ENTRY else template.scenario.stops[place].name
        yield (index,), index, name


def _buses(template: Template) -> Iterator[_Member]:
    buses = []
    for _, index, name in _lines(template):
        fleet = template.scenario.lines[index].fleet
        is_rush = template.is_rush[template.bus_lines == index]
        if fleet and fleet < len(is_rush):
            kind, vehicles = "vehicle", list(range(1, fleet + 1))
        else:
            kind, vehicles = "trip", (1 + np.flatnonzero(is_rush)).tolist()
        buses += [((index, vehicle), f"{name}, {kind} {vehicle}") for vehicle in vehicles]
    return ((key, number, name) for number, (key, name) in enumerate(buses))


_KINDS = {
    "line": (("line",), _lines),
    "point": (("point",), _points),
    "bus": (("line", "vehicle"), _buses),
}
