"""Grids of cases, and the journal from which a sweep resumes."""
