"""A verdict with all that an agency needs to act on it: effects, doubts and an instruction."""
