"""Reads Pyomo models, their labels and data files."""
