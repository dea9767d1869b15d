"""Fitting a draft to observed days by simulation, and saying how far to trust it."""
