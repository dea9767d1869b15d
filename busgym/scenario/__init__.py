"""The corridor as data: its schema, its file, and the built-in corridors."""

from busgym.scenario.files import ScenarioLike, load_scenario, save_scenario
from busgym.scenario.generators import random_corridor, random_route, uniform_corridor
from busgym.scenario.keys import Line, Stop
from busgym.scenario.schema import Scenario

__all__ = [
    "Line",
    "Scenario",
    "ScenarioLike",
    "Stop",
    "load_scenario",
    "random_corridor",
    "random_route",
    "save_scenario",
    "uniform_corridor",
]
