"""The entry points: from experiments and arguments to a result."""
