"""Bridges to Pyomo solvers and IDAES."""
