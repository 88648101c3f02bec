"""Bridges to Pyomo's solver interface, in both directions."""
