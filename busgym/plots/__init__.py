"""Figures, frames and the HTML report."""
