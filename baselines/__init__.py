"""The rules, their tuning, planning with them, and the paper's study."""

from typing import TYPE_CHECKING

from baselines.paper.closed_form import expected_hold_s, mean_hold_s
from busgym.lazy import load_on_use

if TYPE_CHECKING:
    from baselines.planning import plan
    from baselines.rules import (
        Bartholdi,
        Berrebi,
        Blend,
        Convoy,
        Cruise,
        Daganzo,
        DaganzoPilachowski,
        DropOff,
        EvenHeadway,
        FuYang,
        Headway,
        NoHolding,
        PassengerCost,
        Priority,
        Schedule,
        Xuan,
    )
    from baselines.tuning import best_rule, tune_rules
    from baselines.tuning_report import tune

__all__ = [
    "Bartholdi",
    "Berrebi",
    "Blend",
    "Convoy",
    "Cruise",
    "Daganzo",
    "DaganzoPilachowski",
    "DropOff",
    "EvenHeadway",
    "FuYang",
    "Headway",
    "NoHolding",
    "PassengerCost",
    "Priority",
    "Schedule",
    "Xuan",
    "best_rule",
    "expected_hold_s",
    "mean_hold_s",
    "plan",
    "tune",
    "tune_rules",
]

# Loaded on first use, so that resolving a rule's name does not import SciPy's optimisers.
_HOMES = {
    "plan": "planning",
    "tune": "tuning_report",
    "tune_rules": "tuning",
    "best_rule": "tuning",
}

__getattr__, __dir__ = load_on_use(__name__, _HOMES, "rules")
