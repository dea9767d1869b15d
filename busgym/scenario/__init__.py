"""The corridor as data: its schema, its file, and the built-in corridors."""

from busgym.scenario.files import ScenarioLike, load_scenario, save_scenario
from busgym.scenario.generators import random_corridor, random_route, uniform_corridor
from busgym.scenario.keys import Incident, Line, Signal, Stop
from busgym.scenario.schema import Scenario
from busgym.scenario.streets import random_street

__all__ = [
    "Incident",
    "Line",
    "Scenario",
    "ScenarioLike",
    "Signal",
    "Stop",
    "load_scenario",
    "random_corridor",
    "random_route",
    "random_street",
    "save_scenario",
    "uniform_corridor",
]
