"""The holding rules, their tuning, planning with them, and the paper's study."""

import importlib
from typing import TYPE_CHECKING, Any

from baselines.paper.closed_form import expected_hold_s, mean_hold_s

if TYPE_CHECKING:
    from baselines.planning import plan
    from baselines.rules import (
        Bartholdi,
        Berrebi,
        Daganzo,
        DaganzoPilachowski,
        Headway,
        NoHolding,
        Schedule,
        Xuan,
    )
    from baselines.tuning import tune_rules
    from baselines.tuning_report import tune

__all__ = [
    "Bartholdi",
    "Berrebi",
    "Daganzo",
    "DaganzoPilachowski",
    "Headway",
    "NoHolding",
    "Schedule",
    "Xuan",
    "expected_hold_s",
    "mean_hold_s",
    "plan",
    "tune",
    "tune_rules",
]

# Loaded on first use, so that resolving a rule's name does not import SciPy's optimisers.
_HOMES = {"plan": "planning", "tune": "tuning_report", "tune_rules": "tuning"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'baselines' has no attribute {name!r}")
    return getattr(importlib.import_module(f"baselines.{_HOMES.get(name, 'rules')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
