"""Turns Pyomo models into arrays and small derivative kernels."""
