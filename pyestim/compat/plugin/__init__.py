"""Offers the in-process IPOPT to Pyomo and IDAES as a solver of their models."""
