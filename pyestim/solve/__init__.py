"""Solves the compiled problem. Nothing here sees Pyomo or pandas."""
