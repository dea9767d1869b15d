"""The figures of the results and learning pages and the README, and the agents' targets."""
