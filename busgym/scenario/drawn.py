"""The generators whose names may stand for a scenario, where a new one is drawn for each day."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from busgym.scenario import generators, streets
from busgym.scenario.schema import Scenario


class Generator(NamedTuple):
    """One kind of random scenario.

    Attributes:
        scenario: Its public function.
        table: What that draws, from ranges that are already parsed.
        plural: What its scenarios are called.
    """

    scenario: Callable[..., Scenario]
    table: Callable[[np.random.Generator, Any], generators.Table]
    ranges: type[generators.Ranges]
    plural: str


GENERATORS = {
    "random": Generator(
        generators.random_corridor,
        generators.corridor_table,
        generators.CorridorRanges,
        "random corridors",
    ),
    "random-route": Generator(
        generators.random_route, generators.route_table, generators.RouteRanges, "random routes"
    ),
    "random-street": Generator(
        streets.random_street, streets.street_table, streets.StreetRanges, "random streets"
    ),
}
