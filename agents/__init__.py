"""Trained agents: their saved format, the shipped ones, and training. Loading needs no PyTorch."""

from typing import TYPE_CHECKING, Any

from agents.agent import Agent, load_agent, shipped_agents
from agents.export import export_model

if TYPE_CHECKING:
    from agents.training.train import train

__all__ = ["Agent", "export_model", "load_agent", "shipped_agents", "train"]


def __getattr__(name: str) -> Any:
    if name != "train":
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    from agents.training.train import train

    return train
