"""Trained agents: their saved format, the shipped ones, and training. Loading needs no PyTorch."""

from typing import TYPE_CHECKING

from agents.agent import Agent, load_agent, shipped_agents
from agents.export import export_model
from busgym.lazy import load_on_use

if TYPE_CHECKING:
    from agents.training.train import train

__all__ = ["Agent", "export_model", "load_agent", "shipped_agents", "train"]

__getattr__, __dir__ = load_on_use(__name__, {}, "training.train")
