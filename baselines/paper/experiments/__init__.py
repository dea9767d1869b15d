"""The experiments. Each module has `RUNS` to play, and a `section` that reports on them."""
