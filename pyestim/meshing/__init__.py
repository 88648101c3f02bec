"""Recovers the continuous equations from a Pyomo model, and discretises them on any mesh."""
