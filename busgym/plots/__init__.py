"""Figures, frames and the HTML report."""

from typing import TYPE_CHECKING

from busgym.lazy import load_on_use

if TYPE_CHECKING:
    from busgym.plots.export import render
    from busgym.plots.report import write_report

__all__ = ["render", "write_report"]

__getattr__, __dir__ = load_on_use(__name__, {"render": "export"}, "report")
