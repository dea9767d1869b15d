"""Policies, paired runs of them on identical days, and what the runs show."""
