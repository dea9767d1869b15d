"""The observation as one vector: the entries that change, the fixed ones, then the full ones."""

from typing import Any

import numpy as np

from busgym.control.observations import default, full, route, street
from busgym.control.observations.entries import BOUND
from busgym.engine.compiler.decorators import compiled_apart
from busgym.engine.state import Day, Record, cell
from busgym.engine.template import Template

FORECAST_DEPTH = 4
"""How many of a line's buses an observation looks at."""

_CORRIDOR_SIZE, _ROUTE_SIZE = default.ENTRIES.size, route.ENTRIES.size


def lay_out_observation(template: Template, kind: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The entries' names, and the values of the fixed ones by control point and line."""
    base: Any = route if kind in ("route", "street") else default
    names = [*base.ENTRIES.names(), *base.FIXED_ENTRIES]
    if kind == "full":
        names += full.full_names(template.scenario)
    if kind == "street":
        names += street.ENTRIES.names()
    rows = [[row[name] for name in base.FIXED_ENTRIES] for row in base.describe_lanes(template)]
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
    size = _ROUTE_SIZE if settings.observes_route else _CORRIDOR_SIZE
    if settings.observes_route:
        route.observe_route(day, episode.decision, observation[:size])
    else:
        default.observe_corridor(day, settings, episode.traces, observation[:size])
    lane = cell(episode.decision.point, len(day.lines), episode.decision.line)
    for index in range(fixed.shape[1]):
        observation[size + index] = fixed[lane, index]
    if settings.observes_street:
        street.observe_street(day, episode.decision, observation[size + fixed.shape[1] :])
    elif len(observation) > size + fixed.shape[1]:
        full.observe_fully(day, observation[size + fixed.shape[1] :])
    for index in range(len(observation)):
        observation[index] = min(max(observation[index], np.float32(-BOUND)), np.float32(BOUND))
