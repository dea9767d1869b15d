"""The decision problem: a batch of days, with its actions, observations and rewards."""
