"""busgym: the Gymnasium environment for bus holding control.

Importing it registers the environments. The simulator itself loads on first use.
"""

from importlib.metadata import version
from typing import TYPE_CHECKING

from busgym.errors import InputError
from busgym.ids import register_environments
from busgym.lazy import load_on_use

if TYPE_CHECKING:
    from busgym.control.decisions import Decisions
    from busgym.control.levers import Orders
    from busgym.control.record import DayRecord
    from busgym.control.transitions import Transitions
    from busgym.control.view import View
    from busgym.engine.state import Phase
    from busgym.evaluation.benchmark import BenchmarkResults, benchmark
    from busgym.evaluation.evaluate import evaluate
    from busgym.evaluation.results import Results, load_results
    from busgym.evaluation.rollout import record_day
    from busgym.evaluation.sweep.job import sweep
    from busgym.evaluation.sweep.results import SweepResults, load_sweep
    from busgym.policies.actor import actor, env_options
    from busgym.policies.function import FunctionPolicy
    from busgym.policies.lookup import make_policy
    from busgym.policies.protocol import Policy
    from busgym.scenario import (
        Incident,
        Line,
        Scenario,
        Signal,
        Stop,
        load_scenario,
        random_corridor,
        random_route,
        random_street,
        save_scenario,
        uniform_corridor,
    )

__all__ = [
    "BenchmarkResults",
    "DayRecord",
    "Decisions",
    "FunctionPolicy",
    "Incident",
    "InputError",
    "Line",
    "Orders",
    "Phase",
    "Policy",
    "Results",
    "Scenario",
    "Signal",
    "Stop",
    "SweepResults",
    "Transitions",
    "View",
    "actor",
    "benchmark",
    "env_options",
    "evaluate",
    "load_results",
    "load_scenario",
    "load_sweep",
    "make_policy",
    "random_corridor",
    "random_route",
    "random_street",
    "record_day",
    "save_scenario",
    "sweep",
    "uniform_corridor",
]
__version__ = version("busgym")

_HOMES = {
    "BenchmarkResults": "evaluation.benchmark",
    "DayRecord": "control.record",
    "Decisions": "control.decisions",
    "FunctionPolicy": "policies.function",
    "Orders": "control.levers",
    "Phase": "engine.state",
    "Policy": "policies.protocol",
    "Results": "evaluation.results",
    "SweepResults": "evaluation.sweep.results",
    "Transitions": "control.transitions",
    "View": "control.view",
    "actor": "policies.actor",
    "benchmark": "evaluation.benchmark",
    "env_options": "policies.actor",
    "evaluate": "evaluation.evaluate",
    "load_results": "evaluation.results",
    "load_sweep": "evaluation.sweep.results",
    "make_policy": "policies.lookup",
    "record_day": "evaluation.rollout",
    "sweep": "evaluation.sweep.job",
}

__getattr__, __dir__ = load_on_use(__name__, _HOMES, "scenario")

register_environments()
