"""What an agent sees. Each file holds one set of entries."""
