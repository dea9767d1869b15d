"""From vehicle positions to stop events, which the importer of stop events then models."""
