"""The figures of docs/results.md and of the README."""
