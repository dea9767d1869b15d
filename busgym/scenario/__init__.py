"""The corridor as data: its schema, its file, and the built-in corridors."""

from busgym.scenario.generate import random_corridor, uniform_corridor
from busgym.scenario.keys import Line, Stop
from busgym.scenario.random_routes import random_route
from busgym.scenario.reading import ScenarioLike, load_scenario
from busgym.scenario.schema import Scenario
from busgym.scenario.writing import save_scenario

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
