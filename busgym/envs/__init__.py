"""Thin adapters over `busgym.control`: Gymnasium, Stable-Baselines3 and PettingZoo."""
