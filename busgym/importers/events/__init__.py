"""A scenario from observed stop events."""
