"""The speed and memory targets."""
