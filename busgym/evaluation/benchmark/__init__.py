"""Fixed suites of tasks, on which any two policies can be compared."""
