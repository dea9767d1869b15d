"""Sharing work among cores or over a cluster."""
