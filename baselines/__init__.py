"""The holding rules, their tuning, and the paper's study."""
