"""Reads labelled Pyomo models, compiles them, and leads from the arrays back to them."""
