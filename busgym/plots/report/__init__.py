"""The HTML report: one page that answers whether holding pays, and works offline."""

from busgym.plots.report.page import write_report

__all__ = ["write_report"]
