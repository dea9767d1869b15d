"""Whether holding pays on a corridor, where, for which lines, and with which rule."""

from baselines.planning.advice import Advice
from baselines.planning.options import Option
from baselines.planning.study import plan

__all__ = ["Advice", "Option", "plan"]
