"""The observation as one vector: the entries that change, the fixed ones, then the full ones."""

from typing import Any

import numpy as np

from busgym.control.observations import default, full, route, slot, street
from busgym.control.observations.entries import BOUND
from busgym.engine.compiler.decorators import compiled_apart
from busgym.engine.state import Day, Record, cell
from busgym.engine.template import Template

FORECAST_DEPTH = 4
"""How many of a line's buses an observation looks at."""

_CORRIDOR_SIZE, _ROUTE_SIZE, _SLOT_SIZE = (x.ENTRIES.size for x in (default, route, slot))
_STREET_SIZE = _ROUTE_SIZE + street.ENTRIES.size


def lay_out_observation(template: Template, kind: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The entries' names, and the values of the fixed ones by control point and line."""
    base: Any = {"route": route, "street": route, "slot": slot}.get(kind, default)
    names, fixed_names = [*base.ENTRIES.names()], [*base.FIXED_ENTRIES]
    rows: Any = [[row[name] for name in fixed_names] for row in base.describe_lanes(template)]
    if kind == "street":
        names += street.ENTRIES.names()
        fixed_names += street.FIXED_ENTRIES
        rows = np.hstack([rows, street.describe_lanes(template)])
    names += fixed_names
    if kind == "full":
        names += full.full_names(template.scenario)
    return tuple(names), np.array(rows, np.float32)


@compiled_apart
def observe(
    day: Day, settings: Record, episode: Record, fixed: np.ndarray, observation: np.ndarray
) -> None:
    """Describe the bus being decided on. A finished day is all zeros."""
    for index in range(len(observation)):
        observation[index] = 0
    if not day.corridor.is_deciding:
        return
    if settings.observes_route:
        size = _ROUTE_SIZE
        route.observe_route(day, episode.decision, observation[:size])
    elif settings.observes_slot:
        size = _SLOT_SIZE
        slot.observe_slot(day, episode.decision, observation[:size])
    else:
        size = _CORRIDOR_SIZE
        default.observe_corridor(day, settings, episode.traces, observation[:size])
    if settings.observes_street:
        street.observe_street(day, episode.decision, observation[size:_STREET_SIZE])
        size = _STREET_SIZE
    lane = cell(episode.decision.point, len(day.lines), episode.decision.line)
    for index in range(fixed.shape[1]):
        observation[size + index] = fixed[lane, index]
    if len(observation) > size + fixed.shape[1]:
        full.observe_fully(day, observation[size + fixed.shape[1] :])
    for index in range(len(observation)):
        observation[index] = min(max(observation[index], np.float32(-BOUND)), np.float32(BOUND))
