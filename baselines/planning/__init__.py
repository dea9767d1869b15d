"""Whether holding pays on a corridor, where, for which lines, and with which rule."""

from baselines.planning.planner import plan
from busgym.advice.candidates import Option
from busgym.advice.views import Advice

__all__ = ["Advice", "Option", "plan"]
