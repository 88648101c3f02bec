"""Hands a fit to a Pyomo solver of the user's choice."""
