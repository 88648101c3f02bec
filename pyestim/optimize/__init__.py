"""Minimises an objective. Every solve enters through `search.minimise`."""
