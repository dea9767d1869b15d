"""The holding rules, their tuning, and the paper's study."""

from baselines.paper.closed_form import expected_hold_s, mean_hold_s

__all__ = ["expected_hold_s", "mean_hold_s"]
