"""What a policy is, adapters for functions and models, and lookup by name."""
