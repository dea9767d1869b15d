"""A scenario from a GTFS feed."""
