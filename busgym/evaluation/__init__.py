"""Playing days under policies, and what follows from their measures."""
