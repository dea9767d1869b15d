"""busgym: the Gymnasium environment for bus holding control.

Importing it registers the environments. The simulator itself loads on first use.
"""

from importlib.metadata import version
from typing import TYPE_CHECKING

from busgym.envs.registration import register_environments
from busgym.lazy import load_on_use

if TYPE_CHECKING:
    from busgym.envs.decisions import Decisions
    from busgym.envs.record import DayRecord
    from busgym.evaluation.actor import actor, env_options
    from busgym.evaluation.compare import evaluate
    from busgym.evaluation.naming import make_policy
    from busgym.evaluation.policy import FunctionPolicy, Policy
    from busgym.evaluation.results import Results, load_results
    from busgym.evaluation.runs import record_day
    from busgym.evaluation.sweep import sweep
    from busgym.evaluation.sweep_results import SweepResults, load_sweep
    from busgym.scenario import (
        Line,
        Scenario,
        Stop,
        load_scenario,
        random_corridor,
        save_scenario,
        uniform_corridor,
    )

__all__ = [
    "DayRecord",
    "Decisions",
    "FunctionPolicy",
    "Line",
    "Policy",
    "Results",
    "Scenario",
    "Stop",
    "SweepResults",
    "actor",
    "env_options",
    "evaluate",
    "load_results",
    "load_scenario",
    "load_sweep",
    "make_policy",
    "random_corridor",
    "record_day",
    "save_scenario",
    "sweep",
    "uniform_corridor",
]
__version__ = version("busgym")

_HOMES = {
    "DayRecord": "envs.record",
    "Decisions": "envs.decisions",
    "FunctionPolicy": "evaluation.policy",
    "Policy": "evaluation.policy",
    "Results": "evaluation.results",
    "SweepResults": "evaluation.sweep_results",
    "actor": "evaluation.actor",
    "env_options": "evaluation.actor",
    "evaluate": "evaluation.compare",
    "load_results": "evaluation.results",
    "load_sweep": "evaluation.sweep_results",
    "make_policy": "evaluation.naming",
    "record_day": "evaluation.runs",
    "sweep": "evaluation.sweep",
}

__getattr__, __dir__ = load_on_use(__name__, _HOMES, "scenario")

register_environments()
