"""The compiled equations: their values, solutions and sensitivities. It knows no data."""
