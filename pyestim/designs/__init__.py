"""Chooses the inputs and the sampling times of further runs."""
